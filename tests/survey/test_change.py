"""Change between two dates, with a model that finds bright squares."""

import geopandas
import numpy as np
import pytest
import rasterio
from rasterio.warp import Resampling, calculate_default_transform, reproject
from scipy import ndimage

import rsd2
from rsd2.io.database import connect
from rsd2.scene.jobs import Setup
from tests.helpers import UTM, write_raster
from tests.survey.ground import one_class, write_scene

RANDOM = np.random.default_rng(0)
GROUND = (ndimage.gaussian_filter(RANDOM.normal(size=(420, 620)), 2) * 120 + 60).clip(5, 110).astype(np.uint8)
CORNERS = [(x + RANDOM.integers(20), y + RANDOM.integers(20)) for x in range(40, 560, 50) for y in range(40, 360, 50)]
GONE, NEW = CORNERS[8:11], CORNERS[30:32]


def scene(path, absent=(), shift=(0, 0), light=1.0, columns=slice(0, 620)):
    pixels = GROUND.copy()
    for x, y in set(CORNERS) - set(absent):
        pixels[y : y + 10, x : x + 10] = 250
    pixels = (np.roll(pixels, shift[::-1], (0, 1)) * light).astype(np.uint8)[:, columns]
    transform = UTM["transform"] @ rasterio.Affine.translation(columns.start, 0)
    return write_raster(path, pixels[None].repeat(3, axis=0), crs=UTM["crs"], transform=transform)


def in_degrees(path):
    """The same, in finer pixels of another CRS."""
    with rasterio.open(path) as source:
        size = {"dst_width": 900, "dst_height": 600}
        transform, *_ = calculate_default_transform(
            source.crs, "EPSG:4326", source.width, source.height, *source.bounds, **size
        )
        values = np.zeros((3, 600, 900), np.uint8)
        reproject(
            rasterio.band(source, [1, 2, 3]),
            values,
            dst_transform=transform,
            dst_crs="EPSG:4326",
            resampling=Resampling.bilinear,
        )
    return write_raster(path, values, crs="EPSG:4326", transform=transform)


def corners_of(frame, kind, shift=(0, 0)):
    centres = frame[frame["change"] == kind].to_crs(UTM["crs"]).centroid
    return sorted(np.subtract(~UTM["transform"] @ (point.x, point.y), np.add(shift, 5)).tolist() for point in centres)


@pytest.mark.parametrize("later", ["shifted", "in degrees", "in sheets"])
def test_only_what_came_and_went_is_a_change(tmp_path, blobs, later):
    shift = (14, -9)  # 8 m, which is more than an object's side
    before = scene(tmp_path / "before.tif", NEW)
    for number, columns in enumerate([slice(0, 310), slice(310, 620)] if later == "in sheets" else [slice(0, 620)]):
        path = scene(tmp_path / f"after/{number}.tif", GONE, shift, 0.7, columns)
    if later == "in degrees":
        in_degrees(path)
    frame = rsd2.change(before, tmp_path / "after", tmp_path / "c.gpkg", model=one_class(blobs))
    assert frame["change"].value_counts().to_dict() == {"kept": len(CORNERS) - 5, "gone": 3, "new": 2}
    assert np.allclose(corners_of(frame, "gone"), sorted(GONE), atol=1.5)
    assert np.allclose(corners_of(frame, "new", shift), sorted(NEW), atol=1.5)
    assert geopandas.read_file(tmp_path / "c.gpkg", layer="changes")["change"].tolist() == frame["change"].tolist()


def test_ground_that_one_date_lacks_is_no_change(tmp_path, blobs):
    before = scene(tmp_path / "before.tif", columns=slice(0, 450))
    with rasterio.open(after := scene(tmp_path / "after.tif"), "r+") as file:
        file.nodata = 0
        file.write(np.zeros((3, 420, 150), np.uint8), window=((0, 420), (0, 150)))
    frame = rsd2.change(before, after, tmp_path / "c.gpkg", model=one_class(blobs))
    assert set(frame["change"]) == {"kept", "unsure"}
    assert set(frame[frame["change"] == "unsure"]["reason"]) == {"only one date shows this ground"}
    assert (frame["change"] == "kept").sum() >= sum(155 < x < 435 for x, _ in CORNERS)


@pytest.mark.parametrize(("score", "kind"), [(0.1, "gone"), (0.48, "unsure")])
def test_a_faint_trace_on_the_other_date_leaves_it_unsure(tmp_path, blobs, score, kind):
    path = one_class(blobs)
    model = Setup.load(None).model
    Setup.load(None).cfg.MODEL.THRESHOLDS = [0.5, 0.5]
    find = model.find

    def doubting(item):
        instances = find(item)
        instances.scores[instances.pred_boxes.area() < 50] = score
        return instances

    model.find = doubting
    with rasterio.open(after := scene(tmp_path / "after.tif", GONE[:1]), "r+") as file:
        x, y = GONE[0]
        file.write(np.full((3, 3, 3), 250, np.uint8), window=((y + 3, y + 6), (x + 3, x + 6)))
    frame = rsd2.change(scene(tmp_path / "before.tif"), after, tmp_path / "c.gpkg", model=path)
    (row,) = frame[frame["change"] != "kept"].itertuples()
    assert (row.change, row.score_before, row.score_after) == (kind, 0.9, score)


def test_the_command_repeats_but_keeps_verdicts_and_refuses_what_cannot_be_compared(tmp_path, blobs, command):
    scene(tmp_path / "a.tif"), scene(tmp_path / "b.tif", GONE)
    write_scene(tmp_path / "far.tif", columns=9000), write_scene(tmp_path / "photo.tif", "photo")
    rest = "-o", "c.gpkg", "--model", one_class(blobs)
    for _ in range(2):
        assert "0 new, 3 gone" in command("change", "a.tif", "b.tif", *rest)[1]
    for other, cause in (("far.tif", "no ground in common"), ("photo.tif", "only one of the two dates has a CRS")):
        status, _, errors = command("change", "a.tif", other, *rest)
        assert status == 1 and cause in errors
    with connect(tmp_path / "c.gpkg") as database:
        database.execute("UPDATE changes SET verdict = 'rejected' WHERE fid = 1")
    assert "has been changed since" in command("change", "a.tif", "b.tif", *rest)[2]
