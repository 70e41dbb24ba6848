"""A model of known answers, and scenes for it."""

import cv2
import numpy as np
import torch
from detectron2.structures import Boxes, Instances

import rsd2
from rsd2.scene.detector import Detector, TileOptions


class FindBlobs:
    """A box for each bright blob. Its class depends on the tile's size, so that tiles disagree."""

    device = torch.device("cpu")

    def __init__(self):
        self.shapes = []

    def __call__(self, inputs):
        return [{"instances": self.find(item)} for item in inputs]

    def find(self, item):
        pixels = (item["image"][0].numpy() > 127).astype(np.uint8)
        self.shapes.append(pixels.shape)
        x, y, width, height = cv2.connectedComponentsWithStats(pixels, connectivity=4)[2][1:, :4].T
        boxes = Boxes(torch.tensor(np.column_stack([x, y, x + width, y + height])))
        boxes.scale(item["width"] / pixels.shape[1], item["height"] / pixels.shape[0])
        classes = torch.full((len(x),), int(pixels.sum()) % 2)
        return Instances(pixels.shape, pred_boxes=boxes, scores=torch.rand(len(x)) / 2 + 0.5, pred_classes=classes)


def stand_in(*opts, **options):
    cfg = rsd2.load_config("Fusion/cpu.yaml", ["MODEL.CLASS_NAMES", ["=even", "odd"], "MODEL.DEVICE", "cpu", *opts])
    return Detector(cfg, FindBlobs(), options=TileOptions(**options))


def paint(boxes, width, height):
    """(1, height, width), with a texture so that no tile is blank."""
    pixels = np.indices((height, width)).sum(axis=0).astype(np.uint8) % 50 + 1
    for x1, y1, x2, y2 in boxes:
        pixels[y1:y2, x1:x2] = 255
    return pixels[None]
