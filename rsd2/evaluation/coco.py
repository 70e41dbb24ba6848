"""COCO's average precision with no cap on detections."""

from collections.abc import Sequence
from typing import Any

import hotcoco
import numpy as np

from rsd2.evaluation.matching import Truth
from rsd2.evaluation.voc import ClassMatches, Curve, Subset
from rsd2.structures.detections import Detections
from rsd2.structures.geometry import Geometry


def coco_scores(truths: Sequence[Truth], detections: Sequence[Detections], num_classes: int) -> dict[str, float | None]:
    """AP, AP50, AP75, APs, APm, APl and AR of upright boxes in percent, by hotcoco. None: there are no such objects."""
    objects: list[dict[str, Any]] = []
    results: list[dict[str, Any]] = []
    for image, (truth, in_image) in enumerate(zip(truths, detections, strict=True), 1):
        # COCO ignores an object whose area is in no range, which is just what "difficult" means.
        areas = np.where(truth.difficult, -1, truth.shapes.areas)
        objects += _annotations(image, truth.shapes, truth.classes, area=areas, iscrowd=truth.crowd.astype(int))
        shapes = in_image.shapes
        results += _annotations(image, shapes, in_image.classes, area=shapes.areas, score=in_image.scores)

    def dataset(annotations: list[dict[str, Any]]) -> hotcoco.COCO:
        return hotcoco.COCO(
            {
                "images": [{"id": number + 1, "width": 0, "height": 0} for number in range(len(truths))],
                "categories": [{"id": number + 1, "name": str(number)} for number in range(num_classes)],
                "annotations": [item | {"id": number} for number, item in enumerate(annotations, 1)],  # 0 never matches
            }
        )

    evaluation = hotcoco.COCOeval(dataset(objects), dataset(results), "bbox")
    parameters = evaluation.params
    parameters.max_dets = [max(1, *(len(in_image.scores) for in_image in detections))]
    evaluation.params = parameters
    evaluation.evaluate()
    evaluation.accumulate()
    assert evaluation.eval is not None
    precision = np.asarray(evaluation.eval["precision"])[..., 0]  # IoU, recall, class, area
    parts = {
        "AP": precision[..., 0],
        "AP50": precision[0, ..., 0],
        "AP75": precision[5, ..., 0],
        "APs": precision[..., 1],
        "APm": precision[..., 2],
        "APl": precision[..., 3],
        "AR": np.asarray(evaluation.eval["recall"])[:, :, 0, 0],
    }
    return {name: 100 * float(part[part >= 0].mean()) if (part >= 0).any() else None for name, part in parts.items()}


def coco_scores_of_matches(matches: Sequence[ClassMatches]) -> dict[str, float | None]:
    """The same means for other shapes, which COCO's tools cannot compare. Objects are matched as in VOC."""
    ious = np.arange(50, 100, 5) / 100

    def curves(thresholds: Sequence[float] | np.ndarray, subset: Subset | None = None) -> list[Curve]:
        return [match.curve(iou, subset) for match in matches for iou in thresholds]

    def precision(curves: list[Curve]) -> float | None:
        means = [curve.envelope(np.arange(101) / 100).mean() for curve in curves if curve.objects]
        return 100 * float(np.mean(means)) if means else None

    overall = curves(ious)
    return {
        "AP": precision(overall),
        "AP50": precision(curves([0.5])),
        "AP75": precision(curves([0.75])),
        "APs": precision(curves(ious, lambda shapes: shapes.areas <= 32**2)),
        "APm": precision(curves(ious, lambda shapes: (shapes.areas >= 32**2) & (shapes.areas <= 96**2))),
        "APl": precision(curves(ious, lambda shapes: shapes.areas >= 96**2)),
        "AR": 100 * float(np.mean([curve.recall.max(initial=0) for curve in overall if curve.objects])),
    }


def _annotations(image: int, shapes: Geometry, classes: np.ndarray, **fields: np.ndarray) -> list[dict[str, Any]]:
    boxes = shapes.bounds
    columns = {"bbox": np.hstack([boxes[:, :2], boxes[:, 2:] - boxes[:, :2]]), "category_id": classes + 1, **fields}
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True), image_id=image) for row in rows]
