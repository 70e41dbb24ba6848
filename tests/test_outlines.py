"""From mask pictures to a model, a map and an area."""

from types import SimpleNamespace

import geopandas
import numpy as np
import onnxruntime
import pytest
import shapely
from detectron2.engine import DefaultPredictor
from shapely import affinity

import rsd2
from rsd2.modeling.detector.outlines import outlines_in
from rsd2.structures.polygons import painted
from tests.helpers import UTM, rows_of, write_raster

SIDE = 256
RING = shapely.Point(128, 128).buffer(110) - shapely.Point(128, 128).buffer(85)  # through many tiles
PIXEL_AREA = abs(UTM["transform"].determinant)


def roofs(seed):
    """Pairs that touch, within the ring."""
    random = np.random.default_rng(seed)
    shapes = [RING]
    for x, y in ((98, 98), (158, 98), (98, 158), (158, 158)):
        degrees, half = random.uniform(0, 180), random.uniform(8, 12)
        pair = (shapely.box(x + left, y - half, x + left + 20, y + half) for left in (-20, 0))
        shapes += [affinity.rotate(shape, degrees, (x, y)) for shape in pair]
    return np.array(shapes)


def write_scene(path, seed, with_mask=False):
    """Four bands of 16 bits."""
    owners = painted(roofs(seed), (SIDE, SIDE))
    brightness = np.array([500, 3000, *[1800, 4500] * 4])[owners]
    pixels = brightness + np.random.default_rng(seed).normal(0, 100, (4, SIDE, SIDE))
    place = UTM | {"transform": UTM["transform"] @ UTM["transform"].translation(1000 * seed, 0)}
    path.parent.mkdir(exist_ok=True)
    if with_mask:
        write_raster(path.with_stem(f"{path.stem}_mask"), owners[None].astype(np.uint8), **place)
    return write_raster(path, pixels.clip(1).astype(np.uint16), **place)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("roofs")
    for seed in range(1, 6):
        write_scene(folder / ("train" if seed < 3 else "val") / f"{seed}.tif", seed, with_mask=True)
    opts = ["SOLVER.MAX_ITER", 160, "SOLVER.WARMUP_ITERS", 10, "SOLVER.IMS_PER_BATCH", 4, "INPUT.SAMPLER.SIZE", 48]
    opts += ["INPUT.SAMPLER.BACKGROUND", 0.1, "INPUT.SAMPLER.COLOR_JITTER", 0.1, "SOLVER.BACKBONE_LR_FACTOR", 2]
    run = rsd2.train(folder, folder.with_name("roofs_run"), geometry="outline", opts=opts)
    assert run.scores["AP50"] > 90 and abs(run.scores["area_error"]) < 10
    return run.model


@pytest.mark.parametrize("options", [{}, {"tile": 96, "overlap": 40}, {"square_corners": True}])
def test_each_object_comes_once_whole_and_apart(model, tmp_path, options):
    (result,) = rsd2.predict(write_scene(tmp_path / "a.tif", 0), tmp_path / "a.gpkg", model=model, **options)
    found, true = result.found.shapes.polygons[:, None].copy(), roofs(0)
    ious = shapely.area(shapely.intersection(found, true)) / shapely.area(shapely.union(found, true))
    assert len(found) == len(true) and ious.max(axis=0).min() > 0.7
    layer = geopandas.read_file(tmp_path / "a.gpkg")
    assert layer.is_valid.all() and layer.union_all().area == pytest.approx(layer.area.sum())
    np.testing.assert_allclose(layer["area_m2"], layer.area, rtol=0.002)


def test_the_predictor_gives_masks_and_the_graph_its_maps(model, tmp_path, command):
    scene = write_scene(tmp_path / "a.tif", 0)
    (result,) = rsd2.predict(scene, tmp_path / "a.csv", model=model, runtime="torch", score_threshold=0.3)
    written = shapely.from_wkt([row[7] for row in rows_of(tmp_path / "a.csv")[-len(result.found) :]])
    assert (shapely.hausdorff_distance(written, result.found.shapes.polygons) < 0.01).all()
    with rsd2.io.rasters.raster.Raster(scene, result.pixels) as raster:
        pixels = raster.read()
    instances = DefaultPredictor(rsd2.load_config(model, ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.3]))(pixels)[
        "instances"
    ]
    owners = painted(result.found.shapes.polygons, (SIDE, SIDE))
    np.testing.assert_array_equal(instances.pred_masks, owners == np.arange(1, len(written) + 1)[:, None, None])

    assert command("export", "--model", model, "-o", "a.onnx")[0] == 0
    graph = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    (maps,) = graph.run(["masks"], {"images": pixels.transpose(2, 0, 1)[None].astype(np.float32)})
    assert ((maps[0, 0] > 0.5) == (owners[::2, ::2] > 0)).mean() > 0.9


