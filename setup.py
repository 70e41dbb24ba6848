"""Builds the kernels as plain shared libraries, which link to neither torch nor Python.

The CUDA library is built when nvcc is found. FORCE_CUDA=1 makes a failure to build it an error, and FORCE_CUDA=0
skips it. TORCH_CUDA_ARCH_LIST (such as "8.0;8.6+PTX") names the GPUs; by default the driver compiles PTX on first use.
"""

import copy
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

SOURCES = Path("rsd2/ops/csrc")
FORCE_CUDA = os.environ.get("FORCE_CUDA")
# With no errno or traps to honour, sqrt and comparisons vectorise. With no contraction, IoU is the same everywhere.
FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=off",
    "-fvisibility=hidden",
]
OWN_FLAGS = {
    # FMA, and a reciprocal square root with a Newton step (good to 2 ulp) for a root and a division.
    "stencil.cpp": ["-funsafe-math-optimizations", "-ffinite-math-only", "-ffp-contract=fast"],
    "depthwise.cpp": ["-ffp-contract=fast"],
}


def find_nvcc() -> str | None:
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    in_home = home and shutil.which("nvcc", path=str(Path(home, "bin")))
    return in_home or shutil.which("nvcc") or shutil.which("nvcc", path="/usr/local/cuda/bin")


def architectures() -> list[str]:
    flags = []
    for major, minor, ptx in re.findall(r"(\d+)\.(\d)(\+PTX)?", os.environ.get("TORCH_CUDA_ARCH_LIST", "")):
        for code in ("sm", "compute") if ptx else ("sm",):
            flags.append(f"-gencode=arch=compute_{major}{minor},code={code}_{major}{minor}")
    return flags or ["-gencode=arch=compute_70,code=compute_70" if supports_volta() else "-arch=sm_75"]


def supports_volta() -> bool:
    return "compute_70" in subprocess.check_output([str(find_nvcc()), "--list-gpu-arch"], text=True)


class BuildKernels(build_ext):
    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []  # there is no PyInit function

    def build_extension(self, ext: Extension) -> None:
        if ext.name.endswith("_cuda"):
            self.build_cuda(ext)
            return
        if self.compiler.compiler_type == "msvc":
            ext.extra_compile_args = ["/std:c++17", "/O2", "/openmp:experimental"]
        else:
            ext.extra_link_args = ["-fopenmp"] if self.has_openmp() else []
            ext.extra_compile_args = FLAGS + (ext.extra_link_args or ["-fopenmp-simd"])
            ext, objects = copy.copy(ext), []
            for name, flags in OWN_FLAGS.items():
                source = (SOURCES / "cpu" / name).as_posix()
                objects += self.compiler.compile(
                    [source], self.build_temp, extra_postargs=ext.extra_compile_args + flags
                )
                ext.sources = [other for other in ext.sources if other != source]
            ext.extra_objects = objects
        super().build_extension(ext)

    def build_cuda(self, ext: Extension) -> None:
        nvcc, target = find_nvcc(), Path(self.get_ext_fullpath(ext.name))
        if nvcc is None:
            raise CompileError("FORCE_CUDA=1, but nvcc is neither on PATH nor under CUDA_HOME")
        target.parent.mkdir(parents=True, exist_ok=True)
        host = [] if sys.platform == "win32" else ["-Xcompiler=-fPIC,-fvisibility=hidden"]
        try:
            flags = ["-std=c++17", "-O3", "--fmad=false", "--shared", *host, *architectures()]
            subprocess.run([nvcc, *flags, *ext.sources, "-o", str(target)], check=True)
        except subprocess.CalledProcessError as error:
            raise CompileError(f"nvcc failed: {error}") from error

    def has_openmp(self) -> bool:
        if sys.platform == "darwin":  # a second OpenMP runtime beside PyTorch's aborts the process there
            return False
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.cpp")
            source.write_text("#include <omp.h>\nint probe() { return omp_get_max_threads(); }\n")
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=["-fopenmp"])
                self.compiler.link_shared_object(objects, str(Path(folder, "probe.so")), extra_postargs=["-fopenmp"])
            except (CompileError, LinkError):
                return False
        return True


def library(device: str, suffix: str, *, optional: bool) -> Extension:
    return Extension(
        f"rsd2.ops._{device}",
        sources=sorted(path.as_posix() for path in (SOURCES / device).glob(f"*.{suffix}")),
        depends=sorted(path.as_posix() for path in SOURCES.rglob("*.*")),
        py_limited_api=True,
        optional=optional,  # with no compiler, rsd2 still installs and runs its references
    )


libraries = [library("cpu", "cpp", optional=True)]
if FORCE_CUDA == "1" or (FORCE_CUDA != "0" and find_nvcc()):
    libraries.append(library("cuda", "cu", optional=FORCE_CUDA != "1"))

setup(
    packages=[*find_packages(include=["rsd2", "rsd2.*"]), "rsd2.configs"],
    package_dir={"rsd2.configs": "configs"},
    package_data={
        "rsd2": ["py.typed", "evaluation/*.html", "models/*", "review/page/*", "survey/counting/*.html"],
        "rsd2.configs": ["*.yaml", "*/*.yaml"],
    },
    include_package_data=False,
    ext_modules=libraries,
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
