"""Outlines, with their holes and parts."""

import functools
import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import shapely

from rsd2.structures.geometry import Geometry, GroundSteps
from rsd2.structures.labels import one_ring
from rsd2.structures.upright import UprightBoxes

_CRUMB = 16  # square pixels
_HAIRLINE = 1.5  # pixels. Pieces of one object that are up to twice as far apart are joined


class Polygons(Geometry):
    """The columns are x1, y1, x2, y2 and a polygon or multipolygon as WKB, which is smaller than shapely's objects.

    The `bounds` of a Mask R-CNN's outline are the model's own box, which may be a little wider than the mask.
    """

    name = "outline"
    columns = 5
    table_columns = ("wkt",)
    needs_outlines = True
    is_outline = True

    @classmethod
    def of(cls, boxes: np.ndarray, polygons: np.ndarray) -> "Polygons":
        """Build it from boxes (..., 4) and shapely's shapes (...,)."""
        values = np.empty((*boxes.shape[:-1], cls.columns), object)
        values[..., :4] = boxes
        values[..., 4] = shapely.to_wkb(polygons)
        return cls(values)

    @classmethod
    def around(cls, polygons: np.ndarray) -> "Polygons":
        """Build it from shapely's shapes (...,), with their own bounds."""
        return cls.of(np.nan_to_num(shapely.bounds(polygons)), polygons)

    @classmethod
    def empty(cls) -> "Polygons":
        return cls(np.empty((0, cls.columns), object))

    @classmethod
    def from_labels(cls, boxes: np.ndarray, outlines: Sequence[Any]) -> "Polygons":
        """An outline that crosses itself is mended. An object with none, or with one of no area, gets its box."""
        polygons = mended(np.fromiter(outlines, object, len(boxes)))
        return cls.around(np.where(shapely.area(polygons) > 0, polygons, UprightBoxes(boxes).polygons))

    @classmethod
    def from_instances(cls, instances: Any) -> "Polygons":
        """An object whose mask is empty gets its box, so that it still counts."""
        if instances.has("pred_outlines"):
            return cls.around(instances.pred_outlines)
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
        """Each call decodes them all, so select the rows first."""
        return shapely.from_wkb(self.values[..., 4])

    def rings(self) -> Sequence[Sequence[np.ndarray]]:
        return [list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(one)))) for one in self.polygons]

    def coco_fields(self) -> Iterable[dict[str, Any]]:
        for polygon in self.polygons:
            rings = [np.round(one_ring(part), 3).tolist() for part in shapely.get_parts(polygon)]
            yield {"segmentation": rings, "area": round(polygon.area, 3)}

    @property
    def table_values(self) -> np.ndarray:
        return shapely.to_wkt(mended(shapely.transform(self.polygons, lambda points: points.round(3))), 3)[..., None]

    def measures(self, ground_steps: GroundSteps) -> dict[str, np.ndarray]:
        """Measure the area, and the length of all the rings. Across one shape the ground is as good as flat."""
        centers = self.centers
        steps = [ground_steps(centers - half, centers + half) for half in np.eye(2) / 2]
        on_ground = self._moved(np.stack([*steps, np.zeros_like(centers)], axis=2))
        return {"area_m2": shapely.area(on_ground).round(3), "perimeter_m": shapely.length(on_ground).round(3)}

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
        polygons = mended(self._moved(matrix))  # rounding can make edges cross
        is_turned = matrix[..., 0, 1].any() or matrix[..., 1, 0].any()
        return self.around(polygons) if is_turned else self.of(self._boxes.transform(matrix).values, polygons)

    def shift(self, x: float, y: float) -> "Polygons":
        return super().shift(x, y) if x or y else self  # a copy of a whole scene's outlines is large

    def clip(self, bounds: Sequence[float] | np.ndarray) -> "Polygons":
        """The box of a shape that is cut shrinks to the part within."""
        boxes = self._boxes.clip(bounds).values
        is_cut = (boxes != self.bounds).any(axis=-1)
        limits = np.broadcast_to(bounds, boxes.shape)[is_cut]
        parts = shapely.buffer(shapely.intersection(self[is_cut].polygons, shapely.box(*limits.T)), 0)  # no lines
        shrunk = np.where(shapely.is_empty(parts)[:, None], boxes[is_cut], shapely.bounds(parts))
        values = self.values.copy()
        values[is_cut] = self.of(shrunk, parts).values
        return type(self)(values)

    def enclose(self, starts: np.ndarray) -> "Polygons":
        polygons = np.array([_joined(run) for run in np.split(self.polygons, starts)[1:]], object)
        return self.of(self._boxes.enclose(starts).values, polygons)

    def apart(self, scores: np.ndarray, rows: np.ndarray | None = None) -> "Polygons":
        """Return N shapes, of which the `rows`, or all, have given up what they share with one of a higher score."""
        rows = np.arange(len(self)) if rows is None else rows
        rows = rows[np.argsort(-scores[rows], kind="stable")]
        polygons = self[rows].polygons
        losers, winners = shapely.STRtree(polygons).query(polygons.copy())
        losers, winners = losers[losers > winners], winners[losers > winners]
        overlap = shapely.relate_pattern(polygons[losers], polygons[winners], "T********")
        values = self.values.copy()
        for loser in np.unique(losers[overlap]).tolist():
            first, end = np.searchsorted(losers, [loser, loser + 1])
            polygons[loser] = _without(polygons[loser], polygons[winners[first:end][overlap[first:end]]])
            values[rows[loser]] = self.around(polygons[loser : loser + 1]).values[0]
        return type(self)(values)

    def to_detectron2(self) -> Any:
        return self._boxes.to_detectron2()

    def to_predictions(self) -> dict[str, Any]:
        return super().to_predictions() | {"pred_outlines": self.polygons}

    def _moved(self, matrix: np.ndarray) -> np.ndarray:
        polygons = self.polygons
        points, rows = shapely.get_coordinates(polygons, return_index=True)
        matrices = matrix[rows] if matrix.ndim > 2 else matrix
        points = (matrices[..., :2] @ points[..., None])[..., 0] + matrices[..., 2]
        return shapely.set_coordinates(polygons, points)

    @property
    def _boxes(self) -> UprightBoxes:
        return UprightBoxes(self.bounds)


