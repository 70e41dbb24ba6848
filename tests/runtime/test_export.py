import json

import numpy as np
import onnxruntime
import pytest
import rasterio
import torch
from detectron2.modeling import build_model
from rasterio import Affine
from torch.nn import functional as F
from torch.testing import assert_close
from torchvision.ops import box_iou

import rsd2
from rsd2.config.model_files import write_model_file
from rsd2.modeling.dense import rescale
from rsd2.modeling.nms import Suppression
from rsd2.runtime import onnx as runtime
from rsd2.runtime.model import ModelFile
from rsd2.scene import enlarging
from tests.helpers import write_raster

PLACE = {"crs": "EPSG:32633", "transform": Affine.translation(5e5, 5e6) @ Affine.rotation(20) @ Affine.scale(2, -2)}
SIX_ANCHORS = ["MODEL.FUSION.LOSS", "paper", "MODEL.FUSION.ANCHORS", [[20, 20 + n] for n in range(6)]]


def random_model(path, config, *opts):
    """With no layer at zero, and norms that have seen a batch, so that its outputs depend on its input."""
    torch.manual_seed(0)
    cfg = rsd2.load_config(
        config, ["MODEL.DEVICE", "cpu", "INPUT.SCALE", 1, "MODEL.CLASS_NAMES", list("abcdefghij"), *opts]
    )
    model = build_model(cfg)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.01 * torch.randn_like(parameter)
        if hasattr(inner := getattr(model, "detector", model), "infer"):
            for layer in inner.modules():
                layer.momentum = None
            inner.infer(torch.rand(2, 3, 64, 64) * 2 - 1)
    write_model_file(path, model, cfg)
    return path


