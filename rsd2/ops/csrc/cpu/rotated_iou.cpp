// The IoU of rotated boxes, a row of the result to a task.
#include <vector>

#include "../rotated.h"
#include "runtime.h"

const char* rsd2_rotated_iou(const rsd2::Context* context, const void* first, int64_t rows, const void* second,
                             int64_t columns, int64_t paired, void* out) {
  using rsd2::Rotated;
  return rsd2::with_type(*context, [&](auto zero) {
    using T = decltype(zero);
    std::vector<Rotated> others(columns);  // so that each sine is taken once
    for (int64_t i = 0; i < columns; ++i) others[i] = Rotated::at(static_cast<const T*>(second) + 5 * i);
    const int64_t per_row = paired ? 1 : columns;
    return rsd2::parallel_for(rows, rows * per_row < 4096 ? 1 : context->threads, [&](int64_t row) RSD2_LAMBDA {
      const Rotated box = Rotated::at(static_cast<const T*>(first) + 5 * row);
      for (int64_t i = 0; i < per_row; ++i) static_cast<T*>(out)[row * per_row + i] = T(iou(box, others[paired ? row : i]));
    });
  });
}
