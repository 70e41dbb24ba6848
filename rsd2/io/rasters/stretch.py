"""Choose the values that become 0 and 255, for imagery that is deeper than 8 bits.

Percentiles suit ordinary ground, and there they are used as they are. Three things mislead them:

- a fill value that the file does not declare, which is left out;
- cloud or snow beside darker ground, which is left out too, and burns to white;
- a plain background such as sea, on which the objects are too few to count, so that the limits must widen to them.

Values are float (bands, ...), with NaN where there is no data.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

_CELL = 16  # pixels to a side of the squares by which ground is judged
_USUAL_FILLS = (0, -1, -99, -999, -9999, 9999, -10000, -99999, -32767, -32768, 32767, 65535, -(2**31), 2**31, 2**32)
_HUGE = 1e30  # beyond this, only a float's fill value lies
_LEAST_AREA = 0.01  # of the cells: less fill or cloud than this moves no percentile far
_LEAST_CELLS = 48  # and fewer may be one smooth object

_SMOOTH = 0.012  # cloud's detail, as a share of its height above the darkest ground
_CLOUD_GAIN = 2.5  # leaving cloud out must give the ground this many times the contrast
_PLAIN_SPREAD = 0.5  # see `_is_featureless` and `_is_faint`
_PLAIN_DETAIL = 0.12
_STANDS_OUT = 0.75  # an object lies this far beyond the limits, in units of their distance
_SPECK = 3  # pixels: what is narrower is a hot pixel or a faulty line
_LARGEST_OBJECT = 100_000  # pixels
# How far objects must reach, in those units, for the limits to widen. White roofs in real towns reach up to 2.5.
_REACH_ON_PLAIN = 2
_REACH_ELSEWHERE = 3
_FEWEST_OBJECTS_ELSEWHERE = 3  # one or two may be glints
_PEAK_PERCENTILE = 80  # of the objects' extremes; the few beyond it may be glints
_MOST_REACH = 3  # times the typical object's distance, or one small cloud would darken them all

# A stored stretch fits a scene that it leaves this many of 255 levels, and of whose values it burns no more than this
# share to black or white, beyond what the percentiles do. Within both, the shipped model misses hardly a car more.
_FEWEST_LEVELS = 64
_MOST_BURNT = 0.05
_DIM_LEVELS = 32  # objects on a plain background need so many


class Stretch(NamedTuple):
    """The linear map from a scene's values to 8 bits."""

    limits: tuple[tuple[float, float], ...]  # for each band, what becomes 0 and what 255
    fills: tuple[float, ...] = ()  # undeclared nodata
    note: str = ""  # for the user, where the limits are not simply those that the model asks for
    is_misfit: bool = False  # whether the scene's values are not those that the model knows

    def apply(self, values: np.ndarray) -> np.ndarray:
        """`values` (bands, height, width) as uint8. No data becomes 0."""
        low, high = np.array(self.limits, values.dtype).T[..., None, None]
        with np.errstate(over="ignore"):
            scaled = (_without(values, self.fills) - low) * (255 / np.where(high > low, high - low, 1))
        return np.rint(np.nan_to_num(scaled.clip(0, 255))).astype(np.uint8)