@pytest.mark.parametrize(
    ("config", "opts", "outputs"),
    [
        ("Fusion/cpu.yaml", SIX_ANCHORS, ["boxes", "scores"]),
        ("Fusion/tuned.yaml", [], ["boxes", "scores"]),
        ("RECNN/cpu.yaml", [], ["boxes", "scores"]),
        ("EESRGAN/cpu_fusion.yaml", [], ["sr_image", "boxes", "scores"]),
        ("EESRGAN/cpu.yaml", [], ["sr_image"]),
        ("S2Net/cpu.yaml", [], ["sr_image", "sem_seg"]),
    ],
)
def test_an_export_equals_the_model_at_another_size(tmp_path, command, config, opts, outputs):
    path = random_model(tmp_path / "model.pth", config, *opts)
    assert command("export", "--model", path, "-o", tmp_path / "a.onnx")[0] == 0
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx", providers=["CPUExecutionProvider"])
    metadata = json.loads(session.get_modelmeta().custom_metadata_map["rsd2"])
    assert [output.name for output in session.get_outputs()] == outputs and metadata["version"] == 1
    assert b"branch" not in (tmp_path / "a.onnx").read_bytes()

    images = torch.rand(3, 3, *(max(7, metadata["size_multiple"]) * n for n in (5, 3))) * 255
    theirs = dict(zip(outputs, map(torch.from_numpy, session.run(None, {"images": images.numpy()})), strict=True))
    model = ModelFile(path).build().module
    with torch.no_grad():
        ours = model([{"image": image} for image in images])
        if "boxes" in outputs:
            detector, factor = getattr(model, "detector", model), getattr(model, "enlargement", 1)
            seen = model.infer(images)["sr_image"] if factor > 1 else images
            wanted = detector.infer(detector.preprocess([{"image": image} for image in seen]).tensor)
            assert_close(theirs.pop("boxes") * factor, wanted["boxes"], atol=0.02, rtol=1e-3)
            assert_close(theirs.pop("scores"), wanted["scores"], atol=1e-4, rtol=1e-2)
    for name, values in theirs.items():
        assert_close(values, torch.stack([result[name] for result in ours]), atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize(
    ("detector", "geometry"), [("Fusion/cpu.yaml", "upright"), ("CoarseToFine/cpu.yaml", "oriented")]
)
def test_behind_a_generator_the_graph_applies_the_detectors_scale(tmp_path, detector, geometry):
    settings = {
        "MODEL.META_ARCHITECTURE": "SuperResolutionDetector",
        "MODEL.SR.DETECTOR": rsd2.load_config(detector).MODEL.META_ARCHITECTURE,
        "MODEL.SR.NETWORK": "bicubic",
        "MODEL.GEOMETRY": geometry,
        "MODEL.FUSION.TEST_SCALES": [1.0],
        "INPUT.PYRAMID.LEVELS": 1,
        "INPUT.SCALE": 1.5,
    }
    path = random_model(tmp_path / "model.pth", detector, *(word for pair in settings.items() for word in pair))
    rsd2.export(path, tmp_path / "a.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx", providers=["CPUExecutionProvider"])
    metadata = json.loads(session.get_modelmeta().custom_metadata_map["rsd2"])
    assert (metadata["scale"], metadata["size_multiple"]) == (1, 1)
    image = torch.rand(3, 21, 14) * 255
    boxes, scores = map(torch.from_numpy, session.run(["boxes", "scores"], {"images": image[None].numpy()}))
    model = ModelFile(path).build().module
    with torch.no_grad():
        wanted = model.detector.infer(model.detector.preprocess([{"image": model.enlarge(image)["sr_image"]}]).tensor)
    assert_close(boxes[..., :4] * 6, wanted["boxes"][..., :4], atol=0.02, rtol=1e-3)
    assert_close(boxes[..., 4:], wanted["boxes"][..., 4:], atol=0.5, rtol=0)  # an angle is not scaled
    assert_close(scores, wanted["scores"], atol=1e-4, rtol=1e-2)


def test_faster_rcnn_is_not_exported_but_runs_on_scenes(tmp_path, command):
    path = random_model(tmp_path / "model.pth", "DeformableRCNN/cpu.yaml")
    status, _, errors = command("export", "--model", path, "-o", tmp_path / "a.onnx")
    assert status == 1 and "RescaledRCNN cannot be exported" in errors
    scene = write_raster(tmp_path / "a.tif", np.random.default_rng(0).integers(0, 255, (3, 70, 100), np.uint8))
    (result,) = rsd2.predict(scene, model=path, tile=64, score_threshold=0.05)
    assert result.found.boxes[:, 2].max() > 64


def test_predict_exports_once_and_agrees_with_pytorch(trained, synthetic, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    image = next(synthetic.rglob("*.png"))
    (plain,) = rsd2.predict(image, model=trained, runtime="torch")
    assert not list(tmp_path.iterdir()) and len(plain.found.scores)
    rsd2.predict(image, model=trained)
    monkeypatch.setattr(runtime, "trace_graph", None)
    monkeypatch.setattr(type(ModelFile(trained).build().module.network), "forward", None)
    (quick,) = rsd2.predict(image, model=trained)
    assert_close(tuple(quick.found), tuple(plain.found), atol=1e-2, rtol=0)


@pytest.mark.parametrize("config", ["S2Net/cpu.yaml", "EESRGAN/cpu_fusion.yaml"])
def test_an_enlarged_scene_has_no_seams_and_keeps_its_place(tmp_path, command, monkeypatch, caplog, config):
    monkeypatch.setattr(enlarging, "_BLOCK", 64)
    path, pixels = (
        random_model(tmp_path / "m.pth", config),
        np.random.default_rng(0).integers(1, 255, (3, 75, 150), np.uint8),
    )
    pixels[:, :5] = 0
    scene = write_raster(tmp_path / "a.tif", pixels, nodata=0, **PLACE)
    words = ["-o"] if "S2Net" in config else ["-o", tmp_path / "found.gpkg", "--save-sr"]
    assert command("predict", scene, "--model", path, *words, tmp_path / "out.tif")[0] == 0
    assert "ONNX failed" not in caplog.text
    with torch.no_grad():
        (whole,) = ModelFile(path).build().module([{"image": torch.from_numpy(pixels)}])
    with rasterio.open(tmp_path / "out.tif") as file:
        assert np.abs(file.read() - whole["sr_image"].numpy()).max() < 1
        assert file.profile["tiled"] and file.crs == "EPSG:32633" and file.res == pytest.approx((0.5, 0.5))
        assert file.transform @ (600, 300) == pytest.approx(PLACE["transform"] @ (150, 75), abs=1e-6)
        assert (file.dataset_mask().any(axis=1) == (np.arange(300) >= 20)).all()
    if "sem_seg" in whole:
        with rasterio.open(tmp_path / "out_mask.tif") as mask:
            assert mask.transform == file.transform
            assert (mask.read(1) == whole["sem_seg"].argmax(dim=0).numpy()).mean() > 0.9999
    status, _, errors = command("predict", scene, "--model", path, *words, scene)
    assert status == 1 and "would be overwritten" in errors


def test_an_export_of_the_default_detector_finds_what_predict_does(trained, synthetic, tmp_path):
    rsd2.export(trained, tmp_path / "a.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx", providers=["CPUExecutionProvider"])
    metadata = json.loads(session.get_modelmeta().custom_metadata_map["rsd2"])
    assert len(metadata["thresholds"]) == 3
    zoom = metadata["test_scales"][0]
    path = synthetic / "test/test001.png"
    with rasterio.open(path) as file:
        image = rescale(torch.from_numpy(file.read()).float(), metadata["scale"] * zoom)
    side = image.shape[1]
    padded = F.pad(image, (0, -side % metadata["size_multiple"]) * 2, value=127)[None]
    boxes, scores = (torch.from_numpy(values[0]) for values in session.run(None, {"images": padded.numpy()}))
    assert len(boxes) > (len(padded[0, 0]) // 8) ** 2 * 1.25  # more than the finest level's
    instances, _ = Suppression(**metadata["suppression"])(boxes[:, None] * 160 / side, scores, (160, 160))
    everywhere = ["MODEL.CLOSER_THRESHOLD", 0, "MODEL.FUSION.TEST_SCALES", [zoom]]
    (result,) = rsd2.predict(path, model=trained, score_threshold=0.4, opts=everywhere)
    overlaps = box_iou(
        torch.from_numpy(result.found.boxes).float(), instances.pred_boxes.tensor[instances.scores > 0.3]
    )
    assert len(overlaps) and overlaps.amax(dim=1).min() > 0.85
