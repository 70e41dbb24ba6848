"""Scores for detections. `DetectionEvaluator` plugs into Detectron2's `inference_on_dataset`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rsd2.evaluation.evaluator import DetectionEvaluator

__all__ = ["DetectionEvaluator"]


def __getattr__(name: str) -> Any:
    if name == "DetectionEvaluator":  # lazy, so that scoring a file needs no torch
        from rsd2.evaluation.evaluator import DetectionEvaluator

        return DetectionEvaluator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