def test_a_survey_estimates_the_area_and_trains_on(model, tmp_path):
    seeds = range(10, 16)
    for seed in seeds:
        write_scene(tmp_path / f"imagery/{seed}.tif", seed)
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", tmp_path / "imagery")
    results = survey.predict(model)
    (row,) = survey.count().itertuples()
    assert row.detected_m2 == pytest.approx(results.to_geodataframe()["area_m2"].sum(), abs=0.1) and np.isnan(
        row.low_m2
    )

    def as_the_person_sees(seed):  # the model's outlines are then a fifth too large
        return shapely.buffer(roofs(seed)[1:], -1).tolist() + [RING]  # noqa: RUF005

    for plot in survey.sample(20, seed=0):
        x1, y1, x2, y2 = plot.bounds
        shapes = as_the_person_sees(int(plot.image_path.stem))
        centres = shapely.bounds(shapes).reshape(-1, 2, 2).mean(axis=1)
        inside = [shape for shape, (x, y) in zip(shapes, centres, strict=True) if x1 <= x < x2 and y1 <= y < y2]
        survey.label(plot, [("object", shape) for shape in inside if shape.intersects(plot.shape)])
    (row,) = survey.count(output=tmp_path / "count.html").itertuples()
    true = PIXEL_AREA * sum(shapely.area(as_the_person_sees(seed)).sum() for seed in seeds)
    assert row.low_m2 <= true <= row.high_m2
    assert f"{row.estimate_m2:,.0f}" in (tmp_path / "count.html").read_text(encoding="utf-8")
    run = survey.train(opts=["SOLVER.MAX_ITER", 2])
    assert rsd2.load_config(run.model).MODEL.GEOMETRY == "outline"


def test_square_corners_need_outlines(tmp_path):
    with pytest.raises(rsd2.Rsd2Error, match="--square-corners is for outlines"):
        rsd2.predict(np.zeros((8, 8, 3), np.uint8), square_corners=True)


def outlines_of(cover, depth):
    size = [2 * side for side in cover.shape]
    limits = SimpleNamespace(score_threshold=0, max_detections=9)
    return outlines_in(np.stack([cover, depth, np.ones_like(depth)]), size, size, limits)


def test_an_object_that_is_cut_off_along_a_shallow_valley_scores_less():
    def scores(valley):
        depth = np.zeros((20, 41), np.float32)
        depth[3:17, 3:38] = 1
        depth[3:17, 20] = valley
        cover = np.zeros_like(depth)
        cover[2:18, 2:39] = 1
        return outlines_of(cover, depth).scores

    assert scores(0) == pytest.approx([0.97, 0.97], abs=0.01)
    assert scores(0.35) == pytest.approx([0.85, 0.85], abs=0.03)


@pytest.mark.parametrize(("gap", "holes"), [(1, 0), (2, 0), (5, 1)])
def test_a_courtyard_is_a_hole_but_a_pinhole_is_not(gap, holes):
    cover = np.ones((20, 20), np.float32)
    cover[8 : 8 + gap, 8 : 8 + gap] = 0
    (outline,) = outlines_of(cover, cover).shapes.polygons
    assert len(outline.interiors) == holes


def test_a_thin_wing_belongs_to_its_body():
    cover, depth = np.zeros((2, 20, 40), np.float32)
    cover[4:16, 4:16] = cover[8:12, 16:34] = 1
    depth[5:15, 5:15] = depth[9:11, 30] = 1  # the wing's tip has a speck of depth
    found = outlines_of(cover, depth)
    assert found.shapes.areas == pytest.approx([4 * cover.sum()], rel=0.05)
