"""Choose the geometry that a folder's labels can train."""

from rsd2.config.overrides import Draft
from rsd2.data.dataset import Dataset
from rsd2.errors import Rsd2Error
from rsd2.modeling.contract import check_geometry, contract_of
from rsd2.structures.geometries import GEOMETRIES
from rsd2.structures.geometry import Geometry
from rsd2.structures.points import Points
from rsd2.structures.upright import UprightBoxes

_HINTED_SHARE = 0.1  # of the objects


def choose_geometry(draft: Draft, dataset: Dataset) -> None:
    """Keep the recipe's MODEL.GEOMETRY where the labels allow it. One that the user gave is never changed."""
    contract = contract_of(draft.cfg)
    images = dataset.split("train")
    boxes = [label for image in images for label in image.labels if not label.crowd]
    if not boxes and any(image.points for image in images) and Points in contract.learns:  # other models refuse them
        draft.choose("MODEL.GEOMETRY", Points.name)
    are_upright = bool(boxes) and not any(box.has_outline for box in boxes)
    needs_outlines = GEOMETRIES[draft.cfg.MODEL.GEOMETRY].needs_outlines
    if are_upright and needs_outlines and not draft.choose("MODEL.GEOMETRY", UprightBoxes.name):
        cause = "oriented boxes and outlines need rotated boxes, corners, polygons or masks"
        raise Rsd2Error(f"the labels of {dataset.root} are all upright boxes, but {cause}")
    check_geometry(draft.cfg)


def geometry_hint(geometry: type[Geometry], dataset: Dataset) -> str:
    """Say what the labels hold that a model of this geometry does not learn, or return ""."""
    objects = [label for image in dataset.images for label in image.objects]
    points = sum(label.kind == "point" for label in objects)
    rotated = sum(label.is_rotated for label in objects)
    if geometry.has_area and points:
        return f"{points:,} labels are points, which a model of boxes takes for background. --geometry point learns all"
    outlined = sum(label.has_outline and not label.corners for label in objects)
    if not geometry.turns_exactly and 2 * outlined > len(objects):
        return f"{outlined:,} labels have outlines, but train as upright boxes. --geometry outline learns their shapes"
    if not geometry.turns_exactly and rotated >= _HINTED_SHARE * len(objects):
        return f"{rotated:,} labels have angles, but train as upright boxes. --geometry oriented learns the angles"
    return ""
