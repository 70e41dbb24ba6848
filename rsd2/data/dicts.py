"""Detectron2's data set dicts, to and from rsd2's records."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from rsd2.structures.labels import LabelledImage

# The values of Detectron2's BoxMode, an IntEnum. Scoring a file of detections then needs no Detectron2.
XYXY_ABS, XYWH_ABS = 0, 1


def to_dicts(
    images: Sequence["LabelledImage"], classes: Sequence[str], box_mode: int = XYXY_ABS
) -> list[dict[str, Any]]:
    index = {name: number for number, name in enumerate(classes)}
    return [
        {
            "file_name": str(image.path),
            "image_id": number,
            "width": image.width,
            "height": image.height,
            **({"sem_seg_file_name": str(image.mask)} if image.mask else {}),
            "annotations": [
                {
                    "bbox": list(label.box),
                    "bbox_mode": box_mode,
                    "category_id": index[label.name],
                    "iscrowd": int(label.crowd),
                    "difficult": label.difficult,
                    **({"segmentation": label.outline} if label.outline else {}),
                }
                for label in image.labels
            ],
        }
        for number, image in enumerate(images, 1)
    ]


def annotation_boxes(annotations: Sequence[dict[str, Any]]) -> np.ndarray:
    """(N, 4) as x1, y1, x2, y2."""
    boxes = np.array([item["bbox"] for item in annotations], float).reshape(len(annotations), 4)
    sized = np.array([item["bbox_mode"] == XYWH_ABS for item in annotations], bool)
    boxes[sized, 2:] += boxes[sized, :2]
    return boxes
