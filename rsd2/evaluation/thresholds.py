"""Choose the score threshold of each class, and score the counts that such thresholds give."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rsd2.evaluation.voc import Curve

FEWEST_OBJECTS = 20  # fewer say little about a threshold

_CHOICES = np.arange(5, 96) / 100
_SMOOTHING = 1  # choices either way. More would lean to high thresholds, since false positives rise steeply


def choose_thresholds(curves: Sequence[Curve]) -> list[float]:
    """For each class, the threshold with the least sum of misses, false positives, and objects too many or too few.

    A class relies on what suits all classes together as if that were `FEWEST_OBJECTS` more objects of its own, so a
    rare class gets a sound threshold too. The list is empty if too few objects were found to tell.
    """
    counts = np.array([_hits_and_detections(curve, _CHOICES) for curve in curves])
    hits, detections = counts.transpose(1, 0, 2)  # each (classes, choices)
    objects = np.array([[curve.objects] for curve in curves])
    if objects.sum() < FEWEST_OBJECTS or not hits.any():
        return []
    costs = (objects - hits) + (detections - hits) + abs(detections - objects)
    costs *= objects > 0  # a class with no labels here may be unlabelled, and not absent
    costs += FEWEST_OBJECTS * costs.sum(axis=0) / objects.sum()
    costs = gaussian_filter1d(costs, _SMOOTHING, axis=1, mode="nearest")
    # Where a range of thresholds is as good as the best, its middle is the safest.
    return [round(float(np.median(_CHOICES[cost <= cost.min() + 0.01])), 2) for cost in costs]


def score_counts(curves: Mapping[str, Curve], thresholds: Sequence[float]) -> dict[str, Any]:
    """The counts at one threshold for each class: under "per_class", and over those that have objects, or all."""
    per_class = {}
    for (name, curve), threshold in zip(curves.items(), thresholds, strict=True):
        hits, detections = map(int, _hits_and_detections(curve, np.array(threshold)))
        per_class[name] = {"threshold": threshold, **_shares(curve.objects, detections, hits)}
    labelled = [counts for counts in per_class.values() if counts["objects"]] or list(per_class.values())
    totals = (sum(counts[key] for counts in labelled) for key in ("objects", "detections", "hits"))
    return _shares(*totals) | {"per_class": per_class}


def _hits_and_detections(curve: Curve, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    detections = np.searchsorted(-curve.scores, -thresholds, side="right")
    return np.rint(np.append(0, curve.recall)[detections] * curve.objects), detections


def _shares(objects: int, detections: int, hits: int) -> dict[str, Any]:
    return {
        "objects": objects,
        "detections": detections,
        "hits": hits,
        "precision": 100 * hits / detections if detections else None,
        "recall": 100 * hits / objects if objects else None,
        "F1": 200 * hits / (objects + detections) if objects else None,
        "count_error": 100 * (detections - objects) / objects if objects else None,
    }
