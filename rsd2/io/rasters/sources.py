"""Where an image can come from: files, a URL, or memory. Each kind opens as a rasterio data set."""

import hashlib
import os
import re
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

import rasterio

from rsd2.errors import FileError, Rsd2Error
from rsd2.io.archives import archive_around, local_file
from rsd2.io.rasters.band_files import band_files, stack_as_vrt
from rsd2.io.rasters.drivers import OTHER_DRIVERS, PICTURE_SUFFIXES, driver_of, read_head, unreadable
from rsd2.io.rasters.guard import check_named, check_other, refuse_files_elsewhere, refuse_overview_file
from rsd2.io.rasters.sidecars import find_sidecar
from rsd2.io.scratch import plain_name

_URL = re.compile(r"(https?|s3)://", re.IGNORECASE)
_SECRET = re.compile(r"sig|token|key|credential|auth|pass|secret|session|policy", re.IGNORECASE)
_HTTP_DEFAULTS = {
    "GDAL_HTTP_CONNECTTIMEOUT": 15,  # seconds, as are the next two
    "GDAL_HTTP_TIMEOUT": 300,
    "GDAL_HTTP_LOW_SPEED_TIME": 20,  # a request that brings less than LOW_SPEED_LIMIT bytes a second for so long ends
    "GDAL_HTTP_LOW_SPEED_LIMIT": 100,
    "GDAL_HTTP_MAX_RETRY": 3,
    "GDAL_HTTP_RETRY_DELAY": 0.5,
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
}
_AWS_CREDENTIALS = ("AWS_ACCESS_KEY_ID", "AWS_PROFILE", "AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_NO_SIGN_REQUEST")


class Source(ABC):
    """An image that can be opened. As text, it is what messages and outputs call the image."""

    attempts = 1  # at opening it, and at each read

    def __init__(self, label: str) -> None:
        self._label = label

    def __str__(self) -> str:
        return self._label

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._label!r})"

    @property
    def name(self) -> str:
        """The last part of its name, as for a path."""
        return PurePosixPath(self._label).name

    @property
    def stem(self) -> str:
        """That part, less its suffix."""
        return PurePosixPath(self._label).stem

    @abstractmethod
    def open(self) -> AbstractContextManager[Any]:
        """The data set. Call it within `gdal_settings(**self.gdal_options)`."""

    @property
    def gdal_options(self) -> dict[str, object]:
        """What GDAL needs beside its usual settings."""
        return {}

    def explain(self, error: Exception) -> FileError:
        """What to tell the user when GDAL fails on it."""
        return unreadable(self, error)

    def files(self, dataset: Any) -> list[Path]:
        """The local files that its pixels come from."""
        return []

    def fingerprint(self, dataset: Any) -> object:
        """A value that changes when the pixels do."""
        return secrets.token_hex()


Image = Path | Source  # a path stands for `LocalImage(path)`


class LocalImage(Source):
    """A file, which may lie within an archive, or one file for each band."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self.path = path.absolute()
        self.bands = band_files(self.path)
        self.file = local_file(self.bands[0] if self.bands else self.path)
        self._drawn_on: list[Path] | None = None

    @cached_property
    def driver(self) -> str | None:
        """GDAL's name for its format. None for one of `OTHER_DRIVERS`, among which GDAL chooses."""
        if self.path.suffix.lower() not in PICTURE_SUFFIXES and is_raw(self.file):  # its first bytes may be any
            return None
        driver = "VRT" if self.bands else driver_of(read_head(self.file))
        # A VRT counts only under its own suffix, by which those that are found in folders are picked out and checked.
        is_hidden_vrt = driver == "VRT" and not self.bands and self.path.suffix.lower() != ".vrt"
        if is_hidden_vrt or (driver is None and self.path.suffix.lower() in PICTURE_SUFFIXES):
            raise FileError(str(self), "not a JPEG, PNG, TIFF, JPEG 2000, NITF, BMP or WebP image, nor a .vrt")
        return driver

    def check(self) -> None:
        """Raise if it is no image, or has sidecars that are not safe to open."""
        if self._drawn_on is None:
            self._drawn_on = self.bands or (check_named if self.driver else check_other)(self.file)

    def open(self) -> AbstractContextManager[Any]:
        self.check()
        name = stack_as_vrt([local_file(band) for band in self.bands]) if self.bands else plain_name(self.file)
        return _open_checked(self, name, self.driver)

    @property
    def gdal_options(self) -> dict[str, object]:
        # With the folder's listing, GDAL finds a header in any letter case.
        return {} if self.driver else {"GDAL_DISABLE_READDIR_ON_OPEN": "FALSE"}

    def files(self, dataset: Any) -> list[Path]:
        if archive := archive_around(self.path):
            return [archive]
        is_known_by_name = not self.bands and self.driver != "VRT" and dataset.name == str(self.path)
        own = map(Path, dataset.files) if is_known_by_name else [self.file]
        return list(dict.fromkeys([*own, *(self._drawn_on or ())]))

    def fingerprint(self, dataset: Any) -> object:
        return [(file, (state := file.stat()).st_size, state.st_mtime_ns) for file in self.files(dataset)]


