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
from rsd2.data.raster import Raster, Window
from rsd2.detections import Detections
from rsd2.errors import FileError
from rsd2.files import atomic_path

_CELL, _CAPTION, _MOST_CELLS = 400, 20, 16
_LARGEST_VIEW = 1600  # of a larger scene, a window is shown, or its objects would be specks


def draw_boxes(
    path: Path, boxes: np.ndarray, classes: Sequence[int], side: int, captions: Sequence[str] = ()
) -> Image.Image:
    """An image with `boxes` (N, 4), `side` pixels along its longer edge. A large scene is cut around the first box."""
    with Raster(path) as raster:
        extent = np.array([raster.width, raster.height])
        size = np.minimum(extent, _LARGEST_VIEW)
        center = boxes[0].reshape(2, 2).mean(axis=0) if len(boxes) else extent / 2
        corner = (center - size / 2).clip(0, extent - size).astype(int)
        picture = Image.fromarray(raster.read(Window(*corner.tolist(), *size.tolist())))
    scale = side / size.max()
    picture = picture.resize((max(1, round(picture.width * scale)), max(1, round(picture.height * scale))))
    return add_boxes(picture, (boxes - np.tile(corner, 2)) * scale, classes, captions)


def add_boxes(
    picture: Image.Image, boxes: np.ndarray, classes: Sequence[int], captions: Sequence[str] = ()
) -> Image.Image:
    pen, font = ImageDraw.Draw(picture), _font(11)
    for number, box in enumerate(boxes.tolist()):
        colour = _colour(classes[number])
        pen.rectangle(box, outline=colour, width=1 if max(picture.size) <= _CELL else 2)
        if captions:
            pen.text((box[0], box[1] - 13), captions[number], colour, font, stroke_width=1, stroke_fill="black")
    return picture


def add_detections(picture: Image.Image, instances: Any, names: Sequence[str]) -> Image.Image:
    boxes, scores, classes = Detections.from_instances(instances)
    captions = [f"{names[number]} {score:.2f}" for number, score in zip(classes, scores, strict=True)]
    return add_boxes(picture, boxes, classes.tolist(), captions)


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
            (column * _CELL // 2 + 2, key_top + row * _CAPTION), f"\N{BLACK SQUARE} {name[:24]}", _colour(number), font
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


def _font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(font_manager.findfont("DejaVu Sans"), size)  # Pillow's own lacks most alphabets
