"""Read COCO's run-length masks without making a picture of the whole image for each."""

from typing import Any

import numpy as np
import shapely

RunLengths = dict[str, Any]  # COCO's "size" as [height, width], and "counts" down the columns


def trace_mask(mask: RunLengths) -> shapely.Geometry:
    """Return the polygons along the edges of a mask's pixels, with their holes."""
    height = mask["size"][0]
    (left, right), (top, bottom) = np.divmod(_runs(mask), height)
    wraps = left < right  # such a run fills the rest of its column, any whole columns, and the start of the last
    boxes = np.concatenate(
        [
            shapely.box(left, top, left + 1, np.where(wraps, height, bottom + 1)),
            shapely.box(left + 1, 0, right, height)[left + 1 < right],
            shapely.box(right, 0, right + 1, bottom + 1)[wraps],
        ]
    )
    return shapely.union_all(boxes).simplify(0)


def mask_edge(mask: RunLengths) -> np.ndarray:
    """Return the x, y (M, 2) of points on a mask's edge, which have the same hull as the mask."""
    height = mask["size"][0]
    first, last = _runs(mask)
    wraps = first // height < last // height  # such a run also reaches the bottom and the top of the image
    bottoms = np.append(first[wraps] // height + 1, last[wraps] // height) * height - 1
    pixels = np.concatenate([first, last, bottoms, bottoms + 1])
    centers = np.column_stack(np.divmod(pixels, height)) + 0.5
    # The middles of pixels' sides, since their corners stick out of a slanting edge.
    return (centers[:, None] + np.array([[-0.5, 0], [0.5, 0], [0, -0.5], [0, 0.5]])).reshape(-1, 2)


def _runs(mask: RunLengths) -> np.ndarray:
    """Return the first and the last pixel (2, runs) of each of the object's runs, counted down the columns."""
    counts = mask["counts"]
    edges = np.cumsum(counts if isinstance(counts, list) else _decode(counts), dtype=np.int64)
    starts, ends = edges[: len(edges) // 2 * 2].reshape(-1, 2).T
    return np.array([starts, ends - 1])[:, ends > starts]


def _decode(text: str | bytes) -> list[int]:
    """Each letter holds five bits of a signed number. From the fourth on, a number adds to the last but one."""
    counts: list[int] = []
    value = bits = 0
    for letter in text.encode() if isinstance(text, str) else text:
        goes_on, digit = divmod(letter - ord("0"), 32)
        value += digit << bits
        bits += 5
        if not goes_on:
            value -= (digit >= 16) << bits
            counts.append(value + (counts[-2] if len(counts) > 2 else 0))
            value = bits = 0
    return counts
