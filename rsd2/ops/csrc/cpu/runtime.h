// Threads, and the choice of instruction set at run time.
#pragma once

#include <atomic>
#include <cstdlib>
#include <cstring>
#include <new>

#include "../arithmetic.h"

#if defined(__GNUC__) && !defined(__SANITIZE_ADDRESS__)
#define RSD2_LAMBDA __attribute__((always_inline))
#else
#define RSD2_LAMBDA
#endif

namespace rsd2 {

#if defined(__GNUC__) && defined(__x86_64__)
inline bool use_avx2() {
  // PyTorch's own switch turns these kernels down too, which is how the baseline is tested.
  static const char* const asked = std::getenv("ATEN_CPU_CAPABILITY");
  static const bool use =
      __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && !(asked && !std::strcmp(asked, "default"));
  return use;
}

template <typename Task>
__attribute__((target("avx2,fma"))) void run_avx2(const Task& task, int64_t i) {
  task(i);
}
#else
inline bool use_avx2() { return false; }

template <typename Task>
void run_avx2(const Task&, int64_t) {}
#endif

// Runs task(0) to task(count - 1). The task, an RSD2_LAMBDA, is compiled once for each instruction set. OpenMP
// shares PyTorch's pool, whose threads would otherwise spin on the cores that these need.
template <typename Task>
const char* parallel_for(int64_t count, int64_t threads, const Task& task) {
  std::atomic<bool> exhausted{false};
  const auto run = [&](int64_t i) {
    try {
      use_avx2() ? run_avx2(task, i) : task(i);
    } catch (const std::bad_alloc&) {
      exhausted = true;
    }
  };
  if (count > 1 && threads > 1) {
#pragma omp parallel for schedule(guided) num_threads(int(threads))
    for (int64_t i = 0; i < count; ++i) run(i);
  } else {  // outside any parallel region, since one nested in it would get new threads and not the pool's
    for (int64_t i = 0; i < count; ++i) run(i);
  }
  return exhausted ? "out of memory" : nullptr;
}

// Calls run(float()) or run(double()). No exception may cross the C interface.
template <typename Run>
const char* with_type(const Context& context, const Run& run) {
  try {
    return context.is_double ? run(double()) : run(float());
  } catch (const std::bad_alloc&) {
    return "out of memory";
  }
}

}  // namespace rsd2
