// Turning rows into columns. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/vec.h"

namespace kx {
namespace {

#ifdef KX_AVX
// Transposes each 4 x 4 square of t[0..3], and of t[4..7].
KX_INLINE void turn_quarters(const Vec<kWidth> (&t)[8], Vec<kWidth> (&v)[8]) {
#ifdef KX_AVX512
#define KX_SHUFFLE _mm512_shuffle_ps
#else
#define KX_SHUFFLE _mm256_shuffle_ps
#endif
  for (int i = 0; i < 8; i += 4) {
    const Vec<kWidth> a = KX_SHUFFLE(t[i], t[i + 1], 0x44), b = KX_SHUFFLE(t[i], t[i + 1], 0xee),
                      c = KX_SHUFFLE(t[i + 2], t[i + 3], 0x44),
                      d = KX_SHUFFLE(t[i + 2], t[i + 3], 0xee);
    v[i] = KX_SHUFFLE(a, c, 0x88), v[i + 1] = KX_SHUFFLE(a, c, 0xdd);
    v[i + 2] = KX_SHUFFLE(b, d, 0x88), v[i + 3] = KX_SHUFFLE(b, d, 0xdd);
  }
}

// Transposes each 8 x 8 square.
KX_INLINE void turn_squares(Vec<kWidth> (&v)[8]) {
  Vec<kWidth> t[8];
  for (int i = 0; i < 4; ++i) {
#ifdef KX_AVX512
    const Types<16>::Int low{0, 1, 2, 3, 16, 17, 18, 19, 8, 9, 10, 11, 24, 25, 26, 27};
    t[i] = _mm512_permutex2var_ps(v[i], (__m512i)low, v[i + 4]);
    t[i + 4] = _mm512_permutex2var_ps(v[i], (__m512i)(low + 4), v[i + 4]);
#else
    t[i] = _mm256_permute2f128_ps(v[i], v[i + 4], 0x20);
    t[i + 4] = _mm256_permute2f128_ps(v[i], v[i + 4], 0x31);
#endif
  }
  turn_quarters(t, v);
}
#endif

// Columns j to j + 7 of kWidth rows, each as a vector.
KX_INLINE void read_columns(const float* const* rows, ptrdiff_t j, Vec<kWidth> (&out)[8]) {
#ifdef KX_AVX512
  for (int i = 0; i < 8; ++i) {
    const __m512d low = _mm512_castpd256_pd512((__m256d)load<8>(rows[i] + j));
    out[i] = (Vec<16>)_mm512_mask_insertf64x4(low, 0xff, low, (__m256d)load<8>(rows[i + 8] + j), 1);
  }
  turn_squares(out);
#elif defined(KX_AVX)
  Vec<8> halves[8];  // The loads do the first step of turn_squares.
  for (int i = 0; i < 8; ++i) {
    const ptrdiff_t at = j + i / 4 * 4;
    halves[i] = _mm256_loadu2_m128(rows[i % 4 + 4] + at, rows[i % 4] + at);
  }
  turn_quarters(halves, out);
#else
  for (int k = 0; k < 8; ++k) {
    Vec<kWidth> column{};
    for (int i = 0; i < kWidth; ++i) column[i] = rows[i][j + k];
    out[k] = column;
  }
#endif
}

// The reverse, into rows that are `stride` apart. Only the first `rows` are sure to be written.
KX_INLINE void write_columns(Vec<kWidth> (&in)[8], [[maybe_unused]] int rows, float* out,
                             ptrdiff_t stride) {
#ifdef KX_AVX512
  turn_squares(in);
#pragma GCC unroll 8
  for (int i = 0; i < 8; ++i) store(out + i * stride, half_of<0>(in[i]));
  if (rows <= 8) return;
#pragma GCC unroll 8
  for (int i = 0; i < 8; ++i) store(out + (8 + i) * stride, half_of<1>(in[i]));
#elif defined(KX_AVX)
  turn_squares(in);
#pragma GCC unroll 8
  for (int i = 0; i < 8; ++i) store(out + i * stride, in[i]);
#else
  for (int i = 0; i < kWidth && i < rows; ++i) {
    for (int k = 0; k < 8; ++k) out[i * stride + k] = in[k][i];
  }
#endif
}

#ifdef KX_AVX512
// Sixteen columns, so that each row is one store.
KX_INLINE void write_columns(Vec<16> (&low)[8], Vec<16> (&high)[8], int rows, float* out,
                             ptrdiff_t stride) {
  turn_squares(low), turn_squares(high);
#pragma GCC unroll 8
  for (int i = 0; i < 8; ++i)
    store(out + i * stride, _mm512_maskz_shuffle_f32x4(0xffff, low[i], high[i], 0x44));
  if (rows <= 8) return;
#pragma GCC unroll 8
  for (int i = 0; i < 8; ++i)
    store(out + (8 + i) * stride, _mm512_maskz_shuffle_f32x4(0xffff, low[i], high[i], 0xee));
}
#endif

#ifdef KX_AVX
void transpose_wide(const float* in, int rows, int cols, ptrdiff_t in_row, float* out,
                    ptrdiff_t out_row) {
  for (int next_row = 0; next_row < rows; next_row += kWidth) {
    const int i = next_row + kWidth <= rows ? next_row : rows - kWidth;
    const float* some[kWidth];
    for (int lane = 0; lane < kWidth; ++lane) some[lane] = in + (i + lane) * in_row;
    for (int next = 0; next < cols; next += 8) {
      const int j = next + 8 <= cols ? next : cols - 8;
      Vec<kWidth> turned[8];
      read_columns(some, j, turned);
      for (int k = 0; k < 8; ++k) store(out + (j + k) * out_row + i, turned[k]);
    }
  }
}
#endif

void transpose(const float* in, int rows, int cols, ptrdiff_t in_row, float* out,
               ptrdiff_t out_row) {
#ifdef KX_AVX
  if (rows >= kWidth && cols >= 8) return transpose_wide(in, rows, cols, in_row, out, out_row);
#endif
  const int whole_rows = rows / 4 * 4, whole_cols = cols / 4 * 4;
  for (int j = 0; j < whole_cols; j += 4) {
    for (int i = 0; i < whole_rows; i += 4) {
      const float* p = in + i * in_row + j;
      const Vec<4> a = load<4>(p), b = load<4>(p + in_row), c = load<4>(p + 2 * in_row),
                   d = load<4>(p + 3 * in_row);
      const Vec<4> ab_low{a[0], b[0], a[1], b[1]}, ab_high{a[2], b[2], a[3], b[3]};
      const Vec<4> cd_low{c[0], d[0], c[1], d[1]}, cd_high{c[2], d[2], c[3], d[3]};
      float* q = out + j * out_row + i;
      store(q, Vec<4>{ab_low[0], ab_low[1], cd_low[0], cd_low[1]});
      store(q + out_row, Vec<4>{ab_low[2], ab_low[3], cd_low[2], cd_low[3]});
      store(q + 2 * out_row, Vec<4>{ab_high[0], ab_high[1], cd_high[0], cd_high[1]});
      store(q + 3 * out_row, Vec<4>{ab_high[2], ab_high[3], cd_high[2], cd_high[3]});
    }
  }
  for (int i = 0; i < rows; ++i) {
    for (int j = i < whole_rows ? whole_cols : 0; j < cols; ++j)
      out[j * out_row + i] = in[i * in_row + j];
  }
}

}  // namespace
}  // namespace kx
