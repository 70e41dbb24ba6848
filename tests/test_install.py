import hashlib
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest

from rsd2 import Rsd2Error, install
from tests.helpers import ROOT


def pip(*words, **environment):
    subprocess.run(
        [sys.executable, "-m", "pip", "-q", *words, "--no-deps", "--no-index"], check=True, env=os.environ | environment
    )


@pytest.fixture
def download(tmp_path):
    with zipfile.ZipFile(tmp_path / "download.whl", "w") as wheel:
        for name in ("detectron2/__init__.py", "detectron2/_C.cpython-310.so", "tools/a.py", "sal-0.dist-info/LICENSE"):
            wheel.writestr(name, "# a stand-in")
    return tmp_path / "download.whl"


def test_only_python_files_and_the_licence_are_installed(download, tmp_path):
    wheel = install.repackage(download, tmp_path, hashlib.sha256(download.read_bytes()).hexdigest())
    pip("install", "--no-compile", "--target", tmp_path / "site", wheel)
    assert [path.name for path in (tmp_path / "site").glob("[dt]*[2s]/*")] == ["__init__.py"]
    assert "LICENSE" in next((tmp_path / "site").glob("*.dist-info/RECORD")).read_text()


def test_another_checksum_is_refused(download, tmp_path):
    with pytest.raises(Rsd2Error, match="Nothing was installed"):
        install.repackage(download, tmp_path)


def test_the_users_own_detectron2_is_left_alone(command, monkeypatch):
    monkeypatch.delattr(install, "install_detectron2")
    assert "already installed" in command("install-detectron2")[1]


def test_a_built_wheel_works_in_another_folder_and_does_not_link_to_torch(tmp_path):
    ignored = shutil.ignore_patterns(".*", "build", "output", "datasets", "tests", "*.so", "*.egg-info")
    shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
    # Optimising takes most of a build's time. The last flag counts, and CFLAGS would come before setup.py's own.
    compilers = {name: str(tmp_path / name) for name in ("CC", "CXX")}
    for name in compilers:
        real = os.environ.get(name) or sysconfig.get_config_var(name)
        (tmp_path / name).write_text(f'#!/bin/sh\nexec {real} "$@" -O0\n')
        (tmp_path / name).chmod(0o755)
    pip("wheel", "--no-build-isolation", "-w", tmp_path, tmp_path / "source", FORCE_CUDA="0", **compilers)
    pip("install", "--no-compile", "--target", tmp_path / "site", *tmp_path.glob("*.whl"))
    script = (
        "import rsd2, rsd2.ops.native as native, rsd2.config.loading as config, pathlib\n"
        "rsd2.load_config(rsd2.SHIPPED_MODEL)\n"
        "print(rsd2.load_config('Fusion/cpu.yaml').MODEL.META_ARCHITECTURE, native.is_loaded('cpu'))\n"
        "print(config.find_config(pathlib.Path('Fusion/cpu.yaml')))"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert output == f"FusionDetector True\n{tmp_path}/site/rsd2/configs/Fusion/cpu.yaml\n"
    assert b"torch" not in next((tmp_path / "site/rsd2/ops").glob("_cpu*")).read_bytes()
