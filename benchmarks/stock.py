"""A stock Mask R-CNN through `rsd2 predict` and through SAHI (pip install sahi), on NWPU VHR-10.

Detectron2's own trainer trains it, on crops of the train split. Both tools then cut val images into tiles of that
size, with the same overlap and threshold. What is finished in the output folder is kept. docs/detectron2.md has the
table that this prints.
"""

import argparse
import os
from pathlib import Path

from detectron2.config import CfgNode, get_cfg
from detectron2.data import DatasetCatalog
from detectron2.engine import DefaultTrainer
from suite import PREDICT, ROOT, Trial
from tabulate import tabulate

from rsd2.data.benchmarks.nwpu_vhr10 import NWPU_VHR10
from rsd2.data.catalog import register_benchmarks
from rsd2.engine.weights import load_backbone

TILE = 320
LEVELS = ["res2", "res3", "res4", "res5"]
SETTINGS = {
    "MODEL": {
        "DEVICE": "cpu",
        "MASK_ON": True,
        "PIXEL_MEAN": [123.675, 116.28, 103.53],
        "PIXEL_STD": [58.395, 57.12, 57.375],
        "BACKBONE": {"NAME": "build_resnet_fpn_backbone"},
        "RESNETS": {"DEPTH": 18, "RES2_OUT_CHANNELS": 64, "OUT_FEATURES": LEVELS},
        "FPN": {"IN_FEATURES": LEVELS[1:], "OUT_CHANNELS": 64, "NORM": "GN"},
        "ANCHOR_GENERATOR": {"SIZES": [[32, 48], [80, 112], [160, 224]]},
        "RPN": {
            "IN_FEATURES": ["p3", "p4", "p5"],
            "PRE_NMS_TOPK_TRAIN": 300,
            "POST_NMS_TOPK_TRAIN": 100,
            "PRE_NMS_TOPK_TEST": 300,
            "POST_NMS_TOPK_TEST": 100,
        },
        "ROI_HEADS": {
            "NAME": "StandardROIHeads",
            "IN_FEATURES": ["p3", "p4", "p5"],
            "NUM_CLASSES": 10,
            "BATCH_SIZE_PER_IMAGE": 48,
        },
        "ROI_BOX_HEAD": {"NAME": "FastRCNNConvFCHead", "NUM_FC": 1, "FC_DIM": 512, "POOLER_RESOLUTION": 7},
        "ROI_MASK_HEAD": {"NUM_CONV": 2, "CONV_DIM": 64, "NORM": "GN"},
    },
    "INPUT": {
        "FORMAT": "RGB",
        "MASK_FORMAT": "bitmask",
        "CROP": {"ENABLED": True, "TYPE": "absolute", "SIZE": [TILE, TILE]},
        "MIN_SIZE_TRAIN": [TILE],
        "MIN_SIZE_TEST": TILE,
        "MAX_SIZE_TEST": TILE,
    },
    "DATASETS": {"TRAIN": ["wholly_outlined"]},
    "DATALOADER": {"NUM_WORKERS": 0},
    "SOLVER": {"IMS_PER_BATCH": 4, "BASE_LR": 0.01, "WARMUP_ITERS": 100, "LR_SCHEDULER_NAME": "WarmupCosineLR"},
    "SEED": 0,
}


def train(folder: Path, steps: int) -> None:
    register_benchmarks()
    records = DatasetCatalog.get("nwpu_vhr10_outlined_train")
    outlined = [record for record in records if all("segmentation" in item for item in record["annotations"])]
    DatasetCatalog.register("wholly_outlined", lambda: outlined)  # as Detectron2's loader needs for masks
    cfg = get_cfg()
    cfg.merge_from_other_cfg(CfgNode(SETTINGS))
    cfg.merge_from_list(["SOLVER.MAX_ITER", steps, "OUTPUT_DIR", str(folder)])
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text(cfg.dump())
    trainer = DefaultTrainer(cfg)
    load_backbone(trainer.model.backbone.bottom_up, "timm/resnet18.a1_in1k")
    trainer.train()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/stock"))
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--train-only", action="store_true", help="so that the timing can wait for a quiet machine")
    args = parser.parse_args()
    folder = args.output.resolve()
    if not (folder / "model_final.pth").exists():
        train(folder, args.steps)
    if args.train_only:
        return
    data = Path(os.environ.get("DETECTRON2_DATASETS", "datasets")).resolve() / "NWPU VHR-10 dataset"
    trial = Trial(ROOT, data, folder, minutes=0, split="val")
    shared = "--config-file", folder / "config.yaml", "--tile", TILE, "--classes", ",".join(NWPU_VHR10.classes)
    rows = []
    for masks in (False, True):
        options = *shared, "--set", "MODEL.MASK_ON", masks
        ours = trial.scores(
            f"rsd2-{masks}", ("-c", PREDICT), *options, "--overlap", TILE // 5, "--score-threshold", 0.05
        )
        theirs = trial.scores(f"sahi-{masks}", (ROOT / "benchmarks/sahi_predict.py",), *options)
        for name, scores in (("rsd2", ours), ("SAHI", theirs)):
            rows.append([f"{name}, {'masks' if masks else 'boxes'}", *map(scores.get, ("speed", "AP50", "AP"))])
    print(tabulate(rows, ["val", "megapixels a second", "AP50", "AP"], "github", floatfmt=".3g"))


if __name__ == "__main__":
    main()
