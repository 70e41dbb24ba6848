"""Join the default detector's network, loss and search under Detectron2's model contract."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY
from detectron2.structures import Instances
from torch import nn
from torch.nn import functional as F

from rsd2.errors import require_choice, require_share
from rsd2.modeling.contract import Contract, Tensors
from rsd2.modeling.dense import DenseDetector, output_size, rescale_batch
from rsd2.modeling.detector.hard_negatives import worst_false_positives
from rsd2.modeling.detector.heads import SHAPE_HEADS
from rsd2.modeling.detector.losses import Loss
from rsd2.modeling.detector.masks import MaskNetwork, as_probabilities, mask_losses, worst_false_pixels
from rsd2.modeling.detector.network import FusionNetwork
from rsd2.modeling.detector.outlines import as_instances, outlines_in, paint_maps
from rsd2.modeling.detector.search import RunNetwork, Search
from rsd2.modeling.detector.thin import traced, with_stout_boxes
from rsd2.modeling.nms import LEAST_VOTER, Views
from rsd2.modeling.pixels import grey_of, interleaved, rescaled_pixels
from rsd2.structures.geometries import GEOMETRIES
from rsd2.structures.pyramid import Pyramid

_TILE_CELLS = 512  # along a scene's tile. The network only ever sees windows of it


@META_ARCH_REGISTRY.register()
class CoarseToFineDetector(DenseDetector):
    """Runs one network at each level of a pyramid. MODEL.GEOMETRY chooses its shape head, or the mask head.

    Its state dict is the network's own, so a model file names no tensor `network.`.
    """

    @configurable
    def __init__(
        self,
        *,
        network: FusionNetwork | MaskNetwork,
        loss: Loss,
        search: Search,
        agreement: float = 0.0,
        most_aspect: float = 0.0,
        **kwargs: Any,
    ) -> None:
        """`rsd2.config.keys` explains MODEL.AGREEMENT and MODEL.MOST_ASPECT."""
        super().__init__(**kwargs)
        self.network = network
        self.loss = loss
        self.search = search
        self.agreement = agreement
        self.most_aspect = most_aspect
        self.size_divisibility = network.size_divisibility
        self.register_state_dict_post_hook(_drop_network_prefix)
        self.register_load_state_dict_pre_hook(_add_network_prefix)

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        shares = {key: cfg.MODEL[key] for key in ("CLOSER_THRESHOLD", "AGREEMENT", "CONTEXT_POWER")}
        for key, value in (shares | {"FUSION.UNLABELLED_WEIGHT": cfg.MODEL.FUSION.UNLABELLED_WEIGHT}).items():
            require_share(f"MODEL.{key}", value)
        head = SHAPE_HEADS[cfg.MODEL.GEOMETRY]
        pyramid = Pyramid.from_config(cfg)
        network = MaskNetwork(cfg) if cfg.MODEL.GEOMETRY == "outline" else FusionNetwork(cfg, head.extra_outputs)
        search = Search(
            pyramid=pyramid,
            head=head,
            stride=network.stride,
            size_divisibility=network.size_divisibility,
            closer_threshold=cfg.MODEL.CLOSER_THRESHOLD,
            overlap=cfg.TEST.OVERLAP,
            margin=cfg.MODEL.CLOSER_MARGIN,
            strip=cfg.MODEL.CLOSER_STRIP,
            context=cfg.MODEL.CONTEXT_POWER,
        )
        return super().from_config(cfg) | {
            "network": network,
            "loss": Loss(head, pyramid, cfg.MODEL.FUSION.UNLABELLED_WEIGHT, cfg.MODEL.BOX_WEIGHT),
            "search": search,
            "agreement": cfg.MODEL.AGREEMENT,
            "most_aspect": cfg.MODEL.MOST_ASPECT if cfg.MODEL.GEOMETRY == "oriented" else 0.0,
            "test_scales": cfg.MODEL.FUSION.TEST_SCALES,
        }

    @classmethod
    def contract(cls, cfg: CfgNode) -> Contract:
        require_choice("MODEL.GEOMETRY", cfg.MODEL.GEOMETRY, SHAPE_HEADS)
        zooms = [zoom for zoom in cfg.MODEL.FUSION.TEST_SCALES if isinstance(zoom, int | float)]  # building checks
        finest = re.fullmatch(r"s(\d+)", str(next(iter(cfg.MODEL.FUSION.IN_FEATURES), "")))
        stride = int(finest[1]) if finest else Contract.stride
        return Contract(
            geometry=GEOMETRIES[cfg.MODEL.GEOMETRY],
            is_disjoint=cfg.MODEL.GEOMETRY == "outline",
            learns=tuple(GEOMETRIES[name] for name in SHAPE_HEADS),
            pyramid=Pyramid.from_config(cfg),
            reports_false_positives=True,
            handles_unlabelled_classes=True,
            handles_unlabelled_pixels=True,
            quantizes=True,
            test_passes=0.5 * sum(zoom**2 for zoom in zooms),  # it skips half of a scene that is rich in objects
            usual_threshold=0.45,
            stride=stride,
            tile=_TILE_CELLS * stride,
            sections=("FUSION",),
        )

    @property
    def backbone(self) -> nn.Module:
        """The network's backbone, which pretrained weights and a stage's FREEZE know by this name."""
        return self.network.backbone

    @property
    def head(self) -> nn.Module:
        """The network's head, which a stage's FREEZE knows by this name."""
        return self.network.head

    def forward(self, inputs: list[dict[str, Any]]) -> Any:
        """Return the losses in training, and otherwise a dict with "instances" for each image.

        Args:
            inputs: as for `SingleStageDetector`. A training crop also has the "level", "visible_boxes" and
                "visible_sides" that `CropSampler` gives.
        """
        if not self.training:
            return [{"instances": self._detect(item)} for item in inputs]
        if self.most_aspect:
            inputs = [with_stout_boxes(item, self.most_aspect) for item in inputs]
        outputs = self.network(self.preprocess(inputs).tensor)
        with torch.autocast(self.device.type, enabled=False):
            if isinstance(self.network, MaskNetwork):
                self.false_positives = worst_false_pixels(outputs, inputs)
                return mask_losses(outputs, inputs)
            self.false_positives = worst_false_positives(outputs, inputs, self.suppression.head)
            return self.loss(outputs, inputs)

    def infer(self, images: torch.Tensor) -> Tensors:
        """Return "boxes" (B, N, columns), "scores" (B, N, K) and "closer" (B, 1, rows, columns), or only "masks"."""
        if isinstance(self.network, MaskNetwork):
            return {"masks": as_probabilities(self.network(images))}
        predictions, closer, *_ = self.network(images)
        shapes = self.suppression.head.decode(predictions.boxes, predictions.extras)
        return {"boxes": shapes, "scores": predictions.scores, "closer": closer.sigmoid()}

    def adapt_to_classes(self, stored: Tensors, stored_classes: Sequence[str], classes: Sequence[str]) -> Tensors:
        return self.network.adapt_to_classes(stored, stored_classes, classes)

    def onnx_metadata(self) -> dict[str, Any]:
        return super().onnx_metadata() | {"agreement": self.agreement, "most_aspect": self.most_aspect}

    def onnx_outputs(self, images: torch.Tensor) -> Tensors:
        """Return every level's candidates, for images at the finest. A graph cannot skip any ground."""
        images = (images - self.pixel_mean) / self.pixel_std
        if isinstance(self.network, MaskNetwork):
            return self.infer(images)
        boxes = []
        scores = []
        for level in range(self.search.pyramid.levels):
            factor = self.search.pyramid.step**level
            multiple = factor * self.size_divisibility
            below, right = ((multiple - side % multiple) % multiple for side in images.shape[2:])
            outputs = self.infer(F.avg_pool2d(F.pad(images, (0, right, 0, below)), factor))
            boxes.append(self.suppression.head.move(outputs["boxes"], (factor, factor)))
            scores.append(outputs["scores"] * self.search.fit_level(level, outputs["boxes"])[..., None])
            if level == 1 and self.search.context:
                scores[0] = self.search.in_context(scores[0], self._at_centers(outputs["closer"], boxes[0], factor))
        return {"boxes": torch.cat(boxes, dim=1), "scores": torch.cat(scores, dim=1)}

    def _at_centers(self, cells: torch.Tensor, shapes: torch.Tensor, factor: int) -> torch.Tensor:
        """Return the values (B, N) of a map (B, 1, rows, columns) under shapes of `factor` times its scale."""
        boxes = self.suppression.head.bounds(shapes) / (factor * self.search.stride)
        x, y = ((boxes[..., axis] + boxes[..., axis + 2]) / cells.shape[3 - axis] - 1 for axis in (0, 1))
        return F.grid_sample(cells, torch.stack([x, y], dim=2)[:, None], "nearest", "border", align_corners=False)[
            :, 0, 0
        ]

    def _detect(self, item: dict[str, Any]) -> Instances:
        # Doubtful candidates still vote, so that a box does not depend on the threshold.
        threshold = self.suppression.score_threshold
        suppress = replace(self.suppression, score_threshold=min(threshold, LEAST_VOTER))
        each = self.runtime.map if self.runtime else map
        image, run = item["image"], self._run
        if self.runtime and self.runtime.takes_pixels:
            image, run = interleaved(image), self._run_on_pixels
        if isinstance(self.network, MaskNetwork):
            return self._outline(item, image, run, each)
        windows = self.search(image, run, self.scale, self.test_scales, suppress.score_threshold, each)
        shapes, scores, zooms = map(torch.cat, zip(*windows, strict=True))
        views = Views(zooms, self.agreement) if self.agreement and len(set(self.test_scales)) > 1 else None
        instances, _ = suppress(shapes[:, None], scores, tuple(item["image"].shape[1:]), views)
        instances = instances[instances.scores >= threshold]
        if self.most_aspect:
            instances.pred_boxes.tensor = traced(item["image"], instances.pred_boxes.tensor, self.most_aspect)
        return suppress.head.resize(instances, *output_size(item))

    def _outline(self, item: dict[str, Any], image: torch.Tensor, run: RunNetwork, each: Any) -> Instances:
        image = image if self.runtime and self.runtime.takes_pixels else image.float()
        pixels = rescale_batch(image[None], self.scale * max(self.test_scales))[0]
        maps = paint_maps(pixels, lambda part, zoom: run(part, zoom / self.scale)[0]["masks"][0], self.search, each)
        outlines = outlines_in(maps, pixels.shape[1:], output_size(item), self.suppression)
        return as_instances(outlines, output_size(item), item.get("wants_masks", True)).to(self.device)

    def _run(self, image: torch.Tensor, zoom: float) -> tuple[Tensors, tuple[int, int]]:
        images = self.preprocess([{"image": image}], zoom)
        return (self.runtime or self.infer)(images.tensor), images.image_sizes[0]

    def _run_on_pixels(self, image: torch.Tensor, zoom: float) -> tuple[Tensors, tuple[int, int]]:
        pixels, size = rescaled_pixels(image, self.scale * zoom, self.size_divisibility, grey_of(self.pixel_mean))
        return self.runtime(pixels), size


def _drop_network_prefix(_: nn.Module, state: Tensors, prefix: str, *unused: Any) -> None:
    for name in [name for name in state if name.startswith(f"{prefix}network.")]:
        state[prefix + name.removeprefix(f"{prefix}network.")] = state.pop(name)


def _add_network_prefix(_: nn.Module, state: Tensors, prefix: str, *unused: Any) -> None:
    for name in [name for name in state if name.startswith(prefix)]:
        state[f"{prefix}network.{name.removeprefix(prefix)}"] = state.pop(name)
