"""A model file is data: nothing that it names is unpickled, fetched, read or written to."""

import os
import pickle
import re
import shutil
import sys
from pathlib import Path

import pytest
import torch
import yaml
from detectron2.data import DatasetCatalog

import rsd2
from rsd2 import Rsd2Error
from rsd2.cli import train_net
from rsd2.config import loading as config
from rsd2.engine import Trainer
from tests.helpers import ROOT, write_files

STORED = ROOT / "tests/stored/version_1"
ONE_STEP = ["SOLVER.MAX_ITER", 1, "SOLVER.IMS_PER_BATCH", 2, "DATASETS.TEST", ()]


class LeavesATrace:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = "image,x1,y1,x2,y2,label\na.png,5,5,30,30,car\nb.png,5,5,30,30,car"
    files = {"data/a.png": (64, 64), "data/b.png": (64, 64), "data/labels.csv": table}
    return write_files(tmp_path, files | {"named.pkl": pickle.dumps(LeavesATrace())})


def given(settings, model="SuperResolutionDetector", text=""):
    """Write given.pth: a stored model with other `settings` in its config, and `text` after them."""
    content = torch.load(STORED / f"models/{model}.pth", weights_only=True)
    values = yaml.safe_load(content["rsd2"]["config"])
    for key, value in settings.items():
        *parents, name = key.split(".")
        node = values
        for parent in parents:
            node = node[parent]
        node[name] = value
    content["rsd2"]["config"] = yaml.dump(values) + text
    torch.save(content, "given.pth")
    return "given.pth"


def keys_of(node, prefix=""):
    for name, value in node.items():
        yield from keys_of(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def test_every_key_that_looks_like_a_path_is_known_as_one():
    texts = [key for key, value in keys_of(config.default_config()) if isinstance(value, str) or value in ([], ())]
    assert {
        key
        for key in texts
        if "IOU_" not in key and re.search(r"(WEIGHTS|LABELS|PATHS?|FOLDER|AREA|DIR|URL|FILES?(_\w+)?)$", key)
    } == {*config.PATH_KEYS}


@pytest.mark.parametrize("path", ["named.pkl", "'named.pkl'", "detectron2://named.pkl"])
def test_a_loaded_config_has_none_of_the_files_paths_but_has_the_users(path):
    model = given({key: [path] if re.search("PROPOSAL|PATHS", key) else path for key in config.PATH_KEYS})
    cfg = rsd2.load_config(model, ["MODEL.SR.WEIGHTS", "mine.pth"])
    assert "named" not in cfg.dump()
    assert (cfg.MODEL.WEIGHTS, cfg.MODEL.SR.WEIGHTS) == ("given.pth", "mine.pth")


@pytest.mark.parametrize("way", ["start_from", "config_file"])
def test_training_asks_for_the_weights_that_it_needs_and_unpickles_none(way):
    model = given({"MODEL.SR.LOSS.PERCEPTUAL": 1.0} | dict.fromkeys(config.WEIGHT_KEYS, "named.pkl"))
    with pytest.raises(Rsd2Error, match=r"set MODEL\.SR\.PERCEPTUAL\.WEIGHTS"):
        rsd2.train("data", "run", opts=ONE_STEP, **{way: model})
    assert not Path("unpickled").exists()


def test_packaged_weights_are_names_and_still_load():
    model = given({"MODEL.SR.LOSS.PERCEPTUAL": 1.0, "MODEL.SR.WEIGHTS": "absent.pth", "OUTPUT_DIR": "elsewhere"})
    rsd2.train("data", "run", start_from=model, opts=ONE_STEP)
    assert re.search("backbone tensors from .*efficientnet.lite0", Path("run/log.txt").read_text())
    assert not Path("elsewhere").exists()


def test_a_dropped_folder_of_partners_is_named_unless_the_user_gave_one(caplog):
    model = given({"INPUT.LOW_RES.FOLDER": "absent"})
    made = rsd2.evaluate("data", model, opts=["INPUT.LOW_RES.FOLDER", ""])
    assert "never followed" not in caplog.text
    assert rsd2.evaluate("data", model) == made
    assert "INPUT.LOW_RES.FOLDER 'absent'" in caplog.text


def test_the_training_folder_is_read_only_for_a_program_that_asks_for_it(monkeypatch, capsys):
    model = given({"DATASETS.FOLDER.PATH": "data", "DATASETS.TEST": ["folder_val"], "OUTPUT_DIR": "elsewhere"}, "SSD")
    DatasetCatalog.pop("folder_val", None)
    monkeypatch.setattr(sys, "argv", ["train_net.py", "--config-file", model, "--eval-only"])
    with pytest.raises(SystemExit):
        train_net.main(Trainer)
    assert "set DATASETS.FOLDER.PATH" in capsys.readouterr().err and not Path("elsewhere").exists()
    rsd2.load_config(model)
    assert len(DatasetCatalog.get("folder")) == 2


@pytest.mark.parametrize(
    ("settings", "text", "cause"),
    [
        ({"MODEL.TIMM.NAME": "local-dir:data"}, "", "not the name of a network"),
        ({"MODEL.TIMM.NAME": "hf-hub:some/one"}, "", "not the name of a network"),
        ({"MODEL.SR.PERCEPTUAL": "{'WEIGHTS': 'named.pkl'}"}, "", "bad config"),
        ({"_BASE_": "named.pkl"}, "", "_BASE_"),
        ({"INPUT.FORMAT": "-" * 100_000 + "1"}, "", "bad config"),
        ({}, "A0: &0 [1]\n" + "".join(f"A{n + 1}: &{n + 1} [*{n}, *{n}]\n" for n in range(40)), "more than"),
    ],
    ids=["local-dir", "hf-hub", "literal", "base", "deep literal", "aliases"],
)
def test_a_config_that_would_reach_outside_or_never_end_is_refused(settings, text, cause):
    with pytest.raises(Rsd2Error, match=f"given.pth: .*{cause}"):
        rsd2.load_config(given(settings, text=text))


def test_a_resumed_run_deletes_and_reads_nothing_that_its_files_name(synthetic, here):
    shutil.copytree(STORED, "run", ignore=shutil.ignore_patterns("models"))
    Path("run/last_checkpoint").write_text(str(STORED / "model_0000199.pth"))
    with pytest.raises(Rsd2Error, match="a checkpoint beside it"):
        rsd2.train(synthetic, "run", resume=True)

    content = torch.load("run/model_0000199.pth", weights_only=True)
    named = ["../data/a.png", str(here / "data/b.png"), "found.csv"]
    content["trainer"]["hooks"]["Checkpoints"]["written"] = [*named, "model_0000199.pth"]
    torch.save(content, "run/model_0000199.pth")
    Path("run/last_checkpoint").write_text("model_0000199.pth")
    rsd2.train(synthetic, "run", resume=True, opts=["SOLVER.MAX_ITER", 201, "DATASETS.TEST", ()])
    assert Path("run/model_0000200.pth").is_file() and all(Path("run", name).is_file() for name in named)
