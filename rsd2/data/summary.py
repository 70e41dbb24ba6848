"""What `rsd2 inspect` tells of a data set."""

import os
from collections import Counter
from typing import Any

import numpy as np
from tabulate import tabulate

from rsd2.data.dataset import Dataset


def summarize(dataset: Dataset) -> dict[str, Any]:
    sides: dict[str, list[float]] = {name: [] for name in dataset.classes}
    for image in dataset.images:
        for label in image.labels:
            x1, y1, x2, y2 = label.box
            sides[label.name].append(((x2 - x1) * (y2 - y1)) ** 0.5)
    root = f"{dataset.root}{os.sep}"
    return {
        "format": dataset.format,
        "images": len(dataset.images),
        "objects": sum(map(len, sides.values())),
        "classes": {name: len(values) for name, values in sides.items()},
        "splits": {name: len(images) for name, images in (dataset.given_splits or dataset.splits).items() if images},
        "splits_are_seeded": not dataset.given_splits,
        "sizes": {
            name: dict(
                zip(("min", "median", "max"), np.percentile(values, (0, 50, 100)).round(1).tolist(), strict=True)
            )
            for name, values in sides.items()
        },
        "problem_counts": dict(Counter(problem.kind for problem in dataset.problems)),
        "problems": [str(problem).replace(root, "") for problem in dataset.problems],
    }


def format_summary(summary: dict[str, Any]) -> str:
    def listed(counts: dict[str, int]) -> str:
        return ", ".join(f"{name}: {count:,}" for name, count in counts.items()) or "none"

    facts = {
        "format": summary["format"],
        "images": f"{summary['images']:,}",
        "objects": f"{summary['objects']:,}",
        "splits": listed(summary["splits"]) + (" (made with a seed)" if summary["splits_are_seeded"] else ""),
    }
    rows = [[name, count, *summary["sizes"][name].values()] for name, count in summary["classes"].items()]
    headers = ["class", "objects", "smallest, px", "median", "largest"]
    return "\n".join(
        [
            *(f"{name:<10}{value}" for name, value in facts.items()),
            "",
            tabulate(rows, headers, disable_numparse=[0]) if rows else "There are no classes.",
            "",
            f"problems  {listed(summary['problem_counts'])}",
            *(f"  {problem}" for problem in summary["problems"]),
        ]
    )
