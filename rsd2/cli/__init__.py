"""The `rsd2` command: one small file for each subcommand, which parses its arguments, calls rsd2 and prints.

Each has `add_arguments` and `run`, and imports what is slow or optional only in `run`, so that help comes at once.
"""

import argparse
from collections.abc import Sequence

import rsd2
from rsd2.cli import (
    anchors,
    change,
    convert,
    count,
    doctor,
    evaluate,
    export,
    inspect,
    install_detectron2,
    plots,
    predict,
    review,
    train,
)
from rsd2.cli.guard import guarded

_COMMANDS = {
    "review": review,
    "plots": plots,
    "count": count,
    "change": change,
    "inspect": inspect,
    "train": train,
    "evaluate": evaluate,
    "predict": predict,
    "export": export,
    "convert": convert,
    "anchors": anchors,
    "doctor": doctor,
    "install-detectron2": install_detectron2,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""
    parser = argparse.ArgumentParser(prog="rsd2", description=rsd2.__doc__)
    parser.add_argument("--version", action="version", version=f"rsd2 {rsd2.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=module.__doc__, description=module.__doc__))
    # Before Python 3.12, argparse leaves over any KEY VALUE pairs that come after an option.
    args, rest = parser.parse_known_args(argv)
    if rest and (not hasattr(args, "opts") or any(word.startswith("--") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        args.opts += rest
    return guarded(lambda: _COMMANDS[args.command].run(args))
