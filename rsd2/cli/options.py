"""Options that several commands take."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer
from pathlib import Path
from typing import Any

from rsd2.arguments import SHIPPED_MODEL, as_model
from rsd2.errors import Rsd2Error


def add_data(parser: ArgumentParser) -> None:
    """The folder, and how to read its labels."""
    parser.add_argument("data", type=Path, metavar="DATA", help="a folder of images and labels, or one label file")
    help_text = "the labels' format, such as coco, voc or yolo; docs/formats.md lists them (default: detect it)"
    parser.add_argument("--format", type=label_format, metavar="NAME", help=help_text)
    parser.add_argument("--encoding", help="of label files that are not Unicode, such as cp1251")
    parser.add_argument("--label-field", metavar="NAME", help="the column or attribute that holds the class")


def add_area(parser: ArgumentParser) -> None:
    """--area, for scenes that are labelled in part."""
    help_text = "polygons within which all is labelled, in any GIS format and CRS; FILE:LAYER names a layer"
    parser.add_argument("--area", metavar="FILE", help=help_text)


def add_rename(parser: ArgumentParser, help_text: str) -> None:
    """--rename, which gathers pairs of names."""
    parser.add_argument("--rename", nargs=2, action="append", default=[], metavar=("OLD", "NEW"), help=help_text)


def reading(args: Namespace) -> dict[str, Any]:
    """The options of `add_data`, as keywords."""
    return {"format": args.format, "encoding": args.encoding, "label_field": args.label_field}


def add_model(parser: _ActionsContainer) -> None:
    """--model, by default the shipped one."""
    help_text = "a model file, such as model_final.pth (default: the shipped model, of vehicles, ships and more)"
    parser.add_argument("--model", type=model, default=SHIPPED_MODEL, metavar="M", help=help_text)


def add_stock_model(parser: ArgumentParser) -> None:
    """What a model needs that is not in an rsd2 model file."""
    help_text = "the YAML config of a Detectron2 model, whose weights are --model"
    parser.add_argument("--config-file", type=Path, metavar="F", help=help_text)
    help_text = "the model's class names in order, with commas between, or a text file with one a line"
    parser.add_argument("--classes", type=class_names, metavar="NAMES", help=help_text)


def add_tile(parser: ArgumentParser) -> None:
    """--tile."""
    parser.add_argument("--tile", type=int, metavar="PX", help="the side of a tile, in the scene's pixels")


def add_overwrite(parser: ArgumentParser, what: str) -> None:
    """--overwrite."""
    help_text = f"replace {what} even if rsd2 did not write it, or if it has been changed since"
    parser.add_argument("--overwrite", action="store_true", help=help_text)


def add_overrides(parser: ArgumentParser) -> None:
    """--set, which gathers KEY, value, KEY, value..."""
    help_text = "override a key of the model's config; may be repeated"
    parser.add_argument("--set", nargs=2, action="extend", default=[], metavar=("KEY", "VALUE"), help=help_text)


def model(text: str) -> Path:
    """A model file, or the word shipped."""
    return as_model("the model", text)


def class_names(text: str) -> list[str]:
    """From a list with commas, or from a file."""
    if not text.lower().endswith((".txt", ".names")):
        return [name.strip() for name in text.split(",")]
    from rsd2.io.labels.text import TextReader

    try:
        return [name for line in TextReader(None).text(Path(text)).splitlines() if (name := line.strip())]
    except (OSError, Rsd2Error) as error:
        raise ArgumentTypeError(str(error)) from error


def label_format(text: str) -> str:
    """The name of a label format. Not argparse's `choices`, for which even --help would import every reader."""
    from rsd2.io.labels.formats import FORMATS

    if text not in FORMATS:
        raise ArgumentTypeError(f"invalid choice: {text!r} (choose from {', '.join(FORMATS)})")
    return text


def positive(text: str) -> float:
    """A finite number above 0."""
    if not 0 < float(text) < float("inf"):
        raise ArgumentTypeError(f"must be above 0, but is {text}")
    return float(text)


def fraction(text: str) -> float:
    """A number from 0 to 1."""
    if not 0 <= float(text) <= 1:
        raise ArgumentTypeError(f"must be within 0 and 1, but is {text}")
    return float(text)
