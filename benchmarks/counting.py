"""Measure how often the count's interval holds the truth, and how wide it is, over simulated draws.

python benchmarks/counting.py DATA --models cars GOOD.pth POOR.pth --models tanks ... [--split test] [--draws 1000]

DATA holds suite/ and counts/. The plots, their probabilities and the estimate are the product's own. Only the file is
left out, for speed. A zone is an image, or an eighth of a photograph's tiles.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit
from tabulate import tabulate

import rsd2
from rsd2.data.dataset import read_dataset
from rsd2.modeling.contract import thresholds_of
from rsd2.survey import sizing
from rsd2.survey.counting import design
from rsd2.survey.counting.estimator import Draws, Estimate, estimate

HABITS = "20 plots", "40 plots", "stop", "skip", "skip crowded", "draw more", "train again", "zones", "worst zone"


class Image(NamedTuple):
    """An image's labels, and a model's detections from a score of 0.1."""

    size: tuple[int, int]
    truth: np.ndarray  # (M, 4)
    boxes: np.ndarray  # (N, 4)
    odds: np.ndarray  # (N,) each score over the threshold


class Cells(NamedTuple):
    """Each is (cells,)."""

    truth: np.ndarray
    detected: np.ndarray
    sizes: np.ndarray
    risks: np.ndarray
    zones: np.ndarray


def predicted(data: Path, model: str, split: str) -> list[Image]:
    images = read_dataset(data).given_splits[split]
    (threshold,) = thresholds_of(rsd2.load_config(model))
    results = rsd2.predict([image.path for image in images], model=model, score_threshold=0.1)
    truths = (np.reshape([label.box for label in image.objects], (-1, 4)) for image in images)
    pairs = zip(results, truths, strict=True)
    return [
        Image((own.width, own.height), truth, own.found.boxes, own.found.scores / threshold) for own, truth in pairs
    ]


def side_for(images: Sequence[Image]) -> int:
    boxes = [image.boxes[image.odds >= 1] for image in images]
    sides = np.sqrt(np.concatenate([(own[:, 2:] - own[:, :2]).prod(axis=1) for own in boxes]))
    area = sum(image.size[0] * image.size[1] for image in images)
    return sizing.in_pixels(sizing.cell_side(sides, [(own[:, :2] + own[:, 2:]) / 2 for own in boxes], 1, area), 1)


def cells_of(images: Sequence[Image], side: int) -> Cells:
    grids: list[np.ndarray] = []
    truth: list[np.ndarray] = []
    found: list[np.ndarray] = []
    for image in images:
        x, y = design.edges(*image.size, side)
        for boxes, cells in ((image.truth, truth), (image.boxes, found)):
            columns, rows = (
                np.searchsorted(own[1:-1], boxes[:, axis::2].mean(axis=1), "right") for axis, own in enumerate((x, y))
            )
            cells.append(sum(grid.size for grid in grids) + rows * (len(x) - 1) + columns)
        grids.append(np.ones((len(y) - 1, len(x) - 1), bool))
    zones = np.arange(len(grids)).repeat([grid.size for grid in grids])
    counts = np.bincount(np.concatenate(truth), minlength=len(zones))
    return designed(grids, counts, np.concatenate(found), np.concatenate([image.odds for image in images]), zones)


def tiles_of(path: Path, column: int) -> Cells:
    """The table has neither scores nor places, so every detection is sure, and no tile has neighbours."""
    table = np.loadtxt(path, int, delimiter=",", skiprows=1)
    cells = np.arange(len(table)).repeat(table[:, column])
    grids = [np.ones((1, 1), bool)] * len(table)
    return designed(grids, table[:, 0], cells, np.full(len(cells), 2.0), np.arange(len(table)) * 8 // len(table))


def designed(
    grids: list[np.ndarray], truth: np.ndarray, cells: np.ndarray, odds: np.ndarray, zones: np.ndarray
) -> Cells:
    sizes, risks = design.sizes_of(grids, cells, design.Doubt.of(odds, odds >= 1))
    return Cells(truth, np.bincount(cells, odds >= 1, len(truth)), sizes, np.bincount(cells, risks, len(truth)), zones)


class Person:
    """Draws and checks plots, perhaps from the detections of several models in turn."""

    def __init__(self, cells: Cells, rng: np.random.Generator) -> None:
        self.rng = rng
        self.members = np.column_stack([np.eye(cells.zones.max() + 1)[cells.zones], np.ones(len(cells.zones))])
        self.drawn = np.zeros(0, int)
        self.batches: list[tuple[Cells, np.ndarray]] = []

    def draw(self, cells: Cells, count: int) -> "Person":
        sizes = cells.sizes.copy()
        sizes[self.drawn] = 0
        chosen, left = design.draw(sizes, count, self.rng)
        self.drawn = np.append(self.drawn, chosen)
        self.batches.append((cells, left))
        return self

    def count(self, is_checked: np.ndarray | None = None) -> Estimate:
        checked = np.ones(len(self.drawn), bool) if is_checked is None else is_checked
        parts = []
        start = 0
        for cells, left in self.batches:
            labelled, detected = (own[self.drawn, None] * self.members[self.drawn] for own in cells[:2])
            known, replaced, waiting = (
                own.cumsum(axis=0) - own
                for own in (labelled * checked[:, None], detected * checked[:, None], detected * ~checked[:, None])
            )
            rows = slice(start, start := start + len(left))
            columns = [cells.sizes[self.drawn[rows]], left, np.full(len(left), np.mean(1 / cells.sizes))]
            columns += [
                own[rows] for own in (labelled, detected, known, cells.detected @ self.members - replaced, waiting)
            ]
            parts.append(
                [own[checked[rows]] for own in (*columns, np.tile(cells.risks @ self.members, (len(left), 1)))]
            )
        skipped = int((~checked[: np.flatnonzero(checked)[-1]]).sum())
        return estimate(
            Draws._make([*map(np.concatenate, zip(*parts, strict=True)), self.members.mean(axis=0), skipped])
        )


def half_width(result: Estimate) -> float:
    return float(result.high[-1] - result.low[-1]) / 2


def simulate(cells: Cells, other: Cells, draws: int) -> list[float]:
    """Return the coverage with each habit, and for 40 plots the share seen, the half-width and DISCount's."""
    rng = np.random.default_rng(0)
    truth = np.append(np.bincount(cells.zones, cells.truth), cells.truth.sum())
    narrow = np.median([half_width(Person(cells, rng).draw(cells, 50).count()) for _ in range(100)])
    order = np.arange(80)

    def stopped(person: Person) -> Estimate:
        results = (person.count(order < count) for count in range(20, 80, 3))
        return next((result for result in results if half_width(result) <= narrow), None) or person.count()

    held, zones, seen, widths = [], [], [], []
    for _ in range(draws):
        person = Person(cells, rng).draw(cells, 80)
        objects = cells.truth[person.drawn]
        results = [
            person.count(order < 20),
            person.count(order < 40),
            stopped(person),
            person.count((order < 40) & (rng.random(80) > 0.1)),
            person.count((order < 40) & ~np.isin(order, np.argsort(objects[:40])[-4:])),
            Person(cells, rng).draw(cells, 20).draw(cells, 20).count(),
            Person(cells, rng).draw(other, 20).draw(cells, 20).count(),
        ]
        holds = [(np.floor(result.low) <= truth) & (truth <= np.ceil(result.high)) for result in results]
        held.append([own[-1] for own in holds])
        zones.append(holds[1][:-1])
        seen.append(objects[:40].sum())
        widths.append(half_width(results[1]))
    by_zone = np.mean(zones, axis=0)
    sizes = (
        np.array([np.mean(seen), np.mean(widths), discount_width(cells, float(np.mean(seen)), draws, rng)]) / truth[-1]
    )
    return [*100 * np.mean(held, axis=0), 100 * by_zone.mean(), 100 * by_zone.min(), *100 * sizes]


