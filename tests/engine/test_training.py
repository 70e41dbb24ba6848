import json
import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from detectron2.data import DatasetCatalog, MetadataCatalog
from detectron2.utils import comm
from torch.testing import assert_close

import rsd2
from rsd2 import Rsd2Error
from rsd2.cli import train_net
from rsd2.data.sampling.hard_places import HardPlaces
from rsd2.engine import hooks, run, setting_up
from rsd2.engine.run_folder import RunFolder
from rsd2.engine.trainer import Trainer
from rsd2.modeling.meta_arch.fusion import FusionDetector
from tests.helpers import ROOT, folder_opts

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
STAGES = [{"NAME": "head", "SHARE": 1, "FREEZE": ["backbone"]}, {"NAME": "all", "SHARE": 2, "LR_FACTOR": 0.5}]


ADVERSARIAL_STAGES = [
    {"FREEZE": ["detector"], "LOSSES": ["loss_content", "loss_edge"], "CROP_SIZE": 32},
    {"FREEZE": ["generator"]},
    {"SHARE": 4},
]
PHASES = [
    {"FREEZE": ["fusion"], "LOSSES": ["loss_loc", "loss_cls", "loss_saliency"]},
    {"SHARE": 4, "FREEZE": ["backbone", "extras", "branch"], "LOSSES": ["loss_fused_loc", "loss_fused_cls"]},
    {},
]
RECIPES = {"Fusion/cpu.yaml": STAGES, "EESRGAN/cpu.yaml": ADVERSARIAL_STAGES, "RECNN/cpu.yaml": PHASES}


SMALL_BACKBONE = ["MODEL.TIMM.NAME", "test_efficientnet", "MODEL.BACKBONE.WEIGHTS", ""]

# Importing torch takes longer than these runs do, so each script imports it once and goes through all the recipes.
KILLED_RUNS = """
import json, os, pathlib, runpy, signal, sys
import rsd2.engine.run, torch.utils.tensorboard

def write_half(path, content):
    if ".model_0000010.partial" in path.name:
        write(path, content[: len(content) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    return write(path, content)

write = pathlib.Path.write_bytes
pathlib.Path.write_bytes = write_half
for sys.argv in json.loads(sys.argv[1]):
    if not os.fork():
        runpy.run_path(sys.argv[0], run_name="__main__")
    assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGKILL
"""
TWO_RANKS = """
import json, os, sys, torch
from detectron2.utils import comm
from rsd2.cli import train_net
from rsd2.engine import Trainer

process = train_net._process

class Saving(Trainer):
    def after_train(self):
        state = {"model": dict(self.model.named_parameters()), "buffers": dict(self.model.named_buffers())}
        torch.save(state, self.folder / f"rank{comm.get_rank()}.pth")

def each_recipe(args, trainer_type):
    for args.config_file, args.opts in json.loads(os.environ["RECIPES"]).items():
        process(args, trainer_type)

if __name__ == "__main__":
    train_net._process = each_recipe
    sys.exit(train_net.main(Saving))
"""


def small_opts(folder, output, *opts):
    return folder_opts(folder, output, *SMALL_BACKBONE, *opts)


def train(folder, output, *opts, resume=False, config="Fusion/cpu.yaml"):
    return run.train(rsd2.load_config(config, small_opts(folder, output, *opts)), resume=resume)


def weights(path):
    return torch.load(path, weights_only=True)["model"]


def test_a_run_leaves_detectron2s_outputs_and_the_best_model(synthetic, tmp_path, monkeypatch):
    scores = iter([10.0, 30.0, 20.0])
    monkeypatch.setattr(hooks, "evaluate_model", lambda *_: {"voc_mAP": next(scores)})
    validation = ["DATASETS.VAL", "['folder_val']", "TEST.EVAL_PERIOD", 2, "DATASETS.TEST", "['folder_test']"]
    results = train(synthetic, tmp_path, "SOLVER.MAX_ITER", 6, "SOLVER.CHECKPOINT_PERIOD", 2, *validation)
    assert sorted(path.name for path in tmp_path.glob("model_0*")) == ["model_0000003.pth", "model_0000005.pth"]
    assert_close(weights(tmp_path / "model_best.pth"), weights(tmp_path / "model_0000003.pth"))
    metrics = [json.loads(line) for line in (tmp_path / "metrics.json").read_text().splitlines()]
    assert {"total_loss", "loss_loc", "lr", "eta_seconds", "folder_val/voc_mAP"} <= {
        key for line in metrics for key in line
    }
    assert list(tmp_path.glob("events.out.tfevents.*"))
    assert (
        json.loads((tmp_path / "inference/folder_test/scores.json").read_text())["AP"] == results["folder_test"]["AP"]
    )


