"""COCO's average precision with no cap on detections."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsd2.evaluation.matching import Truth, touching
from rsd2.evaluation.voc import ClassMatches, Curve, Subset
from rsd2.structures.detections import Detections

# As pycocotools rounds them, which decides on which side a recall of just 0.07 falls.
_IOUS = np.linspace(0.5, 0.95, 10)
_RECALLS = np.linspace(0, 1, 101)
_AREAS = {"AP": (0, 1e10), "APs": (0, 32**2), "APm": (32**2, 96**2), "APl": (96**2, 1e10)}


def coco_scores(truths: Sequence[Truth], detections: Sequence[Detections], num_classes: int) -> dict[str, float | None]:
    """AP, AP50, AP75, APs, APm, APl and AR of upright boxes or outlines, in percent. None: no such objects."""
    precisions: dict[str, list[np.ndarray]] = {name: [] for name in _AREAS}  # for each class, at each IoU
    recalls = []
    for category in range(num_classes):
        candidates = _Candidates(truths, detections, category)
        for name, areas in _AREAS.items():
            if curves := candidates.curves(*areas):
                precisions[name].append(np.array([curve.envelope(_RECALLS).mean() for curve in curves]))
                recalls += [curve.recall.max(initial=0) for curve in curves] if name == "AP" else []
    overall = np.reshape(precisions["AP"], (-1, len(_IOUS)))
    parts: dict[str, Any] = {"AP": overall, "AP50": overall[:, 0], "AP75": overall[:, 5], **precisions, "AR": recalls}
    return {name: 100 * float(np.mean(part)) if len(part) else None for name, part in parts.items()}


class _Candidates:
    """One class's detections over all images, best first, each with the objects that it could match."""

    def __init__(self, truths: Sequence[Truth], detections: Sequence[Detections], category: int) -> None:
        columns = []
        detections_seen = objects_seen = 0
        for truth, in_image in zip(truths, detections, strict=True):
            truth = truth.select(truth.classes == category)
            in_image = in_image[in_image.classes == category]
            rows, objects = touching(in_image.boxes, truth.shapes.bounds)
            ours = in_image.shapes[rows]
            theirs = truth.shapes[objects]
            # Of a crowd, COCO asks how much of the detection lies within it.
            iou = np.where(truth.crowd[objects], ours.overlap(theirs) / np.maximum(ours.areas, 1e-12), ours.iou(theirs))
            near = iou >= _IOUS[0]
            pairs = rows[near] + detections_seen, objects[near] + objects_seen, iou[near]
            columns.append(
                (*pairs, in_image.scores, in_image.shapes.areas, truth.shapes.areas, truth.counted, truth.crowd)
            )
            detections_seen += len(in_image)
            objects_seen += len(truth.classes)
        rows, self.objects, self.iou, scores, areas, self.object_areas, self.counted, self.crowd = map(
            np.concatenate, zip(*columns, strict=True)
        )
        order = np.argsort(-scores, kind="stable")
        self.rows = np.argsort(order)[rows]
        self.scores = scores[order]
        self.areas = areas[order]

    def curves(self, least: float, most: float) -> list[Curve]:
        """One for each IoU, over the objects within these areas. Empty if there are none."""
        counted = self.counted & (self.object_areas >= least) & (self.object_areas <= most)
        total = int(counted.sum())
        # A detection prefers an object that counts, then the highest IoU, then the last object.
        order = np.lexsort((-self.objects, -self.iou, ~counted[self.objects], self.rows))
        curves = []
        for threshold in _IOUS if total else ():
            partners = self._match(order[self.iou[order] >= threshold])
            is_hit = (partners >= 0) & counted[partners]
            is_scored = is_hit | ((partners < 0) & (self.areas >= least) & (self.areas <= most))
            hits = np.cumsum(is_hit[is_scored])
            curves.append(Curve(hits / np.arange(1, len(hits) + 1), hits / total, self.scores[is_scored], total))
        return curves

    def _match(self, pairs: np.ndarray) -> np.ndarray:
        """Each detection's object, or -1. In turn, each takes the first of its `pairs` whose object is still free.

        All take theirs at once that no better detection could want.
        """
        partners = np.full(len(self.scores), -1)
        is_taken = np.zeros(len(self.crowd), bool)
        while len(pairs):
            rows = self.rows[pairs]
            objects = self.objects[pairs]
            is_first = np.diff(rows, prepend=-1) > 0
            is_unrivalled = self.crowd[objects]
            is_unrivalled[np.unique(objects, return_index=True)[1]] = True
            chosen = is_first & is_unrivalled
            partners[rows[chosen]] = objects[chosen]
            is_taken[objects[chosen]] = ~self.crowd[objects[chosen]]
            pairs = pairs[(partners[rows] < 0) & ~is_taken[objects]]
        return partners


def coco_scores_of_matches(matches: Sequence[ClassMatches]) -> dict[str, float | None]:
    """The same means for oriented boxes, which COCO's tools cannot compare. Objects are matched as in VOC."""
    ious = np.arange(50, 100, 5) / 100

    def curves(thresholds: Sequence[float] | np.ndarray, subset: Subset | None = None) -> list[Curve]:
        return [match.curve(iou, subset) for match in matches for iou in thresholds]

    def precision(curves: list[Curve]) -> float | None:
        means = [curve.envelope(np.arange(101) / 100).mean() for curve in curves if curve.objects]
        return 100 * float(np.mean(means)) if means else None

    overall = curves(ious)
    recalls = [curve.recall.max(initial=0) for curve in overall if curve.objects]
    return {
        "AP": precision(overall),
        "AP50": precision(curves([0.5])),
        "AP75": precision(curves([0.75])),
        "APs": precision(curves(ious, lambda shapes: shapes.areas <= 32**2)),
        "APm": precision(curves(ious, lambda shapes: (shapes.areas >= 32**2) & (shapes.areas <= 96**2))),
        "APl": precision(curves(ious, lambda shapes: shapes.areas >= 96**2)),
        "AR": 100 * float(np.mean(recalls)) if recalls else None,
    }
