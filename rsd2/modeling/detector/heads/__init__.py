"""What a dense detector does differently for each geometry: decoding, losses and suppression, all on tensors."""

from rsd2.modeling.detector.heads.oriented import OrientedHead
from rsd2.modeling.detector.heads.point import PointHead
from rsd2.modeling.detector.heads.upright import UprightHead

__all__ = ["SHAPE_HEADS", "UprightHead"]

SHAPE_HEADS: dict[str, UprightHead] = {
    "upright": UprightHead(),
    "oriented": OrientedHead(),
    "point": PointHead(),
    "outline": UprightHead(),  # for their bounds. `rsd2.modeling.detector.masks` finds them
}
