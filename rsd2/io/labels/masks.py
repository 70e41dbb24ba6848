"""Labels that were painted, or drawn in several parts."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from pycocotools import mask as coco_mask

from rsd2.structures.labels import Label, LabelledImage, Where, bounds, polygon_of
from rsd2.structures.masks import RunLengths

_MOST_PIXELS = 2**32  # COCO counts its runs in 32 bits


def mask_label(name: str, patch: np.ndarray, left: int, top: int, image: LabelledImage, where: Where) -> Label:
    """The object on the true pixels of `patch` (height, width), which lies at `left`, `top` in the image."""
    patch = patch[max(-top, 0) : max(image.height - top, 0), max(-left, 0) : max(image.width - left, 0)]
    # COCO's runs go down the columns.
    columns, rows = np.nonzero(np.diff(patch.T, prepend=False, append=False))
    if not len(rows):
        return Label(name, (left, top, left, top), where=where)
    columns += max(left, 0)
    rows += max(top, 0)
    box = float(columns.min()), float(rows.min()), float(columns.max() + 1), float(rows.max())
    return Label(name, box, where=where, mask=encode_runs(columns * image.height + rows, image))


def encode_runs(edges: np.ndarray, image: LabelledImage) -> RunLengths | None:
    """COCO's mask from where runs start and end in turn, counted down the columns. None if the image is too large."""
    if image.width * image.height >= _MOST_PIXELS:
        return None
    size = [image.height, image.width]
    counts = np.diff(edges, prepend=0, append=image.width * image.height).tolist()
    return {"size": size, "counts": coco_mask.frPyObjects({"size": size, "counts": counts}, *size)["counts"].decode()}


def from_runs(lengths: Sequence[int], width: int, height: int) -> np.ndarray:
    """(height, width) of bool, from runs along the rows that are false and true in turn."""
    if sum(lengths) != width * height:
        raise ValueError(f"its runs do not fill {width} x {height} px")
    return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths).reshape(height, width)


def join_groups(labels: Iterable[tuple[Hashable, Label]]) -> list[Label]:
    """Polygons of one class and one group are the parts of one object. The group None is no group."""
    joined: list[Label] = []
    places: dict[tuple[Hashable, str], int] = {}
    for group, label in labels:
        place = len(joined) if group is None else places.setdefault((group, label.name), len(joined))
        if place == len(joined):
            joined.append(label)
        else:
            whole = joined[place]
            outline = polygon_of(whole.rings + label.rings)
            joined[place] = whole._replace(box=bounds([*whole.box, *label.box]), outline=outline)
    return joined
