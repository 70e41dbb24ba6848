"""Compare the count with the labels image by image, since errors that cancel in the total do not on new ground."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

_FEWEST_IMAGES = 5
_WIDEST_MARGIN = 10  # percent


def score_image_counts(names: Sequence[str], objects: np.ndarray, detections: np.ndarray) -> dict[str, Any]:
    """Return the keys "per_image", "image_count_error", "count_error_margin" and "too_small", for counts (images,)."""
    rows = zip(names, objects.tolist(), detections.tolist(), strict=True)
    per_image = [{"image": Path(name).name, "objects": own, "detections": found} for name, own, found in rows]
    count, total = len(names), objects.sum()
    error = margin = None
    if total:
        error = float(100 * np.abs(detections - objects).sum() / total)
    if total and count > 1:  # the 95% interval of a ratio, with the images as the sample
        residuals = detections - objects * detections.sum() / total
        margin = float(100 * stdtrit(count - 1, 0.975) * residuals.std(ddof=1) * np.sqrt(count) / total)
    is_small = margin is None or margin > _WIDEST_MARGIN or np.count_nonzero(objects) < _FEWEST_IMAGES
    return {
        "per_image": per_image,
        "image_count_error": error,
        "count_error_margin": margin,
        "too_small": bool(is_small),
    }


def describe_image_counts(scores: Mapping[str, Any]) -> str:
    """Return what those keys tell, in sentences."""
    if scores["image_count_error"] is None:
        return ""
    text = f"Image by image, the count is off by {scores['image_count_error']:.1f}% of all objects."
    if (margin := scores["count_error_margin"]) is not None:
        text += f" On other such images, the total's error may differ from this one by {margin:.0f} points."
    if scores["too_small"]:
        text += " These images are too few to tell the count's error; `rsd2 count` measures it on your own ground."
    return text
