"""Run ONNX Runtime in place of PyTorch, for the parts of a model that allow it."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

import rsd2
from rsd2.io.cache import cache_folder
from rsd2.io.files import atomic_path
from rsd2.runtime.export import EXPORT_VERSION, trace_graph
from rsd2.runtime.quantization import Ranges, quantize
from rsd2.runtime.threads import Item, Value, side_by_side

logger = logging.getLogger(__name__)

_WORKERS = 2  # each more would cost a tile's memory


class Session:
    """Runs a graph within the caller's `torch.get_num_threads()`."""

    def __init__(self, graph: bytes) -> None:
        self._graph = graph
        self._sessions: dict[int, Any] = {}  # by number of threads
        self._lock = threading.Lock()
        (self._input,) = self._session().get_inputs()  # a bad graph fails now
        self.takes_pixels = self._input.type == "tensor(uint8)"  # as `rsd2.modeling.pixels` gives them

    def __call__(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        session = self._session()
        names = [output.name for output in session.get_outputs()]
        values = session.run(names, {self._input.name: images.contiguous().numpy()})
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


def use_onnx_runtime(model: torch.nn.Module, channels: int, key: str = "", ranges: Ranges = ()) -> None:
    """Give each part that has an `infer` a `runtime`, which with `ranges` is in INT8.

    With a `key` that stands for the model and its precision, exports are cached.
    """
    for name, part in model.named_modules():
        if hasattr(part, "runtime"):
            path = cache_folder() / f"onnx-{EXPORT_VERSION}" / key / f"{rsd2.__version__}-{name or 'model'}.onnx"
            try:
                part.runtime = _open(path if key else None, part, channels, ranges)  # type: ignore[assignment]
            except Exception as error:  # the exporter and the runtime have many types, and PyTorch always works
                logger.warning("Running in PyTorch, which is slower, since ONNX failed: %s", str(error)[:300])


@contextmanager
def using_onnx_runtime(model: torch.nn.Module, channels: int, ranges: Ranges = ()) -> Iterator[None]:
    """Use ONNX Runtime for a while, and then PyTorch again, since the weights may go on training."""
    use_onnx_runtime(model, channels, ranges=ranges)
    try:
        yield
    finally:
        for part in model.modules():
            vars(part).pop("runtime", None)


def workers_for(model: Any) -> int:
    """Return how many tiles the model should run at once."""
    in_onnx = isinstance(model, torch.nn.Module) and any(getattr(part, "runtime", None) for part in model.modules())
    return min(_WORKERS, torch.get_num_threads()) if in_onnx else 1


def _open(path: Path | None, part: Any, channels: int, ranges: Ranges) -> Session:
    if path and path.exists():
        try:
            return Session(path.read_bytes())
        except Exception:  # damaged, or from another version of the runtime
            path.unlink()
    graph = trace_graph(part, type(part).infer, channels, {})
    if ranges:
        graph = quantize(graph, ranges, part.pixel_mean.flatten().numpy(), part.pixel_std.flatten().numpy())
    if path:
        with atomic_path(path) as scratch:
            scratch.write_bytes(graph)
    return Session(graph)
