"""Pascal VOC's average precision, on continuous coordinates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rsd2.evaluation.matching import Truth
from rsd2.structures.detections import Detections
from rsd2.structures.geometry import Geometry

Subset = Callable[[Geometry], np.ndarray]  # N shapes to a mask (N,)


class Curve(NamedTuple):
    """Precision and recall after each detection, best first."""

    precision: np.ndarray
    recall: np.ndarray
    scores: np.ndarray
    objects: int

    def all_point_ap(self) -> float:
        """The area under the envelope, from 0 to 1, as in VOC since 2010."""
        return float(np.diff(self.recall, prepend=0) @ self.envelope(self.recall))

    def eleven_point_ap(self) -> float:
        """The envelope's mean at recall 0, 0.1, ... 1, as in VOC 2007."""
        return float(self.envelope(np.arange(11) / 10).mean())

    def envelope(self, recalls: np.ndarray) -> np.ndarray:
        """The best precision at each recall or beyond."""
        best = np.append(np.maximum.accumulate(self.precision[::-1])[::-1], 0)
        return best[np.searchsorted(self.recall, recalls)]


class ClassMatches:
    """One class's detections over all images, each with the object that it overlaps most."""

    def __init__(self, truths: Sequence[Truth], detections: Sequence[Detections], category: int) -> None:
        objects = []
        counted = []
        shapes = []
        columns = []  # for each image: the scores, nearest objects, their IoU, and the shares within a crowd
        seen = 0  # objects are numbered across the images
        for truth, in_image in zip(truths, detections, strict=True):
            rows = np.flatnonzero(in_image.classes == category)
            rows = rows[np.argsort(-in_image.scores[rows], kind="stable")]
            of_class = truth.classes == category
            singles = truth.select(of_class & ~truth.crowd)
            objects.append(singles.shapes)
            counted.append(~singles.difficult)
            shapes.append(in_image.shapes[rows])
            nearest, iou = singles.match(shapes[-1])
            in_crowd = truth.select(of_class & truth.crowd).share_within(shapes[-1])
            columns.append((in_image.scores[rows], np.where(iou > 0, nearest + seen, -1), iou, in_crowd))
            seen += len(objects[-1])
        scores, nearest, iou, in_crowd = map(np.concatenate, zip(*columns, strict=True))
        order = np.argsort(-scores, kind="stable")
        self._objects = Geometry.concatenate(objects)
        self._counted = np.concatenate(counted)
        self._shapes = Geometry.concatenate(shapes)[order]
        self._scores = scores[order]
        self._nearest = nearest[order]
        self._overlap = iou[order]
        self._in_crowd = in_crowd[order]
        self._images = np.arange(len(shapes)).repeat(list(map(len, shapes)))[order]
        self._objects_by_image = np.array([own.sum() for own in counted], int)

    def counts_by_image(self, threshold: float) -> np.ndarray:
        """Return (2, images): the objects, and the detections from this score that are not ignored."""
        is_kept = ~self._ignored(0.5, self._counted) & (self._scores >= threshold)
        return np.stack(
            [self._objects_by_image, np.bincount(self._images[is_kept], minlength=len(self._objects_by_image))]
        )

    def areas(self, threshold: float) -> np.ndarray:
        """Return (2,) in square pixels: that of the objects, and of the detections from this score, as they count."""
        is_kept = ~self._ignored(0.5, self._counted) & (self._scores >= threshold)
        return np.array([self._objects[self._counted].areas.sum(), self._shapes[is_kept].areas.sum()])

    def curve(self, iou_threshold: float = 0.5, subset: Subset | None = None) -> Curve:
        """With `subset`, other objects are ignored, and so are false positives of another size or shape."""
        counted = self._counted & subset(self._objects) if subset else self._counted
        matched = self._overlap >= iou_threshold
        ignored = self._ignored(iou_threshold, counted, subset)
        hit = np.zeros(len(matched), bool)
        hit[np.flatnonzero(matched)[np.unique(self._nearest[matched], return_index=True)[1]]] = True
        hits = np.cumsum(hit[~ignored])
        objects = int(counted.sum())
        return Curve(hits / np.arange(1, len(hits) + 1), hits / max(objects, 1), self._scores[~ignored], objects)

    def _ignored(self, iou_threshold: float, counted: np.ndarray, subset: Subset | None = None) -> np.ndarray:
        matched = self._overlap >= iou_threshold
        ignored = self._in_crowd >= iou_threshold
        if subset:
            ignored |= ~subset(self._shapes)
        ignored[matched] = ~counted[self._nearest[matched]]
        return ignored


def best_threshold(curves: Sequence[Curve]) -> dict[str, float] | None:
    """The score threshold that gives the best F1 over all classes' objects together. None if nothing was found."""
    if not curves:
        return None
    scores = np.concatenate([curve.scores for curve in curves])
    order = np.argsort(-scores, kind="stable")
    hits = np.concatenate([np.diff(curve.recall, prepend=0) > 0 for curve in curves])[order].cumsum()
    if not hits.any():
        return None
    objects = sum(curve.objects for curve in curves)
    scores = scores[order]
    kept = np.arange(1, len(hits) + 1)
    f1 = 2 * hits / (kept + objects) * (np.diff(scores, append=-np.inf) < 0)  # no threshold parts equal scores
    best = f1.argmax()
    shares = {"F1": f1[best], "precision": hits[best] / kept[best], "recall": hits[best] / objects}
    return {"score": float(scores[best])} | {key: float(100 * share) for key, share in shares.items()}
