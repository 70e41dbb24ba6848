"""Choose on the validation images what a trained model predicts with: its thresholds, and its precision."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.utils import comm
from torch.utils.data import Dataset

from rsd2.evaluation.evaluator import DetectionEvaluator
from rsd2.modeling.contract import may_use_int8
from rsd2.runtime.export import trace_graph
from rsd2.runtime.quantization import measure_ranges

logger = logging.getLogger(__name__)

_MOST_COST = 0.5  # of INT8, in points of VOC mAP
_WIDTHS = 1.0, 1.3  # of the ranges, tried in turn. Narrow ones round less, and wide ones clip less
_BATCHES = 8
_BATCH_SIZE = 8

Crops = Dataset[dict[str, Any]]


def forget_calibration(cfg: CfgNode) -> None:
    """Empty what suits only the weights that it was chosen for."""
    cfg.MODEL.THRESHOLDS = []
    cfg.MODEL.INT8.RANGES = []
    cfg.MODEL.INT8.THRESHOLDS = []


def calibrate(cfg: CfgNode, model: Any, crops: Crops, detect: Callable[[], DetectionEvaluator]) -> DetectionEvaluator:
    """Fill in MODEL.THRESHOLDS and MODEL.INT8, and return the detections in the precision that is chosen.

    Args:
        crops: those of training, on which INT8's ranges are measured.
        detect: runs the model over the validation images, in the precision that `cfg` then has.
    """
    exact = detect()
    cfg.MODEL.THRESHOLDS = _of_main_rank(exact.choose_thresholds())
    if not (cfg.MODEL.THRESHOLDS and may_use_int8(cfg)):  # too few objects for a threshold cannot show a cost either
        return exact
    ranges = _of_main_rank(_measure(model, crops))
    exact_ap = exact.mean_ap()
    for width in _WIDTHS:
        cfg.MODEL.INT8.RANGES = [[name, low * width, high * width] for name, low, high in ranges]
        quantized = detect()
        cost, thresholds = _of_main_rank((exact_ap - quantized.mean_ap(), quantized.choose_thresholds()))
        if cost < _MOST_COST and thresholds:
            logger.info("The model predicts in INT8, which changes its VOC mAP on val by %+.2f", -cost)
            cfg.MODEL.INT8.THRESHOLDS = thresholds
            return quantized
    logger.info("The model predicts in float32, since INT8 would change its VOC mAP on val by %+.2f", -cost)
    cfg.MODEL.INT8.RANGES = []
    return exact


def _measure(model: Any, crops: Crops) -> list[list[Any]]:
    graph = trace_graph(model, type(model).infer, len(model.pixel_mean), {})
    images = torch.stack([crops[number]["image"] for number in range(_BATCHES * _BATCH_SIZE)])
    return measure_ranges(
        graph, (x.numpy() for x in ((images - model.pixel_mean) / model.pixel_std).split(_BATCH_SIZE))
    )


def _of_main_rank(value: Any) -> Any:
    return comm.all_gather(value)[0]
