"""Take a GeoDataFrame wherever a GIS file is taken, by writing it as one."""

import io
import os
from pathlib import Path
from typing import Any

from rsd2.errors import Rsd2Error
from rsd2.io.cache import cache_folder
from rsd2.io.files import atomic_path, bytes_digest
from rsd2.io.scratch import new_scratch_folder


def is_frame(value: Any) -> bool:
    """Tell whether it is GeoPandas' GeoDataFrame or GeoSeries."""
    return type(value).__module__.startswith("geopandas")


def frame_file(frame: Any, name: str, *, lasting: bool = False) -> Path:
    """Write the frame as `name`.parquet. A `lasting` one goes to the cache, where a resumed run finds it again."""
    frame = frame.rename(columns=str) if frame.ndim == 2 else frame.to_frame("geometry")
    # Arrow refuses a column of paths, or of mixed types.
    texts = {column: frame[column].map(str, na_action="ignore") for column in frame.columns[frame.dtypes == "O"]}
    frame.assign(**texts).to_parquet(packed := io.BytesIO(), index=False)
    key = bytes_digest(packed.getvalue())
    path = (cache_folder() / "frames-1" / key if lasting else new_scratch_folder()) / f"{name}.parquet"
    with atomic_path(path) as scratch:
        scratch.write_bytes(packed.getbuffer())
    return path


def folder_of_images(frame: Any) -> Path:
    """Return the folder that holds all the images which a frame's `image_path` names."""
    if "image_path" not in frame or frame["image_path"].isna().all():
        raise Rsd2Error("the GeoDataFrame has no image_path; give the images' folder as data, and the frame as labels")
    return Path(os.path.commonpath([Path(name).absolute().parent for name in frame["image_path"].dropna().unique()]))
