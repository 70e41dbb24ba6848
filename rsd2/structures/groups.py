"""Gather linked things into groups."""

import numpy as np


def connected(count: int, *links: np.ndarray) -> np.ndarray:
    """Return, for each of `count` things, the number of the group that the `links` (M, 2) join it to."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    pairs = np.vstack(links)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])
