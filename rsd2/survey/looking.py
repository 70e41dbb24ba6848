"""Look at a sample of a survey's ground, in a time that does not grow with the survey."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from rsd2.io.rasters.raster import PixelSettings, Raster, Window
from rsd2.io.survey.file import Objects, Plot
from rsd2.io.survey.imagery import Imagery, Sheet
from rsd2.progress_bar import progress_bar

_LEAST_SCORE = 0.1


class Patch(NamedTuple):
    """A window of one sheet."""

    sheet: Sheet
    window: Window

    @classmethod
    def of(cls, plot: Plot) -> "Patch":
        """Return the window that holds a plot."""
        return cls(plot.sheet, Window.around(plot.bounds, 0, plot.sheet.width, plot.sheet.height))


class Seen(NamedTuple):
    """What a model found in a patch."""

    objects: Objects  # doubtful ones too
    odds: np.ndarray  # (N,): each score over its class's threshold


def draw_patches(
    sheets: Sequence[Sheet], side: int, most: int, near: Sequence[Plot], rng: np.random.Generator
) -> list[Patch]:
    """Cut the sheets into patches of about `side`. Return those under the plots `near`, and others at random."""
    grids = np.array([[max(1, round(length / side)) for length in (sheet.width, sheet.height)] for sheet in sheets])
    starts = np.cumsum([0, *grids.prod(axis=1)])
    numbers = {sheet.name: number for number, sheet in enumerate(sheets)}
    chosen = []
    for plot in near:
        number = numbers[plot.sheet.name]
        centre = np.array(plot.shape.centroid.coords[0]) + rng.normal(0, side / 2, 2)
        cell = (centre / (plot.sheet.width, plot.sheet.height) * grids[number]).astype(int).clip(0, grids[number] - 1)
        chosen.append(starts[number] + cell[1] * grids[number, 0] + cell[0])
    chosen += rng.choice(starts[-1], min(most, starts[-1]), replace=False).tolist()
    patches = []
    for index in dict.fromkeys(chosen):
        number = int(np.searchsorted(starts, index, "right")) - 1
        sheet = sheets[number]
        cell = np.array(divmod(index - starts[number], grids[number, 0])[::-1])
        low, high = (((cell + end) * (sheet.width, sheet.height) // grids[number]).tolist() for end in (0, 1))
        patches.append(Patch(sheet, Window(low[0], low[1], high[0] - low[0], high[1] - low[1])))
    return patches


def visit(
    imagery: Imagery, patches: Sequence[Patch], seconds: float = math.inf, settings: PixelSettings | None = None
) -> Iterator[tuple[int, Raster]]:
    """Yield each patch's index with its open sheet, sheet by sheet, until the time is up."""
    deadline = time.monotonic() + seconds
    by_sheet = defaultdict(list)
    for index, patch in enumerate(patches):
        by_sheet[patch.sheet.name].append(index)
    with progress_bar(None, "looking", len(patches), unit="patch", leave=False) as bar:
        for indices in by_sheet.values():
            with imagery.open(patches[indices[0]].sheet, settings) as raster:
                # A file with no tiles decodes from the top.
                for index in indices if raster.is_tiled else sorted(indices, key=lambda index: patches[index].window.y):
                    yield index, raster
                    bar.update()
                    if time.monotonic() > deadline:
                        return


class Searcher:
    """Runs a model on patches, and keeps its doubtful detections too."""

    def __init__(self, imagery: Imagery, model: Path) -> None:
        from rsd2.modeling.contract import thresholds_of  # these import torch
        from rsd2.runtime.model import ModelFile
        from rsd2.scene.jobs import Setup

        self.imagery = imagery
        self.detector = Setup(ModelFile(model), _LEAST_SCORE).load()
        self.thresholds = np.array(thresholds_of(self.detector.cfg))

    def search(self, patches: Sequence[Patch], seconds: float = math.inf) -> dict[int, Seen]:
        """Return what it finds in each patch that there was time for, by index."""
        seen = {}
        for index, raster in visit(self.imagery, patches, seconds, self.detector.pixels):
            found = self.detector.detect_patch(raster, shapely.box(*patches[index].window.bounds))
            names = np.array(self.detector.classes, object)[found.classes]
            objects = Objects(np.zeros(len(found), int), names, found.scores, found.shapes.polygons)
            seen[index] = Seen(objects, found.scores / self.thresholds[found.classes])
        return seen
