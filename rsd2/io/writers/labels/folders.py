"""Labels as a folder, with a copy of each image and a text file for it: Ultralytics' YOLO, and DOTA."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from rasterio.windows import Window as RasterioWindow

from rsd2.io.archives import local_file
from rsd2.io.labels.data_yaml import SPLITS
from rsd2.io.labels.layouts import to_shares
from rsd2.io.rasters.band_files import band_files
from rsd2.io.rasters.drivers import PICTURE_SUFFIXES
from rsd2.io.rasters.raster import PixelSettings, Raster, Window, fit_limits, spread_sample
from rsd2.io.rasters.sidecars import find_sidecar, world_file
from rsd2.io.writers.dota import class_words, unique_names
from rsd2.io.writers.geotiff import create_geotiff
from rsd2.io.writers.labels.record import Labels, corners_of
from rsd2.progress_bar import progress_bar
from rsd2.structures.labels import Label, LabelledImage
from rsd2.structures.oriented import OrientedBoxes

_ONE_FILE_SUFFIXES = PICTURE_SUFFIXES - {".vrt"}
_STRIP_PIXELS = 2**24

Line = Callable[[Label, LabelledImage], str]


def write_yolo(folder: Path, labels: Labels) -> list[str]:
    """images/SPLIT, labels/SPLIT and data.yaml. If any box is rotated, all are four corners, as OBB has them."""
    numbers = {name: number for number, name in enumerate(labels.classes)}
    are_rotated = labels.are_rotated

    def line(label: Label, image: LabelledImage) -> str:
        x1, y1, x2, y2 = label.box
        values = _corners_within(label, image) if are_rotated else [(x1 + x2) / 2, (y1 + y2) / 2, x2 - x1, y2 - y1]
        return " ".join([str(numbers[label.name]), *(f"{share:.9f}" for share in to_shares(values, image))])

    stems = _write_texts(folder, labels, "labels/{split}", line)
    unfit = dict.fromkeys(image.path for image in labels.images if not _suits_ultralytics(image.path))
    pixels = fit_limits(spread_sample(list(unfit)), PixelSettings())
    copies = {}
    for image in progress_bar(labels.images, "copying", unit="image"):
        stem = _made(folder / "images" / _split_of(image)) / stems[image.path]
        copy = _copy_as_rgb(image.path, stem, pixels) if image.path in unfit else _copy_image(image.path, stem)
        copies[image.path] = copy.relative_to(folder).as_posix()
    description = _describe_splits(folder, labels, copies) | {"names": dict(enumerate(labels.classes))}
    (folder / "data.yaml").write_text(
        yaml.safe_dump(description, allow_unicode=True, sort_keys=False), encoding="utf-8"
    )

    losses = _losses(labels, stems) + labels.losses("difficult objects")
    if unfit:
        losses.append(f"cannot hold other images than 8-bit red, green and blue: {len(unfit):,} are written as such")
    if description["train"] == description["val"]:
        losses.append("has no images to hold out: data.yaml names the same ones as train and val")
    return losses


def write_dota(folder: Path, labels: Labels) -> list[str]:
    """SPLIT/images and SPLIT/labelTxt."""
    words = dict(zip(labels.classes, class_words(labels.classes), strict=True))

    def line(label: Label, image: LabelledImage) -> str:
        corners = (f"{value:.3f}".rstrip("0").rstrip(".") for value in corners_of(label))
        return " ".join([*corners, words[label.name], str(int(label.difficult))])

    stems = _write_texts(folder, labels, "{split}/labelTxt", line)
    for image in progress_bar(labels.images, "copying", unit="image"):
        stem = _made(folder / _split_of(image) / "images") / stems[image.path]
        if band_files(image.path) or image.path.suffix.lower() not in _ONE_FILE_SUFFIXES:
            _copy_as_rgb(image.path, stem, PixelSettings())
        else:
            _copy_image(image.path, stem)
    renamed = [f"cannot hold the class `{name}`: it is `{word}`" for name, word in words.items() if word != name]
    return _losses(labels, stems) + renamed


def _write_texts(folder: Path, labels: Labels, texts_in: str, line: Line) -> dict[Path, str]:
    """Returns the stem that each image's files have."""
    paths = [image.path for image in labels.images]
    stems = dict(zip(paths, unique_names(path.stem for path in paths), strict=True))
    for image in labels.images:
        texts = _made(folder / texts_in.format(split=_split_of(image)).strip("/"))
        lines = "".join(f"{line(label, image)}\n" for label in image.labels)
        (texts / f"{stems[image.path]}.txt").write_text(lines, encoding="utf-8", newline="")
    return stems


