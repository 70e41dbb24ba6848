"""Write a single-stage detector or a super-resolution network as ONNX."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from rsd2.cli import options
from rsd2.errors import FileError
from rsd2.install import require_detectron2


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.onnx")


def run(args: Namespace) -> None:
    if args.output.suffix.lower() != ".onnx":
        raise FileError(args.output, "the output's name must end in .onnx")
    require_detectron2()
    from rsd2.scene.detector import load_detector
    from rsd2.scene.export import export_model

    export_model(load_detector(args.model, ["MODEL.DEVICE", "cpu"]), args.output)
    print(f"Wrote {args.output}")
