"""ONNX Runtime in place of PyTorch, for the parts of a model that allow it."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

import rsd2
from rsd2.io.cache import cached_path
from rsd2.io.files import atomic_path
from rsd2.scene.detector import Detector
from rsd2.scene.export import EXPORT_VERSION, trace_graph
from rsd2.scene.reading import Item, Value, side_by_side

logger = logging.getLogger(__name__)

_WORKERS = 2  # each more would cost a tile's memory
_WORTH_EXPORTING = 8e6  # network pixels


class Session:
    """Runs a graph within the caller's `torch.get_num_threads()`."""

    def __init__(self, graph: bytes) -> None:
        self._graph = graph
        self._sessions: dict[int, Any] = {}  # by number of threads
        self._lock = threading.Lock()
        self._session()  # a bad graph fails now

    def __call__(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        session = self._session()
        names = [output.name for output in session.get_outputs()]
        values = session.run(names, {"images": images.contiguous().numpy()})
        return dict(zip(names, map(torch.from_numpy, values), strict=True))

    def map(self, work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """`work`, which calls this session, on each item. Two at a time keep the cores busier than one."""
        workers = min(_WORKERS, torch.get_num_threads(), len(items))
        return list(side_by_side(work, items, workers) if workers > 1 else map(work, items))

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


def use_onnx_runtime(detector: Detector, model_file: Path | None = None, overrides: str = "") -> None:
    """Give each part that has an `infer` a `runtime`. Exports are cached by any model file and its `overrides`."""
    for name, part in detector.model.named_modules():
        if hasattr(part, "runtime"):
            cached = f"{rsd2.__version__}-{overrides}-{name or 'model'}.onnx"
            path = model_file and cached_path(f"onnx-{EXPORT_VERSION}", model_file, cached)
            try:
                part.runtime = _open(path, part, detector.pixels.channels)
                detector.workers = min(_WORKERS, torch.get_num_threads())
            except Exception as error:  # the exporter and the runtime have many types, and PyTorch always works
                logger.warning("Running in PyTorch, which is slower, since ONNX failed: %s", str(error)[:300])


@contextmanager
def quickest_runtime(detector: Detector, pixels: float) -> Iterator[None]:
    """ONNX Runtime for a while, if the model is on a CPU and so many pixels of images repay an export."""
    if detector.cfg.MODEL.DEVICE == "cpu" and pixels * detector.scale**2 > _WORTH_EXPORTING:
        use_onnx_runtime(detector)
    try:
        yield
    finally:
        for part in detector.model.modules():
            vars(part).pop("runtime", None)


def _open(path: Path | None, part: Any, channels: int) -> Session:
    if path and path.exists():
        try:
            return Session(path.read_bytes())
        except Exception:  # damaged, or from another version of the runtime
            path.unlink()
    graph = trace_graph(part, type(part).infer, channels, {})
    if path:
        with atomic_path(path) as scratch:
            scratch.write_bytes(graph)
    return Session(graph)
