"""Detectron2's own models, with its own predictor as the reference."""

import json
import pickle
import shutil

import numpy as np
import pytest
import rasterio.features
import torch
from detectron2.data.detection_utils import read_image
from detectron2.engine import DefaultPredictor

import rsd2
from rsd2 import Rsd2Error
from rsd2.scene.detector import TileOptions
from rsd2.structures.detections import Detections
from tests.helpers import UTM, rows_of, write_raster
from tests.scene.stand_in import paint, stand_in
from tests.stock_models import IS_COMPILED, KINDS, write_stock_model

NAMES = ["car", "plane", "tank"]


@pytest.fixture
def photo(synthetic, tmp_path):
    """Not square, and of a size that the configs resize."""
    pixels = read_image(str(synthetic / "test/test001.png"), "RGB")[:101, :150]
    return write_raster(tmp_path / "photo.tif", pixels.transpose(2, 0, 1), **UTM)


def predict(folder, image, *output, **options):
    return rsd2.predict(image, *output, model=folder / "their.pth", config_file=folder / "their.yaml", **options)[0]


@pytest.mark.parametrize("runtime", ["torch", "auto"])
@pytest.mark.parametrize("kind", KINDS)
def test_one_tile_gives_what_the_predictor_gives(kind, runtime, photo, tmp_path, caplog):
    cfg = write_stock_model(tmp_path, kind)
    if kind == "rotated" and not IS_COMPILED:
        with pytest.raises(Rsd2Error, match="needs a compiled Detectron2"):
            predict(tmp_path, photo)
        return
    instances = DefaultPredictor(cfg)(read_image(str(photo), "BGR"))["instances"]
    theirs = Detections.from_instances(instances)
    ours = predict(tmp_path, photo, score_threshold=0.05, runtime=runtime)
    assert "ONNX failed" not in caplog.text
    assert len(theirs.scores) > 5
    np.testing.assert_allclose(ours.found.scores, theirs.scores, atol=1e-4)
    np.testing.assert_allclose(ours.corners, theirs.shapes.corners, atol=0.02)
    np.testing.assert_array_equal(ours.found.classes, theirs.classes)
    if kind == "mask" and runtime == "torch":
        shares = instances.pred_masks.sum(dim=(1, 2)) / instances.pred_boxes.area()
        assert ((shares > 0) & (shares < 0.9)).sum() > 5
        for polygon, mask in zip(ours.found.shapes.polygons, instances.pred_masks.numpy(), strict=True):
            if mask.any():
                np.testing.assert_array_equal(rasterio.features.rasterize([polygon], mask.shape), mask)


@pytest.mark.parametrize(("kind", "head"), [("faster", "ROI_HEADS"), ("retina", "RETINANET")])
def test_every_way_to_give_a_threshold_reaches_the_model(kind, head, photo, tmp_path):
    write_stock_model(tmp_path, kind)
    scores = predict(tmp_path, photo, score_threshold=0).found.scores
    threshold = float(scores[4] + scores[5]) / 2
    limit = ["TEST.DETECTIONS_PER_IMAGE", len(scores)]
    assert len(predict(tmp_path, photo, opts=limit).found.scores) == (scores > 0.3).sum()
    assert len(predict(tmp_path, photo, score_threshold=threshold).found.scores) == 5
    assert len(predict(tmp_path, photo, opts=[f"MODEL.{head}.SCORE_THRESH_TEST", threshold]).found.scores) == 5
    (tmp_path / "their.yaml").rename(tmp_path / "middle.yaml")
    (tmp_path / "their.yaml").write_text(f"_BASE_: middle.yaml\nMODEL: {{{head}: {{SCORE_THRESH_TEST: {threshold}}}}}")
    assert len(predict(tmp_path, photo).found.scores) == 5


@pytest.mark.parametrize(
    ("options", "size", "seen"),
    [
        ({}, (150, 75), {(100, 200)}),  # whole, as the predictor resizes it
        ({}, (400, 250), {(128, 128), (128, 112), (58, 128), (58, 112)}),  # a scene keeps its scale
        ({"tile": 64, "overlap": 16}, (100, 70), {(128, 128), (128, 104), (44, 128), (44, 104)}),
        ({"scale": 2, "overlap": 16}, (100, 112), {(128, 128), (128, 104)}),
    ],
)
def test_all_tiles_of_a_scene_are_resized_alike(options, size, seen, tmp_path):
    detector = stand_in("INPUT.MIN_SIZE_TEST", 128, "INPUT.MAX_SIZE_TEST", 200, "INPUT.SCALE", 1.0)
    detector.options = TileOptions(**options)
    boxes = [(4, 4, 16, 16), (size[0] - 16, size[1] - 16, size[0] - 4, size[1] - 4)]
    found = detector.detect(write_raster(tmp_path / "a.tif", paint(boxes, *size)))
    assert set(detector.model.shapes) == seen
    np.testing.assert_allclose(sorted(found.boxes.tolist()), boxes, atol=0.6)


