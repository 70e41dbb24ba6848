"""Scores: matching detections to labels, average precision, image quality, mistakes, and the report.

No model runs here. `DetectionEvaluator` plugs into Detectron2's `inference_on_dataset`.
"""

from typing import TYPE_CHECKING, Any

from rsd2.install import import_with_detectron2

if TYPE_CHECKING:
    from rsd2.evaluation.evaluator import DetectionEvaluator

__all__ = ["DetectionEvaluator"]


def __getattr__(name: str) -> Any:
    if name == "DetectionEvaluator":  # lazy, so that scoring a file needs no torch
        return import_with_detectron2("rsd2.evaluation.evaluator").DetectionEvaluator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
