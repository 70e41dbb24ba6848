import numpy as np
import pytest
import torch
from detectron2.structures import Instances, RotatedBoxes
from PIL import Image, ImageDraw

from rsd2.modeling.detector.thin import traced, with_stout_boxes
from rsd2.ops import rotated_iou
from rsd2.structures.oriented import OrientedBoxes


def painted(box, colour, random):
    """A bar on noisy ground, beside the stronger edge of a field. It is drawn four times as fine."""
    picture = Image.new("RGB", (1600, 1600), (110, 120, 100))
    across = np.array([np.sin(np.radians(box[4])), np.cos(np.radians(box[4]))])
    field = np.array([*(box[:2] + 116 * across), 900, 200, box[4]])
    for shape, fill in ((field, (10, 10, 10)), (box, colour)):
        ImageDraw.Draw(picture).polygon((4 * OrientedBoxes.from_rectangles(shape).values).tolist(), fill)
    pixels = np.asarray(picture.reduce(4)) + random.normal(0, 10, (400, 400, 3))
    return torch.from_numpy(pixels.clip(0, 255).astype(np.uint8)).permute(2, 0, 1)


@pytest.mark.parametrize("seed", range(12))
def test_a_rough_box_is_narrowed_to_its_object(seed):
    random = np.random.default_rng(seed)
    box = np.array([*random.uniform(170, 230, 2), 300, random.uniform(3, 14), random.uniform(-90, 90)])
    image = painted(box, [(170, 160, 120), (70, 70, 70), (110, 120, 160)][seed % 3], random)
    rough = torch.tensor([[*box[:2] + random.uniform(-6, 6, 2), 290, 37, box[4] + random.uniform(-4, 4)]]).float()
    assert rotated_iou(traced(image, rough, 8), torch.tensor(box[None]).float()) > 0.7


def test_a_stubby_box_stays_and_one_at_the_border_is_traced():
    shapes = torch.tensor([[20, 20, 30, 10, 5], [0, 39, 160, 20, 30]]).float()
    result = traced(torch.rand(1, 40, 60), shapes, 8)
    assert torch.equal(result[0], shapes[0]) and result.isfinite().all() and result[1, 3] < 22


def test_training_widens_only_what_is_too_thin_and_leaves_the_sample_alone():
    boxes = torch.tensor([[5, 5, 80, 2, 30], [5, 5, 2, 40, 0], [5, 5, 20, 10, 0]]).float()
    item = {"instances": Instances((9, 9), gt_boxes=RotatedBoxes(boxes.clone()), gt_classes=torch.zeros(3))}
    assert with_stout_boxes(item, 8)["instances"].gt_boxes.tensor[:, 2:4].tolist() == [[80, 10], [5, 40], [20, 10]]
    assert torch.equal(item["instances"].gt_boxes.tensor, boxes)
