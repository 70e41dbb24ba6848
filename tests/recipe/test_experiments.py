import json
import shutil

import pytest
import yaml

import rsd2
from rsd2.engine import run
from rsd2.recipe.experiments import Project
from tests.helpers import ROOT, folder_opts, write_files


def test_finished_experiments_are_skipped_and_stored_until_their_settings_change(synthetic, tmp_path, monkeypatch):
    def project(steps):
        words = folder_opts(synthetic, "", "DATASETS.TEST", "['folder_val']")
        opts = {key: value for key, value in zip(words[::2], words[1::2], strict=True) if key != "OUTPUT_DIR"}
        experiments = {
            "base": {"config": "Fusion/cpu.yaml", "opts": opts | {"SOLVER.MAX_ITER": steps}},
            "hard": {"config": "Fusion/cpu.yaml", "opts": opts | {"MODEL.NMS.METHOD": "hard"}, "model_of": "base"},
        }
        content = {"experiments": experiments, "published": {"paper": {"voc_mAP": 12.3}}}
        (tmp_path / "experiments.yaml").write_text(yaml.dump(content))
        return Project(tmp_path, tmp_path / "output")

    project(2).run("hard")
    monkeypatch.delattr(run, "train")
    monkeypatch.delattr(run, "evaluate")
    project(2).run("hard")
    header, *_, mean, _, _ = (line.replace("|", " ").split() for line in project(2).table().splitlines())
    assert (header, mean[0], mean[-1]) == (["base", "hard", "paper"], "voc_mAP", "12.3")
    assert project(3).result("hard") is None

    table = project(2).table()
    project(2).store()
    shutil.rmtree(tmp_path / "output")
    assert project(2).table() == table
    assert "hard" not in project(3).table()
    stored = (tmp_path / "results/experiments/hard/result.json").read_text()
    assert "tf_efficientnet_lite0" in stored and tmp_path.name not in stored and synthetic.name not in stored


def test_a_key_that_is_newer_than_a_result_counts_as_its_default(tmp_path):
    """The settings are a config that the release stored, less one key more."""
    stored = ROOT / "tests/stored/version_1/config.yaml"
    settings = yaml.safe_load(stored.read_text())
    settings["OUTPUT_DIR"] = str(tmp_path / "a")
    settings["KEY_OF_ANOTHER_DETECTRON2"] = 1
    del settings["INPUT"]["COVERING"]
    write_files(tmp_path, {"a/result.json": json.dumps({"version": 1, "settings": [settings], "scores": {"AP": 5}})})

    def result(**opts):
        entry = {"config": str(stored), "opts": opts}
        (tmp_path / "experiments.yaml").write_text(yaml.dump({"experiments": {"a": entry}}))
        return Project(tmp_path, tmp_path).result("a")

    assert result() == {"AP": 5}
    assert result(**{"INPUT.COVERING.GRAIN": 2}) is None


def test_variations_multiply_and_later_settings_win(tmp_path):
    axes = [{"x": {"config": "x.yaml"}, "y": {"opts": {"A": 2}}}, {1: {"opts": {"B": 1}}}]
    (tmp_path / "list.yaml").write_text(
        yaml.dump({"experiments": {"run": {"config": "c.yaml", "opts": {"A": 1}, "vary": axes}}})
    )
    found = {
        name: (item.config, item.opts) for name, item in Project(tmp_path / "list.yaml", tmp_path).experiments.items()
    }
    assert found == {"run-x-1": ("x.yaml", {"A": 1, "B": 1}), "run-y-1": ("c.yaml", {"A": 2, "B": 1})}


def test_seeds_pair_with_those_of_a_source_and_of_the_control(tmp_path, monkeypatch):
    seeded = {"config": "c.yaml", "seeds": [0, 1, 2]}
    listed = {
        "a": seeded,
        "b": seeded | {"weights_of": {"X": "a", "Y": "once"}, "control": "a"},
        "once": {"config": "c"},
    }
    (tmp_path / "experiments.yaml").write_text(yaml.dump({"experiments": listed, "columns": ["AP"]}))
    project = Project(tmp_path, tmp_path)
    assert project.experiments["b-seed2"].sources == {"X": "a-seed2", "Y": "once"}
    assert project.experiments["b-seed2"].opts == {"SEED": 2}
    scores = {"a-seed0": 10, "a-seed1": 20, "a-seed2": 30, "b-seed0": 11, "b-seed1": 22, "b-seed2": 33}
    monkeypatch.setattr(project, "result", lambda name: {"AP": scores[name]} if name in scores else None)
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in project.table().splitlines()[2:]]
    assert rows == [["a", "20.0 ± 10.0"], ["b", "22.0 ± 11.0"], ["b less a", "2.0 ± 1.0"]]
    del scores["b-seed1"]
    assert len(project.table().splitlines()) == 3


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("projects/**/*.yaml")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_every_listed_experiment_has_a_valid_config_of_its_own(path, tmp_path):
    project = Project(path, tmp_path)
    dumps = {project._config(name).dump().replace(str(tmp_path / name), "") for name in project.experiments}
    assert len(dumps) == len(project.experiments)


def test_an_experiment_on_a_folder_trains_as_the_command_does(synthetic, tmp_path, monkeypatch):
    monkeypatch.setenv("DETECTRON2_DATASETS", str(synthetic.parent))
    opts = {"SOLVER.MAX_ITER": 2, "SOLVER.IMS_PER_BATCH": 2, "MODEL.SR.WIDTH": 8}
    fine = {"data": synthetic.name, "opts": opts}
    coarse = fine | {"super_resolve": "pixels", "weights_of": {"MODEL.WEIGHTS": "fine"}}
    (tmp_path / "experiments.yaml").write_text(yaml.dump({"experiments": {"fine": fine, "coarse": coarse}}))
    project = Project(tmp_path, tmp_path / "listed")
    project.run("coarse")
    words = [word for pair in opts.items() for word in pair]
    scores = rsd2.train(synthetic, tmp_path / "own", super_resolve="pixels", opts=words).scores
    assert project.result("coarse")["PSNR"] == scores["PSNR"]
