"""Labels on the map in every GIS format, as GeoPandas writes them, for the benchmark of reading and for the tests."""

from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import rasterio
import shapely

MAP_FORMATS = {
    "geojson": ".geojson",
    "geopackage": ".gpkg",
    "shapefile": ".shp",
    "flatgeobuf": ".fgb",
    "geoparquet": ".parquet",
    "kml": ".kml",
}
UTM = "EPSG:32633"
SIDE = 20_000  # pixels


def save_features(frame: geopandas.GeoDataFrame, path: Path, **options: Any) -> None:
    """In the format of the path's suffix."""
    if path.suffix == ".parquet":
        frame.to_parquet(path, **options)
    elif path.suffix == ".csv":
        frame.to_csv(path, index=False)
    else:
        frame.to_file(path, driver="KML" if path.suffix == ".kml" else None, **options)


def write_survey(folder: Path, name: str, count: int) -> None:
    """One scene in UTM, and `count` boxes on it in longitude and latitude, so that each has to be reprojected."""
    transform = rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 5_000_000)
    options = {"dtype": "uint8", "tiled": True, "sparse_ok": True}
    rasterio.open(folder / "scene.tif", "w", "GTiff", SIDE, SIDE, 1, UTM, transform, **options).close()
    random = np.random.default_rng(0)
    x, y = transform @ tuple(random.integers(50, SIDE - 50, (2, count)))
    classes = random.choice(["véhicule", "ship"], count)
    frame = geopandas.GeoDataFrame({"class": classes}, geometry=shapely.box(x, y, x + 15, y + 10), crs=UTM)
    save_features(frame.to_crs(4326), folder / f"labels{MAP_FORMATS[name]}")
