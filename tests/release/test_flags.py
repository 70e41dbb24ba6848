"""Command lines as users wrote them against the release, 2d07dcf. These tests may grow, but never change."""

import json
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import onnx
import pyogrio
import pytest
import rasterio

from tests.helpers import ROOT, rows_of, write_files, write_raster

MODELS = ROOT / "tests/stored/version_1/models"
READING = "--format csv --encoding cp1251 --label-field kind"
SHORT = "SOLVER.MAX_ITER 1 SOLVER.IMS_PER_BATCH 2 INPUT.SAMPLER.SIZE 64 MODEL.DEVICE cpu"


@pytest.fixture
def run(command, tmp_path):
    """Runs a command line, which must succeed, beside `data/`, `scene.tif` and `models/`. Returns what it prints."""
    rows = [f"{split}/{split}.png,{x},5,{x + 24},29,дом" for split in ("train", "val") for x in (2, 32)]
    table = "\n".join(["image,x1,y1,x2,y2,kind", *rows]).encode("cp1251")
    write_files(tmp_path / "data", {"train/train.png": (64, 64), "val/val.png": (64, 64), "labels.csv": table})
    shutil.copytree(MODELS, tmp_path / "models")
    with rasterio.open(MODELS.parent / "scene.png") as source:
        place = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.5, 0, 5e5, 0, -0.5, 4e6)}
        write_raster(tmp_path / "scene.tif", source.read(), **place)

    def run_line(line):
        status, output, errors = command(*shlex.split(line))
        assert status == 0, errors
        return output

    return run_line


def run_tool(line, monkeypatch):
    name, *words = shlex.split(line)
    monkeypatch.setattr(sys, "argv", [name, *words])
    with pytest.raises(SystemExit) as end:
        runpy.run_path(str(ROOT / "tools" / name), run_name="__main__")
    assert not end.value.code


def test_inspect_and_anchors(run):
    summary = json.loads(run(f"inspect data {READING} --json --sheet sheet.png"))
    wanted = {"format": "csv", "images": 2, "objects": 4, "classes": {"дом": 4}, "splits": {"train": 1, "val": 1}}
    assert summary.items() >= (wanted | {"splits_are_seeded": False, "problem_counts": {}, "problems": []}).items()
    assert summary["sizes"] == {"дом": {"min": 24, "median": 24, "max": 24}} and Path("sheet.png").is_file()
    assert "[[12, 12]]" in run(f"anchors data {READING} --split all --count 1 --scale 0.5")


@pytest.mark.parametrize(
    "name", ["coco", "voc", "csv", "geojson", "geopackage", "shapefile", "yolo", "dota", "nwpu", "pixel", "hrrs"]
)
def test_every_format_can_be_named(command, tmp_path, name):
    write_files(tmp_path, {"a.png": (9, 9)})
    status, _, errors = command("inspect", tmp_path, "--format", name)
    assert status == 1 and f"no {name} labels" in errors


def test_train(run, monkeypatch):
    run(f"train data {READING} --output run --start-from models/FusionDetector.pth --minutes 0.001 {SHORT}")
    assert "after step 1 of 2" in run("train data -o run --resume SOLVER.MAX_ITER 2")
    shutil.copy("run/config.yaml", "own.yaml")
    run(f"train data {READING} -o run --overwrite --config-file own.yaml {SHORT}")
    files = "model_final.pth model_0000000.pth last_checkpoint config.yaml metrics.json log.txt report.html"
    assert [name for name in files.split() if not Path("run", name).is_file()] == []

    run_tool(
        "train_net.py --config-file own.yaml --num-gpus 1 --resume OUTPUT_DIR again SOLVER.MAX_ITER 1", monkeypatch
    )
    run_tool(
        "train_net.py --config-file own.yaml --eval-only OUTPUT_DIR eval MODEL.WEIGHTS run/model_final.pth", monkeypatch
    )
    assert Path("again/model_final.pth").is_file()
    assert json.loads(Path("eval/inference/folder_val/scores.json").read_text())["images"] == 1


