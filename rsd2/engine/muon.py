"""Muon (Jordan et al. 2024). PyTorch's and timm's work in bfloat16, which most CPUs have to emulate."""

from collections import defaultdict
from typing import Any

import torch

_QUINTIC = 3.4445, -4.7750, 2.0315  # five rounds of it take any singular value in (0.002, 1] to near 1
_STEP_RMS = 0.2  # about that of Adam's steps, so that the two can share a rate


def suits_muon(name: str, parameter: torch.Tensor) -> bool:
    """Tell whether it mixes hidden channels. Depthwise filters, first layers and outputs are better left to Adam."""
    return parameter.ndim > 1 and min(parameter.shape[:2]) >= 16 and not any(p in name for p in ("pred", ".offset."))


def orthogonalized(matrices: torch.Tensor) -> torch.Tensor:
    """Return U @ V.T of the singular value decomposition of each (B, M, N), roughly, by Newton-Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalized(matrices.mT).mT
    linear, cubic, quintic = _QUINTIC
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, with each layer's step made as long in its weak directions as in its strong ones."""

    def __init__(self, groups: Any, lr: float, momentum: float, precision: torch.dtype | None = None) -> None:
        """Steps are orthogonalized in `precision`, by default the parameters' own."""
        super().__init__(groups, {"lr": lr, "momentum": momentum, "weight_decay": 0.0})
        self.precision = precision

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        """Move each parameter that has a gradient."""
        for group in self.param_groups:
            by_shape = defaultdict(list)  # a small layer by itself would cost more in calls than in sums
            for parameter in group["params"]:
                if parameter.grad is not None:
                    by_shape[parameter.shape].append(parameter)
            for parameters in by_shape.values():
                ahead = torch.stack([self._look_ahead(parameter, group["momentum"]) for parameter in parameters])
                length = group["lr"] * _STEP_RMS * max(ahead.shape[1:]) ** 0.5
                for parameter, direction in zip(parameters, orthogonalized(ahead), strict=True):
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                    parameter.sub_(direction.reshape(parameter.shape), alpha=length)

    def _look_ahead(self, parameter: Any, momentum: float) -> torch.Tensor:
        """Add its gradient to its momentum, and return Nesterov's step as a matrix."""
        if "momentum" not in (state := self.state[parameter]):
            state["momentum"] = torch.zeros_like(parameter)
        state["momentum"].lerp_(parameter.grad, 1 - momentum)
        return parameter.grad.lerp(state["momentum"], momentum).to(self.precision or parameter.dtype).flatten(1)
