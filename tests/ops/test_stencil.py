import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from rsd2 import Rsd2Error
from rsd2.ops import consistency_loss, laplacian, native, reference, selftest

LAYOUTS = {
    "contiguous": lambda x: x,
    "channels-last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "transposed": lambda x: x.mT.contiguous().mT,
    "sliced": lambda x: x.repeat_interleave(2, dim=3)[..., ::2],
    "cropped channels-last": lambda x: x.repeat(1, 1, 2, 2).contiguous(memory_format=torch.channels_last)[
        ..., : x.shape[2], : x.shape[3]
    ],
    "expanded": lambda x: x[:, :1].expand_as(x),
}
# Sides about the kernels' tiles of 32 and bands of 64.
sides = st.sampled_from([2, 3, 4, 5, 9, 31, 32, 33, 34, 64, 65, 66, 130])
shapes = st.tuples(st.integers(1, 2), st.integers(1, 4), sides, sides)
layouts = st.sampled_from(list(LAYOUTS))
dtypes = st.sampled_from([torch.float32, torch.float64])


def random(*shape, dtype=torch.float64, seed=0):
    return torch.rand(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def test_laplacian_follows_its_definition_pixel_by_pixel(device):
    x = random(1, 2, 5, 7)
    padded = np.pad(x.numpy(), ((0, 0), (0, 0), (1, 1), (1, 1)), mode="reflect")
    expected = np.zeros(x.shape)
    for _, c, i, j in np.ndindex(*x.shape):
        expected[0, c, i, j] = (padded[0, c, i : i + 3, j : j + 3].sum() - 9 * x[0, c, i, j]) / 16
    assert_close(laplacian(x.to(device)).cpu(), torch.from_numpy(expected))


def test_loss_of_a_constant_offset_is_known(device):
    hr = random(1, 3, 6, 6).to(device)
    image, edge = consistency_loss(hr + 0.5, hr)
    assert (image.item(), edge.item()) == pytest.approx(((0.25 + 1e-6) ** 0.5, 1e-3))


@given(shape=shapes, layout=layouts, dtype=dtypes)
def test_laplacian_and_its_gradient_match_the_reference(device, shape, layout, dtype):
    x = LAYOUTS[layout](random(*shape, dtype=dtype).to(device)).requires_grad_()
    upstream = LAYOUTS[layout](random(*shape, dtype=dtype, seed=1).to(device))
    ours = laplacian(x)
    theirs = reference.laplacian(x.double()).to(dtype)
    assert_close(ours, theirs)
    assert_close(torch.autograd.grad(ours, x, upstream), torch.autograd.grad(theirs, x, upstream))


@given(shape=shapes, first=layouts, second=layouts, dtype=dtypes)
def test_loss_and_its_gradients_match_the_reference(device, shape, first, second, dtype):
    sr = LAYOUTS[first](random(*shape, dtype=dtype).to(device)).requires_grad_()
    hr = LAYOUTS[second](random(*shape, dtype=dtype, seed=1).to(device)).requires_grad_()
    ours = consistency_loss(sr, hr)
    theirs = reference.consistency_loss(sr.double(), hr.double())
    assert_close(ours, tuple(term.to(dtype) for term in theirs))
    gradients = [torch.autograd.grad((2 * image - 3 * edge) * sr.numel(), (sr, hr)) for image, edge in (ours, theirs)]
    assert_close(*gradients, rtol=0, atol=1e-3 if dtype == torch.float32 else 1e-9)


def test_gradcheck(device):
    sr, hr = (random(1, 2, 4, 3, seed=seed).to(device).requires_grad_() for seed in (0, 1))
    assert torch.autograd.gradcheck(laplacian, (sr,))
    assert torch.autograd.gradgradcheck(laplacian, (sr,))
    assert torch.autograd.gradcheck(consistency_loss, (sr, hr))


def test_a_second_derivative_of_the_loss_is_refused_and_not_silently_zero():
    sr = random(1, 1, 4, 4).requires_grad_()
    with pytest.raises(Rsd2Error, match="no second derivative"):
        torch.autograd.grad(sum(consistency_loss(sr, sr.detach() / 2)), sr, create_graph=True)


@pytest.mark.parametrize("device", ["cpu", "cuda"], indirect=True)
@pytest.mark.parametrize("layout", ["contiguous", "channels-last", "sliced"])
def test_opcheck(device, layout):
    sr, hr = (LAYOUTS[layout](random(2, 3, 5, 6, seed=seed).to(device)).requires_grad_() for seed in (0, 1))
    torch.library.opcheck(torch.ops.rsd2.laplacian, (sr, False))
    torch.library.opcheck(torch.ops.rsd2.consistency_loss, (sr, hr))


@pytest.mark.parametrize("device", ["cpu", "cuda"], indirect=True)
def test_compiles_as_one_graph(device):
    def objective(sr, hr):
        return sum(consistency_loss(sr + laplacian(sr), hr))

    sr = random(2, 3, 9, 8).to(device).requires_grad_()
    hr = random(2, 3, 9, 8, seed=1).to(device)
    compiled = torch.compile(objective, fullgraph=True, backend="aot_eager")(sr, hr)
    eager = objective(sr, hr)
    assert_close(compiled, eager)
    assert_close(torch.autograd.grad(compiled, sr), torch.autograd.grad(eager, sr))


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_types_are_promoted_and_autocast_changes_nothing(device, half):
    sr = random(1, 3, 8, 8).to(device, half).requires_grad_()
    hr = random(1, 3, 8, 8, seed=1).to(device).float()
    with torch.autocast(device, dtype=half):
        terms = consistency_loss(sr, hr)
        edges = laplacian(sr)
        full_edges = laplacian(hr)
    assert_close(terms, reference.consistency_loss(sr.float(), hr))
    assert_close(edges, reference.laplacian(sr.float()).to(half))
    assert_close(full_edges, reference.laplacian(hr))
    assert torch.autograd.grad(sum(terms), sr)[0].dtype == half


def test_nan_reaches_the_loss_and_an_empty_batch_passes(device):
    x = random(1, 1, 4, 4).to(device)
    assert all(term.isnan() for term in consistency_loss(x.where(x < x.max(), torch.nan), x))
    assert laplacian(x[:0]).shape == (0, 1, 4, 4)


def test_results_do_not_depend_on_the_number_of_threads():
    sr = random(2, 3, 200, 90, dtype=torch.float32)
    hr = random(2, 3, 200, 90, dtype=torch.float32, seed=1)
    threads = torch.get_num_threads()
    results = []
    for count in (1, 3, threads):
        torch.set_num_threads(count)
        results.append(consistency_loss(sr, hr))
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("sr", "hr", "error", "shown"),
    [
        (torch.ones(3, 4, 4), torch.ones(3, 4, 4), Rsd2Error, r"\(3, 4, 4\)"),
        (torch.ones(1, 3, 4, 4), torch.ones(1, 3, 4, 5), Rsd2Error, r"hr is \(1, 3, 4, 5\)"),
        (torch.ones(1, 3, 1, 4), torch.ones(1, 3, 1, 4), Rsd2Error, r"2 x 2.*\(1, 3, 1, 4\)"),
        (torch.ones(1, 3, 4, 4), torch.ones(1, 3, 4, 4, dtype=torch.uint8), TypeError, "hr .*uint8"),
        (torch.ones(1, 3, 4, 4), torch.ones(1, 3, 4, 4, device="meta"), Rsd2Error, "sr on cpu, hr on meta"),
        (np.ones((1, 3, 4, 4)), torch.ones(1, 3, 4, 4), TypeError, "ndarray"),
    ],
)
def test_bad_input_is_shown(sr, hr, error, shown):
    with pytest.raises(error, match=shown):
        consistency_loss(sr, hr)


