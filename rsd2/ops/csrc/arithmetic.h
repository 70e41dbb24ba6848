// The arithmetic that the CPU and CUDA kernels share.
#pragma once

#include <cmath>

#include "api.h"

#if defined(__CUDACC__)
#define RSD2_INLINE __host__ __device__ __forceinline__
#elif defined(__GNUC__) && !defined(__SANITIZE_ADDRESS__)
// Inlined code takes its caller's instruction set. With a sanitizer's checks in it, it would take too long to compile.
#define RSD2_INLINE inline __attribute__((always_inline))
#else
#define RSD2_INLINE inline
#endif

namespace rsd2 {

constexpr double kDropped = -HUGE_VAL;

template <typename T>
RSD2_INLINE T lesser(T a, T b) {
  return b < a ? b : a;
}

template <typename T>
RSD2_INLINE T greater(T a, T b) {
  return a < b ? b : a;
}

RSD2_INLINE int64_t elements(const Images& x) { return x.size[0] * x.size[1] * x.size[2] * x.size[3]; }

// The index that reflect padding reads for i in [-1, size].
RSD2_INLINE int64_t reflect(int64_t i, int64_t size) {
  return i < 0 ? 1 : i >= size ? size - 2 : i;
}

// How often the output at `from`, in [-1, size], reads its neighbour `to`: twice from a border, by reflection.
RSD2_INLINE int times_read(int64_t from, int64_t to, int64_t size) {
  return from < 0 || from >= size ? 0 : from != to && (from == 0 || from == size - 1) ? 2 : 1;
}

// Eight ones around -8, over 16, from the sum of all nine values.
template <typename T>
RSD2_INLINE T laplacian(T sum_of_nine, T center) {
  return (sum_of_nine - T(9) * center) * T(1.0 / 16);
}

template <typename T>
RSD2_INLINE T charbonnier(T x) {
  return std::sqrt(x * x + T(1e-6));
}

template <typename T>
RSD2_INLINE T charbonnier_slope(T x) {
  return x / charbonnier(x);
}

struct Box {
  double x1, y1, x2, y2;
};

RSD2_INLINE double iou(const Box& a, const Box& b) {
  const double width = greater(lesser(a.x2, b.x2) - greater(a.x1, b.x1), 0.0);
  const double height = greater(lesser(a.y2, b.y2) - greater(a.y1, b.y1), 0.0);
  const double shared = width * height;
  const double both = (a.x2 - a.x1) * (a.y2 - a.y1) + (b.x2 - b.x1) * (b.y2 - b.y1) - shared;
  return shared / greater(both, 1e-300);
}

RSD2_INLINE bool suppresses(double overlap, const NmsOptions& options) {
  return (overlap >= options.iou_threshold) & (overlap > 0);
}

// The score of a box that a better one suppresses.
RSD2_INLINE double decay(double score, double overlap, const NmsOptions& options) {
  if (options.method == kHard) return kDropped;
  score *= options.method == kLinear ? 1 - overlap : std::exp(-overlap * overlap / options.sigma);
  return score >= options.score_threshold ? score : kDropped;
}

// Ties go to the box that came first.
RSD2_INLINE bool outranks(double score, int64_t index, double other_score, int64_t other_index) {
  return score > other_score || (score == other_score && index < other_index);
}

}  // namespace rsd2
