// The matrix product behind scoring, statistics, selection and the projection. Only kernels.cc
// includes this. There is no packing: callers keep their blocks small enough for the cache.
#pragma once

#include <type_traits>

#include "runtime/simd/kernels.h"
#include "runtime/simd/vec.h"

namespace kx {
namespace {

// How many rows of `vectors` sums fit in the registers beside their operands.
constexpr int tile_rows(int vectors, bool shorts) {
  if (shorts && KX_REGISTERS < 32) return vectors < 3 ? 5 : 3;  // Each product takes one too.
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
KX_INLINE void add_lane(Vec<4> (&sum)[R][N], const Vec<4> (&left)[R], const float* b,
                        ptrdiff_t last) {
#pragma GCC unroll 8
  for (int v = 0; v < N; ++v) {
    const Vec<4> right = load<4>(b + (v < N - 1 ? 4 * v : last));
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) sum[r][v] = vfmaq_laneq_f32(sum[r][v], right, left[r], Lane);
  }
}
#endif

// Memory that a tile fetches as it goes, a step at a time. A burst of fetches would stall it.
struct Trickle {
  const char* at;
  ptrdiff_t step;  // At most a line.

  KX_INLINE void one() { __builtin_prefetch(at, 0, 2), at += step; }
};

// Adds a tile's sums to C, or to the bias. See `tile` for `last`.
template <int W, int N, int R, class T>
KX_INLINE void store_tile(const GemmOf<T>& g, Vec<W> (&sum)[R][N], int row, int col,
                          ptrdiff_t last) {
  const auto start = [&](int v) { return v < N - 1 ? v * W : last; };
  float* c = g.c + row * g.c_row + col;
  const float* base = g.accumulate ? c : g.bias ? g.bias + col : nullptr;
  const ptrdiff_t c_row = g.c_row, base_row = g.accumulate ? c_row : 0;
#pragma GCC unroll 8
  for (int r = 0; r < R; ++r) {
#pragma GCC unroll 8
    for (int v = 0; v < N; ++v) {
      if (base) sum[r][v] += load<W>(base + r * base_row + start(v));
    }
#pragma GCC unroll 8
    for (int v = 0; v < N; ++v) store(c + r * c_row + start(v), sum[r][v]);
  }
}

// R rows by N vectors of C. The last vector starts at column col + `last`, so it may overlap the
// one before it.
template <int W, int N, int R>
void tile(const Gemm& g, int row, int col, ptrdiff_t last, Trickle trickle) {
  const auto start = [&](int v) { return v < N - 1 ? v * W : last; };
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
      for (int i = 0; i < 4; ++i) trickle.one();
      Vec<4> left[R];
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r) left[r] = load<4>(a[r] + k);
      add_lane<0>(sum, left, b, last);
      add_lane<1>(sum, left, b + b_row, last);
      add_lane<2>(sum, left, b + 2 * b_row, last);
      add_lane<3>(sum, left, b + 3 * b_row, last);
    }
  }
#endif
#pragma GCC unroll 2
  for (; k != end; k += a_col, b += b_row) {
    trickle.one();
    if constexpr (R < N) {  // Hold whichever operand is smaller in registers.
#pragma GCC unroll 8
      for (int v = 0; v < N; ++v) {
        const Vec<W> right = load<W>(b + start(v));
#pragma GCC unroll 8
        for (int r = 0; r < R; ++r) sum[r][v] += a[r][k] * right;
      }
    } else {
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r) {
#pragma GCC unroll 8
        for (int v = 0; v < N; ++v) sum[r][v] += a[r][k] * load<W>(b + start(v));
      }
    }
  }
  store_tile<W>(g, sum, row, col, last);
}

#ifdef KX_AVX
using Sums = Types<kWidth>::Int;

// In assembly, because GCC would copy the sums about, and to need no flag for AVX-512's VNNI.
KX_INLINE void add_pairs(Sums& sum, Sums a, Sums b) {
#ifdef KX_AVX512
  asm("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
#else
  asm("vpaddd %1, %0, %0" : "+x"(sum) : "x"(_mm256_madd_epi16((__m256i)a, (__m256i)b)));
#endif
}

template <int W, int N, int R>
void tile(const ShortGemm& g, int row, int col, ptrdiff_t last, Trickle trickle) {
  typedef int32_t Word __attribute__((may_alias));
  const Word *a[R], *b = reinterpret_cast<const Word*>(g.b) + col;
  Sums sum[R][N];
#pragma GCC unroll 8
  for (int r = 0; r < R; ++r) {
    a[r] = reinterpret_cast<const Word*>(g.a) + (row + r) * g.a_row;
#pragma GCC unroll 8
    for (int v = 0; v < N; ++v) sum[r][v] = Sums{};
  }
  const ptrdiff_t a_col = g.a_col, b_row = g.b_row, end = g.k * a_col;
  ptrdiff_t k = 0;
  do {
    trickle.one(), trickle.one();
    Sums right[N];
#pragma GCC unroll 8
    for (int v = 0; v < N; ++v) right[v] = load_ints(b + (v < N - 1 ? v * W : last));
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) {
      const Sums left = Sums{} + a[r][k];
#pragma GCC unroll 8
      for (int v = 0; v < N; ++v) add_pairs(sum[r][v], left, right[v]);
    }
    k += a_col, b += b_row;
  } while (k != end);
  Vec<W> scaled[R][N];
#pragma GCC unroll 8
  for (int r = 0; r < R; ++r) {
    const float unit = g.row_units ? g.unit * g.row_units[row + r] : g.unit;
#pragma GCC unroll 8
    for (int v = 0; v < N; ++v) scaled[r][v] = unit * __builtin_convertvector(sum[r][v], Vec<W>);
  }
  if (g.column_units) {
#pragma GCC unroll 8
    for (int v = 0; v < N; ++v) {
      const Vec<W> units = load<W>(g.column_units + col + (v < N - 1 ? v * W : last));
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r) scaled[r][v] = scaled[r][v] * units + g.row_bias[row + r];
    }
  }
  store_tile<W>(g, scaled, row, col, last);
}
#endif