class Survey:
    """What a scene's values are like.

    Args:
        patches: (bands, height, width) each, from all over the scene.
        read_all: gives the whole scene, in such pieces. Only a plain scene is read so, to find its rare objects.
        percentiles: of the ground's values, that become 0 and 255. (0, 100) is taken literally.
    """

    def __init__(
        self, patches: Sequence[np.ndarray], read_all: Callable[[], Iterable[np.ndarray]], percentiles: Sequence[float]
    ) -> None:
        self._patches = patches
        self._read_all = read_all
        self.percentiles = percentiles
        self.values = np.concatenate([patch.reshape(len(patch), -1) for patch in patches], axis=1)
        self.cells = np.concatenate([_cut_cells(patch) for patch in patches], axis=1)
        self._is_literal = tuple(percentiles) == (0, 100)
        self._flat: list[float] = []  # left out of the percentiles
        self.fills: tuple[float, ...] = ()  # those of them that cannot be ground at all
        if not self._is_literal:
            self._leave_out_fills()

    def own_stretch(self) -> Stretch:
        """The stretch that suits this scene alone."""
        ground = self.ground
        notes = ["its stretch lets cloud or snow burn to white"] if ground.is_beside_cloud else []
        notes += ["its stretch is widened to the objects on a plain background"] if ground.has_objects else []
        limits = _widen(_percentiles(ground.values, self.percentiles), [ground])
        return Stretch(_as_tuples(limits), self.fills, "; ".join(notes))

    def stored_stretch(self, limits: Sequence[tuple[float, float]]) -> Stretch:
        """A model's own `limits`, unless this scene is much dimmer or brighter than they are for."""
        stored = Stretch(tuple(limits), self.fills)
        if np.isnan(self.values).all():
            return stored
        wanted = np.array(limits)
        if self._fits(self.values, wanted):
            return stored
        own = self.own_stretch()
        misfit = f"its values ({_span(own.limits)}) do not fit the model's ({_span(limits)})"
        if self.ground.is_featureless or self.ground.has_objects:
            # Water may well be darker than all that the model knows. It is the objects on it that must show.
            if _levels(np.array(own.limits), wanted) >= _DIM_LEVELS:
                return stored
            low, high = wanted.mean(axis=0)
            own_low, own_high = np.mean(own.limits, axis=0)
            if not self.ground.has_objects and low <= own_low and own_high <= high:
                return stored
            if not self.ground.has_objects and max(low - own_high, own_low - high) < high - low:
                return stored._replace(note=f"{misfit}, and it looks featureless", is_misfit=True)
        elif self._fits(self.ground.values, wanted):  # but for its cloud
            return stored
        return own._replace(note=f"{misfit}, so it is stretched by its own", is_misfit=True)

    @cached_property
    def ground(self) -> "Ground":
        """Its values less fill and cloud, and on a plain background its objects."""
        if self._is_literal:
            return Ground(self.values)
        limits = _percentiles(self.values, self.percentiles)
        ceiling = _cloud_ceiling(self.cells, limits)
        if ceiling is not None:
            values = np.where(self.values.mean(axis=0) < ceiling, self.values, np.nan)
            below = _percentiles(values, self.percentiles)
            if np.ptp(below, axis=1).mean() * _CLOUD_GAIN < np.ptp(limits, axis=1).mean():
                ground = self._judge(values, self.cells[:, self.cells.mean(axis=0).max(axis=(1, 2)) < ceiling], below)
                cloud = np.median(self.values.mean(axis=0)[self.values.mean(axis=0) >= ceiling])
                ground = ground.without_peaks_above((ceiling + cloud) / 2)
                if ground.has_objects or not ground.is_featureless:  # or else it is bright land beside empty water
                    return ground._replace(is_beside_cloud=True)
        return self._judge(self.values, self.cells, limits)

    def _judge(self, values: np.ndarray, cells: np.ndarray, limits: np.ndarray) -> "Ground":
        is_featureless = _is_featureless(cells, limits)
        is_plain = is_featureless or _is_faint(limits)
        pieces = self._read_all() if is_plain else self._patches
        peaks = [_find_objects(_without(piece, self._flat), limits) for piece in pieces]
        darkest, brightest = (np.concatenate(side, axis=1) for side in zip(*peaks, strict=True))

        def if_far(extremes: np.ndarray, distances: np.ndarray) -> np.ndarray:
            if extremes.shape[1] < (1 if is_plain else _FEWEST_OBJECTS_ELSEWHERE):
                return extremes[:, :0]
            needed = (_REACH_ON_PLAIN if is_plain else _REACH_ELSEWHERE) * np.ptp(limits, axis=1).mean()
            return extremes if _reach(distances).mean() >= needed else extremes[:, :0]

        darkest = if_far(darkest, limits[:, :1] - darkest)
        return Ground(values, is_featureless, darkest, if_far(brightest, brightest - limits[:, 1:]))

    def _leave_out_fills(self) -> None:
        for value, is_flat in _fill_candidates(self.values, self.cells):
            rest = _without(self.values, [value])
            known = rest[~np.isnan(rest)]
            if not known.size or known.min() == known.max():  # then the fill is all the contrast that there is
                continue
            ordinary = known[~_is_usual_fill(known)]
            low, high = np.percentile(ordinary if ordinary.size else known, (2, 98))
            is_apart = bool(max(low - value, value - high) > high - low)
            is_usual = bool(_is_usual_fill(value))
            if is_flat + is_apart + is_usual >= 2:  # any one sign alone may be a white roof or a black shadow
                self.values = rest
                self._flat.append(value)
                self.fills += (value,) if is_apart and is_usual else ()
        self.cells = self.cells[:, ~np.isnan(_without(self.cells, self._flat)).any(axis=(0, 2, 3))]

    def _fits(self, values: np.ndarray, limits: np.ndarray) -> bool:
        burnt = ((values < limits[:, :1]) | (values > limits[:, 1:])).sum() / np.isfinite(values).sum()
        usual = 1 - (self.percentiles[1] - self.percentiles[0]) / 100
        return (
            _levels(_percentiles(values, self.percentiles), limits) >= _FEWEST_LEVELS and burnt <= usual + _MOST_BURNT
        )