def test_the_raw_operator_does_not_trust_its_caller():
    with pytest.raises(TypeError, match="float16"):
        torch.ops.rsd2.laplacian(torch.ones(1, 1, 4, 4).half(), False)
    with pytest.raises(Rsd2Error, match="one shape"):
        torch.ops.rsd2.consistency_loss(torch.ones(1, 1, 9, 9), torch.ones(1, 1, 4, 4))


def test_without_kernels_the_reference_runs_with_one_warning(monkeypatch):
    monkeypatch.setattr(native, "_library", lambda device_type: "they were not built")
    native._warn_once.cache_clear()
    x = random(1, 1, 4, 4)
    with pytest.warns(UserWarning, match="cpu kernels are absent") as caught:
        assert_close([laplacian(x), laplacian(x)], [reference.laplacian(x)] * 2)
    assert len(caught) == 1


def test_the_baseline_instruction_set_agrees_too(tmp_path, monkeypatch):
    torch.backends.cpu.get_cpu_capability()  # torch settles its own choice now, for the tests that follow
    monkeypatch.setenv("ATEN_CPU_CAPABILITY", "default")
    # A library reads the variable once, so this test loads a copy of its own.
    library = native.open_library(Path(shutil.copy(native._library("cpu")._name, tmp_path)))
    monkeypatch.setattr(native, "_library", lambda device_type: library)
    assert "baseline" in native.describe("cpu")
    assert selftest.disagreements("cpu") == []


def test_the_self_test_notices_a_wrong_kernel(monkeypatch):
    assert selftest.disagreements("cpu") == []
    monkeypatch.setattr("rsd2.ops.laplacian", lambda x: 1.01 * laplacian(x))
    assert [line.split(":")[0] for line in selftest.disagreements("cpu")] == ["laplacian"]


@pytest.mark.skipif(os.environ.get("FORCE_CUDA") != "1", reason="FORCE_CUDA=1 is not set")
def test_the_cuda_library_was_built_and_links():
    assert native.is_loaded("cuda"), native.describe("cuda")
