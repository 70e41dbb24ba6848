"""Which geometry a folder's labels train."""

from detectron2.config import CfgNode

from rsd2.data.dataset import Dataset
from rsd2.errors import Rsd2Error
from rsd2.modeling.contract import check_geometry, contract_of

_HINTED_SHARE = 0.1  # of the objects


def choose_geometry(cfg: CfgNode, dataset: Dataset, *, is_given: bool) -> None:
    """Keep the recipe's MODEL.GEOMETRY where the labels allow it. One that the user gave is never changed."""
    images = dataset.split("train")
    boxes = [label for image in images for label in image.labels if not label.crowd]
    if not boxes and any(image.points for image in images):
        if not is_given and contract_of(cfg).fits_pyramid:  # the other models refuse points, and say so
            cfg.MODEL.GEOMETRY = "point"
    elif cfg.MODEL.GEOMETRY == "oriented" and boxes and not any(label.outline for label in boxes):
        if is_given:
            cause = "oriented boxes need rotated boxes, corners, polygons or masks"
            raise Rsd2Error(f"the labels of {dataset.root} are all upright boxes, but {cause}")
        cfg.MODEL.GEOMETRY = "upright"
    check_geometry(cfg)


def geometry_hint(cfg: CfgNode, dataset: Dataset) -> str:
    """What the labels hold that this run passes over, or ""."""
    objects = [label for image in dataset.images for label in image.objects]
    points = sum(label.kind == "point" for label in objects)
    rotated = sum(label.is_rotated for label in objects)
    if cfg.MODEL.GEOMETRY != "point" and points:
        return f"{points:,} labels are points, which a model of boxes takes for background. --geometry point learns all"
    if cfg.MODEL.GEOMETRY == "upright" and rotated >= _HINTED_SHARE * len(objects):
        return f"{rotated:,} labels have angles, but train as upright boxes. --geometry oriented learns the angles"
    return ""
