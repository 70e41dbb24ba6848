"""Pretrained weights by name: from the user's folder of weights, or else from the model hub."""

import os
import re
from pathlib import Path

import torch

from rsd2.errors import FileError, Rsd2Error
from rsd2.io.cache import cache_folder
from rsd2.io.model_file import read_state_dict

FOLDER_VARIABLE = "RSD2_WEIGHTS"
_FILES = ("model.safetensors", "pytorch_model.bin")  # in a download of a model's repository


class UnavailableError(Rsd2Error):
    """The weights are neither on this machine nor to be had from the hub."""


def hub_name(source: str) -> str | None:
    """The name on the hub, such as "timm/resnet18.a1_in1k", of the weights that `source` means. None for a path."""
    if not source:  # YAML's null is no weights too
        return None
    name = re.sub("^hf[-_]hub:", "", source)
    is_file = Path(name).suffix in (".pth", ".pt", ".pkl", ".bin", ".safetensors")
    if not re.fullmatch(r"timm/\w[\w.-]*", name, re.ASCII) or is_file or os.path.exists(source):
        return None
    if "." not in name:  # timm's own choice among a network's weights
        import timm

        if timm.is_model_pretrained(network := name.removeprefix("timm/")):
            return str(timm.get_pretrained_cfg_value(network, "hf_hub_id") or name)
    return name


def network_of(name: str) -> str:
    """As "resnet18" is of "timm/resnet18.a1_in1k"."""
    return name.removeprefix("timm/").partition(".")[0]


def read_pretrained(source: str) -> dict[str, torch.Tensor]:
    """The tensors of a name on the hub, of a file, or of a folder that holds a model's repository."""
    if name := hub_name(source):
        return _by_name(name)
    path = Path(source).expanduser()
    if path.is_dir():
        if not (file := _file_in(path)):
            raise FileError(path, f"holds no weights: there is no {' or '.join(_FILES)}")
        return read_state_dict(file)
    return read_state_dict(path)


def _by_name(name: str) -> dict[str, torch.Tensor]:
    import timm.models
    from huggingface_hub import try_to_load_from_cache

    folder = Path(os.environ.get(FOLDER_VARIABLE) or cache_folder() / "weights").expanduser() / name
    # The hub's cache is asked first, since its client may retry for a long time before it turns there.
    if isinstance(file := _file_in(folder) or try_to_load_from_cache(name, _FILES[0]), str | Path):
        return read_state_dict(Path(file))
    try:
        return dict(timm.models.load_state_dict_from_hf(name))
    except Exception as error:  # the hub's client and its HTTP library have many types
        raise UnavailableError(_remedy(name, folder, error)) from error


def _remedy(name: str, folder: Path, error: Exception) -> str:
    import timm

    network = network_of(name)
    if not timm.is_model(network):
        return f"there are no weights {name}: timm has no such network, and there is no such file"
    if not timm.is_model_pretrained(name.removeprefix("timm/")):
        return f"there are no weights {name}; timm has {', '.join(timm.list_pretrained(f'{network}.*')) or 'none'}"
    return (
        f"the model hub did not give the weights {name} ({type(error).__name__}). "
        f"Download https://huggingface.co/{name}/resolve/main/{_FILES[0]} on any machine, and put it in {folder}. "
        f"The variable {FOLDER_VARIABLE} names another folder in place of {folder.parent.parent}"
    )


def _file_in(folder: Path) -> Path | None:
    return next((folder / name for name in _FILES if (folder / name).is_file()), None)
