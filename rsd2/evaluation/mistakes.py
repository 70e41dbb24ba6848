"""What a detector gets wrong at one score threshold: misses, false alarms and mixed-up classes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsd2.evaluation.voc import Truth, areas, intersections, nearest_objects
from rsd2.structures.detections import Detections

_IOU = 0.5


class Mistake(NamedTuple):
    image: int
    box: np.ndarray  # (4,)
    category: int
    score: float  # of a false alarm; for a miss, that of its best detection under the threshold, or 0
    other: int  # the class that the object was taken for, or that lies under the false alarm; -1 for none


class Mistakes(NamedTuple):
    confusion: np.ndarray  # (K + 1, K + 1) counts, of labelled class by detected class; the last is "none"
    misses: list[Mistake]  # worst first
    false_alarms: list[Mistake]


def find_mistakes(
    truths: Sequence[Truth], detections: Sequence[Detections], num_classes: int, threshold: float
) -> Mistakes:
    """An object goes to the best detection of its own class, as in VOC AP, or failing that to the best of any."""
    result = Mistakes(np.zeros((num_classes + 1,) * 2, np.int64), [], [])
    for image, (truth, found) in enumerate(zip(truths, detections, strict=True)):
        found = found.select(np.argsort(-found.scores, kind="stable"))
        counted, owner = ~truth.difficult & ~truth.crowd, _own_objects(truth, found)
        best = np.zeros(len(counted))
        np.maximum.at(best, owner[owner >= 0], found.scores[owner >= 0])
        confident = found.scores >= threshold
        found, owner = found.select(confident), owner[confident]

        taken_for = np.full(len(counted), -1)
        taken_for[owner[owner >= 0]] = truth.classes[owner[owner >= 0]]
        false = np.ones(len(owner), bool)
        false[np.unique(owner, return_index=True)[1]] = False
        false[owner < 0] = True
        false[owner >= 0] &= counted[owner[owner >= 0]]
        nearest, overlap = nearest_objects(found.boxes, truth.boxes)
        for index in np.flatnonzero(false):
            category, under = int(found.classes[index]), nearest[index] if overlap[index] >= _IOU else None
            if under is not None and counted[under] and taken_for[under] < 0:
                taken_for[under] = category
            else:
                result.confusion[-1, category] += 1
            other = -1 if under is None else int(truth.classes[under])
            result.false_alarms.append(Mistake(image, found.boxes[index], category, found.scores[index], other))
        np.add.at(result.confusion, (truth.classes[counted], taken_for[counted]), 1)
        result.misses.extend(
            Mistake(image, truth.boxes[index], int(truth.classes[index]), best[index], int(taken_for[index]))
            for index in np.flatnonzero(counted & (taken_for != truth.classes))
        )
    result.misses.sort(key=lambda miss: miss.score)
    result.false_alarms.sort(key=lambda alarm: -alarm.score)
    return result


def _own_objects(truth: Truth, found: Detections) -> np.ndarray:
    """For each detection, the object of its class that it matches or the crowd that it lies in, or -1."""
    owner = np.full(len(found.scores), -1)
    for category in np.intersect1d(found.classes, truth.classes):
        rows, own = np.flatnonzero(found.classes == category), truth.classes == category
        boxes, singles = found.boxes[rows], np.flatnonzero(own & ~truth.crowd)
        for crowd in np.flatnonzero(own & truth.crowd):
            owner[rows[intersections(boxes, truth.boxes[[crowd]])[:, 0] >= _IOU * areas(boxes)]] = crowd
        nearest, overlap = nearest_objects(boxes, truth.boxes[singles])
        owner[rows[overlap >= _IOU]] = singles[nearest[overlap >= _IOU]]
    return owner
