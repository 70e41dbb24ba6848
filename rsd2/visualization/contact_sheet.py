"""One picture of a data set's images with their labels, to check by eye that they were read right."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from rsd2.data.dataset import Dataset
from rsd2.errors import printable
from rsd2.io.files import refuse_overwriting
from rsd2.io.outputs import OutputFile
from rsd2.io.rasters.raster import Raster
from rsd2.structures.labels import LabelledImage
from rsd2.structures.upright import UprightBoxes
from rsd2.visualization.pictures import (
    BACKGROUND,
    LINE_HEIGHT,
    Colour,
    View,
    add_outlines,
    class_colour,
    font,
    save_picture,
)

_CELL = 400  # pixels
_MOST_CELLS = 16
_LARGEST_VIEW = 1600  # of a larger scene, a window is shown, or its objects would be specks
_IGNORED_COLOUR = "#d0d0d0"


def save_contact_sheet(dataset: Dataset, output: OutputFile) -> None:
    """Write the sheet, but never over one of the data's images."""
    refuse_overwriting([output.path], [file for image in dataset.images for file in (image.path, image.mask) if file])
    with output.writing() as scratch:
        save_picture(contact_sheet(dataset), scratch)


def contact_sheet(dataset: Dataset) -> Image.Image:
    """Up to 16 images spread over the data set, above a key to the colours."""
    shown = dataset.images[:: math.ceil(len(dataset.images) / _MOST_CELLS)]
    pictures = [_draw_labels(image, dataset.classes) for image in shown]
    present = {label.name for image in shown for label in image.objects}
    key: list[tuple[str, Colour]] = [
        (name, class_colour(number)) for number, name in enumerate(dataset.classes) if name in present
    ]
    if any(image.ignored for image in shown):
        key.append(("(ignored region)", _IGNORED_COLOUR))

    columns = max(2, math.ceil(len(shown) ** 0.5))
    row_height = max(picture.height for picture in pictures) + LINE_HEIGHT
    key_top = math.ceil(len(shown) / columns) * row_height + 4
    key_height = math.ceil(len(key) / columns / 2) * LINE_HEIGHT
    sheet = Image.new("RGB", (columns * _CELL, key_top + key_height), BACKGROUND)
    pen = ImageDraw.Draw(sheet)
    letters = font(13)
    for number, (image, picture) in enumerate(zip(shown, pictures, strict=True)):
        x = number % columns * _CELL + 2
        y = number // columns * row_height
        pen.text((x, y + 3), f"{printable(image.path.name)[:40]} ({len(image.objects)})", "white", letters)
        sheet.paste(picture, (x, y + LINE_HEIGHT))
    for number, (name, colour) in enumerate(key):
        row, column = divmod(number, columns * 2)
        place = column * _CELL // 2 + 2, key_top + row * LINE_HEIGHT
        pen.text(place, f"\N{BLACK SQUARE} {printable(name)[:24]}", colour, letters)
    return sheet


def _draw_labels(image: LabelledImage, classes: Sequence[str]) -> Image.Image:
    """One cell. A large scene is cut around its first label."""
    labels = image.objects + image.ignored
    corners = UprightBoxes(np.array([label.box for label in labels], float).reshape(-1, 4)).corners
    for index, label in enumerate(labels):
        if label.corners:
            corners[index] = np.reshape(label.corners, (4, 2))
    colours: list[Colour] = [class_colour(classes.index(label.name)) for label in image.objects]
    colours += [_IGNORED_COLOUR] * len(image.ignored)
    with Raster(image.path) as raster:
        center = corners[0].mean(axis=0) if labels else np.array([raster.width, raster.height]) / 2
        view = View.around(raster, center, _LARGEST_VIEW, _CELL - 4)
    add_outlines(view.picture, view.place(corners), colours, width=1)
    return view.picture
