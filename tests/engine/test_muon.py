import pytest
import torch
from detectron2.modeling import build_model
from torch.testing import assert_close

import rsd2
from rsd2.engine.muon import Muon, orthogonalized
from rsd2.engine.solver import build_optimizers


@pytest.mark.parametrize("shape", [(16, 40), (40, 16)])
@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_orthogonalizing_keeps_the_singular_vectors_and_evens_the_values(shape, size):
    u, _, vt = torch.linalg.svd(torch.randn(shape, generator=torch.Generator().manual_seed(0)), full_matrices=False)
    values = u.T @ orthogonalized(torch.stack([u * size * torch.logspace(0, -2, 16) @ vt, u @ vt]))[0] @ vt.T
    assert_close(values, values.diag().diag(), atol=1e-3, rtol=0)
    assert 0.65 < values.diag().min() <= values.diag().max() < 1.25
    assert not orthogonalized(torch.zeros(1, *shape)).any()


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this PyTorch has no Muon")
def test_steps_match_pytorchs_which_takes_only_matrices():
    start, *gradients = torch.randn(5, 16, 4, 3, 3, generator=torch.Generator().manual_seed(0))
    ours = start.clone(memory_format=torch.channels_last)
    theirs = start.flatten(1).clone()
    optimizers = (
        Muon([{"params": [ours], "weight_decay": 0.3}], 0.1, 0.9),
        torch.optim.Muon([theirs], 0.1, weight_decay=0.3, momentum=0.9, adjust_lr_fn="match_rms_adamw"),
    )
    for gradient in gradients:
        ours.grad = gradient.clone()
        theirs.grad = gradient.flatten(1).clone()
        for optimizer in optimizers:
            optimizer.step()
    assert_close(ours.flatten(1), theirs, atol=0.005, rtol=0)  # theirs is in bfloat16


def test_every_parameter_has_one_optimizer_and_outputs_and_depthwise_filters_have_adam():
    cfg = rsd2.load_config("Fusion/tuned.yaml", ["MODEL.DEVICE", "cpu", "MODEL.ROI_HEADS.NUM_CLASSES", 30])
    model = build_model(cfg)
    names = {parameter: name for name, parameter in model.named_parameters() if parameter.requires_grad}
    adam, muon = ([names[p] for g in one.param_groups for p in g["params"]] for one in build_optimizers(cfg, model))
    assert sorted(adam + muon) == sorted(names.values())
    assert {"head.predictors.0.weight", "backbone.body.blocks.4.0.conv_dw.weight"} <= set(adam)
    assert {"head.towers.0.0.weight", "backbone.body.blocks.4.0.conv_pw.weight"} <= set(muon)
