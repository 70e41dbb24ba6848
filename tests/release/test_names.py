"""Programs as users wrote them against the release, 2d07dcf. These tests may grow, but never change."""

import inspect
import json
import pickle
import shutil

import numpy as np
import pytest
import torch
import yaml
from detectron2.config import get_cfg
from detectron2.data import DatasetCatalog, MetadataCatalog
from detectron2.modeling import BACKBONE_REGISTRY, META_ARCH_REGISTRY, ROI_HEADS_REGISTRY
from detectron2.structures import Boxes, Instances

import rsd2
from tests.helpers import ROOT, write_files

STORED = ROOT / "tests/stored/version_1"
KEYS = yaml.safe_load((STORED / "keys.yaml").read_text())
CONFIGS = {
    ".": "Base default shipped",
    "DeformableRCNN": "Base-DeformableRCNN cpu nwpu nwpu_alternating sorsi",
    "EESRGAN": "Base-CPU Base-EESRGAN cowc_frcnn cowc_ssd cpu cpu_fusion cpu_ssd ogst_frcnn ogst_ssd",
    "Fusion": "Base-Fusion cpu nwpu rsd_god",
    "RECNN": "Base-RECNN cpu cpu_a cpu_b cpu_c nwpu nwpu_a nwpu_b nwpu_c",
    "S2Net": "bicubic cpu nwpu seg8 sr9 srcnn",
}


def value_of(cfg, key):
    for part in key.split("."):
        cfg = cfg[part]
    return json.loads(json.dumps(cfg))  # tuples as lists


def test_every_config_key_keeps_its_default_and_can_be_set(tmp_path):
    cfg = get_cfg()
    rsd2.add_rsd2_config(cfg=cfg)
    assert {key: value_of(cfg, key) for key in KEYS} == KEYS

    def changed(value):
        return not value if isinstance(value, bool) else value + 1 if isinstance(value, int | float) else value

    wanted = {key: changed(value) for key, value in KEYS.items() if key != "RSD2_VERSION"}
    cfg = rsd2.load_config(path="Fusion/cpu.yaml", opts=[word for pair in wanted.items() for word in pair])
    assert {key: value_of(cfg, key) for key in wanted} == wanted


def test_every_packaged_config_is_still_there():
    names = [f"{folder}/{name}.yaml" for folder, names in CONFIGS.items() for name in names.split()]
    assert [name for name in names if not (ROOT / "configs" / name).is_file()] == []


def test_every_name_that_a_config_may_hold_is_registered():
    rsd2.add_rsd2_config(get_cfg())
    builders = "timm", "timm_fpn", "deformable", "vgg16", "truncated_vgg16"
    splits = "", "_train", "_val", "_trainval", "_test"
    sets = ["nwpu_vhr10" + kind for kind in ("", "_half", "_outlined", "_chips")] + ["cowc", "ogst", "rsd_god", "sorsi"]
    wanted = [
        (META_ARCH_REGISTRY, ["FusionDetector", "SSD", "RECNN", "RescaledRCNN", "SuperResolutionDetector", "S2Net"]),
        (BACKBONE_REGISTRY, [f"build_{name}_backbone" for name in builders]),
        (ROI_HEADS_REGISTRY, ["SoftNMSROIHeads", "OHEMROIHeads"]),
        (DatasetCatalog, [name + split for name in sets for split in splits]),
        (DatasetCatalog, ["nwpu_vhr10_negative", "hrrs", "hrrs_test"]),
    ]
    assert [name for registry, names in wanted for name in names if name not in registry] == []


def test_names_are_imported_from_where_they_were():
    from rsd2 import SHIPPED_MODEL, Rsd2Error, add_rsd2_config, config, data, errors, load_config, ops, predict
    from rsd2.cli import main, train_net
    from rsd2.data import register_folder
    from rsd2.evaluation import DetectionEvaluator, evaluator

    assert (add_rsd2_config, load_config) == (config.add_rsd2_config, config.load_config)
    assert Rsd2Error is errors.Rsd2Error and issubclass(Rsd2Error, ValueError)
    assert data.register_folder is register_folder and evaluator.DetectionEvaluator is DetectionEvaluator
    assert all(map(callable, (predict, main, train_net.main, ops.soft_nms, ops.laplacian, ops.consistency_loss)))
    assert SHIPPED_MODEL.is_file() and isinstance(rsd2.__version__, str)
    assert load_config(SHIPPED_MODEL).MODEL.CLASS_NAMES[::9] == ["airplane", "vehicle"]


