// The middle of an inverted residual block: batch norm, ReLU6, depthwise convolution, batch norm, ReLU6.
// No step mixes channels, so a task takes one cache line of them through the whole chain while it is in cache.
#if defined(__GNUC__)  // for its vectors; other compilers leave these layers to PyTorch

#include <vector>

#include "lanes.h"
#include "runtime.h"

namespace rsd2 {
namespace {

constexpr int kRun = 4;  // outputs that share each load of a weight
constexpr int64_t kBandRows = 8;
constexpr int64_t kAhead = 16;  // pixels; the hardware does not foresee strides this long

// Some channels of a channels-last tensor, by pixel number. It holds float or Bfloat16, but all sums are of floats.
template <typename Stored>
struct Slice {
  Stored* data;
  int64_t images, height, width, step;

  RSD2_INLINE Slice(const Images& x, int64_t channel)
      : data(static_cast<Stored*>(x.data) + channel), images(x.size[0]), height(x.size[2]), width(x.size[3]), step(x.size[1]) {}
  RSD2_INLINE int64_t pixels() const { return images * height * width; }
  RSD2_INLINE int64_t row(int64_t image, int64_t y) const { return (image * height + y) * width; }
  RSD2_INLINE Lanes operator[](int64_t i) const { return Lanes::load(at(i)); }
  RSD2_INLINE void set(int64_t i, const Lanes& value) const { value.store(at(i)); }
  RSD2_INLINE Stored* at(int64_t i) const {
    __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(data) + (i + kAhead) * step * sizeof(Stored)));
    return data + i * step;
  }

  // The same memory, used so that each task's share is in one piece.
  static RSD2_INLINE Slice packed(const Images& x, int64_t channel) {
    Slice slice(x, 0);
    slice.data += channel * slice.pixels();
    slice.step = kLanes;
    return slice;
  }
};

// One batch norm on some channels, as scale * x + shift.
struct Affine {
  Lanes mean, inverse_std, scale, shift;

  RSD2_INLINE Affine(const Norm& norm, int64_t channel)
      : mean(Lanes::load(norm.mean + channel)),
        inverse_std(Lanes::each([&](int lane) { return 1 / std::sqrt(norm.variance[channel + lane] + float(norm.epsilon)); })),
        scale(Lanes::load(norm.weight + channel) * inverse_std),
        shift(Lanes::load(norm.bias + channel) - scale * mean) {}
  RSD2_INLINE Lanes operator()(const Lanes& x) const { return scale * x + shift; }
};

// The means of two terms over `count` pixels, summed in short runs to keep rounding errors small.
template <typename Add>
RSD2_INLINE void average(int64_t count, Lanes& first, Lanes& second, const Add& add) {
  first = second = Lanes{};
  for (int64_t start = 0; start < count; start += 256) {
    Lanes a{}, b{};
    for (int64_t i = start, end = lesser(start + 256, count); i < end; ++i) add(i, a, b);
    first += a * (1 / float(count)), second += b * (1 / float(count));
  }
}

template <typename Stored>
RSD2_INLINE void measure(const Slice<Stored> x, const Norm& norm, int64_t channel) {
  // From a value near the mean, or the variance would be a small difference of large numbers.
  const Lanes origin = x[x.row(0, x.height / 2) + x.width / 2];
  Lanes offset, square;
  average(x.pixels(), offset, square, [&](int64_t i, Lanes& a, Lanes& b) RSD2_LAMBDA {
    const Lanes d = x[i] - origin;
    a += d, b += d * d;
  });
  const Lanes variance = square - offset * offset;
  (origin + offset).store(norm.mean + channel);
  Lanes::each([&](int lane) { return greater(variance[lane], 0.f); }).store(norm.variance + channel);
}

// The backward pass of batch norm and ReLU6, given the gradient of their output.
struct NormBackward {
  const Affine affine;
  Lanes offset{}, slope{};  // how the batch's own mean and variance answer

  template <typename Stored>
  RSD2_INLINE NormBackward(const Slice<Stored> x, const Slice<Stored> gradient, const Norm& norm, int64_t channel, float* of_weight,
                           float* of_bias)
      : affine(norm, channel) {
    Lanes plain, weighted;
    average(x.pixels(), plain, weighted, [&](int64_t i, Lanes& a, Lanes& b) RSD2_LAMBDA {
      const Lanes value = x[i], g = gradient[i].through_relu6(affine(value));
      a += g, b += g * (value - affine.mean);
    });
    (weighted * affine.inverse_std * float(x.pixels())).store(of_weight + channel);
    (plain * float(x.pixels())).store(of_bias + channel);
    if (norm.from_batch) offset = plain, slope = weighted * affine.inverse_std * affine.inverse_std;
  }

  RSD2_INLINE Lanes operator()(const Lanes& x, const Lanes& gradient) const {
    return affine.scale * (gradient.through_relu6(affine(x)) - offset - slope * (x - affine.mean));
  }
};

