"""ONNX Runtime in place of PyTorch, for the parts of a model that allow it."""

import logging
import threading
from pathlib import Path
from typing import Any

import torch

import rsd2
from rsd2.io.cache import cached_path
from rsd2.scene.detector import Detector
from rsd2.scene.export import EXPORT_VERSION, write_graph

logger = logging.getLogger(__name__)

_WORKERS = 2  # each more would cost a tile's memory


class Session:
    """Runs a graph within the caller's `torch.get_num_threads()`."""

    def __init__(self, path: Path) -> None:
        self._graph = path.read_bytes()
        self._sessions: dict[int, Any] = {}  # by number of threads
        self._lock = threading.Lock()
        self._session()  # a bad graph fails now

    def __call__(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        session = self._session()
        names = [output.name for output in session.get_outputs()]
        values = session.run(names, {"images": images.contiguous().numpy()})
        return dict(zip(names, map(torch.from_numpy, values), strict=True))

    def _session(self) -> Any:
        import onnxruntime

        with self._lock:
            if (threads := torch.get_num_threads()) not in self._sessions:
                options = onnxruntime.SessionOptions()
                options.intra_op_num_threads = threads
                options.log_severity_level = 3  # errors only
                options.enable_mem_pattern = False  # it would keep a plan, and its memory, for each size of image
                self._sessions[threads] = onnxruntime.InferenceSession(self._graph, options, ["CPUExecutionProvider"])
            return self._sessions[threads]


def use_onnx_runtime(detector: Detector, model_file: Path, overrides: str) -> None:
    """Give each part that has an `infer` a `runtime`. Exports are cached by the model file and its `overrides`."""
    for name, part in detector.model.named_modules():
        if hasattr(part, "runtime"):
            path = cached_path(
                f"onnx-{EXPORT_VERSION}", model_file, f"{rsd2.__version__}-{overrides}-{name or 'model'}.onnx"
            )
            try:
                part.runtime = _open(path, part, detector.pixels.channels)
                detector.workers = min(_WORKERS, torch.get_num_threads())
            except Exception as error:  # the exporter and the runtime have many types, and PyTorch always works
                logger.warning("Running in PyTorch, which is slower, since ONNX failed: %s", str(error)[:300])


def _open(path: Path, part: Any, channels: int) -> Session:
    if path.exists():
        try:
            return Session(path)
        except Exception:  # damaged, or from another version of the runtime
            path.unlink()
    write_graph(path, part, type(part).infer, channels, {})
    return Session(path)
