"""Score a model on a registered data set."""

from pathlib import Path

import torch
from detectron2.config import CfgNode
from detectron2.evaluation import inference_context
from detectron2.utils import comm
from tqdm import tqdm

from rsd2.data.catalog import load_registered
from rsd2.evaluation.evaluator import DetectionEvaluator
from rsd2.scene.detector import Detector


def evaluate_model(cfg: CfgNode, model: torch.nn.Module, dataset: str) -> dict[str, float]:
    """The scalar scores, on the main rank. Every rank takes a share of the images."""
    records = load_registered(dataset)[0][comm.get_rank() :: comm.get_world_size()]
    evaluator = DetectionEvaluator(dataset, Path(cfg.OUTPUT_DIR) / "inference" / dataset)
    detect = Detector(cfg, model)
    with inference_context(model):
        for record in tqdm(records, dataset, unit="image", mininterval=5, delay=2, disable=not comm.is_main_process()):
            evaluator.process([record], [{"instances": detect(record["file_name"])}])
    return evaluator.evaluate().get("bbox", {})
