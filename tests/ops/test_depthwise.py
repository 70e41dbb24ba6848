import copy

import pytest
import timm
import torch
from timm.layers import BatchNormAct2d
from timm.models._efficientnet_blocks import InvertedResidual
from torch import nn

from rsd2.modeling.backbone import TimmBackbone
from rsd2.modeling.inverted_residual import FusedInvertedResidual
from rsd2.ops import native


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
