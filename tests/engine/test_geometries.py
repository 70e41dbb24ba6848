"""From a folder of labels to a model of oriented boxes or of points."""

import json

import cv2
import numpy as np
import onnxruntime
import pytest
import rasterio
import torch
from detectron2.engine import DefaultPredictor
from detectron2.structures import RotatedBoxes

import rsd2
from rsd2 import Rsd2Error
from rsd2.data.dataset import read_dataset
from rsd2.data.dicts import to_dicts
from rsd2.data.sampling.crops import CropSampler
from rsd2.io.rasters.raster import PixelSettings
from rsd2.runtime.model import ModelFile
from rsd2.structures.detections import Detections
from rsd2.structures.oriented import OrientedBoxes
from rsd2.structures.points import Points
from tests.helpers import TINY, UTM, write_files, write_raster
from tests.io.labels.test_vector import geojson, polygon
from tests.modeling.tiny import TINY_BACKBONE

BRIEF = [*TINY, *TINY_BACKBONE, "SOLVER.MAX_ITER", 1, "DATASETS.VAL", [], "DATASETS.TEST", []]
LEARNING = [*TINY, *TINY_BACKBONE, "MODEL.TIMM.FREEZE_STRIDE", 0, "SOLVER.IMS_PER_BATCH", 6, "SOLVER.WARMUP_ITERS", 10]
LEARNING += [
    "INPUT.SCALE",
    1,
    "MODEL.FUSION.TEST_SCALES",
    [1.0],
    "MODEL.FUSION.WIDTHS",
    [24, 24],
    "SOLVER.MAX_ITER",
    120,
]


def write_bars(folder, geometry):
    """Bright bars at any angle, as DOTA's text. Or dots that only the fourth band shows, as points on the map."""
    random = np.random.default_rng(0)
    for number in range(8):
        split = folder / ("val" if number < 2 else "train")
        centers = 24 + 48 * np.indices((4, 4)).reshape(2, -1).T + random.uniform(-5, 5, (16, 2))
        pixels = random.integers(0, 60, (4 if geometry == "point" else 3, 192, 192), np.uint8)
        sides = (12, 12) if geometry == "point" else (36, 12)
        bars = OrientedBoxes.from_rectangles(np.column_stack([centers, [sides] * 16, random.uniform(0, 180, 16)]))
        cv2.fillPoly(pixels[-1], ((bars.corners - 0.5) * 16).round().astype(np.int32), 255, shift=4)
        write_raster(split / f"{number}.tif", pixels, photometric="minisblack", **UTM)
        if geometry == "point":
            shapes = [{"type": "Point", "coordinates": UTM["transform"] @ tuple(center)} for center in centers.tolist()]
            features = [{"type": "Feature", "properties": {"class": "tree"}, "geometry": shape} for shape in shapes]
            (split / f"{number}.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        else:
            lines = (f"{' '.join(map(str, corners))} ship 0\n" for corners in bars.values.round(2))
            (split / f"{number}.txt").write_text("".join(lines))
    return folder


@pytest.mark.parametrize("geometry", ["oriented", "point"])
def test_a_model_learns_its_geometry_and_every_runtime_agrees(tmp_path, geometry):
    data = write_bars(tmp_path / "data", geometry)
    keywords = (
        {"opts": [*LEARNING, "TEST.RADIUS", "2m"]} if geometry == "point" else {"opts": LEARNING, "geometry": geometry}
    )
    run = rsd2.train(data, tmp_path / "run", **keywords)
    assert run.scores["geometry"] == geometry and run.scores["F1"] > 90
    assert torch.load(run.model)["rsd2"]["format_version"] > 1

    quick, result = (
        rsd2.predict(data / "val/0.tif", model=run.model, score_threshold=0.3, opts=["MODEL.INT8.ENABLED", int8])[0]
        for int8 in (True, False)
    )
    np.testing.assert_allclose(quick.found.scores[:10], result.found.scores[:10], atol=0.05)
    cfg = rsd2.load_config(run.model, ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.3])
    assert cfg.MODEL.THRESHOLDS
    with rasterio.open(data / "val/0.tif") as file:
        pixels = file.read().transpose(1, 2, 0)
    instances = DefaultPredictor(cfg)(pixels[..., ::-1].copy() if geometry == "oriented" else pixels)["instances"]
    assert isinstance(instances.pred_boxes, RotatedBoxes) == (geometry == "oriented")
    np.testing.assert_allclose(Detections.from_instances(instances).shapes.corners, result.corners, atol=0.02)

    session = onnxruntime.InferenceSession(rsd2.export(run.model, tmp_path / "a.onnx").read_bytes())
    images = torch.from_numpy(pixels.transpose(2, 0, 1)[None].astype(np.float32))
    boxes, scores = session.run(["boxes", "scores"], {"images": images.numpy()})
    wanted = ModelFile(run.model).build().module.onnx_outputs(images)["boxes"].detach()
    np.testing.assert_allclose(boxes[scores[..., 0] > 0.3], wanted[scores[..., 0] > 0.3], atol=0.02)
    assert json.loads(session.get_modelmeta().custom_metadata_map["rsd2"])["geometry"] == geometry

    with pytest.raises(Rsd2Error, match=f"the model's geometry is {geometry}"):
        rsd2.train(data, tmp_path / "run", resume=True, geometry="upright")


