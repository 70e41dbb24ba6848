"""Detectron2's data set dicts, to and from rsd2's records."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from rsd2.errors import Rsd2Error
from rsd2.structures.labels import Label, LabelledImage
from rsd2.structures.oriented import OrientedBoxes

# The values of Detectron2's BoxMode, an IntEnum. Scoring a file of detections then needs no Detectron2.
XYXY_ABS = 0
XYWH_ABS = 1
XYWHA_ABS = 4


def to_dicts(
    images: Sequence[LabelledImage], classes: Sequence[str], box_mode: int = XYXY_ABS, *, outlines: bool = True
) -> list[dict[str, Any]]:
    """One dict for each image, which Detectron2's own mappers take as it is.

    An annotation's `bbox` is always upright. One with four corners also has `corners`, as x1, y1, ... x4, y4.
    One with holes, which COCO's polygons can only mimic, also has its `outline` as shapely's shape.
    An ignored region becomes a crowd of each class, marked `ignored`: training and scoring then pass over it.
    Points have no box, so they are no annotations. The image's `points` lists them, as `point` and `category_id`.
    An image that is labelled only in part has `labelled_area`, as shapely's polygons in pixels.
    Where several folders are one data set, it has its `folder`'s number, and any `folder_weight`. Its
    `unlabelled_classes` map a class's id to the side in pixels, often infinite, below which it may lack labels.
    Without `outlines`, annotations have only their boxes, which takes half the memory.
    """
    index = {name: number for number, name in enumerate(classes)}
    records = []
    for number, image in enumerate(images, 1):
        annotations = [_annotation(label, index[label.name], box_mode, outlines) for label in image.labels]
        annotations += [
            _annotation(region, category, box_mode, outlines) | {"iscrowd": 1, "ignored": True}
            for region in image.ignored
            for category in index.values()
        ]
        record = {"file_name": str(image.path), "image_id": number, "width": image.width, "height": image.height}
        if image.mask:
            record["sem_seg_file_name"] = str(image.mask)
        if image.area is not None:
            record["labelled_area"] = image.area
        if image.folder:
            record["folder"] = image.folder
        if image.folder_weight != 1:
            record["folder_weight"] = image.folder_weight
        if image.unlabelled:
            record["unlabelled_classes"] = {index[name]: side for name, side in image.unlabelled.items()}
        if image.points:
            record["points"] = [_point(point, index[point.name]) for point in image.points]
        records.append(record | {"annotations": annotations})
    return records


def _annotation(label: Label, category: int, box_mode: int, outlines: bool) -> dict[str, Any]:
    annotation = {
        "bbox": list(label.box),
        "bbox_mode": box_mode,
        "category_id": category,
        "iscrowd": int(label.crowd),
        "difficult": label.difficult,
    }
    if outlines and (corners := label.corners):
        annotation |= {"segmentation": [corners], "corners": corners}  # one list for both, since there may be millions
    elif outlines and label.has_outline:
        annotation["segmentation"] = label.mask or label.rings
        if shapely.get_num_interior_rings(shapely.get_parts(label.outline)).any():
            annotation["outline"] = label.outline
    if label.keypoint:
        annotation["point"] = list(label.keypoint)
    return annotation


def _point(label: Label, category: int) -> dict[str, Any]:
    return {"point": list(label.box[:2]), "category_id": category} | ({"difficult": True} if label.difficult else {})


def annotation_boxes(annotations: Sequence[dict[str, Any]]) -> np.ndarray:
    """(N, 4) as x1, y1, x2, y2."""
    boxes = np.array([item["bbox"][:4] for item in annotations], float).reshape(len(annotations), 4)
    sized = np.array([item["bbox_mode"] == XYWH_ABS for item in annotations], bool)
    boxes[sized, 2:] += boxes[sized, :2]
    if rotated := [row for row, item in enumerate(annotations) if item["bbox_mode"] == XYWHA_ABS]:
        boxes[rotated] = OrientedBoxes.from_rectangles(np.array([annotations[row]["bbox"] for row in rotated])).bounds
    return boxes


def labelled_pixels(record: dict[str, Any]) -> float:
    """How many of an image's pixels are labelled, and so trained on or scored."""
    return record["labelled_area"].area if "labelled_area" in record else record["width"] * record["height"]


def require_usable_labels(records: Sequence[dict[str, Any]], *, takes_points: bool) -> None:
    """Raise if the images have labels, but only crowds, or only points for a detector of boxes."""
    annotations = [item for record in records for item in record.get("annotations", [])]
    if any(not item.get("iscrowd") for item in annotations):
        return
    if points := sum(len(record.get("points", ())) for record in records):
        if takes_points:
            return
        raise Rsd2Error(f"the {points:,} labels are points, and this model needs boxes or outlines")
    if crowds := sum(not item.get("ignored") for item in annotations):
        raise Rsd2Error(
            f"all {crowds:,} labels are crowds (iscrowd), which are neither trained on nor scored. "
            "CVAT's COCO export marks masks and ellipses so: export them as `CVAT for images`"
        )
