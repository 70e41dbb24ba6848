"""Fit anchors to a user's folder."""

from pathlib import Path

from rsd2.data.dataset import read_dataset
from rsd2.io.labels.options import ReadOptions
from rsd2.recipe.fitting import anchors_for


def anchors_of_folder(
    data: Path, options: ReadOptions, split: str, scale: float, count: int
) -> tuple[list[list[int]], float]:
    """`count` anchors for a split's objects, as [width, height] in network pixels, and their mean IoU."""
    dataset = read_dataset(data, options)
    dataset.log_problems()
    return anchors_for(dataset.split(split), scale, count)
