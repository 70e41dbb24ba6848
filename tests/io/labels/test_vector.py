import json
import os
import zipfile

import geopandas
import numpy as np
import pyogrio
import pytest
import shapely
from rasterio import Affine, warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC

from benchmarks.map_files import MAP_FORMATS, save_features
from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.data.summary import summarize
from rsd2.io import limits
from rsd2.io.labels.options import ReadOptions
from rsd2.io.rasters.georeference import Georeference
from rsd2.io.writers.output import Output
from rsd2.io.writers.record import ImageDetections
from rsd2.structures.detections import Detections
from rsd2.structures.upright import UprightBoxes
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


def save(path, shapes, crs=UTM, names="roof", **options):
    save_features(
        geopandas.GeoDataFrame({"Class": names} if names else {}, geometry=shapes, crs=crs, index=range(len(shapes))),
        path,
        **options,
    )


def boxes(dataset, decimals=2):
    return {
        image.path.name: [tuple(np.round(label.box, decimals)) for label in image.objects] for image in dataset.images
    }


@pytest.mark.parametrize("suffix", [".geojson", ".gpkg", ".shp", ".fgb"])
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
        shapely.LineString([(1, 2), (3, 4)]),
        None,
    ]
    crs = {"type": "name", "properties": {"name": UTM}}
    dataset = read_dataset(write_files(tmp_path, {"l.geojson": geojson(shapes, crs=crs)}))
    assert contents(dataset) == {
        "a.tif": [("roof", 0, 0, 20, 10)],
        "b.tif": [("roof", 80, 50, 100, 60)],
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


@pytest.mark.parametrize("name", ["l.gpkg", "l.shp", "l.geojson", "l.fgb", "l.kml", "l.kmz", "l.geoparquet"])
def test_a_file_that_is_not_what_it_is_called(tmp_path, name):
    raster(tmp_path / "scene.tif")
    with pytest.raises(Rsd2Error, match=name):
        read_dataset(write_files(tmp_path, {name: "<OGRVRTDataSource/>"}))


@pytest.mark.parametrize(("name", "suffix"), [*MAP_FORMATS.items(), ("wkt", ".csv")])
@pytest.mark.parametrize("stem", ["labels", "a!b#c;"] + ["a?", "caf\udce9"] * (os.name != "nt"))
def test_each_kind_of_shape_in_each_format_at_any_path(tmp_path, name, suffix, stem):
    turned = shapely.affinity.rotate(polygon((40, 40, 60, 50)), 30)
    shapes = [polygon((10, 20, 30, 50)), turned.segmentize(2), polygon((70, 70, 80, 90)) | polygon((85, 70, 90, 75))]
    if suffix != ".shp":  # which holds one kind
        shapes.append(shapely.MultiPoint([NORTH_UP @ (5, 6), NORTH_UP @ (7, 8)]))
    folder = tmp_path / "plain"
    folder.mkdir()
    raster(folder / "scene.tif")
    save(folder / f"l{suffix}", shapes, **({"SPATIAL_INDEX": "NO"} if suffix == ".fgb" else {}))
    for file in folder.glob("l.*"):
        file.rename(file.with_stem(stem))
    dataset = read_dataset(folder.rename(tmp_path / stem))
    (image,) = dataset.images
    assert (dataset.format, dataset.classes) == (name, ["roof"])
    assert boxes(dataset)["scene.tif"][:3] == [(10, 20, 30, 50), (38.84, 35.67, 61.16, 54.33), (70, 70, 90, 90)]
    assert [(label.is_rotated, len(label.rings)) for label in image.labels] == [(False, 1), (True, 1), (False, 2)]
    assert boxes(dataset)["scene.tif"][3:] == ([] if suffix == ".shp" else [(5, 6, 5, 6), (7, 8, 7, 8)])


@pytest.mark.parametrize("labels_crs", [4326, None])
@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (32760, Affine(1, 0, 819_400, 0, -1, 8_118_050)),  # on the date line
        (4326, Affine(1e-5, 0, 179.9998, 0, -1e-5, -17)),  # with longitudes past 180
        (4326, Affine(1e-5, 0, 250, 0, -1e-5, 40)),
        (3031, Affine(1, 0, -20, 0, -1, 30)),  # the pole is within the label
        (3857, Affine(1, 0, 1e6, 0, -1, 1.2e7)),
        (2263, Affine(1, 0, 1e6, 0, -1, 2e5)),  # in feet
    ],
)
def test_labels_anywhere_on_earth(tmp_path, crs, transform, labels_crs):
    write_raster(tmp_path / "scene.tif", np.zeros((1, 100, 100), np.uint8), crs=f"EPSG:{crs}", transform=transform)
    corners = np.column_stack(transform @ shapely.get_coordinates(shapely.box(10, 20, 90, 50)).T)
    shapes = [shapely.Polygon(corners)]
    if labels_crs:
        x, y = np.array(warp.transform(f"EPSG:{crs}", "EPSG:4326", *corners.T))
        elsewhere = [shapely.box(lon, lat, lon + 1e-4, lat + 1e-4) for lon, lat in [(87, 0), (-3, 17), (0, 89)]]
        shapes = [shapely.Polygon(np.column_stack([(x + 180) % 360 - 180, y])), *elsewhere]
    save(tmp_path / "l.gpkg", shapes, labels_crs or crs)
    dataset = read_dataset(tmp_path)
    assert boxes(dataset) == {"scene.tif": [(10, 20, 90, 50)]}
    assert problem_kinds(dataset) == ["outside every image"] * (len(shapes) - 1)


