"""The synthetic occlusion benchmark, for any data set with boxes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from rsd2.data.augmentations.occlusion import KINDS, Occluders
from rsd2.errors import Rsd2Error
from rsd2.evaluation.matching import Truth
from rsd2.evaluation.voc import ClassMatches
from rsd2.progress_bar import progress_bar
from rsd2.structures.detections import Detections

LEVELS = (20, 40, 60)  # percent
_LEAST_SCORE = 0.3  # of a true positive, as `rsd2 predict` has it by default

Scores = dict[str, dict[str, float]]


def score_occlusion(
    detect: Callable[..., Any], records: Sequence[dict[str, Any]], class_count: int, levels: Sequence[int] = LEVELS
) -> Scores:
    """For "haze-20" and so on, the "voc_mAP", "true_positives" and "objects" of the hidden objects alone.

    `detect` takes a file, what to draw on its pixels and any labelled `area`, and returns `Instances`.
    """
    results = {}
    for kind, level in product(KINDS, levels):
        truths = []
        detections = []
        for record in progress_bar(records, f"{kind} {level}%", unit="image", leave=False):
            size = record["width"], record["height"]
            occluders = Occluders(record["file_name"], size, Truth.from_record(record).shapes.bounds, kind, level / 100)
            area = {"area": record["labelled_area"]} if "labelled_area" in record else {}
            detections.append(Detections.from_instances(detect(record["file_name"], occluders, **area)))
            if not detections[-1].shapes.has_area:
                raise Rsd2Error("the occlusion benchmark is for boxes, not points")
            truth = Truth.from_record(record, type(detections[-1].shapes))
            truths.append(replace(truth, difficult=truth.difficult | ~occluders.hidden))
        curves = [ClassMatches(truths, detections, number).curve() for number in range(class_count)]
        if not (curves := [curve for curve in curves if curve.objects]):
            raise Rsd2Error("there are too few objects for the occlusion benchmark")
        hits = [curve.objects * curve.recall[curve.scores >= _LEAST_SCORE].max(initial=0) for curve in curves]
        results[f"{kind}-{level}"] = {
            "voc_mAP": 100 * float(np.mean([curve.all_point_ap() for curve in curves])),
            "true_positives": sum(map(round, hits)),
            "objects": sum(curve.objects for curve in curves),
        }
    return results