@pytest.mark.parametrize("geometry", [OrientedBoxes, Points])
def test_shapes_follow_their_crops_at_any_angle(tmp_path, geometry):
    dataset = read_dataset(write_bars(tmp_path, geometry.name))
    records = to_dicts(dataset.images, dataset.classes)
    settings = {"size": 96, "scale": 1.5, "rotation_step": 0, "flip": True, "geometry": geometry, "point_side": 4}
    samples = CropSampler(records, pixels=PixelSettings(4 if geometry is Points else 3), **settings)
    checked = 0
    for item in (samples[index] for index in range(12)):
        boxes = item["instances"].gt_boxes.tensor.numpy()
        shapes = Points.from_labels(boxes).bodies if geometry is Points else OrientedBoxes.from_rectangles(boxes)
        near_corners = (shapes.centers[:, None] + 0.6 * (shapes.corners - shapes.centers[:, None])).reshape(-1, 2)
        x, y = near_corners[((near_corners >= 0) & (near_corners < 96)).all(axis=1)].astype(int).T
        assert (item["image"][-1, y, x] > 200).all()
        checked += len(x)
    assert checked > 60


def test_labels_with_angles_train_upright_with_a_hint_and_as_points_on_request(tmp_path, command):
    write_bars(tmp_path / "data", "oriented")
    assert "--geometry oriented learns the angles" in "".join(command("train", "data", "-o", "a", *BRIEF)[1:])
    assert "learns the angles" not in "".join(command("train", "data", "-o", "b", "--geometry", "point", *BRIEF)[1:])
    assert [rsd2.load_config(f"{run}/model_final.pth").MODEL.GEOMETRY for run in "ab"] == ["upright", "point"]


def test_points_set_the_scale_by_their_spacing_unless_their_side_is_given(tmp_path):
    rows = "".join(f"\na.png,{x},{y},tree" for x in range(8, 90, 16) for y in range(8, 90, 16))
    data = write_files(tmp_path / "data", {"a.png": (96, 96), "a.csv": f"image,x,y,label{rows}"})
    for name, opts, scale in (("spaced", [], 1.12), ("given", ["INPUT.POINT_SIDE", 128], 0.31)):
        cfg = rsd2.load_config(rsd2.train(data, tmp_path / name, opts=[*BRIEF, *opts]).model)
        chosen = cfg.MODEL.GEOMETRY, cfg.INPUT.SCALE, cfg.MODEL.FUSION.TEST_SCALES, cfg.INPUT.SAMPLER.SCALE_JITTER
        assert chosen == ("point", scale, [1.0], 1.1)


def test_labels_that_cannot_teach_the_geometry_are_refused(tmp_path, command):
    write_files(
        tmp_path / "boxes", {"a.png": (64, 64), "a.csv": "image,xmin,ymin,xmax,ymax,label\na.png,2,2,30,20,car"}
    )
    write_files(tmp_path / "points", {"a.png": (64, 64), "a.csv": "image,x,y,label\na.png,20,20,tree"})
    for folder, cause in (("boxes", "are all upright boxes"), ("points", "labels are points")):
        status, _, errors = command("train", folder, "-o", "run", "--geometry", "oriented", *BRIEF)
        assert status == 1 and cause in errors
    assert "have no pixel size" in command("train", "points", "-o", "run", *BRIEF, "TEST.RADIUS", "6m")[2]


def test_points_are_validated_whatever_stray_box_lies_in_another_split(tmp_path):
    data = write_bars(tmp_path / "data", "point")
    write_raster(data / "test/9.tif", np.zeros((4, 64, 64), np.uint8), photometric="minisblack", **UTM)
    (data / "test/9.geojson").write_text(geojson([polygon((5, 5, 20, 20), crs="EPSG:4326")], {"class": "tree"}))
    assert rsd2.train(data, tmp_path / "run", opts=BRIEF[:-4]).scores["objects"] == 32


def test_degenerate_labels_are_reported_and_train(tmp_path):
    lines = ["10 10 40 12 38 30 38 30", "10 10 40 30 40 10 10 30", "5 5 15 15 25 25 35 35", "9 9 9 9 9 9 9 9"]
    data = write_files(tmp_path / "data", {"a.png": (64, 64), "a.txt": "".join(f"{line} ship 0\n" for line in lines)})
    problems = "\n".join(rsd2.inspect(data)["problems"])
    for cause in ("line 1: ship has only three", "line 2: ship has crossed", "line 3: ship has no area", "empty box"):
        assert cause in problems
    run = rsd2.train(data, tmp_path / "run", geometry="oriented", opts=[*BRIEF, "SOLVER.MAX_ITER", 4])
    assert all(tensor.isfinite().all() for tensor in torch.load(run.model)["model"].values())
    assert rsd2.evaluate(data, run.model, split="all")["objects"] == 3
