import json

import numpy as np
import pytest
import torch
from detectron2.data import transforms as T
from detectron2.structures import Boxes, Instances

from rsd2.data.augmentations.covering import RandomCovering
from rsd2.data.augmentations.occlusion import KINDS, Occluders
from rsd2.evaluation.occlusion import score_occlusion
from rsd2.io.rasters.raster import Window
from tests.helpers import ROOT

BOXES = np.array([[x, y, x + 40, y + 30] for x in range(10, 600, 150) for y in range(20, 600, 150)], float)
WHOLE = Window(0, 0, 600, 600)


def within(values, box):
    x1, y1, x2, y2 = box.astype(int)
    return values[y1:y2, x1:x2]


@pytest.mark.parametrize("channels", [1, 3, 5])
def test_random_covering_blends_noise_into_a_rectangle_of_each_chosen_object(channels):
    np.random.seed(0)
    shares = []
    for _ in range(20):
        sample = T.AugInput(np.zeros((600, 600, channels), np.uint8), boxes=BOXES.copy())
        RandomCovering(0.5, area=(0.2, 0.2), aspect=(0.75, 0.75), weight=(0.6, 0.6))(sample)
        assert (sample.boxes == BOXES).all() and 150 <= sample.image.max() <= 153
        covered = [within(sample.image, box).any(axis=2).sum() for box in BOXES]
        assert sum(covered) == sample.image.any(axis=2).sum()
        shares += [count / 1200 for count in covered]
    hit = np.array(shares)[np.nonzero(shares)]
    assert len(hit) / len(shares) == pytest.approx(0.5, abs=0.08)
    assert hit.max() == pytest.approx(0.2, abs=0.02) and hit.min() > 0.04  # a quarter is left at a corner


def test_the_control_adds_as_much_noise_but_none_to_an_object():
    boxes = np.array([[20.0, 20, 60, 50], [70, 60, 110, 90]])
    areas = []
    for outside in (False, True):
        np.random.seed(0)
        changed = []
        for _ in range(200):
            sample = T.AugInput(np.full((128, 160, 3), 100, np.uint8), boxes=boxes)
            RandomCovering(1, area=(0.3, 0.6), weight=(1, 1), outside=outside)(sample)
            changed.append((sample.image != 100).any(axis=2))
        total = np.sum(changed, axis=0)
        assert total[20:50, 20:60].sum() + total[60:90, 70:110].sum() == (0 if outside else total.sum())
        areas.append(total.sum())
    assert areas[1] == pytest.approx(areas[0], rel=0.08)


@pytest.mark.parametrize(("grain", "colours"), [(1, 1200), (8, 20), (100, 1)])
def test_random_covering_has_one_colour_for_each_square_of_its_grain(grain, colours):
    np.random.seed(0)
    sample = T.AugInput(np.zeros((600, 600, 4), np.uint8), boxes=BOXES[:1])
    RandomCovering(1, area=(4, 4), aspect=(0.75, 0.75), weight=(1, 1), grain=grain)(sample)
    assert len(np.unique(within(sample.image, BOXES[0]).reshape(-1, 4), axis=0)) == colours


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("level", [0.2, 0.6])
def test_hidden_objects_are_hidden_by_the_level_and_others_are_clear(kind, level):
    occluders = Occluders("a.png", (600, 600), BOXES, kind, level)
    dark, bright = (occluders(np.full((600, 600, 4), value, np.uint8), WHOLE) for value in (0, 255))
    opacity = 1 - (bright.astype(float) - dark) / 255
    assert [within(opacity, box).mean() for box in BOXES] == pytest.approx(occluders.hidden * level, abs=0.01)
    assert 0 < occluders.hidden.sum() < len(BOXES)
    again = Occluders("elsewhere/a.jpg", (600, 600), BOXES, kind, level)
    assert (again(np.zeros((200, 310, 4), np.uint8), Window(25, 30, 310, 200)) == dark[30:230, 25:335]).all()


def test_only_hidden_objects_count():
    objects = [{"bbox": box, "bbox_mode": 0, "category_id": 0} for box in BOXES.tolist()]
    record = {"file_name": "a.png", "width": 600, "height": 600, "annotations": objects}

    def detect(path, occluders):
        """Finds the clear objects, and two of the hidden ones, one of them faintly."""
        detections = np.concatenate([BOXES[~occluders.hidden], BOXES[occluders.hidden][:2]])
        scores = torch.tensor([0.9] * (len(detections) - 1) + [0.1])
        return Instances(
            (600, 600), pred_boxes=Boxes(detections), scores=scores, pred_classes=torch.zeros(len(detections)).long()
        )

    count = Occluders("a.png", (600, 600), BOXES, "haze", 0.2).hidden.sum()
    wanted = pytest.approx({"voc_mAP": 200 / count, "true_positives": 1, "objects": count})
    assert list(score_occlusion(detect, [record], 2).values()) == [wanted] * 6
    assert list(score_occlusion(detect, [record], 2, [75])) == ["haze-75", "cover-75"]


def test_the_command_finds_heavy_occlusion_harder(command, synthetic):
    model = ROOT / "tests/stored/version_1/models/SSD.pth"  # it has learnt such scenes
    status, output, _ = command("evaluate", synthetic, "--model", model, "--occlusion", "--json")
    scores = json.loads(output)["occlusion"]
    assert status == 0 and scores["cover-60"]["voc_mAP"] < scores["haze-20"]["voc_mAP"]
