"""Lettering and painted marks on a crop's background, which a model would otherwise take for tanks and vehicles."""

import string

import numpy as np
from detectron2.data import transforms as T
from PIL import Image, ImageDraw, ImageFilter, ImageFont

from rsd2.errors import require_share

_SIGNS = list(string.ascii_letters + string.digits + "OOOQDGC0089oe@©")  # the round ones are most like tanks
_PAINTS = np.array([[255, 255, 255], [235, 235, 225], [240, 200, 50], [200, 50, 40], [20, 20, 20]], np.float32)
_SIDES = 12, 110  # of a letter or a mark, in the crop's pixels
_MOST_BLUR = 1.5  # pixels


class Markings(T.Augmentation):
    """Paint the `share` of the crops, but never over an object, so the labels stay."""

    def __init__(self, share: float) -> None:
        super().__init__()
        require_share("INPUT.DAMAGE.MARKINGS", share)
        self.share = share

    def get_transform(self, image: np.ndarray, boxes: np.ndarray) -> T.Transform:
        """One random marking, for uint8 (H, W, C) with the objects' `boxes` (N, 4)."""
        if np.random.rand() >= self.share:
            return T.NoOpTransform()
        stencil = Image.new("L", image.shape[1::-1])
        side = _SIDES[0] * (_SIDES[1] / _SIDES[0]) ** np.random.rand()
        draw = _draw_letters if np.random.rand() < 0.6 else _draw_dashes
        draw(ImageDraw.Draw(stencil), np.random.uniform(0.2, 0.8, 2) * stencil.size, side)
        if np.random.rand() < 0.6:  # a caption is level
            stencil = stencil.rotate(np.random.uniform(0, 360), Image.Resampling.BILINEAR)
        stencil = stencil.filter(ImageFilter.GaussianBlur(np.random.uniform(0, _MOST_BLUR)))
        for box in boxes.round().astype(int).tolist():
            stencil.paste(0, box)
        opacity = np.random.uniform(0.5, 1) / 255
        paint = np.resize(_PAINTS[np.random.randint(len(_PAINTS))], image.shape[2])

        def painted(pixels: np.ndarray) -> np.ndarray:
            cover = opacity * np.asarray(stencil.resize(pixels.shape[1::-1]), np.float32)[..., None]
            return (pixels + cover * (paint - pixels)).round().astype(np.uint8)

        return T.ColorTransform(painted)


def _draw_letters(pen: ImageDraw.ImageDraw, center: np.ndarray, side: float) -> None:
    text = "".join(np.random.choice(_SIGNS, np.random.randint(1, 9)))
    boldness = round(side * np.random.uniform(0, 0.05))
    pen.text(tuple(center), text, 255, ImageFont.load_default(side), "mm", stroke_width=boldness)


def _draw_dashes(pen: ImageDraw.ImageDraw, center: np.ndarray, side: float) -> None:
    """A row of bars or of empty bays, each of about a vehicle's size, and some with a line through them."""
    half = np.array([side * np.random.uniform(0.1, 0.6), side]) / 2
    pitch = 2 * half[0] * np.random.uniform(1.3, 3)
    stroke = max(1, round(side * np.random.uniform(0.03, 0.1)))
    fill = 255 if half[0] < side / 7 else None  # a wide white bar is just what a van or a trailer looks like
    for x in center[0] + pitch * np.arange(np.random.randint(1, 6)):
        pen.rectangle([x - half[0], center[1] - half[1], x + half[0], center[1] + half[1]], fill, 255, stroke)
    if np.random.rand() < 0.5:
        pen.line([0, center[1], 2 * center[0] + side, center[1]], 255, stroke)
