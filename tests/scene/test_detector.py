import cv2
import numpy as np
import pytest
import torch
from detectron2.structures import Boxes, Instances
from PIL import Image

import rsd2
from rsd2.scene.detector import Detector


def find_blobs(inputs):
    """A stand-in model of known answers: a box for each white blob."""
    pixels = inputs[0]["image"][0].numpy()
    x, y, width, height = cv2.connectedComponentsWithStats(pixels)[2][1:, :4].T
    boxes = Boxes(torch.tensor(np.column_stack([x, y, x + width, y + height])))
    return [
        {
            "instances": Instances(
                pixels.shape, pred_boxes=boxes, scores=torch.ones(len(x)), pred_classes=torch.zeros(len(x)).long()
            )
        }
    ]


@pytest.mark.parametrize("size", [(300, 200), (1000, 390), (1111, 777)])
def test_each_object_of_a_large_image_comes_out_once_and_whole(tmp_path, size):
    pixels = np.zeros(size[::-1], np.uint8)
    boxes = [[x, y, x + 31, y + 17] for x in range(0, size[0] - 30, 37) for y in range(size[1] - 17, -1, -23)]
    for x1, y1, x2, y2 in boxes:
        pixels[y1:y2, x1:x2] = 255
    Image.fromarray(pixels).save(tmp_path / "scene.png")
    found = Detector(rsd2.load_config("Fusion/cpu.yaml", ["INPUT.SCALE", 4]), find_blobs)(tmp_path / "scene.png")
    assert sorted(found.pred_boxes.tensor.tolist()) == sorted(boxes)
    assert found.image_size == size[::-1]
