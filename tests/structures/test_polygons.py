"""Outlines: their measures, their scores, and keeping them apart."""

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from pycocotools import mask as coco_mask
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from scipy import ndimage
from shapely import affinity

from rsd2.data.shapes import shape_of_segmentation
from rsd2.evaluation.comparison import Comparison
from rsd2.evaluation.scores import score_detections
from rsd2.io.rasters.raster import Raster
from rsd2.io.writers.record import ImageDetections
from rsd2.scene.squaring import with_square_corners
from rsd2.structures.detections import Detections
from rsd2.structures.masks import trace_mask
from rsd2.structures.polygons import Polygons, painted
from rsd2.structures.regions import traced
from tests.helpers import write_raster

ELL = shapely.Polygon(
    [(10, 10), (70, 10), (70, 35), (40, 35), (40, 60), (10, 60)], [shapely.box(18, 18, 32, 30).exterior]
)


def detections_of(*shapes):
    return Detections(Polygons.around(np.array(shapes)), np.linspace(0.9, 0.5, len(shapes)), np.zeros(len(shapes), int))


def blobs(seed, side=120):
    """Numbered regions that touch, and have holes."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(2, side, side)), (0, 3, 3))
    first, count = ndimage.label((noise[0] > -0.03) & (noise[1] > 0))
    second, _ = ndimage.label((noise[0] > -0.03) & (noise[1] <= 0))
    return first + np.where(second, second + count, 0)


@pytest.mark.parametrize("seed", range(5))
def test_traced_regions_are_valid_apart_and_simple(seed):
    regions = blobs(seed)
    numbers, polygons = traced(regions)
    assert sorted(numbers) == list(range(1, regions.max() + 1)) and shapely.is_valid(polygons).all()
    assert shapely.union_all(polygons).area == pytest.approx(shapely.area(polygons).sum())
    assert shapely.area(polygons).sum() == pytest.approx((regions > 0).sum(), rel=0.02)
    assert (np.append(0, numbers)[painted(polygons, regions.shape)] == regions).mean() > 0.93
    assert shapely.get_num_coordinates(polygons).sum() < shapely.length(polygons).sum() / 3


@pytest.mark.parametrize("seed", range(5))
def test_holes_survive_cocos_polygons(seed):
    shapes = Polygons.around(traced(ndimage.label(blobs(seed) > 0)[0])[1])
    assert shapely.get_num_interior_rings(shapes.polygons).max() > 1
    outlines = [shape_of_segmentation(fields["segmentation"]) for fields in shapes.coco_fields()]
    np.testing.assert_allclose(Polygons.from_labels(shapes.bounds, outlines).iou(shapes), 1, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_scores_are_pycocotools_own(seed):
    def masks(regions):
        return [coco_mask.encode(np.asfortranarray(regions == n)) for n in range(1, regions.max() + 1) if n in regions]

    regions = blobs(seed)
    objects, found = masks(regions), masks(np.roll(regions, 1, axis=1) * (regions % 5 != 1))
    scores = np.random.default_rng(seed).random(len(found))
    annotations = [
        {"id": n, "image_id": 1, "category_id": 0, "segmentation": mask, "iscrowd": 0, "area": coco_mask.area(mask)}
        | {"bbox": coco_mask.toBbox(mask).tolist(), "bbox_mode": 1}
        for n, mask in enumerate(objects, 1)
    ]
    coco = COCO()
    image = {"id": 1, "width": 120, "height": 120}
    coco.dataset = {"info": {}, "images": [image], "categories": [{"id": 0}], "annotations": annotations}
    coco.createIndex()
    results = [
        {"image_id": 1, "category_id": 0, "segmentation": m, "score": s} for m, s in zip(found, scores, strict=True)
    ]
    theirs = COCOeval(coco, coco.loadRes(results), "segm")
    theirs.evaluate(), theirs.accumulate(), theirs.summarize()

    shapes = Polygons.around(np.array(list(map(trace_mask, found))))
    ours = score_detections(
        Comparison.of([{"annotations": annotations}], [Detections(shapes, scores, np.zeros(len(found), int))]), ["a"]
    )
    assert len(found) <= 100 and 5 < ours["AP"] < 90
    assert [ours[key] for key in ("AP", "AP50", "AP75", "APs")] == pytest.approx(100 * theirs.stats[:4])
    assert ours["area_error"] == pytest.approx(100 * (coco_mask.area(found).sum() / (regions > 0).sum() - 1))


@pytest.mark.parametrize(
    ("crs", "pixel", "x", "y"),
    [
        ("EPSG:3857", 0.5, 2e6, 9e6),
        ("EPSG:4326", 4e-6, 25, 60),
        ("EPSG:2263", 1, 1e6, 2e5),
        ("EPSG:32633", 1, 2e5, 5e6),
    ],
)
def test_measures_are_true_on_the_ground(tmp_path, crs, pixel, x, y):
    place = {"crs": crs, "transform": rasterio.Affine(pixel, 0, x, 0, -pixel, y)}
    with Raster(write_raster(tmp_path / "a.tif", np.ones((1, 80, 80), np.uint8), **place)) as raster:
        record = ImageDetections("a", raster.georeference, ["roof"], detections_of(ELL))
    (shape,) = record.polygons(rasterio.CRS.from_epsg(4326))
    earth = pyproj.Geod(ellps="WGS84")
    length = sum(earth.geometry_length(ring) for ring in shapely.get_rings(shape))
    assert record.fields()["area_m2"] == pytest.approx(earth.geometry_area_perimeter(shape)[0], rel=1e-4)
    assert record.fields()["perimeter_m"] == pytest.approx(length, rel=1e-4)


def test_the_surer_outline_keeps_shared_ground_and_a_duplicate_goes():
    found = detections_of(shapely.box(0, 0, 20, 20), shapely.box(18, 0, 40, 20), shapely.box(4, 0, 19, 22)).apart()
    assert found.boxes.tolist() == [[0, 0, 20, 20], [20, 0, 40, 20]]


@pytest.mark.parametrize("degrees", [0, 17, 45, 100])
@pytest.mark.parametrize("pixel", [(1, 1), (0.5, 1)])
def test_square_corners(degrees, pixel):
    def stretched(shape, power):
        return affinity.scale(shape, pixel[0] ** power, pixel[1] ** power, origin=(0, 0))

    true = affinity.translate(affinity.rotate(ELL, degrees), 15, 15)
    rounded = stretched(true.buffer(-3).buffer(3), -1)
    circle = stretched(shapely.Point(200, 40).buffer(20), -1)
    (found,) = traced(painted(np.array([rounded]), (120, 220)))[1]
    building, tank = with_square_corners(detections_of(found, circle), pixel).shapes.polygons
    assert tank.equals(circle)
    building = stretched(building, 1)
    assert shapely.get_num_coordinates(building) == 7 + 5 and building.hausdorff_distance(true) < 2.5
    sides = np.diff(building.exterior.coords, axis=0)
    np.testing.assert_allclose((sides * np.roll(sides, 1, axis=0)).sum(axis=1), 0, atol=1e-6)
