"""Score a model on a registered data set."""

import logging
from pathlib import Path

import torch
from detectron2.config import CfgNode
from detectron2.evaluation import inference_context
from detectron2.utils import comm

from rsd2.data.catalog import load_registered
from rsd2.data.dicts import labelled_pixels
from rsd2.engine.calibration import Crops, calibrate
from rsd2.evaluation.evaluator import DetectionEvaluator
from rsd2.evaluation.occlusion import score_occlusion
from rsd2.evaluation.report import Report
from rsd2.evaluation.scores import format_chip_scores, format_occlusion
from rsd2.modeling.contract import thresholds_of
from rsd2.progress_bar import progress_bar
from rsd2.scene.chips import score_chips
from rsd2.scene.detector import Detector

logger = logging.getLogger(__name__)

_FEWEST_IMAGES = 10


def scores_folder(cfg: CfgNode, dataset: str) -> Path:
    """Return where a run keeps its scores.json for a data set."""
    return Path(cfg.OUTPUT_DIR) / "inference" / dataset


def evaluate_model(
    cfg: CfgNode,
    model: torch.nn.Module,
    dataset: str,
    report: Report | None = None,
    share: float = 1.0,
    calibrate_with: Crops | None = None,
) -> dict[str, float]:
    """Return the scalar scores, on the main rank, for an evenly spread `share` of the images. The ranks divide them.

    With the training crops to `calibrate_with`, its thresholds and its precision are first chosen on these images.
    """
    whole, classes = load_registered(dataset)
    count = min(len(whole), max(_FEWEST_IMAGES, round(share * len(whole))))
    chosen = [whole[number * len(whole) // count] for number in range(count)]
    records = chosen[comm.get_rank() :: comm.get_world_size()]
    detector = Detector(cfg, model, labelled=True)
    if not detector.finds_objects:
        with inference_context(model):
            scores = score_chips(detector, records, classes)
        logger.info("Scores on %s:\n%s", dataset, format_chip_scores(scores))
        if report:
            report.add_summary(dataset, scores)
        return scores

    def detect() -> DetectionEvaluator:
        folder = scores_folder(cfg, dataset)
        evaluator = DetectionEvaluator(dataset, folder, radius=cfg.TEST.RADIUS, _report=report, _records=chosen)
        detector.model_seconds = 0.0
        with inference_context(model), detector.quickest_runtime(sum(map(labelled_pixels, records))):
            for record in progress_bar(records, dataset, unit="image", disable=not comm.is_main_process()):
                path = record["file_name"]
                evaluator.add(path, detector.detect(path, area=record.get("labelled_area")))
        return evaluator

    evaluator = detect() if calibrate_with is None else calibrate(cfg, model, calibrate_with, detect)
    evaluator.thresholds = thresholds_of(cfg)
    results = evaluator.evaluate()
    scores = results.get("segm") or results.get("bbox", {})
    quality = detector.quality.evaluate().get("sr", {})
    if quality:
        logger.info("PSNR %.2f dB, SSIM %.4f", quality["PSNR"], quality["SSIM"])
        if report:
            report.add_summary(dataset, quality)
    return scores | quality | {"ms_per_image": 1000 * detector.model_seconds / max(1, len(records))}


def evaluate_occlusion(cfg: CfgNode, model: torch.nn.Module, dataset: str) -> dict[str, float]:
    """Return the occlusion benchmark's scores, as "haze-20/voc_mAP" and so on."""
    records, classes = load_registered(dataset)
    with inference_context(model):
        scores = score_occlusion(Detector(cfg, model, labelled=True), records, len(classes), cfg.TEST.OCCLUSION_LEVELS)
    logger.info("Scores on the hidden objects of %s:\n%s", dataset, format_occlusion(scores))
    return {f"{case}/{key}": value for case, values in scores.items() for key, value in values.items()}