def test_many_sheets_in_two_zones(tmp_path):
    shapes = []
    for number in range(6):
        crs = f"EPSG:{32633 + number % 2}"
        transform = NORTH_UP @ Affine.translation(100 * number, 0)
        write_raster(tmp_path / f"{number}.tif", np.zeros((1, 100, 100), np.uint8), crs=crs, transform=transform)
        shapes += list(geopandas.GeoSeries([polygon((number, 5, 20, 30), transform)], crs=crs).to_crs(4326))
    save(tmp_path / "l.fgb", shapes, 4326)
    assert boxes(read_dataset(tmp_path)) == {f"{number}.tif": [(number, 5, 20, 30)] for number in range(6)}


@pytest.mark.parametrize("kind", ["control points", "RPCs", "world file"])
def test_a_raster_with_no_transform_of_its_own(tmp_path, kind):
    pixels = np.zeros((1, 100, 100), np.uint8)
    if kind == "control points":
        points = [GroundControlPoint(y, x, 15 + x / 1e5, 45 - y / 1e5) for x in (0, 100) for y in (0, 100)]
        write_raster(tmp_path / "scene.tif", pixels, gcps=points, crs="EPSG:4326")
    elif kind == "RPCs":  # which count from the first pixel's centre
        one, longitude, latitude = np.eye(20)[:3].tolist()
        rows = {"line_off": 49.5, "line_scale": -50, "line_num_coeff": latitude, "line_den_coeff": one}
        columns = {"samp_off": 49.5, "samp_scale": 50, "samp_num_coeff": longitude, "samp_den_coeff": one}
        ground = {"lat_off": 44.9995, "lat_scale": 5e-4, "long_off": 15.0005, "long_scale": 5e-4}
        write_raster(
            tmp_path / "scene.tif", pixels, rpcs=RPC(height_off=0, height_scale=1, **rows, **columns, **ground)
        )
    else:
        world = "1e-5\n0\n0\n-1e-5\n15.000005\n44.999995\n"
        write_files(tmp_path, {"scene.png": (100, 100), "scene.pgw": world, "scene.prj": CRS.from_epsg(4326).to_wkt()})
    shape = geopandas.GeoSeries([shapely.box(15.0001, 44.9995, 15.0003, 44.9998)], crs=4326).to_crs(UTM)
    save(tmp_path / "l.gpkg", list(shape))
    assert list(boxes(read_dataset(tmp_path)).values()) == [[(10, 20, 30, 50)]]


def test_invalid_polygons_keep_their_bounds_and_broken_ones_are_reported(tmp_path):
    rings = [
        [[5, 5], [20, 20], [20, 5], [5, 20], [5, 5]],  # crosses itself
        [[40, 5], [60, 20], [60, 5], [40, 20], [40, 5]],  # and the image's edge
        [[1, 30], [9, 30], [9, 40], [1, 40]],  # not closed
        [[1, 1], [2, 2]],
        [[float("nan"), 1], [5, 1], [5, 5], [float("nan"), 1]],
    ]
    features = [{"type": "feature", "geometry": {"type": "Polygon", "coordinates": [ring]}} for ring in rings]
    dataset = read_dataset(write_files(tmp_path, {"a.png": (50, 50), "a.geojson": json.dumps({"features": features})}))
    assert boxes(dataset) == {"a.png": [(5, 5, 20, 20), (40, 5, 50, 20), (1, 30, 9, 40)]}
    assert problem_kinds(dataset) == ["assumed CRS", "clipped box", *["degenerate corners"] * 2, *["not a polygon"] * 2]


