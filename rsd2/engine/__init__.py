"""Run a finished config: the trainer with its hooks, stages, solver and weights. Score or convert a folder."""

from typing import TYPE_CHECKING, Any

from rsd2.install import import_with_detectron2

if TYPE_CHECKING:
    from rsd2.engine.trainer import Trainer

__all__ = ["Trainer"]


def __getattr__(name: str) -> Any:
    if name == "Trainer":  # lazy, so that converting a folder needs no torch
        return import_with_detectron2("rsd2.engine.trainer").Trainer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
