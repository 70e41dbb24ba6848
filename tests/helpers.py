import csv
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image

ROOT = Path(__file__).parent.parent
UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 5_000_000)}
TINY = ["INPUT.SAMPLER.SIZE", 64, "SOLVER.IMS_PER_BATCH", 2, "MODEL.DEVICE", "cpu"]


def folder_opts(folder, output, *opts):
    """Overrides that train Fusion/cpu.yaml, tiny, on a folder of three classes."""
    data = ["DATASETS.FOLDER.PATH", folder, "DATASETS.TRAIN", "['folder_train']", "DATASETS.TEST", "[]"]
    model = ["MODEL.ROI_HEADS.NUM_CLASSES", 3]
    return [str(word) for word in (*TINY, *data, *model, "OUTPUT_DIR", output, *opts)]


def write_files(root, files):
    """`files` maps paths to text, to bytes, or to the (width, height) of an image that is like no other."""
    for number, (name, content) in enumerate(files.items()):
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, tuple):
            Image.fromarray(np.random.default_rng(number).integers(0, 255, (*content[::-1], 3), np.uint8)).save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return root


def write_raster(path, values, colours=None, driver="GTiff", **profile):
    """`values` is (bands, height, width)."""
    count, height, width = values.shape
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", driver, width, height, count, dtype=values.dtype, **profile) as file:
        if colours:
            file.colorinterp = [rasterio.enums.ColorInterp[name] for name in colours]
        file.write(values)
    return path


def names_in(folder):
    """Of its files and folders, less rsd2's records."""
    return sorted(path.name for path in Path(folder).iterdir() if path.name != ".rsd2")


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def contents(dataset):
    """{image's name: [(class, x1, y1, x2, y2), ...]}"""
    return {
        image.path.name: [(label.name, *(round(value, 3) for value in label.box)) for label in image.labels]
        for image in dataset.images
    }


def problem_kinds(dataset):
    return sorted(problem.kind for problem in dataset.problems)
