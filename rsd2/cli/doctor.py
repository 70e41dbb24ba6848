"""Show versions and devices, and check the kernels against their references."""

import platform
from argparse import ArgumentParser, Namespace
from importlib import import_module

import rsd2
from rsd2 import install


def add_arguments(parser: ArgumentParser) -> None:
    """It takes none."""


def run(args: Namespace) -> int:
    """Print the findings. The status is 1 if Detectron2 is missing or a kernel is wrong."""
    from importlib import metadata

    import rasterio
    import torch

    from rsd2.ops import native, selftest

    faults = []

    def show(name: str, value: object, *, fault: bool = False) -> None:
        print(f"{name:<14}{value}", flush=True)
        faults.append(fault)

    show("rsd2", rsd2.__version__)
    show("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    for package in ("torch", "torchvision", "timm", "numpy"):
        show(package, metadata.version(package))
    show("rasterio", f"{rasterio.__version__} (GDAL {rasterio.__gdal_version__})")
    try:
        install.require_detectron2()
        import_module("rsd2.modeling")
        show("detectron2", install.describe_detectron2())
    except Exception as error:  # telling what is broken is this command's job
        show("detectron2", error, fault=True)

    has_gpu = torch.cuda.is_available()
    show("device", torch.cuda.get_device_name() if has_gpu else f"CPU, {torch.get_num_threads()} threads")
    for device in ("cpu", "cuda"):
        wrong: list[str] = []
        if not native.is_loaded(device):
            verdict = "the PyTorch reference runs instead"
        elif device == "cuda" and not has_gpu:
            verdict = "not checked, since there is no GPU"
        else:
            wrong = selftest.disagreements(device)
            verdict = f"WRONG: {'; '.join(wrong)}" if wrong else "they agree with the reference"
        show(f"{device} kernels", f"{native.describe(device)}; {verdict}", fault=bool(wrong))
    return int(any(faults))
