"""Optimizers and learning rates."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from detectron2.config import CfgNode

from rsd2.engine.muon import Muon, suits_muon
from rsd2.engine.stages import Stage
from rsd2.errors import require_choice
from rsd2.modeling.contract import parameter_groups
from rsd2.ops.precision import has_bfloat16

# Adam moves every weight by about the rate, and an offset sums thousands. At the full rate, samples soon leave the map.
_ADAM_OFFSET_FACTOR = 0.01
_ALWAYS_ALLOWED_STEPS = 600


def most_steps(cfg: CfgNode, records: Sequence[dict[str, Any]]) -> float:
    """Return the steps beyond which a model would only learn these labels by heart, and get worse on other ground."""
    objects = sum(len(record.get("annotations", [])) + len(record.get("points", [])) for record in records)
    objects = min(objects, cfg.DATASETS.MAX_OBJECTS or objects)
    return (
        max(_ALWAYS_ALLOWED_STEPS, cfg.SOLVER.STEPS_PER_OBJECT * objects) if cfg.SOLVER.STEPS_PER_OBJECT else math.inf
    )


def build_optimizers(cfg: CfgNode, model: torch.nn.Module) -> list[torch.optim.Optimizer]:
    """Return the optimizers of the trainable parameters.

    A discriminator has its own, and so has what does not suit Muon.
    """
    kind = cfg.SOLVER.OPTIMIZER
    require_choice("SOLVER.OPTIMIZER", kind, ("SGD", "Adam", "AdamW", "Muon"))
    group_of = parameter_groups(model)
    by_optimizer: dict[tuple[bool, str], dict[str, torch.nn.Parameter]] = defaultdict(dict)
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            own_kind = "AdamW" if kind == "Muon" and not suits_muon(name, parameter) else kind
            by_optimizer[group_of[name] == "discriminator", own_kind][name] = parameter
    # Sorted, since a checkpoint holds their states in this order.
    return [
        _build_optimizer(own_kind, cfg.SOLVER, parameters, group_of)
        for (_, own_kind), parameters in sorted(by_optimizer.items())
    ]


def _build_optimizer(
    kind: str, solver: CfgNode, parameters: dict[str, torch.nn.Parameter], group_of: Mapping[str, str]
) -> torch.optim.Optimizer:
    """Each group carries an "lr_factor" for the schedule. Biases and norms take SOLVER.WEIGHT_DECAY_NORM."""
    factors = {
        "backbone": solver.BACKBONE_LR_FACTOR,
        "generator": solver.GENERATOR_LR_FACTOR,
        "discriminator": solver.GENERATOR_LR_FACTOR,
    }
    grouped = defaultdict(list)
    for name, parameter in parameters.items():
        factor = factors.get(group_of[name], 1.0)
        if ".offset." in name and kind != "SGD":
            factor *= _ADAM_OFFSET_FACTOR
        decay = solver.WEIGHT_DECAY if parameter.ndim > 1 else solver.WEIGHT_DECAY_NORM
        grouped[factor, decay].append(parameter)
    groups = [
        {"params": params, "lr_factor": factor, "weight_decay": decay} for (factor, decay), params in grouped.items()
    ]
    if kind == "Muon":
        is_quick = solver.BFLOAT16 and has_bfloat16(next(iter(parameters.values())).device)
        return Muon(groups, solver.BASE_LR, solver.MOMENTUM, torch.bfloat16 if is_quick else None)
    if kind == "SGD":
        return torch.optim.SGD(groups, solver.BASE_LR, solver.MOMENTUM, nesterov=solver.NESTEROV)
    adam = torch.optim.AdamW if kind == "AdamW" else torch.optim.Adam
    return adam(groups, solver.BASE_LR, fused=True)


class LearningRate:
    """Warm-up and decay, which start anew in each stage. SOLVER.STEPS count from the start of the run."""

    def __init__(self, cfg: CfgNode) -> None:
        self.solver = cfg.SOLVER
        names = ("WarmupCosineLR", "WarmupMultiStepLR", "WarmupPlateauLR")
        require_choice("SOLVER.LR_SCHEDULER_NAME", self.solver.LR_SCHEDULER_NAME, names)
        self._restart()

    def at(self, step: int, stage: Stage) -> float:
        """Return the rate of a step, counted from the start of the run, before each group's own factor."""
        solver = self.solver
        done = step - stage.steps.start
        if solver.LR_SCHEDULER_NAME == "WarmupCosineLR":
            end = solver.get("BASE_LR_END", 0.0) / solver.BASE_LR if solver.BASE_LR else 0
            decay = end + (1 - end) * (1 + math.cos(math.pi * done / len(stage.steps))) / 2
        elif solver.LR_SCHEDULER_NAME == "WarmupMultiStepLR":
            decay = solver.GAMMA ** sum(stage.steps.start < milestone <= step for milestone in solver.STEPS)
        else:
            decay = solver.GAMMA ** self._plateau["drops"]
        warmup_steps = min(solver.WARMUP_ITERS, len(stage.steps) // 4)  # so that a short run gets up to speed
        warmup = solver.WARMUP_FACTOR + (1 - solver.WARMUP_FACTOR) * done / warmup_steps if done < warmup_steps else 1
        return float(solver.BASE_LR * stage.lr_factor * decay * warmup)

    def observe(self, step: int, stage: Stage, loss: float) -> None:
        """Follow the training loss, for decay on plateau."""
        state = self._plateau
        state["sum"] += loss
        if step == stage.steps[-1]:
            self._restart()
        elif (step - stage.steps.start + 1) % self.solver.PLATEAU.EPOCH_STEPS == 0:
            state["stale"] = 0 if state["sum"] < state["best"] else state["stale"] + 1
            state["best"] = min(state["best"], state["sum"])
            state["sum"] = 0.0
            if state["stale"] >= self.solver.PLATEAU.PATIENCE:
                state["drops"] = state["drops"] + 1
                state["stale"] = 0

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs for decay on plateau."""
        return dict(self._plateau)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Carry on from a `state_dict`."""
        self._plateau = dict(state)

    def _restart(self) -> None:
        self._plateau = {"sum": 0.0, "best": math.inf, "stale": 0, "drops": 0}