class Ground(NamedTuple):
    """The part of a scene that sets its stretch."""

    values: np.ndarray  # (bands, N)
    is_featureless: bool = False
    darkest: np.ndarray = np.zeros((0, 0))  # (bands, objects): the extremes of the dark objects on a plain background
    brightest: np.ndarray = np.zeros((0, 0))
    is_beside_cloud: bool = False

    @property
    def has_objects(self) -> bool:
        """Whether anything stands out from a plain background."""
        return bool(self.darkest.size or self.brightest.size)

    def without_peaks_above(self, level: float) -> "Ground":
        """Less the objects that are so bright that they are pieces of cloud."""
        return self._replace(brightest=self.brightest[:, self.brightest.sum(axis=0) < level * len(self.brightest)])


def shared_limits(grounds: Sequence[Ground], percentiles: Sequence[float]) -> tuple[tuple[float, float], ...]:
    """One pair of limits for each band, for all the scenes of a training set."""
    limits = _percentiles(np.concatenate([ground.values for ground in grounds], axis=1), percentiles)
    return _as_tuples(_widen(limits, grounds))


def _percentiles(values: np.ndarray, percentiles: Sequence[float]) -> np.ndarray:
    """(bands, 2): low and high for each row of `values`."""
    limits = []
    for band in values:
        valid = band[~np.isnan(band)]
        low, high = np.percentile(valid, percentiles) if valid.size else (0, 1)
        if low == high:  # nearly constant, as with a few ships on masked water
            low = valid.min()
            high = valid.max()
        if low == high:  # constant: grey, to tell it from nodata
            low = low - 1
            high = high + 1
        limits.append((float(low), float(high)))
    return np.array(limits)


def _fill_candidates(values: np.ndarray, cells: np.ndarray) -> list[tuple[float, bool]]:
    """The usual fill values that occur, and the extremes. With each, whether it fills whole cells in every band."""
    known = values[~np.isnan(values)]
    if not known.size:
        return []
    flat = cells[0, (cells == cells[:1, :, :1, :1]).all(axis=(0, 2, 3)), 0, 0]
    candidates = {*np.unique(known[_is_usual_fill(known)]).tolist(), float(known.min()), float(known.max())}
    return [(value, _is_large(int((flat == value).sum()), cells)) for value in sorted(candidates)[:8]]


def _is_large(count: int, cells: np.ndarray) -> bool:
    return count >= max(_LEAST_CELLS, _LEAST_AREA * cells.shape[1])


def _is_usual_fill(values: np.ndarray | float) -> np.ndarray:
    return np.isin(values, _USUAL_FILLS) | (np.abs(values) > _HUGE)


