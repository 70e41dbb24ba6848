// The overlap of rotated boxes, which the CPU and CUDA kernels share.
#pragma once

#include "arithmetic.h"

namespace rsd2 {

// An IoU this near to 0 or 1 is rounding, so boxes that touch share nothing and a box is the same as itself.
constexpr double kRounding = 1e-9;

struct Rotated {
  double x, y, half_width, half_height, cos, sin;

  // From Detectron2's x, y, width, height and degrees counter-clockwise.
  template <typename T>
  static RSD2_INLINE Rotated at(const T* box) {
    const double radians = double(box[4]) * (3.14159265358979323846 / 180);
    return {box[0], box[1], 0.5 * box[2], 0.5 * box[3], std::cos(radians), std::sin(radians)};
  }

  RSD2_INLINE bool has_area() const { return half_width > 0 && half_height > 0; }

  RSD2_INLINE Box bounds() const {
    if (!has_area()) return {x, y, x, y};
    const double across = half_width * std::fabs(cos) + half_height * std::fabs(sin);
    const double down = half_width * std::fabs(sin) + half_height * std::fabs(cos);
    return {x - across, y - down, x + across, y + down};
  }
};

RSD2_INLINE double clamped(double value, double low, double high) { return lesser(greater(value, low), high); }

// Where `value` lies on the way from `from` to `to`, within 0 and 1.
RSD2_INLINE double share_of_way(double value, double from, double to) {
  return from == to ? 0 : clamped((value - from) / (to - from), 0, 1);
}

// The integral of y dx along an edge that is pressed into the box |x| <= width, |y| <= height.
RSD2_INLINE double area_under(double x0, double y0, double x1, double y1, double width, double height) {
  const double left = clamped(x0, -width, width), right = clamped(x1, -width, width);
  const double first = y0 + (y1 - y0) * share_of_way(left, x0, x1), last = y0 + (y1 - y0) * share_of_way(right, x0, x1);
  const double from = clamped(first, -height, height), to = clamped(last, -height, height);
  const double slope_middle = 0.5 * (share_of_way(from, first, last) + share_of_way(to, first, last));
  return (right - left) * (from * slope_middle + to * (1 - slope_middle));
}

// The outline of b, pressed into a, encloses just what they share. Unlike a search for the corners of that polygon,
// this has no special case for edges that touch or coincide.
RSD2_INLINE double iou(const Rotated& a, const Rotated& b) {
  const double right = b.x - a.x, down = b.y - a.y;
  const double reach = a.half_width + a.half_height + b.half_width + b.half_height;
  if (!a.has_area() || !b.has_area() || std::fabs(right) > reach || std::fabs(down) > reach) return 0;
  // b's centre and half axes, in the frame of a.
  const double x = right * a.cos - down * a.sin, y = right * a.sin + down * a.cos;
  const double cos = b.cos * a.cos + b.sin * a.sin, sin = b.sin * a.cos - b.cos * a.sin;
  const double ux = b.half_width * cos, uy = -b.half_width * sin, vx = b.half_height * sin, vy = b.half_height * cos;
  const double xs[4] = {x - ux - vx, x + ux - vx, x + ux + vx, x - ux + vx};
  const double ys[4] = {y - uy - vy, y + uy - vy, y + uy + vy, y - uy + vy};
  double shared = 0;
  for (int i = 0; i < 4; ++i) {
    shared -= area_under(xs[i], ys[i], xs[(i + 1) % 4], ys[(i + 1) % 4], a.half_width, a.half_height);
  }
  const double ratio = shared / (4 * (a.half_width * a.half_height + b.half_width * b.half_height) - shared);
  return ratio > 1 - kRounding ? 1 : ratio > kRounding ? ratio : 0;
}

}  // namespace rsd2
