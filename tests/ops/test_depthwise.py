import copy

import pytest
import timm
import torch
from timm.layers import BatchNormAct2d
from timm.models._efficientnet_blocks import InvertedResidual
from torch import nn
from torch.nn import functional as F

from rsd2.modeling.backbone import TimmBackbone
from rsd2.modeling.inverted_residual import FusedInvertedResidual
from rsd2.ops import native
from rsd2.ops.depthwise import normed_depthwise


def assert_near(ours, theirs):
    torch.testing.assert_close(ours.double(), theirs.double(), rtol=1e-3, atol=2e-4 * max(1, theirs.abs().max().item()))


@pytest.mark.parametrize("seed", range(24))
def test_a_fused_block_equals_timms_in_outputs_gradients_and_statistics(seed, monkeypatch):
    torch.manual_seed(seed)
    size = (3, 5)[seed % 2]
    stride = (1, 2)[seed // 2 % 2]
    padding = ("same", "")[seed // 4 % 2]
    theirs = InvertedResidual(8, 8, size, stride, pad_type=padding, exp_ratio=4, act_layer=nn.ReLU6)
    for layer in theirs.modules():
        if isinstance(layer, BatchNormAct2d):
            layer.weight.data.normal_(0, 3)
            layer.bias.data.normal_(2, 2)
            layer.running_var.uniform_(0.5, 2)
            layer.train(bool(torch.rand(()) < 0.6))
    ours = FusedInvertedResidual(copy.deepcopy(theirs))
    theirs = theirs.double()
    x = torch.randn(4, 8, *torch.randint(1, 22, (2,)).tolist(), requires_grad=True)
    called = []
    call = native.call
    monkeypatch.setattr(native, "call", lambda name, *rest: (called.append(name), call(name, *rest)))

    result = ours(x)
    wanted = theirs(x.double())
    assert_near(result, wanted)
    weights = torch.randn_like(result)
    gradients = [
        torch.autograd.grad((y * weights).sum(), [x, *block.parameters()])
        for y, block in ((result, ours), (wanted, theirs))
    ]
    for pair in (*zip(*gradients, strict=True), *zip(ours.buffers(), theirs.buffers(), strict=True)):
        assert_near(*pair)
    with torch.no_grad():
        assert_near(ours.eval()(x), theirs.eval()(x.double()))
    assert called == ["depthwise", "depthwise_backward", "depthwise"]


def test_the_backbone_keeps_timms_names_and_features():
    ours = TimmBackbone(name="tf_efficientnet_lite0", out_features=["s32"])
    theirs = timm.create_model("tf_efficientnet_lite0", features_only=True)
    assert sum(isinstance(layer, FusedInvertedResidual) for layer in ours.modules()) == 15
    assert list(ours.body.state_dict()) == list(theirs.state_dict())
    theirs.load_state_dict(ours.body.state_dict())
    x = torch.randn(2, 3, 97, 130)
    assert_near(ours(x)["s32"], theirs(x)[-1])


def test_blocks_with_other_layers_are_left_alone():
    backbone = TimmBackbone(name="efficientnet_b0", out_features=["s32"])
    assert not any(isinstance(layer, FusedInvertedResidual) for layer in backbone.modules())


def plain_chain(size=3, stride=1, channels=32):
    conv = nn.Conv2d(channels, channels, size, stride, size // 2, groups=channels, bias=False)
    return nn.BatchNorm2d(channels), conv, nn.BatchNorm2d(channels)


@pytest.mark.parametrize(("size", "stride"), [(3, 1), (3, 2), (5, 1), (5, 2)])
def test_in_bfloat16_the_chain_differs_from_pytorchs_doubles_by_rounding_alone(size, stride):
    torch.manual_seed(0)
    layers = nn.Sequential(*plain_chain(size, stride))
    layers[0].bias.data.normal_()  # with none, the second norm would undo the first's weight, whose gradient would be 0
    before, conv, after = reference = copy.deepcopy(layers).double()
    x = torch.randn(4, 32, 13, 10).bfloat16().requires_grad_()
    result = normed_depthwise(x, *layers, (size // 2, size // 2))
    wanted = F.relu6(after(conv(F.relu6(before(x.double())))))
    weights = torch.randn_like(result)
    ours = result, *torch.autograd.grad(result, [x, *layers.parameters()], weights)
    theirs = wanted, *torch.autograd.grad(wanted, [x, *reference.parameters()], weights.double())
    assert [tensor.dtype for tensor in ours] == [torch.bfloat16] * 2 + [torch.float32] * 5
    for mine, exact in zip(ours, theirs, strict=True):
        assert (mine - exact).norm() < 0.06 * exact.norm()


def test_bfloat16_is_rounded_as_pytorch_does_and_keeps_nan():
    torch.manual_seed(0)
    layers = nn.Sequential(*plain_chain()).eval()
    x = torch.randn(2, 32, 9, 9).bfloat16()
    x[0, 0, 0, 0] = torch.nan
    with torch.no_grad():
        result, wanted = (normed_depthwise(values, *layers, (1, 1)) for values in (x, x.float()))
    assert wanted.isnan().any()
    torch.testing.assert_close(result, wanted.bfloat16(), rtol=0, atol=0, equal_nan=True)
