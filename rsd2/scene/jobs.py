"""The unit of work that one process and a cluster share: some tiles of one scene."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rsd2.errors import FileError
from rsd2.io.rasters.raster import Raster
from rsd2.scene.detector import Detector, TileOptions, load_detector
from rsd2.scene.runtime import use_onnx_runtime
from rsd2.structures.detections import Detections


@dataclass(frozen=True)
class Setup:
    """All that makes a detector."""

    model: Path
    score_threshold: float
    opts: tuple[Any, ...]
    options: TileOptions
    onnx: bool

    def load(self) -> Detector:
        opts = ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", self.score_threshold, *self.opts]
        detector = load_detector(self.model, opts, options=self.options)
        if self.onnx and detector.model.device.type == "cpu":
            use_onnx_runtime(detector, self.model, digest(self.opts))
        return detector


class Job(NamedTuple):
    path: Path
    numbers: list[int]


class Outcome(NamedTuple):
    path: Path
    number: int
    found: Detections | FileError


def run_job(detector: Detector, job: Job) -> Iterator[Outcome]:
    try:
        with Raster(job.path.absolute(), detector.pixels) as raster:
            for found, number in zip(detector.detect_tiles(raster, job.numbers), job.numbers, strict=True):
                yield Outcome(job.path, number, found)
    except FileError as error:
        yield Outcome(job.path, -1, error)


def digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode(errors="backslashreplace")).hexdigest()[:16]