@pytest.mark.parametrize("name", ["found.gpkg", "found.geojson", "l.gpkg"])
def test_detections_are_labels_only_when_named(tmp_path, name):
    raster(tmp_path / "scene.tif")
    save(tmp_path / "l.gpkg", [polygon((1, 1, 9, 9))])
    detections = Detections(UprightBoxes(np.array([[20.0, 20, 40, 40]])), np.array([0.9]), np.array([0]))
    place = Georeference(100, 100, CRS.from_string(UTM), NORTH_UP)
    Output(tmp_path / name).write([ImageDetections("scene.tif", place, ["car"], detections)])
    assert read_dataset(tmp_path).classes == ["roof"]
    assert read_dataset(tmp_path / name).classes == ["roof" if name == "l.gpkg" else "car"]
    if name != "l.gpkg":
        (tmp_path / "l.gpkg").unlink()
        with pytest.raises(Rsd2Error, match="no labels"):
            read_dataset(tmp_path)


def test_a_zipped_shapefile_beside_its_raster(tmp_path):
    raster(tmp_path / "scene.tif")
    save(tmp_path / "l.shp", [polygon((1, 2, 9, 9))])
    with zipfile.ZipFile(tmp_path / "roofs.zip", "w") as archive:
        for file in tmp_path.glob("l.*"):
            archive.write(file, file.name)
            file.unlink()
    for data in (tmp_path, tmp_path / "roofs.zip"):
        assert contents(read_dataset(data)) == {"scene.tif": [("roof", 1, 2, 9, 9)]}


def test_an_unreadable_raster_is_named_as_the_cause(tmp_path):
    save(tmp_path / "l.gpkg", [polygon((1, 2, 9, 9))])
    with pytest.raises(Rsd2Error, match=r"cannot be placed\. .*scene\.tif: "):
        read_dataset(write_files(tmp_path, {"scene.tif": b"II*\0 cut short"}))


def test_a_flatgeobuf_that_hides_a_vrt(tmp_path):
    raster(tmp_path / "scene.tif")
    with pytest.raises(Rsd2Error, match=r"is not the \.fgb file"):
        read_dataset(write_files(tmp_path, {"l.fgb": b"fgb\x03fgb\x01<OGRVRTDataSource></OGRVRTDataSource>"}))


def test_geoparquet_with_geoarrow_shapes_beside_another_table(tmp_path):
    raster(tmp_path / "scene.tif")
    save(tmp_path / "l.parquet", [polygon((1, 2, 9, 9))], geometry_encoding="geoarrow", write_covering_bbox=True)
    geopandas.pd.DataFrame({"cloud": [1]}).to_parquet(tmp_path / "metadata.parquet")
    assert contents(read_dataset(tmp_path)) == {"scene.tif": [("roof", 1, 2, 9, 9)]}


def placemark(name, box, extra=""):
    ring = " ".join(f"{x}, {y},0" for x, y in polygon(box, crs="EPSG:4326").exterior.coords)
    shape = f"<Polygon><outerBoundaryIs><LinearRing><coordinates>\n{ring}\n</coordinates></LinearRing>"
    return f"<Placemark><name>{name}</name>{extra}{shape}</outerBoundaryIs></Polygon></Placemark>"


