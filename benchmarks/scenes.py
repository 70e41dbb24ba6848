"""Whole scenes: against scoring image by image, as the scene grows, and merging against SAHI's (pip install sahi).

The scenes are mosaics of NWPU VHR-10's test images, under $DETECTRON2_DATASETS. The model must have its classes.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from large_rasters import write_strips
from timing import median_seconds, seconds_and_gigabytes

import rsd2
from rsd2.data.benchmarks import BENCHMARKS
from rsd2.data.dicts import to_dicts
from rsd2.evaluation.comparison import Comparison
from rsd2.evaluation.scores import score_detections
from rsd2.io.rasters.raster import Raster
from rsd2.scene.tiles.merging import merge_tiles
from rsd2.scene.tiles.tiling import Tiling
from rsd2.structures.detections import Detections
from rsd2.structures.labels import LabelledImage
from rsd2.structures.upright import UprightBoxes

CLASSES = BENCHMARKS["nwpu_vhr10"].classes
THRESHOLD = 0.05


def mosaic(side: int) -> tuple[np.ndarray, list[LabelledImage], LabelledImage]:
    """The pixels (3, side, side), the images in them, edge to edge on shelves, and the labels of the whole."""
    pixels, used, whole = np.full((3, side, side), 127, np.uint8), [], LabelledImage(Path("mosaic"), side, side)
    x = y = bottom = 0
    for image in BENCHMARKS["nwpu_vhr10"].read().split("test"):
        x, y = (0, bottom) if x + image.width > side else (x, y)
        if y + image.height > side:
            break
        with Raster(image.path) as raster:
            pixels[:, y : y + image.height, x : x + image.width] = raster.read().transpose(2, 0, 1)
        whole.labels += [label._replace(box=tuple(np.add(label.box, (x, y, x, y)))) for label in image.labels]
        x, bottom = x + image.width, max(bottom, y + image.height)
        used.append(image)
    return pixels, used, whole


def write_scene(path: Path, pixels: np.ndarray, side: int, **layout: Any) -> Path:
    """`pixels`, repeated to fill the scene."""
    rows = (np.arange(y, y + 512) % pixels.shape[1] for y in range(0, side, 512))
    strips = (np.tile(pixels[:, of_strip], -(-side // pixels.shape[2]))[..., :side] for of_strip in rows)
    write_strips(path, side, strips, rasterio.Affine(0.5, 0, 5e5, 0, -0.5, 5e6), **layout)
    return path


def voc_map(images: list[LabelledImage], found: list[Detections]) -> float:
    return float(score_detections(Comparison.of(to_dicts(images, CLASSES), found), CLASSES)["voc_mAP"])


def seams(args: argparse.Namespace, folder: Path) -> None:
    """Every test image in one scene, with the default tiles."""
    pixels, images, whole = mosaic(15_000)
    scene = write_scene(folder / "scene.tif", pixels, 15_000, tiled=True)
    paths = [scene, *(image.path for image in images)]
    found, *each = (result.found for result in rsd2.predict(paths, model=args.model, score_threshold=THRESHOLD))
    print(f"VOC mAP of {len(images)} images: {voc_map([whole], [found]):.1f} as one, {voc_map(images, each):.1f} apart")


def growth(args: argparse.Namespace, folder: Path) -> None:
    pixels, measured = mosaic(10_000)[0], []
    for side in (round(args.side / 10**0.5), args.side):
        scene = write_scene(folder / "scene.tif", pixels, side, tiled=not args.striped, bigtiff="yes")
        seconds, gigabytes = seconds_and_gigabytes("predict", scene, "-o", folder / "found.gpkg", "--model", args.model)
        measured.append(np.array([seconds, gigabytes]))
        print(f"{side:,} px: {seconds:.0f} s, {side**2 / seconds / 1e6:.1f} Mpx/s, {gigabytes:.2f} GB")
    print("ten times the area: {:.1f}x the time, {:.2f}x the memory".format(*measured[1] / measured[0]))


def merging(args: argparse.Namespace, folder: Path) -> None:
    from sahi.postprocess.combine import GreedyNMMPostprocess
    from sahi.prediction import ObjectPrediction

    tiling, random, parts = Tiling(20_000, 20_000, 1024, 128), np.random.default_rng(0), []
    corners = random.uniform(0, 19_940, (73_000, 2))
    objects, classes = (
        np.hstack([corners, corners + random.uniform(15, 60, corners.shape)]),
        random.integers(0, 10, len(corners)),
    )
    for bounds in tiling.bounds:
        boxes = (objects + random.normal(0, 0.5, objects.shape)).clip(np.tile(bounds[:2], 2), np.tile(bounds[2:], 2))
        seen = (boxes[:, 2:] - boxes[:, :2]).min(axis=1) > 2
        parts.append(Detections(UprightBoxes(boxes[seen]), random.uniform(0.3, 1, seen.sum()), classes[seen]))
    rows = [row for part in parts for row in zip(*(values.tolist() for values in part), strict=True)]
    theirs = [ObjectPrediction(box, number, str(number), score=score) for box, score, number in rows]
    merge = GreedyNMMPostprocess(match_threshold=0.5, match_metric="IOS", class_agnostic=False)
    times = median_seconds({"ours": lambda: merge_tiles(tiling, parts), "SAHI": lambda: merge(theirs)}, rounds=3)
    print(f"merging {len(rows):,} boxes of {len(objects):,} objects into {len(merge_tiles(tiling, parts).scores):,}:")
    print(f"{times['ours']:.3f} s, SAHI {times['SAHI']:.1f} s: {times['SAHI'] / times['ours']:.0f}x")


def main() -> None:
    parts = {"seams": seams, "growth": growth, "merging": merging}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--model", type=Path, default=Path("output/Fusion/cpu/model_final.pth"))
    parser.add_argument("--side", type=int, default=40_000)
    parser.add_argument("--striped", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        parts[args.part](args, Path(folder))


if __name__ == "__main__":
    main()
