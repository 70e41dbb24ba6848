"""Options that several commands take."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer
from pathlib import Path

from rsd2 import SHIPPED_MODEL
from rsd2.data.dataset import Dataset, read_dataset
from rsd2.io.labels.formats import FORMATS
from rsd2.io.labels.reading import ReadOptions


def add_data(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help="a folder of images and labels, or one label file")
    parser.add_argument("--format", choices=FORMATS, help="the labels' format (default: detect it)")
    parser.add_argument("--encoding", help="of label files that are not Unicode, such as cp1251")
    parser.add_argument("--label-field", metavar="NAME", help="the column or attribute that holds the class")


def read_data(args: Namespace) -> Dataset:
    return read_dataset(args.data, ReadOptions(args.format, args.encoding, args.label_field))


def add_model(parser: _ActionsContainer) -> None:
    help_text = "a model file, such as model_final.pth (default: the shipped model, of NWPU VHR-10's ten classes)"
    parser.add_argument("--model", type=model, default=SHIPPED_MODEL, metavar="M", help=help_text)


def model(text: str) -> Path:
    return SHIPPED_MODEL if text == "shipped" else Path(text)


def add_overrides(parser: ArgumentParser) -> None:
    help_text = "override a key of the model's config; may be repeated"
    parser.add_argument("--set", nargs=2, action="extend", default=[], metavar=("KEY", "VALUE"), help=help_text)


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise ArgumentTypeError(f"must be above 0, but is {text}")
    return float(text)


def fraction(text: str) -> float:
    if not 0 <= float(text) <= 1:
        raise ArgumentTypeError(f"must be within 0 and 1, but is {text}")
    return float(text)
