"""Small-object detection in aerial and satellite imagery, as a Detectron2 plugin."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsd2.errors import Rsd2Error

if TYPE_CHECKING:
    from rsd2 import data, ops
    from rsd2.config import add_rsd2_config, load_config
    from rsd2.scene.prediction import predict

__version__ = "0.1.0"
__all__ = ["SHIPPED_MODEL", "Rsd2Error", "add_rsd2_config", "data", "load_config", "ops", "predict"]

SHIPPED_MODEL = Path(__file__).parent / "models" / "nwpu.pth"  # its card is the README beside it


def __getattr__(name: str) -> Any:
    # Lazy, so that `rsd2 inspect` starts without torch and `rsd2 doctor` without Detectron2.
    if name in ("data", "ops"):
        return import_module(f"rsd2.{name}")
    if name in ("add_rsd2_config", "load_config", "predict"):
        import_module("rsd2.install").require_detectron2()
        return getattr(import_module("rsd2.scene.prediction" if name == "predict" else "rsd2.config"), name)
    raise AttributeError(f"module 'rsd2' has no attribute {name!r}")
