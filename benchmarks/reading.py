"""How long `rsd2 inspect` takes in each label format, start-up included, on 100,000 boxes and on ten times as many."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from io import BytesIO
from pathlib import Path

import numpy as np
from label_files import HEIGHT, NEED_NAMING, WIDTH, WRITERS, Box
from map_files import MAP_FORMATS, write_survey
from PIL import Image
from tabulate import tabulate
from tqdm import tqdm

BOXES = 100_000
PER_IMAGE = 50
FORMATS = list(WRITERS | MAP_FORMATS)


def write_dataset(folder: Path, name: str, count: int) -> None:
    """`count` boxes in one format. The formats on the map get one scene with all of them, as GIS users have."""
    if name in MAP_FORMATS:
        write_survey(folder, name, count)
        return
    places = np.random.default_rng(0).integers(0, (2, WIDTH - 40, HEIGHT - 40), (count // PER_IMAGE, PER_IMAGE, 3))
    images = {
        str(number): [Box(category, x, y, 30, 20) for category, x, y in boxes]
        for number, boxes in enumerate(places.tolist())
    }
    picture = BytesIO()
    Image.new("1", (WIDTH, HEIGHT)).save(picture, "PNG")
    for stem in images:
        (folder / f"{stem}.png").write_bytes(picture.getvalue())
    for file, text in WRITERS[name](images).items():
        (folder / file).write_text(text, encoding="utf-8")


def seconds_to_inspect(name: str, count: int, cpu: bool) -> float:
    """By the clock, or with `cpu` the time that the command itself was computing."""

    def now() -> float:
        return os.times().children_user + os.times().children_system if cpu else time.perf_counter()

    with tempfile.TemporaryDirectory() as folder:
        write_dataset(Path(folder), name, count)
        options = ["--format", name] if name in NEED_NAMING else []
        started = now()
        output = subprocess.check_output([sys.executable, "-m", "rsd2", "inspect", folder, "--json", *options])
        seconds = now() - started
    summary = json.loads(output)
    if (summary["format"], summary["objects"]) != (name, count):
        raise SystemExit(f"{name}: read {summary['objects']} of {count} boxes, as {summary['format']}")
    return seconds


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", default=FORMATS, help=f"default: all of {', '.join(FORMATS)}")
    parser.add_argument("--quick", action="store_true", help="leave out the run on ten times as many")
    parser.add_argument("--cpu", action="store_true", help="give CPU time, which other programs disturb less")
    args = parser.parse_args()
    if unknown := set(args.formats) - set(FORMATS):
        parser.error(f"unknown formats: {', '.join(sorted(unknown))}")
    rows = []
    for name in tqdm(args.formats, disable=None):
        few = seconds_to_inspect(name, BOXES, args.cpu)
        many = None if args.quick else seconds_to_inspect(name, 10 * BOXES, args.cpu)
        rows.append([name, few] if many is None else [name, few, many, many / few])
    headers = ["format", "100,000 boxes, s", "1,000,000 boxes, s", "ratio"]
    print(tabulate(rows, headers[: len(rows[0])], "github", floatfmt=".1f"))


if __name__ == "__main__":
    main()
