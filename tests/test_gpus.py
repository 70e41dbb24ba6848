"""What differs on a GPU and on Windows, with stand-ins for both."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

import rsd2
from rsd2.ops import native, reference, rotated_iou, soft_nms
from rsd2.scene import cluster
from rsd2.scene.jobs import Job
from rsd2.scene.sheets.margins import Surroundings
from tests.helpers import ROOT, write_files

UNGUARDED = """
import multiprocessing, rsd2
from rsd2.data.sampling.crops import build_batches

print("started", flush=True)
multiprocessing.set_start_method("spawn", force=True)
cfg = rsd2.load_config("Fusion/cpu.yaml", ["DATALOADER.NUM_WORKERS", 1, "SOLVER.IMS_PER_BATCH", 2])
cfg.MODEL.DEVICE = "cuda"
print(next(build_batches(cfg, range(99), 3)))
"""


def test_a_spawned_loader_does_not_run_the_users_script_again(tmp_path):
    script = write_files(tmp_path, {"script.py": UNGUARDED}) / "script.py"
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
    )
    assert (done.returncode, done.stdout) == (0, "started\n[6, 7]\n"), done.stderr


class OnGpu(torch.Tensor):
    device = torch.device("cuda", 0)
    is_cpu = False

    def cpu(self):
        return self.as_subclass(torch.Tensor)


def test_with_no_cuda_kernels_the_cpus_run_and_not_the_reference(monkeypatch):
    boxes, scores = torch.tensor([[0.0, 0, 4, 4], [0, 0, 4, 3], [9, 9, 10, 10]]), torch.tensor([0.9, 0.8, 0.1])
    rotated = torch.tensor([[0.0, 0, 4, 2, 0], [0, 0, 4, 2, 90]])
    library = native._library
    monkeypatch.setattr(native, "_library", lambda kind: library(kind) if kind == "cpu" else "they were not built")
    monkeypatch.delattr(reference, "soft_nms_scores")
    monkeypatch.delattr(reference, "rotated_iou")
    labels = torch.zeros(3, dtype=torch.int64).as_subclass(OnGpu)
    assert soft_nms(boxes.as_subclass(OnGpu), scores.as_subclass(OnGpu), labels, method="hard")[0].tolist() == [0, 2]
    assert rotated_iou(*[rotated.as_subclass(OnGpu)] * 2)[0].tolist() == pytest.approx([1, 1 / 3])


@pytest.mark.parametrize("usable", [True, False])
def test_ray_keeps_its_workers_and_takes_only_gpus_that_torch_can_use(tmp_path, monkeypatch, usable):
    made = []

    def remote(**options):
        made.append(options)
        return lambda function: SimpleNamespace(remote=lambda *words: [] if words else function())

    cluster_of_one = {"is_initialized": lambda: True, "cluster_resources": lambda: {"CPU": 4, "GPU": 1}, "put": id}
    ray = SimpleNamespace(
        **cluster_of_one, remote=remote, get=lambda result: result, wait=lambda tasks: (tasks[:1], tasks[1:])
    )
    monkeypatch.setitem(sys.modules, "ray", ray)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: usable)
    setup = SimpleNamespace(model=write_files(tmp_path, {"model.pth": "weights"}) / "model.pth")
    list(cluster.run_on_ray("auto", setup, [Job(0, tmp_path / "a.tif", None, Surroundings(), [0])]))
    assert (made[-1]["num_gpus"], made[-1]["max_calls"]) == (usable, 0)


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB"), "memory is full"),
        (
            RuntimeError("CUDA error: no kernel image is available for execution on the device\nmore"),
            "cannot use the GPU",
        ),
    ],
)
def test_a_full_or_unsupported_card_is_one_line_that_names_the_cpu(command, tmp_path, monkeypatch, error, cause):
    def fail(*_):
        raise error

    monkeypatch.setattr("rsd2.scene.jobs.Setup.load", fail)
    write_files(tmp_path, {"a.png": (9, 9)})
    status, _, errors = command("predict", "a.png", "-o", "a.csv")
    assert status == 1 and cause in errors and "MODEL.DEVICE to cpu" in errors and errors.count("\n") == 1
    error = RuntimeError("a fault of rsd2's own")
    with pytest.raises(RuntimeError, match="own"):
        rsd2.predict("a.png")
