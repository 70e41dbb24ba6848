// The Laplacian and the consistency loss. A block takes one square tile of one channel at a time.
#include "runtime.cuh"

namespace rsd2 {
namespace {

constexpr int kTile = 32;

struct Tile {
  int64_t image, channel, top, left, height, width;  // the last two are the image's

  __host__ __device__ static int64_t along(int64_t size) { return (size + kTile - 1) / kTile; }
  __host__ __device__ static int64_t count(const Images& x) { return x.size[0] * x.size[1] * along(x.size[2]) * along(x.size[3]); }

  __device__ Tile(const Images& x, int64_t index) : height(x.size[2]), width(x.size[3]) {
    left = index % along(width) * kTile, index /= along(width);
    top = index % along(height) * kTile, index /= along(height);
    channel = index % x.size[1];
    image = index / x.size[1];
  }

  template <typename T>
  __device__ T& at(const Images& of, int64_t y, int64_t x) const {
    return static_cast<T*>(of.data)[image * of.stride[0] + channel * of.stride[1] + y * of.stride[2] + x * of.stride[3]];
  }

  // Shares out the pixels of the image that lie in the tile, or within `halo` of it, among the block's threads.
  template <typename Body>
  __device__ void each(int halo, Body body) const {
    const int side = kTile + 2 * halo;
    for (int i = threadIdx.x; i < side * side; i += kThreads) {
      const int64_t y = top - halo + i / side, x = left - halo + i % side;
      if (y >= 0 && y < height && x >= 0 && x < width) body(y, x);
    }
  }

  template <typename Read>
  __device__ auto stencil(int64_t y, int64_t x, Read read) const {
    decltype(read(y, x)) sum = 0;
    for (int dy = -1; dy <= 1; ++dy) {
      for (int dx = -1; dx <= 1; ++dx) sum += read(reflect(y + dy, height), reflect(x + dx, width));
    }
    return laplacian(sum, read(y, x));
  }

  template <typename Read>
  __device__ auto adjoint_stencil(int64_t y, int64_t x, Read read) const {
    decltype(read(y, x)) sum = 0;
    for (int dy = -1; dy <= 1; ++dy) {
      for (int dx = -1; dx <= 1; ++dx) {
        const int times = times_read(y + dy, y, height) * times_read(x + dx, x, width);
        if (times) sum += times * read(y + dy, x + dx);
      }
    }
    return laplacian(sum, read(y, x));
  }
};

// A tile and its halo, in shared memory.
template <typename T, int kHalo>
struct Patch {
  T values[kTile + 2 * kHalo][kTile + 2 * kHalo];

  __device__ T& at(const Tile& tile, int64_t y, int64_t x) { return values[y - tile.top + kHalo][x - tile.left + kHalo]; }

  template <typename Compute>
  __device__ void fill(const Tile& tile, Compute compute) {
    __syncthreads();  // until every thread has done with the last tile
    tile.each(kHalo, [&](int64_t y, int64_t x) { at(tile, y, x) = compute(y, x); });
    __syncthreads();
  }
};

template <typename T>
__global__ void laplacian_kernel(Images in, Images out, bool adjoint) {
  for (int64_t index = blockIdx.x; index < Tile::count(in); index += gridDim.x) {
    const Tile tile(in, index);
    const auto read = [&](int64_t y, int64_t x) { return tile.at<T>(in, y, x); };
    tile.each(0, [&](int64_t y, int64_t x) {
      tile.at<T>(out, y, x) = adjoint ? tile.adjoint_stencil(y, x, read) : tile.stencil(y, x, read);
    });
  }
}

template <typename T>
__global__ void consistency_kernel(Images sr, Images hr, double* sums) {
  __shared__ Patch<T, 1> difference;
  double image = 0, edge = 0;
  for (int64_t index = blockIdx.x; index < Tile::count(sr); index += gridDim.x) {
    const Tile tile(sr, index);
    const auto read = [&](int64_t y, int64_t x) { return difference.at(tile, y, x); };
    difference.fill(tile, [&](int64_t y, int64_t x) { return tile.at<T>(sr, y, x) - tile.at<T>(hr, y, x); });
    tile.each(0, [&](int64_t y, int64_t x) {
      image += charbonnier(read(y, x));
      edge += charbonnier(tile.stencil(y, x, read));
    });
  }
  const auto add = [](double a, double b) { return a + b; };
  image = reduce_block(image, add);
  edge = reduce_block(edge, add);
  if (threadIdx.x == 0) {
    atomicAdd(sums, image);
    atomicAdd(sums + 1, edge);
  }
}

__global__ void clear_kernel(double* sums) {
  if (threadIdx.x < 2) sums[threadIdx.x] = 0;
}

template <typename T>
__global__ void mean_kernel(const double* sums, int64_t count, void* image, void* edge) {
  if (threadIdx.x < 2) *static_cast<T*>(threadIdx.x == 0 ? image : edge) = T(sums[threadIdx.x] / count);
}

template <typename T>
__global__ void gradient_kernel(Images sr, Images hr, const void* image, const void* edge, Images out) {
  __shared__ Patch<T, 2> difference;
  __shared__ Patch<T, 1> slopes;
  const T count = T(elements(sr));
  const T image_weight = *static_cast<const T*>(image) / count, edge_weight = *static_cast<const T*>(edge) / count;
  for (int64_t index = blockIdx.x; index < Tile::count(sr); index += gridDim.x) {
    const Tile tile(sr, index);
    const auto read = [&](int64_t y, int64_t x) { return difference.at(tile, y, x); };
    const auto read_slope = [&](int64_t y, int64_t x) { return slopes.at(tile, y, x); };
    difference.fill(tile, [&](int64_t y, int64_t x) { return tile.at<T>(sr, y, x) - tile.at<T>(hr, y, x); });
    slopes.fill(tile, [&](int64_t y, int64_t x) { return edge_weight * charbonnier_slope(tile.stencil(y, x, read)); });
    tile.each(0, [&](int64_t y, int64_t x) {
      tile.at<T>(out, y, x) = image_weight * charbonnier_slope(read(y, x)) + tile.adjoint_stencil(y, x, read_slope);
    });
  }
}

}  // namespace
}  // namespace rsd2

using namespace rsd2;

int64_t rsd2_abi_version() { return RSD2_ABI_VERSION; }

const char* rsd2_describe() { return "CUDA"; }

const char* rsd2_laplacian(const Context* context, const Images* in, const Images* out, int64_t adjoint) {
  const auto kernel = context->is_double ? laplacian_kernel<double> : laplacian_kernel<float>;
  return launch(*context, Tile::count(*in), kernel, *in, *out, adjoint != 0);
}

const char* rsd2_consistency(const Context* context, const Images* sr, const Images* hr, void* image, void* edge, double* sums) {
  const auto sum = context->is_double ? consistency_kernel<double> : consistency_kernel<float>;
  const auto mean = context->is_double ? mean_kernel<double> : mean_kernel<float>;
  if (const char* error = launch(*context, 1, clear_kernel, sums)) return error;
  if (const char* error = launch(*context, Tile::count(*sr), sum, *sr, *hr, sums)) return error;
  return launch(*context, 1, mean, sums, elements(*sr), image, edge);
}

const char* rsd2_consistency_backward(const Context* context, const Images* sr, const Images* hr, const void* image,
                                      const void* edge, const Images* gradient) {
  const auto kernel = context->is_double ? gradient_kernel<double> : gradient_kernel<float>;
  return launch(*context, Tile::count(*sr), kernel, *sr, *hr, image, edge, *gradient);
}
