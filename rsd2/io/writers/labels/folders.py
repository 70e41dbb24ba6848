"""Labels as a folder, with a copy of each image and a text file for it: Ultralytics' YOLO, and DOTA."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from rsd2.errors import FileError
from rsd2.io.archives import local_file
from rsd2.io.converted import FOLDER_MARK
from rsd2.io.labels.given_splits import SPLITS
from rsd2.io.labels.layouts import to_shares
from rsd2.io.rasters.band_files import band_files
from rsd2.io.writers.dota import class_words, unique_names
from rsd2.io.writers.labels.record import Labels, corners_of
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import Label, LabelledImage

Line = Callable[[Label, LabelledImage], str]


def write_yolo(path: Path, labels: Labels) -> list[str]:
    """images/SPLIT, labels/SPLIT and data.yaml. If any box is rotated, all are four corners, as OBB has them."""
    numbers = {name: number for number, name in enumerate(labels.classes)}
    are_rotated = labels.are_rotated

    def line(label: Label, image: LabelledImage) -> str:
        x1, y1, x2, y2 = label.box
        values = corners_of(label) if are_rotated else [(x1 + x2) / 2, (y1 + y2) / 2, x2 - x1, y2 - y1]
        return " ".join([str(numbers[label.name]), *(f"{share:.9f}" for share in to_shares(values, image))])

    splits = [split for split in SPLITS if any(_split_of(image) == split for image in labels.images)]
    description = {split: f"images/{split}" for split in splits} or {"train": "images", "val": "images"}
    with _replacing(path, labels) as folder:
        losses = _write_images(folder, labels, "images/{split}", "labels/{split}", line)
        text = yaml.safe_dump(
            description | {"names": dict(enumerate(labels.classes))}, allow_unicode=True, sort_keys=False
        )
        (folder / "data.yaml").write_text(text, encoding="utf-8")
    if not splits:
        losses.append("has no splits, since the data has none: data.yaml names all images as both train and val")
    return losses + labels.losses("difficult objects")


def write_dota(path: Path, labels: Labels) -> list[str]:
    """SPLIT/images and SPLIT/labelTxt."""
    words = dict(zip(labels.classes, class_words(labels.classes), strict=True))

    def line(label: Label, image: LabelledImage) -> str:
        corners = (f"{value:.3f}".rstrip("0").rstrip(".") for value in corners_of(label))
        return " ".join([*corners, words[label.name], str(int(label.difficult))])

    with _replacing(path, labels) as folder:
        losses = _write_images(folder, labels, "{split}/images", "{split}/labelTxt", line)
    return losses + [f"cannot hold the class `{name}`: it is `{word}`" for name, word in words.items() if word != name]


def check_folder(path: Path) -> None:
    """Refuse a folder that holds anything but an earlier conversion, as that was written."""
    if path.exists() and not path.is_dir():
        raise FileError(path, "is a file, but YOLO and DOTA are written as a folder")
    mark = path / FOLDER_MARK
    written = mark.stat().st_ctime_ns if mark.is_file() else 0
    for file in path.rglob("*"):
        if not file.is_dir() and file.lstat().st_ctime_ns > written:
            raise FileError(path, f"holds {file.name}, which is not as rsd2 wrote it; choose a new or empty folder")


def _write_images(folder: Path, labels: Labels, images_in: str, texts_in: str, line: Line) -> list[str]:
    stems = unique_names(image.path.stem for image in labels.images)
    uncopied = 0
    for image, stem in zip(progress_bar(labels.images, "copying", unit="image"), stems, strict=True):
        pictures, texts = (folder / part.format(split=_split_of(image)).strip("/") for part in (images_in, texts_in))
        pictures.mkdir(parents=True, exist_ok=True)
        texts.mkdir(parents=True, exist_ok=True)
        lines = "".join(f"{line(label, image)}\n" for label in image.labels)
        (texts / f"{stem}.txt").write_text(lines, encoding="utf-8", newline="")
        if band_files(image.path) or image.path.suffix.lower() == ".vrt":
            uncopied += 1
        else:
            _copy_image(local_file(image.path), pictures / stem)
    losses = labels.losses("outlines", "keypoints", "crowds", "points", "ignored regions", "images in two splits")
    if renamed := sum(stem != image.path.stem for image, stem in zip(labels.images, stems, strict=True)):
        losses.append(f"cannot hold two images of one name: {renamed:,} have a number added")
    if uncopied:
        losses.append(f"cannot hold VRTs or scenes of band files: {uncopied:,} have their labels, but no image")
    return losses


def _copy_image(image: Path, stem: Path) -> None:
    """With the sidecars that place it. A link would let a tool that mends images in place change the user's own."""
    suffix = image.suffix
    shutil.copyfile(image, f"{stem}{suffix}")
    for ending in (f"{suffix}.aux.xml", f"{suffix}w", f"{suffix[:2]}{suffix[-1]}w", ".wld", ".prj", ".rpb", ".RPB"):
        sidecar = image.with_name(image.stem + ending)
        if sidecar.is_file() and sidecar.resolve().parent == image.resolve().parent:
            shutil.copyfile(sidecar, f"{stem}{ending}")


def _split_of(image: LabelledImage) -> str:
    """Of two, the one that is not trained on."""
    return next((split for split in reversed(SPLITS) if split in image.splits), "")


@contextmanager
def _replacing(path: Path, labels: Labels) -> Iterator[Path]:
    """Yield a new folder, which takes the place of `path` once it is whole."""
    if not any(image.labels for image in labels.images) and any(image.points for image in labels.images):
        raise FileError(path, "cannot hold points, and the labels are nothing else; use .csv, .geojson or .gpkg")
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".rsd2-partial-", dir=path.parent) as scratch:
        folder = Path(scratch) / "new"
        folder.mkdir()
        yield folder
        (folder / FOLDER_MARK).write_text(labels.mark, encoding="utf-8")
        check_folder(path)
        if path.exists():
            path.rename(Path(scratch) / "old")
        folder.rename(path)
