import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from rsd2.ops import native, nms, stencil
from tests.helpers import ROOT


@pytest.fixture(autouse=True)
def chosen_library(request, monkeypatch):
    if path := request.config.getoption("--cpu-library"):
        library = native.open_library(Path(path).absolute())
        monkeypatch.setattr(native, "_library", lambda device_type: library)


@pytest.fixture(scope="session")
def emulated_library(tmp_path_factory):
    if not shutil.which("g++"):
        pytest.skip("emulating the CUDA kernels needs g++")
    target = tmp_path_factory.mktemp("emulation") / "kernels.so"
    flags = [
        "-std=c++20",
        "-O1",
        "-shared",
        "-fPIC",
        "-pthread",
        "-DRSD2_THREADS=4",
        f"-I{Path(__file__).parent}/emulation",
    ]
    subprocess.run(["g++", *flags, "-x", "c++", *(ROOT / "rsd2/ops/csrc/cuda").glob("*.cu"), "-o", target], check=True)
    return native.open_library(target)


@pytest.fixture(params=["cpu", "cuda", "emulated cuda", "reference"])
def device(request, monkeypatch, chosen_library):
    """The device to put tensors on, with one implementation of the operators in force."""
    if request.param == "cuda":
        if not torch.cuda.is_available():
            pytest.skip("there is no GPU")
        assert native.is_loaded("cuda"), native.describe("cuda")
        return "cuda"
    if request.param == "emulated cuda":
        library = request.getfixturevalue("emulated_library")
        monkeypatch.setattr(native, "_library", lambda device_type: library)
        monkeypatch.setattr(stencil, "_scratch_for_sums", lambda sr: sr.new_empty(2, dtype=torch.float64))
        monkeypatch.setattr(nms, "_kernel_order", lambda labels: labels.argsort(stable=True))
    elif request.param == "reference":
        monkeypatch.setattr(native, "use_kernels", lambda device_type: False)
    else:
        assert native.is_loaded("cpu"), native.describe("cpu")
    return "cpu"
