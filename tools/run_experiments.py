#!/usr/bin/env python
"""Train and score a project's experiments, skipping the finished ones, and print its table."""

import argparse
import sys
from pathlib import Path

from rsd2.cli.guard import guarded
from rsd2.cli.options import add_overwrite
from rsd2.install import require_detectron2


def main() -> None:
    """Run the command line's experiments."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path, help="a list of experiments, or a folder with experiments.yaml")
    parser.add_argument("names", nargs="*", help="the experiments to run (default: all)")
    parser.add_argument("-o", "--output", type=Path, help="default: output/<project>")
    parser.add_argument("--table", action="store_true", help="only print the table of what is finished or stored")
    parser.add_argument("--store", action="store_true", help="also store the finished results beside the list")
    add_overwrite(parser, "a file of a run")
    args = parser.parse_intermixed_args()
    require_detectron2()
    from rsd2.recipe.experiments import Project

    folder = args.project if args.project.is_dir() else args.project.parent
    project = Project(args.project, args.output or Path("output", folder.resolve().name), args.overwrite)
    for name in [] if args.table else args.names or project.experiments:
        project.run(name)
    if args.store:
        project.store()
    print(project.table())


if __name__ == "__main__":
    sys.exit(guarded(main))
