"""Join the detections that several views, tiles or sheets, have of one object."""

import numpy as np

from rsd2.structures.detections import Detections
from rsd2.structures.groups import connected


def likeliest_first(detections: Detections, pairs: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """`pairs` (N, 2) of rows, in the order in which to join them."""
    first, second = pairs.T
    # Sure shapes choose first, or a faint echo of one could take its partner and leave it as a duplicate.
    scores = np.minimum(detections.scores[first], detections.scores[second])
    likelihood = overlaps * scores * (1 + (detections.classes[first] == detections.classes[second]))
    return pairs[np.argsort(-likelihood, kind="stable")]


def group(views: np.ndarray, pairs: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the `pairs` (N, 2) of rows in order. An object takes one row from each view, so neighbours stay apart.

    Args:
        views: the view that each row comes from.
        pieces: pairs (M, 2) that are joined in any case. A winding outline can cross one view several times.

    Returns:
        The rows that are in a pair, and for each a number that is shared by the rows of one object.
    """
    partners = np.bincount(pairs.ravel(), minlength=len(views))
    objects = np.arange(len(views))
    is_alone = (partners[pairs] == 1).all(axis=1)  # most pairs, and no other has a say in them
    objects[pairs[is_alone, 1]] = pairs[is_alone, 0]

    leaders: dict[int, int] = {}
    members: dict[int, dict[int, int]] = {}  # for each leader, its object's row in each view
    contested = pairs[~is_alone]
    for first, second, first_view, second_view in np.hstack([contested, views[contested]]).tolist():
        first = leaders.get(first, first)
        second = leaders.get(second, second)
        ours = members.get(first) or {first_view: first}
        theirs = members.get(second) or {second_view: second}
        if ours.keys().isdisjoint(theirs):
            leaders |= dict.fromkeys(theirs.values(), first)
            members[first] = ours | theirs
    objects[list(leaders)] = list(leaders.values())
    if len(pieces):
        objects = connected(len(views), objects[pieces])[objects]
        partners[pieces.ravel()] += 1
    return np.flatnonzero(partners), objects[partners > 0]


def rank(rows: np.ndarray, objects: np.ndarray, *demerits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`rows` in runs of one object each, and where each run starts. The least of `demerits`, in turn, leads a run."""
    order = np.lexsort((*(values[rows] for values in reversed(demerits)), objects))
    return rows[order], np.flatnonzero(np.diff(objects[order], prepend=-1))
