"""The figures of the shipped model's card, rsd2/models/README.md, from the data under $DETECTRON2_DATASETS.

scores    AP50 and the count on each set, from `predict` with no option but a low threshold where AP is scored
imagery   AP50 on copies of the sets that are grey, JPEG-damaged or of another resolution
alarms    detections in lettering, which are all false
speed     a scene's time
"""

import argparse
import csv
import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import shapely
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont
from tabulate import tabulate
from timing import median_seconds

import rsd2
from rsd2.data.dataset import read_dataset

DATA = Path(os.environ.get("DETECTRON2_DATASETS", "datasets"))
LOW_THRESHOLD = 0.01
SCENE_SIDE = 5000
CAPTIONS = {"© 2009 Google, GeoEye": 18, "Oslo Road 80 D": 30, "GO 0896": 48, "RWY 08 Q": 72}  # with their heights
CAPTIONED_IMAGES = 6


class Set(NamedTuple):
    """A folder of labels, with the model's names for its classes."""

    folder: str
    rename: dict[str, str]
    metres: float | None = None  # a pixel's side, where all images share one
    has_splits: bool = True
    least_side: float = 0.0  # in pixels. Smaller detections are not scored


MIXED_NAMES = {"plane": "airplane", "small-vehicle": "vehicle", "large-vehicle": "vehicle"}
SETS = {
    "cars": Set("suite/cars", {"car": "vehicle"}, 0.2),
    "tanks": Set("suite/tanks", {"tank": "storage tank"}, 1.2),
    "vehicles": Set("suite/vehicles", {}, 0.25),
    "mixed": Set("suite/mixed", MIXED_NAMES | {"tennis-court": "tennis court"}),
    "nwpu": Set("NWPU VHR-10 dataset", {}),
    "nwpu_from_25px": Set("NWPU VHR-10 dataset", {}, least_side=25),  # it labels hardly any smaller object
    "roboflow_coco": Set("samples/roboflow_coco", {"0": "airplane"}, has_splits=False),
    "darknet": Set("samples/darknet", dict.fromkeys(("car", "bus", "minibus"), "vehicle"), has_splits=False),
}


class Change(NamedTuple):
    """What is done to each image before the model sees it."""

    zoom: float = 1.0
    is_grey: bool = False
    jpeg_quality: int | None = None
    is_georeferenced: bool = False

    def copy(self, path: Path, stem: Path, metres: float | None) -> Path:
        image = Image.open(path).convert("L" if self.is_grey else "RGB")
        image = image.resize(
            (round(image.width * self.zoom), round(image.height * self.zoom)), Image.Resampling.LANCZOS
        )
        if self.is_georeferenced:
            assert metres
            return write_scene(stem.with_suffix(".tif"), np.asarray(image), metres / self.zoom)
        copy = stem.with_suffix(".jpg" if self.jpeg_quality else ".tif")
        options: dict[str, Any] = {"quality": self.jpeg_quality} if self.jpeg_quality else {}
        image.save(copy, **options)
        return copy


UNCHANGED = Change()
DAMAGE = {"as it is": UNCHANGED, "grey": Change(is_grey=True), "JPEG quality 25": Change(jpeg_quality=25)}
RESOLUTIONS = {"cars": (0.1, 0.3, 0.5, 0.6, 1), "vehicles": (0.1, 0.5), "tanks": (1.2, 2)}  # in metres


def write_scene(path: Path, pixels: np.ndarray, metres: float) -> Path:
    height, width, bands = pixels.shape
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(metres, 0, 5e5, 0, -metres, 5e6)}
    with rasterio.open(path, "w", "GTiff", width, height, bands, dtype="uint8", tiled=True, **place) as scene:
        scene.write(pixels.transpose(2, 0, 1))
    return path


def images_of(data: Set, split: str) -> list[Path]:
    return [image.path for image in read_dataset(DATA / data.folder).split(split if data.has_splits else "all")]


def score(data: Set, model: Path, split: str, threshold: float | None, change: Change = UNCHANGED) -> dict[str, Any]:
    """What `rsd2 evaluate` gives for the detections, which are taken back to the images' own pixels."""
    originals = images_of(data, split)
    with tempfile.TemporaryDirectory() as folder:
        images = originals
        if change != UNCHANGED:
            images = [change.copy(path, Path(folder, f"{n:04}"), data.metres) for n, path in enumerate(originals)]
        results = rsd2.predict(images, model=model, score_threshold=threshold)
        table = Path(folder, "found.csv")
        with table.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["image_path", "xmin", "ymin", "xmax", "ymax", "label", "score"])
            for path, result in zip(originals, results, strict=True):
                for box, chance, number in zip(*result.found, strict=True):
                    if (box[2:] - box[:2]).prod() >= (data.least_side * change.zoom) ** 2:
                        writer.writerow([path, *(box / change.zoom), result.classes[number], chance])
        split = split if data.has_splits else "all"
        return rsd2.evaluate(DATA / data.folder, detections=table, split=split, rename=data.rename)


