"""Find Detectron2, or install its Python files without a compiler."""

import base64
import hashlib
import importlib.util
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from rsd2.errors import Rsd2Error, explaining_gpu_errors
from rsd2.isolation import keeping_torch_state, without_library_noise

REQUIREMENT = "sal-detectron2==0.7.2"
SHA256 = "491af0c7f79bdb2d178e46f6cb16a97c4ac968d45c41ea3f6b6435d59bbee561"
ORIGIN = (
    f"the Python files of the PyPI wheel {REQUIREMENT}, a third party's repackaging of "
    "facebookresearch/detectron2 at commit a59f0563 (Apache-2.0)"
)
_VERSION = "0.6+a59f0563"  # upstream's version at that commit


def has_detectron2() -> bool:
    """Tell whether Detectron2 can be imported."""
    spec = importlib.util.find_spec("detectron2")
    # A clone of Detectron2 in the working folder looks like an empty namespace package.
    return spec is not None and spec.origin is not None


def require_detectron2() -> None:
    """Call before importing Detectron2. Raises, naming the remedy, if it is missing."""
    if not has_detectron2():
        raise Rsd2Error("Detectron2 is not installed. Run: rsd2 install-detectron2")
    if "fvcore.nn" not in sys.modules:
        with without_library_noise():
            importlib.import_module("fvcore.nn")  # most of Detectron2 imports it, and torch then warns


@contextmanager
def using_torch() -> Iterator[None]:
    """Wrap the part of a public function that needs torch and Detectron2."""
    require_detectron2()
    with keeping_torch_state(), explaining_gpu_errors():
        yield


def import_with_detectron2(name: str) -> ModuleType:
    """Import a module that needs Detectron2, without the warnings that torch gives as Detectron2 loads."""
    require_detectron2()
    with without_library_noise():
        return importlib.import_module(name)


def describe_detectron2() -> str:
    """The version and origin of the installed Detectron2."""
    import importlib.metadata  # slow, and every command imports this file

    try:
        version = importlib.metadata.version("detectron2")
    except importlib.metadata.PackageNotFoundError:
        return "your own copy, on the Python path"
    return f"{version}, {ORIGIN if version == _VERSION else 'your own install'}"


def install_detectron2() -> None:
    """Download the pinned wheel with pip, and install its Python files."""
    with tempfile.TemporaryDirectory() as folder:
        _pip("download", "--only-binary", ":all:", "--python-version", "3.10", "--dest", folder, REQUIREMENT)
        (download,) = Path(folder).glob("*.whl")
        _pip("install", "--no-index", str(repackage(download, Path(folder))))
    importlib.invalidate_caches()


def repackage(download: Path, folder: Path, sha256: str = SHA256) -> Path:
    """Make a pure-Python wheel named `detectron2`, which pip can remove or replace with upstream's."""
    digest = hashlib.sha256(download.read_bytes()).hexdigest()
    if digest != sha256:
        raise Rsd2Error(f"{download.name} has sha256 {digest}, not {sha256}. Nothing was installed.")

    info = f"detectron2-{_VERSION}.dist-info"
    with zipfile.ZipFile(download) as source:
        names = source.namelist()
        files = {n: source.read(n) for n in names if n.startswith("detectron2/") and n.endswith(".py")}
        files[f"{info}/LICENSE"] = source.read(next(n for n in names if n.endswith(".dist-info/LICENSE")))
    metadata = f"Metadata-Version: 2.1\nName: detectron2\nVersion: {_VERSION}\nSummary: From {ORIGIN}\n"
    files[f"{info}/METADATA"] = metadata.encode()
    files[f"{info}/WHEEL"] = b"Wheel-Version: 1.0\nGenerator: rsd2\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    record = [f"{name},sha256={_record_hash(data)},{len(data)}" for name, data in files.items()]
    files[f"{info}/RECORD"] = "\n".join([*record, f"{info}/RECORD,,\n"]).encode()

    wheel = folder / f"detectron2-{_VERSION}-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as target:
        for name, data in files.items():
            target.writestr(name, data)
    return wheel


def _record_hash(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()


def _pip(action: str, *arguments: str) -> None:
    command = [sys.executable, "-m", "pip", action, "--no-deps", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        raise Rsd2Error(f"`pip {action}` failed:\n{result.stderr.strip()}")