def discount_width(cells: Cells, seen: float, draws: int, rng: np.random.Generator) -> float:
    """Draw by the detector's counts, with replacement, until so many different objects are seen on average."""
    chances = cells.detected + 0.01 * cells.detected.mean()
    chances /= chances.sum()
    count = next(count for count in range(3, 10**5) if cells.truth @ (1 - (1 - chances) ** count) >= seen)
    singles = rng.choice(cells.truth / chances, (draws, count), p=chances)
    return float(stdtrit(count - 1, 0.975) * singles.std(axis=1, ddof=1).mean() / np.sqrt(count))


def cases(args: argparse.Namespace) -> Iterator[tuple[str, Cells, Cells]]:
    """Yield each name, with its model's cells and the same cells by the set's other model."""
    for name, *models in args.models:
        good, poor = (predicted(args.data / "suite" / name, model, args.split) for model in models)
        for title, own, other in ((name, good, poor), (f"{name}, poor model", poor, good)):
            yield f"{title} ({(side := side_for(own))} px)", cells_of(own, side), cells_of(other, side)
    for path in sorted(args.data.glob("counts/*.csv")):
        first, later = tiles_of(path, 1), tiles_of(path, 2)
        yield from ((f"{path.stem}, later model", later, first), (f"{path.stem}, first model", first, later))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--models", nargs=3, action="append", default=[], metavar=("SET", "GOOD", "POOR"))
    parser.add_argument("--split", default="test")
    parser.add_argument("--draws", type=int, default=1000)
    args = parser.parse_args()
    results = {name: simulate(cells, other, args.draws) for name, cells, other in cases(args)}
    rows = [[name, *values] for name, values in results.items()]
    print(tabulate(rows, ["% that hold", *HABITS, "% seen", "half-width", "DISCount's"], floatfmt=".1f"))
    print(f"Half-width over DISCount's, on average: {np.mean([own[-2] / own[-1] for own in results.values()]):.2f}")


if __name__ == "__main__":
    main()
