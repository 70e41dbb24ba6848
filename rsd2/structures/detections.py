"""What a detector found in one image."""

from typing import Any, NamedTuple

import numpy as np


class Detections(NamedTuple):
    boxes: np.ndarray  # (N, 4) x1, y1, x2, y2 in pixels
    scores: np.ndarray  # (N,)
    classes: np.ndarray  # (N,) indices into the class names

    @classmethod
    def empty(cls) -> "Detections":
        return cls(np.zeros((0, 4)), np.zeros(0), np.zeros(0, np.int64))

    @classmethod
    def from_instances(cls, instances: Any) -> "Detections":
        found = instances.to("cpu")
        return cls(found.pred_boxes.tensor.double().numpy(), found.scores.double().numpy(), found.pred_classes.numpy())

    def select(self, which: np.ndarray) -> "Detections":
        return Detections(self.boxes[which], self.scores[which], self.classes[which])
