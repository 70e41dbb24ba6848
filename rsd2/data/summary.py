"""What `rsd2 inspect` tells of a data set."""

import os
import re
from collections import Counter
from typing import Any

import numpy as np
import shapely
from tabulate import tabulate

from rsd2.data.dataset import Dataset
from rsd2.data.imagery import imagery_facts, measure_imagery
from rsd2.io.labels.folder import collector_paused
from rsd2.structures.labels import Label

# For each count in the summary: its title, and what becomes of such labels.
_KINDS = {
    "rotated": ("rotated", "have angles, which `train --geometry oriented` learns"),
    "outlines": ("outlines", "have a polygon or a mask, which `train --geometry outline` learns"),
    "points": ("points", "have no size, so only a model of points learns them"),
    "crowds": ("crowds", "are marked as crowds, so training and scoring skip them"),
    "difficult": ("difficult", "are trained on, but not scored"),
    "ignored_regions": ("ignored", "regions are neither object nor background, so training and scoring skip them"),
}


@collector_paused()
def summarize(dataset: Dataset) -> dict[str, Any]:
    """What `rsd2 inspect --json` prints. docs/data.md explains the keys."""
    boxes = [label for image in dataset.images for label in image.labels]
    points = [label for image in dataset.images for label in image.points]
    counts = Counter(label.name for label in boxes + points)
    outlined = [label for label in boxes if label.has_outline]
    rotated = sum(label.is_rotated for label in outlined)
    problems = dataset.problems + (dataset.split_problems() if dataset.format else [])
    root = re.compile(f"(?<!--area ){re.escape(f'{dataset.root}{os.sep}')}")  # an option's path has to work as it is
    return {
        "format": dataset.format or None,
        "images": len(dataset.images),
        "objects": counts.total(),
        "classes": {name: counts[name] for name in dataset.classes},
        "rotated": rotated,
        "outlines": int((shapely.get_num_coordinates([label.outline for label in outlined]) != 5).sum()),
        "points": len(points),
        "crowds": sum(label.crowd for label in boxes),
        "difficult": sum(label.difficult for label in boxes),
        "ignored_regions": sum(len(image.ignored) for image in dataset.images),
        **_splits(dataset),
        **_area(dataset),
        "sizes": _sizes(boxes, dataset.classes),
        "problem_counts": dict(Counter(problem.kind for problem in problems)),
        "problems": [root.sub("", str(problem)) for problem in problems],
    }


def _splits(dataset: Dataset) -> dict[str, Any]:
    if not dataset.format:
        return {"splits": {}, "splits_are_seeded": False, "imagery": measure_imagery(dataset.images)}
    return {"splits": dataset.split_sizes(), "splits_are_seeded": not dataset.given_splits}


def _area(dataset: Dataset) -> dict[str, float]:
    """The share of the images' pixels that lie within the area, if there is one."""
    if not dataset.options.area:
        return {}
    pixels = sum(image.width * image.height for image in dataset.images)
    return {"area_share": sum(image.area.area for image in dataset.images) / pixels}


def _sizes(labels: list[Label], classes: list[str]) -> dict[str, dict[str, float]]:
    """The square roots of the boxes' areas, for each class that has boxes."""
    sides: dict[str, list[float]] = {name: [] for name in classes}
    for label in labels:
        x1, y1, x2, y2 = label.box
        sides[label.name].append(((x2 - x1) * (y2 - y1)) ** 0.5)
    return {
        name: dict(zip(("min", "median", "max"), np.percentile(values, (0, 50, 100)).round(1).tolist(), strict=True))
        for name, values in sides.items()
        if values
    }


def format_summary(summary: dict[str, Any]) -> str:
    """The summary as `rsd2 inspect` prints it."""

    def listed(counts: dict[str, int]) -> str:
        return ", ".join(f"{name}: {count:,}" for name, count in counts.items()) or "none"

    facts = {
        "format": summary["format"] or "no labels",
        "images": f"{summary['images']:,}",
        "objects": f"{summary['objects']:,}",
        **{title: f"{summary[key]:,} {fate}" for key, (title, fate) in _KINDS.items() if summary[key]},
        "splits": listed(summary["splits"]) + (" (made with a seed)" if summary["splits_are_seeded"] else ""),
    }
    if summary["splits_are_seeded"] and summary["images"] == 1 and "val" in summary["splits"]:
        facts["splits"] = "train and val are blocks of the one scene (made with a seed)"
    if "imagery" in summary:
        facts = {title: facts[title] for title in ("format", "images")} | imagery_facts(summary["imagery"])
    if "area_share" in summary:
        facts["area"] = f"{summary['area_share']:.1%} of these images; training and scoring skip the rest"
    rows = [
        [name, count, *(summary["sizes"].get(name, {}).get(key) for key in ("min", "median", "max"))]
        for name, count in summary["classes"].items()
    ]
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
