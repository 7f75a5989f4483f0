// The matrix product behind scoring, statistics, selection and the projection. Only kernels.cc
// includes this. There is no packing: callers keep their blocks small enough for the cache.
#pragma once

#include "runtime/simd/kernels.h"
#include "runtime/simd/vec.h"

namespace kx {
namespace {

// How many rows of `vectors` sums fit in the registers beside their operands.
constexpr int tile_rows(int vectors) {
#ifdef KX_NEON  // Each row also takes a register, for four of its terms.
  constexpr int kRows[] = {0, 8, 8, 6, 5, 4};
  return kRows[vectors];
#else
  constexpr int kFew[] = {0, 8, 6, 4, 3, 2}, kMany[] = {0, 8, 8, 8, 6, 5};
  return KX_REGISTERS >= 32 ? kMany[vectors] : kFew[vectors];
#endif
}

#ifdef KX_NEON
// NEON cannot multiply by a float in memory, but it can by a lane of a register. So where a row of
// A is contiguous, one load serves four terms.
template <int Lane, int N, int R>
KX_INLINE void add_lane(Vec<4> (&sum)[R][N], const Vec<4> (&left)[R], const float* b) {
#pragma GCC unroll 8
  for (int v = 0; v < N; ++v) {
    const Vec<4> right = load<4>(b + 4 * v);
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) sum[r][v] = vfmaq_laneq_f32(sum[r][v], right, left[r], Lane);
  }
}
#endif

// R rows by N vectors of C. The first `skip` columns are left alone (N is 1 then).
template <int W, int N, int R>
KX_INLINE void tile(const Gemm& g, int row, int col, int skip) {
  const float* a[R];
  Vec<W> sum[R][N];
#pragma GCC unroll 8
  for (int r = 0; r < R; ++r) {
    a[r] = g.a + (row + r) * g.a_row;
#pragma GCC unroll 8
    for (int v = 0; v < N; ++v) sum[r][v] = Vec<W>{};
  }
  const float* b = g.b + col;
  const ptrdiff_t a_col = g.a_col, b_row = g.b_row, end = g.k * a_col;
  ptrdiff_t k = 0;
#ifdef KX_NEON
  if constexpr (W == 4) {
    for (; a_col == 1 && k + 4 <= end; k += 4, b += 4 * b_row) {
      Vec<4> left[R];
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r) left[r] = load<4>(a[r] + k);
      add_lane<0>(sum, left, b);
      add_lane<1>(sum, left, b + b_row);
      add_lane<2>(sum, left, b + 2 * b_row);
      add_lane<3>(sum, left, b + 3 * b_row);
    }
  }
#endif
#pragma GCC unroll 2
  for (; k != end; k += a_col, b += b_row) {
    if constexpr (R < N) {  // Hold whichever operand is smaller in registers.
#pragma GCC unroll 8
      for (int v = 0; v < N; ++v) {
        const Vec<W> right = load<W>(b + v * W);
#pragma GCC unroll 8
        for (int r = 0; r < R; ++r) sum[r][v] += a[r][k] * right;
      }
    } else {
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r) {
#pragma GCC unroll 8
        for (int v = 0; v < N; ++v) sum[r][v] += a[r][k] * load<W>(b + v * W);
      }
    }
  }
  float* c = g.c + row * g.c_row + col;
  const float* base = g.accumulate ? c : g.bias ? g.bias + col : nullptr;
  const ptrdiff_t c_row = g.c_row, base_row = g.accumulate ? c_row : 0;
#pragma GCC unroll 8
  for (int r = 0; r < R; ++r) {
#pragma GCC unroll 8
    for (int v = 0; v < N; ++v) {
      Vec<W> value = sum[r][v];
      if (base) value += load<W>(base + r * base_row + v * W);
      float* out = c + r * c_row + v * W;
      if (N > 1 || W == 1 || skip == 0) {
        store(out, value);
      } else {
        for (int lane = 0; lane < W; ++lane) {
          if (lane >= skip) out[lane] = value[lane];
        }
      }
    }
  }
}

// Rows [row, m) of N vectors of columns.
template <int W, int N, int R = tile_rows(N)>
void panel(const Gemm& g, int row, int col, int skip = 0) {
  for (; row + R <= g.m; row += R) tile<W, N, R>(g, row, col, skip);
  if constexpr (R > 1) {
    if (row < g.m) panel<W, N, R - 1>(g, row, col, skip);
  }
}

// Columns [col, n).
template <int W>
void columns(const Gemm& g, int col) {
  for (int left; (left = (g.n - col) / W) > 0;) {
    const int vectors = left <= 5 ? left : left == 10 ? 5 : 3;
    constexpr void (*kPanels[])(const Gemm&, int, int, int) = {
        panel<W, 1>, panel<W, 2>, panel<W, 3>, panel<W, 4>, panel<W, 5>};
    kPanels[vectors - 1](g, 0, col, 0);
    col += vectors * W;
  }
  const int left = g.n - col;
  if constexpr (W > 1) {
    if (left == 0) return;
    // One more vector that overlaps the last, unless a narrower one does as well.
    if (g.n >= W && (W == 4 || left > W / 2)) return panel<W, 1>(g, 0, g.n - W, W - left);
    columns<(W > 4 ? W / 2 : 1)>(g, col);
  }
}

void gemm(const Gemm& g) { columns<kWidth>(g, 0); }

}  // namespace
}  // namespace kx
