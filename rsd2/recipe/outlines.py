"""Fit the default detector to outlines, which it traces at its finest level whatever their size."""

from rsd2.config.overrides import Draft

_ANY_SIDE = [1e5, 1e6]  # no object is too large for the finest level, so level 1 only says where to look
_CROP_SIDE = 128
_CROPS = 12
# One more stage lets a pixel in the middle of a large object see what it is part of.
_DEEPER = {
    "MODEL.TIMM.OUT_FEATURES": ["s4", "s8", "s16"],
    "MODEL.TIMM.SKIP": ["layer1.1", "layer3.1"],
    "MODEL.FUSION.IN_FEATURES": ["s4", "s8", "s16"],
    "MODEL.FUSION.WIDTHS": [32, 64, 96],
    "MODEL.FUSION.ANCHORS": [[24, 24], [48, 48], [96, 96]],  # for a model of boxes that starts from it
}
# The other settings were chosen with these, and have not been tried with those of boxes.
_AS_TUNED = {"MODEL.BACKBONE.WEIGHTS": "timm/resnet18.a1_in1k", "MODEL.FUSION.COARSE_DILATION": 1}


def fit_outlines(draft: Draft) -> None:
    """Choose the network, the levels and the crops. The scale has been chosen."""
    cfg = draft.cfg
    is_own_network = cfg.MODEL.TIMM.NAME == "resnet18" and not any(map(draft.is_users, _DEEPER))
    if is_own_network and not cfg.MODEL.WEIGHTS:
        draft.choose_all(_DEEPER | _AS_TUNED)
    draft.choose_all(
        {
            "INPUT.PYRAMID.LEVELS": 2,
            "INPUT.PYRAMID.STEP": 3,
            "INPUT.PYRAMID.SIDES": _ANY_SIDE,
            "INPUT.SAMPLER.SIZE": _CROP_SIDE,
            "INPUT.SAMPLER.BACKGROUND": 0.25,
            "INPUT.SAMPLER.HARD": 0.1,
            "SOLVER.IMS_PER_BATCH": _CROPS,
            # Every pixel has a target, so a small set is soon learnt by heart.
            "INPUT.SAMPLER.COLOR_JITTER": 0.4,
            "INPUT.SAMPLER.HUE_JITTER": 20.0,
            "INPUT.SAMPLER.ASPECT_JITTER": 1.3,
            "SOLVER.UNTURNED_SHARE": 0.1,
            "SOLVER.BACKBONE_LR_FACTOR": 0.7,
            "MODEL.FUSION.TEST_SCALES": [1.0],
            "MODEL.CLOSER_THRESHOLD": 0.04,
            "MODEL.CLOSER_MARGIN": 32,
            "TEST.OVERLAP": _CROP_SIDE,
        }
    )
