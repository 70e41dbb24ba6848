"""Load a generator from the EESRGAN authors' files, from ESRGAN's or BasicSR's, or from an rsd2 model file."""

import logging
import re
from pathlib import Path

import torch

from rsd2.errors import FileError
from rsd2.io.model_file import read_state_dict

logger = logging.getLogger(__name__)

_RELEASED_STATISTICS = {"mean": (0.3442, 0.3708, 0.3476), "std": (0.1232, 0.1230, 0.1284)}
_UPSAMPLER = {"upconv1": 0, "conv_up1": 0, "upconv2": 1, "conv_up2": 1, "HRconv": 2, "conv_hr": 2, "conv_last": 3}
_FIRST_ESRGAN = {"0": "conv_first", "3": "upconv1", "6": "upconv2", "8": "HRconv", "10": "conv_last"}


def load_generator(generator: torch.nn.Module, source: str) -> None:
    """Load the file `source` into `generator`, or raise FileError if it does not fit.

    An ESRGAN file leaves the edge network as initialised. Any foreign file leaves the PReLU slopes, which start at
    its LeakyReLU's 0.2.
    """
    tensors = read_state_dict(Path(source))
    own = generator.state_dict()
    if not own:
        raise FileError(source, "cannot be loaded, since this MODEL.SR.NETWORK has no weights")
    if any(name.startswith("generator.") for name in tensors):
        loaded = {name.removeprefix("generator."): t for name, t in tensors.items() if name.startswith("generator.")}
    elif getattr(generator, "residual", False):
        raise FileError(source, "was not trained as a residual over bicubic: set MODEL.SR.RESIDUAL False")
    else:
        loaded = {_translate(name): tensor for name, tensor in tensors.items()}
        if any(name.startswith("netRG.") for name in tensors):
            loaded |= {key: torch.tensor(values).view(3, 1, 1) for key, values in _RELEASED_STATISTICS.items()}

    _check_fit(loaded, own, source)
    generator.load_state_dict(loaded, strict=False)
    unused = [name for name in loaded if name not in own]
    count = len(loaded) - len(unused)
    logger.info("Loaded %d generator tensors from %s. Unused: %s", count, source, ", ".join(unused) or "none")


def _check_fit(loaded: dict[str, torch.Tensor], own: dict[str, torch.Tensor], source: str) -> None:
    """Refuse a file that lacks a tensor, has one of another shape, or has more blocks than the generator."""
    has_edges = any(name.startswith("edges.") for name in loaded)
    for name, target in own.items():
        optional = (
            ".activations." in name or name in _RELEASED_STATISTICS or (name.startswith("edges.") and not has_edges)
        )
        if name not in loaded and not optional:
            raise FileError(source, f"has nothing for the generator's {name}; check MODEL.SR.BLOCKS")
        if name in loaded and loaded[name].shape != target.shape:
            raise FileError(
                source, f"has {tuple(loaded[name].shape)} for {name}, which is {tuple(target.shape)} in the config"
            )
    own_parts = {name.split(".")[0] for name in own}
    for name in loaded:
        if name not in own and ".groups." in name and name.split(".")[0] in own_parts:
            raise FileError(source, f"has more than the config's generator, such as {name}; check MODEL.SR")


def _translate(name: str) -> str:
    """Return our name for a foreign tensor. One that has no place here keeps its own."""
    if match := re.fullmatch(r"netE\.(beginEdgeConv|maskConv)\.conv_layer(\d)\.(\w+)", name):
        return f"edges.{'stem' if match[1] == 'beginEdgeConv' else 'mask'}.{int(match[2]) - 1}.{match[3]}"
    if match := re.fullmatch(r"netE\.denseNet\.(HRconv|conv_last)\.(\w+)", name):
        return f"edges.dense.{int(match[1] == 'conv_last')}.{match[2]}"
    if match := re.fullmatch(r"netE\.(?:finalConv|denseNet(?!\.upconv))\.(.*)", name):
        return f"edges.{_translate(match[1])}"

    name = name.removeprefix("netRG.")
    if match := re.fullmatch(r"model\.(\d+)\.(weight|bias)", name):  # ESRGAN's first release numbers its layers
        name = f"{_FIRST_ESRGAN.get(match[1], match[1])}.{match[2]}"
    name = re.sub(r"^model\.1\.sub\.\d+\.(?=weight|bias)", "trunk_conv.", name)
    if match := re.fullmatch(
        r"(?:RRDB_trunk|body|model\.1\.sub)\.(\d+)\.(?:RDB|rdb)(\d)\.conv(\d)(?:\.0)?\.(\w+)", name
    ):
        return f"trunk.groups.{match[1]}.{int(match[2]) - 1}.convs.{int(match[3]) - 1}.{match[4]}"
    layer, _, kind = name.partition(".")
    if layer in _UPSAMPLER:
        return f"upsampler.{_UPSAMPLER[layer]}.{kind}"
    ends = {"conv_first": "trunk.first", "trunk_conv": "trunk.last", "conv_body": "trunk.last"}
    return f"{ends[layer]}.{kind}" if layer in ends else name
