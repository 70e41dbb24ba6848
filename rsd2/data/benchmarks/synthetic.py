"""A made-up overhead data set of cars, planes and tanks, for the demo and the tests."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from PIL import Image, ImageDraw

from rsd2.data.noise import smooth
from rsd2.io.files import atomic_path, write_text
from rsd2.structures.oriented import OrientedBoxes

_FINER = 4  # shapes are drawn this much larger and then reduced, for soft edges
_CIRCLE = [(np.cos(angle) / 2, np.sin(angle) / 2) for angle in np.linspace(0, 2 * np.pi, 20, endpoint=False)]
_HALF_PLANE = [(0.5, 0), (0.4, 0.06), (0.12, 0.06), (-0.1, 0.5), (-0.2, 0.5), (-0.1, 0.06), (-0.35, 0.05), (-0.5, 0.2)]
# Each class's outline at unit length, and its range of lengths in pixels.
_SHAPES = {
    "car": (np.array([(0.5, 0.22), (-0.5, 0.22), (-0.5, -0.22), (0.5, -0.22)]), (22, 30)),
    "plane": (np.array(_HALF_PLANE + [(x, -y) for x, y in reversed(_HALF_PLANE)]), (40, 64)),
    "tank": (np.array(_CIRCLE), (22, 44)),
}


def write_synthetic(folder: Path, counts: dict[str, int], side: int = 384, seed: int = 0) -> None:
    """Write so many scenes for each split, as <split>/*.png with COCO labels in <split>/labels.json."""
    random = np.random.default_rng(seed)
    categories = [{"id": number, "name": name} for number, name in enumerate(_SHAPES, 1)]
    for split, count in counts.items():
        images: list[dict[str, Any]] = []
        annotations: list[dict[str, Any]] = []
        for number in range(1, count + 1):
            pixels = _ground(random, side)
            name = f"{split}{number:03d}.png"
            for category, outline in _add_objects(random, pixels):
                x, y = outline.min(axis=0).tolist()
                width, height = np.ptp(outline, axis=0).tolist()
                ids = {"id": len(annotations) + 1, "image_id": number, "category_id": category}
                annotations.append(ids | {"bbox": [x, y, width, height], "segmentation": [outline.ravel().tolist()]})
            with atomic_path(folder / split / name) as scratch:
                Image.fromarray(pixels[..., ::-1]).save(scratch, "PNG", compress_level=1)
            images.append({"id": number, "file_name": name, "width": side, "height": side})
        labels = {
            "info": {"description": "synthetic"},
            "categories": categories,
            "images": images,
            "annotations": annotations,
        }
        write_text(folder / split / "labels.json", json.dumps(labels))


def _ground(random: np.random.Generator, side: int) -> np.ndarray:
    """Fields, roads and roofs, none of them labelled."""
    fields = random.uniform((50, 80, 60), (100, 140, 130)) + random.normal(0, 14, (6, 6, 1))
    texture = np.dstack([smooth(band, side, side) for band in np.moveaxis(fields, 2, 0)])
    pixels = (texture + random.normal(0, 6, (side, side, 1))).clip(0, 255).astype(np.uint8)
    for _ in range(2):
        road = shapely.linestrings(random.integers(-side, 2 * side, (2, 2))).buffer(random.integers(8, 20) / 2)
        _fill(pixels, shapely.get_coordinates(road), np.full(3, 95))
    for _ in range(side // 64):
        rectangle = np.array([*random.uniform(0, side, 2), *random.uniform(25, 60, 2), -random.uniform(0, 90)])
        roof = OrientedBoxes.from_rectangles(rectangle).corners
        _fill(pixels, roof, random.uniform(70, 170) + random.uniform(-20, 20, 3))
    return pixels


def _add_objects(random: np.random.Generator, pixels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    placed: list[tuple[np.ndarray, float]] = []
    objects = []
    for _ in range(max(3, len(pixels) ** 2 // 9000)):
        category = int(random.integers(len(_SHAPES)))
        name, (shape, lengths) = list(_SHAPES.items())[category]
        length = random.uniform(*lengths)
        angle = random.uniform(0, 2 * np.pi)
        center = random.uniform(0.6 * length, len(pixels) - 0.6 * length, 2)
        if any(np.linalg.norm(center - other) < 0.6 * (length + size) for other, size in placed):
            continue
        turned = shape @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) * length
        colour = random.uniform(20, 255, 3) if name == "car" else np.full(3, random.uniform(190, 250))
        _fill(pixels, center + turned + 2, np.full(3, 35.0))  # a shadow
        _fill(pixels, center + turned, colour)
        _fill(pixels, center + turned * 0.5, colour * (0.5 if name == "car" else 0.9))
        placed.append((center, length))
        objects.append((category + 1, (center + turned).round(2)))
    return objects


def _fill(pixels: np.ndarray, outline: np.ndarray, colour: np.ndarray) -> None:
    low = np.floor(outline.min(axis=0)).clip(0, len(pixels)).astype(int)
    high = np.ceil(outline.max(axis=0)).clip(0, len(pixels)).astype(int)
    if (high > low).all():
        mask = Image.new("L", ((high - low) * _FINER).tolist())
        ImageDraw.Draw(mask).polygon(((outline - low) * _FINER).ravel().tolist(), fill=255)
        cover = np.asarray(mask.reduce(_FINER))[..., None] / 255
        region = pixels[low[1] : high[1], low[0] : high[0]]
        region[:] = np.rint(region * (1 - cover) + colour * cover)
