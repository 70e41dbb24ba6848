"""The unit of work that one process and a cluster share: some tiles of one scene."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rsd2.errors import FileError
from rsd2.io.rasters.raster import Raster
from rsd2.io.rasters.sources import Image
from rsd2.io.rasters.stretch import Stretch
from rsd2.runtime.model import ModelFile
from rsd2.scene.detector import Detector, TileOptions
from rsd2.scene.sheets.margins import Surroundings
from rsd2.structures.detections import Detections


@dataclass(frozen=True)
class Setup:
    """All that makes a detector. Its repr changes whenever a tile's detections could."""

    model: ModelFile
    score_threshold: float | None = None  # None: the model's own thresholds
    opts: tuple[Any, ...] = ()
    options: TileOptions = field(default_factory=TileOptions)
    onnx: bool = True

    def load(self) -> Detector:
        """Build the model, unless it has been, and export it for ONNX Runtime if that is wanted and can be done."""
        model = self.model.for_prediction(self.score_threshold, self.opts, self.onnx)
        return Detector(model.cfg, model.module, options=self.options, thresholds=model.thresholds)


class Job(NamedTuple):
    """Some tiles of one scene, with what has been worked out for the scene as a whole."""

    scene: int  # the caller's number for it
    image: Image
    stretch: Stretch | None
    surroundings: Surroundings
    tiles: list[int]


class Outcome(NamedTuple):
    """The detections of one tile, or the error that ended its job."""

    scene: int
    tile: int
    detections: Detections | FileError


def run_job(detector: Detector, job: Job) -> Iterator[Outcome]:
    """Return an outcome for each tile, in order."""
    try:
        with Raster(job.image, detector.pixels) as raster:
            raster.stretch = job.stretch
            results = detector.detect_tiles(raster, job.tiles, surroundings=job.surroundings)
            for detections, tile in zip(results, job.tiles, strict=True):
                yield Outcome(job.scene, tile, detections)
    except FileError as error:
        yield Outcome(job.scene, -1, error)
