"""Load models that come as a config and a file of weights, as Detectron2's own do."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode, get_cfg
from detectron2.data import MetadataCatalog
from detectron2.modeling import build_model
from detectron2.utils.file_io import PathManager

from rsd2.arguments import SHIPPED_MODEL
from rsd2.config.checks import building_from_config
from rsd2.config.dotted import value_of
from rsd2.config.loading import ConfigFile, trained_config
from rsd2.config.overrides import Draft, overrides_of
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.model_file import state_dict_in
from rsd2.modeling.contract import contract_of, head_of
from rsd2.modeling.traced_backbone import make_backbone_traceable

logger = logging.getLogger(__name__)

# What a model computes from its config, and older files hold all the same; and heads that a config may switch off.
_COMPUTED = ("pixel_mean", "pixel_std", "cell_anchors", "num_batches_tracked", "fed_loss_cls_weights")
_OPTIONAL = ("mask_head", "keypoint_head", "sem_seg_head")
_TRIAL_SIDE = 64


def weights_for(config: ConfigFile, model: Path, opts: Sequence[Any]) -> Path:
    """Return the `model` that the user named, or else the config's MODEL.WEIGHTS, which may have to be downloaded."""
    if model != SHIPPED_MODEL:
        return model
    if not (source := config.config(opts).MODEL.WEIGHTS):
        raise FileError(config.path, "has no MODEL.WEIGHTS; name the file of weights with --model")
    logger.warning("No --model was given, so the weights are the config's: %s", source)
    try:
        return Path(PathManager.get_local_path(source))
    except Exception as error:  # each kind of address has its own
        raise FileError(config.path, f"its MODEL.WEIGHTS cannot be fetched: {error}") from error


def separate_config(
    config: ConfigFile, content: dict[str, Any], path: Path, opts: Sequence[Any], labels: Sequence[str] = ()
) -> CfgNode:
    """Return the config for the weights in `content`, which was read from `path`, with its classes named.

    `labels` are the classes of the data that it is to be scored on, if any.
    """
    cfg = config.config(opts)
    cfg.MODEL.INT8.RANGES = []  # they may be of other weights
    if "rsd2" in content:  # the model file holds what its training filled in
        trained = trained_config(content, path)
        keys = "MODEL.CLASS_NAMES", "MODEL.THRESHOLDS", "INPUT.PIXEL_SIZE"
        Draft(cfg, overrides_of(opts)).choose_all({key: value_of(cfg, key) or value_of(trained, key) for key in keys})
        cfg.INPUT.STRETCH.LIMITS = cfg.INPUT.STRETCH.LIMITS or trained.INPUT.STRETCH.LIMITS
    if cfg.INPUT.FORMAT not in ("RGB", "BGR", "L"):
        raise FileError(config.path, f"its INPUT.FORMAT is {cfg.INPUT.FORMAT}, but only RGB, BGR and L can be given")
    cfg.MODEL.CLASS_NAMES = list(cfg.MODEL.CLASS_NAMES) or _class_names(cfg, labels)
    if config.is_stock and not cfg.MODEL.THRESHOLDS:
        # Detectron2's default is low, for AP. Any other value is the user's choice for counting too.
        key = f"MODEL.{contract_of(cfg).head}.SCORE_THRESH_TEST"
        if (chosen := config.get(key)) not in (None, value_of(get_cfg(), key)):
            cfg.MODEL.THRESHOLDS = [float(chosen)] * len(cfg.MODEL.CLASS_NAMES)
    return cfg


def _class_names(cfg: CfgNode, labels: Sequence[str]) -> list[str]:
    count = head_of(cfg).NUM_CLASSES
    advice = "--classes gives their names"
    for name in cfg.DATASETS.TRAIN[:1]:
        registered = MetadataCatalog.get(name).get("thing_classes", []) if name in MetadataCatalog else []
        if len(registered) == count:
            return list(registered)
    if len(labels) == count:
        logger.warning("The model's classes are taken to be the labels', in this order: %s. %s", list(labels), advice)
        return list(labels)
    if labels:
        raise Rsd2Error(f"the model has {count} classes, and the labels {len(labels)}; {advice}")
    logger.warning("The model's classes have no names, so they are numbered from 0; %s", advice)
    return [str(number) for number in range(count)]


def build_separate_model(cfg: CfgNode, config: ConfigFile, content: dict[str, Any], path: Path) -> Any:
    """Return the model in eval mode. It is tried once, so that one that cannot run fails before any work."""
    with building_from_config():
        model = build_model(cfg).eval()
    _load_exactly(model, state_dict_in(content), path, config.path)
    if config.is_stock:
        _try_out(model, cfg, config.path)
        make_backbone_traceable(model)
    return model


def _load_exactly(model: torch.nn.Module, tensors: dict[str, torch.Tensor], path: Path, config: Path) -> None:
    """Detectron2's own loader only warns of a misfit, and then runs with random weights."""
    own = model.state_dict()
    faults = [
        f"{name} is {tuple(tensors[name].shape)}, not {tuple(tensor.shape)}" if name in tensors else f"{name} is absent"
        for name, tensor in own.items()
        if (name not in tensors or tensors[name].shape != tensor.shape) and not _is_among(name, _COMPUTED)
    ]
    faults += [
        f"{name} is left over" for name in tensors if name not in own and not _is_among(name, _COMPUTED + _OPTIONAL)
    ]
    if faults:
        raise FileError(path, f"does not fit {config}: {faults[0]}, of {len(faults)} such tensors")
    model.load_state_dict(own | {name: tensors[name] for name in own if not _is_among(name, _COMPUTED)})


def _is_among(name: str, parts: Sequence[str]) -> bool:
    return not set(name.split(".")).isdisjoint(parts)


def _try_out(model: Any, cfg: CfgNode, config: Path) -> None:
    image = torch.zeros(len(cfg.MODEL.PIXEL_MEAN), _TRIAL_SIDE, _TRIAL_SIDE)
    try:
        with torch.no_grad():
            (output,) = model([{"image": image}])
    except Exception as error:  # a missing operator is an ImportError or an AttributeError, and there are others
        if "_C" in str(error) or "_OpNamespace" in str(error):
            cause = "needs a compiled Detectron2, such as conda-forge's (see docs/install.md)"
            raise FileError(config, f"this model {cause}: {error}") from error
        raise FileError(config, f"this model cannot run on an image alone: {error!r}") from error
    if "instances" not in output:
        raise FileError(config, f"a {cfg.MODEL.META_ARCHITECTURE} finds no objects")
