// Rows of floats as 16-bit multiples of a unit. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/vec.h"

namespace kx {
namespace {

template <class V>
KX_INLINE void store_shorts(int16_t* out, V values) {
  using Lane = Types<sizeof(V) / 4>;
  *reinterpret_cast<typename Lane::UnalignedShort*>(out) =
      __builtin_convertvector((typename Lane::Int)(values + kRounder), typename Lane::Short);
}

// Magnitudes order as their bits do, with NaN above them all.
void row_peaks(const float* in, int rows, int cols, float* peaks) {
  for (int i = 0; i < rows; ++i, in += cols) {
    int32_t peak = 0;
    widest<kRowWidth>(cols, [&](auto lanes) {
      using Int = typename Types<decltype(lanes)::value>::Int;
      Int top{};
      overlap<decltype(lanes)::value>(
          cols, [&](int j, auto) { top = max(top, (Int)abs(load(in + j, lanes))); });
      peak = max_lane(top);
    });
    __builtin_memcpy(peaks + i, &peak, sizeof peak);
  }
}

void pack_rows(const float* in, int rows, int cols, int16_t* out, float* units) {
  constexpr int kBlock = 64;
  for (int first = 0; first < rows; first += kBlock, units += kBlock) {
    const int count = rows - first < kBlock ? rows - first : kBlock;
    row_peaks(in, count, cols, units);
    for (int i = 0; i < count; ++i, in += cols, out += cols) {
      units[i] = (units[i] + 1e-30f) * (1.0f / 32767);
      const float scale = 1 / units[i];
      overlap(cols, [&](int j, auto lanes) { store_shorts(out + j, scale * load(in + j, lanes)); });
    }
  }
}

void unpack_rows(const int16_t* in, const float* units, int rows, int cols, float* out) {
  for (int i = 0; i < rows; ++i, in += cols, out += cols) {
    const float unit = units[i];
    overlap<kRowWidth>(cols, [&](int j, auto lanes) {
      using Lane = Types<decltype(lanes)::value>;
      const auto shorts = *reinterpret_cast<const typename Lane::UnalignedShort*>(in + j);
      typename Lane::Int whole = __builtin_convertvector(shorts, typename Lane::Int);
#ifdef KX_AVX  // GCC would convert the halves apart.
      if constexpr (sizeof shorts == 16)
        whole = (typename Lane::Int)_mm256_cvtepi16_epi32((__m128i)shorts);
#endif
      store(out + j, unit * __builtin_convertvector(whole, typename Lane::Float));
    });
  }
}

}  // namespace
}  // namespace kx
