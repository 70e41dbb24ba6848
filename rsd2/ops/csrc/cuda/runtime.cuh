// Launching on the caller's device and stream, and reducing over a block.
#pragma once

#include <cuda_runtime.h>

#include "../arithmetic.h"

#ifndef RSD2_THREADS
#define RSD2_THREADS 256  // per block; a power of two
#endif

namespace rsd2 {

constexpr int kThreads = RSD2_THREADS;
constexpr int64_t kMaxBlocks = 4096;  // kernels loop over whatever is beyond

template <typename... Parameters, typename... Arguments>
const char* launch(const Context& context, int64_t blocks, void (*kernel)(Parameters...), Arguments... arguments) {
  cudaError_t error = cudaSetDevice(int(context.device));  // the caller restores the device
  if (error == cudaSuccess) {
    cudaLaunchConfig_t config = {};
    config.gridDim = dim3(unsigned(lesser(greater<int64_t>(blocks, 1), kMaxBlocks)));
    config.blockDim = dim3(kThreads);
    config.stream = static_cast<cudaStream_t>(context.stream);
    error = cudaLaunchKernelEx(&config, kernel, arguments...);
  }
  return error == cudaSuccess ? nullptr : cudaGetErrorString(error);
}

// Every thread of the block calls this, and each gets the result.
template <typename Value, typename Combine>
__device__ Value reduce_block(Value value, Combine combine) {
  __shared__ Value values[kThreads];
  values[threadIdx.x] = value;
  __syncthreads();
  for (unsigned half = kThreads / 2; half > 0; half /= 2) {
    if (threadIdx.x < half) values[threadIdx.x] = combine(values[threadIdx.x], values[threadIdx.x + half]);
    __syncthreads();
  }
  value = values[0];
  __syncthreads();
  return value;
}

}  // namespace rsd2
