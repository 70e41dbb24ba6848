"""A quick check of a device's kernels against the references, for `rsd2 doctor`."""

from collections.abc import Callable

import torch

from rsd2 import ops
from rsd2.ops import reference


def disagreements(device: str) -> list[str]:
    """What differs from the reference on the CPU, or fails to run."""
    generator = torch.Generator().manual_seed(0)
    sr, hr = torch.rand(2, 2, 3, 70, 45, generator=generator)
    corners = torch.rand(400, 2, generator=generator) * 100
    boxes = torch.cat([corners, corners + 30], dim=1)
    scores = torch.rand(400, generator=generator)
    labels = torch.arange(400) % 3
    rotated = torch.cat([corners, torch.tensor([40.0, 15]).expand(400, 2), 360 * scores[:, None]], dim=1)

    def with_gradient(function: Callable[..., object], where: str, *images: torch.Tensor) -> list[torch.Tensor]:
        first, *others = (image.to(where, copy=True) for image in images)
        output = function(first.requires_grad_(), *others)
        result = torch.stack(output) if isinstance(output, tuple) else torch.as_tensor(output)
        (gradient,) = torch.autograd.grad(result.square().mean(), first)
        return [result.detach().cpu(), gradient.cpu() * first.numel()]

    def suppress(
        function: Callable[..., tuple[torch.Tensor, torch.Tensor]], shapes: torch.Tensor
    ) -> tuple[object, object]:
        kept, new_scores = function(shapes.to(device), scores.to(device), labels.to(device), score_threshold=0.01)
        wanted = reference.soft_nms_scores(shapes, scores, labels, "gaussian", 0.45, 0.5, 0.01, 400)
        return torch.zeros(400).index_put_((kept.cpu(),), new_scores.cpu()), wanted.clamp(min=0).float()

    pairs: dict[str, Callable[[], tuple[object, object]]] = {
        "laplacian": lambda: (with_gradient(ops.laplacian, device, sr), with_gradient(reference.laplacian, "cpu", sr)),
        "consistency_loss": lambda: (
            with_gradient(ops.consistency_loss, device, sr, hr),
            with_gradient(reference.consistency_loss, "cpu", sr, hr),
        ),
        "soft_nms": lambda: suppress(ops.soft_nms, boxes),
        "rotated_soft_nms": lambda: suppress(ops.rotated_soft_nms, rotated),
        "rotated_iou": lambda: (
            ops.rotated_iou(rotated[:20].to(device), rotated.to(device)).cpu(),
            reference.rotated_iou(rotated[:20, None], rotated).float(),
        ),
    }
    faults = []
    for name, pair in pairs.items():
        try:
            torch.testing.assert_close(*pair(), rtol=1e-3, atol=1e-4)
        except (AssertionError, RuntimeError) as error:
            faults.append(f"{name}: {str(error).splitlines()[0]}")
    return faults
