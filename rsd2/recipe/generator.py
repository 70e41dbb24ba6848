"""Put a generator before a trained detector, for imagery four times as coarse as that which it learnt from.

projects/EESRGAN/README.md gives the reasons for these settings.
"""

from collections.abc import Sequence
from typing import Any

from detectron2.config import CfgNode

from rsd2.config.overrides import Draft
from rsd2.errors import Rsd2Error
from rsd2.modeling.contract import contract_of
from rsd2.modeling.super_resolution.networks import FACTOR

_SHARED: dict[str, Any] = {
    "INPUT.LOW_RES.FACTOR": FACTOR,
    "MODEL.SR.WIDTH": 32,
    "MODEL.SR.BLOCKS": 2,
    "MODEL.SR.EDGE_WIDTH": 8,
    "MODEL.SR.EDGE_BLOCKS": 1,
    "MODEL.SR.RESIDUAL": True,
    "MODEL.SR.BFLOAT16": True,
    "MODEL.SR.LOSS.PERCEPTUAL": 0.0,
    "MODEL.SR.LOSS.ADVERSARIAL": 0.0,
    "MODEL.SR.LOSS.CONTENT": 1.0,
    "SOLVER.OPTIMIZER": "Muon",
    "SOLVER.LR_SCHEDULER_NAME": "WarmupCosineLR",
    "SOLVER.WARMUP_ITERS": 20,
}
_PIXEL_LOSSES = ["loss_content", "loss_image", "loss_edge"]
_PIXEL_STAGE = {"NAME": "pixels", "FREEZE": ["detector"], "LOSSES": _PIXEL_LOSSES, "LEVELS": 1}
_PIXELS = {
    "INPUT.SAMPLER.SCALE_JITTER": 1.0,  # crops of one size go through the generator together
    "SOLVER.BASE_LR": 0.005,
    "SOLVER.IMS_PER_BATCH": 12,
    "SOLVER.MAX_ITER": 1000,
    "SOLVER.STAGES": [_PIXEL_STAGE],
}
_GAN = {  # with the weights of equation 10
    "INPUT.SAMPLER.SCALE_JITTER": 1.0,
    "MODEL.SR.NETWORK": "esrgan",
    "MODEL.SR.DISCRIMINATOR_WIDTH": 16,
    "MODEL.SR.LOSS.PERCEPTUAL": 1.0,
    "MODEL.SR.LOSS.ADVERSARIAL": 0.001,
    "MODEL.SR.LOSS.CONTENT": 0.01,
    "MODEL.SR.PERCEPTUAL.NETWORK": "resnet18",
    "MODEL.SR.PERCEPTUAL.WEIGHTS": "timm/resnet18.tv_in1k",
    "SOLVER.BASE_LR": 0.005,
    "SOLVER.GENERATOR_LR_FACTOR": 0.3,
    "SOLVER.IMS_PER_BATCH": 8,
    "SOLVER.MAX_ITER": 300,
    "SOLVER.STAGES": [{"NAME": "gan", "FREEZE": ["detector"], "LEVELS": 1}],
}
_FROZEN = {
    "INPUT.SAMPLER.SCALE_JITTER": 1.0,
    "MODEL.SR.DETECTION_WEIGHT": 0.4,
    "MODEL.SR.FROZEN_DETECTOR_TEACHES": True,
    "SOLVER.BASE_LR": 0.003,
    "SOLVER.GENERATOR_LR_FACTOR": 0.6,
    "SOLVER.MAX_ITER": 300,
    "SOLVER.STAGES": [{"NAME": "frozen", "FREEZE": ["detector"]}],
}
_JOINT = {
    "INPUT.SAMPLER.SCALE_JITTER": 1.15,
    "MODEL.SR.DETECTION_WEIGHT": 0.1,
    "SOLVER.BASE_LR": 0.003,
    "SOLVER.GENERATOR_LR_FACTOR": 0.3,
    "SOLVER.MAX_ITER": 300,
    "SOLVER.STAGES": [],
}
# For each choice of --super-resolve. The others start from the generator of the first.
SETTINGS: dict[str, dict[str, Any]] = {
    "pixels": _SHARED | _PIXELS,
    "gan": _SHARED | _GAN,
    "frozen": _SHARED | _FROZEN,
    "joint": _SHARED | _JOINT,
}
# Where the detector does not run, crops have this side in the true image, whatever the detector's scale.
_TRUE_CROPS = {"pixels": 88, "gan": 64}


def add_generator(draft: Draft, use: str, trained: CfgNode, classes: Sequence[str]) -> None:
    """Change a detector's config into that of the detector behind a generator.

    Args:
        use: a key of SETTINGS.
        trained: the config in the detector's file. It is not fitted to the data, which must have its `classes`.
    """
    cfg = draft.cfg
    contract = contract_of(cfg)
    if "instances" not in contract.gives or "sr_image" in contract.gives:
        raise Rsd2Error(f"{cfg.MODEL.WEIGHTS} super-resolves already. To train it further, leave out --super-resolve")
    if cfg.MODEL.GEOMETRY != trained.MODEL.GEOMETRY:
        raise Rsd2Error(f"the detector's geometry is {trained.MODEL.GEOMETRY}, which a generator cannot change")
    if list(classes) != cfg.MODEL.CLASS_NAMES:
        raise Rsd2Error(
            f"the detector's classes are {cfg.MODEL.CLASS_NAMES}, but the data has {list(classes)}. "
            "First tune it on this data, with --start-from alone"
        )
    settings = dict(SETTINGS[use])
    if use in _TRUE_CROPS:
        side = 8 * max(1, round(_TRUE_CROPS[use] * cfg.INPUT.SCALE / 8))
        settings["SOLVER.STAGES"] = [stage | {"CROP_SIZE": side} for stage in settings["SOLVER.STAGES"]]
    draft.choose_all(settings)
    cfg.INPUT.PIXEL_SIZE *= FACTOR
    cfg.MODEL.SR.DETECTOR = cfg.MODEL.META_ARCHITECTURE
    cfg.MODEL.META_ARCHITECTURE = "SuperResolutionDetector"
