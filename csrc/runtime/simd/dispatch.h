// Chooses the kernels for this processor.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "runtime/simd/kernels.h"

namespace kx {

// Those that the processor can run, best first.
std::vector<const Kernels*> available_kernels();
// The ones in use: the best, unless KALDIEXT_ISA or use_kernels() names others.
const Kernels& kernels();
void use_kernels(const std::string& name);
// Their 16-bit products, or null if this processor gains nothing by those.
const ShortKernels* short_kernels();

inline int padded(int width, int lanes = kLanes) { return (width + lanes - 1) / lanes * lanes; }

// Treats denormal floats as zero while it lives. Products of small posteriors reach them, and some
// processors then run many times slower.
class FlushDenormals {
 public:
  FlushDenormals();
  FlushDenormals(const FlushDenormals&) = delete;
  FlushDenormals& operator=(const FlushDenormals&) = delete;
  ~FlushDenormals();

 private:
  [[maybe_unused]] uint64_t saved_ = 0;
};

}  // namespace kx
