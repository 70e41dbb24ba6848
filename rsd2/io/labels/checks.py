"""Check a label against its image: mend it, or report why it is left out."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import shapely

from rsd2.io.labels.matching import pair_up
from rsd2.io.rasters.header import Header
from rsd2.structures.labels import Label, LabelledImage, Where, bounds

_ROUNDING = 0.01  # pixels of overhang that come from writing few decimals

Report = Callable[[str, str, Path, Where], None]  # takes a problem's kind, message, file and place


def checked(label: Label, image: LabelledImage, source: Path, report: Report) -> Label | None:
    """Return the label clipped to its image, or None if it is of no use."""
    x1, y1, x2, y2 = label.box
    if 0 <= x1 < x2 <= image.width and 0 <= y1 < y2 <= image.height:
        return label
    if label.kind == "point":
        if 0 <= x1 <= image.width and 0 <= y1 <= image.height:
            return label
        report("point outside the image", f"{label.name} at ({x1:g}, {y1:g}): left out", source, label.where)
        return None
    box = max(x1, 0.0), max(y1, 0.0), min(x2, image.width), min(y2, image.height)
    if not all(map(math.isfinite, label.box)):
        kind = "non-finite box"
    elif x2 < x1 or y2 < y1:
        kind = "inverted box"
    elif x2 == x1 or y2 == y1:
        kind = "empty box"
    elif box[0] >= box[2] or box[1] >= box[3]:
        kind = "box outside the image"
    else:
        kind = "clipped box"
    outcome = f"clipped to {image.width} x {image.height}" if kind == "clipped box" else f"{kind}, left out"
    if kind != "clipped box" or math.dist(box, label.box) > _ROUNDING:
        name = label.name or "an ignored region"
        report(kind, f"{name} at ({x1:g}, {y1:g}, {x2:g}, {y2:g}): {outcome}", source, label.where)
    return label._replace(box=box) if kind == "clipped box" else None


def for_stated_size(
    labels: list[Label], size: tuple[float, float], image: LabelledImage, header: Header, source: Path, report: Report
) -> list[Label]:
    """Turn labels whose file states the size that the image had before its EXIF rotation. Report any other size."""
    if size != (header.width, header.height):
        sizes = f"{size[0]:g} x {size[1]:g} px, but {image.path.name} is {image.width} x {image.height}"
        report("size mismatch", f"the labels are for {sizes}; they are used as they are", source, None)
        return labels
    report("EXIF rotation", f"{image.path.name} was labelled unrotated; its labels are turned with it", source, None)

    def turn(points: list[float]) -> list[float]:
        return header.upright_points(np.reshape(points, (-1, 2))).ravel().tolist()

    def turn_label(label: Label) -> Label:
        x1, y1, x2, y2 = label.box
        outline = shapely.transform(label.shape, header.upright_points) if label.has_outline else None
        keypoint = bounds(turn(list(label.keypoint)))[:2] if label.keypoint else None
        if x2 < x1 or y2 < y1:  # it stays inverted, to be reported
            return label
        return label._replace(box=bounds(turn([x1, y1, x2, y2])), outline=outline, keypoint=keypoint, mask=None)

    return [turn_label(label) for label in labels]


def without_repeats(image: LabelledImage, labels: list[Label]) -> list[Label]:
    """Files such as train.json and trainval.json repeat each other's objects. A repeat may still bring an angle."""
    known = image.objects + image.ignored
    repeats = pair_up(known, labels)
    for new, old in repeats.items():
        if old < len(image.labels) and labels[new].is_rotated and not known[old].is_rotated:
            image.labels[old] = labels[new]
    return [label for place, label in enumerate(labels) if place not in repeats]
