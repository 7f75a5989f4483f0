// Short vectors by the GCC and Clang vector extensions, with intrinsics for what those
// cannot say. Only kernels.cc includes this, and everything here has internal linkage (see
// kernels.h).
#pragma once

#include <cstdint>
#include <type_traits>
#include <utility>

#include "runtime/simd/kernels.h"

#ifdef KX_NEON
#include <arm_neon.h>
#elif KX_WIDTH == 16 && defined(__AVX512F__)  // Tests also build that width without it.
#include <immintrin.h>
#define KX_AVX
#define KX_AVX512
#elif KX_WIDTH == 8 && defined(__AVX2__)
#include <immintrin.h>
#define KX_AVX
#endif

namespace kx {
namespace {

#define KX_INLINE inline __attribute__((always_inline))

constexpr int kWidth = KX_WIDTH;  // Floats in a register.

template <int W>
struct Types {
  typedef float Float __attribute__((vector_size(4 * W)));
  typedef float Unaligned __attribute__((vector_size(4 * W), aligned(4), may_alias));
  typedef double UnalignedDouble __attribute__((vector_size(8 * W), aligned(8), may_alias));
  typedef int32_t Int __attribute__((vector_size(4 * W)));
  typedef int16_t Short __attribute__((vector_size(2 * W)));
  typedef int16_t UnalignedShort __attribute__((vector_size(2 * W), aligned(2), may_alias));
};
template <int W>
using Vec = typename Types<W>::Float;

constexpr int kRowWidth = kWidth < kLanes ? kWidth : kLanes;  // Divides a padded row.
using RowVec = Vec<kRowWidth>;

template <int W>
struct Lanes {
  static constexpr int value = W;
};

template <int W>
KX_INLINE Vec<W> load(const float* p, Lanes<W> = {}) {
  return *reinterpret_cast<const typename Types<W>::Unaligned*>(p);
}

template <class V>
KX_INLINE void store(float* p, V v) {
  *reinterpret_cast<typename Types<sizeof(V) / 4>::Unaligned*>(p) = v;
}

KX_INLINE Types<kWidth>::Int load_ints(const int32_t* p) {
  return (Types<kWidth>::Int)load<kWidth>(reinterpret_cast<const float*>(p));
}

KX_INLINE void store_ints(int32_t* p, Types<kWidth>::Int v) {
  store(reinterpret_cast<float*>(p), (Vec<kWidth>)v);
}

#ifdef KX_AVX512
// GCC would take it through memory.
template <int Half>
KX_INLINE Vec<8> half_of(Vec<16> v) {
  return (Vec<8>)_mm512_maskz_extractf64x4_pd(0xf, (__m512d)v, Half);
}
#endif

// A bit for each lane of a comparison that holds.
KX_INLINE uint32_t lane_bits(Types<kRowWidth>::Int holds) {
#ifdef KX_AVX
  return _mm256_movemask_ps((RowVec)holds);
#else
  uint32_t bits = 0;
  for (int lane = 0; lane < kRowWidth; ++lane) bits |= holds[lane] & 1 << lane;
  return bits;
#endif
}

template <class V>
KX_INLINE V max(V a, V b) {
  return a > b ? a : b;
}

#ifdef KX_NEON
// One instruction in place of a comparison and a selection. A NaN in `a` still gives `b`.
KX_INLINE Vec<4> max(Vec<4> a, Vec<4> b) { return vmaxnmq_f32(a, b); }
KX_INLINE float max_lane(Vec<4> v) { return vmaxnmvq_f32(v); }
KX_INLINE float sum_lanes(Vec<4> v) { return vaddvq_f32(v); }
#endif

template <class V>
KX_INLINE V abs(V v) {
  return (V)((typename Types<sizeof(V) / 4>::Int) v & 0x7fffffff);
}

// Combines the lanes by halving.
template <class V, class Combine>
KX_INLINE auto reduce(V v, Combine combine) {
  constexpr int W = sizeof(V) / 4;
  if constexpr (W == 1) {
    return v[0];
  } else if constexpr (W == 4) {
    return combine(combine(v[0], v[2]), combine(v[1], v[3]));
  } else {
    using Half = Types<W / 2>;
    std::conditional_t<std::is_same_v<V, Vec<W>>, typename Half::Float, typename Half::Int>
        halves[2];
    __builtin_memcpy(halves, &v, sizeof v);
    return reduce(combine(halves[0], halves[1]), combine);
  }
}

template <class V>
KX_INLINE auto max_lane(V v) {
  return reduce(v, [](auto a, auto b) { return max(a, b); });
}

template <class V>
KX_INLINE float sum_lanes(V v) {
  return reduce(v, [](auto a, auto b) { return a + b; });
}

// Adding this rounds a float to a whole number, and leaves that in its low bits.
constexpr float kRounder = 12582912.0f;

// 2^r from -1/2 to 1/2, by a fitted polynomial.
template <class V>
KX_INLINE V near_power(V r) {
  V series = r * 1.32647273e-3f + 9.67151299e-3f;
  series = series * r + 5.55073358e-2f;
  series = series * r + 0.240222424f;
  series = series * r + 0.693147004f;
  return series * r + 1.0f;
}

// exp(x) for x <= 0, and 0 below -50. The error is under 1e-6 of its value near 0, and 3e-6 at -50.
template <class V>
KX_INLINE V exp_negative(V x) {
  using Int = typename Types<sizeof(V) / 4>::Int;
  typedef uint32_t Bits __attribute__((vector_size(sizeof(V))));
  const V shifted = x * 1.44269504f + kRounder, r = x * 1.44269504f - (shifted - kRounder);
  const Int kept = x > -50.0f;
  return (V)(((Bits)near_power(r) + ((Bits)shifted << 23)) & (Bits)kept);
}

#ifdef KX_AVX512
// AVX-512 rounds, and scales by a power of two, in one instruction each.
KX_INLINE Vec<16> exp_negative(Vec<16> x) {
  const __mmask16 kept = _mm512_cmp_ps_mask(x, Vec<16>{} - 50.0f, _CMP_GT_OQ);
  const Vec<16> n = _mm512_maskz_roundscale_ps(0xffff, x * 1.44269504f, _MM_FROUND_NO_EXC);
  const Vec<16> r = _mm512_fmsub_ps(x, Vec<16>{} + 1.44269504f, n);
  return _mm512_maskz_scalef_ps(kept, near_power(r), n);
}
#endif

// log(x) for a normal x > 0, within 2e-7 plus the rounding of the result.
template <class V>
KX_INLINE V log_positive(V x) {
  using Int = typename Types<sizeof(V) / 4>::Int;
  // x = m 2^n, with m from the root of 1/2 to the root of 2. Then log m = 2 atanh s.
  const Int n = ((Int)x - 0x3f3504f3) >> 23;
  const V m = (V)((Int)x - n * (1 << 23)), s = (m - 1.0f) / (m + 1.0f), square = s * s;
  const V series = ((square * (2.0f / 7) + 2.0f / 5) * square + 2.0f / 3) * square + 2.0f;
  return __builtin_convertvector(n, V) * 0.693147181f + s * series;
}

// Calls step(i, Lanes<W>) over [0, size), with the widest vectors that fit.
template <int W = kWidth, class Step>
KX_INLINE void sweep(int size, Step step, int i = 0) {
  for (; i + W <= size; i += W) step(i, Lanes<W>{});
  if constexpr (W > 1) {
    if (i < size) sweep<W / 2>(size, step, i);
  }
}

// Calls step(Lanes<W>) once, with the widest vector that fits in `size`.
template <int W = kWidth, class Step>
KX_INLINE void widest(int size, Step step) {
  if constexpr (W > 1) {
    if (size < W) return widest<(W > 4 ? W / 2 : 1)>(size, step);
  }
  if (size > 0) step(Lanes<W>{});
}

// Calls step(j, Lanes<W>) for vectors that cover [0, size). The last may overlap the one before it.
template <int W = kWidth, class Step>
KX_INLINE void overlap(int size, Step step) {
  widest<W>(size, [&](auto lanes) __attribute__((always_inline)) {
    constexpr int kStep = decltype(lanes)::value;
    for (int j = 0; j < size - kStep; j += kStep) step(j, lanes);
    step(size - kStep, lanes);
  });
}

KX_INLINE void prefetch(const float* p, int size) {
  for (int i = 0; i < size; i += 16) __builtin_prefetch(p + i);
  if (size > 0) __builtin_prefetch(p + size - 1);
}

// The same for a frame, with no loop up to 48 floats.
KX_INLINE void prefetch_row(const float* p, int size) {
  if (size > 48) return prefetch(p, size);
  __builtin_prefetch(p), __builtin_prefetch(p + size / 2), __builtin_prefetch(p + size - 1);
}

}  // namespace
}  // namespace kx
