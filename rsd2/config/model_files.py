"""Write and read model files and checkpoints, which are weights with their config. Reading one runs no code."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import yaml
from detectron2.config import CfgNode

from rsd2.config.migrations import MODEL_VERSION, migrate_model
from rsd2.config.text import config_errors, dump_config, parse_config
from rsd2.errors import FileError
from rsd2.io.model_file import TRAINING_ONLY, read_tensors


def write_model_file(
    path: Path, model: torch.nn.Module, cfg: CfgNode, trained_on: Mapping[str, str] | None = None, **extra: Any
) -> None:
    """Save the weights, under the key that Detectron2 reads, with all that is needed to run them.

    `trained_on` stands for the training images, as `rsd2.data.trained_on` describes them.
    """
    cfg = cfg.clone()
    cfg.defrost()
    cfg.MODEL.WEIGHTS = cfg.OUTPUT_DIR = ""  # these would be wrong once the file has moved
    content = {
        "model": {
            name: tensor.cpu() for name, tensor in model.state_dict().items() if not name.startswith(TRAINING_ONLY)
        },
        "rsd2": {"format_version": MODEL_VERSION, "config": dump_config(cfg), "trained_on": dict(trained_on or {})},
    }
    _save(content | extra, path)


def write_halved(path: Path, source: Path) -> None:
    """Save the model of `source` with its filters in float16.

    Vectors and anchors are few, and stay as they are: float16 may not hold a norm's variance.
    """
    content = read_model_file(source)
    tensors = {
        name: tensor.half() if name.endswith("weight") and tensor.ndim > 1 else tensor
        for name, tensor in content["model"].items()
    }
    _save({"model": tensors, "rsd2": content["rsd2"]}, path)


def _save(content: dict[str, Any], path: Path) -> None:
    torch.save(content, packed := io.BytesIO())  # torch itself would hide a full disk in a RuntimeError
    path.write_bytes(packed.getbuffer())


def read_model_file(path: Path) -> dict[str, Any]:
    """Return the content of a model file or a checkpoint. docs/training-reference.md lists its keys."""
    return as_model_file(read_tensors(path), path)


def as_model_file(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """Check that the `content` of `path` is a model file, and return it in the current version."""
    header = content.get("rsd2")
    if not isinstance(header, dict) or not {"format_version", "config"} <= header.keys():
        raise FileError(path, "not an rsd2 model file: it carries no config. For Detectron2's, add --config-file")
    if not isinstance(content.get("model"), dict):
        raise FileError(path, "not an rsd2 model file: it carries no weights")
    return migrated(content, path)


def migrated(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return a model file's content, or just its header, in the current version."""
    header = content["rsd2"]
    if header["format_version"] == MODEL_VERSION:
        return content
    with config_errors(path):
        content, config = migrate_model(content, parse_config(header["config"]), path)
    content["rsd2"]["config"] = yaml.safe_dump(config)
    return content


def trained_on(content: dict[str, Any]) -> dict[str, str] | None:
    """Return what a file's content says of its training images, or None if it does not list them."""
    header = content.get("rsd2")
    listed = header.get("trained_on") if isinstance(header, dict) else None
    return listed if isinstance(listed, dict) else None