def _cloud_ceiling(cells: np.ndarray, limits: np.ndarray) -> float | None:
    """A brightness between the ground's and that of any smooth, far brighter cover. None if there is no such cover."""
    if not cells.size:
        return None
    floor = limits[:, 0].mean()
    coarse = cells.mean(axis=0).reshape(-1, 4, _CELL // 4, 4, _CELL // 4).mean(axis=(2, 4))  # averages noise away
    heights = np.median(coarse, axis=(1, 2)) - floor
    bends = [np.abs(np.diff(coarse, 2, axis=axis)).reshape(len(coarse), -1) / 2 for axis in (1, 2)]
    smooth = np.median(np.hstack(bends), axis=1) < _SMOOTH * heights
    if smooth.mean() > 0.95:
        return None
    ceiling = 2 * np.percentile(heights[~smooth], 85)
    return float(floor + ceiling) if _is_large(int((smooth & (heights > ceiling)).sum()), cells) else None


def _is_featureless(cells: np.ndarray, limits: np.ndarray) -> bool:
    """Tell whether the limits span mere noise or a gentle slope, and not things on the ground."""
    if cells.shape[1] < 16:  # too few to tell
        return False
    low, high = limits.mean(axis=0)
    grey = cells.mean(axis=0)
    spread = np.ptp(np.percentile(np.median(grey, axis=(1, 2)), (5, 95)))
    detail = np.percentile(np.ptp(grey, axis=(1, 2)), 75)
    return bool(spread < _PLAIN_SPREAD * (high - low) or detail < _PLAIN_DETAIL * (high - low))


def _is_faint(limits: np.ndarray) -> bool:
    """Tell whether the limits lie close together for their level, as on calm water or snow."""
    low, high = limits.mean(axis=0)
    return bool(high - low < _PLAIN_SPREAD * high)


def _find_objects(values: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest values (bands, N) of each blob far below the limits, and the highest of each that is far above."""
    from scipy import ndimage  # slow to import

    low, high = limits.mean(axis=0)
    grey = np.where(_is_usual_fill(values[0]) & (values[0] != 0), np.nan, values.mean(axis=0))
    # A resampled edge blends the ground with the fill beyond it.
    is_clear = ndimage.minimum_filter(np.isfinite(grey), 7)
    peaks = []
    for sign, limit in ((-1, low), (1, high)):
        beyond = is_clear & (sign * (grey - limit) > _STANDS_OUT * (high - low))
        solid = ndimage.grey_opening(beyond, _SPECK) if beyond.any() else beyond
        blobs, count = ndimage.label(solid, np.ones((3, 3)))
        extremes = np.full((count, len(values)), -np.inf)
        for band, band_extremes in zip(values if count else (), extremes.T, strict=False):
            np.maximum.at(band_extremes, blobs[solid] - 1, ndimage.minimum_filter(sign * band, _SPECK - 1)[solid])
        peaks.append(sign * extremes[np.bincount(blobs[solid] - 1, minlength=count) <= _LARGEST_OBJECT].T)
    return peaks[0], peaks[1]


def _widen(limits: np.ndarray, grounds: Sequence[Ground]) -> np.ndarray:
    """Limits (bands, 2) that take in the objects, if most of the scenes have such objects or nothing."""
    low, high = limits.T
    if 2 * sum(ground.has_objects or ground.is_featureless for ground in grounds) < len(grounds):
        return limits
    if dark := [ground.darkest for ground in grounds if ground.darkest.size]:
        low = low - _reach(low[:, None] - np.hstack(dark))
    if bright := [ground.brightest for ground in grounds if ground.brightest.size]:
        high = high + _reach(np.hstack(bright) - high[:, None])
    return np.column_stack([low, high])


def _reach(distances: np.ndarray) -> np.ndarray:
    """How far a limit moves in each band, for objects at these `distances` (bands, N) beyond it."""
    typical = np.percentile(distances, 50, axis=1, method="lower")
    return np.minimum(np.percentile(distances, _PEAK_PERCENTILE, axis=1), _MOST_REACH * typical).clip(min=0)


def _levels(own: np.ndarray, stored: np.ndarray) -> float:
    """How many of 255 levels the range `own` (bands, 2) takes under the limits `stored`, in its best band."""
    widths = np.ptp(stored, axis=1)
    return float(255 * (np.ptp(own.clip(stored[:, :1], stored[:, 1:]), axis=1) / np.where(widths, widths, 1)).max())


def _cut_cells(patch: np.ndarray) -> np.ndarray:
    """(bands, N, _CELL, _CELL): the whole cells of a patch."""
    bands, height, width = patch.shape
    rows = height // _CELL
    columns = width // _CELL
    cells = patch[:, : rows * _CELL, : columns * _CELL].reshape(bands, rows, _CELL, columns, _CELL)
    return cells.swapaxes(2, 3).reshape(bands, rows * columns, _CELL, _CELL)


def _without(values: np.ndarray, fills: Sequence[float]) -> np.ndarray:
    return np.where(np.isin(values, fills), np.nan, values) if len(fills) else values


def _as_tuples(limits: np.ndarray) -> tuple[tuple[float, float], ...]:
    return tuple((low, high) for low, high in limits.tolist())


def _span(limits: Sequence[tuple[float, float]]) -> str:
    return f"{min(low for low, _ in limits):.5g} to {max(high for _, high in limits):.5g}"
