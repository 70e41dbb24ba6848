"""How long `rsd2 inspect` takes, start-up included, on 100,000 boxes and on ten times as many."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image
from tabulate import tabulate

SIDE, PER_IMAGE = 512, 50
FORMATS = ("coco", "voc", "yolo", "dota", "csv", "geojson")


def write_dataset(folder: Path, name: str, count: int) -> None:
    corners = np.random.default_rng(0).integers(0, SIDE - 40, (count // PER_IMAGE, PER_IMAGE, 2)).tolist()
    if name == "geojson":  # one scene with all the objects
        Image.new("1", (SIDE, SIDE)).save(folder / "scene.png")
        rings = ([[x, y], [x + 30, y], [x + 30, y + 20], [x, y + 20], [x, y]] for image in corners for x, y in image)
        shapes = ({"type": "Polygon", "coordinates": [ring]} for ring in rings)
        features = [{"type": "Feature", "properties": {"class": "car"}, "geometry": shape} for shape in shapes]
        (folder / "scene.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        return
    Image.new("RGB", (SIDE, SIDE)).save(picture := BytesIO(), "JPEG")
    for number, image in enumerate(corners):
        (folder / f"{number}.jpg").write_bytes(picture.getvalue())
        if name in ("yolo", "dota"):
            (folder / f"{number}.txt").write_text("\n".join(line(name, x, y) for x, y in image))
        elif name == "voc":
            (folder / f"{number}.xml").write_text(
                f"<annotation>{''.join(line(name, x, y) for x, y in image)}</annotation>"
            )
    objects = [(number, x, y) for number, image in enumerate(corners) for x, y in image]
    if name == "csv":
        rows = (f"{number}.jpg,{x},{y},{x + 30},{y + 20},car\n" for number, x, y in objects)
        (folder / "labels.csv").write_text("image_path,xmin,ymin,xmax,ymax,label\n" + "".join(rows))
    elif name == "coco":
        content = {
            "images": [{"id": number, "file_name": f"{number}.jpg"} for number in range(len(corners))],
            "categories": [{"id": 1, "name": "car"}],
            "annotations": [{"image_id": n, "category_id": 1, "bbox": [x, y, 30, 20]} for n, x, y in objects],
        }
        (folder / "labels.json").write_text(json.dumps(content))


def line(name: str, x: int, y: int) -> str:
    if name == "yolo":
        return f"0 {(x + 15) / SIDE} {(y + 10) / SIDE} {30 / SIDE} {20 / SIDE}"
    if name == "dota":
        return f"{x} {y} {x + 30} {y} {x + 30} {y + 20} {x} {y + 20} car 0"
    box = f"<xmin>{x}</xmin><ymin>{y}</ymin><xmax>{x + 30}</xmax><ymax>{y + 20}</ymax>"
    return f"<object><name>car</name><difficult>0</difficult><bndbox>{box}</bndbox></object>\n"


def seconds_to_inspect(name: str, count: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        write_dataset(Path(folder), name, count)
        started = time.perf_counter()
        output = subprocess.check_output([sys.executable, "-m", "rsd2", "inspect", folder, "--json"])
        seconds = time.perf_counter() - started
    if json.loads(output)["objects"] != count:
        raise SystemExit(f"{name}: not every box was read")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", default=FORMATS)
    rows = []
    for name in parser.parse_args().formats:
        few, many = seconds_to_inspect(name, 100_000), seconds_to_inspect(name, 1_000_000)
        rows.append((name, few, many, many / few))
    print(tabulate(rows, ["format", "100,000 boxes, s", "1,000,000 boxes, s", "ratio"], "github", floatfmt=".1f"))


if __name__ == "__main__":
    main()
