"""Measure `rsd2.change`: on the trees of two years, and on cars that are shifted, dimmed, pasted in or painted out.

python benchmarks/change.py SUITE TREES.pth CARS.pth [--split test]
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import rasterio
import shapely
from scipy.spatial.distance import cdist

import rsd2
from rsd2.data.dataset import read_dataset
from rsd2.evaluation.pairing import pair_points
from rsd2.io.rasters.georeference import geocentric
from rsd2.io.rasters.raster import Raster
from rsd2.structures.labels import LabelledImage

RADIUS = 6.0  # metres, within which trees are the same
CAR_PIXEL = 0.2
SHIFT = np.array([17, -11])  # pixels, of which the georeference knows nothing


def on_the_ground(images: Sequence[LabelledImage], pixels: Sequence[np.ndarray]) -> np.ndarray:
    """Return each image's points in one space of metres, as (N, 3)."""
    return np.vstack([Raster(image.path).georeference.to_space(own) for image, own in zip(images, pixels, strict=True)])


def unpaired(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    partners = pair_points(first / RADIUS, second / RADIUS, np.ones(len(second), bool))
    return first[partners < 0], np.delete(second, partners[partners >= 0], axis=0)


def trees(suite: Path, model: rsd2.Model, split: str, folder: Path) -> None:
    """A claim is borne out if it pairs with a label that the other year's labels lack."""
    earlier = read_dataset(suite / "trees_2018").given_splits[split]
    by_name = {image.path.name: image for image in read_dataset(suite / "trees").images}
    years = earlier, [by_name[image.path.name.replace("_2018_", "_2020_")] for image in earlier]
    paths = [[image.path for image in year] for year in years]
    labels = (
        on_the_ground(year, [np.reshape([p.box[:2] for p in image.points], (-1, 2)) for image in year])
        for year in years
    )
    truths = unpaired(*labels)
    found = (
        on_the_ground(year, [own.points for own in model.predict(files)])
        for year, files in zip(years, paths, strict=True)
    )
    frame = rsd2.change(paths[0], paths[1], folder / "trees.gpkg", model=model).to_crs(4326)
    ours = [geocentric(shapely.get_coordinates(frame[frame["change"] == kind].geometry)) for kind in ("gone", "new")]
    for name, claims in (("plain pairing", unpaired(*found)), ("rsd2 change", ours)):
        false = sum(len(unpaired(own, truth)[0]) for own, truth in zip(claims, truths, strict=True))
        print(f"trees, {name}: {sum(map(len, claims)) - false} changes borne out, and {false} not")
    print("trees:", frame["change"].value_counts().to_dict())


def write(path: Path, pixels: np.ndarray, number: int) -> None:
    place = {"crs": "EPSG:3301", "transform": rasterio.Affine(CAR_PIXEL, 0, 5e5 + 1000 * number, 0, -CAR_PIXEL, 6.5e6)}
    path.parent.mkdir(exist_ok=True)
    with rasterio.open(path, "w", "GTiff", *pixels.shape[1::-1], 3, dtype="uint8", **place) as file:
        file.write(pixels.transpose(2, 0, 1))


def edited(pixels: np.ndarray, boxes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, list, list]:
    """Paint out up to five cars that stand apart, and paste each in on even ground. Return their places, too."""
    pixels = pixels.copy()
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    is_apart = (cdist(centres, centres) < 30).sum(axis=1) == 1
    is_inner = ((centres > 60) & (centres < np.subtract(pixels.shape[1::-1], 60))).all(axis=1)
    gone: list[tuple[float, float]] = []
    new: list[tuple[float, float]] = []
    for x1, y1, x2, y2 in rng.permutation(boxes[is_apart & is_inner].round().astype(int))[:5] + np.array(
        [-3, -3, 3, 3]
    ):
        car = pixels[y1:y2, x1:x2].copy()
        ground = np.median(np.vstack([car[0], car[-1], car[:, 0], car[:, -1]]), axis=0)
        corners = rng.integers(60, np.subtract(pixels.shape[1::-1], 100), (400, 2))
        corners = corners[cdist(corners + 12, np.vstack([centres, *new])).min(axis=1) > 45]
        x, y = min(corners, key=lambda at: np.abs(pixels[at[1] :, at[0] :][: y2 - y1, : x2 - x1] - ground).mean())
        pixels[y1:y2, x1:x2] = (ground + rng.normal(0, 2, car.shape)).clip(0, 255)
        pixels[y : y + y2 - y1, x : x + x2 - x1] = car
        gone.append(((x1 + x2) / 2, (y1 + y2) / 2))
        new.append((x + (x2 - x1) / 2, y + (y2 - y1) / 2))
    return pixels, gone, new


def cars(suite: Path, model: rsd2.Model, split: str, folder: Path) -> None:
    """Both later dates are shifted, and a quarter dimmer."""
    rng = np.random.default_rng(0)
    places: dict[str, list[np.ndarray]] = {"gone": [], "new": []}
    for number, image in enumerate(read_dataset(suite / "cars").given_splits[split]):
        pixels = Raster(image.path).read()
        changed, gone, new = edited(pixels, np.reshape([label.box for label in image.labels], (-1, 4)), rng)
        write(folder / f"before/{number}.tif", pixels[20:-20, 20:-20], number)
        for name, own in (("same", pixels), ("changed", changed)):
            later = np.roll(own, SHIFT[::-1], (0, 1))[20:-20, 20:-20]
            write(folder / f"{name}/{number}.tif", (later * 0.75).astype(np.uint8), number)
        for kind, points, shift in (("gone", gone, 0), ("new", new, SHIFT)):
            places[kind] += [
                (np.add(at, shift) - 20) * (CAR_PIXEL, -CAR_PIXEL) + (5e5 + 1000 * number, 6.5e6) for at in points
            ]
    frame = rsd2.change(folder / "before", folder / "same", folder / "same.gpkg", model=model)
    print("cars, against a shifted and dimmer copy:", frame["change"].value_counts().to_dict())
    frame = rsd2.change(folder / "before", folder / "changed", folder / "changed.gpkg", model=model)
    for kind, points in places.items():
        claims = shapely.get_coordinates(frame[frame["change"] == kind].centroid)
        count = (cdist(points, claims) < 2).any(axis=1).sum()
        seen = model.predict(folder / ("before" if kind == "gone" else "changed")).to_geodataframe().centroid
        detected = (cdist(points, shapely.get_coordinates(seen)) < 2).any(axis=1).sum()
        print(f"cars {kind}: {count} of {len(points)} found, in {len(claims)} claims. The model detects {detected}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("models", nargs=2)
    parser.add_argument("--split", default="test")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for measure, model in zip((trees, cars), args.models, strict=True):
            measure(args.suite, rsd2.Model(model), args.split, Path(folder))


if __name__ == "__main__":
    main()
