import numpy as np
import pyproj
import pytest
import rasterio
from PIL import Image
from rasterio import Affine, warp
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from rsd2 import Rsd2Error
from rsd2.io.outputs import OutputFile
from rsd2.io.rasters.ground import Spheres, ground_zoom
from rsd2.io.rasters.raster import Raster
from rsd2.io.writers.geotiff import create_enlarged
from tests.helpers import UTM, write_files, write_raster

SPOT = np.zeros((1, 200, 300), np.uint8)
SPOT[0, 40:50, 220:230] = 255
CENTER = np.array([[225.0, 45.0]])


def place_of(path):
    with Raster(path) as raster:
        return raster.georeference


@pytest.mark.parametrize(
    ("crs", "longitude", "latitude", "step"),
    [
        (3857, 18, 60, 1),
        (3857, -179.9999, -75, 1),
        (4326, 10, 60, 1e-5),
        (4326, 200, -10, 1e-5),
        (4807, 2.3, 48, 1e-5),  # in grads
        (4087, 100, 50, 1),
        (3413, 0, 90, 1),
        (3031, 60, -60, 1),
        (6933, 20, 55, 1),  # equal-area, so the sides are wrong and their product is right
        (32633, 30, 10, 1),  # far outside its zone
    ],
)
def test_pixel_size_is_the_geodesic_distance(tmp_path, crs, longitude, latitude, step):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
    transform = Affine.translation(x, y) @ Affine.scale(step, -2 * step) @ Affine.translation(-150, -100)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    points = [to_degrees.transform(*(transform @ pixel)) for pixel in ((150, 100), (151, 100), (150, 101))]
    wanted = [pyproj.Geod(ellps="WGS84").inv(*points[0], *other)[2] for other in points[1:]]
    place = place_of(write_raster(tmp_path / "a.tif", SPOT, crs=f"EPSG:{crs}", transform=transform))
    assert place.pixel_size == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("crs", ['LOCAL_CS["site",UNIT["metre",1]]', "+proj=eqc +R=3396190 +units=m"])
def test_off_the_earth_the_units_are_all_there_is(tmp_path, crs):
    place = place_of(write_raster(tmp_path / "a.tif", SPOT, crs=crs, transform=Affine.scale(0.3, -0.3)))
    assert (place.is_on_earth, place.pixel_size) == (False, (0.3, 0.3))


@pytest.mark.parametrize(
    ("size", "wanted", "zoom"),
    [
        (None, 0.5, (1, 1)),
        ((0.51, 0.49), 0.5, (1, 1)),
        ((1, 1), 0.5, (2, 2)),
        ((0.25, 0.5), 0.5, (0.5, 1)),
        ((0.25, 1), 0, (0.5, 2)),
        ((7, 7), 0, (1, 1)),
    ],
)
def test_the_zoom_gives_square_pixels_of_the_models_size(size, wanted, zoom):
    assert ground_zoom("a.tif", size, wanted, "") == zoom


def test_an_absurd_zoom_is_refused():
    with pytest.raises(Rsd2Error, match=r"a\.tif: its pixels are 0\.5 by 30 m, but the model's are 0\.5 m; mend it"):
        ground_zoom("a.tif", (0.5, 30), 0.5, "mend it")


@pytest.mark.parametrize(("image", "world"), [("a.jpg", "a.jgw"), ("a.png", "a.wld"), ("A.TIF", "A.TFW")])
@pytest.mark.parametrize("version", ["WKT1_ESRI", "WKT2_2019"])
def test_a_world_file_takes_its_crs_from_a_prj(tmp_path, image, world, version):
    prj = rasterio.CRS.from_epsg(32633).to_wkt(version=version).encode("utf-8-sig")
    files = {image: (30, 20), world: "0.5\n0\n0\n-0.5\n500000.25\n4999999.75\n", f"{image[0]}.prj": prj}
    place = place_of(write_files(tmp_path, files) / image)
    assert (place.crs.to_string(), place.transform) == (UTM["crs"], UTM["transform"])


def test_a_prj_is_only_ever_wkt(tmp_path, server):
    write_files(tmp_path, {"a.png": (9, 9), "a.pgw": "1\n0\n0\n-1\n5\n5\n", "a.prj": f"{server.url}/a.wkt"})
    assert (place_of(tmp_path / "a.png").crs, server.requests()) == (None, [])


