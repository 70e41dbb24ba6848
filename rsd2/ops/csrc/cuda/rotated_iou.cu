// The IoU of rotated boxes, a pair to a thread.
#include "../rotated.h"
#include "runtime.cuh"

namespace rsd2 {
namespace {

template <typename T>
__global__ void rotated_iou_kernel(const void* first, const void* second, int64_t count, int64_t columns, int64_t paired,
                                   void* out) {
  for (int64_t i = int64_t(blockIdx.x) * kThreads + threadIdx.x; i < count; i += int64_t(gridDim.x) * kThreads) {
    const Rotated a = Rotated::at(static_cast<const T*>(first) + 5 * (paired ? i : i / columns));
    const Rotated b = Rotated::at(static_cast<const T*>(second) + 5 * (i % columns));
    static_cast<T*>(out)[i] = T(iou(a, b));
  }
}

}  // namespace
}  // namespace rsd2

const char* rsd2_rotated_iou(const rsd2::Context* context, const void* first, int64_t rows, const void* second,
                             int64_t columns, int64_t paired, void* out) {
  const auto kernel = context->is_double ? rsd2::rotated_iou_kernel<double> : rsd2::rotated_iou_kernel<float>;
  const int64_t count = paired ? rows : rows * columns;
  const int64_t blocks = (count + rsd2::kThreads - 1) / rsd2::kThreads;
  return rsd2::launch(*context, blocks, kernel, first, second, count, columns, paired, out);
}
