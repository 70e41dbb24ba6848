"""Score the default detector beside the release, on the small-object suite under $DETECTRON2_DATASETS.

Each is trained by `rsd2 train --minutes 10` with no other option, and run over the test split by `rsd2 predict`.
What is finished in the output folder is kept, so the same command carries on. With SAHI installed (pip install sahi),
that is timed too. projects/CoarseToFine/README.md has the table that this prints.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any

from crowded_scene import map_crowded_scene
from shipped import mosaic, write_scene
from tabulate import tabulate

import rsd2
from rsd2.data.dataset import read_dataset
from rsd2.io.files import write_text

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "a6192ce5acd16e7cecda3e3ea265f6392c0c473c"  # it needs `pip install hotcoco`, and Lite2's weights
SUITE = ("cars", "tanks", "mixed", "ships", "vehicles")
TIMED = {"cars": 0.2, "tanks": 1.2}  # with their pixel sizes
MOSAIC_SIDE = 7680
VERSIONS = ("default", "short", "release")
SHORT_MINUTES = 2
PARTS = ("scores", "speed", "sahi", "memory")
# The command as a user runs it, less Python's start and the model's first export, which a large job does not notice.
PREDICT = """
import sys, time, PIL.Image, tempfile
from rsd2.cli import main
with tempfile.TemporaryDirectory() as folder:
    PIL.Image.new("RGB", (64, 64), "grey").save(f"{folder}/a.png")
    main(["predict", f"{folder}/a.png", "-o", f"{folder}/a.csv", *sys.argv[1 : sys.argv.index("-o")]])
started = time.perf_counter()
assert main(["predict", *sys.argv[1:]]) == 0
print(time.perf_counter() - started)
"""


@dataclass
class Trial:
    """One version of rsd2 on one set."""

    code: Path  # a checkout
    data: Path
    folder: Path
    minutes: float  # 0: the folder has its model already
    options: tuple[str, ...] = ()  # of training
    radius: str | None = None  # for scoring points
    split: str = "test"

    def python(self, *words: object) -> str:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(self.code), os.environ.get("PYTHONPATH", "")])}
        return subprocess.check_output([sys.executable, *map(str, words)], cwd=self.code, env=environment, text=True)

    def model(self) -> Path:
        if self.minutes and not (self.folder / "report.html").exists():
            print(f"Training {self.folder}", file=sys.stderr)
            options = "--overwrite", "--minutes", self.minutes, *self.options
            self.python("-m", "rsd2", "train", self.data, "-o", self.folder, *options)
        return self.folder / "model_final.pth"

    def scores(self, name: str, program: tuple[object, ...], *options: object) -> dict[str, Any]:
        """Of the detections that a program writes for the split, and its megapixels a second."""
        kept = self.folder / f"{name}.json"
        if not kept.exists():
            images = read_dataset(self.data).split(self.split)
            table = self.folder / f"{name}.csv"
            words = "--model", self.model(), *options, "-o", table, *(image.path for image in images)
            seconds = float(self.python(*program, *words).split()[-1])
            speed = sum(image.width * image.height for image in images) / 1e6 / seconds
            scores = rsd2.evaluate(self.data, detections=table, split=self.split, radius=self.radius)
            write_text(kept, json.dumps(scores | {"speed": speed}))
        return dict(json.loads(kept.read_text()))

    def plain(self) -> dict[str, Any]:
        """With no option."""
        return self.scores("plain", ("-c", PREDICT))

    def ranked(self) -> dict[str, Any]:
        """With the low threshold that AP needs."""
        return self.scores("ranked", ("-c", PREDICT), "--score-threshold", 0.01)

    def mosaic_speed(self) -> float:
        """In megapixels a second, on one scene of the split's images. It is not kept: ratios are of one run."""
        pixels = mosaic([image.path for image in read_dataset(self.data).split(self.split)], MOSAIC_SIDE)
        with tempfile.TemporaryDirectory() as folder:
            scene = write_scene(Path(folder, "scene.tif"), pixels, TIMED[self.data.name])
            seconds = self.python("-c", PREDICT, "--model", self.model(), "-o", Path(folder, "found.gpkg"), scene)
        return MOSAIC_SIDE**2 / 1e6 / float(seconds.split()[-1])

    def crowded(self) -> str:
        kept = self.folder / "crowded.txt"
        if not kept.exists():
            write_text(kept, map_crowded_scene(self.data, self.model()))
        return kept.read_text()

    def beside_sahi(self, skipping: bool) -> str:
        """Both keep the same detections, those from 0.05."""
        ours = self.scores("doubtful", ("-c", PREDICT), "--score-threshold", 0.05)
        options = () if skipping else ("--everywhere",)
        theirs = self.scores(f"sahi-{skipping}", (ROOT / "benchmarks/sahi_predict.py",), *options)
        return f"{ours['speed'] / theirs['speed']:.1f} times; AP50 {ours['AP50']:.1f}, SAHI {theirs['AP50']:.1f}"


