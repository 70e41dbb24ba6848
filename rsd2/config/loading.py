"""Load configs from YAML files and from model files."""

import logging
import re
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import torch
from detectron2.config import CfgNode, get_cfg

from rsd2.arguments import as_opts, as_path
from rsd2.config.backbone import match_backbone_to_weights
from rsd2.config.checks import check_config
from rsd2.config.dotted import flatten, locate, remove, value_of
from rsd2.config.ignored_keys import refuse_ignored_keys
from rsd2.config.keys import add_keys
from rsd2.config.migrations import migrate_config
from rsd2.config.model_files import migrated, read_model_file
from rsd2.config.newer_keys import add_lacking_keys, drop_idle_keys, lacking_keys
from rsd2.config.overrides import Draft, overrides_of
from rsd2.config.text import config_errors, parse_config, read_config_file
from rsd2.data.catalog import register_benchmarks, register_lazily
from rsd2.data.folders import Folders
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.pretrained import hub_name
from rsd2.isolation import without_library_noise

logger = logging.getLogger(__name__)

# A model file is data, and may come from a stranger. So every key that can hold a path or a URL is listed here, and
# is emptied when it comes from a model file, unless it names weights of timm's.
WEIGHT_KEYS = ("MODEL.WEIGHTS", "MODEL.BACKBONE.WEIGHTS", "MODEL.SR.WEIGHTS", "MODEL.SR.PERCEPTUAL.WEIGHTS")
_PARTNER_KEYS = ("INPUT.LOW_RES.FOLDER", "INPUT.MASKS.FOLDER")  # files that go with labelled images
PATH_KEYS = (
    *WEIGHT_KEYS,
    *_PARTNER_KEYS,
    "OUTPUT_DIR",
    "DATASETS.FOLDER.PATH",
    "DATASETS.FOLDER.MORE_PATHS",
    "DATASETS.FOLDER.AREA",
    "DATASETS.FOLDER.LABELS",
    "DATASETS.PROPOSAL_FILES_TRAIN",
    "DATASETS.PROPOSAL_FILES_TEST",
)


def add_rsd2_config(cfg: CfgNode) -> None:
    """Add rsd2's keys to `cfg`, leaving Detectron2's own as they are, and register the models and data sets.

    Every rsd2 detector also reads NUM_CLASSES, SCORE_THRESH_TEST and NMS_THRESH_TEST of MODEL.ROI_HEADS.
    """
    _add_keys_and_models(cfg)
    register_benchmarks()


def _add_keys_and_models(cfg: CfgNode) -> None:
    with without_library_noise():
        import_module("rsd2.modeling")
    add_keys(cfg)


def default_config() -> CfgNode:
    """Return the keys of every Detectron2 and of rsd2, each with its default."""
    cfg = get_cfg()
    add_lacking_keys(cfg)
    _add_keys_and_models(cfg)
    return cfg


def load_config(path: str | Path, opts: Sequence[Any] = ()) -> CfgNode:
    """Load a config, and register rsd2's models and data sets.

    Args:
        path: a YAML file; one of the package's own, such as "Fusion/cpu.yaml"; or a model file, which gives the
            config that it was trained with and becomes MODEL.WEIGHTS. The paths in a model file are left out.
            The folder that it was trained on is still registered, as "folder_val" and so on, and is read only if
            your program asks for one of those sets. If it had an area, give DATASETS.FOLDER.AREA for that.
        opts: overrides, as KEY, value, KEY, value...
    """
    path = as_path("path", path)
    opts = as_opts(opts)
    content = None if is_yaml(path) else read_model_file(path)
    cfg = model_config(content, path, opts) if content else yaml_config(path, opts)
    for key in lacking_keys(cfg):
        logger.warning("%s sets %s, which this Detectron2 lacks: its own trainer would pass over that", path, key)
    register_benchmarks()
    if content and not cfg.DATASETS.FOLDER.PATH:
        trained = trained_config(content, path)
        if cfg.DATASETS.FOLDER.AREA or not trained.DATASETS.FOLDER.AREA:  # with no area, its sets would be others
            trained.DATASETS.FOLDER.AREA = cfg.DATASETS.FOLDER.AREA
            register_config_folder(trained)
    else:
        register_config_folder(cfg)
    return cfg