def _losses(labels: Labels, stems: dict[Path, str]) -> list[str]:
    losses = labels.losses("outlines", "keypoints", "crowds", "points", "ignored regions", "images in two splits")
    if renamed := sum(stem != path.stem for path, stem in stems.items()):
        losses.append(f"cannot hold two images of one name: {renamed:,} have a number added")
    return losses


def _describe_splits(folder: Path, labels: Labels, copies: dict[Path, str]) -> dict[str, Any]:
    """The entries of data.yaml, which needs a val. A split that is not one folder's images is written as a list."""
    splits = {name: {image.path for image in labels.splits.get(name, ())} for name in SPLITS}
    splits["val"] -= splits["train"]  # Ultralytics cannot split one scene by its ground
    entries = {}
    for name, paths in splits.items():
        if paths and paths == {image.path for image in labels.images if _split_of(image) == name}:
            entries[name] = f"images/{name}"
        elif paths:
            entries[name] = f"{name}.txt"
            lines = "".join(f"./{copies[path]}\n" for path in sorted(paths))
            (folder / entries[name]).write_text(lines, encoding="utf-8", errors="surrogateescape", newline="")
    return {"train": entries["train"], "val": entries["train"]} | entries


def _corners_within(label: Label, image: LabelledImage) -> list[float]:
    """Ultralytics drops a whole image for a box that lies mostly beyond it."""
    corners = np.reshape(corners_of(label), (4, 2))
    size = image.width, image.height
    if (corners < 0).any() or (corners > size).any():
        corners = OrientedBoxes.from_labels(np.array([label.box]), [corners]).clip((0, 0, *size)).corners[0]
    return list(corners.clip(0, size).ravel())


def _suits_ultralytics(path: Path) -> bool:
    """It keeps only the high byte of 16 bits, takes a TIFF's bands as they are stored, and knows no masks."""
    if band_files(path) or path.suffix.lower() not in (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".webp"):
        return False
    with Raster(path) as raster:
        return raster.is_plain_picture


def _copy_as_rgb(image: Path, stem: Path, pixels: PixelSettings) -> Path:
    """As a GeoTIFF of the pixels that a model of three bands sees."""
    copy = Path(f"{stem}.tif")
    with Raster(image, pixels) as raster, create_geotiff(copy, raster.georeference, 3) as file:
        rows = max(1, _STRIP_PIXELS // raster.width)
        for y in range(0, raster.height, rows):
            window = Window(0, y, raster.width, min(rows, raster.height - y))
            file.write(raster.read(window).transpose(2, 0, 1), window=RasterioWindow(*window))
    return copy


def _made(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _copy_image(image: Path, stem: Path) -> Path:
    """With the sidecars that place it. A link would let a tool that mends images in place change the user's own."""
    image = local_file(image)
    suffix = image.suffix
    shutil.copyfile(image, f"{stem}{suffix}")
    sidecars = {ending: find_sidecar(image, ending) for ending in (".prj", ".rpb")}
    sidecars |= {f"{suffix}.aux.xml": find_sidecar(image, ".aux.xml"), f"{suffix[:2]}{suffix[-1]}w": world_file(image)}
    for ending, sidecar in sidecars.items():
        if sidecar and sidecar.resolve().parent == image.resolve().parent:
            shutil.copyfile(sidecar, f"{stem}{ending}")
    return Path(f"{stem}{suffix}")


def _split_of(image: LabelledImage) -> str:
    """Of two, the one that is not trained on."""
    return next((split for split in reversed(SPLITS) if split in image.splits), "")
