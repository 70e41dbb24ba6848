"""Imagery with bright squares, which the stand-in model finds, and the edits that a GIS makes."""

import sqlite3
from contextlib import closing

import geopandas
import numpy as np
import rasterio
import shapely

from rsd2.scene.jobs import Setup
from tests.helpers import write_raster
from tests.scene.stand_in import paint

SQUARES = [(x, y, x + 10, y + 8) for x in range(20, 380, 60) for y in range(20, 280, 60)]
FRAMES = {
    "utm": {"crs": "EPSG:32633", "transform": rasterio.Affine(0.5, 0, 5e5, 0, -0.5, 5e6)},
    "degrees": {"crs": "EPSG:4326", "transform": rasterio.Affine(1e-5, 0, 15, 0, -1e-5, 45)},
    "turned": {"crs": "EPSG:32633", "transform": rasterio.Affine(0.4, 0.3, 5e5, 0.3, -0.4, 5e6)},
    "photo": {},
}
QUICK = ["SOLVER.MAX_ITER", 1, "SOLVER.IMS_PER_BATCH", 2, "INPUT.SAMPLER.SIZE", 64]


def write_scene(path, frame="utm", columns=0, squares=SQUARES, **profile):
    """400 x 300 px, so many `columns` to the right of the frame's origin."""
    place = FRAMES[frame] | profile
    if place:
        place["transform"] @= rasterio.Affine.translation(columns, 0)
    return write_raster(path, paint(squares, 400, 300).repeat(3, axis=0), **place)


def truth(plot, name="car", squares=SQUARES):
    boxes = [shapely.box(*square) for square in squares]
    return [(name, box) for box in boxes if plot.shape.contains(box.centroid)]


def one_class(blobs):
    """The stand-in's file. From now on it calls every blob by its first class, with a score of 0.9."""
    model = Setup.load(None).model
    find = model.find

    def steadily(item):
        instances = find(item)
        instances.pred_classes[:] = 0
        instances.scores[:] = 0.9
        return instances

    model.find = steadily
    return blobs[0]["model"]


def layer(survey, name):
    return geopandas.read_file(survey.path, layer=name, fid_as_index=True)


def draw_in_gis(survey, name, shapes, **columns):
    """Append features through GDAL, as QGIS does."""
    frame = geopandas.GeoDataFrame(geometry=shapes, crs=layer(survey, name).crs).assign(**columns)
    frame.to_file(survey.path, layer=name, mode="a")


def rows(survey, name):
    with closing(sqlite3.connect(survey.path)) as database:
        return database.execute(f"SELECT * FROM {name}").fetchall()


def boxes_of(image):
    return sorted(np.round(label.box, 2).tolist() for label in image.objects)
