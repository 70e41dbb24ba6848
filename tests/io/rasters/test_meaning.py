"""Pixels mean what the file says: its bands, its mask, its format and its place."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from PIL import Image
from pyproj import Geod

import rsd2
from rsd2 import Rsd2Error
from rsd2.io.listing import list_folder
from rsd2.io.rasters.arrays import Array
from rsd2.io.rasters.georeference import LONGITUDE_LATITUDE
from rsd2.io.rasters.raster import PixelSettings, Raster
from tests.helpers import UTM, write_files, write_raster

PIXELS = np.random.default_rng(0).integers(1, 255, (3, 40, 60), np.uint8)


@pytest.mark.parametrize(
    ("names", "order"),
    [
        ("nir,red,green,blue", [2, 3, 4, 1]),
        ("Blue,Green,Red,Near Infrared,Red edge", [3, 2, 1, 5, 4]),
        ("coastal_blue,blue,green,yellow,red,rededge,nir", [5, 3, 2, 1, 4, 6, 7]),
        ("B02,B03,B04,B08", [3, 2, 1, 4]),
        ("SR_B5,SR_B4,SR_B3,SR_B2", [2, 3, 4, 1]),
        ("475 nm,0.56 um,668 Nanometers,842 nm", [3, 2, 1, 4]),
        ("b,g,r", [3, 2, 1]),
        ("B1,B2,B3,B4", [1, 2, 3, 4]),
        ("Band 1,Band 2,Band 3,Band 4", [1, 2, 3, 4]),
        ("nir,red,green", [1, 2, 3]),
    ],
)
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_bands_go_by_their_descriptions(tmp_path, names, order, dtype):
    path = write_raster(tmp_path / "a.tif", PIXELS[np.arange(len(order)) % 3].astype(dtype))
    with rasterio.open(path, "r+") as file:
        file.descriptions = names.split(",")
    with Raster(path) as raster, Raster(path, PixelSettings(by_name=False)) as unnamed:
        assert (raster.data_bands, unnamed.data_bands) == (order, sorted(order))


def test_an_envi_header_gives_the_wavelengths(tmp_path):
    PIXELS.tofile(tmp_path / "scene.dat")
    lines = "ENVI", "samples = 60", "lines = 40", "bands = 3", "data type = 1", "interleave = bsq", "byte order = 0"
    write_files(
        tmp_path,
        {"SCENE.HDR": "\n".join([*lines, "wavelength units = Micrometers", "wavelength = {0.48, 0.56, 0.66}\n"])},
    )
    (path,) = list_folder(tmp_path).images.paths
    with Raster(path) as raster:
        assert (raster.read() == PIXELS[::-1].transpose(1, 2, 0)).all()


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("a.img", "HFA"),
        ("a.img", "ENVI"),
        ("a", "ENVI"),
        ("a.bil", "EHdr"),
        ("a.gpkg", "GPKG"),
        ("a.pix", "PCIDSK"),
        ("a.ers", "ERS"),
    ],
)
def test_gdals_other_rasters_are_images(tmp_path, name, driver):
    path = write_raster(
        tmp_path / name, PIXELS, driver=driver, **({"tile_format": "PNG"} if driver == "GPKG" else {}), **UTM
    )
    write_files(tmp_path, {"labels.csv": f"image,x1,y1,x2,y2,label\n{name},5,5,25,25,car"})
    with Raster(path) as raster:
        assert (raster.read() == PIXELS.transpose(1, 2, 0)).all() and raster.georeference.pixel_size == (0.5, 0.5)
    assert [rsd2.inspect(tmp_path)[key] for key in ("images", "objects")] == [1, 1]


def test_a_header_cannot_lead_to_a_file_elsewhere(tmp_path):
    path = write_raster(tmp_path / "data/a.ers", PIXELS, driver="ERS")
    (tmp_path / "data/a").rename(tmp_path / "private")
    path.write_text(path.read_text().replace("DatasetHeader Begin", 'DatasetHeader Begin\n\tDataFile = "../private"'))
    with pytest.raises(Rsd2Error, match="draws on other data"):
        Raster(path)


def test_sidecars_are_found_in_any_letter_case(tmp_path):
    prj = rasterio.CRS.from_string(UTM["crs"]).to_wkt()
    write_files(
        tmp_path, {"u3.jpg": (9, 9), "U3.JGW": "0.5\r\n0\r\n0\r\n-0.5\r\n500000.25\r\n4999999.75\r\n", "U3.Prj": prj}
    )
    with Raster(tmp_path / "u3.jpg") as raster:
        assert (raster.georeference.transform, raster.georeference.crs) == (UTM["transform"], UTM["crs"])


@pytest.mark.parametrize("kind", ["mask", "sidecar", "alpha", "png", "palette", "deep", "masked array", "RGBA array"])
def test_what_a_mask_hides_is_black_and_does_not_show(tmp_path, kind):
    mask = np.broadcast_to(np.where(np.arange(60) < 25, np.uint8(255), np.uint8(0)), (40, 60)).copy()
    image = tmp_path / {"sidecar": "a.jpg", "png": "a.png", "palette": "a.png"}.get(kind, "a.tif")
    if kind in ("alpha", "png"):
        write_raster(image, np.concatenate([PIXELS, mask[None]]), driver="PNG" if kind == "png" else "GTiff")
    elif kind == "palette":
        picture = Image.fromarray(mask // 255)
        picture.putpalette([200, 9, 9, 9, 200, 9])
        picture.save(image, transparency=0)
    elif kind.endswith("array"):
        masked = np.ma.array(PIXELS, mask=np.broadcast_to(mask == 0, PIXELS.shape))
        image = Array(masked if kind == "masked array" else np.dstack([*PIXELS, mask]))
    else:
        source = write_raster(tmp_path / "a.tif", PIXELS.astype("uint16" if kind == "deep" else "uint8"))
        with rasterio.open(source, "r+") as file:
            file.write_mask(mask)
        if kind == "sidecar":
            rasterio.shutil.copy(source, image, driver="JPEG", internal_mask=False)
    with Raster(image) as raster:
        pixels = raster.read()
        assert not pixels[:, 25:].any() and pixels[:, :25].any(axis=2).mean() > 0.99
        assert raster.shows(np.array([[24.9, 39], [25, 0], [3, 3], [70, 3]])).tolist() == [True, False, True, True]


def test_an_rpc_scene_lies_at_its_own_height(tmp_path):
    def terms(**values):
        return [values.get(f"t{number}", 0.0) for number in range(20)]

    scales = {f"{axis}_{part}": 20 for axis in ("line", "samp") for part in ("off", "scale")}
    scales |= {
        "height_off": 1600,
        "height_scale": 500,
        "lat_off": 40,
        "lat_scale": 1e-4,
        "long_off": -105,
        "long_scale": 1e-4,
    }
    ratios = {
        "line_num_coeff": terms(t2=-1),
        "samp_num_coeff": terms(t1=1, t3=4),
        "line_den_coeff": terms(t0=1),
        "samp_den_coeff": terms(t0=1),
    }
    with Raster(write_raster(tmp_path / "a.tif", PIXELS, rpcs=rasterio.rpc.RPC(**scales, **ratios))) as raster:
        np.testing.assert_allclose(raster.georeference.to_map(np.array([[20.5, 20.5]])), [[-105, 40]], atol=1e-7)


def drone_photo(path, pixels, latitude=-33.5, longitude=-70.25, **stated):
    """400 x 300 px, of 20 cm from its height of 100 m."""
    exif = Image.Exif()
    exif.get_ifd(0x8769)[0xA405] = 43
    gps = {1: "NS"[latitude < 0], 2: (abs(latitude), 0.0, 0.0), 3: "EW"[longitude < 0], 4: (abs(longitude), 0.0, 0.0)}
    exif.get_ifd(0x8825).update(gps)
    tags = {"RelativeAltitude": 100, "GimbalPitchDegree": -90, "GimbalYawDegree": 0} | stated
    xmp = " ".join(f'drone-dji:{key}="{value:+.2f}"' for key, value in tags.items() if value is not None)
    Image.fromarray(pixels).save(
        path, exif=exif, xmp=f"<x:xmpmeta><rdf:Description {xmp}/></x:xmpmeta>".encode(), quality=95
    )
    return path


@pytest.mark.parametrize(("yaw", "roll"), [(0, 0), (30, 0), (-120, 0), (30, 180)])
def test_a_drone_photo_is_placed_by_its_camera(tmp_path, yaw, roll):
    path = drone_photo(
        tmp_path / "a.jpg", np.zeros((300, 400, 3), np.uint8), GimbalYawDegree=yaw, GimbalRollDegree=roll
    )
    with Raster(path) as raster:
        middle, top, right = raster.georeference.to_map(
            np.array([[200, 150], [200, 0], [400, 150]]), LONGITUDE_LATITUDE
        )
    np.testing.assert_allclose(middle, (-70.25, -33.5), atol=1e-7)
    for point, turn, metres in ((top, 0, 30), (right, 90, 40)):
        bearing, _, distance = Geod(ellps="WGS84").inv(*middle, *point)
        assert ((bearing - yaw - roll - turn + 180) % 360, distance) == pytest.approx((180, metres), rel=0.01)


@pytest.mark.parametrize(
    "stated", [{"GimbalPitchDegree": -45}, {"RelativeAltitude": None}, {"RelativeAltitude": -3}, {"latitude": 0}]
)
def test_a_photo_that_is_oblique_or_states_too_little_has_no_place(tmp_path, stated):
    with Raster(drone_photo(tmp_path / "a.jpg", np.zeros((300, 400, 3), np.uint8), **stated)) as raster:
        assert not raster.georeference.is_placed
