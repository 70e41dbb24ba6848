// The Laplacian and the consistency loss. Each task walks down a band of rows and keeps the last few in a ring,
// so that inputs are read once and nothing of full size is stored.
// setup.py builds this file with fast arithmetic, so nothing in it may test for NaN or infinity.
#include <cstdint>
#include <vector>

#include "runtime.h"

namespace rsd2 {
namespace {

constexpr int64_t kBandRows = 64;  // fixed, so that sums do not depend on the number of threads
constexpr int64_t kSerialBelow = 32768;

// Images as planes of rows. A channels-last row holds all its channels, so neighbours are `step` apart.
struct Layout {
  int64_t planes_per_image, planes, height, width, step, length, bands;

  explicit Layout(const Images& x)
      : step(x.stride[1] == 1 && x.stride[3] == x.size[1] ? x.size[1] : 1) {
    planes_per_image = x.size[1] / step;
    planes = x.size[0] * planes_per_image;
    height = x.size[2];
    width = x.size[3];
    length = width * step;
    bands = (height + kBandRows - 1) / kBandRows;
  }

  int64_t tasks() const { return planes * bands; }
  int64_t threads(const Context& context) const { return planes * height * length < kSerialBelow ? 1 : context.threads; }
};

template <typename T>
class Band {
 public:
  const int64_t first, last;  // rows

  RSD2_INLINE Band(const Layout& layout, int64_t task)
      : first(task % layout.bands * kBandRows),
        last(lesser(first + kBandRows, layout.height)),
        layout_(layout),
        image_(task / layout.bands / layout.planes_per_image),
        channel_(task / layout.bands % layout.planes_per_image),
        margin_(aligned(layout.step)),
        pitch_(aligned(layout.length) + 2 * margin_),
        memory_(kRows * pitch_ + kAlignment),
        start_(memory_.data() + -reinterpret_cast<uintptr_t>(memory_.data()) / sizeof(T) % kAlignment + margin_) {}

  // Scratch rows, with room for a pixel before and after.
  RSD2_INLINE T* values(int64_t y) { return scratch(y & 3); }
  RSD2_INLINE T* slopes(int64_t y) { return scratch(4 + (y & 3)); }

  RSD2_INLINE T* row(const Images& x, int64_t y) const {
    return static_cast<T*>(x.data) + image_ * x.stride[0] + channel_ * x.stride[1] + y * x.stride[2];
  }

  // Brings the rows of x, less those of `minus` if given, into values(), up to the one below y.
  RSD2_INLINE void load_around(int64_t y, const Images& x, const Images* minus = nullptr) {
    for (next_ = greater(next_, y - 1); next_ <= lesser(y + 1, layout_.height - 1); ++next_) {
      T* to = values(next_);
      const T* a = dense_row(x, next_, scratch(kGatherA));
      if (minus) {
        const T* b = dense_row(*minus, next_, scratch(kGatherB));
        each([&](int64_t i) RSD2_LAMBDA { to[i] = a[i] - b[i]; });
      } else {
        each([&](int64_t i) RSD2_LAMBDA { to[i] = a[i]; });
      }
    }
  }

  // Column sums for the Laplacian of row y of values(). Pass them to stencil().
  RSD2_INLINE const T* columns(int64_t y) {
    const T *above = values(reflect(y - 1, layout_.height)), *at = values(y), *below = values(reflect(y + 1, layout_.height));
    T* sums = scratch(kColumns);
    each([&](int64_t i) RSD2_LAMBDA { sums[i] = above[i] + at[i] + below[i]; });
    for (int64_t c = 0, step = layout_.step, end = layout_.length; c < step; ++c) {
      sums[c - step] = sums[c + step];
      sums[end + c] = sums[end - 2 * step + c];
    }
    return sums;
  }

  // The same for the transposed Laplacian, of the rows that `ring` gives.
  template <typename Ring>
  RSD2_INLINE const T* adjoint_columns(int64_t y, const Ring& ring) {
    const int64_t height = layout_.height;
    const T *above = ring(greater<int64_t>(y - 1, 0)), *at = ring(y), *below = ring(lesser(y + 1, height - 1));
    const T up = T(times_read(y - 1, y, height)), down = T(times_read(y + 1, y, height));
    T* sums = scratch(kAdjointColumns);  // its padding stays zero
    each([&](int64_t i) RSD2_LAMBDA { sums[i] = up * above[i] + at[i] + down * below[i]; });
    return sums;
  }

  RSD2_INLINE T stencil(const T* sums, const T* center, int64_t i) const {
    return laplacian(sums[i - layout_.step] + sums[i] + sums[i + layout_.step], center[i]);
  }

  // The border columns read their neighbours twice, and stencil() has counted them once.
  RSD2_INLINE void add_reflected_columns(const T* sums, T* out) const {
    for (int64_t c = 0, step = layout_.step, end = layout_.length; c < step; ++c) {
      out[step + c] += laplacian(sums[c], T(0));
      out[end - 2 * step + c] += laplacian(sums[end - step + c], T(0));
    }
  }

  template <typename Body>
  RSD2_INLINE void each(const Body& body) const {
    const int64_t length = layout_.length;
#pragma omp simd
    for (int64_t i = 0; i < length; ++i) body(i);
  }

 private:
  enum { kColumns = 8, kAdjointColumns, kGatherA, kGatherB, kRows };

  static constexpr int64_t kAlignment = 64 / sizeof(T);  // a cache line