def test_a_world_file_places_the_stored_pixels_of_a_turned_photo(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(SPOT[0]).save(tmp_path / "a.png", exif=exif)
    with Raster(write_files(tmp_path, {"a.pgw": "1\n0\n0\n-1\n0.5\n-0.5\n"}) / "a.png") as raster:
        upright = np.argwhere(raster.read()[..., 0]).mean(axis=0)[::-1] + 0.5
        assert raster.georeference.to_map(upright[None]).tolist() == [[225, -45]]


def control_points(longitude):
    def on_map(x, y):
        east = longitude + 1e-5 * x + 2e-6 * y + 4e-9 * x * x
        return (east + 180) % 360 - 180, 50 - 1e-5 * y + 3e-9 * x * y

    points = [GroundControlPoint(y, x, *on_map(x, y)) for x in (0, 100, 200, 300) for y in (0, 100, 200)]
    return {"gcps": points, "crs": "EPSG:4326"}, on_map


def rpcs():
    def terms(**values):
        return [values.get(f"t{number}", 0.0) for number in range(20)]

    ground = {
        "long_off": 15,
        "long_scale": 0.002,
        "lat_off": 50,
        "lat_scale": 0.001,
        "height_off": 0,
        "height_scale": 99,
    }
    image = {"samp_off": 150, "samp_scale": 150, "line_off": 100, "line_scale": 100}
    ratios = {"samp_num_coeff": terms(t1=1, t2=0.2, t7=0.1), "line_num_coeff": terms(t2=-1, t4=0.1)}
    return {"rpcs": RPC(**ground, **image, **ratios, samp_den_coeff=terms(t0=1), line_den_coeff=terms(t0=1))}


@pytest.mark.parametrize("profile", [control_points(15)[0], rpcs()], ids=["control points", "rpcs"])
def test_a_spot_lies_where_gdal_warps_it_to(tmp_path, profile):
    place = place_of(write_raster(tmp_path / "a.tif", SPOT, **profile))
    (x, y), *_ = on_map = place.to_map(CENTER, rasterio.CRS.from_epsg(32633))
    warped, grid = np.zeros((300, 300), np.uint8), Affine(0.1, 0, x - 15, 0, -0.1, y + 15)
    warp.reproject(
        SPOT[0],
        warped,
        **({"src_crs": profile.pop("crs", "EPSG:4326")} | profile),
        dst_crs=UTM["crs"],
        dst_transform=grid,
    )
    np.testing.assert_allclose(np.argwhere(warped).mean(axis=0) + 0.5, (150, 150), atol=2)
    np.testing.assert_allclose(place.to_pixels(on_map, rasterio.CRS.from_epsg(32633)), CENTER, atol=0.5)
    assert 0.6 < min(place.pixel_size) <= max(place.pixel_size) < 1.2

    with create_enlarged(OutputFile(tmp_path / "large.tif"), place, 1, 4):
        pass
    np.testing.assert_allclose(place_of(tmp_path / "large.tif").to_map(4 * CENTER), place.to_map(CENTER), atol=1e-7)


def test_control_points_may_lie_across_the_date_line(tmp_path):
    profile, on_map = control_points(179.999)
    place = place_of(write_raster(tmp_path / "a.tif", SPOT, **profile))
    np.testing.assert_allclose(place.to_pixels(np.array([on_map(*CENTER[0])])), CENTER, atol=0.5)


@pytest.mark.parametrize(("crs", "edge", "step"), [(4326, 180, 1e-5), (3857, 20037508.342789244, 1)])
def test_a_scene_may_reach_past_the_edge_of_its_crs(tmp_path, crs, edge, step):
    transform = Affine(step, 0, edge - 200 * step, 0, -step, 45 * step)
    place = place_of(write_raster(tmp_path / "a.tif", SPOT, crs=f"EPSG:{crs}", transform=transform))
    np.testing.assert_allclose(place.to_pixels(np.array([[25 * step - edge, 0]])), CENTER, atol=1e-3)


def test_touching_spheres_are_those_that_brute_force_finds():
    random = np.random.default_rng(0)
    first, second = (Spheres(random.uniform(0, 50, (n, 3)), random.lognormal(0, 1, n)) for n in (150, 90))
    first.radii[3] = second.radii[4] = np.nan
    distances = np.linalg.norm(first.centers[:, None] - second.centers, axis=2)
    wanted = np.argwhere(distances <= first.radii[:, None] + second.radii)
    assert len(wanted) > 20 and first.touching(second).tolist() == wanted.tolist()