def test_predict_takes_every_keyword_and_gives_tuples(tmp_path):
    errors, scene = [], shutil.copy(STORED / "scene.png", tmp_path)
    results = rsd2.predict(
        inputs=[scene, tmp_path / "absent.png"],
        output=str(tmp_path / "found.csv"),
        model=str(STORED / "model_final.pth"),
        score_threshold=0.2,
        tile=512,
        overlap=64,
        scale=1.0,
        draw=tmp_path / "drawn",
        save_sr=None,
        runtime="torch",
        ray=None,
        opts=["MODEL.DEVICE", "cpu"],
        on_error=errors.append,
    )
    assert type(results) is list and [isinstance(error, rsd2.Rsd2Error) for error in errors] == [True]
    assert (tmp_path / "found.csv").is_file() and (tmp_path / "drawn/scene_boxes.jpg").is_file()
    assert list(inspect.signature(rsd2.predict).parameters)[:2] == ["inputs", "output"]

    result = pickle.loads(pickle.dumps(results[0]))
    path, width, height, crs, transform, classes, found = result
    assert (path, width, height, crs, transform.is_identity) == (tmp_path / "scene.png", 160, 160, None, True)
    assert tuple(result)[:6] == (result.path, result.width, result.height, result.crs, result.transform, result.classes)
    assert list(result._asdict()) == ["path", "width", "height", "crs", "transform", "classes", "found"]
    assert list(classes) == ["car", "plane", "tank"] and found is result.found

    boxes, scores, numbers = found
    assert isinstance(found, tuple) and len(found) == 3
    assert found[0] is found.boxes is boxes and found.scores is scores and found.classes is numbers
    assert (boxes.shape, boxes.dtype, scores.dtype, numbers.dtype) == ((len(scores), 4), float, float, np.int64)
    assert found.select(scores >= scores[1]).scores.tolist() == scores[:2].tolist()
    moved = result._replace(found=found._replace(boxes=boxes + 1))
    assert (moved.found.boxes == boxes + 1).all() and moved.path == path


def test_a_registered_folder_is_scored_by_the_evaluator(tmp_path):
    table = "image,x1,y1,x2,y2,kind\na.png,5,5,25,25,дом\nb.png,5,5,25,25,дом".encode("cp1251")
    write_files(tmp_path, {"a.png": (40, 40), "b.png": (40, 40), "labels.csv": table})
    classes = rsd2.data.register_folder(name="own", path=tmp_path, format="csv", encoding="cp1251", label_field="kind")
    assert classes == MetadataCatalog.get("own_train").thing_classes == ["дом"]
    assert [len(DatasetCatalog.get(f"own_{split}")) for split in ("train", "val", "trainval")] == [1, 1, 2]
    records = DatasetCatalog.get("own")
    assert records[0].keys() >= {"file_name", "image_id", "width", "height", "annotations"}
    assert records[0]["annotations"][0].items() >= {"bbox": [5, 5, 25, 25], "category_id": 0, "iscrowd": 0}.items()

    from rsd2.evaluation import DetectionEvaluator

    evaluator = DetectionEvaluator(dataset_name="own", output_dir=tmp_path / "scores")
    fields = {"pred_boxes": Boxes([[5, 5, 25, 25]]), "scores": torch.ones(1), "pred_classes": torch.tensor([0])}
    evaluator.reset()
    evaluator.process(records[:1], [{"instances": Instances((40, 40), **fields)}])
    scores = evaluator.evaluate()["bbox"]
    assert (scores["voc_mAP"], scores["voc_AP-дом"], scores["AR"]) == (50, 50, 50)
    assert json.loads((tmp_path / "scores/scores.json").read_text())["voc_mAP"] == 50


def test_the_operators_take_every_keyword():
    spike = torch.zeros(1, 1, 5, 5)
    spike[..., 2, 2] = 16
    assert rsd2.ops.laplacian(x=spike)[0, 0, 2, 1:4].tolist() == [1, -8, 1]
    image_term, edge_term = rsd2.ops.consistency_loss(sr=spike * 0 + 3, hr=spike * 0)
    assert (image_term.item(), edge_term.item()) == pytest.approx((3, 1e-3))
    kept, scores = rsd2.ops.soft_nms(
        boxes=torch.tensor([[0.0, 0, 4, 4], [0, 0, 4, 3], [9, 9, 10, 10]]),
        scores=torch.tensor([0.9, 0.8, 0.1]),
        labels=torch.zeros(3, dtype=torch.int64),
        method="linear",
        iou_threshold=0.5,
        sigma=0.5,
        score_threshold=0.05,
        max_detections=2,
    )
    assert (kept.tolist(), scores.tolist()) == ([0, 1], pytest.approx([0.9, 0.2]))
