import doctest
import json
import operator
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import onnx
import pytest
import rasterio
import torch
from detectron2.data import DatasetCatalog, MetadataCatalog
from PIL import Image

import rsd2
from rsd2 import Rsd2Error
from tests.helpers import ROOT, names_in, write_files, write_raster

STORED = ROOT / "tests/stored/version_1"
MODEL = STORED / "model_final.pth"  # tiny, and fairly good on the synthetic scenes
ONE_STEP = ["SOLVER.MAX_ITER", 1, "SOLVER.IMS_PER_BATCH", 2, "INPUT.SAMPLER.SIZE", 64]
UNSCORED = [*ONE_STEP, "DATASETS.TEST", ()]


def write_folder(folder, name="car"):
    table = "image,x1,y1,x2,y2,label\n" + "".join(f"{image}.png,5,5,30,30,{name}\n" for image in "ab")
    return write_files(folder, {"a.png": (64, 64), "b.png": (64, 64), "labels.csv": table})


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The working folder, which holds `data`."""
    monkeypatch.chdir(tmp_path)
    write_folder(tmp_path / "data")
    return tmp_path


@pytest.mark.parametrize(
    "name",
    ["inspect", "train", "evaluate", "predict", "export", "convert", "Model", "scene.result.Result.to_geodataframe"],
)
def test_the_example_in_each_docstring_runs(name, synthetic, here):
    shutil.copytree(synthetic, "my_data")
    write_files(here, {"output/mine/model_final.pth": MODEL.read_bytes()})
    with rasterio.open(STORED / "scene.png") as source:
        write_raster("scene.tif", source.read(), crs="EPSG:32633", transform=rasterio.Affine(0.5, 0, 5e5, 0, -0.5, 4e6))
    Image.open(STORED / "scene.png").save("photo.jpg")
    example = doctest.DocTestParser().get_doctest(
        operator.attrgetter(name)(rsd2).__doc__, {"rsd2": rsd2}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed


def test_the_functions_return_what_the_commands_print(command, synthetic):
    assert rsd2.inspect(synthetic) == json.loads(command("inspect", synthetic, "--json")[1])
    scores = rsd2.evaluate(str(synthetic), model=str(MODEL), split="val", rename={"tank": "car"})
    assert list(Path().iterdir()) == []  # no report that was not asked for
    words = "--model", MODEL, "--split", "val", "--rename", "tank", "car", "--json"
    assert scores == json.loads(command("evaluate", synthetic, *words)[1])


def test_a_runs_scores_are_those_of_its_model(synthetic, tmp_path):
    run = rsd2.train(synthetic, tmp_path, start_from=MODEL, opts=ONE_STEP)
    scores = rsd2.evaluate(synthetic, model=run.model, split="val")
    assert scores.pop("split") == "val" and scores["voc_mAP"] > 0
    assert scores == {key: run.scores[key] for key in scores} and run.report.is_file()


def test_predict_can_go_to_another_process(here):
    assert pickle.loads(pickle.dumps(rsd2.predict)) is rsd2.predict
    assert rsd2.predict("data/a.png", model="shipped", runtime="torch")[0].classes[0] == "airplane"


NOTEBOOK = """
import logging, os, random, signal, warnings
import numpy, rsd2

def state():
    loggers = [logging.getLogger(name) for name in ("", "rsd2", "rsd2.scene", "detectron2", "fvcore")]
    return {
        "logging": [(list(each.handlers), each.level, each.propagate, each.disabled) for each in loggers],
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "warnings": list(warnings.filters),
        "random": (random.getstate(), numpy.random.get_state()[1].tolist(), numpy.random.get_state()[2]),
        "hash seed": os.environ.get("PYTHONHASHSEED"),
    }

