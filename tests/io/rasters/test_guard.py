"""Files from strangers reach neither the network nor anything outside the user's data."""

import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.vrt import WarpedVRT

import rsd2
from rsd2 import Rsd2Error
from rsd2.io.listing import list_folder
from rsd2.io.rasters.raster import Raster, Window
from tests.helpers import UTM, write_files, write_raster

PIXELS = np.random.default_rng(0).integers(1, 99, (1, 16, 16), np.uint16)
MASK_FLAGS = '<Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'


def vrt(source, inside="", relative=0):
    name = f'<SourceFilename relativeToVRT="{relative}">{source}</SourceFilename>'
    band = f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource>{name}</SimpleSource></VRTRasterBand>'
    return f'<VRTDataset rasterXSize="16" rasterYSize="16">{inside}{band}</VRTDataset>'


def overview_file(target):
    return f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{target}</MDI></Metadata>'


@pytest.fixture
def remote(server, tmp_path):
    write_raster(server.folder / "b.tif", PIXELS)
    write_raster(tmp_path / "data/a.tif", PIXELS)
    return f"/vsicurl/{server.url}/b.tif"


SIDECARS = {
    "mask": lambda url: {"a.tif.msk": vrt(url, MASK_FLAGS)},
    "overviews": lambda url: {"a.tif.OVR": vrt(url)},
    "plain url": lambda url: {"a.tif.msk": vrt(url.removeprefix("/vsicurl/"), MASK_FLAGS)},
    "by way of a vrt": lambda url: {"a.tif.msk": vrt(".b.vrt", MASK_FLAGS, 1), ".b.vrt": vrt(url)},
    "metadata": lambda url: {"a.tif.aux.xml": f"<PAMDataset>{overview_file(url)}</PAMDataset>"},
    "posing as a bitmap": lambda url: {"a.tif.msk": "BM" + vrt(url, MASK_FLAGS)},
    "posing as erdas": lambda url: {"a.aux": "EHFA_HEADER_TAG" + vrt(url)},
    "web map": lambda url: {"a.tif.ovr": f"<GDAL_WMTS><GetCapabilitiesUrl>{url[9:]}</GetCapabilitiesUrl></GDAL_WMTS>"},
}


@pytest.mark.parametrize("kind", SIDECARS)
@pytest.mark.parametrize("name", ["a.tif", "named.vrt"])
def test_no_sidecar_reaches_the_network(tmp_path, server, remote, kind, name):
    write_files(tmp_path / "data", SIDECARS[kind](remote) | {"named.vrt": vrt("a.tif", relative=1)})
    with pytest.raises(Rsd2Error, match=r"not safe to open|OVERVIEW_FILE"), Raster(tmp_path / "data" / name) as raster:
        raster.read()
    assert server.requests() == []


def test_without_the_guard_gdal_would_have_gone_there(tmp_path, server, remote):
    write_files(tmp_path / "data", SIDECARS["mask"](remote))
    with rasterio.open(tmp_path / "data/a.tif") as dataset:
        dataset.read_masks()
    assert server.requests()


def test_a_tiffs_own_metadata_names_no_overviews(tmp_path, server, remote):
    with rasterio.open(tmp_path / "data/a.tif", "r+") as dataset:
        dataset.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=remote)
    with pytest.raises(Rsd2Error, match="OVERVIEW_FILE"):
        Raster(tmp_path / "data/a.tif")
    assert server.requests() == []


def test_a_crs_is_not_looked_up_at_a_url(tmp_path, server, remote):
    write_files(tmp_path / "data", {"a.tif.aux.xml": f"<PAMDataset><SRS>{remote[9:]}</SRS></PAMDataset>"})
    with pytest.raises(Rsd2Error, match=r"a\.tif: cannot read"):
        Raster(tmp_path / "data/a.tif")
    assert server.requests() == []


def test_ordinary_sidecars_are_used(tmp_path):
    path = write_raster(tmp_path / "a.tif", PIXELS)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False, TIFF_USE_OVR=True), rasterio.open(path, "r+") as dataset:
        dataset.write_mask(PIXELS[0] > 50)
        dataset.build_overviews([2])
    with Raster(path) as raster:
        assert (raster.validity(Window(0, 0, 16, 16)) == (PIXELS[0] > 50)).all()
        assert {file.name for file in raster.files} >= {"a.tif", "a.tif.msk", "a.tif.ovr"}


