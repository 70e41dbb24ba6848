"""What a detector gets wrong at one score threshold: misses, false positives and mixed-up classes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsd2.evaluation.matching import Truth
from rsd2.structures.detections import Detections
from rsd2.structures.geometry import Geometry

_IOU = 0.5
_NONE = -1  # in place of an object or a class


class Mistake(NamedTuple):
    """One miss or false positive."""

    image: int
    shape: Geometry  # a single one
    category: int
    score: float  # of a false positive; for a miss, that of its best detection under the threshold, or 0
    other: int  # the class that the object was taken for, or that lies under the false positive; -1 for none


class Mistakes(NamedTuple):
    """Those of a whole data set."""

    confusion: np.ndarray  # (K + 1, K + 1) counts, of labelled class by detected class; the last is "none"
    misses: list[Mistake]  # worst first
    false_positives: list[Mistake]


def find_mistakes(
    truths: Sequence[Truth], detections: Sequence[Detections], num_classes: int, threshold: float | Sequence[float]
) -> Mistakes:
    """An object goes to the best detection of its own class, as in VOC AP, or failing that to the best of any.

    There is one `threshold` for all, or one for each class.
    """
    thresholds = np.broadcast_to(threshold, num_classes)
    mistakes = Mistakes(np.zeros((num_classes + 1,) * 2, np.int64), [], [])
    for image, (truth, in_image) in enumerate(zip(truths, detections, strict=True)):
        _add_mistakes(mistakes, image, truth, in_image.best_first(), thresholds)
    mistakes.misses.sort(key=lambda miss: miss.score)
    mistakes.false_positives.sort(key=lambda alarm: -alarm.score)
    return mistakes


def _add_mistakes(mistakes: Mistakes, image: int, truth: Truth, detections: Detections, thresholds: np.ndarray) -> None:
    counted = truth.counted
    owners = _own_objects(truth, detections)
    best_scores = np.zeros(len(counted))
    np.maximum.at(best_scores, owners[owners != _NONE], detections.scores[owners != _NONE])
    confident = detections.scores >= thresholds[detections.classes]
    detections = detections[confident]
    owners = owners[confident]
    owned = owners != _NONE

    taken_for = np.full(len(counted), _NONE)
    taken_for[owners[owned]] = truth.classes[owners[owned]]
    # False are the detections of no object, and all but the first of an object that counts.
    is_false = np.ones(len(owners), bool)
    is_false[np.unique(owners, return_index=True)[1]] = False
    is_false[~owned] = True
    is_false[owned] &= counted[owners[owned]]

    wrong = np.flatnonzero(is_false)
    for index, nearest, overlap in zip(wrong, *truth.match(detections.shapes[wrong]), strict=True):
        category = int(detections.classes[index])
        under = nearest if overlap >= _IOU else None
        if under is not None and counted[under] and taken_for[under] == _NONE:
            taken_for[under] = category
        else:
            mistakes.confusion[_NONE, category] += 1
        other = _NONE if under is None else int(truth.classes[under])
        alarm = Mistake(image, detections.shapes[index], category, detections.scores[index], other)
        mistakes.false_positives.append(alarm)
    np.add.at(mistakes.confusion, (truth.classes[counted], taken_for[counted]), 1)
    mistakes.misses.extend(
        Mistake(image, truth.shapes[index], int(truth.classes[index]), best_scores[index], int(taken_for[index]))
        for index in np.flatnonzero(counted & (taken_for != truth.classes))
    )


def _own_objects(truth: Truth, detections: Detections) -> np.ndarray:
    """For each detection, the object of its class that it matches or the crowd that it lies in, or -1."""
    owners = np.full(len(detections), _NONE)
    for category in np.intersect1d(detections.classes, truth.classes):
        rows = np.flatnonzero(detections.classes == category)
        shapes = detections.shapes[rows]
        of_class = truth.classes == category
        if len(crowds := np.flatnonzero(of_class & truth.crowd)):  # any of them serves, since none is counted
            owners[rows[truth.select(crowds).share_within(shapes) >= _IOU]] = crowds[0]
        singles = np.flatnonzero(of_class & ~truth.crowd)
        nearest, overlap = truth.select(singles).match(shapes)
        owners[rows[overlap >= _IOU]] = singles[nearest[overlap >= _IOU]]
    return owners
