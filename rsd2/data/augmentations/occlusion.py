"""Synthetic occlusion for testing: smooth haze and flat covers, unlike the noise that Random Covering trains on."""

import os
from pathlib import Path

import numpy as np

from rsd2.data.noise import smooth
from rsd2.io.rasters.raster import Window
from rsd2.structures.upright import UprightBoxes

KINDS = ("haze", "cover")
_MARGIN = 0.25  # of a box's side: an occluder reaches this far beyond it, so that it does not trace the box


class Occluders:
    """What hides a seeded half of an image's objects. As many more lie on the background, so that none is a clue.

    The seed is the image's name, and the same objects are hidden in the same way at every level.
    """

    def __init__(self, path: str | Path, size: tuple[int, int], boxes: np.ndarray, kind: str, level: float) -> None:
        """`size` is width, height. `level`, in [0, 1], is the mean opacity over each hidden one of `boxes` (N, 4)."""
        self.kind = kind
        self.level = level
        self._seed = list(os.fsencode(Path(path).stem))
        random = np.random.default_rng(self._seed)
        self.hidden = random.random(len(boxes)) < 0.5
        places = [*boxes[self.hidden]]
        for box in boxes[self.hidden]:
            sides = box[2:] - box[:2]
            corner = random.random(2) * (size - sides)
            reach = UprightBoxes(np.concatenate([corner - sides * _MARGIN, corner + sides * (1 + _MARGIN)]))
            if not reach.overlap(UprightBoxes(boxes)).any():
                places.append(np.concatenate([corner, corner + sides]))
        self._places = np.rint(np.reshape(places, (-1, 2, 2))).astype(int)

    def __call__(self, pixels: np.ndarray, window: Window) -> np.ndarray:
        """`pixels` (H, W, C), which are `window` of the image, with the occluders drawn in."""
        result = pixels.copy()
        for number, (low, high) in enumerate(self._places - window[:2]):
            sides = np.maximum(high - low, 1)
            margin = np.ceil(sides * _MARGIN).astype(int)
            corner = low - margin
            (x1, y1), (x2, y2) = np.clip([corner, low + sides + margin], 0, window[2:])
            if x1 < x2 and y1 < y2:
                random = np.random.default_rng([number, *self._seed])
                visible = np.s_[y1 - corner[1] : y2 - corner[1], x1 - corner[0] : x2 - corner[0], None]
                opacity = self._opacity(sides, margin, random)[visible]
                grey = random.uniform(215, 250) if self.kind == "haze" else random.uniform(50, 200)
                colour = grey + random.uniform(-1, 1, pixels.shape[2]) * (5 if self.kind == "haze" else 25)
                result[y1:y2, x1:x2] = np.rint(result[y1:y2, x1:x2] * (1 - opacity) + colour * opacity)
        return result

    def _opacity(self, sides: np.ndarray, margin: np.ndarray, random: np.random.Generator) -> np.ndarray:
        width, height = (sides + 2 * margin).tolist()
        inside = np.s_[margin[1] : -margin[1], margin[0] : -margin[0]]
        y, x = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
        if self.kind == "cover":  # all that lies beyond a straight edge, as under a roof
            angle = random.uniform(0, 2 * np.pi)
            depth = x * np.cos(angle) + y * np.sin(angle)
            return (depth > np.quantile(depth[inside], 1 - self.level)).astype(float)
        density = np.sum([smooth(random.normal(0, 1 / n, (n, n)), height, width) for n in (3, 6, 12)], axis=0)
        fade = (3 * (1 - np.maximum(abs(x), abs(y)))).clip(0, 1)
        low = -5.0
        high = 5.0
        for _ in range(16):  # thicken the cloud until it has the level
            middle = (low + high) / 2
            opacity = (density + middle).clip(0, 1) * fade
            if opacity[inside].mean() < self.level:
                low = middle
            else:
                high = middle
        return opacity