  static RSD2_INLINE int64_t aligned(int64_t count) { return (count + kAlignment - 1) / kAlignment * kAlignment; }
  RSD2_INLINE T* scratch(int64_t index) { return start_ + index * pitch_; }

  RSD2_INLINE const T* dense_row(const Images& x, int64_t y, T* spare) const {
    const T* from = row(x, y);
    const int64_t step = layout_.step;
    if (x.stride[3] == step && (step == 1 || x.stride[1] == 1)) return from;
    for (int64_t c = 0; c < step; ++c) {
      for (int64_t i = 0; i < layout_.width; ++i) spare[i * step + c] = from[i * x.stride[3] + c * x.stride[1]];
    }
    return spare;
  }

  const Layout layout_;
  const int64_t image_, channel_, margin_, pitch_;
  std::vector<T> memory_;
  T* const start_;
  int64_t next_ = 0;
};

template <typename T>
const char* apply_laplacian(const Context& context, const Images& in, const Images& out, bool adjoint) {
  const Layout layout(out);
  return parallel_for(layout.tasks(), layout.threads(context), [&](int64_t task) RSD2_LAMBDA {
    Band<T> band(layout, task);
    for (int64_t y = band.first; y < band.last; ++y) {
      band.load_around(y, in);
      const T* center = band.values(y);
      const T* sums = adjoint ? band.adjoint_columns(y, [&](int64_t at) { return band.values(at); }) : band.columns(y);
      T* to = band.row(out, y);
      band.each([&](int64_t i) RSD2_LAMBDA { to[i] = band.stencil(sums, center, i); });
      if (adjoint) band.add_reflected_columns(sums, to);
    }
  });
}

template <typename T>
const char* mean_penalties(const Context& context, const Images& sr, const Images& hr, T* image_mean, T* edge_mean) {
  const Layout layout(sr);
  std::vector<double> partial(2 * layout.tasks());
  const char* error = parallel_for(layout.tasks(), layout.threads(context), [&](int64_t task) RSD2_LAMBDA {
    Band<T> band(layout, task);
    // Each column is summed over one band in T, and all else in double.
    T *image = band.slopes(0), *edge = band.slopes(1);
    for (int64_t y = band.first; y < band.last; ++y) {
      band.load_around(y, sr, &hr);
      const T *difference = band.values(y), *sums = band.columns(y);
      band.each([&](int64_t i) RSD2_LAMBDA {
        image[i] += charbonnier(difference[i]);
        edge[i] += charbonnier(band.stencil(sums, difference, i));
      });
    }
    double image_sum = 0, edge_sum = 0;
    for (int64_t i = 0; i < layout.length; ++i) image_sum += image[i], edge_sum += edge[i];
    partial[2 * task] = image_sum;
    partial[2 * task + 1] = edge_sum;
  });
  double totals[2] = {};
  for (size_t i = 0; i < partial.size(); ++i) totals[i % 2] += partial[i];
  *image_mean = T(totals[0] / elements(sr));
  *edge_mean = T(totals[1] / elements(sr));
  return error;
}

template <typename T>
const char* penalty_gradient(const Context& context, const Images& sr, const Images& hr, T image, T edge, const Images& out) {
  const Layout layout(out);
  const T image_weight = image / T(elements(sr)), edge_weight = edge / T(elements(sr));
  return parallel_for(layout.tasks(), layout.threads(context), [&](int64_t task) RSD2_LAMBDA {
    Band<T> band(layout, task);
    int64_t next = greater<int64_t>(band.first - 1, 0);
    for (int64_t y = band.first; y < band.last; ++y) {
      for (; next <= lesser(y + 1, layout.height - 1); ++next) {
        band.load_around(next, sr, &hr);
        const T *difference = band.values(next), *sums = band.columns(next);
        T* slopes = band.slopes(next);
        band.each([&](int64_t i) RSD2_LAMBDA { slopes[i] = edge_weight * charbonnier_slope(band.stencil(sums, difference, i)); });
      }
      const T *difference = band.values(y), *slopes = band.slopes(y);
      const T* sums = band.adjoint_columns(y, [&](int64_t at) { return band.slopes(at); });
      T* to = band.row(out, y);
      band.each([&](int64_t i) RSD2_LAMBDA {
        to[i] = image_weight * charbonnier_slope(difference[i]) + band.stencil(sums, slopes, i);
      });
      band.add_reflected_columns(sums, to);
    }
  });
}

}  // namespace
}  // namespace rsd2

using namespace rsd2;

const char* rsd2_laplacian(const Context* context, const Images* in, const Images* out, int64_t adjoint) {
  return with_type(*context, [&](auto zero) { return apply_laplacian<decltype(zero)>(*context, *in, *out, adjoint); });
}

const char* rsd2_consistency(const Context* context, const Images* sr, const Images* hr, void* image, void* edge, double*) {
  return with_type(*context, [&](auto zero) {
    using T = decltype(zero);
    return mean_penalties(*context, *sr, *hr, static_cast<T*>(image), static_cast<T*>(edge));
  });
}

const char* rsd2_consistency_backward(const Context* context, const Images* sr, const Images* hr, const void* image,
                                      const void* edge, const Images* gradient) {
  return with_type(*context, [&](auto zero) {
    using T = decltype(zero);
    return penalty_gradient(*context, *sr, *hr, *static_cast<const T*>(image), *static_cast<const T*>(edge), *gradient);
  });
}
