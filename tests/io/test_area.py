import pickle
import zipfile

import geopandas
import numpy as np
import pytest
import shapely
from pyproj import Transformer
from rasterio import Affine
from rasterio.crs import CRS

from rsd2.errors import FileError
from rsd2.io.area import read_area
from rsd2.io.rasters.georeference import Georeference

UTM = "EPSG:32633"
PLACE = Georeference(100, 80, CRS.from_string(UTM), Affine(0.5, 0, 500_000, 0, -0.5, 5_000_000))
PATCH = shapely.box(10, 20, 130, 60).difference(shapely.box(30, 30, 40, 40))


def save(path, shapes, crs, **options):
    frame = geopandas.GeoDataFrame(geometry=list(shapes), crs=crs)
    if path.suffix == ".parquet":
        frame.to_parquet(path)
    elif path.suffix == ".csv":
        frame.to_csv(path)
    else:
        frame.to_file(path, driver="KML" if path.suffix == ".kml" else None, **options)
    return path


def on_map(shape, crs):
    return geopandas.GeoSeries([shapely.transform(shape, PLACE.to_map)], crs=UTM).to_crs(crs)


def centred_on(longitude, latitude, crs, metres=100):
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
    transform = Affine(metres, 0, x - 500 * metres, 0, -metres, y + 500 * metres)
    return Georeference(1000, 1000, CRS.from_epsg(crs), transform)


@pytest.mark.parametrize("suffix", [".geojson", ".gpkg", ".shp", ".fgb", ".parquet", ".kml", ".csv"])
@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_every_format_gives_the_part_over_the_image(tmp_path, suffix, crs):
    area = pickle.loads(pickle.dumps(read_area(save(tmp_path / f"a{suffix}", on_map(PATCH, crs), crs))))
    assert area.in_pixels(PLACE).symmetric_difference(PATCH & shapely.box(0, 0, 100, 80)).area < 0.5
    assert area.in_pixels(centred_on(-70, -30, 32719)).is_empty


def test_a_zipped_shapefile(tmp_path):
    save(tmp_path / "a.shp", on_map(PATCH, UTM), UTM)
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        for file in tmp_path.glob("a.*"):
            archive.write(file, file.name)
    assert read_area(tmp_path / "b.zip").in_pixels(PLACE).area == pytest.approx(3500)


@pytest.mark.parametrize(
    ("place", "crs", "shape", "is_inside"),
    [
        (centred_on(15, 70, 32633), 4326, shapely.box(-180, -90, 180, 70), lambda x, y: y < 70),
        (centred_on(180, -17, 32760), 4326, shapely.box(179.8, -17.2, 180.1, -16), None),
        (centred_on(180, -17, 32760), 4326, shapely.box(179.8, -17.2, -179.9, -16), None),
        (centred_on(180, -17, 3832), 4326, shapely.box(-180.2, -17.2, -179.9, -16), None),
        (centred_on(180, -17, 32760), 3857, shapely.box(-20037508.343, -3e6, 0, 0), lambda x, y: x < 0),
        (centred_on(0, -90, 3031), 4326, shapely.box(-180, -90, 180, -89.8), lambda x, y: y < -89.8),
        (centred_on(0, 89.9, 3413), 4326, shapely.box(0, 80, 100, 90), lambda x, y: (x > 0) & (x < 100)),
    ],
)
def test_anywhere_on_earth_it_agrees_with_asking_point_by_point(tmp_path, place, crs, shape, is_inside):
    is_inside = is_inside or (lambda x, y: (x % 360 > 179.8) & (x % 360 < 180.1) & (y > -17.2))
    found = read_area(save(tmp_path / "a.gpkg", [shape], crs)).in_pixels(place)
    pixels = np.random.default_rng(0).uniform(0, 1000, (3000, 2))
    degrees = Transformer.from_crs(place.crs.to_epsg(), 4326, always_xy=True).transform(*place.to_map(pixels).T)
    expected = is_inside(*degrees)
    assert found.is_valid and 0.05 < expected.mean() < 0.95
    assert (shapely.contains_xy(found, *pixels.T) == expected).all()


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("suffix", [".geojson", ".gpkg", ".shp"])
def test_with_no_crs_it_is_in_a_plain_images_pixels(tmp_path, suffix):
    area = read_area(save(tmp_path / f"a{suffix}", [PATCH], None))
    assert area.in_pixels(Georeference(100, 80)).equals(PATCH & shapely.box(0, 0, 100, 80))


@pytest.mark.parametrize("suffix", [".csv", ".gpkg"])
def test_a_map_cannot_be_laid_on_a_plain_image(tmp_path, suffix):
    area = read_area(save(tmp_path / f"a{suffix}", on_map(PATCH, 4326), 4326))
    with pytest.raises(FileError, match=r"photo\.jpg has no georeference"):
        area.in_pixels(Georeference(100, 80), "photo.jpg")


def test_polygons_that_overlap_or_cross_themselves(tmp_path):
    bow = shapely.Polygon([(0, 0), (20, 20), (20, 0), (0, 20)])
    shapes = [shapely.transform(shape, PLACE.to_map) for shape in (bow, shapely.box(0, 0, 10, 20), shapely.Point(1, 1))]
    assert read_area(save(tmp_path / "a.gpkg", shapes, UTM)).in_pixels(PLACE).area == pytest.approx(300)


def test_one_of_several_layers(tmp_path):
    path = tmp_path / "project.gpkg"
    for side, layer in enumerate(["ships", "north"], 1):
        save(path, on_map(shapely.box(0, 0, side, side), UTM), UTM, layer=layer)
    with pytest.raises(FileError, match=r"layers ships, north; name one, as in project\.gpkg:north"):
        read_area(path)
    with pytest.raises(FileError, match="no layer south, only: ships, north"):
        read_area(f"{path}:south")
    save(path, on_map(shapely.box(0, 0, 3, 3), UTM), UTM, layer="Study area")
    names = [path, f"{path}:north", str(read_area(path))]
    assert [read_area(name).in_pixels(PLACE).area for name in names] == pytest.approx([9, 4, 9])


def test_what_is_no_area(tmp_path):
    with pytest.raises(FileError, match="no such file"):
        read_area(tmp_path / "absent.gpkg")
    with pytest.raises(FileError, match="holds no polygons"):
        read_area(save(tmp_path / "a.geojson", [shapely.Point(1, 2)], 4326))
    with pytest.raises(FileError, match="nowhere on Earth"):
        read_area(save(tmp_path / "b.gpkg", on_map(PATCH, UTM), 4326))