def register_config_folder(cfg: CfgNode) -> None:
    """Register DATASETS.FOLDER, if it has a path, as "folder" and its splits. They are read on first use."""
    if cfg.DATASETS.FOLDER.PATH:
        register_lazily("folder", Folders.from_config(cfg))


def is_yaml(path: Path) -> bool:
    """Tell whether a config is in a YAML file, and not in a model file."""
    return path.suffix.lower() in (".yaml", ".yml")


class ConfigFile(NamedTuple):
    """A YAML file that has been read, and so can go to another machine."""

    path: Path
    text: str  # its values, over those of its _BASE_ files
    own_keys: tuple[str, ...]  # those that it sets itself

    @classmethod
    def read(cls, path: Path) -> "ConfigFile":
        """Read a path, or the name of a packaged config."""
        if not is_yaml(path):
            raise FileError(path, "a config must be a YAML file; Detectron2's LazyConfigs, in Python, are not read")
        with config_errors(path):
            file = find_config(path)
            own = read_config_file(file, with_bases=False)
            return cls(path, read_config_file(file).dump(), tuple(flatten(own)))

    @property
    def is_stock(self) -> bool:
        """Whether it was written for Detectron2 alone."""
        return self.get("RSD2_VERSION") is None

    def for_prediction(self) -> "ConfigFile":
        """Leave out any unknown keys in the sections that only training reads, where users' scripts often add their
        own.
        """
        stored = CfgNode(parse_config(self.text))
        for key in flatten(stored).keys() - flatten(default_config()).keys():
            if key.startswith(("SOLVER.", "DATALOADER.", "DATASETS.")):
                remove(stored, key)
        return self._replace(text=stored.dump())

    def get(self, key: str) -> Any:
        """Return the value that it or a _BASE_ file gives a dotted key, or None."""
        return flatten(parse_config(self.text)).get(key)

    def config(self, opts: Sequence[Any] = ()) -> CfgNode:
        """Return the whole config, with overrides as KEY, value, KEY, value..."""
        cfg = _merged(CfgNode(parse_config(self.text)), self.path)
        match_backbone_to_weights(Draft(cfg, self.own_keys))
        cfg = _finished(cfg, self.path, opts)
        match_backbone_to_weights(Draft(cfg, overrides_of(opts)))
        return cfg


def yaml_config(path: Path, opts: Sequence[Any] = ()) -> CfgNode:
    """Return the config in a YAML file, which is trusted as a program would be. Registers no data set."""
    return ConfigFile.read(path).config(opts)


def model_config(content: dict[str, Any], path: Path, opts: Sequence[Any] = (), *, labelled: bool = False) -> CfgNode:
    """Return the config in `content`, which was read from the model file `path`, less its paths. Registers no data set.

    With `labelled`, the model is to be trained or scored, so a warning names each folder that this may need.
    """
    cfg = trained_config(content, path)
    with config_errors(path):
        if not re.fullmatch(r"[\w.-]*", cfg.MODEL.TIMM.NAME):  # timm would resolve "hf-hub:..." or "local-dir:..."
            raise FileError(path, f"its MODEL.TIMM.NAME, {cfg.MODEL.TIMM.NAME!r}, is not the name of a network")
    given = overrides_of(opts)
    for key in PATH_KEYS:
        node, name = locate(cfg, key)
        is_needed = (
            "DATASETS.FOLDER.PATH" in given if key == "DATASETS.FOLDER.AREA" else labelled and key in _PARTNER_KEYS
        )
        if is_needed and node[name] and key not in given:
            message = "%s was trained with %s %r. A path in a model file is never followed: give that key to use it"
            logger.warning(message, path, key, node[name])
        if key not in WEIGHT_KEYS or not hub_name(node[name]):
            node[name] = () if isinstance(node[name], tuple) else ""
    cfg.MODEL.WEIGHTS = str(path)
    cfg.MODEL.DEVICE = "cuda"  # the best that this machine has, wherever the model was trained
    return _finished(cfg, path, opts)