FOUND = {
    "url": lambda url, secret: vrt(url),
    "outside": lambda url, secret: vrt(secret),
    "up and out": lambda url, secret: vrt("../../secret.tif", relative=1),
    "lower case": lambda url, secret: vrt(url).replace("SourceFilename", "sourcefilename"),
    "attribute": lambda url, secret: vrt("a.tif", relative=1).replace(
        "<SimpleSource", f'<SimpleSource SourceFilename="{url}"'
    ),
    "connection string": lambda url, secret: vrt(f"vrt://{secret}?bands=1", relative=1),
    "raw bytes": lambda url, secret: vrt("a.tif", relative=1).replace('band="1"', 'subClass="VRTRawRasterBand"'),
    "crs": lambda url, secret: vrt("a.tif", f"<SRS>{url[9:]}</SRS>", 1),
    "overviews": lambda url, secret: vrt("a.tif", overview_file(url), 1),
    "itself": lambda url, secret: vrt("b.vrt", relative=1),
    "entity": lambda url, secret: f'<!DOCTYPE a [<!ENTITY e "{url}">]>' + vrt("&e;"),
}


@pytest.mark.parametrize("kind", FOUND)
@pytest.mark.parametrize("is_zipped", [False, True])
def test_a_vrt_that_is_found_keeps_to_the_users_data(tmp_path, server, remote, kind, is_zipped):
    secret = write_raster(tmp_path / "secret.tif", PIXELS)
    root = write_files(tmp_path / "data", {"in/b.vrt": FOUND[kind](remote, secret)})
    write_raster(root / "in/a.tif", PIXELS)
    if is_zipped:
        root = tmp_path / shutil.make_archive(tmp_path / "data", "zip", root)
    images = list_folder(root).images
    assert {path.name for path in images.paths} == {"a.tif"} and "b.vrt" in str(*images.refused)
    assert server.requests() == []


def test_a_vrt_under_another_name_is_no_image(tmp_path, server, remote):
    with pytest.raises(Rsd2Error, match="not a JPEG"):
        Raster(write_files(tmp_path, {"c.tif": vrt(remote)}) / "c.tif")
    assert server.requests() == []


def test_a_vrt_that_the_user_names_may_lead_anywhere(tmp_path, server, remote):
    with Raster(write_files(tmp_path, {"b.vrt": vrt(remote)}) / "b.vrt") as raster:
        assert (raster.read()[..., 0] == PIXELS[0]).all()


def test_what_gdals_tools_write_is_accepted(tmp_path):
    source = write_raster(tmp_path / "source/a.tif", PIXELS, nodata=0, **UTM)
    (data := tmp_path / "data").mkdir()
    rasterio.shutil.copy(source, data / "copy.vrt", driver="VRT")
    with rasterio.open(source) as dataset, WarpedVRT(dataset, crs="EPSG:3857") as warped:
        rasterio.shutil.copy(warped, data / "warped.vrt", driver="VRT")
    images = list_folder(data, own_folders=(source.parent,)).images
    assert ([path.name for path in images.paths], images.refused) == (["copy.vrt", "warped.vrt"], [])


def test_a_labelled_vrt_may_draw_on_the_working_folder(tmp_path, monkeypatch):
    write_files(
        tmp_path / "data", {"a.vrt": vrt(write_raster(tmp_path / "source/b.tif", PIXELS)), "a.txt": "hut 1 2 9 9"}
    )
    with pytest.raises(Rsd2Error, match="outside your data"):
        rsd2.inspect(tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    assert rsd2.inspect("data")["objects"] == 1


def test_a_vrt_with_a_missing_source_is_an_error(tmp_path):
    with pytest.raises(Rsd2Error, match=r"gone\.tif"):
        Raster(write_files(tmp_path, {"a.vrt": vrt("gone.tif", relative=1)}) / "a.vrt").read()
