// The operands of ShortGemm, and what is done with its scores. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/expansion.h"
#include "runtime/simd/packing.h"
#include "runtime/simd/transposes.h"

#ifdef KX_AVX
namespace kx {
namespace {

// From two vectors that kRounder was added to.
template <class V>
KX_INLINE V paired(V even, V odd) {
  typedef uint32_t Bits __attribute__((vector_size(sizeof(V))));
  return (V)(((Bits)even & 0xffff) | (Bits)odd << 16);
}

template <class V>
KX_INLINE V short_magnitudes(V pairs) {
  typedef int16_t Shorts __attribute__((vector_size(sizeof(V))));
  return (V)((Shorts)pairs < 0 ? -(Shorts)pairs : (Shorts)pairs);
}

template <class V>
KX_INLINE void store(ShortPair* out, V pairs) {
  store(reinterpret_cast<float*>(out), pairs);
}

KX_INLINE float unit_for(float squared_length) {
  return (__builtin_sqrtf(squared_length) + kLeastLength) * (1 / kShortLength);
}

void round_rows(const float* in, int rows, int width, ShortPair* out, float* units) {
  for (int i = 0; i < rows; ++i) {
    Vec<kWidth> squares{};
    for (const float *p = in + i * width, *end = p + width; p < end; p += kWidth)
      squares += load<kWidth>(p) * load<kWidth>(p);
    units[i] = unit_for(sum_lanes(squares));
  }
  for (int i = 0; i < rows; ++i) {
    const float scale = 1 / units[i];
    for (const float* end = in + width; in < end; in += kWidth, out += kWidth / 2)
      store_shorts(&out->even, load<kWidth>(in) * scale);
  }
}

float round_columns(const float* in, int rows, int cols, ptrdiff_t in_row, ShortPair* out,
                    ShortPair* magnitudes, ptrdiff_t out_row) {
  float longest = 0;
  overlap(cols, [&](int j, auto lanes) {
    decltype(load(in, lanes)) squares{};
    for (int i = 0; i < rows; ++i) {
      const auto value = load(in + i * in_row + j, lanes);
      squares += value * value;
    }
    longest = max(max_lane(squares), longest) + 0 * sum_lanes(squares);  // That keeps a NaN.
  });
  const float unit = unit_for(longest), scale = 1 / unit;
  for (int i = 0; i < rows; i += 2, in += 2 * in_row) {
    const float* odd = i + 1 < rows ? in + in_row : in;
    const float odd_scale = i + 1 < rows ? scale : 0;
    overlap(cols, [&](int j, auto lanes) {
      const auto pairs = paired(load(in + j, lanes) * scale + kRounder,
                                load(odd + j, lanes) * odd_scale + kRounder);
      store(out + i / 2 * out_row + j, pairs);
      if (magnitudes) store(magnitudes + i / 2 * out_row + j, short_magnitudes(pairs));
    });
  }
  return unit;
}

void transpose_pairs(const ShortPair* in, int rows, int cols, ShortPair* out) {
  transpose_wide(reinterpret_cast<const float*>(in), rows, cols, cols,
                 reinterpret_cast<float*>(out), rows);
}

void standardise(const float* y, int rows, int dim, const float* scale, const float* shift,
                 float* out, ptrdiff_t out_row) {
  overlap<kRowWidth>(dim, [&](int j, auto lanes) {
    const auto factor = load(scale + j, lanes), offset = load(shift + j, lanes);
    for (int i = 0; i < rows; ++i) {
      const auto u = load(y + i * dim + j, lanes) * factor + offset;
      store(out + i * out_row + j, u), store(out + i * out_row + dim + j, u * u);
    }
  });
}

// exp(x) for x <= 0, within 2e-4 of its value or 1e-13. That is less than rounding has cost.
KX_INLINE Vec<kWidth> rough_exp(Vec<kWidth> x) {
  using V = Vec<kWidth>;
  const V power = max(x, V{} - 30.0f) * 1.44269504f, shifted = power + kRounder;
  const V r = power - (shifted - kRounder);
  const V series = ((r * 5.51716667e-2f + 0.242611122f) * r + 0.693260986f) * r + 0.999928074f;
  typedef uint32_t Bits __attribute__((vector_size(sizeof(V))));
  return (V)((Bits)series + ((Bits)shifted << 23));
}

void log_sums(const float* scores, const int32_t* offsets, int mixtures, float* out) {
  constexpr int N = kBlockFrames / kWidth;
  for (int m = 0; m < mixtures; ++m, out += kBlockFrames) {
    const float* const end = scores + (offsets[m + 1] - offsets[m]) * kBlockFrames;
    Vec<kWidth> top[N], total[N] = {};
    for (int v = 0; v < N; ++v) top[v] = load<kWidth>(scores + v * kWidth);
    for (const float* row = scores + kBlockFrames; row < end; row += kBlockFrames) {
      for (int v = 0; v < N; ++v) top[v] = max(top[v], load<kWidth>(row + v * kWidth));
    }
    for (; scores < end; scores += kBlockFrames) {
      for (int v = 0; v < N; ++v) total[v] += rough_exp(load<kWidth>(scores + v * kWidth) - top[v]);
    }
    for (int v = 0; v < N; ++v) store(out + v * kWidth, top[v] + log_positive(total[v]));
  }
}

void expand_back_rounded(const Expansion& expansion, const float* dy, const Site* sites, int rows,
                         float unit, ShortPair* dz, ShortPair* magnitude) {
  const Expansion e = expansion;
  const ptrdiff_t dim = e.dim;
  const float scale = 1 / unit;
  for (int i = 0; i < rows; i += 2, dz += e.z_row, magnitude += e.z_row) {
    const Site even = sites[i], odd = sites[i + 1 < rows ? i + 1 : i];
    const float odd_scale = i + 1 < rows ? scale : 0;
    const auto gather = [&](auto inside) __attribute__((always_inline)) {
      sweep_wide(e.dim, [&](auto count, int j, auto lanes) __attribute__((always_inline)) {
        constexpr int N = decltype(count)::value, W = decltype(lanes)::value;
        const float *const first = dy + even.frame * dim + j, *const second =
                                                                  dy + odd.frame * dim + j;
        for (const Tap *tap = e.taps, *end = tap + e.num_taps; tap < end;) {
          const int context = tap->context;
          Vec<W> a[N] = {}, b[N] = {};
          for (; tap < end && tap->context == context; ++tap) {
            const ptrdiff_t shift = -tap->offset * dim;
            for (int v = 0; v < N && inside(even, *tap); ++v)
              a[v] += tap->weight * load<W>(first + shift + v * W);
            for (int v = 0; v < N && inside(odd, *tap); ++v)
              b[v] += tap->weight * load<W>(second + shift + v * W);
          }
          for (int v = 0; v < N; ++v) {
            const Vec<W> pairs = paired(a[v] * scale + kRounder, b[v] * odd_scale + kRounder);
            store(dz + context * dim + j + v * W, pairs);
            store(magnitude + context * dim + j + v * W, short_magnitudes(pairs));
          }
        }
      });
    };
    if (is_inside(even, e) && is_inside(odd, e)) {
      gather([](const Site&, const Tap&) { return true; });
    } else {
      gather([](const Site& site, const Tap& tap) { return reaches(site, tap); });
    }
  }
}

}  // namespace
}  // namespace kx
#endif
