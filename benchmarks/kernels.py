"""The CPU kernels against plain PyTorch, as ratios within one run."""

import importlib.util
from collections.abc import Callable
from functools import partial

import torch
from tabulate import tabulate
from timing import median_seconds
from torchvision.ops import nms

from rsd2 import ops
from rsd2.memory import keep_freed_memory
from rsd2.ops import native, reference

Row = tuple[str, float, str, float]  # the work, our seconds, the rival, and its seconds


def loss_rows() -> list[Row]:
    """The consistency loss against each rival."""
    sr = torch.rand(5, 3, 256, 256, requires_grad=True)
    hr = torch.rand(5, 3, 256, 256)

    def both_ways(loss: Callable[..., tuple[torch.Tensor, torch.Tensor]]) -> Callable[[], object]:
        return lambda: torch.autograd.grad(torch.add(*loss(sr, hr)), sr)

    jobs = {
        "ours": both_ways(ops.consistency_loss),
        "plain PyTorch": both_ways(reference.consistency_loss),
        "torch.compile": both_ways(torch.compile(reference.consistency_loss)),
        "one torch.add": lambda: torch.add(sr.detach(), hr),
    }
    times = median_seconds(jobs, rounds=10, repeats=10)
    work = "loss, forward and backward, 5x3x256x256"
    return [(work, times["ours"], name, times[name]) for name in jobs if name != "ours"]


def clusters(count: int, per_object: int, side: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Boxes of one class, as a detector gives them: `per_object` jittered ones about each object of 20 to 60 px."""
    objects = count // per_object
    centers = (torch.rand(objects, 2) * side).repeat(per_object, 1) + torch.randn(count, 2) * 3
    sizes = (20 + torch.rand(objects, 2) * 40).repeat(per_object, 1) * (1 + torch.randn(count, 2) * 0.1)
    return torch.cat([centers - sizes / 2, centers + sizes / 2], dim=1), torch.rand(count)


def nms_rows() -> list[Row]:
    """Soft-NMS against each rival."""
    scene = clusters(10_000, 10, 4000)
    chip = clusters(1000, 20, 512)
    many = clusters(1_000_000, 1, 100_000)
    fewer = clusters(100_000, 1, 100_000 / 10**0.5)  # of equal density
    labels = torch.zeros(1000, dtype=torch.int64)
    cases: list[tuple[str, tuple[torch.Tensor, torch.Tensor], str, Callable[[], object]]] = [
        ("10,000 boxes in clusters", scene, "torchvision's hard NMS", lambda: nms(*scene, 0.45)),
        (
            "1,000 boxes on a chip",
            chip,
            "a vectorised PyTorch loop",
            lambda: reference.soft_nms_scores(*chip, labels, "gaussian", 0.45, 0.5, 0.001, 1000),
        ),
        ("100,000 spread-out boxes", fewer, "itself on 1,000,000", lambda: ops.soft_nms(*many)),
    ]
    rows = []
    for work, inputs, rival, job in cases:
        times = median_seconds({"ours": partial(ops.soft_nms, *inputs), rival: job}, rounds=5, repeats=3)
        rows.append((f"soft-NMS, {work}", times["ours"], rival, times[rival]))
    return rows


def rotated_rows() -> list[Row]:
    """Hard rotated NMS against Detectron2's, where that is compiled, as conda-forge's is. The results must be equal."""
    if not (importlib.util.find_spec("detectron2") and importlib.util.find_spec("detectron2._C")):
        print("Rotated NMS is left out, since this Detectron2 is not compiled\n")
        return []
    from detectron2.layers import nms_rotated

    # A car park at 30 degrees: 1,000 cars of 45 by 18 px, 3 px apart, with ten candidates each.
    places = torch.cartesian_prod(torch.arange(25.0) * 48, torch.arange(40.0) * 21)
    places = torch.view_as_real(torch.view_as_complex(places) * torch.exp(torch.tensor(-30.0).deg2rad() * 1j))
    cars = torch.cat([places, torch.tensor([45.0, 18, 30]).expand(1000, 3)], dim=1).repeat(10, 1)
    boxes = cars + torch.randn(10_000, 5) * torch.tensor([2, 2, 3, 1.5, 4])
    scores = (1 + torch.randperm(10_000)) / 10_000
    jobs = {
        "ours": lambda: ops.rotated_soft_nms(boxes, scores, method="hard", iou_threshold=0.3, score_threshold=0)[0],
        "theirs": lambda: nms_rotated(boxes, scores, 0.3),
    }
    assert torch.equal(jobs["ours"](), jobs["theirs"]())
    times = median_seconds(jobs, rounds=3)
    return [("rotated NMS, 10,000 boxes in a car park", times["ours"], "Detectron2's nms_rotated", times["theirs"])]


def main() -> None:
    """Print the table."""
    torch.manual_seed(0)
    keep_freed_memory()  # as in training. Without it, page faults slow plain PyTorch down far more than the kernels
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, kernels {native.describe('cpu')}\n")
    rows = [
        (work, 1000 * ours, rival, 1000 * theirs, theirs / ours)
        for work, ours, rival, theirs in loss_rows() + nms_rows() + rotated_rows()
    ]
    print(tabulate(rows, ["work", "ms", "against", "ms", "ratio"], "github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