def test_evaluate(run):
    model = "--model models/FusionDetector.pth --set MODEL.NMS.METHOD hard"
    scores = json.loads(run(f"evaluate data {READING} {model} --rename дом tank --split all --occlusion --json"))
    keys = "split version images voc_mAP voc_mAP_11pt AP AP50 AP75 APs APm APl AR voc_mAP_by_iou best_threshold"
    assert scores.keys() >= {*keys.split(), "per_class", "occlusion"} and Path("rsd2-report.html").is_file()
    keys = "objects voc_AP voc_AP_11pt precision_by_recall by_size by_aspect"
    assert scores["per_class"]["tank"].keys() >= set(keys.split())

    Path("saved.csv").write_text("image_path,xmin,ymin,xmax,ymax,label,score\nval.png,2,5,26,29,дом,0.9", "utf-8")
    scores = json.loads(run(f"evaluate data {READING} --detections saved.csv --report mine.html --json"))
    assert (scores["split"], scores["voc_mAP"], Path("mine.html").is_file()) == ("val", 50, True)


def test_predict(run):
    options = (
        "--model models/FusionDetector.pth --score-threshold 0.5 --tile 128 --overlap 32 --scale 1 --runtime torch"
    )
    run(f"predict scene.tif --output found.csv {options} --set MODEL.NMS.SIGMA 0.3 --draw")
    header, *rows = rows_of(Path("found.csv"))
    assert header == ["image_path", "xmin", "ymin", "xmax", "ymax", "label", "score"] and len(rows) > 3
    run(f"predict scene.tif -o found.json {options} --set MODEL.NMS.SIGMA 0.3 --draw pictures")
    assert len(json.loads(Path("found.json").read_text())["annotations"]) == len(rows)
    assert Path("found_drawn/scene_boxes.jpg").is_file() and Path("pictures/scene_boxes.jpg").is_file()
    for name, crs in (("found.gpkg", "EPSG:32633"), ("found.geojson", "EPSG:4326")):
        run(f"predict scene.tif -o {name} {options} --set MODEL.NMS.SIGMA 0.3")
        info = pyogrio.read_info(name, "detections")
        assert (info["crs"], info["features"], info["geometry_type"]) == (crs, len(rows), "Polygon")
        assert list(info["fields"])[:3] == ["label", "score", "image_path"]
    run("predict data/val -o shipped.csv --model shipped --runtime torch")


def test_predict_enlarges(run):
    run("predict data/val -o found.csv --model models/SuperResolutionDetector.pth --save-sr sr.tif --runtime torch")
    run("predict data/val -o s2.tif --model models/S2Net.pth --runtime torch")
    for name, bands in (("sr.tif", 3), ("s2.tif", 3), ("s2_mask.tif", 1)):
        with rasterio.open(name) as file:
            assert (file.count, *file.shape) == (bands, 256, 256)


def test_predict_takes_a_ray_address(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)  # a cluster is run by tests/scene
    words = "--model", MODELS / "SSD.pth", "--runtime", "torch", "--ray", "local"
    assert "--ray needs Ray" in command("predict", MODELS.parent / "scene.png", "-o", "a.csv", *words)[2]


def test_export(run):
    run("export --model models/SSD.pth --output mine.onnx")
    content = onnx.load("mine.onnx")
    assert [node.name for node in (*content.graph.input, *content.graph.output)] == ["images", "boxes", "scores"]
    metadata = json.loads(next(entry.value for entry in content.metadata_props if entry.key == "rsd2"))
    assert metadata.keys() >= {"version", "classes", "format", "scale", "size_multiple", "suppression", "test_scales"}


def test_the_other_commands(run, capsys):
    assert "already installed" in run("install-detectron2")
    assert "detectron2" in run("doctor")
    with pytest.raises(SystemExit):
        run("--version")
    assert capsys.readouterr().out.startswith("rsd2 ")


def test_the_tools(run, monkeypatch, capsys):
    threshold = "--score-threshold 0.2"
    run_tool(f"draw_saliency.py scene.tif --model models/RECNN.pth --output a.png {threshold}", monkeypatch)
    model = "--model models/SuperResolutionDetector.pth"
    run_tool(f"draw_super_resolution.py scene.tif {model} --output b.png --downscale {threshold}", monkeypatch)
    assert Path("a.png").is_file() and Path("b.png").is_file()
    Path("list.yaml").write_text("experiments: {a: {config: Fusion/cpu.yaml}}\npublished: {paper: {voc_mAP: 12.3}}")
    run_tool("run_experiments.py list.yaml a --output results --table", monkeypatch)
    assert "12.3" in capsys.readouterr().out
