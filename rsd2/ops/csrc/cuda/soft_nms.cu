// Soft-NMS with a block for each label. Each pass over the label's boxes decays them by the last pick and finds the next.
#include "../rotated.h"
#include "runtime.cuh"

namespace rsd2 {
namespace {

constexpr int64_t kLabelBlocks = 128;

struct Pick {
  double score;
  int64_t index;
};

template <typename T>
__device__ double iou_of(const void* boxes, int64_t rotated, int64_t one, int64_t other) {
  const T* a = static_cast<const T*>(boxes) + (rotated ? 5 : 4) * lesser(one, other);
  const T* b = static_cast<const T*>(boxes) + (rotated ? 5 : 4) * greater(one, other);
  return rotated ? iou(Rotated::at(a), Rotated::at(b)) : iou(Box{a[0], a[1], a[2], a[3]}, Box{b[0], b[1], b[2], b[3]});
}

__device__ int64_t end_of_label(const int64_t* labels, int64_t begin, int64_t end) {
  const int64_t label = labels[begin];
  while (begin < end) {
    const int64_t middle = begin + (end - begin) / 2;
    labels[middle] == label ? begin = middle + 1 : end = middle;
  }
  return begin;
}

// Picks come in order of rank, so the boxes that are still open are those that the last pick outranks.
template <typename T>
__device__ void suppress_label(const void* boxes, int64_t rotated, double* scores, int64_t begin, int64_t end,
                               const NmsOptions& options) {
  const auto better = [](Pick a, Pick b) { return outranks(a.score, a.index, b.score, b.index) ? a : b; };
  Pick last{HUGE_VAL, -1};
  for (int64_t picked = 0; last.score != kDropped; ++picked) {
    Pick best{kDropped, end};
    for (int64_t i = begin + threadIdx.x; i < end; i += kThreads) {
      if (scores[i] == kDropped || !outranks(last.score, last.index, scores[i], i)) continue;
      if (picked == options.max_detections || scores[i] < options.score_threshold) {
        scores[i] = kDropped;
      } else if (picked > 0) {
        const double overlap = iou_of<T>(boxes, rotated, last.index, i);
        if (suppresses(overlap, options)) scores[i] = decay(scores[i], overlap, options);
      }
      best = better(best, Pick{scores[i], i});
    }
    last = reduce_block(best, better);
  }
}

template <typename T>
__global__ void soft_nms_kernel(const void* boxes, int64_t rotated, double* scores, const int64_t* labels, int64_t count,
                                NmsOptions options) {
  for (int64_t begin = 0, group = 0; begin < count; ++group) {
    const int64_t end = end_of_label(labels, begin, count);
    if (group % gridDim.x == blockIdx.x) suppress_label<T>(boxes, rotated, scores, begin, end, options);
    begin = end;
  }
}

}  // namespace
}  // namespace rsd2

const char* rsd2_soft_nms(const rsd2::Context* context, const void* boxes, int64_t rotated, double* scores,
                          const int64_t* labels, int64_t count, const rsd2::NmsOptions* options) {
  const auto kernel = context->is_double ? rsd2::soft_nms_kernel<double> : rsd2::soft_nms_kernel<float>;
  const int64_t blocks = rsd2::lesser(count, rsd2::kLabelBlocks);
  return rsd2::launch(*context, blocks, kernel, boxes, rotated, scores, labels, count, *options);
}