def check_out_release(folder: Path) -> Path:
    if not list(folder.glob("rsd2/ops/_cpu*")):
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        subprocess.run([sys.executable, "setup.py", "build_ext", "--inplace"], cwd=folder, check=True)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/suite"))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1], help="the scores are means over these")
    parser.add_argument("--sets", nargs="+", choices=(*SUITE, "nwpu"), default=(*SUITE, "nwpu"))
    parser.add_argument(
        "--versions", nargs="+", choices=VERSIONS, default=VERSIONS, help="so that each can have a core"
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="speed needs a quiet machine")
    args = parser.parse_args()
    output = args.output.resolve()
    data = Path(os.environ.get("DETECTRON2_DATASETS", "datasets")).resolve()
    rows = []

    def trial(version: str, name: str, seed: int = args.seeds[0]) -> Trial:
        code = check_out_release(output / "release-code") if version == "release" else ROOT
        folder = data / "NWPU VHR-10 dataset" if name == "nwpu" else data / "suite" / name
        minutes = SHORT_MINUTES if version == "short" else args.minutes
        return Trial(code, folder, output / version / f"{name}-{seed}", minutes, ("SEED", str(seed)))

    def add(what: str, names: Iterable[str], measure: Callable[[Trial], float], seeds: list[int] = args.seeds) -> None:
        for name in (name for name in names if name in args.sets):
            means = (mean(measure(trial(version, name, seed)) for seed in seeds) for version in args.versions)
            rows.append([f"{what}, {name}", *(f"{value:.1f}" for value in means)])

    if "scores" in args.parts:
        add("AP50", SUITE, lambda run: run.ranked()["AP50"])
        add("AP", SUITE, lambda run: run.ranked()["AP"])
        add("VOC mAP", ["nwpu"], lambda run: run.ranked()["voc_mAP"])
        add("F1 with no option", SUITE, lambda run: run.plain()["F1"])
        add("count error in %", SUITE, lambda run: run.plain()["count_error"])
        add("the images' count errors without their signs, in %", SUITE, lambda run: run.plain()["image_count_error"])
    if "speed" in args.parts:
        add("megapixels a second", TIMED, Trial.mosaic_speed, args.seeds[:1])
    if "sahi" in args.parts and importlib.util.find_spec("sahi"):
        for name, skipping in product(TIMED.keys() & args.sets, (False, True)):
            what = "beside SAHI that skips ground too" if skipping else "beside SAHI"
            rows.append([f"{what}, {name}", trial("default", name).beside_sahi(skipping)])
    if "memory" in args.parts:
        rows.append(["a 40,000 px scene of cars", trial("default", "cars").crowded()])
    print(tabulate(rows, ["test split", *args.versions], "github", disable_numparse=True))


if __name__ == "__main__":
    main()
