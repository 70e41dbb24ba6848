"""Load a model from a file of weights, once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode
from detectron2.modeling import build_model

from rsd2.config.checks import building_from_config
from rsd2.config.loading import ConfigFile, model_config
from rsd2.config.model_files import as_model_file
from rsd2.config.overrides import Draft, overrides_of, to_opts
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.files import bytes_digest, digest
from rsd2.io.model_file import read_tensors, read_weights_file
from rsd2.modeling.contract import head_of, int8_ranges, thresholds_of
from rsd2.runtime.onnx import use_onnx_runtime
from rsd2.runtime.stock import build_separate_model, separate_config, weights_for

_SCORE_KEY = "MODEL.ROI_HEADS.SCORE_THRESH_TEST"  # rsd2's one key for it, whichever the model reads
IN_FLOAT32 = "MODEL.INT8.ENABLED", False  # overrides, for a model that PyTorch runs or exports
NO_LIMIT = 1_000_000  # detections in a tile


@dataclass
class LoadedModel:
    """A model in eval mode, with its config."""

    cfg: CfgNode
    module: Any
    thresholds: list[float] = field(default_factory=list)  # for each class. Empty: all that the module gives is kept
    header: dict[str, Any] = field(default_factory=dict)  # of its model file, under the key "rsd2"


class ModelFile:
    """The bytes of a file of weights, and the model that was last built from them.

    Args:
        path: the file. With a `config`, the shipped model's stands for the config's MODEL.WEIGHTS.
        config: a YAML file, for weights that carry no config, or in place of their own.
        opts: overrides of the config, as KEY, value, KEY, value...
    """

    def __init__(self, path: Path, config: Path | None = None, opts: Sequence[Any] = ()) -> None:
        self.config = ConfigFile.read(config).for_prediction() if config else None
        self.path = weights_for(self.config, path, opts) if self.config else path
        self.opts = tuple(opts)
        self._data = read_weights_file(self.path)
        self.digest = bytes_digest(self._data)
        self._last: dict[str, LoadedModel] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": {}}  # another process builds its own

    def __repr__(self) -> str:
        return f"ModelFile({self._key()})"

    def _key(self, opts: Sequence[Any] = ()) -> str:
        """Return a digest of all that makes the model."""
        return digest(self.digest, self.opts, tuple(opts), self.config and self.config.text)

    def for_prediction(self, score_threshold: float | None, opts: Sequence[Any], onnx: bool) -> LoadedModel:
        """Return a model that keeps what reaches `score_threshold`, or else its own thresholds."""
        opts = opts if score_threshold is None else (_SCORE_KEY, score_threshold, *opts)
        opts = opts if onnx else (*opts, *IN_FLOAT32)
        key = digest(self._key(opts), onnx)
        if (model := self._last.get(key)) is None:
            is_given = any(name.endswith(".SCORE_THRESH_TEST") for name in overrides_of((*self.opts, *opts)))
            model = self.build(opts, counting=not is_given)
            if onnx and model.module.device.type == "cpu":
                ranges = int8_ranges(model.cfg)
                graph_key = self._graph_key(opts) + ("-int8" if ranges else "")
                use_onnx_runtime(model.module, len(model.cfg.MODEL.PIXEL_MEAN), graph_key, ranges)
            self._last = {key: model}
        return model

    def build(
        self, opts: Sequence[Any] = (), *, counting: bool = False, labels: Sequence[str] | None = None
    ) -> LoadedModel:
        """Build the model, with further overrides.

        Args:
            counting: keep all that reaches the model's own thresholds, and nothing else.
            labels: the classes of the data that it is to be scored on. A model with no names may take them.
        """
        path, config, opts = self.path, self.config, (*self.opts, *opts)
        content = read_tensors(path, self._data)
        content = as_model_file(content, path) if "rsd2" in content or not config else content
        if config:
            cfg = separate_config(config, content, path, opts, labels or ())
        else:
            cfg = model_config(content, path, opts, labelled=labels is not None)
        draft = Draft(cfg, overrides_of(opts))
        head = head_of(cfg)
        if (config or draft.is_users("MODEL.CLASS_NAMES")) and len(cfg.MODEL.CLASS_NAMES) != head.NUM_CLASSES:
            raise Rsd2Error(f"the model has {head.NUM_CLASSES} classes, but the names are {cfg.MODEL.CLASS_NAMES}")
        cfg.MODEL.CLASS_NAMES = [str(name) for name in cfg.MODEL.CLASS_NAMES]
        thresholds = thresholds_of(cfg) if counting else []
        if counting:  # Detectron2's limit of 100 would cut a car park's count short
            draft.choose("TEST.DETECTIONS_PER_IMAGE", max(cfg.TEST.DETECTIONS_PER_IMAGE, NO_LIMIT))
        if thresholds:
            head.SCORE_THRESH_TEST = float(min(thresholds))
        elif draft.is_users(_SCORE_KEY):
            head.SCORE_THRESH_TEST = cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST
        module = build_separate_model(cfg, config, content, path) if config else _build_own_model(cfg, content, path)
        return LoadedModel(cfg, module, thresholds, {"rsd2": content["rsd2"]} if "rsd2" in content else {})

    def _graph_key(self, opts: Sequence[Any]) -> str:
        """The score threshold acts outside the graph, so one export serves all."""
        return self._key(to_opts({key: value for key, value in overrides_of(opts).items() if key != _SCORE_KEY}))


def _build_own_model(cfg: CfgNode, content: dict[str, Any], path: Path) -> Any:
    with building_from_config():
        model = build_model(cfg).eval()
    try:
        model.load_state_dict(content["model"])
    except RuntimeError as error:
        raise FileError(path, f"its weights do not fit its config: {error}") from error
    return model
