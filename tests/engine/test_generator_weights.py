import re

import pytest
import torch
from spandrel.architectures.ESRGAN import ESRGAN
from torch.nn import functional as F
from torch.testing import assert_close

from rsd2 import Rsd2Error
from rsd2.engine.generator_weights import load_generator
from rsd2.modeling.super_resolution.networks import Generator
from rsd2.ops import reference

ESRGAN_NAMES = ("conv_first", "RRDB_trunk", "RDB", "trunk_conv", "upconv1", "upconv2", "HRconv", "conv_last")
BASICSR_NAMES = ("conv_first", "body", "rdb", "conv_body", "conv_up1", "conv_up2", "conv_hr", "conv_last")
IMAGE = torch.rand(1, 3, 9, 7, generator=torch.Generator().manual_seed(0))


def spandrels(channels=3, blocks=2):
    model = ESRGAN(in_nc=channels, out_nc=3, num_filters=64, num_blocks=blocks, scale=4).eval()
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.03)
    return model


def renamed(model, names):
    first, body, block, last, *tail = names
    result = {}
    for name, tensor in model.state_dict().items():
        name = re.sub(r"model\.1\.sub\.(\d+)\.RDB(\d)\.(conv\d)\.0", rf"{body}.\1.{block}\2.\3", name)
        name = re.sub(r"model\.1\.sub\.\d+", last, name)
        for number, new in zip((0, 3, 6, 8, 10), (first, *tail), strict=True):
            name = name.replace(f"model.{number}.", f"{new}.")
        result[name] = tensor
    return result


@pytest.mark.parametrize("layout", ["first ESRGAN", "ESRGAN", "BasicSR"])
@pytest.mark.parametrize("prelu", [False, True])
def test_the_generator_equals_spandrels_on_the_same_weights(tmp_path, layout, prelu):
    theirs = spandrels()
    ours = Generator(groups=2, edge_groups=1, prelu=prelu)
    files = {
        "first ESRGAN": theirs.state_dict(),
        "ESRGAN": renamed(theirs, ESRGAN_NAMES),
        "BasicSR": {"params_ema": renamed(theirs, BASICSR_NAMES)},
    }
    torch.save(files[layout], tmp_path / "g.pth")
    load_generator(ours, str(tmp_path / "g.pth"))
    assert_close(ours(IMAGE).intermediate, theirs(IMAGE))


def test_the_authors_file_gives_the_network_that_its_layer_list_describes(tmp_path):
    generator = spandrels()
    dense = spandrels(64, 1)
    file = {f"netRG.{name}": tensor for name, tensor in renamed(generator, ESRGAN_NAMES).items()}
    file |= {f"netE.denseNet.{name}": tensor for name, tensor in renamed(dense, ESRGAN_NAMES).items()}
    chains = {
        "beginEdgeConv": ([f"conv_layer{n}" for n in range(1, 7)], [3, 64, 64, 128, 128, 256, 64]),
        "denseNet": (["HRconv", "conv_last"], [64, 64, 256]),
        "maskConv": ([f"conv_layer{n}" for n in range(1, 4)], [64, 64, 128, 256]),
        "finalConv": (["upconv1", "upconv2", "HRconv", "conv_last"], [256, 128, 128, 64, 3]),
    }
    for part, (layers, widths) in chains.items():
        for layer, before, after in zip(layers, widths, widths[1:], strict=False):
            file[f"netE.{part}.{layer}.weight"] = torch.randn(after, before, 3, 3) / (2 * before**0.5)
            file[f"netE.{part}.{layer}.bias"] = torch.randn(after) / 10
    torch.save(file, tmp_path / "G.pth")

    def through(part, x):
        for layer in chains[part][0]:
            x = F.interpolate(x, scale_factor=2) if layer.startswith("up") else x
            stride = 2 if part == "beginEdgeConv" and layer[-1] in "35" else 1
            x = F.conv2d(x, file[f"netE.{part}.{layer}.weight"], file[f"netE.{part}.{layer}.bias"], stride, 1)
            x = x if (part, layer) == ("finalConv", "conv_last") else F.leaky_relu(x, 0.2)
        return x

    mean, std = torch.tensor([[0.3442, 0.3708, 0.3476], [0.1232, 0.1230, 0.1284]]).view(2, 3, 1, 1)
    intermediate = generator((IMAGE - mean) / std)
    stem = through("beginEdgeConv", edges := reference.laplacian(intermediate))
    learned = through(
        "finalConv", through("denseNet", dense.model[:2](stem)) * (1 + through("maskConv", stem).sigmoid())
    )
    ours = Generator(groups=2, edge_groups=1)
    load_generator(ours, str(tmp_path / "G.pth"))
    assert_close(ours(IMAGE).final, (intermediate + learned - edges) * std + mean, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": 1}, "more than"),
        ({"groups": 3}, "has nothing for"),
        ({"width": 8}, "in the config"),
        ({"residual": True}, "RESIDUAL"),
    ],
)
def test_a_file_of_another_size_is_refused(tmp_path, arguments, message):
    torch.save(spandrels().state_dict(), tmp_path / "g.pth")
    with pytest.raises(Rsd2Error, match=message):
        load_generator(Generator(**{"groups": 2, "edge_groups": 0} | arguments), str(tmp_path / "g.pth"))
