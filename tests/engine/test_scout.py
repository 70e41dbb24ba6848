import copy

import numpy as np
import pytest
import torch
from detectron2.modeling import build_model
from PIL import Image
from torch.testing import assert_close

import rsd2
from rsd2 import Rsd2Error
from rsd2.data.sampling.crops import CropSampler
from rsd2.engine.loop import TrainingLoop
from rsd2.engine.scout import Scout
from rsd2.modeling.contract import FalsePositive, Model
from rsd2.structures.pyramid import Pyramid
from tests.helpers import TINY

MARK = 700, 650


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """One object, and far from it a white mark that has no label."""
    path = tmp_path_factory.mktemp("scout") / "a.png"
    pixels = np.zeros((800, 800), np.uint8)
    pixels[MARK[1] - 3 : MARK[1] + 3, MARK[0] - 3 : MARK[0] + 3] = 255
    Image.fromarray(pixels).save(path)
    objects = [{"bbox": [30, 30, 50, 50], "bbox_mode": 0, "category_id": 0}]
    return [{"file_name": str(path), "width": 800, "height": 800, "annotations": objects}]


class FooledByWhite(Model):
    def forward(self, batch):
        white = (batch[0]["image"][0] > 200).nonzero()
        y, x = white.float().mean(dim=0).tolist()
        self.false_positives = [FalsePositive(0, 0, x, y)] if len(white) else []


def test_it_finds_what_no_crop_near_an_object_shows(records):
    crops = CropSampler(records, size=96, pyramid=Pyramid(2), flip=True, rotation_step=90, scouted=0.5)
    crops.places.scouted_places.set_progress(1)

    def crops_of_the_mark():
        return sum(crops[index]["image"].max() == 255 for index in range(60))

    assert crops_of_the_mark() == 0
    scout = Scout(crops, batch_size=6)
    for step in range(20):
        scout.look(FooledByWhite(), step)
    assert crops_of_the_mark() == pytest.approx(30, abs=10)
    assert crops[0]["image"].shape == (3, 96, 96)


def test_it_leaves_the_model_as_it_was(records):
    cfg = rsd2.load_config("CoarseToFine/cpu.yaml", [*TINY, "INPUT.SAMPLER.SCOUTED", 0.5])
    model = build_model(cfg).train()
    before = copy.deepcopy(model)
    Scout(CropSampler(cfg, records), batch_size=6).look(model, 0)
    assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert [module.training for module in model.modules()] == [module.training for module in before.modules()]
    assert any(isinstance(module, torch.nn.BatchNorm2d) and module.training for module in model.modules())


def test_a_model_that_reports_no_false_positives_is_refused(records):
    with pytest.raises(Rsd2Error, match="SCOUTED needs the default detector"):
        TrainingLoop(rsd2.load_config("Fusion/cpu.yaml", ["INPUT.SAMPLER.SCOUTED", 0.5]), records)
