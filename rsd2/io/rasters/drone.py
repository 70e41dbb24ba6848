"""The rough place of a photo that a drone took straight down, from its EXIF and XMP."""

import math
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL.ExifTags import GPS, IFD, Base
from PIL.JpegImagePlugin import JpegImageFile

_MOST_TILT = 10  # degrees from straight down
_LEAST_HEIGHT = 2  # metres
_FILM_DIAGONAL = math.hypot(36, 24)  # millimetres, of the film that an equivalent focal length is for
_UNIT_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0}
_XMP_NUMBER = re.compile(rb""":(\w+)\s*(?:=\s*["']|>)\s*([-+]?\d+(?:\.\d+)?)\s*["'<]""")


class Shot(NamedTuple):
    """Where the camera was, and how it saw flat ground at the height of its take-off."""

    longitude: float
    latitude: float
    height: float  # metres
    heading: float  # of the photo's top, in degrees clockwise from north
    tilt: float  # degrees from straight down, towards the top
    focal_length: float  # pixels

    def offsets(self, pixels: np.ndarray) -> np.ndarray:
        """(N, 2): the metres east and north of the camera, for x, y from the photo's middle."""
        right, up = (pixels * (1, -1) / self.focal_length).T
        sin, cos = math.sin(math.radians(self.tilt)), math.cos(math.radians(self.tilt))
        across, along = np.array([right, up * cos + sin]) * self.height / (cos - up * sin)
        sin, cos = math.sin(math.radians(self.heading)), math.cos(math.radians(self.heading))
        return np.column_stack([across * cos + along * sin, along * cos - across * sin])


def read_shot(file: Path) -> Shot | None:
    """None unless the JPEG states all of it, with the XMP tags of DJI, and looks straight down."""
    try:
        with warnings.catch_warnings(), JpegImageFile(file) as image:
            warnings.simplefilter("ignore")  # odd EXIF tags are normal
            shot = _shot(image)
    except (ArithmeticError, LookupError, OSError, SyntaxError, TypeError, ValueError):
        return None
    is_sound = np.isfinite(shot).all() and shot.focal_length > 0 and shot.height >= _LEAST_HEIGHT
    has_fix = 0 < abs(shot.latitude) <= 84 and abs(shot.longitude) <= 180
    return shot if is_sound and has_fix and abs(shot.tilt) <= _MOST_TILT else None


def _shot(image: JpegImageFile) -> Shot:
    xmp = b"".join(content for name, content in image.applist if name == "APP1" and b"xmpmeta" in content)
    stated = {name.decode(): float(value) for name, value in _XMP_NUMBER.findall(xmp)}
    height = stated["RelativeAltitude"]
    gps, camera = (image.getexif().get_ifd(part) for part in (IFD.GPSInfo, IFD.Exif))

    def degrees(value: int, side: int) -> float:
        size = sum(float(part) / 60**place for place, part in enumerate(gps[value]))
        return -size if gps[side].upper().startswith(("S", "W")) else size

    if equivalent := camera.get(Base.FocalLengthIn35mmFilm):
        focal_length = float(equivalent) / _FILM_DIAGONAL * math.hypot(*image.size)
    else:
        unit = _UNIT_MILLIMETRES[camera.get(Base.FocalPlaneResolutionUnit, 2)]
        resized = image.width / camera.get(Base.ExifImageWidth, image.width)
        focal_length = float(camera[Base.FocalLength]) * float(camera[Base.FocalPlaneXResolution]) / unit * resized
    yaw = stated["GimbalYawDegree"] if "GimbalYawDegree" in stated else float(gps[GPS.GPSImgDirection])
    return Shot(
        degrees(GPS.GPSLongitude, GPS.GPSLongitudeRef),
        degrees(GPS.GPSLatitude, GPS.GPSLatitudeRef),
        height,
        yaw + stated.get("GimbalRollDegree", 0),  # looking down, both turn the photo about its middle
        stated["GimbalPitchDegree"] + 90,
        focal_length,
    )
