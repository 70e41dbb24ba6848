#!/usr/bin/env python
"""Copy a model file with its weights in half precision, which halves its size. It still runs in float32."""

import argparse
import sys
from pathlib import Path

from rsd2.cli.guard import guarded
from rsd2.cli.options import add_overwrite
from rsd2.install import require_detectron2
from rsd2.io.files import refuse_overwriting
from rsd2.io.outputs import OutputFile


def main() -> None:
    """Copy the command line's model."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, help="a .pth file")
    add_overwrite(parser, "the copy")
    args = parser.parse_args()
    refuse_overwriting([args.output], [args.model])
    require_detectron2()
    from rsd2.config.model_files import write_halved

    with OutputFile(args.output, overwrite=args.overwrite).writing() as scratch:
        write_halved(scratch, args.model)


if __name__ == "__main__":
    sys.exit(guarded(main))