logging.basicConfig()
before = state()
rsd2.inspect("data")
run = rsd2.train("data", "run", start_from=model, opts=["SOLVER.MAX_ITER", 1])
rsd2.evaluate("data", run.model)
rsd2.predict("data", model=run.model)
assert [key for key, value in state().items() if value != before[key]] == []
warnings.warn("the caller's own")
"""


def test_a_fresh_notebook_sees_progress_but_no_noise_and_keeps_its_state(here):
    """The model is a Faster R-CNN, whose code in Detectron2 makes torch warn."""
    script = (
        "import sys; from IPython.core.interactiveshell import InteractiveShell\n"
        "InteractiveShell.instance(user_ns={'model': sys.argv[2]}).run_cell(sys.argv[1]).raise_error()"
    )
    words = [sys.executable, "-c", script, NOTEBOOK, STORED / "models/GeneralizedRCNN.pth"]
    result = subprocess.run(words, capture_output=True, text=True, env=os.environ | {"IPYTHONDIR": str(here)})
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("total_loss") == 1
    noisy = [line for line in result.stderr.splitlines() if "Warning" in line or "is_fx_tracing" in line]
    assert len(noisy) == 1 and "the caller's own" in noisy[0]


def test_calls_from_threads_read_each_folder_afresh_and_leave_torch_and_the_catalog_alone(here):
    rsd2.data.register_folder("folder", write_folder(here / "own", "own"))
    loaders = dict(DatasetCatalog.data)
    generator = torch.get_rng_state()
    threads = torch.get_num_threads()

    def classes_learnt(data, output):
        run = rsd2.train(data, output, start_from=MODEL, opts=UNSCORED)
        assert run.scores == {}
        return rsd2.predict("data/a.png", model=run.model, runtime="torch")[0].classes

    with ThreadPoolExecutor(2) as pool:
        both = pool.map(classes_learnt, ["data", write_folder(here / "other", "hut")], ["first", "second"])
        assert list(both) == [["car"], ["hut"]]
    first_log = Path("first/log.txt").read_text()
    assert classes_learnt(write_folder(here / "data", "boat"), "third") == ["boat"]
    assert Path("first/log.txt").read_text() == first_log
    assert DatasetCatalog.data == loaders and MetadataCatalog.get("folder_train").thing_classes == ["own"]
    assert torch.equal(torch.get_rng_state(), generator) and torch.get_num_threads() == threads


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("inspect(None)", "data must be a path"),
        ("inspect('a\\0b')", "data must be a path"),
        ("inspect('data', format='klingon')", "klingon"),
        ("inspect('data', encoding=5)", "encoding must be text"),
        ("inspect('data', sheet='data/a.png/sheet.png')", "a.png: File exists"),
        ("train('data', None)", "output must be a path"),
        ("train('data', 'data/a.png/run', start_from=MODEL)", "Not a directory"),
        ("train('data', 'run', minutes='ten')", "minutes must be a number"),
        ("train('data', 'run', minutes=0)", "minutes must be above 0"),
        ("train('data', 'run', minutes=float('nan'))", "minutes must be above 0"),
        ("train('data', 'run', opts='SEED 1')", "opts must be a list"),
        ("train('data', 'run', opts={'SEED': 1})", "opts must be a list"),
        ("train('data', 'run', opts=['SEED'])", "pairs"),
        ("train('data', 'run', opts=[1, 2])", "1 is not a config key"),
        ("train('data', 'run', opts=['SEED', 'one'])", "SEED"),
        ("train('data', 'run', opts=['SOLVER.MAX_ITER', None])", "SOLVER.MAX_ITER"),
        ("train('data', 'run', opts=['MODEL', 1])", "MODEL"),
        ("train('data', 'run', opts=['MODEL.DEVICE', 'abacus'])", "abacus"),
        ("train('data', 'run', opts=['MODEL.META_ARCHITECTURE', 'Oracle'])", "Oracle"),
        ("train('data', 'run', opts=['MODEL.BACKBONE.NAME', 'spine'])", "spine"),
        ("train('data', 'run', resume=True, overwrite=True)", "resume or overwrite"),
        ("train('data', 'run', config_file='Fusion/tuned.yaml', start_from='shipped')", "config_file or start_from"),
        ("evaluate('data', MODEL, detections='a.csv')", "model or detections"),
        ("evaluate('data', detections='absent.csv')", "No such file"),
        ("evaluate('data', MODEL, split=1)", "split must be text"),
        ("evaluate('data', MODEL, rename='car')", "rename must map"),
        ("evaluate('data', MODEL, report='report.pdf')", "must end in .html"),
        ("evaluate('data', MODEL, report='data/a.png/report.html')", "could not write"),
        ("evaluate('data', MODEL, opts=['MODEL.BACKBONE.NAME', 'spine'])", "spine"),
        ("predict(None, model=MODEL)", "None"),
        ("predict('data', model=5)", "model must be a path"),
        ("predict('data', model=MODEL, score_threshold='high')", "score_threshold must be a number"),
        ("predict('data', model=MODEL, tile=1.5)", "tile must be a whole number"),
        ("predict('data', model=MODEL, opts=None)", "opts must be a list"),
        ("export(MODEL, 'model.txt')", "must end in .onnx"),
        ("export('absent.pth', 'model.onnx')", "no such file"),
    ],
)
def test_bad_input_raises_rsd2s_error(here, call, cause):
    with pytest.raises(Rsd2Error, match=cause):
        eval(f"rsd2.{call}")


def test_an_error_of_the_system_is_still_caught_as_one(here):
    with pytest.raises(FileExistsError) as caught:
        rsd2.inspect("data", sheet="data/a.png/sheet.png")
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, Rsd2Error) and isinstance(error, FileExistsError)
    assert (error.errno, error.filename, str(error)) == (17, "data/a.png", "data/a.png: File exists")


@pytest.mark.parametrize(
    "call",
    [
        "inspect('data', sheet='data/a.png', overwrite=True)",
        "evaluate('data', detections='data/labels.csv', report='link.html', overwrite=True)",
        "evaluate('data', model='model.html', report='model.html', overwrite=True)",
        "export('model.onnx', 'model.onnx', overwrite=True)",
        "train('data', 'run', start_from='run/model_final.pth', overwrite=True)",
        "train('data', 'run', start_from='run/model_0000199.pth', overwrite=True)",
        "train('data', 'run', config_file='run/config.yaml', overwrite=True)",
        "train('data', 'run', opts=['MODEL.BACKBONE.WEIGHTS', 'run/model_final.pth'], overwrite=True)",
    ],
)
def test_no_output_overwrites_an_input(here, call):
    shutil.copytree(STORED, "run", ignore=shutil.ignore_patterns("models"))
    model = MODEL.read_bytes()
    write_files(here, {"model.html": model, "model.onnx": model})
    os.link("data/labels.csv", "link.html")
    before = {path: path.read_bytes() for path in here.rglob("*") if path.is_file()}
    with pytest.raises(Rsd2Error, match="would be overwritten"):
        eval(f"rsd2.{call}")
    assert {path: path.read_bytes() for path in here.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize(
    "name", ["s3://a! %s %20 #b ?c=d [e]*/2024.txt", os.fsdecode(b"a\xe9")], ids=["marks", "bytes"]
)
def test_a_path_is_a_path(command, tmp_path, name):
    write_folder(tmp_path / name / "data")
    data = f"{name}/data"
    model = f"{name}/run/model_final.pth"
    start = shutil.copy(MODEL, f"{name}/start.pkl")  # a model file, whatever it is called
    for words in (
        ["inspect", data, "--sheet", f"{name}/sheet.png"],
        ["train", data, "-o", f"{name}/run", "--start-from", start, *UNSCORED],
        ["train", data, "-o", f"{name}/run", "--resume", "SOLVER.MAX_ITER", 2],
        ["evaluate", data, "--model", model, "--report", f"{name}/report.html"],
        ["export", "--model", model, "-o", f"{name}/model.onnx"],
    ):
        status, _, errors = command(*words)
        assert status == 0, errors
    made = set(names_in(tmp_path / name))
    assert made == {"data", "start.pkl", "sheet.png", "run", "report.html", "model.onnx"}
    assert len(list(tmp_path.iterdir())) == 1
    assert os.path.samefile(rsd2.load_config(f"{name}/run/config.yaml").DATASETS.FOLDER.PATH, data)
    assert onnx.load_from_string(Path(name, "model.onnx").read_bytes()).graph.input[0].name == "images"
    assert command("inspect", f"{name}/absent")[0] == 1


def test_a_zipped_folder_serves_as_the_folder_does(here):
    archive = shutil.make_archive("delivery", "zip", "data")
    assert rsd2.inspect(archive, sheet="sheet.png") == rsd2.inspect("data")
    run = rsd2.train(archive, "run", start_from=MODEL, opts=UNSCORED)
    assert rsd2.evaluate(archive, run.model, report="report.html") == rsd2.evaluate("data", run.model)


@pytest.mark.parametrize(
    "call",
    [
        "train('data', 'run', start_from=MODEL, opts=UNSCORED)",
        "evaluate('data', MODEL)",
        "predict('data/a.png', model=MODEL, runtime='torch')",
    ],
)
def test_a_model_file_is_loaded_once(here, monkeypatch, call):
    load = torch.load
    loaded = []
    monkeypatch.setattr(torch, "load", lambda path, **options: loaded.append(path) or load(path, **options))
    eval(f"rsd2.{call}")
    assert [file.getvalue() for file in loaded] == [MODEL.read_bytes()]
