import pytest
import torch

import rsd2
from rsd2.engine.solver import LearningRate
from rsd2.engine.stages import build_stages
from tests.modeling.tiny import TINY_BACKBONE, parts_changed, start_training


def rates(losses, *opts):
    cfg = rsd2.load_config(
        "Base.yaml", ["SOLVER.BASE_LR", 1, "SOLVER.WARMUP_ITERS", 0, "SOLVER.MAX_ITER", len(losses), *opts]
    )
    schedule = LearningRate(cfg)
    result = []
    for stage in build_stages(cfg):
        for step in stage.steps:
            result.append(schedule.at(step, stage))
            schedule.observe(step, stage, losses[step])
    return result


def test_decay_on_plateau_matches_pytorchs():
    losses = [9, 8, 8, 9, 7, 7, 7, 7, 8, 9, 6, 7, 7, 7]
    optimizer = torch.optim.SGD([torch.zeros(1)], 1)
    expected = []
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=2, threshold=0)  # it waits one more
    for loss in losses:
        expected += [optimizer.param_groups[0]["lr"]] * 2
        scheduler.step(loss)
    opts = [
        "SOLVER.LR_SCHEDULER_NAME",
        "WarmupPlateauLR",
        "SOLVER.PLATEAU.EPOCH_STEPS",
        2,
        "SOLVER.PLATEAU.PATIENCE",
        3,
    ]
    assert rates([loss for loss in losses for _ in range(2)], *opts) == pytest.approx(expected)
    assert expected[-1] < 1


def test_each_stage_has_its_share_and_its_own_cosine():
    stages = [{"SHARE": 1}, {"SHARE": 0}, {"SHARE": 2, "LR_FACTOR": 0.1}]
    result = rates([0] * 6, "SOLVER.LR_SCHEDULER_NAME", "WarmupCosineLR", "SOLVER.STAGES", stages)
    assert result == pytest.approx([1, 0.5, 0.1, 0.08536, 0.05, 0.01464], abs=1e-5)


def test_warm_up_and_milestones():
    result = rates([0] * 8, "SOLVER.WARMUP_ITERS", 2, "SOLVER.WARMUP_FACTOR", 0, "SOLVER.STEPS", (4, 7))
    assert result == pytest.approx([0, 0.5, 1, 1, 0.1, 0.1, 0.1, 0.01])


@pytest.mark.parametrize(("wanted", "supported"), [(True, True), (True, False), (False, True)])
def test_bfloat16_is_used_only_where_it_is_wanted_and_quick(synthetic, monkeypatch, wanted, supported):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: supported, raising=False)
    opts = [*TINY_BACKBONE, "SOLVER.OPTIMIZER", "Muon", "SOLVER.BFLOAT16", wanted]
    trainer, _ = start_training("Fusion/cpu.yaml", synthetic, *opts)
    types = []
    trainer.model.head.predictors[0].register_forward_hook(lambda _, __, output: types.append(output.dtype))
    assert parts_changed(trainer) == {"1": {"backbone", "head"}}
    assert types == [torch.bfloat16 if wanted and supported else torch.float32]
    assert {parameter.dtype for parameter in trainer.model.parameters()} == {torch.float32}
