"""Saliency by reversion correction and regularised random walks (Yuan et al., IEEE TIP 27(3), 2018)."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg
from skimage.color import rgb2lab
from skimage.segmentation import slic

WORKING_SIDE = 256  # callers reduce images to this; the random walk has an unknown for each pixel
_SUPERPIXELS = 200
_ALPHA = 0.99  # of manifold ranking
_SHARPNESS = 10.0  # how fast an edge's weight falls with the difference in colour, between superpixels
_PIXEL_SHARPNESS = 90.0  # and between pixels
_FIT = 0.01  # the pull of the walk towards the superpixels' estimate


def saliency(rgb: np.ndarray) -> np.ndarray:
    """(H, W) in [0, 1], for uint8 (H, W, 3). It is 0 everywhere if nothing stands out."""
    lab = rgb2lab(rgb)
    segments = slic(lab / 100, _SUPERPIXELS, compactness=20 / max(np.ptp(lab), 1), convert2lab=False, start_label=0)
    numbers = np.arange(segments.max() + 1)
    colours = np.column_stack([ndimage.mean(band, segments, numbers) for band in np.moveaxis(lab, 2, 0)])
    if np.ptp(colours, axis=0).max() < 1e-3:
        return np.zeros(segments.shape)
    sides = [np.isin(numbers, side) for side in (segments[0], segments[-1], segments[:, 0], segments[:, -1])]
    ranking = _ranking_matrix(segments, colours, np.any(sides, axis=0))
    estimate = _rank_against(ranking, sides)

    # An object on the border passes for background, and turns the map inside out.
    foreground = _minority_cluster(colours, np.any(sides, axis=0))
    if estimate[foreground].mean() < estimate[~foreground].mean():
        estimate = _rank_against(ranking, [side & ~foreground for side in sides])
    return _normalise(_random_walk(lab, segments, estimate))


def _neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at the two ends of each edge of the pixel grid."""
    first = (values[:-1], values[:, :-1])
    second = (values[1:], values[:, 1:])
    return np.concatenate([part.ravel() for part in first]), np.concatenate([part.ravel() for part in second])


def _ranking_matrix(segments: np.ndarray, colours: np.ndarray, border: np.ndarray) -> np.ndarray:
    """Column j ranks every superpixel by its likeness to j, on a graph of neighbours, theirs, and the border."""
    adjacent = np.eye(len(colours))
    first, second = _neighbours(segments)
    adjacent[first, second] = 1
    adjacent[second, first] = 1
    linked = (adjacent @ adjacent > 0) | np.outer(border, border)
    np.fill_diagonal(linked, False)
    distances = np.linalg.norm(colours[:, None] - colours, axis=2)
    weights = linked * np.exp(-_SHARPNESS * distances / distances[linked].max())
    ranking = np.linalg.inv(np.diag(weights.sum(axis=1)) - _ALPHA * weights)
    np.fill_diagonal(ranking, 0)  # or each query would rank itself first
    return ranking


def _rank_against(ranking: np.ndarray, sides: list[np.ndarray]) -> np.ndarray:
    """What is unlike every side, and then what is like that."""
    unlike = np.prod([1 - _normalise(ranking @ side) for side in sides], axis=0)
    return _normalise(ranking @ (unlike > unlike.mean()))


def _minority_cluster(colours: np.ndarray, border: np.ndarray) -> np.ndarray:
    """Of two k-means clusters, the one with less of the border."""
    centred = colours - colours.mean(axis=0)
    members = centred @ np.linalg.svd(centred, full_matrices=False)[2][0] > 0  # a start that needs no seed
    for _ in range(20):
        distances = [np.linalg.norm(colours - colours[part].mean(axis=0), axis=1) for part in (members, ~members)]
        members = distances[0] < distances[1]
    return ~members if members[border].mean() > 0.5 else members


def _random_walk(lab: np.ndarray, segments: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Each pixel's chance of reaching a salient seed first. A seed is the middle pixel of a clear superpixel."""
    first, second = _neighbours(np.arange(segments.size).reshape(segments.shape))
    distances = np.linalg.norm(lab.reshape(-1, 3)[first] - lab.reshape(-1, 3)[second], axis=1)
    weights = np.exp(-_PIXEL_SHARPNESS * _normalise(distances)) + 1e-5
    graph = sparse.coo_array((weights, (first, second)), (segments.size,) * 2)
    system = (sparse.csgraph.laplacian(graph + graph.T) + _FIT * sparse.eye_array(segments.size)).tocsr()

    middles = np.rint(ndimage.center_of_mass(np.ones(segments.shape), segments, np.arange(len(estimate)))).astype(int)
    seeds = np.ravel_multi_index(tuple(middles.T), segments.shape)
    result = np.full(segments.size, np.nan)
    result[seeds[estimate < estimate.mean()]] = 0
    result[seeds[estimate >= (estimate.mean() + estimate.max()) / 2]] = 1
    free = np.isnan(result)
    pull = _FIT * estimate[segments.ravel()] - system @ np.nan_to_num(result)
    if free.any():  # _FIT keeps the system well conditioned, so iterating is far quicker than factorising
        system = system[free][:, free].astype(np.float32)
        pull = pull[free].astype(np.float32)
        result[free] = cg(system, pull, rtol=1e-4, M=sparse.diags_array(1 / system.diagonal()))[0]
    return result.reshape(segments.shape)


def _normalise(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / max(np.ptp(values), 1e-12)
