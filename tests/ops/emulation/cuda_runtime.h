// Just enough of CUDA to run rsd2's kernels on CPU threads, a block at a time. It tests their indexing and their
// use of barriers. It says nothing of how they behave on a GPU.
#pragma once

#include <atomic>
#include <barrier>
#include <thread>
#include <vector>

#define __host__
#define __device__
#define __global__
#define __shared__ static

struct dim3 {
  unsigned x;
  dim3(unsigned x = 0) : x(x) {}
};
using cudaStream_t = void*;
enum cudaError_t { cudaSuccess };
struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

inline thread_local dim3 threadIdx, blockIdx, gridDim;
inline std::barrier<>* block_barrier;

inline void __syncthreads() { block_barrier->arrive_and_wait(); }
inline void atomicAdd(double* sum, double value) { std::atomic_ref(*sum) += value; }
inline cudaError_t cudaSetDevice(int) { return cudaSuccess; }
inline const char* cudaGetErrorString(cudaError_t) { return ""; }

template <typename Kernel, typename... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, Kernel kernel, Arguments... arguments) {
  const unsigned blocks = std::min(config->gridDim.x, 3u);  // few, so that each block has to loop
  std::barrier<> barrier(config->blockDim.x);
  block_barrier = &barrier;
  std::vector<std::jthread> threads;
  for (unsigned thread = 0; thread < config->blockDim.x; ++thread) {
    threads.emplace_back([=] {
      threadIdx = thread, gridDim = blocks;
      for (blockIdx = 0; blockIdx.x < blocks; ++blockIdx.x) {
        kernel(arguments...);
        __syncthreads();
      }
    });
  }
  return cudaSuccess;
}
