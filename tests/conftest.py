import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from rsd2 import cli
from rsd2.data.benchmarks.synthetic import write_synthetic
from tests.helpers import TINY

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--cpu-library", help="test this build of the CPU kernels, in place of the installed one")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder with NWPU VHR-10 and the samples of users' files."""
    root = Path(os.environ.get("DETECTRON2_DATASETS", "datasets")).absolute()
    if not (root / "samples").is_dir():
        pytest.skip("DETECTRON2_DATASETS does not point at the real data")
    return root


@pytest.fixture(scope="session")
def synthetic(tmp_path_factory):
    folder = tmp_path_factory.mktemp("synthetic")
    write_synthetic(folder, {"train": 16, "val": 3, "test": 4}, side=160)
    return folder


@pytest.fixture(scope="session")
def trained(synthetic, tmp_path_factory):
    """A model file that has learnt the synthetic scenes fairly well."""
    folder = tmp_path_factory.mktemp("trained")
    opts = [*TINY, "SOLVER.MAX_ITER", 150, "SOLVER.IMS_PER_BATCH", 4, "INPUT.SAMPLER.SIZE", 96, "INPUT.SCALE", 0.9]
    assert cli.main(["train", str(synthetic), "-o", str(folder), *map(str, opts)]) == 0
    return folder / "model_final.pth"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `rsd2` in the test's own folder, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        capsys.readouterr()
        status = cli.main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run
