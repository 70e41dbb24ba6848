"""Pictures of shapes on images."""

import colorsys
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from rsd2.errors import FileError, printable
from rsd2.io.outputs import OutputFile
from rsd2.io.provenance import MARK
from rsd2.io.rasters.raster import PixelSettings, Raster, Window
from rsd2.structures.detections import Detections
from rsd2.structures.geometry import Geometry
from rsd2.structures.labels import bounds

BACKGROUND = "#202020"
LINE_HEIGHT = 20  # of a title or a caption, in pixels
_THIN_LINES = 400  # up to this side, a picture gets lines of one pixel
_LARGEST_CLOSE_UP = 6400  # in the image's pixels
_LARGEST_PICTURE = 6000

Colour = str | tuple[int, ...]


class View(NamedTuple):
    """A picture of a part of an image."""

    picture: Image.Image
    origin: np.ndarray  # (2,) x, y of its top left corner in the image
    scale: float  # the picture's pixels to one of the image's

    @classmethod
    def around(cls, raster: Raster, center: np.ndarray, span: int, side: int) -> "View":
        """Up to `span` pixels each way around `center` (2,), resized to `side` along the longer edge."""
        extent = np.array([raster.width, raster.height])
        size = np.minimum(extent, span)
        origin = (center - size / 2).clip(0, extent - size).astype(int)
        scale = side / size.max()
        picture = _to_picture(raster.read(Window(*origin.tolist(), *size.tolist())))
        return cls(picture.resize(tuple((size * scale).round().clip(min=1).astype(int))), origin, scale)

    def place(self, points: np.ndarray) -> np.ndarray:
        """Where the image's `points` (..., 2) lie in the picture."""
        return (points - self.origin) * self.scale


def draw_close_up(path: Any, pixels: PixelSettings, shape: Geometry, others: Geometry, side: int) -> Image.Image:
    """The surroundings of one `shape`, which is red, with `others` in green. `path` is what `Raster` opens."""
    span = int(np.clip(2.5 * np.ptp(shape.corners, axis=0).max(), side / 2, _LARGEST_CLOSE_UP))
    with Raster(path, pixels) as raster:
        view = View.around(raster, shape.centers, span, side)
    near = others[(abs(others.centers - shape.centers) <= span + np.ptp(others.corners, axis=1)).all(axis=1)]
    for shapes, colour, width in ((near, "#30ff60", 1), (shape[None], "#ff2020", 2)):
        rings = [view.place(ring) for own in shapes.rings() for ring in own]
        add_outlines(view.picture, rings, [colour] * len(rings), width)
    return view.picture


def draw_scene(
    path: Any, pixels: PixelSettings, detections: Detections, names: Sequence[str], *, side: int = _LARGEST_PICTURE
) -> Image.Image:
    """A whole image with its detections. `path` is what `Raster` opens.

    A scene of more than `side` pixels is reduced piece by piece, and its shapes get no captions.
    """
    with Raster(path, pixels) as raster:
        step = math.ceil(max(raster.width, raster.height) / side)
        picture = Image.new("RGB", (math.ceil(raster.width / step), math.ceil(raster.height / step)))
        rows = step * max(1, 2**24 // (raster.width * step))
        for top in range(0, raster.height, rows):
            strip = raster.read(Window(0, top, raster.width, min(rows, raster.height - top)))
            picture.paste(_to_picture(strip).reduce(step), (0, top // step))
    return add_detections(picture, detections, names, step)


def add_detections(picture: Image.Image, detections: Detections, names: Sequence[str], step: int = 1) -> Image.Image:
    """Draw on a `picture` of every `step`th pixel of the image, with captions if that is 1.

    Points and outlines of a lone class get none, which would hide what they mark.
    """
    detections = detections[np.argsort(detections.scores)]  # the best go on top
    corners = detections.shapes.corners / step
    colours = [class_colour(number) for number in detections.classes.tolist()]
    width = 1 if max(picture.size) <= _THIN_LINES else 2
    shapes = zip(detections.shapes.rings(), colours, strict=True)
    rings = [(ring / step, colour) for own, colour in shapes for ring in own]
    add_outlines(picture, [ring for ring, _ in rings], [colour for _, colour in rings], width)
    if step == 1 and (len(names) > 1 or (detections.shapes.has_area and not detections.shapes.is_outline)):
        pen = ImageDraw.Draw(picture)
        small = font(11)
        tops = corners.min(axis=1).tolist()
        for (x, y), number, score, colour in zip(tops, detections.classes, detections.scores, colours, strict=True):
            caption = printable(f"{names[number]} {score:.2f}")
            pen.text((x, max(0, y - 13)), caption, colour, small, stroke_width=1, stroke_fill="black")
    return picture


def add_outlines(picture: Image.Image, rings: Iterable[np.ndarray], colours: Sequence[Colour], width: int) -> None:
    """Draw each ring (M, 2), in the picture's pixels. A ring of no size becomes a dot."""
    pen = ImageDraw.Draw(picture)
    for ring, colour in zip(rings, colours, strict=True):
        points = ring.ravel().tolist()
        x1, y1, x2, y2 = bounds(points)
        if x2 < 0 or y2 < 0 or x1 > picture.width or y1 > picture.height:
            continue
        if (x1, y1) == (x2, y2):
            pen.ellipse([x1 - 2 * width, y1 - 2 * width, x2 + 2 * width, y2 + 2 * width], colour, "black")
        else:  # a line, since Pillow makes a mask of the whole picture for each wide polygon
            pen.line(points + points[:2], colour, width)


def side_by_side(panels: dict[str, Image.Image]) -> Image.Image:
    """Pictures of one size in a row, each under its title."""
    width, height = next(iter(panels.values())).size
    pitch = max(width, 150) + 4
    sheet = Image.new("RGB", (len(panels) * pitch, height + LINE_HEIGHT), BACKGROUND)
    for number, (title, picture) in enumerate(panels.items()):
        ImageDraw.Draw(sheet).text((number * pitch + 2, 3), title, "white", font(13))
        sheet.paste(picture, (number * pitch + 2, LINE_HEIGHT))
    return sheet


def picture_file(path: Path, overwrite: bool = False) -> OutputFile:
    """The output for a picture whose name the user gave."""
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise FileError(path, "a picture's name must end in .png or .jpg")
    return OutputFile(path, overwrite=overwrite)


def save_picture(picture: Image.Image, path: Path) -> None:
    """Write a PNG or a JPEG file, with a mark in its header that keeps it from being taken for imagery."""
    with path.open("wb") as file:
        if path.suffix.lower() == ".png":
            text = PngImagePlugin.PngInfo()
            text.add_text("Comment", MARK)
            picture.save(file, "PNG", pnginfo=text, icc_profile=None)  # a profile would come before the mark
        else:
            picture.save(file, "JPEG", comment=MARK)


def class_colour(number: int) -> tuple[int, ...]:
    """Red, green and blue, up to 255."""
    hue = (0.15 + number * 0.618) % 1  # golden-ratio steps keep any number of hues apart
    return tuple(round(255 * value) for value in colorsys.hsv_to_rgb(hue, 0.85, 1))


def font(size: int) -> ImageFont.FreeTypeFont:
    """Matplotlib's DejaVu Sans, since Pillow's own font lacks most alphabets."""
    return ImageFont.truetype(font_manager.findfont("DejaVu Sans"), size)


def _to_picture(pixels: np.ndarray) -> Image.Image:
    """Of the first three bands, or else the first."""
    return Image.fromarray(pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]).convert("RGB")
