"""Install Detectron2 with no compiler, unless it is there already."""

from argparse import ArgumentParser, Namespace

from rsd2 import install


def add_arguments(parser: ArgumentParser) -> None:
    """It takes none."""


def run(args: Namespace) -> None:
    """Install, and say what was done."""
    if install.has_detectron2():
        print(f"Detectron2 is already installed: {install.describe_detectron2()}")
        return
    print(f"Downloading {install.REQUIREMENT} with pip...", flush=True)
    install.install_detectron2()
    print(f"Installed Detectron2 {install.describe_detectron2()}\nTo remove it: pip uninstall detectron2")