def mended(polygons: np.ndarray) -> np.ndarray:
    """Return shapely's shapes (N,) as valid polygons. None stays."""
    polygons = polygons.copy()
    is_invalid = ~shapely.is_valid(polygons)
    polygons[is_invalid] = shapely.make_valid(polygons[is_invalid], method="structure", keep_collapsed=False)
    return polygons


def painted(polygons: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """Return, for each pixel (H, W), the number from 1 of the last of shapely's shapes that holds its centre, or 0."""
    from rasterio import features  # slow to import

    (rows,) = np.nonzero(shapely.area(polygons) > 0)
    # Through JSON, which takes a fifth of the time of shapely's own interface.
    numbered = list(zip(map(json.loads, shapely.to_geojson(polygons[rows])), rows + 1, strict=True))
    return features.rasterize(numbered, size, dtype="int32") if numbered else np.zeros(size, np.int32)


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


def _without(shape: shapely.Geometry, others: np.ndarray) -> shapely.Geometry:
    """Return what is left of a shape, less any crumbs. It is empty if that is under half, since it was a duplicate."""
    parts = shapely.get_parts(functools.reduce(shapely.difference, others, shape))
    parts = parts[shapely.area(parts) >= min(_CRUMB, shape.area / 2)]
    if 2 * shapely.area(parts).sum() < shape.area:
        return shapely.Polygon()
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(list(parts))


def _joined(pieces: np.ndarray) -> shapely.Geometry:
    """A mask fades at the edge of its tile, which may leave a hairline between pieces that should meet."""
    union = shapely.union_all(pieces)
    if isinstance(union, shapely.MultiPolygon):
        closed = union.buffer(_HAIRLINE, join_style="mitre").buffer(-_HAIRLINE, join_style="mitre")
        return closed.union(union)
    return union
