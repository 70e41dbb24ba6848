"""The default detector. It looks at a whole image from afar, and closely only where small objects may be."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY
from torch import nn
from torch.nn import functional as F

from rsd2.errors import Rsd2Error, require_choice
from rsd2.modeling.contract import Contract, FalseAlarm, Tensors
from rsd2.modeling.meta_arch.fusion import FusionDetector, Predictions, labelled_share
from rsd2.modeling.meta_arch.single_stage import flatten_maps, output_size
from rsd2.modeling.nms import LEAST_VOTER, Views
from rsd2.modeling.windows import CellMask, Windows
from rsd2.structures.geometries import GEOMETRIES
from rsd2.structures.pyramid import Pyramid

# In the network's pixels.
_TILE = 4096  # of a scene. The network only ever sees windows of it
_WINDOW = 960
_MARGIN = 16  # around the likely cells

# From these chances, a cell with no object is a false alarm.
_LEAST_ALARM = 0.3
_LEAST_CLOSER_ALARM = 0.1

_OBJECTNESS_WEIGHT = 2.0  # times the fusion detector's
_CLOSER_WEIGHT = 0.2
_FEWEST_CLOSER_CELLS = 20  # as a divisor, so that a batch with few objects takes no huge step


class Candidates(NamedTuple):
    """Scored shapes before suppression, in the image's pixels."""

    shapes: torch.Tensor  # (N, columns)
    scores: torch.Tensor  # (N, K)
    zooms: torch.Tensor  # (N,) the entry of MODEL.FUSION.TEST_SCALES at which each was found


