"""The unit of work that one process and a cluster share: some tiles of one scene."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rsd2.config import ConfigFile
from rsd2.errors import FileError
from rsd2.io.rasters.raster import Raster
from rsd2.io.rasters.sources import Image
from rsd2.io.rasters.stretch import Stretch
from rsd2.scene.detector import SCORE_KEY, Detector, TileOptions, load_detector
from rsd2.scene.runtime import use_onnx_runtime
from rsd2.scene.sheets import Surroundings
from rsd2.structures.detections import Detections


@dataclass(frozen=True)
class Setup:
    """All that makes a detector."""

    model: Path
    score_threshold: float | None  # None: the model's own thresholds
    opts: tuple[Any, ...]
    options: TileOptions
    onnx: bool
    config: ConfigFile | None = None  # for weights that carry none

    @property
    def overrides_threshold(self) -> bool:
        """Whether the user gave one."""
        return self.score_threshold is not None or any(
            str(key).endswith(".SCORE_THRESH_TEST") for key in self.opts[::2]
        )

    @property
    def settings(self) -> tuple[Any, ...]:
        """All beside the model file that changes the network."""
        return (*self.opts, self.config.text) if self.config else self.opts

    def load(self) -> Detector:
        """Read the model, and export it for ONNX Runtime if that is wanted and can be done."""
        opts = self.opts if self.score_threshold is None else (SCORE_KEY, self.score_threshold, *self.opts)
        counting = not self.overrides_threshold
        detector = load_detector(self.model, opts, options=self.options, counting=counting, config=self.config)
        if self.onnx and detector.model.device.type == "cpu":
            use_onnx_runtime(detector, self.model, digest(self.settings))
        return detector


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
    """An outcome for each tile, in order."""
    try:
        with Raster(job.image, detector.pixels) as raster:
            raster.stretch = job.stretch
            results = detector.detect_tiles(raster, job.tiles, surroundings=job.surroundings)
            for detections, tile in zip(results, job.tiles, strict=True):
                yield Outcome(job.scene, tile, detections)
    except FileError as error:
        yield Outcome(job.scene, -1, error)


def digest(*values: object) -> str:
    """Sixteen hexadecimal digits that stand for the values, by their `repr`."""
    return hashlib.sha256(repr(values).encode(errors="backslashreplace")).hexdigest()[:16]
