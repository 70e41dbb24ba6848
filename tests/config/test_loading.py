import pytest
import torch
import yaml
from detectron2.config import get_cfg
from detectron2.modeling import build_model

import rsd2
from rsd2 import Rsd2Error
from rsd2.io.files import atomic_path
from tests.helpers import ROOT


@pytest.mark.parametrize("name", [str(path.relative_to(ROOT)) for path in (ROOT / "configs").rglob("*.yaml")])
def test_packaged_configs_load_from_any_folder_and_survive_a_dump(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "again.yaml").write_text((cfg := rsd2.load_config(name)).dump())
    assert yaml.safe_load(rsd2.load_config("again.yaml").dump()) == yaml.safe_load(cfg.dump())


def test_users_can_build_their_own_cfg():
    cfg = get_cfg()
    rsd2.add_rsd2_config(cfg)
    assert all(cfg.TEST[key] == value for key, value in get_cfg().TEST.items())
    cfg.merge_from_file(str(ROOT / "configs/Fusion/cpu.yaml"))
    cfg.MODEL.DEVICE = "cpu"
    assert type(build_model(cfg)).__name__ == "FusionDetector"


def test_overrides_take_the_type_of_their_key():
    cfg = rsd2.load_config("Fusion/cpu.yaml", ["INPUT.SCALE", "1", "OUTPUT_DIR", "2024", "SOLVER.BASE_LR", "1e-3"])
    assert (cfg.INPUT.SCALE, cfg.OUTPUT_DIR, cfg.SOLVER.BASE_LR) == (1.0, "2024", 0.001)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("MODEL: {WINGS: 2}", "MODEL.WINGS"),
        ("SOLVER: {MAX_ITER: many}", "SOLVER.MAX_ITER"),
        ("MODEL: [", "bad config"),
        ("RSD2_VERSION: 3\nNEW_KEY: 1", "version 3 is newer"),
        ("INPUT: {SCALE: 0.5}", "GeneralizedRCNN cannot rescale"),
        ("SEED: !!python/object/apply:eval ['1']", "bad config"),
    ],
)
def test_a_bad_config_is_named(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(Rsd2Error, match=message):
        rsd2.load_config(tmp_path / "bad.yaml")


def test_bad_model_files(trained, tmp_path):
    content = torch.load(trained, weights_only=True)
    assert content["rsd2"]["format_version"] == 3
    (tmp_path / "truncated").write_bytes(trained.read_bytes()[:100_000])
    torch.save(content["model"], tmp_path / "carries no config")
    torch.save(content | {"hook": print}, tmp_path / "Python objects")
    torch.save(content | {"rsd2": content["rsd2"] | {"format_version": 4}}, tmp_path / "upgrade rsd2")
    torch.save(content | {"rsd2": content["rsd2"] | {"config": "A: !!python/name:print ''"}}, tmp_path / "bad config")
    for path in tmp_path.iterdir():
        with pytest.raises(Rsd2Error, match=f"{path.name}: .*{path.name}"):
            rsd2.load_config(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(OSError, match="full"), atomic_path(tmp_path / "a.txt") as scratch:
        scratch.write_text("half")
        raise OSError("full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