@META_ARCH_REGISTRY.register()
class CoarseToFineDetector(FusionDetector):
    """The fusion detector's network, run at each level of a pyramid (after AutoFocus, Najibi et al. 2019).

    Coarse levels find the large objects. Level 1 also gives each of its cells the chance that a small object lies
    there, and the finest level, which has nearly all the pixels, runs only in windows around the likely cells.
    MODEL.GEOMETRY chooses its shape head.
    """

    cell_count_power = -0.75

    @configurable
    def __init__(
        self, *, pyramid: Pyramid, closer_threshold: float, overlap: int, agreement: float = 0.0, **kwargs: Any
    ) -> None:
        """
        Args:
            closer_threshold: the finest level skips the cells whose chance is lower.
            overlap: between windows that cut through likely cells, in the finest level's pixels.
            agreement: the share of its score that a detection loses if only one of several test scales has it.
        """
        super().__init__(**kwargs)
        for key, value in {"CLOSER_THRESHOLD": closer_threshold, "AGREEMENT": agreement}.items():
            if not 0 <= value <= 1:
                raise Rsd2Error(f"MODEL.{key} must be within 0 and 1, but is {value}")
        if self.shape_head.extra_outputs and (self.test_flips or self.loss != "quality"):
            raise Rsd2Error("oriented boxes need MODEL.FUSION.LOSS quality, and no MODEL.FUSION.TEST_FLIPS")
        self.pyramid = pyramid
        self.closer_threshold = closer_threshold
        self.overlap = overlap
        self.agreement = agreement
        self.closer_predictor = nn.Conv2d(self.head.towers[0][0].out_channels, 1, 1)  # type: ignore[index]
        nn.init.zeros_(self.closer_predictor.weight)
        # A chance of 0.18, so that a model which has hardly learnt this map looks closely everywhere.
        self.closer_predictor.bias = nn.Parameter(torch.tensor([-1.5]))
        self.extra_predictors = nn.ModuleList()
        outputs = self.shape_head.extra_outputs * len(self.anchors) // len(self.strides)
        for tower in self.head.towers if outputs else ():
            predictor = nn.Conv2d(tower[0].out_channels, outputs, 1)  # type: ignore[index]
            nn.init.normal_(predictor.weight, std=0.03)
            self.extra_predictors.append(predictor)

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        return super().from_config(cfg) | {
            "pyramid": Pyramid.from_config(cfg),
            "closer_threshold": cfg.MODEL.CLOSER_THRESHOLD,
            "overlap": cfg.TEST.OVERLAP,
            "agreement": cfg.MODEL.AGREEMENT,
        }

    @classmethod
    def contract(cls, cfg: CfgNode) -> Contract:
        passes = 0.5 * super().contract(cfg).test_passes  # as on scenes that are rich in objects
        require_choice("MODEL.GEOMETRY", cfg.MODEL.GEOMETRY, GEOMETRIES)
        geometry = GEOMETRIES[cfg.MODEL.GEOMETRY]
        return Contract(
            geometry=geometry,
            fits_pyramid=True,
            heeds_unlabelled=True,
            test_passes=passes,
            usual_threshold=0.45,
            tile=_TILE,
        )

    def forward(self, inputs: list[dict[str, Any]]) -> Any:
        """As for any `SingleStageDetector`. A training crop of level 1 also has "closer_boxes", around the objects
        that the finest level answers for."""
        if self.training:
            maps, extras, closer = self._maps(self.preprocess(inputs).tensor)
            with torch.autocast(self.device.type, enabled=False):
                finest = maps[0].detach().float().unflatten(1, (-1, 5 + self.num_classes)).movedim(2, -1)
                shares = labelled_share(finest[..., 5:], inputs).mean(dim=1)  # (B, rows, columns)
                objectness = finest[..., 4].amax(dim=1)
                self.false_alarms = list(self._false_alarms(objectness, closer.detach(), shares, inputs))
                losses = self.losses(self._predictions(maps, extras), inputs)
                losses["loss_conf"] = _OBJECTNESS_WEIGHT * losses["loss_conf"]
                return losses | {"loss_closer": self._closer_loss(closer, shares, inputs)}
        # Doubtful candidates still vote, so that a box does not depend on the threshold.
        threshold = self.suppression.score_threshold
        suppress = replace(self.suppression, score_threshold=min(threshold, LEAST_VOTER))
        results = []
        for item in inputs:
            shapes, scores, zooms = map(torch.cat, zip(*self._search(item["image"]), strict=True))
            views = Views(zooms, self.agreement) if self.agreement and len(set(self.test_scales)) > 1 else None
            instances, _ = suppress(shapes[:, None], scores, tuple(item["image"].shape[1:]), views)
            instances = instances[instances.scores >= threshold]
            results.append({"instances": self.shape_head.resize(instances, *output_size(item))})
        return results

    def infer(self, images: torch.Tensor) -> Tensors:
        """The "boxes" and "scores" of `decode`, and the chances (B, 1, rows, columns) of "closer"."""
        maps, extras, closer = self._maps(images)
        boxes, scores = self.decode(self.predict(images) if self.test_flips else self._predictions(maps, extras))
        return {"boxes": boxes, "scores": scores, "closer": closer.sigmoid()}

    def onnx_metadata(self) -> dict[str, Any]:
        return super().onnx_metadata() | {"agreement": self.agreement}

    def onnx_outputs(self, images: torch.Tensor) -> Tensors:
        """Every level's candidates, for images at the finest. A graph cannot skip ground, so this one skips none."""
        images = (images - self.pixel_mean) / self.pixel_std
        boxes = []
        scores = []
        for level in range(self.pyramid.levels):
            factor = self.pyramid.step**level
            multiple = factor * self.size_divisibility
            below, right = ((multiple - side % multiple) % multiple for side in images.shape[2:])
            outputs = self.infer(F.avg_pool2d(F.pad(images, (0, right, 0, below)), factor))
            boxes.append(self.shape_head.move(outputs["boxes"], (factor, factor)))
            scores.append(outputs["scores"] * self._answers_for(level, outputs["boxes"])[..., None])
        return {"boxes": torch.cat(boxes, dim=1), "scores": torch.cat(scores, dim=1)}

    def _maps(self, images: torch.Tensor) -> tuple[list[torch.Tensor], list[torch.Tensor], torch.Tensor]:
        """Each scale's raw outputs, the shape head's extra ones, and the logits of a closer look."""
        features = self.backbone(images)
        hidden = self.head.hidden([features[name] for name in self.in_features])
        extras = [predictor(x) for predictor, x in zip(self.extra_predictors, hidden, strict=False)]
        return self.head.predict(hidden), extras, self.closer_predictor(hidden[0]).float()

    def _predictions(self, maps: list[torch.Tensor], extras: list[torch.Tensor]) -> Predictions:
        predictions = self.interpret(maps)
        return (
            predictions._replace(extras=flatten_maps(extras, self.shape_head.extra_outputs)) if extras else predictions
        )

    def _answers_for(self, level: int, shapes: torch.Tensor) -> torch.Tensor:
        """Which of the shapes (..., columns), in a level's own pixels, have bounds of a size for that level."""
        boxes = self.shape_head.bounds(shapes)
        least, largest = self.pyramid.limits(level)
        areas = (boxes[..., 2] - boxes[..., 0]) * (boxes[..., 3] - boxes[..., 1])
        return (areas >= least**2) & (areas <= largest**2)

    def _closer_loss(self, logits: torch.Tensor, shares: torch.Tensor, inputs: list[dict[str, Any]]) -> torch.Tensor:
        """Plain cross-entropy, so that the map holds true chances. A cell is positive if a small object touches it.

        The others count by their `labelled_share`.
        """
        crops = [number for number, item in enumerate(inputs) if "closer_boxes" in item]
        logits = logits[crops, 0]
        targets = torch.zeros_like(logits)
        for target, crop in zip(targets, crops, strict=True):
            target.copy_(_touched(target, inputs[crop]["closer_boxes"].tensor / self.strides[0]))
        entropy = F.binary_cross_entropy_with_logits(logits, targets, shares[crops].maximum(targets), reduction="sum")
        return _CLOSER_WEIGHT * entropy / targets.sum().clamp(min=_FEWEST_CLOSER_CELLS)

    def _false_alarms(
        self, objectness: torch.Tensor, closer: torch.Tensor, shares: torch.Tensor, inputs: list[dict[str, Any]]
    ) -> Iterator[FalseAlarm]:
        """In each crop, the cell away from all labels that looks most like an object, from near and from afar."""
        stride = self.strides[0]
        for crop, item in enumerate(inputs):
            if "level" not in item:
                continue
            boxes = torch.cat([self.shape_head.bounds(item["instances"].gt_boxes.tensor), item["ignore_boxes"].tensor])
            is_labelled = _touched(objectness[crop], boxes / stride + torch.tensor([-1, -1, 1, 1]))
            looks = [(item["level"], objectness[crop], _LEAST_ALARM)]
            if item["level"] == 1:
                looks.append((0, closer[crop, 0], _LEAST_CLOSER_ALARM))
            for level, logits, least in looks:
                chance, cell = (logits.sigmoid() * shares[crop]).masked_fill(is_labelled, 0).flatten().max(dim=0)
                if chance >= least:
                    row, column = divmod(int(cell), logits.shape[1])
                    yield FalseAlarm(crop, level, (column + 0.5) * stride, (row + 0.5) * stride)

    def _search(self, image: torch.Tensor) -> Iterator[Candidates]:
        """The candidates of each window: for each test scale, from the coarsest level to the finest."""
        cell = self.strides[0] / (self.scale * self.pyramid.zoom(1))  # level 1's, in the image's pixels
        everywhere = CellMask(image.shape[1:], cell, True)
        likely = CellMask(image.shape[1:], cell, self.pyramid.levels == 1 or self.closer_threshold == 0)
        each = self.runtime.map if self.runtime else map
        # The largest scale goes first, so that it is spared the ground that only a vaguer look finds likely.
        for test_scale in sorted(self.test_scales, reverse=True):
            for level in reversed(range(self.pyramid.levels)):
                zoom = test_scale * self.pyramid.zoom(level)
                windows = self._plan(likely if level == 0 else everywhere, zoom)
                results = each(partial(self._run_window, image, level, zoom), windows.bounds)
                for number, (shapes, scores, likely_places) in enumerate(results):
                    if level == 1:
                        likely.mark(likely_places)
                    boxes = self.shape_head.bounds(shapes)
                    centers = ((boxes[:, :2] + boxes[:, 2:]) / 2).detach().cpu().numpy()
                    is_own = torch.from_numpy(windows.owns(number, centers))
                    scores = scores[is_own]
                    yield Candidates(shapes[is_own], scores, scores.new_full((len(scores),), test_scale))

    def _plan(self, mask: CellMask, zoom: float) -> Windows:
        """The windows in which the network sees the marked ground, at this zoom."""
        pixel = 1 / (self.scale * zoom)  # of the network, in the image's
        reach = _MARGIN + min(self.overlap * zoom, 1.5 * self.pyramid.sides[1]) / 2
        lengths = {"block": _WINDOW, "margin": _MARGIN, "reach": reach, "multiple": self.size_divisibility}
        return mask.cover(**{name: length * pixel for name, length in lengths.items()})

    def _run_window(
        self, image: torch.Tensor, level: int, zoom: float, window: np.ndarray
    ) -> tuple[torch.Tensor, torch.Tensor, np.ndarray]:
        """A window's candidates' shapes and scores, and the x, y (M, 2) of its cells that deserve a closer look."""
        x1, y1, x2, y2 = window.tolist()
        images = self.preprocess([{"image": image[:, y1:y2, x1:x2]}], zoom)
        outputs = (self.runtime or self.infer)(images.tensor)
        shapes = outputs["boxes"][0]
        scores = outputs["scores"][0]
        rows = (scores.amax(dim=1) >= min(self.suppression.score_threshold, LEAST_VOTER)).nonzero()[:, 0]
        rows = rows[self._answers_for(level, shapes[rows]) & shapes[rows].isfinite().all(dim=1)]
        ratio = np.array([x2 - x1, y2 - y1]) / images.image_sizes[0][::-1]
        shapes = self.shape_head.move(shapes[rows], tuple(ratio), (x1, y1))
        cells = (outputs["closer"][0, 0] >= self.closer_threshold).nonzero().flip(1).cpu().numpy()
        return shapes, scores[rows], (cells + 0.5) * self.strides[0] * ratio + (x1, y1)


def _touched(like: torch.Tensor, boxes: torch.Tensor) -> torch.Tensor:
    """Which cells of a map (rows, columns) the boxes (M, 4) touch. They are in cells."""
    y, x = (torch.arange(count, device=like.device) for count in like.shape)
    x1, y1, x2, y2 = boxes.to(like.device).split(1, dim=1)
    in_rows = (y1 < y + 1) & (y2 > y)  # (M, rows)
    in_columns = (x1 < x + 1) & (x2 > x)
    return in_rows.T.float() @ in_columns.float() > 0
