"""Packaged recipes on a backbone small enough to build and run quickly, and training that writes no files."""

from unittest.mock import patch

import torch
from detectron2.modeling import build_model
from detectron2.structures import Boxes, Instances
from detectron2.utils.events import EventStorage

import rsd2
from rsd2.data.catalog import load_registered
from rsd2.engine import weights
from rsd2.engine.loop import TrainingLoop
from tests.helpers import folder_opts

TINY_BACKBONE = ["MODEL.TIMM.NAME", "test_efficientnet", "MODEL.BACKBONE.WEIGHTS", ""]


def recipe(name, *opts):
    return rsd2.load_config(name, ["MODEL.DEVICE", "cpu", *opts])


def tiny_model(name, *opts):
    torch.manual_seed(0)
    return build_model(recipe(name, *TINY_BACKBONE, *opts))


def sample(boxes=(), classes=None, size=(64, 64), bands=3):
    """A training sample of noise, whose objects are of class 0 unless `classes` says otherwise."""
    objects = Instances(
        size,
        gt_boxes=Boxes(torch.tensor(boxes).view(-1, 4)),
        gt_classes=torch.tensor(classes or [0] * len(boxes), dtype=torch.int64),
    )
    return {"image": torch.rand(bands, *size) * 255, "instances": objects}


def start_training(name, folder, *opts):
    """A trainer on a folder of three classes, and what it logged as it loaded its first weights."""
    cfg = recipe(name, *folder_opts(folder, "unused", *opts))
    torch.manual_seed(0)
    trainer = TrainingLoop(cfg, load_registered("folder_train")[0])
    with patch.object(weights.logger, "info") as info:
        weights.load_initial_weights(trainer.model, cfg)
    return trainer, [call.args[0] % call.args[1:] for call in info.call_args_list]


def parts_changed(trainer):
    """Take the first step of each stage. Returns, by stage, the parts of the model whose tensors it changed."""
    changed = {}
    with EventStorage() as trainer.storage:
        for stage in trainer.stages:
            before = {name: tensor.clone() for name, tensor in trainer.model.state_dict().items()}
            trainer.iter = stage.steps.start
            trainer.run_step()
            after = trainer.model.state_dict()
            changed[stage.name] = {name.split(".")[0] for name in before if not torch.equal(before[name], after[name])}
    return changed