def test_kml_as_google_earth_writes_it(tmp_path, monkeypatch):
    raster(tmp_path / "scene.tif")
    data = '<ExtendedData><Data name="class"><value>barge</value></Data></ExtendedData>'
    text = f"""<kml xmlns="http://www.opengis.net/kml/2.2"><Document><name>a.kmz</name>
        <Folder><name>skiff</name>{placemark("Untitled Polygon", (1, 2, 9, 9))}</Folder>
        <Folder><name>more</name>{placemark("Maria", (20, 20, 30, 40), data)}</Folder>
        <NetworkLink><Link><href>{tmp_path}/.linked.kml</href></Link></NetworkLink></Document></kml>"""
    overlay = "<kml><GroundOverlay/></kml>"
    write_files(tmp_path, {".linked.kml": f"<kml>{placemark('linked', (50, 50, 60, 60))}</kml>", "view.kml": overlay})
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", text)
    dataset = read_dataset(tmp_path)
    assert contents(dataset) == {"scene.tif": [("skiff", 1, 2, 9, 9), ("barge", 20, 20, 30, 40)]}
    assert problem_kinds(dataset) == ["link not followed"]
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 100)
    with pytest.raises(Rsd2Error, match="over the limit of 100 bytes"):
        read_dataset((tmp_path / "a.kmz").rename(tmp_path / "b.kmz"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE kml [<!ENTITY a SYSTEM "a.txt">]><kml>&a;</kml>', "declares XML entities"),
        ("<kml>\n<Placemark><Point><coordinates>15,1,45,2</coordinates></Point></Placemark></kml>", "line 2: expected"),
    ],
)
def test_kml_that_is_refused(tmp_path, text, cause):
    raster(tmp_path / "scene.tif")
    with pytest.raises(Rsd2Error, match=cause):
        read_dataset(write_files(tmp_path, {"l.kml": text}))


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(10, 20, 30, 50).wkt,
        polygon((10, 20, 30, 50)).wkt,
        polygon((10, 20, 30, 50), crs="EPSG:4326").wkt,
        f"SRID=3857;{polygon((10, 20, 30, 50), crs='EPSG:3857').wkt}",
    ],
)
def test_wkt_in_pixels_or_on_the_map_labels_only_the_image_that_it_names(tmp_path, shape):
    for date in ("may", "june", "july"):
        raster(tmp_path / f"{date}.tif")
    write_files(tmp_path, {"l.csv": f'ImageId,label,WKT\nmay,roof,"{shape}"\njune,,POLYGON EMPTY\n'})
    assert boxes(read_dataset(tmp_path)) == {"may.tif": [(10, 20, 30, 50)], "june.tif": []}


def test_wkt_that_a_spreadsheet_cut_short(tmp_path):
    files = {"a.png": (50, 50), "l.csv": 'image,geometry\na.png,POINT (1 2)\na.png,"POLYGON ((1 2, 3"\n'}
    with pytest.raises(Rsd2Error, match="line 3: expected a shape as WKT"):
        read_dataset(write_files(tmp_path, files))


ROOFS = [(10, 10, 16, 16), (30, 30, 36, 38), (50, 20, 57, 26)]


@pytest.mark.parametrize("field", [None, "Class"])
@pytest.mark.parametrize(
    ("file", "layer", "names"),
    [
        ("l.gpkg", "study_area", None),
        ("l.gpkg", "patches", None),
        ("l.gpkg", "l", "study area"),
        ("aoi.geojson", None, "north"),
        ("where I looked.shp", None, None),
        ("site.kml", None, None),
    ],
)
def test_an_outline_is_never_a_class(tmp_path, file, layer, names, field):
    raster(tmp_path / "scene.tif")
    save(tmp_path / "l.gpkg", list(map(polygon, ROOFS)))
    options = {"layer": layer, "mode": "a"} if layer else {}
    save(tmp_path / file, [polygon((5, 5, 120, 60))], names=names, **options)
    dataset = read_dataset(tmp_path, ReadOptions(label_field=field))
    assert (dataset.format, boxes(dataset), problem_kinds(dataset)) == ("geopackage", {"scene.tif": ROOFS}, ["outline"])
    argument = summarize(dataset)["problems"][0].partition("--area ")[2].removesuffix(" uses it")
    with_area = read_dataset(tmp_path, ReadOptions(area=argument))
    assert (boxes(with_area), problem_kinds(with_area)) == ({"scene.tif": ROOFS}, [])


def test_an_outline_beside_labels_in_pixels(tmp_path):
    save(tmp_path / "aoi.geojson", [polygon((5, 5, 90, 60))], names=None)
    write_files(tmp_path, {"a.png": (50, 50), "l.csv": "image,xmin,ymin,xmax,ymax,label\na.png,1,2,3,4,car\n"})
    dataset = read_dataset(tmp_path)
    assert (dataset.classes, problem_kinds(dataset)) == (["car"], ["outline"])


def test_large_objects_are_no_outline(tmp_path):
    raster(tmp_path / "scene.tif")
    save(tmp_path / "l.gpkg", list(map(polygon, ROOFS)), names=None, layer="ship")
    save(tmp_path / "l.gpkg", [polygon((0, 50, 100, 100))], names=None, layer="field")
    save(tmp_path / "harbours.gpkg", [polygon((5, 5, 90, 45))], names="harbour")
    save(tmp_path / "cars_aoi1.gpkg", [polygon((70, 70, 74, 74))], names="car")
    assert read_dataset(tmp_path).classes == ["car", "field", "harbour", "ship"]