// Part of one image, padded with zeros.
struct Plane {
  std::vector<Lanes> pixels;
  const Slice<float> view;

  RSD2_INLINE Plane(int64_t rows, int64_t width)
      : pixels(rows * width), view(Images{pixels.data(), {1, kLanes, rows, width}, {}}, 0) {}
  RSD2_INLINE float* at(int64_t y, int64_t x) const { return view.data + (y * view.width + x) * kLanes; }
};

template <int K>
struct Filter {
  Lanes taps[K * K];

  RSD2_INLINE Filter(const Depthwise& layer, int64_t channel, bool flipped) {
    for (int tap = 0; tap < K * K; ++tap) {
      taps[flipped ? K * K - 1 - tap : tap] = Lanes::each([&](int lane) { return layer.weight[(channel + lane) * K * K + tap]; });
    }
  }

  // One row of outputs, from the K rows of `plane` that start at y. Calls store(x, sum).
  template <int Stride, typename Store>
  RSD2_INLINE void apply(const Plane& plane, int64_t y, int64_t width, const Store& store) const {
    for (int64_t x = 0; x < width; x += kRun) {
      Lanes a{}, b{}, c{}, d{};
#pragma GCC unroll 1
      for (int i = 0; i < K; ++i) {
        const float* from = plane.at(y + i, x * Stride);
#pragma GCC unroll 1
        for (int j = 0; j < K; ++j, from += kLanes) {
          const Lanes& tap = taps[i * K + j];
          a += tap * Lanes::load(from), b += tap * Lanes::load(from + Stride * kLanes);
          c += tap * Lanes::load(from + 2 * Stride * kLanes), d += tap * Lanes::load(from + 3 * Stride * kLanes);
        }
      }
      store(x, a);
      if (x + 1 < width) store(x + 1, b);
      if (x + 2 < width) store(x + 2, c);
      if (x + 3 < width) store(x + 3, d);
    }
  }
};

template <int K, int Stride, typename Stored>
struct Chain {
  using Slice = rsd2::Slice<Stored>;
  const Depthwise& layer;
  const Images &in, &out;

  RSD2_INLINE Plane plane_for(int64_t out_rows) const { return Plane(out_rows * Stride + K, in.size[3] + K + kRun * Stride); }

  // The activated input of output rows `first` to `last` of an image.
  RSD2_INLINE void load(Plane& plane, const Slice x, const Affine& affine, int64_t image, int64_t first, int64_t last) const {
    for (int64_t row = 0; row < (last - first - 1) * Stride + K; ++row) {
      const int64_t y = first * Stride + row - layer.top, start = x.row(image, y);
      if (y < 0 || y >= x.height) continue;
      float* to = plane.at(row, layer.left);
      for (int64_t i = 0; i < x.width; ++i) affine(x[start + i]).relu6().store(to + i * kLanes);
    }
  }

  // With stored statistics and no backward pass, nothing depends on the whole batch, so memory is read in order.
  const char* predict(int64_t threads) const {
    const int64_t bands = (out.size[2] + kBandRows - 1) / kBandRows;
    return parallel_for(out.size[0] * bands, threads, [&](int64_t task) RSD2_LAMBDA {
      const int64_t image = task / bands, first = task % bands * kBandRows, last = lesser(first + kBandRows, out.size[2]);
      Plane plane = plane_for(kBandRows);
      for (int64_t channel = 0; channel < in.size[1]; channel += kLanes) {
        const Slice y(out, channel);
        const Affine after(layer.after, channel);
        const Filter<K> filter(layer, channel, false);
        load(plane, Slice(in, channel), Affine(layer.before, channel), image, first, last);
        for (int64_t row = first; row < last; ++row) {
          const auto store = [&, start = y.row(image, row)](int64_t i, const Lanes& sum) RSD2_LAMBDA { y.set(start + i, after(sum).relu6()); };
          filter.template apply<Stride>(plane, (row - first) * Stride, y.width, store);
        }
      }
    });
  }

  const char* forward(int64_t threads, const Images& raw) const {
    return parallel_for(in.size[1] / kLanes, threads, [&](int64_t task) RSD2_LAMBDA {
      const int64_t channel = task * kLanes;
      const Slice x(in, channel), z = Slice::packed(raw, channel), y(out, channel);
      if (layer.before.from_batch) measure(x, layer.before, channel);
      const Affine before(layer.before, channel);
      const Filter<K> filter(layer, channel, false);
      Plane plane = plane_for(z.height);
      for (int64_t image = 0; image < x.images; ++image) {
        load(plane, x, before, image, 0, z.height);
        for (int64_t row = 0; row < z.height; ++row) {
          const auto store = [&, start = z.row(image, row)](int64_t i, const Lanes& sum) RSD2_LAMBDA { z.set(start + i, sum); };
          filter.template apply<Stride>(plane, row * Stride, z.width, store);
        }
      }
      if (layer.after.from_batch) measure(z, layer.after, channel);
      const Affine after(layer.after, channel);
      for (int64_t i = 0; i < z.pixels(); ++i) y.set(i, after(z[i]).relu6());
    });
  }

