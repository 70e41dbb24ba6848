"""The public trainer, used as Detectron2's is, and what Detectron2's own does with rsd2's configs."""

import json
import subprocess
import sys

import pytest
import torch
from detectron2.data import DatasetMapper, build_detection_train_loader
from detectron2.engine import DefaultTrainer, HookBase
from detectron2.evaluation import DatasetEvaluator
from torch.testing import assert_close

import rsd2
from rsd2 import Rsd2Error
from rsd2.engine import Trainer, run
from rsd2.ops.precision import gpu_precision
from tests.helpers import ROOT, TINY, folder_opts
from tests.modeling.tiny import TINY_BACKBONE, recipe

PROJECT_CONFIGS = sorted(
    path.relative_to(ROOT / "configs").as_posix() for path in ROOT.glob("configs/*/*.yaml") if "Base" not in path.name
)


def config(folder, output, *opts):
    short = ["SOLVER.MAX_ITER", 4, "DATASETS.TEST", "['folder_val']"]
    return recipe("Fusion/cpu.yaml", *folder_opts(folder, output, *TINY_BACKBONE, *short, *opts))


class Counting(DatasetEvaluator):
    def reset(self):
        self.seen = []

    def process(self, inputs, outputs):
        self.seen += [(item["image_id"], sorted(output)) for item, output in zip(inputs, outputs, strict=True)]

    def evaluate(self):
        return {"seen": {"images": len(set(dict(self.seen))), "keys": self.seen[0][1]}}


def test_it_trains_the_model_that_the_command_does(synthetic, tmp_path):
    expected = run.train(config(synthetic, tmp_path / "command"))
    trainer = Trainer(config(synthetic, tmp_path / "class"))
    trainer.resume_or_load(resume=False)
    assert trainer.train()["folder_val"]["voc_mAP"] == expected["folder_val"]["voc_mAP"]
    first, second = (torch.load(tmp_path / name / "model_final.pth")["model"] for name in ("command", "class"))
    assert_close(first, second, rtol=0, atol=0)
    assert Trainer.test(trainer.cfg, trainer.model)["bbox"]["voc_mAP"] == expected["folder_val"]["voc_mAP"]
    assert "Stage 1" in (tmp_path / "class/log.txt").read_text()


def test_it_resumes_to_the_end_of_an_unbroken_run(synthetic, tmp_path):
    class Stop(HookBase):
        def before_step(self):
            if self.trainer.iter == 2:
                raise InterruptedError

    opts = "SOLVER.CHECKPOINT_PERIOD", 2, "SEED", 5
    (unbroken := Trainer(config(synthetic, tmp_path / "unbroken", *opts))).train()
    broken = Trainer(config(synthetic, tmp_path / "broken", *opts))
    broken.register_hooks([Stop()])
    with pytest.raises(InterruptedError):
        broken.train()
    resumed = Trainer(config(synthetic, tmp_path / "broken", *opts, "SEED", -1))
    resumed.resume_or_load(resume=True)
    assert resumed.start_iter == 2
    resumed.train()
    assert_close(resumed.model.state_dict(), unbroken.model.state_dict(), rtol=0, atol=0)


def test_a_subclass_has_its_own_loader_evaluator_and_hooks(synthetic, tmp_path):
    sides = []

    class Marking(HookBase):
        def after_step(self):
            self.trainer.storage.put_scalar("mark", 7)

    class Mine(Trainer):
        @classmethod
        def build_train_loader(cls, cfg):
            for batch in super().build_train_loader(cfg):
                sides.append(batch[0]["image"].shape[1])
                yield batch

        @classmethod
        def build_evaluator(cls, cfg, dataset_name):
            return Counting()

        def build_hooks(self):
            return [*super().build_hooks(), Marking()]

    cfg = config(synthetic, tmp_path, "SOLVER.STAGES", [{"CROP_SIZE": 96}, {}])
    expected = {"folder_val": {"seen": {"images": 3, "keys": ["instances"]}}}
    assert run.train(cfg, trainer_type=Mine) == expected
    assert sides == [96, 96, 64, 64]  # the crops that it wraps still follow the stages
    assert json.loads((tmp_path / "metrics.json").read_text().splitlines()[-1])["mark"] == 7
    assert run.evaluate(cfg, resume=True, trainer_type=Mine) == expected
    assert len(next(iter(Trainer.build_train_loader(cfg)))) == 2  # with no trainer too


