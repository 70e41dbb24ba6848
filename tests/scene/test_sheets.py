import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from rasterio import Affine, warp

import rsd2
from rsd2.io.rasters.georeference import Georeference
from rsd2.scene.sheets.margins import find_surroundings
from rsd2.scene.sheets.merging import Sheet, merge_sheets
from rsd2.structures.detections import Detections
from rsd2.structures.upright import UprightBoxes
from tests.helpers import UTM, rows_of, write_raster
from tests.scene.stand_in import paint
from tests.scene.test_detector import packed_boxes


def cut(folder, pixels, windows, crs=UTM["crs"], transform=UTM["transform"], **profile):
    for number, (x1, y1, x2, y2) in enumerate(windows):
        place = {"crs": crs, "transform": transform @ Affine.translation(x1, y1)}
        write_raster(folder / f"{number}.tif", pixels[:, y1:y2, x1:x2], **place, **profile)
    return folder


def mapped(path, crs=UTM["crs"], transform=UTM["transform"]):
    """The boxes of a map's every layer, in the pixels of the whole survey."""
    frames = [geopandas.read_file(path, layer=name).to_crs(crs) for name in geopandas.list_layers(path).name]
    shapes = shapely.transform(
        np.concatenate([f.geometry for f in frames]), lambda xy: np.column_stack(~transform @ xy.T)
    )
    return sorted(shapely.bounds(shapes).round(1).tolist())


@pytest.mark.parametrize("seed", range(6))
def test_each_object_is_mapped_once_and_whole(tmp_path, blobs, seed):
    random = np.random.default_rng(seed)
    boxes = packed_boxes(random, 420, 330)
    overlap = (0, 0, 7, 60)[seed % 4]
    xs, ys = ([0, *np.sort(random.choice(range(30, side - 30, 30), 2, replace=False)), side] for side in (420, 330))
    windows = [(xs[i], ys[j], xs[i + 1] + overlap, ys[j + 1] + overlap) for i in range(3) for j in range(3)]
    rsd2.predict(cut(tmp_path / "in", paint(boxes, 420, 330), windows), tmp_path / "a.gpkg", **blobs[0])
    assert mapped(tmp_path / "a.gpkg") == sorted(boxes)


BOXES = [[20, 20, 40, 40], [140, 30, 165, 50], [10, 70, 290, 80]]  # the second and third cross x = 150
HALVES = [(0, 0, 150, 90), (150, 0, 300, 90)]


def test_pixel_outputs_and_images_kept_apart_are_each_images_own(tmp_path, blobs, command):
    folder = cut(tmp_path / "in", paint(BOXES, 300, 90), HALVES)
    words = "predict", folder, "--model", blobs[0]["model"], "-o"
    command(*words, "a.csv")
    command(*words, "apart.gpkg", "--keep-apart")
    assert len(rows_of(tmp_path / "a.csv")) - 1 == len(mapped("apart.gpkg")) == 5
    assert "2 of 2 images" in command(*words, "a.geojson")[2] and mapped("a.geojson") == sorted(BOXES)
    features = geopandas.read_file("a.geojson").to_crs(UTM["crs"])
    assert features[features.length.round() == 45].image_path.item().endswith("1.tif")  # which holds its centre


@pytest.mark.parametrize("fill", [0, 90, 255])
def test_a_collar_is_filled_from_the_sheet_beneath(tmp_path, blobs, fill):
    y, x = np.indices((90, 300))
    for name, is_own in (("west", x + y < 195), ("east", x + y >= 195)):
        pixels = np.where(is_own, paint(BOXES, 300, 90).clip(9, 200), np.uint8(fill))
        write_raster(tmp_path / f"in/{name}.tif", pixels, nodata=90 if fill == 90 else None, **UTM)
    rsd2.predict(tmp_path / "in", tmp_path / "a.gpkg", **blobs[0])
    assert mapped(tmp_path / "a.gpkg") == sorted(BOXES)


@pytest.mark.parametrize(("crs", "metres"), [("EPSG:32634", 0.5), ("EPSG:3857", 0.4), ("EPSG:32633", 0.25)])
def test_sheets_may_differ_in_crs_and_resolution(tmp_path, blobs, crs, metres):
    pixels = paint(BOXES[:2], 300, 90)
    cut(tmp_path / "in", pixels, HALVES[:1])
    left, bottom, right, top = warp.transform_bounds(UTM["crs"], crs, 500_074, 4_999_955, 500_150, 5_000_000)
    transform = Affine(metres, 0, left, 0, -metres, top)
    east = np.zeros((1, round((top - bottom) / metres), round((right - left) / metres)), np.uint8)
    source = {"src_crs": UTM["crs"], "src_transform": UTM["transform"]}
    warp.reproject(pixels, east, **source, dst_crs=crs, dst_transform=transform)
    write_raster(tmp_path / "in/east.tif", east, crs=crs, transform=transform)
    rsd2.predict(tmp_path / "in", tmp_path / "a.gpkg", **blobs[0])
    np.testing.assert_allclose(mapped(tmp_path / "a.gpkg"), BOXES[:2], atol=2.5)


