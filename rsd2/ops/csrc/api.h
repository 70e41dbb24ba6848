// The C interface of the kernels, the same for the CPU and CUDA libraries. It knows nothing of PyTorch, so a
// built library outlives any torch upgrade. rsd2/ops/native.py mirrors it; change RSD2_ABI_VERSION with either.
#pragma once

#include <cstdint>

#define RSD2_ABI_VERSION 1

#ifdef _WIN32
#define RSD2_API extern "C" __declspec(dllexport)
#else
#define RSD2_API extern "C" __attribute__((visibility("default")))
#endif

namespace rsd2 {

struct Context {
  int64_t is_double;  // the type of every floating-point buffer: float or double
  int64_t threads;    // CPU
  int64_t device;     // CUDA
  void* stream;
};

struct Images {
  void* data;
  int64_t size[4];    // batch, channels, height, width
  int64_t stride[4];  // in elements
};

enum Method : int64_t { kHard = 0, kLinear = 1, kGaussian = 2 };

struct NmsOptions {
  Method method;
  double iou_threshold;
  double sigma;
  double score_threshold;
  int64_t max_detections;
};

}  // namespace rsd2

// Each function returns null, or a message that says what failed. Image outputs are contiguous or channels-last.
RSD2_API int64_t rsd2_abi_version();
RSD2_API const char* rsd2_describe();

// The Laplacian, or with `adjoint` its transpose, which is the backward pass.
RSD2_API const char* rsd2_laplacian(const rsd2::Context*, const rsd2::Images* in, const rsd2::Images* out, int64_t adjoint);

// Adds the sums of the image and edge penalties to the two doubles at `sums`.
RSD2_API const char* rsd2_consistency(const rsd2::Context*, const rsd2::Images* sr, const rsd2::Images* hr, double* sums);

// The gradient, with respect to sr, of the two mean penalties weighted by the two values at `weights`.
RSD2_API const char* rsd2_consistency_backward(const rsd2::Context*, const rsd2::Images* sr, const rsd2::Images* hr,
                                               const void* weights, const rsd2::Images* gradient);

// Replaces `scores` (count) with the final ones, and -infinity for dropped boxes. Boxes are (count, 4). It may stop
// early once a label has max_detections boxes. The CUDA kernel needs the boxes in order of label.
RSD2_API const char* rsd2_soft_nms(const rsd2::Context*, const void* boxes, double* scores, const int64_t* labels,
                                   int64_t count, const rsd2::NmsOptions*);
