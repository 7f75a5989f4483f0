// Each instruction set that this processor has, and the AVX-512 kernels' shapes if it lacks that.
#pragma once

#include "runtime/simd/dispatch.h"

namespace kx {

extern const Kernels wide_kernels;

inline std::vector<const Kernels*> all_kernels() {
  std::vector<const Kernels*> all = available_kernels();
#ifdef KX_WIDE
  all.push_back(&wide_kernels);
#endif
  return all;
}

}  // namespace kx
