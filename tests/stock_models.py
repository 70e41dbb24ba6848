"""Tiny models of Detectron2's own kinds, as their users would have them: a YAML file and a checkpoint."""

import importlib.util

import torch
import yaml
from detectron2.checkpoint import DetectionCheckpointer
from detectron2.config import get_cfg
from detectron2.modeling import build_model

IS_COMPILED = importlib.util.find_spec("detectron2._C") is not None
LEVELS = ["res2", "res3", "res4", "res5"]
BASE = {
    "VERSION": 2,
    "INPUT": {"MIN_SIZE_TEST": 128, "MAX_SIZE_TEST": 200},
    "TEST": {"DETECTIONS_PER_IMAGE": 30},
    "MODEL": {
        "PIXEL_STD": [57.0, 57.0, 58.0],
        "BACKBONE": {"NAME": "build_resnet_fpn_backbone", "FREEZE_AT": 0},
        "RESNETS": {"OUT_FEATURES": LEVELS, "STEM_OUT_CHANNELS": 8, "RES2_OUT_CHANNELS": 16, "WIDTH_PER_GROUP": 4},
        "FPN": {"IN_FEATURES": LEVELS, "OUT_CHANNELS": 16},
        "ANCHOR_GENERATOR": {"SIZES": [[16], [32], [64], [128], [256]]},
        "RPN": {"IN_FEATURES": ["p2", "p3", "p4", "p5", "p6"], "PRE_NMS_TOPK_TEST": 40, "POST_NMS_TOPK_TEST": 40},
        "ROI_HEADS": {"NAME": "StandardROIHeads", "IN_FEATURES": ["p2", "p3", "p4", "p5"], "NUM_CLASSES": 3},
        "ROI_BOX_HEAD": {"NAME": "FastRCNNConvFCHead", "NUM_FC": 1, "FC_DIM": 32, "POOLER_RESOLUTION": 4},
    },
}
KINDS = {
    "faster": "",
    "rgb": "INPUT: {FORMAT: RGB}",
    "cascade": "MODEL: {ROI_HEADS: {NAME: CascadeROIHeads}, ROI_BOX_HEAD: {CLS_AGNOSTIC_BBOX_REG: True}}",
    "mask": "MODEL: {MASK_ON: True, ROI_MASK_HEAD: {NUM_CONV: 1, CONV_DIM: 8, POOLER_RESOLUTION: 7}}",
    "retina": """MODEL:
  META_ARCHITECTURE: RetinaNet
  BACKBONE: {NAME: build_retinanet_resnet_fpn_backbone}
  FPN: {IN_FEATURES: [res3, res4, res5]}
  ROI_HEADS: {NUM_CLASSES: 80}
  RETINANET: {NUM_CLASSES: 3, NUM_CONVS: 1, PRIOR_PROB: 0.3}
  ANCHOR_GENERATOR:
    SIZES: !!python/object/apply:eval ["[[side, side * 2**(1 / 2)] for side in [16, 32, 64, 128, 256]]"]
""",
    "rotated": """MODEL:
  PROPOSAL_GENERATOR: {NAME: RRPN}
  ANCHOR_GENERATOR: {NAME: RotatedAnchorGenerator, ANGLES: [[-30, 45]]}
  RPN: {BBOX_REG_WEIGHTS: [1, 1, 1, 1, 1]}
  ROI_HEADS: {NAME: RROIHeads}
  ROI_BOX_HEAD: {POOLER_TYPE: ROIAlignRotated, BBOX_REG_WEIGHTS: [10, 10, 5, 5, 1]}
""",
}


def write_stock_model(folder, kind):
    """Writes their.yaml and their.pth, and returns the config as Detectron2 itself reads it."""
    (folder / "base.yaml").write_text(yaml.safe_dump(BASE))
    (folder / "their.yaml").write_text(f"_BASE_: base.yaml\n{KINDS[kind]}")
    cfg = get_cfg()
    cfg.merge_from_file(str(folder / "their.yaml"))
    cfg.merge_from_list(["MODEL.DEVICE", "cpu", "MODEL.WEIGHTS", str(folder / "their.pth")])
    torch.manual_seed(0)
    model = build_model(cfg)
    for name, weight in model.named_parameters():  # or the scores would hardly differ, and tie
        if name.endswith(("cls_score.weight", "objectness_logits.weight", "mask_head.predictor.weight")):
            weight.data *= 4 if "mask" not in name else 300
    DetectionCheckpointer(model, str(folder)).save("their")
    return cfg
