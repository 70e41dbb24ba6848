#include "runtime.h"

int64_t rsd2_abi_version() { return RSD2_ABI_VERSION; }

const char* rsd2_describe() {
#ifdef _OPENMP
  return rsd2::use_avx2() ? "AVX2, OpenMP" : "baseline, OpenMP";
#else
  return rsd2::use_avx2() ? "AVX2, one thread" : "baseline, one thread";
#endif
}
