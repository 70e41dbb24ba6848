// The C interface of the kernels, the same for the CPU and CUDA libraries. It knows nothing of PyTorch, so a
// built library outlives any torch upgrade. rsd2/ops/native.py mirrors it; change RSD2_ABI_VERSION with either.
#pragma once

#include <cstdint>

#define RSD2_ABI_VERSION 3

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

struct Norm {
  const float *weight, *bias;
  float *mean, *variance;
  double epsilon;
  int64_t from_batch;  // the forward pass then writes the batch's mean and variance
};

struct Depthwise {
  const float* weight;
  int64_t size, stride, top, left;  // the last two are padding
  int64_t is_bfloat16;              // the type of the images: that, or float
  Norm before, after;
};

}  // namespace rsd2

// Each function returns null, or a message that says what failed. Image outputs are contiguous or channels-last.
RSD2_API int64_t rsd2_abi_version();
RSD2_API const char* rsd2_describe();

// The Laplacian, or with `adjoint` its transpose, which is the backward pass.
RSD2_API const char* rsd2_laplacian(const rsd2::Context*, const rsd2::Images* in, const rsd2::Images* out, int64_t adjoint);

// Writes the mean image and edge penalties. `sums` is two doubles of scratch, for CUDA alone.
RSD2_API const char* rsd2_consistency(const rsd2::Context*, const rsd2::Images* sr, const rsd2::Images* hr, void* image,
                                      void* edge, double* sums);

// The gradient, with respect to sr, of the two means weighted by the values at `image` and `edge`.
RSD2_API const char* rsd2_consistency_backward(const rsd2::Context*, const rsd2::Images* sr, const rsd2::Images* hr,
                                               const void* image, const void* edge, const rsd2::Images* gradient);

// Replaces `scores` (count) with the final ones, and -infinity for dropped boxes. Boxes are (count, 4), or (count, 5)
// if `rotated`. It may stop early once a label has max_detections boxes. The CUDA kernel needs them in order of label.
RSD2_API const char* rsd2_soft_nms(const rsd2::Context*, const void* boxes, int64_t rotated, double* scores,
                                   const int64_t* labels, int64_t count, const rsd2::NmsOptions*);

// Of boxes (rows, 5) with boxes (columns, 5). `out` is (rows, columns) or, if they are `paired`, (rows).
RSD2_API const char* rsd2_rotated_iou(const rsd2::Context*, const void* first, int64_t rows, const void* second,
                                      int64_t columns, int64_t paired, void* out);

// The rest is in the CPU library alone, for channels-last images.

// Norm, ReLU6, depthwise convolution, norm, ReLU6. `raw`, of the size of `out`, keeps the convolution's result for
// the backward pass; it may be null if neither norm is from the batch.
RSD2_API const char* rsd2_depthwise(const rsd2::Context*, const rsd2::Depthwise*, const rsd2::Images* in,
                                    const rsd2::Images* raw, const rsd2::Images* out);

// `of_norms` is (4, channels): the gradients of the first norm's weight and bias, then the second's.
RSD2_API const char* rsd2_depthwise_backward(const rsd2::Context*, const rsd2::Depthwise*, const rsd2::Images* in,
                                             const rsd2::Images* raw, const rsd2::Images* of_out,
                                             const rsd2::Images* of_in, float* of_weight, float* of_norms);
