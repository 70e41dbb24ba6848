"""A model of known answers, and scenes for it."""

import cv2
import numpy as np
import torch
from detectron2.structures import Boxes, Instances, RotatedBoxes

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


class FindOriented(FindBlobs):
    """The least rectangle around each bright blob."""

    def find(self, item):
        pixels = (item["image"][0].numpy() > 127).astype(np.uint8)
        self.shapes.append(pixels.shape)
        outlines = cv2.findContours(pixels, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
        rectangles = [
            (x + 0.5, y + 0.5, w + 1, h + 1, -turn) for (x, y), (w, h), turn in map(cv2.minAreaRect, outlines)
        ]
        boxes = RotatedBoxes(torch.tensor(rectangles))
        boxes.scale(item["width"] / pixels.shape[1], item["height"] / pixels.shape[0])
        classes = torch.zeros(len(boxes), dtype=torch.int64)
        return Instances(pixels.shape, pred_boxes=boxes, scores=boxes.area() / 1e4, pred_classes=classes)


class FindPoints(FindBlobs):
    """A point near each blob's centre. It depends on the tile, so that tiles disagree."""

    def find(self, item):
        instances = super().find(item)
        instances.pred_points = instances.pred_boxes.get_centers() + 0.5 * (len(self.shapes) % 2)
        return instances


class FindMasks(FindBlobs):
    """Each bright blob's own pixels, as Mask R-CNN would give them."""

    def find(self, item):
        instances = super().find(item)
        blobs = cv2.connectedComponents((item["image"][0].numpy() > 127).astype(np.uint8), connectivity=4)[1]
        instances.pred_masks = torch.from_numpy(blobs == np.arange(1, len(instances) + 1)[:, None, None])
        return instances


def stand_in_with_masks(**options):
    opts = ["MODEL.CLASS_NAMES", ["even", "odd"], "MODEL.DEVICE", "cpu", "MODEL.MASK_ON", True]
    return Detector(rsd2.load_config("Base.yaml", opts), FindMasks(), options=TileOptions(**options))


def stand_in_for(geometry, **options):
    opts = ["MODEL.CLASS_NAMES", ["small ship", "odd"], "MODEL.DEVICE", "cpu", "MODEL.GEOMETRY", geometry]
    model = {"upright": FindBlobs, "oriented": FindOriented, "point": FindPoints}[geometry]()
    return Detector(rsd2.load_config("CoarseToFine/cpu.yaml", opts), model, options=TileOptions(**options))


def stand_in(*opts, **options):
    cfg = rsd2.load_config("Fusion/cpu.yaml", ["MODEL.CLASS_NAMES", ["=even", "odd"], "MODEL.DEVICE", "cpu", *opts])
    return Detector(cfg, FindBlobs(), options=TileOptions(**options))


def paint(boxes, width, height):
    """(1, height, width), with a texture so that no tile is blank."""
    pixels = np.indices((height, width)).sum(axis=0).astype(np.uint8) % 50 + 1
    for x1, y1, x2, y2 in boxes:
        pixels[y1:y2, x1:x2] = 255
    return pixels[None]