def test_the_commands_name_the_classes_and_score_as_a_file_of_the_detections_does(command, synthetic, tmp_path, caplog):
    write_stock_model(tmp_path, "mask")
    model = "--config-file", "their.yaml", "--model", "their.pth"
    (tmp_path / "names.txt").write_text("\ufeffcar\r\nplane\r\ntank\r\n\r\n", encoding="utf-8")
    options = "--classes", "names.txt", "--score-threshold", 0.05, "--draw"
    shutil.copytree(synthetic / "test", "images", ignore=shutil.ignore_patterns("*.json"))
    assert command("predict", "images", "-o", "found.csv", *model, *options)[0] == 0
    assert "reached the model's limit of 30 detections" in caplog.text
    assert {row[5] for row in rows_of(tmp_path / "found.csv")[1:]} <= set(NAMES)
    # Its own detections, as labels, are found again.
    scores = json.loads(command("evaluate", "found.csv", *model, "--classes", "car, plane, tank", "--json")[1])
    assert scores["AP"] > 99
    assert json.loads(command("evaluate", "found.csv", *model, "--classes", "tank,car,plane", "--json")[1])["AP"] < 50


def test_classes_without_names(photo, synthetic, tmp_path, caplog):
    write_stock_model(tmp_path, "retina")
    assert predict(tmp_path, photo).classes == ["0", "1", "2"]
    rsd2.evaluate(synthetic, tmp_path / "their.pth", config_file=tmp_path / "their.yaml")
    assert f"in this order: {NAMES}" in caplog.text
    rsd2.data.register_folder("stock", synthetic)
    assert predict(tmp_path, photo, opts=["DATASETS.TRAIN", ["stock_train"]]).classes == NAMES


def test_weights_as_the_model_zoo_stores_them(photo, tmp_path):
    write_stock_model(tmp_path, "faster")
    arrays = {name: tensor.numpy() for name, tensor in torch.load(tmp_path / "their.pth")["model"].items()}
    arrays["proposal_generator.anchor_generator.cell_anchors.0"] = np.zeros((3, 4))
    (tmp_path / "zoo.pkl").write_bytes(pickle.dumps({"model": arrays, "__author__": "someone"}, protocol=2))
    options = {"config_file": tmp_path / "their.yaml", "opts": ["MODEL.WEIGHTS", tmp_path / "zoo.pkl"]}
    np.testing.assert_array_equal(rsd2.predict(photo, **options)[0].found.boxes, predict(tmp_path, photo).found.boxes)
    (tmp_path / "zoo.pkl").write_bytes(pickle.dumps({"model": arrays, "hook": print}))
    with pytest.raises(Rsd2Error, match="Python objects"):
        rsd2.predict(photo, **options)


def test_an_unknown_key_is_refused_unless_only_training_could_read_it(photo, tmp_path):
    write_stock_model(tmp_path, "faster")
    (tmp_path / "their.yaml").write_text("_BASE_: base.yaml\nSOLVER: {EARLY: {PATIENCE: 3}, STEPS: !!python/tuple [5]}")
    assert len(predict(tmp_path, photo).found.scores)
    (tmp_path / "their.yaml").write_text("_BASE_: base.yaml\nMODEL: {POINT_HEAD: {FC_DIM: 256}}")
    with pytest.raises(Rsd2Error, match=r"MODEL\.POINT_HEAD"):
        predict(tmp_path, photo)


def test_rsd2s_trainer_refuses_masks(synthetic, tmp_path):
    write_stock_model(tmp_path, "mask")
    with pytest.raises(Rsd2Error, match="Detectron2's own trainer"):
        rsd2.train(synthetic, tmp_path / "run", config_file=tmp_path / "their.yaml")


def test_an_rsd2_model_with_its_saved_config_keeps_its_names_and_thresholds(trained, photo):
    alone = rsd2.predict(photo, model=trained)[0]
    beside = rsd2.predict(photo, model=trained, config_file=trained.with_name("config.yaml"))[0]
    assert beside.classes == NAMES
    np.testing.assert_array_equal(beside.found.boxes, alone.found.boxes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"opts": ["MODEL.ROI_HEADS.NUM_CLASSES", 4]}, r"cls_score.weight is \(4, 32\), not \(5, 32\)"),
        ({"opts": ["MODEL.MASK_ON", True]}, "mask_head.* is absent"),
        ({"opts": ["MODEL.META_ARCHITECTURE", "ProposalNetwork"]}, "is left over"),
        ({"opts": ["INPUT.FORMAT", "YUV-BT.601"]}, "only RGB, BGR and L"),
        ({"classes": ["car"]}, "has 3 classes"),
        ({"classes": ["car", "car", "tank"]}, "names that differ"),
        ({"config_file": None}, "add --config-file"),
        ({"config_file": "lazy.py"}, "LazyConfigs"),
        ({"model": "shipped"}, "has no MODEL.WEIGHTS"),
    ],
)
def test_a_model_that_would_run_wrongly_is_refused(options, message, photo, tmp_path):
    write_stock_model(tmp_path, "faster")
    with pytest.raises(Rsd2Error, match=message):
        rsd2.predict(photo, **{"model": tmp_path / "their.pth", "config_file": tmp_path / "their.yaml"} | options)


def test_the_configs_limit_on_detections_cuts_no_count_short(photo, tmp_path):
    write_stock_model(tmp_path, "faster")
    settings = "MODEL: {ROI_HEADS: {SCORE_THRESH_TEST: 0.01}}\nTEST: {DETECTIONS_PER_IMAGE: 3}"
    (tmp_path / "their.yaml").write_text(f"_BASE_: base.yaml\n{settings}")
    limited = predict(tmp_path, photo, runtime="torch", opts=["TEST.DETECTIONS_PER_IMAGE", 3])
    assert len(predict(tmp_path, photo, runtime="torch").points) > len(limited.points) == 3