def test_a_killed_run_resumes_to_the_very_same_model(synthetic, tmp_path):
    opts = ["SOLVER.MAX_ITER", 15, "SOLVER.CHECKPOINT_PERIOD", 1, "SOLVER.LR_SCHEDULER_NAME", "WarmupPlateauLR"]
    opts += ["SOLVER.PLATEAU.EPOCH_STEPS", 2, "SOLVER.PLATEAU.PATIENCE", 1, "SOLVER.STAGES"]
    tool = [str(ROOT / "tools/train_net.py"), "--config-file"]
    lines = [[*tool, name, *small_opts(synthetic, tmp_path / name, *opts, stages)] for name, stages in RECIPES.items()]
    subprocess.run([sys.executable, "-c", KILLED_RUNS, json.dumps(lines)], check=True, stdout=subprocess.DEVNULL)
    for name, stages in RECIPES.items():
        killed = tmp_path / name
        unbroken = tmp_path / "unbroken" / name
        assert list(killed.glob(".model_0000010.partial-*")), name  # it died in the middle of a write
        train(synthetic, killed, *opts, stages, resume=True, config=name)
        train(synthetic, unbroken, *opts, stages, "SOLVER.CHECKPOINT_PERIOD", 15, config=name)
        assert "after step 10 of 15" in (killed / "log.txt").read_text()
        assert_close(weights(killed / "model_final.pth"), weights(unbroken / "model_final.pth"), rtol=0, atol=0)
        assert [path.name for path in killed.glob(".*")] == [".rsd2"]


def test_the_log_has_the_losses_of_the_current_stage_alone(synthetic, tmp_path):
    stages = [{"LOSSES": ["loss_conf"]}, {"LOSSES": ["loss_loc"]}]
    train(synthetic, tmp_path, "SOLVER.MAX_ITER", 4, "SOLVER.STAGES", stages)
    lines = [line for line in (tmp_path / "log.txt").read_text().splitlines() if "total_loss" in line]
    assert [("loss_conf" in line, "loss_loc" in line) for line in lines] == [(True, False), (False, True)]
    rows = [json.loads(line) for line in (tmp_path / "metrics.json").read_text().splitlines()]
    assert [row["total_loss"] for row in rows] == [rows[0]["loss_conf"], rows[1]["loss_loc"]]


def test_a_stage_freezes_weights_and_statistics_and_picks_its_losses(synthetic, tmp_path):
    stages = [{"FREEZE": ["backbone"], "LOSSES": ["loss_conf"]}, {"FREEZE": ["head"]}]
    train(synthetic, tmp_path / "both", "SOLVER.MAX_ITER", 4, "SOLVER.CHECKPOINT_PERIOD", 2, "SOLVER.STAGES", stages)
    middle, end = (weights(tmp_path / f"both/model_000000{step}.pth") for step in (1, 3))
    assert {name.split(".")[0] for name in end if not torch.equal(middle[name], end[name])} == {"backbone"}
    train(synthetic, tmp_path / "first", "SOLVER.MAX_ITER", 2, "SOLVER.STAGES", stages[:1])
    assert_close(weights(tmp_path / "first/model_final.pth"), middle)
    assert "loss_loc" not in (tmp_path / "first/metrics.json").read_text()


