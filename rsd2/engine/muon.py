"""Muon (Jordan et al. 2024). PyTorch's and timm's work in bfloat16, which most CPUs have to emulate."""

from typing import Any

import torch

_QUINTIC = 3.4445, -4.7750, 2.0315  # five rounds of it take any singular value in (0.002, 1] to near 1
_STEP_RMS = 0.2  # about that of Adam's steps, so that the two can share a rate


def suits_muon(name: str, parameter: torch.Tensor) -> bool:
    """Tell whether it mixes hidden channels. Depthwise filters, first layers and outputs are better left to Adam."""
    return parameter.ndim > 1 and min(parameter.shape[:2]) >= 16 and not any(p in name for p in ("pred", ".offset."))


def orthogonalized(matrix: torch.Tensor) -> torch.Tensor:
    """Return U @ V.T of the singular value decomposition, roughly, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalized(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = x.addmm(gram.addmm(gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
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
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                mean = self.state[parameter].setdefault("momentum", torch.zeros_like(parameter))
                mean.lerp_(parameter.grad, 1 - group["momentum"])
                ahead = parameter.grad.lerp(mean, group["momentum"]).flatten(1)
                direction = orthogonalized(ahead.to(self.precision or ahead.dtype))
                parameter.mul_(1 - group["lr"] * group["weight_decay"])
                length = group["lr"] * _STEP_RMS * max(direction.shape) ** 0.5
                parameter.sub_(direction.reshape(parameter.shape), alpha=length)
