"""What the shipped model learns from: NWPU VHR-10 and four sets of the suite, under the ten classes of the first.

For research only. rsd2/models/README.md has each set's credit and terms.
"""

from dataclasses import replace

from rsd2.data.benchmarks import nwpu_vhr10
from rsd2.data.benchmarks.rows import with_rows
from rsd2.data.dataset import Dataset
from rsd2.data.folders import Folders
from rsd2.io.labels.options import ReadOptions
from rsd2.structures.labels import LabelledImage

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
# A set has hardly any of these, so it can teach what is not one.
_ABSENT = {
    "cars": ("airplane", "ship", "storage tank", "baseball diamond", "harbor"),
    "tanks": ("airplane",),
    "vehicles": ("baseball diamond", "tennis court", "basketball court", "ground track field", "harbor"),
}
_TOO_LARGE_FOR_TANKS = {"vehicle": 20, "tennis court": 30, "basketball court": 30}  # sides, at 1.2 m a pixel
# Times a folder's usual share of the crops. Most large objects, and half of the classes, are in NWPU VHR-10 alone.
_NWPU_WEIGHT = 2.2
_VAIHINGEN_WEIGHT = 1.5


def read_general() -> Dataset:
    """Its val split is every other val image of the suite's sets. The rest, and NWPU VHR-10's, join train."""
    nwpu = nwpu_vhr10.NWPU_VHR10.find()
    labelled_from = [
        *((f"tanks:{name}", side) for name, side in _TOO_LARGE_FOR_TANKS.items()),
        *((f"{folder}:{name}", 0) for folder, names in _ABSENT.items() for name in names),
    ]
    paths = [nwpu, *(nwpu.parent / "suite" / name for name in _SUITE)]
    folders = Folders(
        paths,
        ReadOptions(split="names or blocks", literal=True),
        rename=list(_RENAME.items()),
        sparse_classes=_SPARSE,
        labelled_from=labelled_from,
    ).read()

    outlined = nwpu_vhr10.read_outlined()
    images = []
    for image in outlined.split("trainval"):
        # Vaihingen's images, the only ones of under 10 cm, get a share of the crops as if they were a folder.
        folder, weight = (len(paths), _VAIHINGEN_WEIGHT) if _is_of_vaihingen(image) else (0, _NWPU_WEIGHT)
        image = replace(image, folder=folder, folder_weight=weight, unlabelled=_passed_over(image))
        images.append(replace(image, splits={"train"}))
    for part in folders.parts[1:]:
        val = part.split("val")
        images += [replace(image, splits={"train"}) for image in part.split("train") + val[1::2]]
        images += [replace(image, splits={"val"}) for image in val[::2]]
    return replace(outlined, images=images)


def read_general_rows() -> Dataset:
    """Those training images that have long ships or vehicles, with rows of them pasted in. They are one more folder."""
    general = read_general()
    folder = 1 + max(image.folder for image in general.images)
    rows = with_rows(general.split("train"), ("ship", "vehicle"))
    return replace(general, images=[replace(image, folder=folder, folder_weight=1.2) for image in rows])


def _is_of_vaihingen(image: LabelledImage) -> bool:
    """No other images of NWPU VHR-10 are fine enough for their cars to have labels."""
    return any(label.name == "vehicle" for label in image.labels)


def _passed_over(image: LabelledImage) -> dict[str, float]:
    """The classes whose small objects an image of NWPU VHR-10 may show unlabelled, and the side below which it does.

    Its labels tell what kind of place it is. Anywhere else, a small thing that looks like one of them is none.
    """
    labelled = {label.name for label in image.labels}
    sides = {}
    if not _is_of_vaihingen(image):
        sides["vehicle"] = 25.0
    if labelled & {"ship", "harbor", "bridge"}:
        sides["ship"] = 25.0
    if labelled & {"ship", "storage tank", "airplane"}:
        sides["storage tank"] = 20.0
    return sides
