"""Which layout the text files beside the images have. Each folder votes, as originals often lie beside a conversion."""

from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

from rsd2.errors import FileError
from rsd2.io.labels.formats import corners, dota, kitti, lines, nwpu, pixel, ucas_aod, vedai, visdrone, yolo
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.values import split_fields

# A line votes for the first that it fits.
_FAMILIES: dict[str, Callable[[list[str]], bool]] = {
    "nwpu": nwpu.fits,
    "kitti": kitti.fits,
    "vedai": vedai.fits,
    "ucas-aod": ucas_aod.fits,
    "visdrone": visdrone.fits,
    "corners": corners.fits,
    "dota": dota.fits,
    "yolo": yolo.fits,
    "pixel": pixel.fits,
}
# One line does not tell the formats of a family apart. All of them together may.
_CHOOSERS = {"yolo": yolo.choose, "pixel": pixel.choose}
FAMILY_OF = (
    {name: name for name in _FAMILIES}
    | dict.fromkeys(("yolo-pose", "yolo-track"), "yolo")
    | dict.fromkeys(("pixel-xywh", "pixel-center", "hrrs"), "pixel")
)


def detect(reading: Reading, files: list[Path], *, is_last_resort: bool) -> dict[str, list[Path]]:
    """The files of each format. Lines that do not fit their folder's format fail when they are read."""
    families = by_family(reading, files)
    if not families and is_last_resort and (sample := lines.sample(reading, files)):
        path, number, line = sample[0]
        raise FileError(path, f"{line[:60]!r} is in no known label format{yolo.explain(split_fields(line))}", number)
    if not families and is_last_resort:  # all are empty, and say so of their images
        return {"yolo": files}
    return {
        _CHOOSERS[family](reading, files) if family in _CHOOSERS else family: files
        for family, files in families.items()
    }


def by_family(reading: Reading, files: list[Path]) -> dict[str, list[Path]]:
    """The files of each family. Empty if no line fits any."""
    folders = defaultdict(list)
    for path in files:
        folders[path.parent].append(path)
    samples = {folder: lines.sample(reading, paths, max(5, 100 // len(folders))) for folder, paths in folders.items()}
    votes = {folder: _votes(sample) for folder, sample in samples.items()}
    total = sum(votes.values(), Counter())
    if not total:
        return {}
    labelled = {path.stem for folder, paths in folders.items() if votes[folder] for path in paths}
    families: dict[str, list[Path]] = defaultdict(list)
    for folder, paths in folders.items():
        if samples[folder] and not votes[folder] and labelled >= {path.stem for path in paths}:
            # Such as KITTI's calibrations, or detections.
            reading.report("ignored file", "its text files are in no known label format, and are left out", folder)
        else:
            counts = votes[folder] or total
            families[max(_FAMILIES, key=lambda name: (counts[name], total[name]))] += paths
    return families


def _votes(sample: list[lines.Line]) -> Counter[str]:
    rows = [split_fields(line) for _, _, line in sample]
    fitting = [next((name for name, fits in _FAMILIES.items() if fits(row)), None) for row in rows if row]
    return Counter(name for name in fitting if name)
