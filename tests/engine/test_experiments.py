import pytest
import yaml

from rsd2.engine import run
from rsd2.engine.experiments import Project
from tests.helpers import ROOT, folder_opts


def test_finished_experiments_are_skipped_until_their_settings_change(synthetic, tmp_path, monkeypatch):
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


@pytest.mark.parametrize("folder", (ROOT / "projects").iterdir(), ids=lambda folder: folder.name)
def test_every_listed_experiment_has_a_valid_config(folder, tmp_path):
    project = Project(folder, tmp_path)
    assert [project.result(name) for name in project.experiments] == [None] * len(project.experiments)
