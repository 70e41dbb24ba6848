"""One module for each label format. Its docstring gives the tool's convention, and `choice` picks among them."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from rsd2.io.labels.formats import (
    airbus,
    automl,
    coco,
    corners,
    createml,
    cvat,
    dota,
    flatgeobuf,
    geojson,
    geopackage,
    geoparquet,
    hrsc,
    keras_yolo,
    kitti,
    kml,
    label_studio,
    labelme,
    lines,
    location_tokens,
    mask_pictures,
    nwpu,
    open_images,
    pixel,
    point_table,
    retinanet,
    sagemaker,
    shapefile,
    table,
    ucas_aod,
    vedai,
    via,
    visdrone,
    voc,
    wkt,
    xview,
    yolo,
)
from rsd2.io.labels.reading import Reading


class Format(NamedTuple):
    """How to find and read one format."""

    find: Callable[[Reading], list[Path]]  # the files that could be in this format
    read: Callable[[Reading, list[Path]], None]
    file_per_image: bool = False  # so an image with no label file is an empty one
    is_scored: Callable[[Reading, Path], bool] = lambda reading, path: False  # whether a file holds detections
    is_gis: bool = False  # its layers may hold labels or a study area


# A file belongs to the first format that finds it, so the specific ones come before the general.
FORMATS = {
    "labelme": Format(labelme.find, labelme.read, True),
    "xview": Format(xview.find, xview.read),
    "coco": Format(coco.find, coco.read, is_scored=coco.is_scored),
    "label-studio": Format(label_studio.find, label_studio.read),
    "via": Format(via.find, via.read),
    "createml": Format(createml.find, createml.read),
    "location-tokens": Format(location_tokens.find, location_tokens.read),
    "sagemaker": Format(sagemaker.find, sagemaker.read),
    **{dialect: Format(voc.find, voc.read, True) for dialect in voc.DIALECTS},
    "hrsc2016": Format(hrsc.find, hrsc.read, True),
    "cvat": Format(cvat.find, cvat.read),
    "open-images": Format(open_images.find, open_images.read),
    "wkt": Format(wkt.find, wkt.read, is_scored=wkt.is_scored, is_gis=True),
    "points": Format(point_table.find, point_table.read, is_scored=point_table.is_scored, is_gis=True),
    "csv": Format(table.find, table.read, is_scored=table.is_scored),
    "airbus": Format(airbus.find, airbus.read),
    "retinanet": Format(retinanet.find, retinanet.read),
    "automl": Format(automl.find, automl.read),
    "geojson": Format(geojson.find, geojson.read, is_scored=geojson.is_scored, is_gis=True),
    "geopackage": Format(geopackage.find, geopackage.read, is_gis=True),
    "shapefile": Format(shapefile.find, shapefile.read, is_gis=True),
    "flatgeobuf": Format(flatgeobuf.find, flatgeobuf.read, is_gis=True),
    "geoparquet": Format(geoparquet.find, geoparquet.read, is_gis=True),
    "kml": Format(kml.find, kml.read, is_gis=True),
    "keras-yolo": Format(keras_yolo.find, keras_yolo.read),
    # A text file for each image. `text_layouts` tells them apart.
    "yolo": Format(lines.find, yolo.read, True),
    "yolo-pose": Format(lines.find, yolo.read_pose, True),
    "yolo-track": Format(lines.find, yolo.read_tracks, True),
    "dota": Format(lines.find, dota.read, True),
    "corners": Format(lines.find, corners.read, True),
    "nwpu": Format(lines.find, nwpu.read, True),
    "kitti": Format(lines.find, kitti.read, True),
    "visdrone": Format(lines.find, visdrone.read, True),
    "ucas-aod": Format(lines.find, ucas_aod.read, True),
    "vedai": Format(lines.find, vedai.read, True),
    "pixel": Format(lines.find, pixel.read_corners, True),
    "pixel-xywh": Format(lines.find, pixel.read_sized, True),
    "pixel-center": Format(lines.find, pixel.read_centered, True),
    "hrrs": Format(lines.find, pixel.read_box_first, True),
    # A picture for each image.
    "masks": Format(mask_pictures.find, mask_pictures.read),
    "class-masks": Format(mask_pictures.find, mask_pictures.read_classes),
    "instance-masks": Format(mask_pictures.find, mask_pictures.read_instances),
}


# Of several formats in one folder, the first of these is read. Those that always hold angles come first, and then
# those that keep more of what was drawn. A table of where the photographs were taken looks like `points`.
PRIORITY = (
    *("rolabelimg", "dior-r", "fair1m", "hrsc2016", "dota", "corners", "ucas-aod", "vedai"),
    *("cvat", "label-studio", "labelme", "labelme-xml", "via", "coco", "voc"),
    *("xview", "createml", "sagemaker", "open-images", "airbus", "csv", "retinanet", "automl", "kitti"),
    *("yolo", "yolo-pose", "yolo-track", "keras-yolo", "location-tokens"),
    *("visdrone", "nwpu", "pixel", "pixel-xywh", "pixel-center", "hrrs"),
    *("geopackage", "shapefile", "flatgeobuf", "geoparquet", "geojson", "kml", "wkt", "points"),
    *("masks", "class-masks", "instance-masks"),
)
