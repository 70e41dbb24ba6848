"""COCO's run-length masks, read without making a picture of the whole image for each."""

from typing import Any

import numpy as np


def mask_edge(mask: dict[str, Any]) -> np.ndarray:
    """(M, 2): the x, y of points on a mask's edge, which have the same hull as the mask."""
    height = mask["size"][0]
    counts = mask["counts"]
    edges = np.cumsum(counts if isinstance(counts, list) else _decode(counts), dtype=np.int64)
    starts, ends = edges[: len(edges) // 2 * 2].reshape(-1, 2).T  # of the object's runs, which go down the columns
    first, last = starts[ends > starts], ends[ends > starts] - 1
    wraps = first // height < last // height  # such a run also reaches the bottom and the top of the image
    bottoms = np.append(first[wraps] // height + 1, last[wraps] // height) * height - 1
    pixels = np.concatenate([first, last, bottoms, bottoms + 1])
    centers = np.column_stack(np.divmod(pixels, height)) + 0.5
    # The middles of pixels' sides, since their corners stick out of a slanting edge.
    return (centers[:, None] + np.array([[-0.5, 0], [0.5, 0], [0, -0.5], [0, 0.5]])).reshape(-1, 2)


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
