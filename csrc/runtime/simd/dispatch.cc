#include "runtime/simd/dispatch.h"

#include <atomic>
#include <cstdlib>

#include "runtime/error.h"

#ifdef KX_X86
#include <xmmintrin.h>
#endif

namespace kx {

extern const Kernels portable_kernels, avx2_kernels, avx512_kernels, neon_kernels;

namespace {

std::atomic<const Kernels*> chosen{nullptr};

}  // namespace

std::vector<const Kernels*> available_kernels() {
  std::vector<const Kernels*> result;
#ifdef KX_X86
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512bw")) {
    result.push_back(&avx512_kernels);
  }
  if (avx2) result.push_back(&avx2_kernels);
#elif defined(KX_ARM)
  result.push_back(&neon_kernels);
#endif
  result.push_back(&portable_kernels);
  return result;
}

void use_kernels(const std::string& name) {
  std::string names;
  for (const Kernels* candidate : available_kernels()) {
    if (name == candidate->name) return chosen.store(candidate);
    names += concat(names.empty() ? "" : ", ", candidate->name);
  }
  fail("KALDIEXT_ISA: this processor has no instruction set '", name, "'; it has ", names);
}

const Kernels& kernels() {
  if (chosen.load() == nullptr) {
    const char* name = std::getenv("KALDIEXT_ISA");
    use_kernels(name && *name ? name : available_kernels().front()->name);
  }
  return *chosen.load();
}

const ShortKernels* short_kernels() {
  const Kernels& set = kernels();
#ifdef KX_X86
  if (&set == &avx512_kernels && !__builtin_cpu_supports("avx512vnni")) return nullptr;
#endif
  return set.shorts;
}

#ifdef KX_X86
FlushDenormals::FlushDenormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
FlushDenormals::~FlushDenormals() { _mm_setcsr(saved_); }
#elif defined(KX_ARM)
FlushDenormals::FlushDenormals() {
  asm volatile("mrs %0, fpcr" : "=r"(saved_));
  asm volatile("msr fpcr, %0" : : "r"(saved_ | 1 << 24));
}
FlushDenormals::~FlushDenormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }
#else
FlushDenormals::FlushDenormals() = default;
FlushDenormals::~FlushDenormals() = default;
#endif

}  // namespace kx
