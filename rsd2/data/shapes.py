"""The objects of one of Detectron2's data set dicts, as shapes of any geometry."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from rsd2.data.dicts import XYWHA_ABS, annotation_boxes
from rsd2.structures.geometry import Geometry
from rsd2.structures.labels import polygon_of
from rsd2.structures.masks import mask_edge, trace_mask
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.points import Points, typical_side


def objects_of(record: dict[str, Any], geometry: type[Geometry]) -> tuple[Geometry, list[dict[str, Any]]]:
    """The shapes, and the annotation of each. A label that is only a point is of use to `Points` alone."""
    annotations = list(record.get("annotations", []))
    boxes = annotation_boxes(annotations)
    if not geometry.has_area:
        for box, item in zip(boxes, annotations, strict=True):
            if "point" in item:
                box += np.tile(item["point"] - (box[:2] + box[2:]) / 2, 2)
        points = record.get("points", [])
        boxes = np.vstack([boxes, *(item["point"] * 2 for item in points)])
        annotations += points
    outline_of = _shape if geometry.is_outline else _outline
    outlines = [outline_of(item) if geometry.needs_outlines else None for item in annotations]
    return geometry.from_labels(boxes, outlines), annotations


def has_outlines(records: Sequence[dict[str, Any]]) -> bool:
    """Tell whether any object has more to it than an upright box."""
    annotations = (item for record in records for item in record.get("annotations", []) if not item.get("iscrowd"))
    return any(
        item.get("segmentation") or item.get("corners") or item["bbox_mode"] == XYWHA_ABS for item in annotations
    )


def point_side(records: Sequence[dict[str, Any]], zooms: Sequence[tuple[float, float]] = ()) -> float:
    """The likely side in pixels of the objects, as points. `zooms` resample each image first."""
    images = []
    for record, zoom in zip(records, zooms or [(1, 1)] * len(records), strict=True):
        shapes, annotations = objects_of(record, Points)
        is_single = np.array([not item.get("iscrowd") for item in annotations], bool)
        images.append(Points(shapes.values[is_single] * np.tile(zoom, 2)))
    return typical_side(images)


def shape_of_segmentation(segmentation: Any) -> shapely.Geometry | None:
    """Return COCO's polygons or run-length mask as shapely's shape."""
    return trace_mask(segmentation) if isinstance(segmentation, dict) else polygon_of(map(list, segmentation or ()))


def _shape(annotation: dict[str, Any]) -> shapely.Geometry | None:
    if "outline" in annotation:
        return annotation["outline"]
    if parts := annotation.get("segmentation"):
        return shape_of_segmentation(parts)
    corners = _outline(annotation)
    return None if corners is None else shapely.Polygon(corners)


def _outline(annotation: dict[str, Any]) -> np.ndarray | None:
    """(M, 2): points whose hull is the object's."""
    if annotation["bbox_mode"] == XYWHA_ABS:
        return OrientedBoxes.from_rectangles(np.array(annotation["bbox"], float)).corners
    outline = [annotation["corners"]] if annotation.get("corners") else annotation.get("segmentation")
    if not outline:
        return None
    points = mask_edge(outline) if isinstance(outline, dict) else np.concatenate(outline, dtype=float).reshape(-1, 2)
    return points if len(points) > 2 and np.isfinite(points).all() else None
