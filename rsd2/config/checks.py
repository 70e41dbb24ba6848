"""Refuse a wrong config with an error that names the key."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from detectron2.config import CfgNode

from rsd2.config.newer_keys import check_lacking_keys
from rsd2.errors import Rsd2Error, require_choice
from rsd2.structures.radius import Radius


def check_config(cfg: CfgNode) -> None:
    """Raise for the wrong values that would otherwise fail late, or silently."""
    from rsd2.modeling.contract import check_geometry, check_scale  # at the top, its import would not be quiet

    if torch.device(cfg.MODEL.DEVICE).type == "cuda" and not torch.cuda.is_available():
        raise Rsd2Error(f"MODEL.DEVICE is {cfg.MODEL.DEVICE}, but torch finds no GPU")
    positive = {
        "INPUT.SCALE": cfg.INPUT.SCALE,
        "INPUT.SAMPLER.SIZE": cfg.INPUT.SAMPLER.SIZE,
        "INPUT.SAMPLER.SCALE_JITTER": cfg.INPUT.SAMPLER.SCALE_JITTER,
        "SOLVER.IMS_PER_BATCH": cfg.SOLVER.IMS_PER_BATCH,
        "SOLVER.MAX_ITER": cfg.SOLVER.MAX_ITER,
        "SOLVER.CHECKPOINT_PERIOD": cfg.SOLVER.CHECKPOINT_PERIOD,
    }
    for key, value in positive.items():
        if not value > 0:
            raise Rsd2Error(f"{key} must be above 0, but is {value}")
    require_choice("MODEL.NMS.METHOD", cfg.MODEL.NMS.METHOD, ("hard", "gaussian", "linear"))
    if not 0 <= cfg.INPUT.POINT_SIDE < float("inf"):
        raise Rsd2Error(f"INPUT.POINT_SIDE must be a length in pixels, or 0, but is {cfg.INPUT.POINT_SIDE}")
    sizes = cfg.INPUT.ENLARGED_PIXEL_SIZES
    if sizes and not (
        len(sizes) == 2 and all(isinstance(size, float | int) for size in sizes) and 0 < sizes[0] < sizes[1]
    ):
        raise Rsd2Error(f"INPUT.ENLARGED_PIXEL_SIZES must be [finest, coarsest] in metres, or empty, but is {sizes}")
    if not 0 < cfg.MODEL.NMS.CORE <= 1:
        raise Rsd2Error(f"MODEL.NMS.CORE must be above 0 and at most 1, but is {cfg.MODEL.NMS.CORE}")
    levels = cfg.TEST.OCCLUSION_LEVELS
    if not levels or not all(isinstance(level, int) and 0 < level < 100 for level in levels):
        raise Rsd2Error(f"TEST.OCCLUSION_LEVELS must be whole percentages from 1 to 99, but is {levels}")
    Radius.parse(cfg.TEST.RADIUS)
    check_scale(cfg)
    check_geometry(cfg)
    check_lacking_keys(cfg, training=False)


@contextmanager
def building_from_config() -> Iterator[None]:
    """Wrap code that builds a model or a solver, since Detectron2 and torch answer a wrong value with any error."""
    try:
        yield
    except Rsd2Error:
        raise
    except (AssertionError, LookupError, TypeError, ValueError, ZeroDivisionError) as error:
        raise Rsd2Error(f"nothing can be built from this config: {error!r}") from error