def test_the_default_detector_learns_from_detectron2s_own_loader(synthetic, tmp_path):
    class Mine(Trainer):
        @classmethod
        def build_train_loader(cls, cfg):
            return build_detection_train_loader(cfg, mapper=DatasetMapper(cfg, True, augmentations=[]), num_workers=0)

    data = ["DATASETS.FOLDER.PATH", synthetic, "DATASETS.TRAIN", ["folder_train"], "DATASETS.TEST", []]
    opts = [*TINY, *data, "MODEL.ROI_HEADS.NUM_CLASSES", 3, "SOLVER.MAX_ITER", 40, "OUTPUT_DIR", tmp_path]
    Mine(recipe("CoarseToFine/cpu.yaml", *opts)).train()
    first, last = (json.loads(line)["total_loss"] for line in (tmp_path / "metrics.json").read_text().splitlines())
    assert last < first


def test_an_evaluator_sees_a_model_that_finds_no_objects(synthetic, tmp_path):
    data = ["DATASETS.FOLDER.PATH", synthetic, "DATASETS.TEST", ["folder_val"], "OUTPUT_DIR", tmp_path]
    cfg = recipe("S2Net/cpu.yaml", *data)
    assert Trainer.test(cfg, Trainer.build_model(cfg))["sr"]["PSNR"] > 20


def test_a_method_that_would_never_be_called_is_refused():
    with pytest.raises(Rsd2Error, match=r"never call Mine\.build_optimizer: use SOLVER"):
        type("Mine", (Trainer,), {"build_optimizer": None})


def test_the_tool_shows_the_trainer():
    code = "import train_net, rsd2.engine; assert train_net.Trainer is rsd2.engine.Trainer"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT / "tools").returncode == 0


@pytest.mark.parametrize("name", PROJECT_CONFIGS)
def test_detectron2s_trainer_refuses_every_project_and_names_ours(name):
    with pytest.raises(Rsd2Error, match=r"DefaultTrainer would pass over .*rsd2\.engine\.Trainer"):
        DefaultTrainer(recipe(name))


def test_detectron2s_trainer_takes_rsd2s_network_with_settings_that_it_follows(synthetic, tmp_path):
    plain = ["INPUT.SCALE", 1, "SOLVER.OPTIMIZER", "SGD", "DATALOADER.NUM_WORKERS", 0]
    assert DefaultTrainer(config(synthetic, tmp_path, *plain)).model.training


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("Fusion/cpu.yaml", "MODEL.MASK_ON", True),
        ("CoarseToFine/cpu.yaml", "MODEL.KEYPOINT_ON", True),
        ("RECNN/cpu.yaml", "MODEL.RPN.NMS_THRESH", 0.5),
        ("RECNN/cpu.yaml", "MODEL.DEFORMABLE.STAGES", 2),
        ("S2Net/cpu.yaml", "MODEL.RECNN.FUSION", False),
        ("EESRGAN/cpu_ssd.yaml", "MODEL.FUSION.DILATION", 5),
        ("DeformableRCNN/cpu.yaml", "MODEL.SSD.FEATURE_LENGTH", 2),
    ],
)
def test_a_key_that_the_model_ignores_is_refused(name, key, value):
    with pytest.raises(Rsd2Error, match=f"does not read {key}"):
        rsd2.load_config(name, [key, value])


def test_an_ignored_switch_in_a_file_is_refused_for_training(synthetic, tmp_path):
    cfg = config(synthetic, tmp_path)
    cfg.MODEL.MASK_ON = True
    with pytest.raises(Rsd2Error, match=r"does not read MODEL\.MASK_ON"):
        Trainer(cfg).train()


@pytest.mark.parametrize(
    ("major", "is_gan", "expected"), [(8, True, "bfloat16"), (7, True, "float16"), (9, False, "float16")]
)
def test_a_gan_takes_bfloat16_on_a_gpu_that_has_it(monkeypatch, major, is_gan, expected):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (major, 0))
    assert gpu_precision(torch.device("cuda"), is_gan) == getattr(torch, expected)
    assert gpu_precision(torch.device("cpu"), is_gan) is None
