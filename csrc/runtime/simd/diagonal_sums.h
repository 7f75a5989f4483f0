// The statistics and the gradient of one diagonal mixture, on scattered frames. A mixture is small,
// so each kernel reads the frames where they lie. Only kernels.cc includes this.
#pragma once

#include "runtime/simd/vec.h"

namespace kx {
namespace {

template <class V>
KX_INLINE void add_widened(V part, double* total) {
  constexpr int W = sizeof(V) / 4;
  if constexpr (W == kWidth && W > 4) {
    Vec<W / 2> halves[2];
    __builtin_memcpy(halves, &part, sizeof part);
    add_widened(halves[0], total);
    add_widened(halves[1], total + W / 2);
  } else {
    using Doubles = typename Types<W>::UnalignedDouble;
    Doubles wide = __builtin_convertvector(part, Doubles);
#ifdef KX_AVX  // GCC would convert the halves apart.
    if constexpr (W == 4) wide = _mm256_cvtps_pd(part);
#endif
#ifdef KX_AVX512
    if constexpr (W == 8) wide = _mm512_maskz_cvtps_pd(0xff, part);
#endif
    *reinterpret_cast<Doubles*>(total) += wide;
  }
}

constexpr int kSumVectors = kWidth == 16 ? 5 : 10;  // The usual 80 floats, if they fit.

// Adds `size` columns of the rows, which fill all but perhaps the last of N vectors. `chosen` has
// a bit for each row that Gaussian g takes.
template <int N>
KX_INLINE void add_rows(const WeightedFrame* frames, int g, uint64_t chosen, const float* rows,
                        ptrdiff_t stride, int size, double* sums) {
  if constexpr (N > 1) {
    if (size <= (N - 1) * kWidth)
      return add_rows<N - 1>(frames, g, chosen, rows, stride, size, sums);
  }
  Vec<kWidth> sum[N];
#pragma GCC unroll 16
  for (int v = 0; v < N; ++v) sum[v] = Vec<kWidth>{};
  for (; chosen; chosen &= chosen - 1) {
    const int i = __builtin_ctzll(chosen);
    const float posterior = frames[i].posteriors[g], *row = rows + i * stride;
#pragma GCC unroll 16
    for (int v = 0; v < N; ++v) sum[v] += posterior * load<kWidth>(row + v * kWidth);
  }
#pragma GCC unroll 16
  for (int v = 0; v < N - 1; ++v) add_widened(sum[v], sums + v * kWidth);
  sums += (N - 1) * kWidth, size -= (N - 1) * kWidth;
  if (size == kWidth) return add_widened(sum[N - 1], sums);
  float rest[kWidth];
  store(rest, sum[N - 1]);
  sweep<kWidth / 2>(size, [&](int j, auto lanes) { add_widened(load(rest + j, lanes), sums + j); });
}

// Writes weight * [y, y^2].
KX_INLINE void weigh_frame(const WeightedFrame& frame, const float* y, int dim, float* out) {
  const float *const row = y + ptrdiff_t{frame.frame} * dim, weight = frame.weight;
  overlap(dim, [&](int j, auto lanes) {
    const auto value = load(row + j, lanes), once = weight * value;
    store(out + j, once), store(out + dim + j, once * value);
  });
}

#if KX_WIDTH == 16
// With the usual 33 to 40 dimensions, [y, y^2] fits five wide vectors: two of each, and one that
// has the last eight of both. Taking every frame is then quicker than choosing among them.
constexpr int kDenseTile = 5, kDenseSize = 16;

KX_INLINE Vec<16> with_squares(const float* eight) {
#ifdef KX_AVX512
  const __m512 both = (__m512)_mm512_maskz_broadcast_f64x4(0xff, (__m256d)load<8>(eight));
  return _mm512_mask_mul_ps(both, 0xff00, both, both);
#else
  Vec<16> result{};
  for (int i = 0; i < 8; ++i) result[i] = eight[i], result[i + 8] = eight[i] * eight[i];
  return result;
#endif
}

// The other lanes are zero.
KX_INLINE Vec<16> load_first(const float* p, int count) {
#ifdef KX_AVX512
  return _mm512_maskz_loadu_ps((1u << count) - 1, p);
#else
  Vec<16> result{};
  for (int i = 0; i < count; ++i) result[i] = p[i];
  return result;
#endif
}

KX_INLINE uint32_t lane_bits(Types<16>::Int holds) {
  Types<8>::Int halves[2];
  __builtin_memcpy(halves, &holds, sizeof holds);
  return lane_bits(halves[0]) | lane_bits(halves[1]) << 8;
}

// Adds the statistics of `count` Gaussians, which is at most R. `gamma` has rows of kDenseSize.
template <int R>
void accumulate_tile(const WeightedFrames in, const float* gamma, int count, uint32_t used,
                     int fetch_from, int fetch_count, double* sums) {
  if constexpr (R > 1) {
    if (count < R)
      return accumulate_tile<R - 1>(in, gamma, count, used, fetch_from, fetch_count, sums);
  }
  const ptrdiff_t dim = in.dim;
  Vec<16> sum[R][5] = {};
  const char* later_sums = reinterpret_cast<const char*>(sums + 2 * dim * (R + kDenseTile));
  const char* const last_sums = later_sums + 2 * dim * R * sizeof(double);
  const WeightedFrame* const later = in.frames + kFramesAhead + fetch_from;
  for (int i = 0; i < in.count; ++i, gamma += kDenseSize) {
    if (i < fetch_count) {
      prefetch_row(in.y + later[i].frame * dim, dim);
      __builtin_prefetch(later[i].posteriors), __builtin_prefetch(later[i].posteriors + 16);
    }
    if (later_sums < last_sums) {
      __builtin_prefetch(later_sums, 1, 2), __builtin_prefetch(later_sums + kLine, 1, 2);
      later_sums += 2 * kLine;
    }
    const float* const row = in.y + in.frames[i].frame * dim;
    const Vec<16> a = load<16>(row), b = load<16>(row + 16);
    const Vec<16> terms[] = {a, b, a * a, b * b, with_squares(row + dim - 8)};
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) {
#pragma GCC unroll 8
      for (int v = 0; v < 5; ++v) sum[r][v] += gamma[r] * terms[v];
    }
  }
  for (; later_sums < last_sums; later_sums += kLine) __builtin_prefetch(later_sums, 1, 2);
  const Types<16>::Int lanes{0, 1, 2, 3, 4, 5, 6, 7, 0, 1, 2, 3, 4, 5, 6, 7};
#pragma GCC unroll 8
  for (int r = 0; r < R; ++r) {
    if (!(used >> r & 1)) continue;
    double* const out = sums + r * 2 * dim;
    const Vec<16> rest = lanes < 40 - in.dim ? Vec<16>{} : sum[r][4];  // Some lanes are b's too.
    Vec<8> halves[2];
    __builtin_memcpy(halves, &rest, sizeof rest);
    add_widened(sum[r][0], out), add_widened(sum[r][1], out + 16);
    add_widened(sum[r][2], out + dim), add_widened(sum[r][3], out + dim + 16);
    add_widened(halves[0], out + dim - 8), add_widened(halves[1], out + 2 * dim - 8);
  }
}

// Gaussians from `first`, up to kDenseSize of them.
void accumulate_dense(const WeightedFrames in, int first, int size, float* gamma, double* occupancy,
                      double* sums) {
  __builtin_prefetch(occupancy + 32, 1), __builtin_prefetch(occupancy + 40, 1);
  Vec<16> total{}, top{};
  for (int i = 0; i < in.count; ++i) {
    const Vec<16> all = load_first(in.frames[i].posteriors + first, size);
    const Vec<16> kept = all < kLeastPosterior ? Vec<16>{} : all;
    const Vec<16> weighted = in.frames[i].weight * kept;
    store(gamma + i * kDenseSize, weighted);
    total += weighted, top += kept;
  }
  const uint32_t used = lane_bits(top != 0);
  for (int g = 0; g < size; ++g) occupancy[g] += total[g];
  for (int g = 0, fetched = first ? in.count : 0, parts = (size + kDenseTile - 1) / kDenseTile;
       parts > 0; --parts) {
    const int some = (size - g) / parts, frames = (in.count - fetched) / parts;
    accumulate_tile<kDenseTile>(in, gamma + g, some, used >> g, fetched, frames,
                                sums + ptrdiff_t{g} * 2 * in.dim);
    g += some, fetched += frames;
  }
}
#endif

// About half of the posteriors are under kLeastPosterior, so each Gaussian takes only its own
// frames.
void accumulate_frames(const WeightedFrames& in, int size, float* scratch, double* occupancy,
                       double* sums) {
#if KX_WIDTH == 16
  if (size <= kSmallMixture && in.dim > 32 && in.dim <= 40) {
    for (int g = 0; g < size; g += kDenseSize) {
      accumulate_dense(in, g, size - g < kDenseSize ? size - g : kDenseSize, scratch, occupancy + g,
                       sums + ptrdiff_t{g} * 2 * in.dim);
    }
    return;
  }
#endif
  using Bits = typename Types<kRowWidth>::Int;
  const int dim = in.dim, stride = (2 * dim + kBlockLanes - 1) / kBlockLanes * kBlockLanes;
  for (int i = 0; i < in.count; ++i) weigh_frame(in.frames[i], in.y, dim, scratch + i * stride);
  for (int first = 0, fetched = 0; first < size; first += kRowWidth) {
    Bits halves[2];
    RowVec total{};
    for (int half = 0; half < 2; ++half) {
      Bits bits{};
      for (int i = 32 * half; i < in.count && i < 32 * half + 32; ++i) {
        const RowVec posteriors = load<kRowWidth>(in.frames[i].posteriors + first);
        const Bits tiny = posteriors < kLeastPosterior;
        total += in.frames[i].weight * (tiny ? RowVec{} : posteriors);
        bits |= ~tiny & static_cast<int32_t>(1u << i % 32);
      }
      halves[half] = bits;
    }
    for (int g = first; g < size && g < first + kRowWidth; ++g, sums += 2 * dim) {
      for (; fetched * size < (g + 1) * in.count; ++fetched) {
        const WeightedFrame& later = in.frames[fetched + kFramesAhead];
        prefetch_row(in.y + ptrdiff_t{later.frame} * dim, dim);
        prefetch(later.posteriors, size);
      }
      const uint64_t chosen =
          uint64_t{uint32_t(halves[1][g - first])} << 32 | uint32_t(halves[0][g - first]);
      if (!chosen) continue;
      prefetch(reinterpret_cast<const float*>(sums + 2 * dim), g + 1 < size ? 4 * dim : 0);
      occupancy[g] += total[g - first];
      constexpr int kStep = kSumVectors * kWidth;
      for (int j = 0; j < 2 * dim; j += kStep) {
        const int count = 2 * dim - j < kStep ? 2 * dim - j : kStep;
        add_rows<kSumVectors>(in.frames, g, chosen, scratch + j, stride, count, sums + j);
      }
    }
  }
}

void count_frames(const WeightedFrames& in, int size, double* occupancy) {
  for (int first = 0; first < size; first += kRowWidth) {
    RowVec total{};
    for (int i = 0; i < in.count; ++i) {
      const RowVec posteriors = load<kRowWidth>(in.frames[i].posteriors + first);
      total += in.frames[i].weight * (posteriors < kLeastPosterior ? RowVec{} : posteriors);
    }
    for (int g = first; g < size && g < first + kRowWidth; ++g) occupancy[g] += total[g - first];
  }
}

// Calls step(j, mask) for vectors that cover [0, size). The last may overlap the one before it, and
// its mask is then 0 in the lanes that were done. Elsewhere a mask is 1.
template <int W = kWidth, class Step>
KX_INLINE void cover(int size, Step step, int j = 0) {
  for (; j + W <= size; j += W) step(j, Vec<W>{} + 1.0f);
  if constexpr (W > 1) {
    if (j == size) return;
    if (size < W || (W > 4 && size - j <= W / 2)) return cover<(W > 4 ? W / 2 : 1)>(size, step, j);
    Vec<W> mask{};
    for (int lane = 0; lane < W; ++lane) mask[lane] = size - W + lane >= j;
    step(size - W, mask);
  }
}

constexpr int kFrameTile = 6;  // More would not have registers for their addresses.

// The first `count` of `frames`, which is at most R.
template <int R>
void backpropagate_tile(const WeightedFrames& in, const WeightedFrame* frames, int count,
                        const float* rows, int size, float* out) {
  if constexpr (R > 1) {
    if (count < R) return backpropagate_tile<R - 1>(in, frames, count, rows, size, out);
  }
  const ptrdiff_t dim = in.dim;
  const float *const y = in.y, *gamma[R];
  for (int r = 0; r < R; ++r) {
    gamma[r] = frames[r].posteriors;
    __builtin_prefetch(frames[r + 2 * kFrameTile].posteriors);
  }
  cover(in.dim, [&](int j, auto mask) __attribute__((always_inline)) {
    constexpr int W = sizeof(mask) / 4;
    decltype(mask) linear[R] = {}, square[R] = {};
    const float* row = rows + j;
    for (ptrdiff_t g = 0; g < size; ++g, row += 2 * dim) {
      const auto first = load<W>(row), second = load<W>(row + dim);
#pragma GCC unroll 8
      for (int r = 0; r < R; ++r)
        linear[r] += gamma[r][g] * first, square[r] += gamma[r][g] * second;
    }
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) {
      const ptrdiff_t at = frames[r].frame * dim + j,
                      later = frames[r + 2 * kFrameTile].frame * dim + j + W - 1;
      __builtin_prefetch(y + later);
      __builtin_prefetch(out + later);
      const auto value = load<W>(y + at), slope = linear[r] + (value + value) * square[r];
      store(out + at, load<W>(out + at) + mask * frames[r].weight * slope);
    }
  });
}

void backpropagate_frames(const WeightedFrames& in, const float* rows, int size, float* out) {
  const int floats = 2 * in.dim * size, tiles = (in.count + kFrameTile - 1) / kFrameTile;
  const int each = (floats + tiles - 1) / (tiles ? tiles : 1);
  const float* later = rows + floats;  // The next mixture's.
  for (int i = 0; i < in.count; i += kFrameTile, later += each) {
    for (int j = 0; j < each; j += 16) __builtin_prefetch(later + j, 0, 2);
    backpropagate_tile<kFrameTile>(in, in.frames + i, in.count - i, rows, size, out);
  }
}

}  // namespace
}  // namespace kx