struct Fetcher {
  const Stretch *next, *end;
  int each;  // Lines at a time.
  const char *at, *stop = at;

  // The next tile's share, for `steps` steps. Short stretches are fetched at once.
  KX_INLINE Trickle some(int steps) {
    for (int left = each;;) {
      if (at >= stop) {
        if (next == end || left <= 0) return {stop - 1, 0};
        at = next->begin, stop = next->end, ++next;
        __builtin_prefetch(stop - 1, 0, 2);
      }
      const ptrdiff_t rest = stop - at;
      if (rest > 10 * kLine) break;
      for (; at < stop; at += kLine, --left) __builtin_prefetch(at, 0, 2);
    }
    const ptrdiff_t most = (2 * each < steps ? 2 * each : steps) * ptrdiff_t{kLine};
    const ptrdiff_t size = stop - at < most ? stop - at : most;
    const Trickle trickle{at, (int(size) + steps - 1) / (steps ? steps : 1)};
    at += size;
    return trickle;
  }

  // What the tiles had no time for.
  KX_INLINE void finish() {
    for (;; at = next->begin, stop = next->end, ++next) {
      for (; at < stop; at += kLine) __builtin_prefetch(at, 0, 2);
      if (next == end) return;
    }
  }
};

template <class T>
constexpr bool kIsShort = std::is_same_v<T, ShortPair>;

// All the rows of N vectors of columns, in tiles of nearly equal size.
template <int W, int N, class T, int... R>
void panel(const GemmOf<T>& g, int col, int last, Fetcher& fetcher,
           std::integer_sequence<int, R...>) {
  using Tile = void (*)(const GemmOf<T>&, int, int, ptrdiff_t, Trickle);
  constexpr Tile kTiles[] = {tile<W, N, R + 1>...};
  const int parts = (g.m + sizeof...(R) - 1) / sizeof...(R);
  for (int part = 0, row = 0, least = g.m / parts; part < parts; ++part) {
    const int rows = least + (part < g.m - least * parts);
    kTiles[rows - 1](g, row, col, last, fetcher.some(kIsShort<T> ? 2 * g.k : g.k));
    row += rows;
  }
}

// Of `vectors`, which is at most N.
template <int W, int N, class T>
void panel(const GemmOf<T>& g, int vectors, int col, int last, Fetcher& fetcher) {
  if constexpr (N > 1) {
    if (vectors < N) return panel<W, N - 1>(g, vectors, col, last, fetcher);
  }
  panel<W, N>(g, col, last, fetcher, std::make_integer_sequence<int, tile_rows(N, kIsShort<T>)>());
}

template <int W, class T>
void columns(const GemmOf<T>& g) {
  if constexpr (W > 1 && !kIsShort<T>) {
    if (g.n < W) return columns<(W > 4 ? W / 2 : 1)>(g);
  }
  // Narrow vectors are used only when there are under two of them, or under four floats.
  constexpr int kMost = W == kWidth && !kIsShort<T> ? 5 : 3;
  int left = (g.n + W - 1) / W;
  const int tiles = (left * g.m + KX_REGISTERS - 1) / KX_REGISTERS;  // At least so many.
  Fetcher fetcher{g.fetch, g.fetch + g.fetch_count, (g.fetch_lines + tiles - 1) / tiles,
                  reinterpret_cast<const char*>(g.a)};
  for (int col = 0, vectors; left > 0; left -= vectors, col += vectors * W) {
    vectors = left <= kMost ? left : left == 2 * kMost ? kMost : left == 4 ? 2 : 3;
    const int last = vectors < left ? (vectors - 1) * W : g.n - W - col;
    panel<W, kMost>(g, vectors, col, last, fetcher);
  }
  fetcher.finish();
}

void gemm(const Gemm& g) {
  if (g.m > 0 && g.n > 0) columns<kWidth>(g);
}

#ifdef KX_AVX
void short_gemm(const ShortGemm& g) {
  if (g.m > 0 && g.k > 0) columns<kWidth>(g);
}
#endif

}  // namespace
}  // namespace kx
