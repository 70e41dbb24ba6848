import struct
import zlib

import cv2
import numpy as np
import pytest
import rasterio
from PIL import Image, ImageOps
from rasterio import Affine

from rsd2 import Rsd2Error
from rsd2.io.rasters.raster import PixelSettings, Raster, Window, fit_limits
from tests.helpers import write_raster

RGB = np.random.default_rng(0).integers(0, 256, (40, 60, 3), np.uint8)


def read(path, window=None, **settings):
    with Raster(path, PixelSettings(**settings)) as raster:
        return raster.read(window)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "LA", "P", "1"])
@pytest.mark.parametrize("suffix", [".png", ".TIF"])
def test_eight_bit_images_read_as_pillow_shows_them(tmp_path, mode, suffix):
    image = Image.fromarray(RGB).convert(mode)
    image.save(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(read(tmp_path / f"a{suffix}"), image.convert("RGB"))


def test_jpeg_reads_as_in_opencv_whatever_it_is_called(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png", "JPEG")
    np.testing.assert_array_equal(read(tmp_path / "a.png"), cv2.imread(str(tmp_path / "a.png"))[..., ::-1])


def test_jpeg_2000(tmp_path):
    write_raster(tmp_path / "a.jp2", RGB.transpose(2, 0, 1), driver="JP2OpenJPEG", quality=100, reversible=True)
    np.testing.assert_array_equal(read(tmp_path / "a.jp2"), RGB)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_exif_rotation_whole_and_by_window(tmp_path, orientation, suffix):
    path, exif = tmp_path / f"a{suffix}", Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(RGB).save(path, exif=exif)
    with Image.open(path) as image:
        upright = np.asarray(ImageOps.exif_transpose(image))
    np.testing.assert_array_equal(read(path), upright)
    np.testing.assert_array_equal(read(path, Window(3, 5, 20, 11)), upright[5:16, 3:23])


def test_bands_follow_colour_interpretation_or_the_settings(tmp_path):
    values = np.arange(5, dtype=np.uint8)[:, None, None].repeat(4, 1).repeat(4, 2)
    path = write_raster(tmp_path / "a.tif", values, ["undefined", "blue", "green", "red", "undefined"])
    assert read(path)[0, 0].tolist() == [3, 2, 1]
    assert read(path, channels=5)[0, 0].tolist() == [3, 2, 1, 0, 4]
    assert read(path, channels=2, bands=(5, 1))[0, 0].tolist() == [4, 0]
    with pytest.raises(Rsd2Error, match="takes 6 bands, but the file has 5"):
        read(path, channels=6)
    with pytest.raises(Rsd2Error, match=r"bands \[9\], but the file has 5"):
        read(path, channels=1, bands=(9,))


def test_a_grey_model_takes_the_luma_of_a_colour_image(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    np.testing.assert_allclose(read(tmp_path / "a.png", channels=1)[..., 0], Image.fromarray(RGB).convert("L"), atol=1)


@pytest.mark.parametrize(
    ("fourth", "bands"), [(RGB[..., 0], [1, 2, 3, 4]), ((RGB[..., 0] > 50) * np.uint8(255), [1, 2, 3])]
)
def test_near_infrared_that_gdal_marked_as_alpha_is_data(tmp_path, fourth, bands):
    path = write_raster(
        tmp_path / "a.tif", np.dstack([RGB, fourth]).transpose(2, 0, 1), ["red", "green", "blue", "alpha"]
    )
    with Raster(path) as raster:
        assert raster.data_bands == bands


def test_eight_bit_values_stay_even_where_they_are_nodata(tmp_path):
    np.testing.assert_array_equal(read(write_raster(tmp_path / "a.tif", RGB.transpose(2, 0, 1), nodata=255)), RGB)


@pytest.mark.parametrize(
    ("dtype", "low", "high", "hole", "nodata"),
    [
        ("uint16", 100, 2000, 65535, 65535),
        ("int16", -500, 500, -9999, -9999),
        ("int8", -100, 100, -128, -128),
        ("float32", 0.01, 0.3, np.nan, None),
        ("float32", -3, 3, np.inf, None),
        ("float64", 1e9, 1e9 + 1, -1.7e308, -1.7e308),
    ],
)
def test_the_stretch_ignores_nodata_and_is_the_same_in_every_window(tmp_path, dtype, low, high, hole, nodata):
    values = np.linspace(low, high, 2400).astype(dtype).reshape(1, 40, 60)
    black, white = np.percentile(values[:, :, 20:].astype(float), (2, 98))
    expected = ((values[0].astype(float) - black) / (white - black)).clip(0, 1) * 255
    values[:, :, :20], expected[:, :20] = hole, 0
    path = write_raster(tmp_path / "a.tif", values, nodata=nodata)
    whole = read(path, channels=1)
    np.testing.assert_allclose(whole[..., 0], expected, atol=0.51)
    np.testing.assert_array_equal(read(path, Window(30, 2, 9, 5), channels=1), whole[2:7, 30:39])


def test_tiles_share_one_stretch(tmp_path):
    ramp = np.linspace(0, 1000, 400).reshape(1, 20, 20).astype(np.uint16)
    dark, bright = (write_raster(tmp_path / f"{offset}.tif", ramp + offset) for offset in (0, 1000))
    settings = fit_limits([dark, bright], PixelSettings(channels=1))
    assert settings.limits[0] == pytest.approx((40, 1960), abs=3)
    assert read(dark, **vars(settings)).max() == pytest.approx(128, abs=1)


@pytest.mark.parametrize(("value", "shade"), [(7, 128), (np.nan, 0)])
def test_an_image_with_nothing_to_stretch(tmp_path, value, shade):
    assert (read(write_raster(tmp_path / "a.tif", np.full((1, 9, 9), value, np.float32))) == shade).all()


@pytest.mark.parametrize(
    ("crs", "transform", "metres"),
    [
        ("EPSG:32633", Affine.scale(0.5, -0.5) @ Affine.rotation(20), (0.5, 0.5)),
        ("EPSG:2263", Affine.scale(2, -2), (0.6096, 0.6096)),
        ("EPSG:4326", Affine(1e-5, 0, 10, 0, -1e-5, 60), (0.558, 1.1141)),
        (None, None, None),
    ],
)
def test_pixel_size(tmp_path, crs, transform, metres):
    with Raster(
        write_raster(tmp_path / "a.tif", np.zeros((1, 9, 9), np.uint8), crs=crs, transform=transform)
    ) as raster:
        assert raster.georeference.pixel_size == (metres and pytest.approx(metres, rel=1e-3))


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("share", [0, 0.02, 0.6])
def test_a_truncated_image_is_an_error(tmp_path, suffix, share):
    path = tmp_path / f"cut{suffix}"
    Image.fromarray(RGB).save(path)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(Rsd2Error, match=path.name):
        read(path)


def test_huge_images_are_refused_before_they_are_decoded(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    data = bytearray((tmp_path / "a.png").read_bytes())
    data[16:24] = struct.pack(">II", 10**5, 10**5)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 40_000, 40_000, 1, dtype="uint8", tiled=True, sparse_ok=True
    ).close()
    for name in ("a.png", "a.tif"):
        with pytest.raises(Rsd2Error, match="over the limit"):
            read(tmp_path / name)
    assert read(tmp_path / "a.tif", Window(39_000, 39_000, 64, 32)).shape == (32, 64, 3)


def test_real_rasters(real_data):
    for path in (real_data / "samples/rasters").iterdir():
        pixels = read(path)
        assert (pixels.dtype, pixels.shape[2]) == (np.uint8, 3)
        assert pixels.any()
    with Raster(real_data / "samples/rasters/RGBA.uint16.tif") as raster:
        assert raster.data_bands == [3, 2, 1]
