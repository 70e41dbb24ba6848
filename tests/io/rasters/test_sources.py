import os

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.vrt import WarpedVRT

from rsd2 import Rsd2Error
from rsd2.io.rasters import raster as raster_module
from rsd2.io.rasters.arrays import Array
from rsd2.io.rasters.raster import PixelSettings, Raster, Window
from rsd2.io.rasters.sources import OpenDataset, Url
from tests.helpers import UTM, write_raster

PIXELS = np.random.default_rng(0).integers(0, 256, (3, 512, 768), np.uint8)
UPRIGHT = PIXELS.transpose(1, 2, 0)
WINDOW = Window(300, 280, 100, 90)


def read(image, window=None, **settings):
    with Raster(image, PixelSettings(**settings)) as raster:
        return raster.read(window)


@pytest.fixture
def cog(server, tmp_path, monkeypatch):
    monkeypatch.setattr(raster_module, "_RETRY_SECONDS", 0)
    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.01")
    source = write_raster(tmp_path / "a.tif", PIXELS, **UTM)
    rasterio.shutil.copy(source, server.folder / "a b.tif", driver="COG", blocksize=256)
    return Url(f"{server.url}/a b.tif?signature=secret")


def test_a_cog_is_read_by_ranges_and_nothing_else_is_asked_for(server, cog):
    np.testing.assert_array_equal(read(cog, WINDOW), UPRIGHT[280:370, 300:400])
    requests = [line.split() for line in server.requests()]
    assert {path for _, path, _ in requests} == {"/a%20b.tif?signature=secret"}
    spans = [span.removeprefix("bytes=").split("-") for method, _, span in requests if method == "GET"]
    assert sum(int(last) - int(first) for first, last in spans) < PIXELS.size / 3
    assert str(cog) == f"{server.url}/a b.tif"


def test_s3_is_read_without_credentials_when_there_are_none(server, cog, monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_S3_ENDPOINT": server.url.removeprefix("http://"),
        "AWS_HTTPS": "NO",
        "AWS_VIRTUAL_HOSTING": "FALSE",
    }
    for name, value in (settings | {"HOME": str(tmp_path), "CPL_AWS_EC2_API_ROOT_URL": server.url}).items():
        monkeypatch.setenv(name, value)
    np.testing.assert_array_equal(read(Url("s3://bucket/a b.tif"), WINDOW), UPRIGHT[280:370, 300:400])
    assert {line.split()[1] for line in server.requests()} == {"/bucket/a%20b.tif"}


@pytest.mark.parametrize("faults", ["busy busy ok busy", "ok cut", "ok ok cut", "ok ok stall"])
def test_a_failed_request_is_tried_again(server, cog, monkeypatch, faults):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    (server.folder / "faults").write_text(faults)
    np.testing.assert_array_equal(read(cog, WINDOW), UPRIGHT[280:370, 300:400])
    assert (server.folder / "faults").read_text() == ""


def test_a_server_that_stays_down_is_named_and_not_remembered(server, cog):
    (server.folder / "faults").write_text("busy " * 500)
    with pytest.raises(Rsd2Error, match=r"a b\.tif: cannot read.*503") as error:
        read(cog)
    assert "secret" not in str(error.value)
    (server.folder / "faults").unlink()
    assert read(cog, WINDOW).any()


def test_a_read_that_fails_midway_does_not_show_the_signature(server, cog):
    with Raster(cog) as raster, pytest.raises(Rsd2Error, match="cannot read") as error:
        (server.folder / "faults").write_text("cut " * 500)
        raster.read()
    assert "secret" not in str(error.value) and str(Url("https://host/get?id=2")) == "https://host/get?id=2"


def test_a_changed_cog_has_another_fingerprint(server, cog, tmp_path):
    with Raster(cog) as raster:
        before = raster.fingerprint
    changed = PIXELS.copy()
    changed[:, :40, :40] = 0
    rasterio.shutil.copy(
        write_raster(tmp_path / "b.tif", changed), server.folder / "a b.tif", driver="COG", blocksize=256
    )
    with Raster(cog) as raster:
        assert raster.fingerprint != before


def test_nitf(tmp_path):
    rasterio.shutil.copy(write_raster(tmp_path / "a.tif", PIXELS, **UTM), tmp_path / "a.ntf", driver="NITF", icords="N")
    with Raster(tmp_path / "a.ntf") as raster:
        np.testing.assert_array_equal(raster.read(), UPRIGHT)
        assert raster.georeference.pixel_size == pytest.approx((0.5, 0.5), rel=0.01)


@pytest.mark.parametrize("pixels", [UPRIGHT, PIXELS, np.asfortranarray(UPRIGHT)], ids=["last", "first", "fortran"])
def test_an_array_has_its_bands_last_or_first(pixels):
    np.testing.assert_array_equal(read(Array(pixels)), UPRIGHT)


@pytest.mark.parametrize("dtype", ["int64", "float16", ">u2", "float64"])
def test_an_array_of_any_type_reads_as_its_file_would(tmp_path, dtype):
    wanted = read(write_raster(tmp_path / "a.tif", PIXELS[:1].astype("float32")), channels=1)
    np.testing.assert_allclose(read(Array(PIXELS[0].astype(dtype)), channels=1), wanted, atol=1)


def test_an_array_keeps_its_fourth_band_and_its_mask():
    pixels = np.dstack([UPRIGHT, UPRIGHT[..., 0] > 9]).astype(np.uint8)
    np.testing.assert_array_equal(read(Array(pixels), channels=4), pixels)
    with Raster(Array(np.ma.masked_less(PIXELS[0], 99))) as raster:
        np.testing.assert_array_equal(raster.validity(Window(0, 0, 768, 512)), PIXELS[0] >= 99)
    with pytest.raises(Rsd2Error, match=r"shape \(3,\)"):
        Array(np.zeros(3))


def test_a_callers_data_set_is_read_as_it_is_and_left_open(tmp_path):
    with rasterio.open(write_raster(tmp_path / "a.tif", PIXELS, **UTM)) as file, WarpedVRT(file, crs=3857) as warped:
        np.testing.assert_array_equal(read(OpenDataset(warped)), warped.read().transpose(1, 2, 0))
        assert not warped.closed
    with pytest.raises(Rsd2Error, match="not open"):
        read(OpenDataset(warped))
