"""The outlines of masks, each with the box that its model gave."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import shapely

from rsd2.structures.geometry import Geometry
from rsd2.structures.upright import UprightBoxes

_HAIRLINE = 1.5  # pixels. Pieces of one object that are up to twice as far apart are joined


class Polygons(Geometry):
    """The columns are x1, y1, x2, y2 and shapely's polygon or multipolygon.

    The `bounds` are the model's box, which is what its scores are for, and may be a little wider than the mask.
    """

    name = "outline"
    columns = 5
    needs_outlines = True

    @classmethod
    def of(cls, boxes: np.ndarray, polygons: np.ndarray) -> "Polygons":
        """Build it from boxes (..., 4) and shapely's shapes (...,)."""
        values = np.empty((*boxes.shape[:-1], cls.columns), object)
        values[..., :4] = boxes
        values[..., 4] = polygons
        return cls(values)

    @classmethod
    def empty(cls) -> "Polygons":
        return cls(np.empty((0, cls.columns), object))

    @classmethod
    def from_labels(cls, boxes: np.ndarray, outlines: Sequence[np.ndarray | None]) -> "Polygons":
        polygons = UprightBoxes(boxes).polygons
        for row, outline in enumerate(outlines):
            if outline is not None:
                polygons[row] = shapely.Polygon(outline).buffer(0)
        return cls.of(boxes, polygons)

    @classmethod
    def from_instances(cls, instances: Any) -> "Polygons":
        """An object whose mask is empty gets its box, so that it still counts."""
        boxes = UprightBoxes.from_instances(instances)
        polygons = boxes.polygons
        for row, (box, mask) in enumerate(zip(boxes.values, instances.pred_masks.numpy(), strict=True)):
            polygons[row] = _outline(mask, box) or polygons[row]
        return cls.of(boxes.values, polygons)

    @property
    def areas(self) -> np.ndarray:
        return np.asarray(shapely.area(self.polygons))

    @property
    def bounds(self) -> np.ndarray:
        return self.values[..., :4].astype(float)

    @property
    def corners(self) -> np.ndarray:
        return self._boxes.corners

    @property
    def polygons(self) -> np.ndarray:
        return self.values[..., 4]

    def rings(self) -> Sequence[Sequence[np.ndarray]]:
        return [list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(one)))) for one in self.polygons]

    def coco_fields(self) -> Iterable[dict[str, Any]]:
        """COCO's polygons have no holes, so only the area leaves those out."""
        for polygon in self.polygons:
            rings = [shapely.get_coordinates(part.exterior)[:-1] for part in shapely.get_parts(polygon)]
            yield {"segmentation": [ring.round(3).ravel().tolist() for ring in rings], "area": round(polygon.area, 3)}

    @classmethod
    def scored_as(cls) -> type[Geometry]:
        return UprightBoxes

    def to_bytes(self) -> bytes:
        boxes = shapely.linestrings(self.bounds.reshape(-1, 2, 2))
        return bytes(shapely.GeometryCollection([*boxes, *self.polygons]).wkb)

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Polygons":
        boxes, polygons = np.split(shapely.get_parts(shapely.from_wkb(packed)), 2)
        return cls.of(shapely.get_coordinates(boxes).reshape(-1, 4), polygons)

    def overlap(self, other: "Polygons") -> np.ndarray:
        ours, theirs = np.broadcast_arrays(self.polygons, other.polygons)
        meet = self._boxes.overlap(other._boxes) > 0
        shared = np.zeros(meet.shape)
        shared[meet] = shapely.area(shapely.intersection(ours[meet], theirs[meet]))
        return shared

    def transform(self, matrix: np.ndarray) -> "Polygons":
        points, rows = shapely.get_coordinates(self.polygons, return_index=True)
        matrices = matrix[rows] if matrix.ndim > 2 else matrix
        points = (matrices[..., :2] @ points[..., None])[..., 0] + matrices[..., 2]
        return self.of(self._boxes.transform(matrix).values, shapely.set_coordinates(self.polygons.copy(), points))

    def clip(self, bounds: Sequence[float] | np.ndarray) -> "Polygons":
        """The box of a shape that is cut shrinks to the part within."""
        boxes = self._boxes.clip(bounds).values
        is_cut = (boxes != self.bounds).any(axis=-1)
        limits = np.broadcast_to(bounds, boxes.shape)[is_cut]
        polygons = self.polygons.copy()
        polygons[is_cut] = shapely.buffer(shapely.intersection(polygons[is_cut], shapely.box(*limits.T)), 0)  # no lines
        is_shrunk = is_cut & ~shapely.is_empty(polygons)
        boxes[is_shrunk] = shapely.bounds(polygons[is_shrunk])
        return self.of(boxes, polygons)

    def enclose(self, starts: np.ndarray) -> "Polygons":
        polygons = np.array([_joined(run) for run in np.split(self.polygons, starts)[1:]], object)
        return self.of(self._boxes.enclose(starts).values, polygons)

    def to_detectron2(self) -> Any:
        return self._boxes.to_detectron2()

    @property
    def _boxes(self) -> UprightBoxes:
        return UprightBoxes(self.bounds)


def _outline(mask: np.ndarray, box: np.ndarray) -> shapely.Geometry | None:
    """Trace the edges of the pixels of a `mask` (H, W), which reaches at most a pixel or two beyond its `box`."""
    from rasterio import Affine, features

    left, top, right, bottom = (box + np.array([-2, -2, 3, 3])).clip(min=0).astype(int).tolist()
    pixels = mask[top:bottom, left:right].astype(np.uint8)
    if not pixels.any():
        return None
    traced = features.shapes(pixels, pixels.view(bool), transform=Affine.translation(left, top))
    parts = [shapely.geometry.shape(part) for part, _ in traced]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)


def _joined(pieces: np.ndarray) -> shapely.Geometry:
    """A mask fades at the edge of its tile, which may leave a hairline between pieces that should meet."""
    union = shapely.union_all(pieces)
    if isinstance(union, shapely.MultiPolygon):
        closed = union.buffer(_HAIRLINE, join_style="mitre").buffer(-_HAIRLINE, join_style="mitre")
        return closed.union(union)
    return union