def test_norms_are_fixed_for_the_last_share_and_a_run_with_muon_resumes_within_it(synthetic, tmp_path):
    opts = "SOLVER.MAX_ITER", 4, "SOLVER.CHECKPOINT_PERIOD", 1, "SOLVER.FIXED_NORM_SHARE", 0.5
    train(synthetic, tmp_path, *opts, "SOLVER.OPTIMIZER", "Muon")
    before, end = (weights(tmp_path / f"model_000000{step}.pth") for step in (2, 3))
    assert end["head.towers.0.1.num_batches_tracked"] == 2
    assert {name.rpartition(".")[2] for name in end if not torch.equal(before[name], end[name])} == {"weight", "bias"}
    (tmp_path / "last_checkpoint").write_text("model_0000002.pth")
    train(synthetic, tmp_path, *opts, "SOLVER.OPTIMIZER", "Muon", resume=True)
    assert_close(weights(tmp_path / "model_final.pth"), end, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("spoil", "named"),
    [(lambda loss: loss * torch.nan, r"loss_cls \(nan\)"), (lambda loss: (loss * 0).sqrt(), "the gradient")],
)
def test_a_non_finite_step_stops_the_run_and_keeps_the_last_good_checkpoint(
    synthetic, tmp_path, monkeypatch, spoil, named
):
    original, steps = FusionDetector.losses, iter(range(1, 9))

    def losses(*arguments):
        result = original(*arguments)
        return result | ({"loss_cls": spoil(result["loss_cls"])} if next(steps) == 3 else {})

    monkeypatch.setattr(FusionDetector, "losses", losses)
    with pytest.raises(Rsd2Error, match=f"{named} is not finite at step 3"):
        train(synthetic, tmp_path, "SOLVER.MAX_ITER", 5, "SOLVER.CHECKPOINT_PERIOD", 1)
    assert RunFolder(tmp_path).last_checkpoint().name == "model_0000001.pth"
    assert all(tensor.isfinite().all() for tensor in weights(RunFolder(tmp_path).last_checkpoint()).values())


def test_a_set_with_no_objects_at_all_trains(synthetic, tmp_path):
    image = {"file_name": str(synthetic / "train/train001.png"), "width": 160, "height": 160, "annotations": []}
    DatasetCatalog.register("only_background", lambda: [image])
    MetadataCatalog.get("only_background").thing_classes = ["a", "b", "c"]
    train(synthetic, tmp_path, "SOLVER.MAX_ITER", 2, "DATASETS.TRAIN", "['only_background']")
    assert rsd2.load_config(tmp_path / "model_final.pth").MODEL.CLASS_NAMES == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("opts", "message"),
    [
        (["MODEL.ROI_HEADS.NUM_CLASSES", 10], "NUM_CLASSES is 10, but folder_train has 3 classes"),
        (["DATASETS.TEST", "['nothing']"], "no data set is registered as 'nothing'"),
        (["SOLVER.STAGES", [{}, {"FREEZE": ["neck"]}]], "cannot freeze .*neck"),
        (["SOLVER.STAGES", [{"LENGTH": 3}]], "LENGTH"),
        (["SOLVER.OPTIMIZER", "Lion"], "Lion"),
        (["MODEL.BACKBONE.WEIGHTS", "efficientnet-lite0"], "efficientnet_lite0.*is .* but body"),
        (["MODEL.WEIGHTS", "absent.pth"], "absent.pth: no such file"),
        (["INPUT.BANDS", [1]], "INPUT.BANDS has 1 entries"),
    ],
)
def test_a_wrong_setting_fails_before_the_first_step(synthetic, tmp_path, monkeypatch, opts, message):
    monkeypatch.setattr(Trainer, "run", None)
    with pytest.raises(Rsd2Error, match=message):
        train(synthetic, tmp_path, *opts)


