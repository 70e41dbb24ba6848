"""Which labels of two files are the same objects."""

from collections.abc import Sequence

import numpy as np
import shapely

from rsd2.io.labels.text import simplify
from rsd2.structures.labels import Label
from rsd2.structures.upright import UprightBoxes

_ROUNDING = 1.5  # pixels by which converters move a side: they round, and count from 0 or from 1
_REDRAWN_IOU = 0.3  # between an upright box and the bounds of a rotated one, each drawn by hand


def pair_up(first: Sequence[Label], second: Sequence[Label], *, by_name: bool, redrawn: bool) -> dict[int, int]:
    """For each label of `second` that repeats one of `first`, the place of that one. The nearest pair up first.

    With `redrawn`, an outline also repeats a plain box that it largely overlaps.
    """
    if not first or not second:
        return {}
    ours = np.array([label.box for label in first])
    theirs = np.array([label.box for label in second])
    padded = shapely.box(*(theirs + np.array([-1, -1, 1, 1]) * _ROUNDING).T)
    their_rows, our_rows = shapely.STRtree(shapely.box(*ours.T)).query(padded)
    distances = np.abs(ours[our_rows] - theirs[their_rows]).max(axis=1)
    alike = distances <= _ROUNDING
    if redrawn:
        overlaps = UprightBoxes(ours[our_rows]).iou(UprightBoxes(theirs[their_rows]))
        alike |= (overlaps >= _REDRAWN_IOU) & (_outlined(first)[our_rows] != _outlined(second)[their_rows])
    order = np.flatnonzero(alike)[np.argsort(distances[alike], kind="stable")]
    pairs: dict[int, int] = {}
    taken = set()
    for their, our in zip(their_rows[order].tolist(), our_rows[order].tolist(), strict=True):
        if their in pairs or our in taken or first[our].kind != second[their].kind:
            continue
        if not by_name or _is_one_class(first[our].name, second[their].name):
            pairs[their] = our
            taken.add(our)
    return pairs


def _outlined(labels: Sequence[Label]) -> np.ndarray:
    return np.array([bool(label.outline) for label in labels])


def _is_one_class(first: str, second: str) -> bool:
    """Formats that split on spaces write `small vehicle` as `small-vehicle`."""
    return first == second or simplify(first) == simplify(second)
