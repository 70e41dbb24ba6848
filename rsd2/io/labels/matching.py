"""Find the labels that two files have in common."""

from collections.abc import Sequence

import numpy as np
import shapely

from rsd2.io.labels.values import simplify
from rsd2.structures.labels import Label

_ROUNDING = 1.5  # pixels by which converters move a side: they round, and count from 0 or from 1


def pair_up(first: Sequence[Label], second: Sequence[Label]) -> dict[int, int]:
    """For each label of `second` that repeats one of `first`, the place of that one. The nearest pair up first."""
    if not first or not second:
        return {}
    ours = np.array([label.box for label in first])
    theirs = np.array([label.box for label in second])
    padded = shapely.box(*(theirs + np.array([-1, -1, 1, 1]) * _ROUNDING).T)
    their_rows, our_rows = shapely.STRtree(shapely.box(*ours.T)).query(padded)
    distances = np.abs(ours[our_rows] - theirs[their_rows]).max(axis=1)
    alike = distances <= _ROUNDING
    order = np.flatnonzero(alike)[np.argsort(distances[alike], kind="stable")]
    pairs: dict[int, int] = {}
    taken = set()
    for their, our in zip(their_rows[order].tolist(), our_rows[order].tolist(), strict=True):
        if their in pairs or our in taken or first[our].kind != second[their].kind:
            continue
        if _is_one_class(first[our].name, second[their].name):
            pairs[their] = our
            taken.add(our)
    return pairs


def _is_one_class(first: str, second: str) -> bool:
    """Formats that split on spaces write `small vehicle` as `small-vehicle`."""
    return first == second or simplify(first) == simplify(second)