def test_sheets_meet_across_the_date_line(tmp_path, blobs):
    pixels, east_of_180 = paint(BOXES[:2], 300, 90), Affine(1e-5, 0, -180, 0, -1e-5, 1)
    write_raster(tmp_path / "in/a.tif", pixels[..., 150:], crs="EPSG:4326", transform=east_of_180)
    write_raster(
        tmp_path / "in/b.tif", pixels[..., :150], crs="EPSG:4326", transform=Affine(1e-5, 0, 179.9985, 0, -1e-5, 1)
    )
    rsd2.predict(tmp_path / "in", tmp_path / "a.geojson", **blobs[0])
    features = geopandas.read_file(tmp_path / "a.geojson")
    assert sorted(shapely.area(features.geometry.values) * 1e10) == pytest.approx([400, 500])
    assert np.abs(features.total_bounds).max() == 180


def test_a_damaged_sheet_spoils_only_itself(tmp_path, blobs):
    folder = cut(tmp_path / "in", paint(BOXES[:2], 300, 90), HALVES)
    (folder / "1.tif").write_bytes((folder / "1.tif").read_bytes()[:2000])
    with pytest.raises(rsd2.Rsd2Error, match=r"1\.tif"):
        rsd2.predict(folder, tmp_path / "a.gpkg", **blobs[0])
    assert mapped(tmp_path / "a.gpkg") == [BOXES[0], [140, 30, 150, 50]]


def test_parked_cars_stay_apart_though_two_flights_disagree_by_some_pixels():
    place = Georeference(200, 200, rasterio.CRS.from_string(UTM["crs"]), UTM["transform"])
    row = np.array([[20.0 + 11 * number, 50, 30 + 11 * number, 70] for number in range(12)])
    surroundings = find_surroundings(["a", "b"], [place, place], [40, 40])
    flights = [
        Detections(UprightBoxes(boxes), np.linspace(0.9, 0.5, 12), np.zeros(12, int)) for boxes in (row, row + 3)
    ]
    first, second = merge_sheets([Sheet(place, *sheet) for sheet in zip(surroundings, flights, strict=True)])
    assert surroundings[0].margins == (0, 0, 0, 0) and (first.boxes == row).all() and not len(second.boxes)


def area_file(path, box, layer=None):
    x, y = UTM["transform"] @ shapely.get_coordinates(shapely.box(*box)).T
    area = geopandas.GeoSeries([shapely.Polygon(np.column_stack([x, y]))], crs=UTM["crs"])
    area.to_crs(4326).to_file(path, layer=layer)
    return path


def test_an_area_limits_the_tiles_and_the_objects(tmp_path, blobs):
    (settings, seen), scene = blobs, write_raster(tmp_path / "a.tif", paint(BOXES[:2], 300, 90), **UTM)
    project = area_file(tmp_path / "project.gpkg", (110, 10, 155, 60), "study_area")
    (result,) = rsd2.predict(scene, project, area=project, **settings)
    assert result.found.boxes.tolist() == [BOXES[1]] and len(seen) == 1
    assert sorted(geopandas.list_layers(project).name) == ["detections", "study_area"]
    with pytest.raises(rsd2.Rsd2Error, match="lies over none of the images"):
        rsd2.predict(scene, area=area_file(tmp_path / "far.geojson", (900, 0, 950, 50)), **settings)
    with pytest.raises(rsd2.Rsd2Error, match="would be overwritten"):
        rsd2.predict(scene, tmp_path / "far.geojson", area=tmp_path / "far.geojson", **settings)


@pytest.mark.parametrize(("box", "wanted"), [((151, 10, 200, 60), BOXES[1:2]), ((10, 10, 151, 60), BOXES[:1])])
def test_an_object_on_a_sheets_edge_is_in_the_area_if_its_centre_is(tmp_path, blobs, box, wanted):
    folder = cut(tmp_path / "in", paint(BOXES[:2], 300, 90), HALVES)
    rsd2.predict(folder, tmp_path / "a.gpkg", area=area_file(tmp_path / "area.geojson", box), **blobs[0])
    assert mapped(tmp_path / "a.gpkg") == wanted
