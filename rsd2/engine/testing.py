"""Score a model on registered data sets."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.evaluation import DatasetEvaluator, inference_context
from detectron2.utils import comm

from rsd2.data.catalog import load_registered
from rsd2.data.dicts import labelled_pixels
from rsd2.data.settings import pixel_settings
from rsd2.engine.calibration import Crops, calibrate
from rsd2.engine.run_folder import FINAL_MODEL, REPORT, RunFolder
from rsd2.evaluation.evaluator import DetectionEvaluator
from rsd2.evaluation.occlusion import score_occlusion
from rsd2.evaluation.report import Report
from rsd2.evaluation.scores import format_chip_scores, format_occlusion
from rsd2.evaluation.thresholds import FEWEST_OBJECTS
from rsd2.modeling.contract import contract_of, thresholds_of
from rsd2.progress_bar import progress_bar
from rsd2.scene.chips import run_chips, score_chips
from rsd2.scene.detector import Detector
from rsd2.structures.detections import Detections

logger = logging.getLogger(__name__)

_FEWEST_IMAGES = 10

Results = dict[str, dict[str, Any]]  # each data set's scores
BuildEvaluator = Callable[[CfgNode, str], DatasetEvaluator]


def scores_folder(cfg: CfgNode, dataset: str) -> Path:
    """Return where a run keeps its scores.json for a data set."""
    return Path(cfg.OUTPUT_DIR) / "inference" / dataset


def score_run(
    cfg: CfgNode,
    model: torch.nn.Module,
    files: RunFolder,
    build_evaluator: BuildEvaluator | None = None,
    share: float = 1.0,
    crops: Crops | None = None,
) -> Results:
    """Score DATASETS.TEST and write the report. A user's `build_evaluator` takes the place of rsd2's scores.

    With the training `crops`, first calibrate the model on DATASETS.VAL, and store that.
    """
    folder = Path(cfg.OUTPUT_DIR)
    report = Report(folder.resolve().name, pixel_settings(cfg))
    results = {}
    if crops is not None and "instances" in contract_of(cfg).gives:
        for name in cfg.DATASETS.VAL[:1]:
            own_report = report if name in cfg.DATASETS.TEST else None
            results[name] = evaluate_model(cfg, model, name, own_report, share, crops)
        if comm.is_main_process():
            _store_thresholds(cfg, model, files)
    for name in cfg.DATASETS.TEST:
        if build_evaluator:
            results[name] = run_evaluator(cfg, model, name, build_evaluator(cfg, name))
            logger.info("Results on %s: %s", name, results[name])
        elif name not in results:
            results[name] = evaluate_model(cfg, model, name, report, share)
    results = {name: results[name] for name in cfg.DATASETS.TEST}
    if comm.is_main_process():
        report.add_losses(folder / "metrics.json")
        report.write(files.file(REPORT))
    if cfg.TEST.OCCLUSION and comm.is_main_process():
        return {name: scores | evaluate_occlusion(cfg, model, name) for name, scores in results.items()}
    return results


def run_evaluator(cfg: CfgNode, model: torch.nn.Module, dataset: str, evaluator: DatasetEvaluator) -> dict[str, Any]:
    """Return any Detectron2 evaluator's results. Images are read and tiled as by `predict`. The ranks divide them."""
    whole, classes = load_registered(dataset)
    records = whole[comm.get_rank() :: comm.get_world_size()]
    detector = Detector(cfg, model, labelled=True)
    evaluator.reset()
    if detector.finds_objects:
        for record, detections in _detect_each(detector, records, dataset):
            evaluator.process([record], [{"instances": detections.to_instances((record["height"], record["width"]))}])
    else:
        detector.quality = evaluator
        with inference_context(model):
            run_chips(detector, records, classes)
    return dict(evaluator.evaluate() or {})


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
        for record, detections in _detect_each(detector, records, dataset):
            evaluator.add(record["file_name"], detections)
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


def _detect_each(
    detector: Detector, records: list[dict[str, Any]], title: str
) -> Iterator[tuple[dict[str, Any], Detections]]:
    with inference_context(detector.model), detector.quickest_runtime(sum(map(labelled_pixels, records))):
        for record in progress_bar(records, title, unit="image", disable=not comm.is_main_process()):
            yield record, detector.detect(record["file_name"], area=record.get("labelled_area"))


def _store_thresholds(cfg: CfgNode, model: torch.nn.Module, files: RunFolder) -> None:
    if cfg.MODEL.THRESHOLDS:
        files.write_model(FINAL_MODEL, model, cfg)
        pairs = zip(cfg.MODEL.CLASS_NAMES, thresholds_of(cfg), strict=True)
        chosen = ", ".join(f"{name} {threshold:g}" for name, threshold in pairs)
        logger.info("Score thresholds, chosen on the validation images and stored in the model: %s", chosen)
    else:
        logger.warning(
            "No score thresholds were chosen: that takes %d objects in validation images, and a model that finds some. "
            "`predict` will use %g, so check its counts",
            FEWEST_OBJECTS,
            contract_of(cfg).usual_threshold,
        )
