import json

import numpy as np
import pyogrio
import pytest
import shapely
from rasterio import Affine, warp

from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.io.labels.reading import ReadOptions
from tests.helpers import contents, problem_kinds, write_files, write_raster

UTM = "EPSG:32633"
NORTH_UP = Affine(0.5, 0, 500_000, 0, -0.5, 5_000_000)


def raster(path, transform=NORTH_UP):
    write_raster(path, np.zeros((1, 100, 100), np.uint8), crs=UTM, transform=transform)


def polygon(box, transform=NORTH_UP, crs=UTM):
    x, y = transform @ shapely.get_coordinates(shapely.box(*box)).T
    return shapely.Polygon(np.column_stack(warp.transform(UTM, crs, x, y)))


def geojson(shapes, properties=None, **members):
    features = [
        {
            "type": "Feature",
            "geometry": shape and shapely.geometry.mapping(shape),
            "properties": properties or {"class": "roof"},
        }
        for shape in shapes
    ]
    return json.dumps({"type": "FeatureCollection", **members, "features": features}, ensure_ascii=False)


@pytest.mark.parametrize("suffix", [".geojson", ".gpkg", ".shp"])
@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3857"])
@pytest.mark.parametrize("transform", [NORTH_UP, NORTH_UP @ Affine.rotation(30), NORTH_UP @ Affine.scale(1, -1)])
def test_polygons_are_reprojected_onto_the_raster(tmp_path, suffix, crs, transform):
    raster(tmp_path / "scene.tif", transform)
    shapes = shapely.to_wkb([polygon((10, 20, 30, 50), transform, crs)])
    names = [np.array(["château"], object)]
    pyogrio.raw.write(tmp_path / f"labels{suffix}", shapes, names, ["Class"], geometry_type="Polygon", crs=crs)
    assert contents(read_dataset(tmp_path)) == {"scene.tif": [("château", 10, 20, 30, 50)]}


@pytest.mark.parametrize(("crs", "problems"), [(UTM, ["assumed CRS"]), ("EPSG:4326", [])])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_geojson_with_no_crs(tmp_path, crs, problems, encoding):
    raster(tmp_path / "scene.tif")
    dataset = read_dataset(
        write_files(tmp_path, {"l.json": geojson([polygon((10, 20, 30, 50), crs=crs)]).encode(encoding)})
    )
    assert (contents(dataset), problem_kinds(dataset)) == ({"scene.tif": [("roof", 10, 20, 30, 50)]}, problems)


def test_rasters_pair_by_footprint_and_all_else_is_reported(tmp_path):
    for name, shift in {"b.tif": 0, "a.tif": 100, "far.tif": 900}.items():
        raster(tmp_path / name, NORTH_UP @ Affine.translation(shift, 0))
    shapes = [
        polygon((90, 0, 120, 10)),
        polygon((80, 50, 100, 60)),
        polygon((0, 500, 9, 509)),
        shapely.Point(1, 2),
        None,
    ]
    crs = {"type": "name", "properties": {"name": UTM}}
    dataset = read_dataset(write_files(tmp_path, {"l.geojson": geojson(shapes, crs=crs)}))
    assert contents(dataset) == {
        "a.tif": [("roof", 0, 0, 20, 10)],
        "b.tif": [("roof", 90, 0, 100, 10), ("roof", 80, 50, 100, 60)],
    }
    assert problem_kinds(dataset) == [
        *["clipped box"] * 2,
        *["not a polygon"] * 2,
        "outside every image",
        "unlabelled image",
    ]


def test_files_named_after_plain_images_are_in_pixels(tmp_path):
    files = {
        "a.png": (50, 50),
        "a.geojson": geojson([shapely.box(1, 2, 30, 40)]),
        "b.png": (9, 9),
        "b.geojson": geojson([]),
    }
    assert contents(read_dataset(write_files(tmp_path, files))) == {"a.png": [("roof", 1, 2, 30, 40)], "b.png": []}


def test_the_class_attribute_can_be_named(tmp_path):
    raster(tmp_path / "scene.tif")
    write_files(tmp_path, {"l.geojson": geojson([polygon((1, 1, 9, 9))], {"name": "", "species": 3})})
    assert read_dataset(tmp_path).classes == ["object"]
    assert read_dataset(tmp_path, ReadOptions(label_field="species")).classes == ["3"]
    with pytest.raises(Rsd2Error, match="no attribute 'kind', only: name, species"):
        read_dataset(tmp_path, ReadOptions(label_field="kind"))


def test_a_link_to_a_crs_is_not_followed(tmp_path):
    raster(tmp_path / "scene.tif")
    link = {"type": "link", "properties": {"href": str(tmp_path / "absent.wkt"), "type": "ogcwkt"}}
    dataset = read_dataset(write_files(tmp_path, {"l.geojson": geojson([polygon((1, 1, 9, 9))], crs=link)}))
    assert problem_kinds(dataset) == ["assumed CRS"]


@pytest.mark.parametrize("name", ["l.gpkg", "l.shp", "l.geojson"])
def test_a_file_that_is_not_what_it_is_called(tmp_path, name):
    raster(tmp_path / "scene.tif")
    with pytest.raises(Rsd2Error, match=name):
        read_dataset(write_files(tmp_path, {name: "<OGRVRTDataSource/>"}))
