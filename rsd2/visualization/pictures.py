"""Pictures of boxes on images."""

import colorsys
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from rsd2.data.dataset import Dataset
from rsd2.errors import FileError
from rsd2.io.files import atomic_path
from rsd2.io.rasters.raster import PixelSettings, Raster, Window
from rsd2.structures.detections import Detections

_CELL, _CAPTION, _MOST_CELLS = 400, 20, 16
_LARGEST_VIEW = 1600  # of a larger scene, a window is shown, or its objects would be specks
_LARGEST_PICTURE = 6000


def draw_boxes(path: Path, boxes: np.ndarray, classes: Sequence[int], side: int) -> Image.Image:
    """An image with `boxes` (N, 4), `side` pixels along its longer edge. A large scene is cut around the first box."""
    with Raster(path) as raster:
        center = boxes[0].reshape(2, 2).mean(axis=0) if len(boxes) else np.array([raster.width, raster.height]) / 2
        picture, corner, scale = _view(raster, center, _LARGEST_VIEW, side)
    return add_boxes(picture, (boxes - corner) * scale, classes)


def draw_close_up(path: Path, pixels: PixelSettings, box: np.ndarray, others: np.ndarray, side: int) -> Image.Image:
    """The surroundings of `box` (4,), which is red, with `others` (N, 4) in green."""
    span = int(np.clip(2.5 * (box[2:] - box[:2]).max(), side / 2, 4 * _LARGEST_VIEW))
    with Raster(path, pixels) as raster:
        picture, corner, scale = _view(raster, box.reshape(2, 2).mean(axis=0), span, side)
    pen, others = ImageDraw.Draw(picture), (others - corner) * scale
    for other in others[(others[:, 2:] > 0).all(axis=1) & (others[:, :2] < side).all(axis=1)].tolist():
        pen.rectangle(other, outline="#30ff60")
    pen.rectangle(((box - corner) * scale).tolist(), outline="#ff2020", width=2)
    return picture


def draw_scene(path: Path, pixels: PixelSettings, found: Detections, names: Sequence[str]) -> Image.Image:
    """A whole image with its detections. A large scene is reduced piece by piece, and its boxes get no captions."""
    with Raster(path, pixels) as raster:
        step = math.ceil(max(raster.width, raster.height) / _LARGEST_PICTURE)
        picture = Image.new("RGB", (math.ceil(raster.width / step), math.ceil(raster.height / step)))
        rows = step * max(1, 2**24 // (raster.width * step))
        for top in range(0, raster.height, rows):
            strip = raster.read(Window(0, top, raster.width, min(rows, raster.height - top)))
            picture.paste(_to_picture(strip).reduce(step), (0, top // step))
    found = found.select(np.argsort(found.scores))  # the best go on top
    return add_boxes(picture, found.boxes / step, found.classes.tolist(), _captions(found, names) if step == 1 else ())


def add_boxes(
    picture: Image.Image, boxes: np.ndarray, classes: Sequence[int], captions: Sequence[str] = ()
) -> Image.Image:
    pen, font = ImageDraw.Draw(picture), _font(11)
    for number, box in enumerate(boxes.tolist()):
        colour = _colour(classes[number])
        pen.rectangle(box, outline=colour, width=1 if max(picture.size) <= _CELL else 2)
        if captions:
            pen.text((box[0], max(0, box[1] - 13)), captions[number], colour, font, stroke_width=1, stroke_fill="black")
    return picture


def add_detections(picture: Image.Image, instances: Any, names: Sequence[str]) -> Image.Image:
    found = Detections.from_instances(instances)
    return add_boxes(picture, found.boxes, found.classes.tolist(), _captions(found, names))


def side_by_side(panels: dict[str, Image.Image]) -> Image.Image:
    """Pictures of one size in a row, each under its title."""
    width, height = next(iter(panels.values())).size
    pitch = max(width, 150) + 4
    sheet = Image.new("RGB", (len(panels) * pitch, height + _CAPTION), "#202020")
    for number, (title, picture) in enumerate(panels.items()):
        ImageDraw.Draw(sheet).text((number * pitch + 2, 3), title, "white", _font(13))
        sheet.paste(picture, (number * pitch + 2, _CAPTION))
    return sheet


def contact_sheet(dataset: Dataset) -> Image.Image:
    """Up to 16 images spread over the data set, above a key to the colours."""
    shown = dataset.images[:: math.ceil(len(dataset.images) / _MOST_CELLS)]
    columns = max(2, math.ceil(len(shown) ** 0.5))
    present = {label.name for image in shown for label in image.labels}
    key = [(number, name) for number, name in enumerate(dataset.classes) if name in present]
    pictures = []
    for image in shown:
        boxes = np.array([label.box for label in image.labels]).reshape(-1, 4)
        pictures.append(
            draw_boxes(image.path, boxes, [dataset.classes.index(label.name) for label in image.labels], _CELL - 4)
        )
    row_height = max(picture.height for picture in pictures) + _CAPTION
    key_top = math.ceil(len(shown) / columns) * row_height + 4
    sheet = Image.new("RGB", (columns * _CELL, key_top + math.ceil(len(key) / columns / 2) * _CAPTION), "#202020")
    pen, font = ImageDraw.Draw(sheet), _font(13)
    for number, (image, picture) in enumerate(zip(shown, pictures, strict=True)):
        x, y = number % columns * _CELL + 2, number // columns * row_height
        pen.text((x, y + 3), f"{image.path.name[:40]} ({len(image.labels)})", "white", font)
        sheet.paste(picture, (x, y + _CAPTION))
    for place, (number, name) in enumerate(key):
        row, column = divmod(place, columns * 2)
        pen.text(
            (column * _CELL // 2 + 2, key_top + row * _CAPTION),
            f"\N{BLACK SQUARE} {name[:24]}",
            _colour(number),
            font,
        )
    return sheet


def save_picture(picture: Image.Image, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise FileError(path, "a picture's name must end in .png or .jpg")
    with atomic_path(path) as scratch:
        picture.save(scratch)


def _colour(number: int) -> tuple[int, ...]:
    hue = (0.15 + number * 0.618) % 1  # golden-ratio steps keep any number of hues apart
    return tuple(round(255 * value) for value in colorsys.hsv_to_rgb(hue, 0.85, 1))


def _view(raster: Raster, center: np.ndarray, span: int, side: int) -> tuple[Image.Image, np.ndarray, float]:
    """Up to `span` pixels each way around `center`, resized to `side`; its corner twice (4,); and the scale."""
    extent = np.array([raster.width, raster.height])
    size = np.minimum(extent, span)
    corner, scale = (center - size / 2).clip(0, extent - size).astype(int), side / size.max()
    picture = _to_picture(raster.read(Window(*corner.tolist(), *size.tolist())))
    return picture.resize(tuple((size * scale).round().clip(min=1).astype(int))), np.tile(corner, 2), scale


def _to_picture(pixels: np.ndarray) -> Image.Image:
    """Of the first three bands, or else the first."""
    return Image.fromarray(pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]).convert("RGB")


def _captions(found: Detections, names: Sequence[str]) -> list[str]:
    return [f"{names[number]} {score:.2f}" for number, score in zip(found.classes, found.scores, strict=True)]


def _font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(font_manager.findfont("DejaVu Sans"), size)  # Pillow's own lacks most alphabets
