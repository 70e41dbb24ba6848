"""A schedule is a list of stages: how long, what is frozen, which losses count, and how fast it learns."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import torch
from detectron2.config import CfgNode

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.contract import want_losses

_DEFAULTS: dict[str, Any] = {
    "NAME": "",
    "SHARE": 1.0,
    "FREEZE": (),
    "LOSSES": (),
    "LR_FACTOR": 1.0,
    "CROP_SIZE": 0,
    "LEVELS": 0,
}


@dataclass(frozen=True)
class Stage:
    """A span of steps, and what trains in it."""

    name: str
    steps: range
    freeze: tuple[str, ...] = ()  # module names, such as "backbone"
    losses: tuple[str, ...] = ()  # empty: all
    lr_factor: float = 1.0
    crop_size: int = 0  # 0: INPUT.SAMPLER.SIZE
    levels: int = 0  # crops are of so many of the pyramid's finest levels. 0: of all

    def frozen_modules(self, model: torch.nn.Module) -> list[torch.nn.Module]:
        """Return the modules that `freeze` names. A wrong name raises Rsd2Error."""
        try:
            # A part that a setting has left out is None.
            return [model.get_submodule(name) for name in self.freeze if getattr(model, name, True) is not None]
        except AttributeError as error:
            raise Rsd2Error(f"stage {self.name} cannot freeze {list(self.freeze)}: {error}") from error

    def prepare(self, model: torch.nn.Module, trainable: list[torch.nn.Parameter]) -> None:
        """Put the model in training mode, but for what is frozen, whose norm statistics also hold."""
        model.train()
        want_losses(model, self.losses)
        for parameter in trainable:
            parameter.requires_grad_(True)
        for module in self.frozen_modules(model):
            module.requires_grad_(False)
            hold_norms(module)

    def select(self, losses: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """Return those of a model's `losses` that count in this stage."""
        for name in self.losses:
            require_choice(f"a loss of stage {self.name}", name, losses)
        if not any(losses[name].requires_grad for name in self.losses or losses):
            raise Rsd2Error(f"stage {self.name} has nothing to train: check its FREEZE and LOSSES")
        return {name: losses[name] for name in self.losses or losses}


def hold_norms(module: torch.nn.Module) -> None:
    """Make batch norm use its stored statistics. Not `module.eval()`: an RPN or head must still return its losses."""
    for layer in module.modules():
        if getattr(layer, "track_running_stats", False):
            layer.training = False


def build_stages(cfg: CfgNode) -> list[Stage]:
    """Share SOLVER.MAX_ITER among SOLVER.STAGES."""
    entries = []
    for entry in cfg.SOLVER.STAGES or [{}]:
        if not isinstance(entry, dict):
            raise Rsd2Error(f"each of SOLVER.STAGES is a mapping, but one is {entry!r}")
        for key in entry:
            require_choice("a key of SOLVER.STAGES", key, _DEFAULTS)
        entries.append(_DEFAULTS | entry)
    shares = [entry["SHARE"] for entry in entries]
    if min(shares) < 0 or sum(shares) <= 0:
        raise Rsd2Error(f"the shares of SOLVER.STAGES must be positive, but are {shares}")
    ends = [round(cfg.SOLVER.MAX_ITER * share / sum(shares)) for share in accumulate(shares)]
    return [
        Stage(
            name=entry["NAME"] or str(number),
            steps=range(*span),
            freeze=tuple(entry["FREEZE"]),
            losses=tuple(entry["LOSSES"]),
            lr_factor=entry["LR_FACTOR"],
            crop_size=entry["CROP_SIZE"],
            levels=entry["LEVELS"],
        )
        for number, (entry, span) in enumerate(zip(entries, pairwise([0, *ends]), strict=True), 1)
    ]
