"""Pair detected points with labelled ones, one to one."""

import numpy as np

_NONE = -1
_REACH = 1 + 1e-9  # a point at just the radius is within it, whatever the rounding


def pair_points(detected: np.ndarray, labelled: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """For each of the `detected` points (N, 2), best first, the index of its partner among `labelled` (M, 2), or -1.

    Partners lie within a distance of 1. There are as many pairs as there can be, and that holds for the detections
    above any threshold too: a detection that has a partner may be given another, but never loses it to a worse one.
    Only what is left over goes to the labels that are not `counted` (M,).
    """
    from scipy.spatial import KDTree  # slow to import

    partners = np.full(len(detected), _NONE)
    if not (len(detected) and len(labelled)):
        return partners
    owners: dict[int, int] = {}
    spent: set[int] = set()  # labels from which no search can lead to a free one
    near = []
    for row, labels in enumerate(KDTree(labelled).query_ball_point(detected, _REACH)):
        distances = np.linalg.norm(labelled[labels] - detected[row], axis=1) if len(labels) > 1 else [0] * len(labels)
        labels = [label for _, label in sorted(zip(distances, labels, strict=True))]
        near.append([label for label in labels if counted[label]])
        if not _make_room(row, near, partners, owners, spent):
            partners[row] = next((label for label in labels if not counted[label]), _NONE)
    return partners


def _make_room(row: int, near: list[list[int]], partners: np.ndarray, owners: dict[int, int], spent: set[int]) -> bool:
    """Give `row` a partner, if need be by moving a chain of others along to a free label (an augmenting path)."""
    wanted_by: dict[int, int] = {}
    queue = [row]
    for seeker in queue:
        for label in near[seeker]:
            if label in wanted_by or label in spent:
                continue
            wanted_by[label] = seeker
            if label in owners:
                queue.append(owners[label])
                continue
            while label != _NONE:
                owner = owners[label] = wanted_by[label]
                partners[owner], label = label, int(partners[owner])
            return True
    spent.update(wanted_by)
    return False