class Url(Source):
    """A GeoTIFF on a web server or in S3, read by ranges. Its name leaves out any password or signature."""

    attempts = 3  # GDAL tries again after a server's error, but not after a broken connection

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
        except ValueError as error:
            raise Rsd2Error(f"{url.partition('?')[0]} is not a valid URL: {error}") from error
        self._is_s3 = parts.scheme == "s3"
        place = url.partition("://")[2]
        self._gdal_name = f"/vsis3/{place}" if self._is_s3 else f"/vsicurl/{parts.scheme}://{place.replace(' ', '%20')}"
        public = parts._replace(netloc=parts.netloc.rpartition("@")[2], fragment="")
        public = public._replace(query="") if _SECRET.search(parts.query) else public
        super().__init__(url if self._is_s3 else public.geturl())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Url) and self._gdal_name == other._gdal_name

    def __hash__(self) -> int:
        return hash(self._gdal_name)

    @property
    def stem(self) -> str:
        return PurePosixPath(unquote(self._label.partition("?")[0])).stem

    @property
    def gdal_options(self) -> dict[str, object]:
        options: dict[str, object] = {key: value for key, value in _HTTP_DEFAULTS.items() if key not in os.environ}
        options["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"  # no sidecars: the user named this file alone
        options["CPL_VSIL_CURL_NON_CACHED"] = "/vsis3/" if self._is_s3 else "/vsicurl/"  # or a failure is remembered
        if self._is_s3 and not any(key in os.environ for key in _AWS_CREDENTIALS):
            options |= {} if (Path.home() / ".aws/credentials").exists() else {"AWS_NO_SIGN_REQUEST": "YES"}
        return options

    def open(self) -> AbstractContextManager[Any]:
        return _open_checked(self, self._gdal_name, "GTiff")

    def explain(self, error: Exception) -> FileError:
        cause = re.sub(r"\?[^\s',]+|(?<=//)[^\s/]+@", "", unreadable(self, error).args[1])  # GDAL quotes the whole URL
        if "not recognized" in cause:
            cause = "cannot read the image: it is no GeoTIFF, or the server does not answer requests for ranges"
        return FileError(str(self), cause)

    def fingerprint(self, dataset: Any) -> object:
        """In a compressed file, a change to any block moves the last one."""
        rows, columns = dataset.block_shapes[0]
        last = f"BLOCK_OFFSET_{(dataset.width - 1) // columns}_{(dataset.height - 1) // rows}"
        middle = dataset.read(window=rasterio.windows.Window(dataset.width // 2, dataset.height // 2, 64, 64))
        place = dataset.get_tag_item(last, "TIFF", bidx=1)
        return str(self), dataset.shape, place, hashlib.sha256(middle.tobytes()).hexdigest()


class OpenDataset(Source):
    """A rasterio data set that the caller has opened, and will close."""

    def __init__(self, dataset: Any) -> None:
        super().__init__(str(dataset.name))
        self._dataset = dataset

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_dataset": None}  # so that a result can be pickled

    @contextmanager
    def open(self) -> Iterator[Any]:
        if self._dataset is None or self._dataset.closed or self._dataset.mode == "w":
            raise FileError(str(self), "the data set is not open for reading")
        yield self._dataset

    def files(self, dataset: Any) -> list[Path]:
        return [Path(name) for name in dataset.files]


def is_url(name: object) -> bool:
    """Tell whether a user's input is a URL. A `Path` never is."""
    return isinstance(name, str) and _URL.match(name) is not None


def is_raw(file: Path) -> bool:
    """Tell whether an ENVI or ESRI header describes this file, which has a name such as `scene.dat` or `scene`."""
    return file.suffix.lower() in ("", ".dat", ".raw", ".bin", ".flt", ".img", ".bsq", ".bil", ".bip") and bool(
        find_sidecar(file, ".hdr")
    )


def as_source(image: str | Image) -> Source:
    """Text is a path here, whatever it looks like: only what the user names can be a `Url`."""
    return image if isinstance(image, Source) else LocalImage(Path(image))


@contextmanager
def _open_checked(source: Source, name: str, driver: str | None) -> Iterator[Any]:
    opened = rasterio.open(name, driver=driver) if driver else rasterio.DatasetReader(name, driver=list(OTHER_DRIVERS))
    with closing(opened) as dataset:
        refuse_overview_file(source, dataset)
        if not driver:
            refuse_files_elsewhere(source, dataset)
        yield dataset
