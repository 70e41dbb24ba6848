import json
import shutil
import subprocess
import sys

import cv2
import numpy as np
import pytest
import torch
from detectron2.data import DatasetMapper, build_detection_test_loader
from detectron2.engine import DefaultPredictor
from detectron2.evaluation import inference_on_dataset
from PIL import Image
from pycocotools.coco import COCO
from rasterio import Affine

import rsd2
from rsd2 import install
from rsd2.evaluation import DetectionEvaluator
from tests.helpers import TINY, rows_of, write_files, write_raster

SMALL = ["MODEL.TIMM.NAME", "test_efficientnet", "MODEL.BACKBONE.WEIGHTS", ""]


def test_predict_evaluate_and_detectron2s_predictor_agree(command, synthetic, trained, tmp_path):
    cfg = rsd2.load_config(trained)
    options = "--model", trained, "--score-threshold", cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST
    for name in ("found.csv", "found.json"):
        assert command("predict", synthetic / "test", "-o", tmp_path / name, *options)[0] == 0
    header, *rows = rows_of(tmp_path / "found.csv")
    assert header == ["image_path", "xmin", "ymin", "xmax", "ymax", "label", "score"]
    assert len(COCO(tmp_path / "found.json").anns) == len(rows)

    image = str(synthetic / "test/test001.png")
    predictor = DefaultPredictor(cfg)
    theirs, ours = predictor(cv2.imread(image))["instances"].to("cpu"), [row for row in rows if row[0] == image]
    np.testing.assert_allclose(np.array([row[1:5] for row in ours], float), theirs.pred_boxes.tensor, atol=2e-3)
    assert [row[5] for row in ours] == [cfg.MODEL.CLASS_NAMES[number] for number in theirs.pred_classes]

    sources = [
        ("--model", trained),
        ("--detections", tmp_path / "found.csv"),
        ("--detections", tmp_path / "found.json"),
    ]
    scores = [json.loads(command("evaluate", synthetic, *source, "--json")[1]) for source in sources]
    loader = build_detection_test_loader(cfg, "folder_test", mapper=DatasetMapper(cfg, False), num_workers=0)
    scores.append(inference_on_dataset(predictor.model, loader, DetectionEvaluator("folder_test"))["bbox"])
    assert scores[0]["voc_mAP"] > 60
    assert [(s["voc_mAP"], s["AP"]) for s in scores[1:]] == [pytest.approx((scores[0]["voc_mAP"], scores[0]["AP"]))] * 3


def test_an_unreadable_image_is_reported_and_the_rest_are_done(command, synthetic, trained, tmp_path):
    write_files(tmp_path, {"in/bad.png": b"junk", "in/dot.png": (1, 1)})
    shutil.copy(synthetic / "test/test001.png", tmp_path / "in/good.png")
    status, _, errors = command("predict", tmp_path / "in", "-o", tmp_path / "out.json", "--model", trained)
    assert (status, "bad.png" in errors) == (1, True)
    assert [image["width"] for image in json.loads((tmp_path / "out.json").read_text())["images"]] == [1, 160]


def test_class_names_stay_text_in_a_spreadsheet_and_come_back_whole(command, synthetic, trained, tmp_path):
    shutil.copytree(synthetic / "test", tmp_path / "data")
    labels = tmp_path / "data/labels.json"
    labels.write_text(labels.read_text().replace('"tank"', '"=1+1"'))
    renamed = ["--set", "MODEL.CLASS_NAMES", "['car', 'plane', '=1+1']"]
    command(
        "predict",
        tmp_path / "data",
        "-o",
        tmp_path / "data/found.csv",
        "--model",
        trained,
        *renamed,
        "--score-threshold",
        0.05,
    )
    assert "'=1+1" in {row[5] for row in rows_of(tmp_path / "data/found.csv")}
    scores = json.loads(
        command("evaluate", tmp_path / "data", "--detections", tmp_path / "data/found.csv", "--json")[1]
    )
    assert scores["per_class"]["=1+1"]["voc_AP"] > 0


def test_a_list_of_coco_results_uses_the_labels_own_ids(command, tmp_path):
    objects = [{"id": i, "image_id": 0, "category_id": 5 * i, "bbox": [20 * i, 0, 10, 10]} for i in range(2)]
    categories = [{"id": 5, "name": "b"}, {"id": 0, "name": "a"}]
    labels = {"images": [{"id": 0, "file_name": "x.png"}], "categories": categories, "annotations": objects}
    results = json.dumps([item | {"score": 0.5} for item in objects])
    write_files(tmp_path, {"x.png": (50, 50), "labels.json": json.dumps(labels), "results.json": results})
    scores = json.loads(command("evaluate", tmp_path, "--detections", tmp_path / "results.json", "--json")[1])
    assert (scores["split"], scores["AP"], scores["voc_mAP"]) == ("all", pytest.approx(100), 100)


