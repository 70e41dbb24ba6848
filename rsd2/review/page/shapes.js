// How each geometry is drawn by hand and reshaped. A shape is a list of [x, y]: one point, or its corners.
// An object has such `points`, and perhaps more `rings`, which are its holes and parts.
"use strict";

const plus = (a, b, times = 1) => [a[0] + times * b[0], a[1] + times * b[1]];
const minus = (a, b) => plus(a, b, -1);
const middle = (a, b) => plus(a, minus(b, a), 0.5);
const distance = (a, b) => Math.hypot(...minus(a, b));
const median = (values) => values.sort((a, b) => a - b)[values.length >> 1];

function boundsOf(points) {
  const [xs, ys] = [0, 1].map((axis) => points.map((point) => point[axis]));
  return [Math.min(...xs), Math.min(...ys), Math.max(...xs), Math.max(...ys)];
}

function centreOf(points) {
  const bounds = boundsOf(points);
  return middle(bounds, bounds.slice(2));
}

function boxBetween(a, b) {
  const [x1, y1, x2, y2] = boundsOf([a, b]);
  return [[x1, y1], [x2, y1], [x2, y2], [x1, y2]];
}

function boxAlong(start, end, width) {
  const [x, y] = minus(end, start);
  const side = [-y, x].map((value) => (value * width) / 2 / (distance(start, end) || 1));
  return [minus(start, side), minus(end, side), plus(end, side), plus(start, side)];
}

function holds(corners, [x, y]) {
  let isInside = false;
  corners.forEach(([x1, y1], index) => {
    const [x2, y2] = corners.at(index - 1);
    if (y1 > y !== y2 > y && x < x1 + ((x2 - x1) * (y - y1)) / (y2 - y1)) isInside = !isInside;
  });
  return isInside;
}

const ringsOf = ({ points, rings = [] }) => [points, ...rings];
const fromRings = ([points, ...rings]) => (rings.length ? { points, rings } : { points });
const mapPoints = (object, change) => fromRings(ringsOf(object).map((ring) => ring.map(change)));
const covers = (object, at) => ringsOf(object).filter((ring) => holds(ring, at)).length % 2 === 1;
const cross = (a, b) => a[0] * b[1] - a[1] * b[0];
const areaOf = (ring) => Math.abs(ring.reduce((sum, point, index) => sum + cross(minus(ring.at(index - 1), ring[0]), minus(point, ring[0])), 0)) / 2;

// Douglas and Peucker's: keeps the points of a line that lie further than `tolerance` from the rest.
function simplified(line, tolerance) {
  const [first, last] = [line[0], line.at(-1)];
  const length = distance(first, last);
  const gaps = line.map((point) => (length ? Math.abs(cross(minus(last, first), minus(point, first))) / length : distance(first, point)));
  const furthest = gaps.indexOf(Math.max(...gaps));
  if (gaps[furthest] <= tolerance) return [first, last];
  return [...simplified(line.slice(0, furthest + 1), tolerance), ...simplified(line.slice(furthest), tolerance).slice(1)];
}

// The longer and the shorter side of a box.
const sidesOf = ([a, b, c]) => [distance(a, b), distance(b, c)].sort((first, second) => second - first);

// `sides` are those of a typical object. A handle lies `at` a place, and `moved` gives the shape after a drag of it.
const GEOMETRIES = {
  point: {
    hint: "Click to add",
    clicked: (at) => [at],
    dragged: (start, end) => [end],
    handles: () => [],
  },
  upright: {
    hint: "Drag or click to add a box",
    clicked(at, [length, width]) {
      const half = Array(2).fill(Math.sqrt(length * width) / 2);
      return boxBetween(minus(at, half), plus(at, half));
    },
    dragged: boxBetween,
    handles(points) {
      const bounds = boundsOf(points);
      const corners = boxBetween(bounds.slice(0, 2), bounds.slice(2));
      return corners.map((at, index) => ({ at, moved: (to) => boxBetween(corners.at(index - 2), to) }));
    },
  },
  oriented: {
    hint: "Drag from end to end to add",
    clicked: (at, [length, width]) => boxAlong(plus(at, [-length / 2, 0]), plus(at, [length / 2, 0]), width),
    dragged: (start, end, [length, width]) => boxAlong(start, end, (distance(start, end) * width) / length),
    handles(points) {
      if (points.length !== 4) return [];
      const middles = points.map((corner, index) => middle(corner, points.at(index - 1)));
      const [length] = sidesOf(points);
      return middles.map((at, index) => {
        const opposite = middles.at(index - 2);
        const [left, right] = [middles.at(index - 1), middles.at(index - 3)];
        if (distance(at, opposite) > length - 0.5) {
          return { at, moved: (to) => boxAlong(opposite, to, distance(left, right)) };
        }
        // A long side only moves across the box, which keeps its direction.
        const across = minus(at, opposite).map((value) => value / distance(at, opposite));
        const moved = (to) => {
          const [x, y] = minus(to, at);
          const growth = x * across[0] + y * across[1];
          const width = Math.abs(distance(at, opposite) + growth);
          return boxAlong(plus(left, across, growth / 2), plus(right, across, growth / 2), width);
        };
        return { at, moved };
      });
    },
  },
  // It is sketched, and not clicked or dragged. A handle is of its `ring`, and a click on a corner leaves the `rest`.
  outline: {
    hint: "Click each corner, or drag around it, to add",
    isSketched: true,
    handles: (...rings) =>
      rings.flatMap((points, ring) =>
        points.flatMap((corner, index) => [
          { ring, at: corner, moved: (to) => points.with(index, to), rest: points.toSpliced(index, 1) },
          { ring, at: middle(corner, points.at(index - 1)), moved: (to) => points.toSpliced(index, 0, to), isSmall: true },
        ]),
      ),
  },
};
