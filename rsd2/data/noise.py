"""Smooth random patterns, for made-up fields and clouds."""

import numpy as np


def smooth(values: np.ndarray, height: int, width: int) -> np.ndarray:
    """A small grid of random `values` (h, w), enlarged by bicubic interpolation."""
    import torch  # slow to import

    grid = torch.from_numpy(values)[None, None]
    return torch.nn.functional.interpolate(grid, (height, width), mode="bicubic")[0, 0].numpy()