@pytest.mark.parametrize(("bands", "dtype"), [(1, "uint16"), (4, "int16"), (6, "float32")])
def test_deep_multi_band_scenes_train_and_the_model_remembers_how_to_read_them(command, tmp_path, bands, dtype):
    values = np.random.default_rng(0).uniform(1000, 2000, (bands, 150, 150)).astype(dtype)
    write_files(tmp_path, {"data/labels.csv": "image,x1,y1,x2,y2,label\nscene.tif,20,20,50,50,hut"})
    write_raster(tmp_path / "data/scene.tif", values, crs="EPSG:32633", transform=Affine.scale(0.3, -0.3))
    assert command("train", tmp_path / "data", "-o", tmp_path / "run", *TINY, "SOLVER.MAX_ITER", 2)[0] == 0
    cfg = rsd2.load_config(model := tmp_path / "run/model_final.pth")
    assert (["hut"], pytest.approx(0.3)) == (cfg.MODEL.CLASS_NAMES, cfg.INPUT.PIXEL_SIZE)
    np.testing.assert_allclose(cfg.INPUT.STRETCH.LIMITS, [[1020, 1980]] * bands, atol=5)
    assert (
        json.loads(command("evaluate", tmp_path / "data", "--model", model, "--split", "all", "--json")[1])["images"]
        == 1
    )


def test_a_run_starts_from_a_model_of_other_classes_and_bands(command, trained, tmp_path):
    content = torch.load(trained, weights_only=True)
    stale = rsd2.load_config(trained, ["INPUT.PIXEL_SIZE", 9, "INPUT.STRETCH.LIMITS", [[0, 9]] * 3])
    torch.save(content | {"rsd2": content["rsd2"] | {"config": stale.dump()}}, "old.pth")
    write_files(tmp_path, {"data/a.csv": "image,x1,y1,x2,y2,label\na.tif,20,20,32,32,hut\na.tif,60,60,72,72,tank"})
    write_raster(tmp_path / "data/a.tif", np.random.default_rng(0).integers(1000, 2000, (1, 150, 150), np.uint16))
    unmoved = "SOLVER.MAX_ITER", 1, "SOLVER.BASE_LR", 0
    assert command("train", "data", "-o", "run", "--start-from", "old.pth", *unmoved)[0] == 0

    cfg = rsd2.load_config("run/model_final.pth")
    assert (cfg.MODEL.CLASS_NAMES, cfg.INPUT.SCALE, cfg.INPUT.PIXEL_SIZE) == (["hut", "tank"], 1.5, 0)
    np.testing.assert_allclose(cfg.INPUT.STRETCH.LIMITS, [[1020, 1980]], atol=5)
    old, new = content["model"], torch.load("run/model_final.pth", weights_only=True)["model"]
    stem, predictor = "backbone.body.conv1.weight", "head.predictors.0.weight"
    torch.testing.assert_close(new[stem], old[stem].sum(dim=1, keepdim=True))
    assert torch.equal(new[predictor][[0, 1, 2, 3, 4, 6]], old[predictor][[0, 1, 2, 3, 4, 7]])  # tank was the third


def test_train_keeps_an_earlier_run_unless_asked(command, synthetic, tmp_path):
    def train(*flags):
        return command("train", synthetic, "-o", tmp_path, *flags, *TINY, *SMALL)

    assert train("--minutes", 0.001)[0] == 0  # too short for more than the one step that it always takes
    assert "--overwrite" in train()[2]
    assert "after step 1 of 3" in train("--resume", "SOLVER.MAX_ITER", 3)[1]
    assert "Resuming" not in train("--overwrite", "SOLVER.MAX_ITER", 1)[1]
    assert sorted(path.name for path in tmp_path.glob("*.pth")) == ["model_0000000.pth", "model_final.pth"]


def test_too_little_time_to_score_every_image_scores_a_sample_and_says_so(command, tmp_path):
    files = {f"data/{split}/{n}.png": (40, 40) for split, count in (("train", 2), ("val", 25)) for n in range(count)}
    write_files(tmp_path, files | {name.replace("png", "txt"): "car 5 5 35 35" for name in files})
    assert "10 of its 25 images" in command("train", "data", "-o", "run", "--minutes", 0.001, *TINY, *SMALL)[1]
    assert "10 of its 25 images" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    scores = json.loads((tmp_path / "run/inference/folder_val/scores.json").read_text())
    assert (scores["images"], scores["per_class"]["car"]["objects"]) == (10, 10)


