"""Refuse to be built by Detectron2's `DefaultTrainer` from a config that it would train wrongly."""

import sys
import traceback

from detectron2.config import CfgNode

from rsd2.errors import Rsd2Error


def refuse_default_trainer(cfg: CfgNode) -> None:
    """Raise if a `DefaultTrainer` is being made, and `cfg` has settings that only rsd2's trainer follows.

    That trainer asks a model nothing, so the stack is all that tells of it.
    """
    defaults = sys.modules.get("detectron2.engine.defaults")
    calls = (frame.f_code for frame, _ in traceback.walk_stack(None))
    if defaults is None or defaults.DefaultTrainer.__init__.__code__ not in calls:
        return
    is_set = {
        "MODEL.BACKBONE.WEIGHTS": cfg.MODEL.BACKBONE.WEIGHTS and not cfg.MODEL.WEIGHTS,
        "INPUT.SCALE": cfg.INPUT.SCALE != 1,
        "INPUT.PYRAMID.LEVELS": cfg.INPUT.PYRAMID.LEVELS > 1,
        "INPUT.LOW_RES.FACTOR": cfg.INPUT.LOW_RES.FACTOR > 1,
        "INPUT.MASKS.SOURCE": cfg.INPUT.MASKS.SOURCE != "none",
        "INPUT.SAMPLER.RESIZE": cfg.INPUT.SAMPLER.RESIZE,
        "INPUT.COVERING.PROBABILITY": cfg.INPUT.COVERING.PROBABILITY,
        "SOLVER.OPTIMIZER": cfg.SOLVER.OPTIMIZER != "SGD",
        "SOLVER.STAGES": cfg.SOLVER.STAGES,
    }
    if keys := [key for key, value in is_set.items() if value]:
        raise Rsd2Error(
            f"Detectron2's DefaultTrainer would pass over {', '.join(keys)}. "
            "Train this config with rsd2.engine.Trainer, which tools/train_net.py runs"
        )