def scores(sets: dict[str, Set], model: Path, split: str) -> Iterator[list[Any]]:
    yield ["set", "AP50", "VOC mAP", "COCO AP", "count error in %", "F1", "each class's VOC AP"]
    for name, data in sets.items():
        ranked, plain = (score(data, model, split, threshold) for threshold in (LOW_THRESHOLD, None))
        labelled = {key: values for key, values in ranked["per_class"].items() if values["objects"]}
        classes = ", ".join(f"{key} {values['voc_AP']:.1f}" for key, values in labelled.items())
        yield [name, ranked["AP50"], ranked["voc_mAP"], ranked["AP"], plain["count_error"], plain["F1"], classes]


def imagery(sets: dict[str, Set], model: Path, split: str) -> Iterator[list[Any]]:
    yield ["set", "imagery", "AP50", "AP50 with its pixel size"]
    for name, data in sets.items():
        ap50 = partial(score, data, model, split, LOW_THRESHOLD)
        for what, change in DAMAGE.items():
            yield [name, what, ap50(change)["AP50"], None]
        if not data.metres:
            yield [name, "half the size", ap50(Change(0.5))["AP50"], None]
            continue
        for metres in RESOLUTIONS[name]:
            changes = (Change(data.metres / metres, is_georeferenced=is_known) for is_known in (False, True))
            yield [name, f"{metres} m", *(ap50(change)["AP50"] for change in changes)]


def alarms(sets: dict[str, Set], model: Path, split: str) -> Iterator[list[Any]]:
    """Count what captions add to each set's first images. Training drew its lettering in another font."""
    yield ["set", "captions", "detections in them"]
    fonts = [findfont(name) for name in ("DejaVu Sans:bold", "DejaVu Serif", "DejaVu Sans Mono")]
    for name, data in sets.items():
        captions = false = 0
        for number, path in enumerate(images_of(data, split)[:CAPTIONED_IMAGES]):
            image = Image.open(path).convert("RGB").crop((0, 0, 512, 512))
            pen, boxes = ImageDraw.Draw(image), []
            for row, (text, size) in enumerate(CAPTIONS.items()):
                where = (20, 20 + 120 * row), text
                font = ImageFont.truetype(fonts[(number + row) % len(fonts)], size)
                pen.text(*where, ("white", "yellow", "black")[number % 3], font)
                boxes.append(shapely.box(*pen.textbbox(*where, font)))
            for pixels, sign in ((image, 1), (Image.open(path).convert("RGB").crop((0, 0, 512, 512)), -1)):
                found = rsd2.predict(np.asarray(pixels), model=model)[0].found
                false += sign * shapely.contains_xy(shapely.union_all(boxes), *found.shapes.centers.T).sum()
            captions += len(boxes)
        yield [name, captions, false]


def mosaic(paths: list[Path], side: int = SCENE_SIDE) -> np.ndarray:
    """(side, side, 3): the images in rows, over again until it is full."""
    scene = Image.new("RGB", (side, side))
    x = y = number = 0
    heights = []
    while y < side:
        image = Image.open(paths[number % len(paths)])
        scene.paste(image, (x, y))
        number += 1
        x += image.width
        heights.append(image.height)
        if x >= side:
            x, y, heights = 0, y + min(heights), []
    return np.asarray(scene)


def speed(sets: dict[str, Set], model: Path, split: str) -> Iterator[list[Any]]:
    yield ["a scene of", "megapixels a second"]
    for name, data in sets.items():
        with tempfile.TemporaryDirectory() as folder:
            scene = write_scene(Path(folder, "scene.tif"), mosaic(images_of(data, split)), data.metres or 0.5)
            jobs = {"ours": partial(rsd2.predict, scene, model=model)}
            (seconds,) = median_seconds(jobs, rounds=1).values()
        yield [name, SCENE_SIDE**2 / 1e6 / seconds]


def main() -> None:
    parts = {part.__name__: part for part in (scores, imagery, alarms, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--model", type=Path, default=rsd2.SHIPPED_MODEL)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--split", default="test")
    args = parser.parse_args()
    rows = parts[args.part]({name: SETS[name] for name in args.sets}, args.model, args.split)
    print(tabulate(list(rows), "firstrow", "github", floatfmt=".2f" if args.part == "speed" else ".1f"))


if __name__ == "__main__":
    main()