def test_help_imports_no_library():
    script = (
        "import contextlib, sys\n"
        "before = set(sys.modules)\n"
        "from rsd2.cli import main\n"
        "for words in ([], ['train'], ['predict']):\n"
        "    with contextlib.suppress(SystemExit): main([*words, '--help'])\n"
        "print({name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.count("usage: rsd2") == 3
    assert output.splitlines()[-1] == "{'rsd2'}"


def test_a_report_that_cannot_be_written_costs_no_scores(command, tmp_path, caplog):
    write_files(tmp_path, {"data/a.png": (50, 50), "data/a.csv": "image,x1,y1,x2,y2,label\na.png,5,5,25,25,hut"})
    status, output, _ = command(
        "evaluate", "data", "--detections", "data/a.csv", "--report", "data/a.csv/r.html", "--json"
    )
    assert (status, json.loads(output)["voc_mAP"]) == (0, 100)
    assert "choose another place with --report" in caplog.text


def test_inspect_and_scoring_a_file_need_no_torch_and_print_json_alone(synthetic, tmp_path):
    script = (
        "import sys, rsd2.cli\n"
        "rsd2.cli.main(sys.argv[1:])\n"
        "saved = f'{sys.argv[2]}/test/labels.json'\n"
        "assert rsd2.evaluate(sys.argv[2], detections=saved, report=f'{sys.argv[-1]}.html')['voc_mAP'] == 100\n"
        "assert not {'torch', 'detectron2'} & set(sys.modules)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script, "inspect", synthetic, "--json", "--sheet", tmp_path / "s.png"]
    )
    summary = json.loads(output)
    objects = sum(len(json.loads(path.read_text())["annotations"]) for path in synthetic.glob("*/labels.json"))
    assert (summary["format"], summary["images"], summary["objects"], summary["problems"]) == ("coco", 23, objects, [])
    assert summary["splits"] == {"train": 16, "val": 3, "test": 4}
    with Image.open(tmp_path / "s.png") as sheet:
        assert (255, 233, 38) in {colour for _, colour in sheet.getcolors(2**24)}  # the first class's


def test_inspect_lists_every_problem(command, tmp_path):
    write_files(tmp_path, {"a.png": (50, 50), "a.txt": "007 .9 .5 .4 .2\n7 .5 .5 0 0\n"})
    output = command("inspect", tmp_path)[1]
    assert "a.txt, line 1: 7 at (35, 20, 55, 30): clipped" in output
    assert "a.txt, line 2: 7 at (25, 25, 25, 25): empty box, left out" in output


def test_anchors_reports_the_mean_iou(command, tmp_path):
    write_files(tmp_path, {"a.png": (99, 99), "a.txt": "car 0 0 20 40\ncar 50 50 90 90"})
    output = command("anchors", tmp_path, "--count", 3, "--scale", 0.5)[1]
    assert "[20, 20]]" in output
    assert "mean IoU 1.000" in output


def test_doctor(command):
    status, output, _ = command("doctor")
    assert (status, torch.__version__.split("+")[0] in output, "agree with the reference" in output) == (0, True, True)
    names = [line.split()[0] for line in output.splitlines()]
    assert names.count("rasterio") == 1


def test_without_detectron2_commands_name_the_fix(command, synthetic, tmp_path, monkeypatch):
    monkeypatch.setattr(install, "has_detectron2", lambda: False)
    for words in (["train", synthetic, "-o", tmp_path], ["evaluate", synthetic, "--model", "m"], ["doctor"]):
        status, output, errors = command(*words)
        assert (status, "rsd2 install-detectron2" in output + errors) == (1, True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("inspect {tmp}/absent", "no such folder"),
        ("inspect {data} --sheet {tmp}/sheet.doc", ".png or .jpg"),
        ("inspect {data} --sheet {data}/val/val001.png --overwrite", "which would be overwritten"),
        ("inspect {data} --encoding klingon", "klingon"),
        ("predict {data} -o {tmp}/out.xls --model {model}", "ends in one of .csv"),
        ("predict {data} -o {tmp}/out.csv --model {data}/val/labels.json", "not a model file"),
        ("predict {data} -o {model}/out.csv --model {model}", "File exists"),
        ("evaluate {data} --detections {tmp}/absent.csv", "No such file"),
        ("evaluate {data} --model {model} --split dev", "no split 'dev'"),
        ("evaluate {data} --model {model} --set MODEL.CLASS_NAMES ['x','y','z']", "share no name"),
        ("train {data} -o {tmp} SOLVER.STEPZ 3", "SOLVER.STEPZ is not a config key"),
    ],
)
def test_bad_input_is_one_line_that_names_the_cause(command, synthetic, trained, tmp_path, words, cause):
    status, output, errors = command(
        *(word.format(data=synthetic, model=trained, tmp=tmp_path) for word in words.split())
    )
    assert (status, output, errors.count("\n")) == (1, "", 1)
    assert cause in errors


def test_draw_saves_a_picture_of_each_image_with_its_boxes(command, synthetic, trained, tmp_path):
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
        shutil.copy(synthetic / "test/test001.png", tmp_path / folder)
    assert command("predict", "a", "b", "-o", "found.csv", "--model", trained, "--draw")[0] == 0
    pictures = sorted((tmp_path / "found_drawn").glob("*.jpg"))
    assert [path.name for path in pictures] == ["test001_2_boxes.jpg", "test001_boxes.jpg"]
    change = np.abs(cv2.imread(str(pictures[0])).astype(int) - cv2.imread("a/test001.png")).max(axis=2)
    x1, y1, x2, y2 = (int(float(value)) for value in rows_of(tmp_path / "found.csv")[1][1:5])
    assert change[(y1 + y2) // 2, [x1, x2]].min() > 40 > np.median(change)
