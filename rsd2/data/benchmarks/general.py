"""What the shipped model learns from: NWPU VHR-10 and four sets of the suite, under the ten classes of the first.

For research only. rsd2/models/README.md has each set's credit and terms.
"""

from dataclasses import replace

from rsd2.data.benchmarks import nwpu_vhr10
from rsd2.data.dataset import Dataset
from rsd2.data.folders import Folders

_SUITE = ("cars", "tanks", "mixed", "vehicles")
_RENAME = {
    "car": "vehicle",
    "small-vehicle": "vehicle",
    "large-vehicle": "vehicle",
    "tank": "storage tank",
    "plane": "airplane",
    "tennis-court": "tennis court",
}
_SPARSE = ("mixed:small-vehicle",)  # cars at airfields and marinas were mostly passed over
# Sides in pixels, below which NWPU VHR-10 passes over cars, the boats in its harbours, and tanks.
_NWPU_LABELLED_FROM = {"vehicle": 25, "ship": 25, "storage tank": 20}
# A set has hardly any of these, so it can teach what is not one.
_ABSENT = {
    "cars": ("airplane", "ship", "storage tank", "baseball diamond", "harbor"),
    "tanks": ("airplane",),
    "vehicles": ("baseball diamond", "tennis court", "basketball court", "ground track field", "harbor"),
}
_TOO_LARGE_FOR_TANKS = {"vehicle": 20, "tennis court": 30, "basketball court": 30}  # sides, at 1.2 m a pixel


def read_general() -> Dataset:
    """Its val split is every other val image of the suite's sets. The rest, and NWPU VHR-10's, join train."""
    nwpu = nwpu_vhr10.NWPU_VHR10.find()
    labelled_from = [
        *((f"{nwpu}:{name}", side) for name, side in _NWPU_LABELLED_FROM.items()),
        *((f"tanks:{name}", side) for name, side in _TOO_LARGE_FOR_TANKS.items()),
        *((f"{folder}:{name}", 0) for folder, names in _ABSENT.items() for name in names),
    ]
    paths = [nwpu, *(nwpu.parent / "suite" / name for name in _SUITE)]
    folders = Folders(paths, rename=list(_RENAME.items()), sparse_classes=_SPARSE, labelled_from=labelled_from).read()

    first, *suite = folders.parts
    unlabelled = first.images[0].unlabelled
    outlined = nwpu_vhr10.read_outlined()
    images = [replace(image, splits={"train"}, unlabelled=unlabelled) for image in outlined.split("trainval")]
    for part in suite:
        val = part.split("val")
        images += [replace(image, splits={"train"}) for image in part.split("train") + val[1::2]]
        images += [replace(image, splits={"val"}) for image in val[::2]]
    return replace(outlined, images=images)
