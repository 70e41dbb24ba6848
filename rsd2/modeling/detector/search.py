"""Search an image from coarse to fine, and look closely only where needed (AutoFocus, Najibi et al. 2019).

Coarse levels find the large objects. Level 1 also gives each of its cells the probability that a small object lies
there. The finest level has nearly all the pixels, and runs only in windows around the likely cells.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from rsd2.modeling.contract import Tensors
from rsd2.modeling.detector.heads.upright import UprightHead
from rsd2.modeling.detector.windows import CellMask, Windows
from rsd2.structures.pyramid import Pyramid

WINDOW = 960  # in the network's pixels
_LEAST_CONTEXT = 0.04  # a probability

# Runs the network on part of an image (C, h, w) at a zoom. It returns "boxes", "scores" and "closer" for a batch of
# one, and the height and width that the network saw.
RunNetwork = Callable[[torch.Tensor, float], tuple[Tensors, tuple[int, int]]]


class Candidates(NamedTuple):
    """Scored shapes before suppression, in the image's pixels."""

    shapes: torch.Tensor  # (N, columns)
    scores: torch.Tensor  # (N, K)
    zooms: torch.Tensor  # (N,) the entry of MODEL.FUSION.TEST_SCALES at which each was found


@dataclass(frozen=True, kw_only=True)
class Search:
    """Chooses the windows that the network sees, and gathers their candidates."""

    pyramid: Pyramid
    head: UprightHead
    stride: int  # of the network's "closer" map
    size_divisibility: int
    closer_threshold: float  # the finest level skips the cells whose probability is lower
    overlap: int  # between windows that cut through likely cells, in the finest level's pixels
    margin: int = 16  # that a window shows around the likely cells, in the network's pixels
    strip: int = 0  # the finest level's windows are joined side by side, up to so many of the network's pixels
    context: float = 0.0  # the finest level's scores are multiplied by level 1's probability there, to this power

    def __call__(
        self,
        image: torch.Tensor,
        run: RunNetwork,
        scale: float,
        test_scales: Sequence[float],
        least_score: float,
        map_windows: Callable[..., Iterable[Any]] = map,
    ) -> Iterator[Candidates]:
        """Yield each window's candidates in `image` (C, H, W): at each test scale, from the coarsest level down.

        Args:
            scale: network pixels to one of the image, at the finest level and a zoom of 1.
            map_windows: a `map`, which may run several windows at once.
        """
        cell = self.stride / (scale * self.pyramid.zoom(1))  # level 1's, in the image's pixels
        everywhere = CellMask(image.shape[1:], cell, True)
        likely = CellMask(image.shape[1:], cell, self.pyramid.levels == 1 or self.closer_threshold == 0)
        # The largest scale costs most, so it goes first and skips the cells that only smaller scales will mark.
        for test_scale in sorted(test_scales, reverse=True):
            for level in reversed(range(self.pyramid.levels)):
                zoom = test_scale * self.pyramid.zoom(level)
                windows = self._plan(likely if level == 0 else everywhere, scale, zoom)
                strips = windows.strips(image.shape[2], self.strip / (scale * zoom) if level == 0 else 0)
                work = partial(self._run_strip, image, run, level, zoom, least_score, windows)
                for shapes, scores, centers, likely_places, probabilities in map_windows(work, strips):
                    likely.mark(likely_places, probabilities)
                    if level == 0 and self.pyramid.levels > 1:
                        scores = self.in_context(scores, torch.from_numpy(likely.values_at(centers)).to(scores))
                    yield Candidates(shapes, scores, scores.new_full((len(scores),), test_scale))

    def in_context(self, scores: torch.Tensor, probabilities: torch.Tensor) -> torch.Tensor:
        """Return the finest level's scores (..., K), lowered where level 1's `probabilities` (...) are low."""
        return scores * probabilities.clamp(min=_LEAST_CONTEXT)[..., None] ** self.context

    def fit_level(self, level: int, shapes: torch.Tensor) -> torch.Tensor:
        """Tell which of the shapes (..., columns), in a level's own pixels, are of the size that it detects."""
        boxes = self.head.bounds(shapes)
        least, largest = self.pyramid.limits(level)
        areas = (boxes[..., 2] - boxes[..., 0]) * (boxes[..., 3] - boxes[..., 1])
        return (areas >= least**2) & (areas <= largest**2)

    def _plan(self, mask: CellMask, scale: float, zoom: float) -> Windows:
        """Choose the windows in which the network sees the marked cells, at this zoom."""
        pixel = 1 / (scale * zoom)  # of the network, in the image's
        reach = self.margin + min(self.overlap * zoom, 1.5 * self.pyramid.sides[1]) / 2
        lengths = {"block": WINDOW, "margin": self.margin, "reach": reach, "multiple": self.size_divisibility}
        return mask.cover(**{name: length * pixel for name, length in lengths.items()})

    def _run_strip(
        self,
        image: torch.Tensor,
        run: RunNetwork,
        level: int,
        zoom: float,
        least_score: float,
        windows: Windows,
        numbers: np.ndarray,
    ) -> tuple[torch.Tensor, torch.Tensor, np.ndarray, np.ndarray, np.ndarray]:
        """Run some windows of one height side by side.

        Returns:
            The shapes that they own, with their scores and centres. Then, at level 1, the x, y (M, 2) of the cells
            that deserve a closer look, and their probabilities (M,).
        """
        bounds = windows.bounds[numbers]
        parts = [image[:, y1:y2, x1:x2] for x1, y1, x2, y2 in bounds.tolist()]
        strip = (
            parts[0] if len(parts) == 1 else torch.cat([part.permute(1, 2, 0) for part in parts], 1).permute(2, 0, 1)
        )
        outputs, size = run(strip, zoom)
        ratio = np.array(strip.shape[:0:-1]) / size[::-1]
        shapes = outputs["boxes"][0]
        scores = outputs["scores"][0]
        rows = (scores.amax(dim=1) >= least_score).nonzero()[:, 0]
        rows = rows[self.fit_level(level, shapes[rows]) & shapes[rows].isfinite().all(dim=1)]

        boxes = self.head.bounds(shapes[rows]).detach().cpu().numpy()
        centers = (boxes[:, :2] + boxes[:, 2:]) / 2 * ratio
        starts = np.cumsum([0, *(bounds[:-1, 2] - bounds[:-1, 0])])
        owners = (np.searchsorted(starts, centers[:, 0], "right") - 1).clip(min=0)
        shifts = bounds[owners, :2] - starts[owners, None] * [1, 0]
        centers += shifts
        is_own = windows.owns(numbers[owners], centers)
        rows = rows[torch.from_numpy(is_own)]
        shapes = self.head.move(shapes[rows], tuple(ratio), torch.from_numpy(shifts[is_own]).to(shapes))

        closer = outputs["closer"][0, 0].detach().cpu().numpy()
        is_likely = closer >= (self.closer_threshold if level == 1 else np.inf)
        places = (np.argwhere(is_likely)[:, ::-1] + 0.5) * self.stride * ratio + bounds[0, :2]
        return shapes, scores[rows], centers[is_own], places, closer[is_likely]
