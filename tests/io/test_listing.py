import shutil

import numpy as np
import pytest
import rasterio.shutil
from rasterio import Affine
from rasterio.control import GroundControlPoint

import rsd2
from rsd2.data.dataset import read_dataset
from rsd2.io.folder import ImageIndex
from rsd2.io.listing import list_folder
from rsd2.io.rasters.band_files import stack_as_vrt
from rsd2.io.rasters.raster import PixelSettings, Raster
from tests.helpers import ROOT, UTM, write_files, write_raster
from tests.scene.stand_in import paint


def band(path, value, metres=10, east=500_000):
    pixels = np.full((1, 120 // metres, 120 // metres), value, np.uint8)
    return write_raster(path, pixels, crs=UTM["crs"], transform=Affine(metres, 0, east, 0, -metres, 5e6))


def images(root):
    return [path.relative_to(root).as_posix() for path in list_folder(root).images.paths]


@pytest.mark.parametrize(
    ("pattern", "bands", "order"),
    [
        ("T33UVP_20240101_{}.tif", "B02 B03 B04 B08 B8A B11", "B04,B03,B02,B08,B8A,B11"),
        ("{}.tif", "B01 B02 B03 B04", "B04,B03,B02,B01"),
        ("LC08_L2SP_T1_SR_{}.TIF", "B1 B2 B3 B4 B5", "B4,B3,B2,B1,B5"),
        ("LE07_L1TP_T1_{}.TIF", "B1 B2 B3 B4", "B3,B2,B1,B4"),
        ("flight-{}-2024.tif", "Blue Green NIR Red", "Red,Green,Blue,NIR"),
        ("o_{}.tif", "B G R", "R,G,B"),
        ("ortho_{}.tif", "band1 band2 band3 band10", "band1,band2,band3,band10"),
    ],
)
def test_band_files_are_one_scene_with_red_first(tmp_path, pattern, bands, order):
    values = {name: 10 * number for number, name in enumerate(bands.split(), 1)}
    for name, value in values.items():
        band(tmp_path / pattern.format(name), value, metres=20 if name in ("B11", "B01") else 10)
    name = pattern.format(f"{{{order}}}")
    assert images(tmp_path) == [name]
    with Raster(tmp_path / name, PixelSettings(channels=len(values))) as raster:
        assert (raster.read() == [values[name] for name in order.split(",")]).all()
        assert (raster.width, raster.georeference.pixel_size, len(raster.files)) == (12, (10, 10), len(values))
    assert ImageIndex([tmp_path / name]).find(pattern.format(bands.split()[1]), tmp_path / "a.csv") == tmp_path / name


def test_sheets_with_the_names_of_bands_stay_apart(tmp_path):
    for number in (1, 2, 3):
        band(tmp_path / f"sheet_B{number}.tif", 9, east=500_000 + 120 * number)
    assert images(tmp_path) == ["sheet_B1.tif", "sheet_B2.tif", "sheet_B3.tif"]


def test_a_zipped_sentinel_delivery_is_one_scene(tmp_path):
    granule = tmp_path / "S2A.SAFE/GRANULE/L2A"
    for metres, names in {10: "B02 B03 B04 B08 TCI AOT", 20: "B02 B03 B04 B05 SCL"}.items():
        for name in names.split():
            band(granule / f"IMG_DATA/R{metres}m/T33_2024_{name}_{metres}m.tif", 9, metres)
    for name in ("MSK_DETFOO_B02", "MSK_DETFOO_B03", "T33_2024_PVI"):
        band(granule / f"QI_DATA/{name}.tif", 9)
    write_files(tmp_path, {"S2A.SAFE/HTML/banner_1.png": (9, 9)})
    shutil.make_archive(tmp_path / "in/delivery", "zip", tmp_path, "S2A.SAFE")
    (scene,) = images(tmp_path / "in")
    assert scene == "delivery.zip/S2A.SAFE/GRANULE/L2A/IMG_DATA/R10m/T33_2024_{B04,B03,B02,B08}_10m.tif"
    with Raster(tmp_path / "in" / scene) as raster:
        assert (raster.read() == 9).all() and raster.files == [tmp_path / "in/delivery.zip"]


def test_masks_beside_a_scene_are_passed_over_and_another_date_is_not(tmp_path):
    for name in ("B1", "B2", "B3", "B6_VCID_1", "GM_B1", "GM_B2", "QA_PIXEL", "Fmask", "2025_B1", "2025_B2"):
        band(tmp_path / f"LE07_{name}.TIF", 9)
    band(tmp_path / "LE07_elsewhere.TIF", 9, east=600_000)
    assert images(tmp_path) == ["LE07_2025_{B2,B1}.TIF", "LE07_{B3,B2,B1}.TIF", "LE07_elsewhere.TIF"]


@pytest.mark.parametrize("has_points", [False, True])
def test_band_files_need_no_transform(tmp_path, has_points):
    points = [GroundControlPoint(y, x, 5e5 + x, 5e6 - y) for x, y in ((0, 0), (9, 0), (0, 9))]
    for name in ("B02", "B03", "B04"):
        place = {"gcps": points, "crs": UTM["crs"]} if has_points else {}
        write_raster(tmp_path / f"s_{name}.tif", np.ones((1, 9, 9), np.uint8), **place)
    with Raster(tmp_path / images(tmp_path)[0]) as raster:
        assert raster.data_bands == [1, 2, 3] and raster.georeference.is_on_earth == has_points


def test_a_vrt_that_corrects_its_sources_place_is_read(tmp_path):
    rasterio.shutil.copy(band(tmp_path / "scan.tif", 9), tmp_path / "placed.vrt", driver="VRT")
    with rasterio.open(tmp_path / "placed.vrt", "r+") as vrt:
        vrt.transform = Affine.translation(150, 0) @ vrt.transform
    assert images(tmp_path) == ["placed.vrt"]


def test_a_scene_with_a_damaged_band_is_an_error(tmp_path):
    for name in ("B02", "B03", "B04"):
        band(tmp_path / f"T33_{name}.tif", 9)
    (tmp_path / "T33_B03.tif").write_bytes(b"II*\0")
    (scene,) = images(tmp_path)
    with pytest.raises(rsd2.Rsd2Error, match="T33_B03"):
        Raster(tmp_path / scene)


def test_a_vrt_stands_for_its_sources_only_if_it_adds_something(tmp_path):
    first, second = (band(tmp_path / name, 9) for name in ("first.tif", "second.tif"))
    rasterio.shutil.copy(first, tmp_path / "copy.vrt", driver="VRT")
    assert images(tmp_path) == ["first.tif", "second.tif"]
    write_files(tmp_path, {"copy.geojson": ""})
    assert images(tmp_path) == ["copy.vrt", "second.tif"]
    write_files(tmp_path, {"copy.vrt": stack_as_vrt([first, second])})
    (tmp_path / "copy.geojson").unlink()
    assert images(tmp_path) == ["copy.vrt"]


@pytest.fixture
def with_results(tmp_path, blobs):
    """A labelled folder, into which rsd2 has written a file of every kind."""
    folder = tmp_path / "data"
    write_raster(folder / "a.tif", paint([(20, 30, 50, 45)], 80, 60).repeat(3, 0), **UTM)
    write_files(folder, {"a.txt": "hut 1 2 30 40"})
    for suffix in ("csv", "json", "geojson", "gpkg"):
        rsd2.predict(folder, folder / f"found.{suffix}", draw=folder / "pictures", **blobs[0])
    rsd2.inspect(folder, sheet=folder / "sheet.png")
    return folder


def test_what_rsd2_wrote_is_neither_imagery_nor_labels(with_results, blobs, monkeypatch):
    assert [result.path.name for result in rsd2.predict(with_results, **blobs[0])] == ["a.tif"]
    assert len(rsd2.predict(with_results / "pictures/a_boxes.jpg", **blobs[0])) == 1
    summary = rsd2.inspect(with_results)
    assert (summary["images"], summary["classes"], summary["problems"]) == (1, {"hut": 1}, [])

    monkeypatch.undo()
    model = ROOT / "tests/stored/version_1/models/S2Net.pth"
    rsd2.predict(with_results, with_results / "large.tif", model=model, runtime="torch")
    assert images(with_results) == ["a.tif"] and (with_results / "large_mask.tif").exists()


@pytest.mark.parametrize("suffix", ["csv", "json", "geojson", "gpkg"])
def test_detections_are_labels_only_when_named(with_results, suffix):
    (with_results / "a.txt").unlink()
    with pytest.raises(rsd2.Rsd2Error, match="labels"):
        read_dataset(with_results)
    assert rsd2.inspect(with_results / f"found.{suffix}")["objects"] == 1
