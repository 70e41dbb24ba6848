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

_WINDOW = 960  # in the network's pixels
_LEAST_CONTEXT = 0.02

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
                results = map_windows(partial(self._run_window, image, run, level, zoom, least_score), windows.bounds)
                for number, (shapes, scores, likely_places, probabilities) in enumerate(results):
                    if level == 1:
                        likely.mark(likely_places, probabilities)
                    boxes = self.head.bounds(shapes)
                    centers = ((boxes[:, :2] + boxes[:, 2:]) / 2).detach().cpu().numpy()
                    is_own = torch.from_numpy(windows.owns(number, centers))
                    if level == 0 and self.context and self.pyramid.levels > 1:
                        nearby = torch.from_numpy(likely.best_near(centers)).to(scores)
                        scores = scores * nearby.clamp(min=_LEAST_CONTEXT)[:, None] ** self.context
                    scores = scores[is_own]
                    yield Candidates(shapes[is_own], scores, scores.new_full((len(scores),), test_scale))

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
        lengths = {"block": _WINDOW, "margin": self.margin, "reach": reach, "multiple": self.size_divisibility}
        return mask.cover(**{name: length * pixel for name, length in lengths.items()})

    def _run_window(
        self, image: torch.Tensor, run: RunNetwork, level: int, zoom: float, least_score: float, window: np.ndarray
    ) -> tuple[torch.Tensor, torch.Tensor, np.ndarray, np.ndarray]:
        """Return a window's shapes and scores, and the x, y (M, 2) and probabilities (M,) of its likely cells."""
        x1, y1, x2, y2 = window.tolist()
        outputs, size = run(image[:, y1:y2, x1:x2], zoom)
        shapes = outputs["boxes"][0]
        scores = outputs["scores"][0]
        rows = (scores.amax(dim=1) >= least_score).nonzero()[:, 0]
        rows = rows[self.fit_level(level, shapes[rows]) & shapes[rows].isfinite().all(dim=1)]
        ratio = np.array([x2 - x1, y2 - y1]) / size[::-1]
        shapes = self.head.move(shapes[rows], tuple(ratio), (x1, y1))
        closer = outputs["closer"][0, 0].detach().cpu().numpy()
        is_likely = closer >= (self.closer_threshold if level == 1 else np.inf)
        places = (np.argwhere(is_likely)[:, ::-1] + 0.5) * self.stride * ratio + (x1, y1)
        return shapes, scores[rows], places, closer[is_likely]