  // Here `out` is the gradient of the output.
  const char* backward(int64_t threads, const Images& raw, const Images& of_in, float* of_weight, float* of_norms) const {
    return parallel_for(in.size[1] / kLanes, threads, [&](int64_t task) RSD2_LAMBDA {
      const int64_t channel = task * kLanes, channels = in.size[1];
      const Slice x(in, channel), z = Slice::packed(raw, channel), dy(out, channel), dx(of_in, channel);
      const NormBackward after(z, dy, layer.after, channel, of_norms + 2 * channels, of_norms + 3 * channels);
      const Affine before(layer.before, channel);
      const Filter<K> flipped(layer, channel, true);
      // With the gradient spread out at the stride, the flipped filter at stride 1 gives that of the input.
      Plane plane = plane_for(z.height), spread(x.height + 2 * K, x.width + 2 * K + kRun);
      Lanes of_taps[K * K] = {};
      for (int64_t image = 0; image < x.images; ++image) {
        load(plane, x, before, image, 0, z.height);
        for (int64_t row = 0; row < z.height; ++row) {
          float* dz = spread.at(row * Stride + K - 1 - layer.top, K - 1 - layer.left);
          for (int64_t i = 0, at = z.row(image, row); i < z.width; ++i, ++at) after(z[at], dy[at]).store(dz + i * Stride * kLanes);
          for (int i = 0; i < K; ++i) correlate(dz, plane.at(row * Stride + i, 0), z.width, of_taps + i * K);
        }
        for (int64_t row = 0; row < x.height; ++row) {
          const auto store = [&, start = x.row(image, row)](int64_t i, const Lanes& sum) RSD2_LAMBDA { dx.set(start + i, sum); };
          flipped.template apply<1>(spread, row, x.width, store);
        }
      }
      const NormBackward through(x, dx, layer.before, channel, of_norms, of_norms + channels);
      for (int64_t i = 0; i < x.pixels(); ++i) dx.set(i, through(x[i], dx[i]));
      for (int tap = 0; tap < K * K; ++tap) {
        for (int lane = 0; lane < kLanes; ++lane) of_weight[(channel + lane) * K * K + tap] = of_taps[tap][lane];
      }
    });
  }

  // Adds one row's share to the gradients of a row of taps.
  static RSD2_INLINE void correlate(const float* gradient, const float* input, int64_t width, Lanes* of_taps) {
    Lanes a{}, b{}, c{}, d{}, e{};
    for (int64_t i = 0; i < width; ++i, gradient += Stride * kLanes, input += Stride * kLanes) {
      const Lanes g = Lanes::load(gradient);
      a += g * Lanes::load(input), b += g * Lanes::load(input + kLanes), c += g * Lanes::load(input + 2 * kLanes);
      if constexpr (K == 5) d += g * Lanes::load(input + 3 * kLanes), e += g * Lanes::load(input + 4 * kLanes);
    }
    of_taps[0] += a, of_taps[1] += b, of_taps[2] += c;
    if constexpr (K == 5) of_taps[3] += d, of_taps[4] += e;
  }
};

template <typename T, typename Run>
const char* with_chain_of(const Depthwise& layer, const Images& in, const Images& out, const Run& run) {
  if (layer.size == 3) return layer.stride == 1 ? run(Chain<3, 1, T>{layer, in, out}) : run(Chain<3, 2, T>{layer, in, out});
  return layer.stride == 1 ? run(Chain<5, 1, T>{layer, in, out}) : run(Chain<5, 2, T>{layer, in, out});
}

template <typename Run>
const char* with_chain(const Depthwise& layer, const Images& in, const Images& out, const Run& run) {
  return layer.is_bfloat16 ? with_chain_of<Bfloat16>(layer, in, out, run) : with_chain_of<float>(layer, in, out, run);
}

}  // namespace
}  // namespace rsd2

using namespace rsd2;

const char* rsd2_depthwise(const Context* context, const Depthwise* layer, const Images* in, const Images* raw, const Images* out) {
  return with_chain(*layer, *in, *out,
                    [&](const auto& chain) { return raw ? chain.forward(context->threads, *raw) : chain.predict(context->threads); });
}

const char* rsd2_depthwise_backward(const Context* context, const Depthwise* layer, const Images* in, const Images* raw,
                                    const Images* of_out, const Images* of_in, float* of_weight, float* of_norms) {
  return with_chain(*layer, *in, *of_out,
                    [&](const auto& chain) { return chain.backward(context->threads, *raw, *of_in, of_weight, of_norms); });
}

#endif
