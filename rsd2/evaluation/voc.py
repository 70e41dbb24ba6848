"""Pascal VOC's matching and average precision, on continuous coordinates."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rsd2.data.dicts import annotation_boxes
from rsd2.structures.detections import Detections

Subset = Callable[[np.ndarray], np.ndarray]  # boxes (N, 4) to a mask (N,)


class Truth(NamedTuple):
    """The objects of one image."""

    boxes: np.ndarray  # (M, 4)
    classes: np.ndarray  # (M,)
    difficult: np.ndarray  # (M,) bool: finding it, or not, changes no score
    crowd: np.ndarray  # (M,) bool: likewise for any number of detections within it

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Truth":
        objects = record.get("annotations", [])
        columns = ("category_id", int), ("difficult", bool), ("iscrowd", bool)
        return cls(
            annotation_boxes(objects),
            *(np.array([item.get(key, 0) for item in objects], kind) for key, kind in columns),
        )


class Curve(NamedTuple):
    """Precision and recall after each detection, best first."""

    precision: np.ndarray
    recall: np.ndarray
    scores: np.ndarray
    objects: int

    def all_point_ap(self) -> float:
        return float(np.diff(self.recall, prepend=0) @ self.envelope(self.recall))

    def eleven_point_ap(self) -> float:
        return float(self.envelope(np.arange(11) / 10).mean())

    def envelope(self, recalls: np.ndarray) -> np.ndarray:
        """The best precision at each recall or beyond."""
        best = np.append(np.maximum.accumulate(self.precision[::-1])[::-1], 0)
        return best[np.searchsorted(self.recall, recalls)]


class ClassMatches:
    """One class's detections over all images, each with the object that it overlaps most."""

    def __init__(self, truths: Sequence[Truth], detections: Sequence[Detections], category: int) -> None:
        objects, counted, boxes, scores, nearest, overlap, in_crowd = [], [], [], [], [], [], []
        seen = 0
        for truth, found in zip(truths, detections, strict=True):
            found = found.select(found.classes == category)
            found = found.select(np.argsort(-found.scores, kind="stable"))
            own = truth.classes == category
            single = own & ~truth.crowd
            index, iou = nearest_objects(found.boxes, truth.boxes[single])
            inside = intersections(found.boxes, truth.boxes[own & truth.crowd]).max(axis=1, initial=0)
            objects.append(truth.boxes[single])
            counted.append(~truth.difficult[single])
            boxes.append(found.boxes)
            scores.append(found.scores)
            nearest.append(np.where(iou > 0, index + seen, -1))
            overlap.append(iou)
            in_crowd.append(inside / np.maximum(areas(found.boxes), 1e-12))
            seen += int(single.sum())
        self._objects, self._counted = np.concatenate(objects), np.concatenate(counted)
        order = np.argsort(-np.concatenate(scores), kind="stable")
        self._boxes, self._scores, self._nearest, self._overlap, self._in_crowd = (
            np.concatenate(parts)[order] for parts in (boxes, scores, nearest, overlap, in_crowd)
        )

    def curve(self, iou_threshold: float = 0.5, subset: Subset | None = None) -> Curve:
        """With `subset`, other objects are ignored, and so are false alarms of another size or shape."""
        counted = self._counted & subset(self._objects) if subset else self._counted
        matched = self._overlap >= iou_threshold
        ignored = self._in_crowd >= iou_threshold
        if subset:
            ignored |= ~subset(self._boxes)
        ignored[matched] = ~counted[self._nearest[matched]]
        hit = np.zeros(len(matched), bool)
        hit[np.flatnonzero(matched)[np.unique(self._nearest[matched], return_index=True)[1]]] = True
        hits, objects = np.cumsum(hit[~ignored]), int(counted.sum())
        return Curve(hits / np.arange(1, len(hits) + 1), hits / max(objects, 1), self._scores[~ignored], objects)


def best_threshold(curves: Sequence[Curve]) -> dict[str, float] | None:
    """The score threshold that gives the best F1 over all classes' objects together. None if nothing was found."""
    scores = np.concatenate([curve.scores for curve in curves])
    order = np.argsort(-scores, kind="stable")
    hits = np.concatenate([np.diff(curve.recall, prepend=0) > 0 for curve in curves])[order].cumsum()
    if not hits.any():
        return None
    objects, scores, kept = sum(curve.objects for curve in curves), scores[order], np.arange(1, len(hits) + 1)
    f1 = 2 * hits / (kept + objects) * (np.diff(scores, append=-np.inf) < 0)  # no threshold parts equal scores
    best = f1.argmax()
    shares = {"F1": f1[best], "precision": hits[best] / kept[best], "recall": hits[best] / objects}
    return {"score": float(scores[best])} | {key: float(100 * share) for key, share in shares.items()}


def areas(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2:] - boxes[:, :2]).prod(axis=1)


def intersections(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    sides = np.minimum(first[:, None, 2:], second[:, 2:]) - np.maximum(first[:, None, :2], second[:, :2])
    return sides.clip(min=0).prod(axis=2)


def nearest_objects(boxes: np.ndarray, objects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each box, the object of highest IoU and that IoU."""
    index, best = np.zeros(len(boxes), np.int64), np.zeros(len(boxes))
    if not len(objects):
        return index, best
    claims = np.zeros(len(objects), np.int64)
    rows = max(1, 2**21 // len(objects))  # bounds the memory on a scene of many objects
    for start in range(0, len(boxes), rows):
        part = boxes[start : start + rows]
        shared = intersections(part, objects)
        iou = shared / np.maximum(areas(part)[:, None] + areas(objects) - shared, 1e-12)
        highest = iou.max(axis=1)
        index[start : start + rows], best[start : start + rows] = iou.argmax(axis=1), highest
        # Labels can repeat a box. Its detections take turns, or perfect ones would fall short of 100.
        tied = iou == highest[:, None]
        for row in np.flatnonzero((tied.sum(axis=1) > 1) & (highest >= 0.5)):
            twins = np.flatnonzero(tied[row])
            index[start + row] = twins[claims[twins].argmin()]
            claims[index[start + row]] += 1
    return index, best