def test_several_processes_on_a_cpu_are_refused_under_detectron2_0_6(monkeypatch, capsys):
    monkeypatch.delattr(comm, "create_local_process_group", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(sys, "argv", ["train_net.py", "--config-file", "Fusion/cpu.yaml", "--num-gpus", "2"])
    assert train_net.main(Trainer) == 1
    assert "only on GPUs" in capsys.readouterr().err


@pytest.mark.skipif(not hasattr(comm, "create_local_process_group"), reason="Detectron2 0.6 needs GPUs for it")
def test_two_ranks_stay_in_step_across_stages_and_score_every_image(synthetic, tmp_path):
    opts = ["SOLVER.MAX_ITER", 6, "SOLVER.IMS_PER_BATCH", 4, "DATASETS.TEST", "['folder_val']", "TEST.EVAL_PERIOD", 3]
    recipes = {
        name: small_opts(synthetic, tmp_path / name, *opts, "SOLVER.STAGES", stages) for name, stages in RECIPES.items()
    }
    (tmp_path / "ranks.py").write_text(TWO_RANKS)
    flags = "--config-file", "each.yaml", "--num-gpus", "2", "--dist-url", "auto"
    settings = {"CUDA_VISIBLE_DEVICES": "", "GLOO_SOCKET_IFNAME": LOOPBACK, "RECIPES": json.dumps(recipes)}
    subprocess.run([sys.executable, tmp_path / "ranks.py", *flags], check=True, env=os.environ | settings)
    for folder in (tmp_path / name for name in RECIPES):
        first, second = (torch.load(folder / f"rank{rank}.pth") for rank in (0, 1))
        assert_close(first["model"], second["model"], rtol=0, atol=0)
        means = [name for name in first["buffers"] if name.endswith("running_mean") and "perceptual" not in name]
        assert not torch.equal(first["buffers"][means[-1]], second["buffers"][means[-1]])  # they saw different crops
        assert json.loads((folder / "inference/folder_val/scores.json").read_text())["images"] == 3


def test_eval_only_scores_a_model_and_bad_input_has_no_traceback(synthetic, tmp_path, monkeypatch, capsys):
    folder = tmp_path / "run"
    opts = ["MODEL.WEIGHTS", ROOT / "tests/stored/version_1/model_final.pth", "SOLVER.MAX_ITER", 1]
    opts += ["DATASETS.FOLDER.PATH", synthetic, "OUTPUT_DIR", folder]
    run.train(rsd2.load_config(ROOT / "tests/stored/version_1/config.yaml", opts))

    def evaluate(model):
        words = "--config-file", folder / "config.yaml", "--eval-only", "OUTPUT_DIR", tmp_path, "MODEL.WEIGHTS", model
        monkeypatch.setattr(sys, "argv", ["train_net.py", *map(str, words)])
        return train_net.main(Trainer)

    assert evaluate(folder / "model_final.pth") == 0
    scores, during_training = (
        json.loads((parent / "inference/folder_val/scores.json").read_text()) for parent in (tmp_path, folder)
    )
    assert scores == during_training and scores["voc_mAP"] > 0
    capsys.readouterr()
    with pytest.raises(SystemExit, match="1"):
        evaluate("")
    assert capsys.readouterr().err == "error: there is no model to evaluate: set MODEL.WEIGHTS to a model file\n"


def test_smaller_training_sets_lie_within_larger_ones():
    records = [{"id": number, "annotations": [{}] * (number % 4)} for number in range(60)]
    small, large = ({record["id"] for record in setting_up._take_objects(records, most)} for most in (10, 40))
    assert small < large
    assert 10 <= sum(number % 4 for number in small) <= 12


def within_each_step(monkeypatch, act):
    update = Trainer._update
    monkeypatch.setattr(Trainer, "_update", lambda self, loss: (act(self), update(self, loss)))


def test_ctrl_c_leaves_a_model_and_a_run_that_resumes_to_the_same_end(synthetic, tmp_path, monkeypatch, request):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    opts = ["SOLVER.MAX_ITER", 5, "SOLVER.AVERAGE_SHARE", 0.7]
    train(synthetic, tmp_path / "unbroken", *opts)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        within_each_step(patch, lambda self: self.iter == 2 and signal.raise_signal(signal.SIGINT))
        train(synthetic, tmp_path, *opts)
    assert_close(weights(tmp_path / "model_final.pth"), weights(tmp_path / "model_0000002.pth"))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    train(synthetic, tmp_path, *opts, resume=True)
    assert_close(weights(tmp_path / "model_final.pth"), weights(tmp_path / "unbroken/model_final.pth"), rtol=0, atol=0)


def test_the_averaged_model_is_the_mean_of_the_last_steps(synthetic, tmp_path):
    train(synthetic, tmp_path / "plain", "SOLVER.MAX_ITER", 4, "SOLVER.CHECKPOINT_PERIOD", 1)
    train(synthetic, tmp_path, "SOLVER.MAX_ITER", 4, "SOLVER.AVERAGE_SHARE", 0.4)
    third, fourth = (weights(tmp_path / f"plain/model_000000{step}.pth") for step in (2, 3))
    means = {name: (value + third[name]) / 2 if value.is_floating_point() else value for name, value in fourth.items()}
    assert_close(weights(tmp_path / "model_final.pth"), means)


@pytest.mark.parametrize("planned", [10, 100])
def test_a_deadline_sets_the_steps_by_the_pace(synthetic, tmp_path, monkeypatch, planned):
    clock = [0]
    monkeypatch.setattr(hooks, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(hooks.Deadline, "_PERIOD", 4)
    within_each_step(monkeypatch, lambda _: clock.insert(0, clock[0] + 2))
    run.train(
        rsd2.load_config("Fusion/cpu.yaml", small_opts(synthetic, tmp_path, "SOLVER.MAX_ITER", planned)), deadline=30
    )
    assert clock[0] == 30
    assert (tmp_path / "log.txt").read_text().count("total_loss") == 1
    assert [rsd2.load_config(tmp_path / name).SOLVER.MAX_ITER for name in ("config.yaml", "model_final.pth")] == [
        15,
        15,
    ]


@pytest.mark.parametrize(("objects", "steps"), [(0, 14), (2, 12), (1, 9)])
def test_few_labels_end_a_timed_run_early(synthetic, tmp_path, monkeypatch, objects, steps):
    clock = [0]
    monkeypatch.setattr(hooks, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(hooks.Deadline, "_PERIOD", 4)
    monkeypatch.setattr("rsd2.engine.solver._ALWAYS_ALLOWED_STEPS", 9)
    within_each_step(monkeypatch, lambda _: clock.insert(0, clock[0] + 1))
    opts = "SOLVER.MAX_ITER", 9, "SOLVER.STEPS_PER_OBJECT", 6, "DATASETS.MAX_OBJECTS", objects
    run.train(rsd2.load_config("Fusion/cpu.yaml", small_opts(synthetic, tmp_path, *opts)), deadline=14)
    assert clock[0] == steps


@pytest.mark.parametrize(("hard", "scouted"), [(1, 0), (0, 1)])
def test_a_resumed_run_remembers_its_false_positives(synthetic, tmp_path, monkeypatch, hard, scouted):
    def run_in(folder, **options):
        opts = ["MODEL.FUSION.WIDTHS", [8, 8], "SOLVER.MAX_ITER", 8, "SOLVER.BASE_LR", 1e-4]
        opts += ["INPUT.SAMPLER.HARD", hard, "INPUT.SAMPLER.SCOUTED", scouted]
        train(
            synthetic,
            tmp_path / folder,
            *opts,
            "SOLVER.CHECKPOINT_PERIOD",
            4,
            config="CoarseToFine/cpu.yaml",
            **options,
        )
        return weights(tmp_path / folder / "model_final.pth")

    monkeypatch.setattr("rsd2.modeling.detector.hard_negatives._LEAST_OBJECTNESS", 0)  # so young a model raises none
    unbroken = run_in("run")
    (tmp_path / "run/last_checkpoint").write_text("model_0000003.pth")
    assert_close(run_in("run", resume=True), unbroken, rtol=0, atol=0)
    monkeypatch.setattr(HardPlaces, "load_state_dict", lambda *_: None)
    (tmp_path / "run/last_checkpoint").write_text("model_0000003.pth")
    forgetful = run_in("run", resume=True)
    assert not torch.equal(forgetful["closer_predictor.weight"], unbroken["closer_predictor.weight"])