def open_config(path: Path, opts: Sequence[Any] = ()) -> tuple[CfgNode, dict[str, Any] | None]:
    """Return a config to train or score with, and the content of MODEL.WEIGHTS if that was read too."""
    if is_yaml(path):
        return yaml_config(path, opts), None
    content = read_model_file(path)
    cfg = model_config(content, path, opts, labelled=True)
    return cfg, content if str(path) == cfg.MODEL.WEIGHTS else None


def trained_config(content: dict[str, Any], path: Path) -> CfgNode:
    """Return the config that the model in `content`, read from `path`, was trained with. Follow none of its paths."""
    with config_errors(path):
        stored = parse_config(migrated(content, path)["rsd2"]["config"])
        return _merged(CfgNode(migrate_config(stored, path)), path)


def find_config(path: Path) -> Path:
    """Return the file itself, or else the packaged config of that name."""
    package = Path(__file__).parents[1]
    name = Path(*path.parts[1:]) if path.parts[0] == "configs" else path
    for candidate in (path, package / "configs" / name, package.parent / "configs" / name):  # wheel, then checkout
        if candidate.is_file():
            return candidate
    raise FileError(path, "no such config file")


def _merged(stored: CfgNode, source: Path) -> CfgNode:
    """Return the defaults, with a file's values over them."""
    cfg = default_config()
    with config_errors(source):
        # yacs reads text as a Python literal where it can, and would refuse a folder or a column called 2024.
        for key in (*PATH_KEYS, "DATASETS.FOLDER.LABEL_FIELD", "DATASETS.FOLDER.ENCODING", "TEST.RADIUS"):
            node, name = locate(stored, key)
            if key == "TEST.RADIUS" and name in node:  # which may be a bare number
                node[name] = str(node[name])
            if isinstance(node.get(name), str) and isinstance(value_of(cfg, key), str):
                node[name] = repr(node[name])
        try:
            cfg.merge_from_other_cfg(stored)
        except KeyError as error:
            remedy = "If a newer Detectron2 or a project of its own added that key, run under it, or delete the key"
            raise FileError(source, f"bad config: {error.args[0]}. {remedy}") from error
    return cfg


def _finished(cfg: CfgNode, source: Path, opts: Sequence[Any]) -> CfgNode:
    from rsd2.modeling.contract import contract_of  # not at the top, where its import would not be quiet

    if not torch.cuda.is_available():
        cfg.MODEL.DEVICE = "cpu"
    if "MODEL.THRESHOLDS" in overrides_of(opts):  # the user's hold in any precision
        cfg.MODEL.INT8.THRESHOLDS = []
    before = flatten(cfg)
    _override(cfg, overrides_of(opts))
    changed = [key for key, value in flatten(cfg).items() if value != before.get(key)]
    drop_idle_keys(cfg)
    with config_errors(source):
        check_config(cfg)
        refuse_ignored_keys(cfg, changed)
    if cfg.MODEL.NMS.METHOD != "hard" and cfg.MODEL.ROI_HEADS.NAME == "StandardROIHeads":
        cfg.MODEL.ROI_HEADS.NAME = "SoftNMSROIHeads"
    if not contract_of(cfg).pyramid:  # or it would train on levels that it never runs on
        cfg.INPUT.PYRAMID.LEVELS = 1
    return cfg


def _override(cfg: CfgNode, overrides: dict[str, Any]) -> None:
    for key, value in overrides.items():
        node, name = locate(cfg, key)
        if name not in node:
            raise Rsd2Error(f"{key} is not a config key")
        if value is None and isinstance(node[name], int | float | list | tuple) and "WEIGHT_DECAY_" not in name:
            raise Rsd2Error(f"{key} cannot be None")  # which yacs takes for any key
        # yacs would refuse 1 for a float, and 2024 for the name of a folder.
        if isinstance(node[name], str):
            value = repr(str(value))
        elif isinstance(node[name], float) and str(value).lstrip("-").isdigit():
            value = float(value)
        with config_errors(key):
            cfg.merge_from_list([key, value])
