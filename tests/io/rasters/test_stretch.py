import cv2
import numpy as np
import pytest

from rsd2.io.rasters.raster import PixelSettings, Raster, fit_limits
from tests.helpers import write_raster


def town(side=384):
    """Blocks of every shade, (3, side, side) from about 300 to 1,700."""
    random = np.random.default_rng(0)
    blocks = random.uniform(300, 1700, (side // 6, side // 6)).repeat(6, 0).repeat(6, 1)
    return (blocks + random.normal(0, 15, (3, side, side))).astype(np.float32)


def plain(level, ship, side=384):
    """A noisy background with one ship, whose halves are `ship`."""
    values = np.random.default_rng(0).normal(level, 12, (3, side, side)).astype(np.float32)
    values[:, 150:156, 140:170], values[:, 156:162, 140:170] = ship
    return values


def shades_of_the_ship(pixels):
    """The background, and the ship's halves."""
    return int(np.median(pixels)), int(pixels[152, 150, 0]), int(pixels[160, 150, 0])


@pytest.fixture
def read(tmp_path):
    names = (tmp_path / f"{number}.tif" for number in range(99))

    def read(values, nodata=None, **settings):
        with Raster(write_raster(next(names), values, nodata=nodata, tiled=True), PixelSettings(**settings)) as raster:
            return raster.read(), raster.stretch

    return read


def test_ordinary_ground_keeps_its_percentiles_whatever_glints_on_it(read):
    values = town()
    values[:, 100:120, 100:130] = 9000
    _, stretch = read(values)
    np.testing.assert_allclose(stretch.limits, np.percentile(values.reshape(3, -1), (2, 98), axis=1).T)
    assert stretch.note == ""


@pytest.mark.parametrize(
    ("dtype", "gain", "offset", "fill"),
    [
        ("uint16", 1, 7000, 0),
        ("uint16", 1, 0, 0),
        ("uint16", 1, 0, 65535),
        ("uint16", 1, 0, 16383),
        ("int16", 1, -500, -32768),
        ("int16", 1, -500, 0),
        ("float32", 1e-4, 0, -9999),
        ("float32", 1e-4, 0, -3.4028235e38),
    ],
)
@pytest.mark.parametrize("width", [40, 600])
def test_an_undeclared_fill_stretches_as_a_declared_one(read, dtype, gain, offset, fill, width):
    values = np.pad((town() * gain + offset).astype(dtype), ((0, 0), (0, 0), (0, width)), constant_values=fill)
    assert read(values)[1].limits == read(values, nodata=values[0, 0, -1].item())[1].limits


def test_a_thin_collar_and_a_second_fill_are_left_out_too(read):
    values = np.pad(town() + 7000, ((0, 0), (6, 6), (0, 0)), constant_values=-9999)
    pixels, stretch = read(np.pad(values, ((0, 0), (0, 0), (6, 6)), constant_values=65535))
    np.testing.assert_array_equal(pixels[6:-6, 6:-6], read(town() + 7000)[0])
    assert stretch.fills == (-9999, 65535) and not pixels[0].any()


@pytest.mark.parametrize(("level", "ship"), [(200, (900, 1600)), (9000, (6000, 2000)), (0, (700, 1400))])
@pytest.mark.parametrize("side", [384, 1600], ids=["sampled whole", "missed by the sample"])
def test_a_lone_object_on_sea_or_snow_keeps_its_shades(read, level, ship, side):
    background, near, far = shades_of_the_ship(read(plain(level, ship, side))[0])
    assert abs(near - background) > 80 and abs(far - near) > 80


def test_ships_far_brighter_than_a_textured_coast_keep_their_shades(read):
    values = town() / 7
    for x in (20, 140, 300):
        values[:, 150:156, x : x + 30], values[:, 156:162, x : x + 30] = 900, 1600
    _, near, far = shades_of_the_ship(read(values)[0])
    assert far - near > 80


def test_hot_pixels_are_no_objects(read):
    values = plain(200, (900, 1600))
    values[:, ::40, ::40] = 60_000
    assert shades_of_the_ship(read(values)[0])[2] > 240


@pytest.mark.parametrize("softness", [0.1, 12])
@pytest.mark.parametrize("ground", [town(), plain(200, (900, 1600))], ids=["town", "sea"])
def test_cloud_burns_out_and_the_ground_keeps_its_contrast(read, ground, softness):
    random = np.random.default_rng(1)
    cover = cv2.GaussianBlur(np.pad(np.zeros((384, 260)), ((0, 0), (0, 124)), constant_values=1), (0, 0), softness)
    cloud = cv2.resize(random.normal(12_000, 1000, (4, 4)), (384, 384)) + random.normal(0, 100, (384, 384))
    pixels, stretch = read((ground * (1 - cover) + cloud * cover).astype(np.float32))
    assert np.ptp(pixels[:, :200]) > 0.6 * np.ptp(read(ground)[0][:, :200]) and "cloud" in stretch.note


def test_a_training_set_shares_limits_that_ignore_fill_and_reach_its_objects(tmp_path):
    tiles = [plain(200 + 5 * number, (900, 1600) if number else (200, 200)) for number in range(3)]
    tiles[0][:, :, :200] = 65535
    paths = [write_raster(tmp_path / f"{n}.tif", tile.astype(np.uint16)) for n, tile in enumerate(tiles)]
    np.testing.assert_allclose(fit_limits(paths, PixelSettings()).limits, [[180, 1600]] * 3, atol=20)


STORED = ((300, 1700),) * 3


@pytest.mark.parametrize(
    "values", [town(), town() * 0.5 + 200, plain(200, (900, 1600)), plain(800, (800, 800))], ids=range(4)
)
def test_a_scene_that_fits_keeps_the_models_stretch(read, values):
    _, stretch = read(values, limits=STORED)
    assert (stretch.limits, stretch.note) == (STORED, "")


@pytest.mark.parametrize(
    "values", [town() / 10_000, town() * 20, town() + 7000, town() + 2000, plain(200, (900, 1600)) / 10_000]
)
def test_a_scene_in_other_units_gets_its_own_stretch_and_says_so(read, values):
    pixels, stretch = read(values, limits=STORED)
    np.testing.assert_array_equal(pixels, read(values)[0])
    assert stretch.is_misfit and "do not fit the model's (300 to 1700)" in stretch.note


@pytest.mark.parametrize(("gain", "offset"), [(1 / 16, 400), (1 / 6, 300), (1, 700), (2.5, 0)])
def test_a_dim_or_offset_scene_is_seen_as_its_own_stretch_shows_it(read, gain, offset):
    pixels, stretch = read(town() * gain + offset, limits=STORED)
    assert (pixels == read(town() * gain + offset)[0]).all() and "stretched by its own" in stretch.note
