"""Small-object detection in aerial and satellite imagery, as a Detectron2 plugin."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rsd2.api import Model, change, convert, evaluate, export, inspect, predict, train
from rsd2.arguments import SHIPPED_MODEL
from rsd2.errors import Rsd2Error
from rsd2.results import Run

if TYPE_CHECKING:
    from rsd2 import data, ops
    from rsd2.config.loading import add_rsd2_config, load_config
    from rsd2.survey.survey import Survey

__version__ = "0.1.0"
__all__ = [
    "SHIPPED_MODEL",
    "Model",
    "Rsd2Error",
    "Run",
    "Survey",
    "add_rsd2_config",
    "change",
    "convert",
    "data",
    "evaluate",
    "export",
    "inspect",
    "load_config",
    "ops",
    "predict",
    "train",
]


def __getattr__(name: str) -> Any:
    # Lazy, so that `rsd2 inspect` starts without torch and `rsd2 doctor` without Detectron2.
    if name in ("data", "ops"):
        return import_module(f"rsd2.{name}")
    if name == "Survey":
        return import_module("rsd2.survey.survey").Survey
    if name in ("add_rsd2_config", "load_config"):
        return getattr(import_module("rsd2.install").import_with_detectron2("rsd2.config.loading"), name)
    raise AttributeError(f"module 'rsd2' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]  # so that a notebook completes the lazy names too
