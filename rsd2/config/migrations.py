"""Bring a stored config, model file or checkpoint up to the current version. No other code knows of an old one.

To rename a key or change what it means, raise the version, and add a step from the last one here.
"""

import logging
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rsd2.config.dotted import flatten, nest
from rsd2.errors import FileError

logger = logging.getLogger(__name__)

CONFIG_VERSION = 2  # a new key needs no new version, as long as its default does what was done without it
MODEL_VERSION = 3

Settings = dict[str, Any]  # values by dotted key
Content = dict[str, Any]  # of a model file or a checkpoint, with its config as `Settings`


def migrate_config(values: dict[str, Any], source: Path) -> dict[str, Any]:
    """Migrate the values of one YAML file, or a model file's config. One that states no version may be of any."""
    version = values.get("RSD2_VERSION", 1)
    if version not in range(1, CONFIG_VERSION + 1):
        raise FileError(source, f"config version {version} is newer than {CONFIG_VERSION}; upgrade rsd2")
    if version == CONFIG_VERSION:
        return values
    settings = flatten(values)
    for step in _CONFIG_STEPS[version - 1 :]:
        settings = step(settings, source)
    return nest(settings | ({"RSD2_VERSION": CONFIG_VERSION} if "RSD2_VERSION" in values else {}))


def migrate_model(content: Content, config: dict[str, Any], source: Path) -> tuple[Content, dict[str, Any]]:
    """Migrate the content of a model file or a checkpoint, and the values of the config in it."""
    version = content["rsd2"]["format_version"]
    if version not in range(1, MODEL_VERSION + 1):
        raise FileError(source, f"model format {version} is newer than {MODEL_VERSION}; upgrade rsd2")
    content = content | {"rsd2": content["rsd2"] | {"format_version": MODEL_VERSION}}
    settings = flatten(config)
    for step in _MODEL_STEPS[version - 1 :]:
        step(content, settings)
    return content, migrate_config(nest(settings), source)


def _config_1_to_2(settings: Settings, source: Path) -> Settings:
    settings = dict(settings)
    if str(settings.pop("DATASETS.FOLDER.BLOCKS", True)) == "False":
        settings.setdefault("DATASETS.FOLDER.SPLIT", "images")
    for key, value in settings.items():
        if key.endswith(".WEIGHTS") and isinstance(value, str):
            value = re.sub(r"^efficientnet-lite([012])$", r"timm/tf_efficientnet_lite\1.in1k", value)
            settings[key] = re.sub(r"^rsd2/models/nwpu\.pth$", "projects/Fusion/nwpu.pth", value)
    base = str(settings.get("_BASE_"))
    if os.path.basename(base) == "default.yaml" and not (source.parent / os.path.expanduser(base)).exists():
        settings["_BASE_"] = base.removesuffix("default.yaml") + "Fusion/tuned.yaml"
    return settings


def _model_1_to_2(content: Content, settings: Settings) -> None:
    settings.setdefault("DATASETS.FOLDER.BLOCKS", False)
    if isinstance(content.get("trainer"), dict):
        content["trainer"] = {"hard_places": [], "scouted_places": []} | content["trainer"]


def _model_2_to_3(content: Content, settings: Settings) -> None:
    """A model goes on reading its data as it did, so that its classes, its bands and its val split stay the same."""
    content["rsd2"]["trained_on"] = None
    settings["DATASETS.FOLDER.SPLIT"] = "names or blocks" if settings.pop("DATASETS.FOLDER.BLOCKS", False) else "names"
    settings["DATASETS.FOLDER.LITERAL"] = True
    is_of_photos = len(settings.get("MODEL.PIXEL_MEAN", ())) <= 3 and not settings.get("INPUT.STRETCH.LIMITS")
    settings["INPUT.BANDS_BY_NAME"] = is_of_photos
    if "CoarseToFineDetector" in (settings.get("MODEL.META_ARCHITECTURE"), settings.get("MODEL.SR.DETECTOR")):
        settings["MODEL.BOX_CODING"] = "anchors" if settings.get("MODEL.FUSION.LOSS") == "paper" else "edges"
        if settings.get("MODEL.FUSION.TEST_FLIPS"):
            logger.warning("The default detector does not average over flips, so MODEL.FUSION.TEST_FLIPS is ignored")


_CONFIG_STEPS: list[Callable[[Settings, Path], Settings]] = [_config_1_to_2]
_MODEL_STEPS: list[Callable[[Content, Settings], None]] = [_model_1_to_2, _model_2_to_3]
