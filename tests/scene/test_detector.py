from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import torch

from rsd2 import Rsd2Error
from rsd2.scene.tiles import reading
from rsd2.scene.tiles.merging import merge_tiles
from rsd2.scene.tiles.tiling import Tiling
from rsd2.structures.detections import Detections
from rsd2.structures.upright import UprightBoxes
from tests.helpers import write_raster
from tests.scene.stand_in import paint, stand_in


def boxes_of(found):
    return sorted(found.pred_boxes.tensor.tolist())


def packed_boxes(random, width, height):
    """Boxes of all sizes, a pixel apart, from cutting the scene again and again."""
    boxes, cells = [], [(0, 0, width, height)]
    while cells:
        x1, y1, x2, y2 = cell = cells.pop()
        if max(x2 - x1, y2 - y1) < 8 or random.random() < 0.17:
            boxes.append(list(cell))
        elif x2 - x1 > y2 - y1:
            cut = int(random.integers(x1 + 2, x2 - 2))
            cells += [(x1, y1, cut, y2), (cut + 1, y1, x2, y2)]
        else:
            cut = int(random.integers(y1 + 2, y2 - 2))
            cells += [(x1, y1, x2, cut), (x1, cut + 1, x2, y2)]
    return [box for box in boxes if random.random() < 0.8]


@pytest.mark.parametrize("seed", range(40))
def test_each_object_comes_out_once_and_whole(tmp_path, seed):
    random = np.random.default_rng(seed)
    (width, height), tile = random.integers(20, 400, 2).tolist(), int(random.integers(40, 130))
    boxes = packed_boxes(random, width, height)
    detect = stand_in(tile=tile, overlap=int(random.integers(2, tile // 2 + 1)))
    detect.batch_size, detect.workers, threads = 1 + seed % 3, 1 + seed % 2, torch.get_num_threads()
    found = detect(write_raster(tmp_path / "scene.tif", paint(boxes, width, height)))
    assert boxes_of(found) == sorted(boxes)
    assert found.image_size == (height, width)
    assert ThreadPoolExecutor().submit(torch.get_num_threads).result() == torch.get_num_threads() == threads


@pytest.mark.parametrize(
    "box",
    [(90, 30, 110, 50), (75, 75, 105, 105), (85, 85, 95, 95), (10, 10, 290, 30), (40, 40, 260, 220), (0, 0, 299, 250)],
    ids=["seam", "corner", "within the corner", "long", "large", "nearly all"],
)
def test_an_object_on_a_seam_or_wider_than_the_overlap(tmp_path, box):
    found = stand_in(tile=100, overlap=20)(write_raster(tmp_path / "scene.tif", paint([box], 300, 250)))
    assert boxes_of(found) == [list(box)]


def test_overlapping_neighbours_are_not_chained_and_keep_their_classes():
    row = np.array([[82, y, 98, y + 20] for y in range(10, 60, 4)], float)  # each overlaps the next by an IoU of 2/3
    left = Detections(UprightBoxes(row), np.linspace(0.9, 0.8, len(row)), np.arange(len(row)) % 3)
    merged = merge_tiles(
        Tiling(180, 100, 100, 20), [left, replace(left, shapes=UprightBoxes(row + 0.3), scores=left.scores - 0.01)]
    )
    assert (merged.boxes == row).all() and (merged.classes == left.classes).all()


def test_a_fragment_of_another_shape_gives_way_to_the_whole():
    fragment = Detections(UprightBoxes(np.array([[92.0, 40, 99.5, 44]])), np.array([0.9]), np.array([1]))
    whole = Detections(UprightBoxes(np.array([[90.0, 30, 120, 60]])), np.array([0.6]), np.array([0]))
    assert merge_tiles(Tiling(180, 100, 100, 20), [fragment, whole]).boxes.tolist() == whole.boxes.tolist()


@pytest.mark.parametrize("kind", ["tiled.tif", "striped.tif", "cog.tif", "a.vrt", "a.jp2", "a.png", "a.jpg"])
def test_every_format_is_covered_to_its_last_pixel(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(reading, "_SMALL_PIXELS", 0)
    monkeypatch.setattr(reading, "_STRIP_VALUES", 50_000)
    boxes = [[0, 0, 8, 8], [240, 96, 400, 200], [1096, 8, 1101, 24], [16, 520, 40, 523], [1088, 512, 1101, 523]]
    source = write_raster(tmp_path / "source.tif", paint(boxes, 1101, 523))
    options = {
        "tiled.tif": {"driver": "GTiff", "tiled": True},
        "cog.tif": {"driver": "COG"},
        "a.jp2": {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100},
        "a.jpg": {"quality": 100},
    }
    rasterio.shutil.copy(source, tmp_path / kind, **options.get(kind, {}))
    assert boxes_of(stand_in(tile=256, overlap=32)(tmp_path / kind)) == sorted(boxes)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_empty_tiles_are_skipped_and_an_object_beside_nodata_is_kept(tmp_path, dtype):
    pixels = paint([(20, 20, 50, 50)], 300, 300).astype(dtype)
    nodata = 0 if dtype == "uint8" else np.nan
    pixels[:, 50:], pixels[:, :, 50:] = nodata, nodata
    detect = stand_in(tile=100, overlap=20)
    assert boxes_of(detect(write_raster(tmp_path / "a.tif", pixels, nodata=nodata))) == [[20, 20, 50, 50]]
    assert len(detect.model.shapes) == 1


@pytest.mark.parametrize(
    ("metres", "scale", "seen"), [(1.0, None, 200), (0.25, None, 50), (0.51, None, 100), (1, 3, 300)]
)
def test_a_scene_is_resampled_to_the_models_pixel_size(tmp_path, metres, scale, seen):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine.scale(metres, -metres)}
    detect = stand_in("INPUT.PIXEL_SIZE", 0.5, scale=scale)
    found = detect(write_raster(tmp_path / "a.tif", paint([(20, 40, 60, 70)], 100, 100), **place))
    assert detect.model.shapes == [(seen, seen)]
    assert boxes_of(found) == [pytest.approx([20, 40, 60, 70], abs=0.6)]


def test_an_absurd_pixel_size_and_a_huge_overlap_are_refused(tmp_path):
    path = write_raster(tmp_path / "a.tif", paint([], 9, 9), crs="EPSG:32633", transform=rasterio.Affine.scale(30, -30))
    with pytest.raises(Rsd2Error, match=r"30 m, but the model's are 0\.5 m.*--scale"):
        stand_in("INPUT.PIXEL_SIZE", 0.5)(path)
    with pytest.raises(Rsd2Error, match="half of the tile"):
        stand_in(tile=100, overlap=51)(path)
