// Compiled once for each instruction set, with KX_ISA, KX_WIDTH and KX_REGISTERS defined.
#include "runtime/simd/kernels.h"

#include "runtime/simd/best.h"
#include "runtime/simd/blocks.h"
#include "runtime/simd/diagonal_scores.h"
#include "runtime/simd/diagonal_sums.h"
#include "runtime/simd/expansion.h"
#include "runtime/simd/fft.h"
#include "runtime/simd/gemm.h"
#include "runtime/simd/packing.h"
#include "runtime/simd/pitch.h"
#include "runtime/simd/shorts.h"
#include "runtime/simd/transposes.h"
#include "runtime/simd/vec.h"

namespace kx {
namespace {

constexpr int kAhead = 12;  // How many rows ahead scattered rows are fetched.

KX_INLINE float row_max(const float* row, int width) {
  RowVec best = load<kRowWidth>(row);
  for (int j = kRowWidth; j < width; j += kRowWidth) best = max(best, load<kRowWidth>(row + j));
  return max_lane(best);
}

void softmax(float* scores, int rows, int width, float* log_totals) {
  // Short loops over a block of rows let the rows' long dependency chains overlap.
  constexpr int kBlock = 32;
  float totals[kBlock];
  for (int first = 0; first < rows; first += kBlock) {
    const int count = rows - first < kBlock ? rows - first : kBlock;
    float* block = scores + static_cast<ptrdiff_t>(first) * width;
    float* tops = log_totals + first;
    for (int i = 0; i < count; ++i) tops[i] = row_max(block + i * width, width);
    for (int i = 0; i < count; ++i) {
      RowVec total{};
      for (float *p = block + i * width, *end = p + width; p < end; p += kRowWidth) {
        const RowVec value = exp_negative(load<kRowWidth>(p) - tops[i]);
        store(p, value);
        total += value;
      }
      totals[i] = sum_lanes(total);
    }
    for (int i = 0; i < count; ++i) {
      const float scale = 1 / totals[i];
      for (float *p = block + i * width, *end = p + width; p < end; p += kRowWidth) {
        store(p, load<kRowWidth>(p) * scale);
      }
      tops[i] += __builtin_logf(totals[i]);
    }
  }
}

void gather_frames(const float* in, const int32_t* index, int rows, int readable, int dim,
                   Products products, float* out) {
  const bool squares = products == Products::kSquares;
  for (int i = 0; i < rows; ++i) {
    if (index && i + kAhead < readable) prefetch(in + ptrdiff_t{index[i + kAhead]} * dim, dim);
    const float* row = in + ptrdiff_t{index ? index[i] : i} * dim;
    sweep(dim, [&](int j, auto lanes) {
      const auto value = load(row + j, lanes);
      store(out + j, value);
      if (squares) store(out + dim + j, value * value);
    });
    out += squares ? 2 * dim : dim;
    for (int k = 0; products == Products::kOuter && k < dim; out += ++k) {
      const float factor = row[k];
      // Whole vectors may run past this row of the triangle, into the next one, which is written
      // later.
      const int whole = (k + kRowWidth) / kRowWidth * kRowWidth;
      const bool room = whole <= dim && k + 1 < dim && whole <= 2 * k + 3;
      sweep<kRowWidth>(room ? whole : k + 1,
                       [&](int j, auto lanes) { store(out + j, factor * load(row + j, lanes)); });
    }
  }
}

void gather_rows(const float* in, const int32_t* index, const float* scale, int rows, int width,
                 float* out) {
  for (int i = 0; i < rows; ++i, out += width) {
    const float* row = in + ptrdiff_t{index[i]} * width;
    const float factor = scale[i];
    sweep(width, [&](int j, auto lanes) { store(out + j, factor * load(row + j, lanes)); });
  }
}

void scatter_frames(const float* in, const int32_t* index, int rows, int readable, int dim,
                    float* out) {
  for (int i = 0; i < rows; ++i, in += dim) {
    if (i + kAhead < readable) prefetch(out + ptrdiff_t{index[i + kAhead]} * dim, dim);
    float* const row = out + ptrdiff_t{index[i]} * dim;
    sweep(dim,
          [&](int j, auto lanes) { store(row + j, load(row + j, lanes) + load(in + j, lanes)); });
  }
}

void add_to_double(const float* part, size_t size, double* total) {
  for (size_t i = 0; i < size; ++i) total[i] += part[i];
}

void exponentials(float* values, int size) {
  sweep(size, [&](int j, auto lanes) { store(values + j, exp_negative(load(values + j, lanes))); });
}

float scale_and_least(const float* in, int size, float scale, float* out) {
  float least = __builtin_inff();
  widest(size, [&](auto lanes) {
    auto top = -scale * load(in, lanes);
    auto unordered = top != top;
    overlap<decltype(lanes)::value>(size, [&](int j, auto) {
      const auto value = scale * load(in + j, lanes);
      store(out + j, value);
      top = max(-value, top), unordered |= value != value;
    });
    least = max_lane(-unordered) ? __builtin_nanf("") : -max_lane(top);
  });
  return least;
}

void take_magnitudes(float* values, int size) {
  sweep(size, [&](int j, auto lanes) { store(values + j, abs(load(values + j, lanes))); });
}

void add_signed_parts(const float* d, const float* y, int dim, float* plain, float* scaled) {
  sweep(dim, [&](int j, auto lanes) {
    const auto add = [&](float* out, auto value) {
      store(out + j, load(out + j, lanes) + 0.5f * (abs(value) + value));
      store(out + dim + j, load(out + dim + j, lanes) + 0.5f * (abs(value) - value));
    };
    add(plain, load(d + j, lanes));
    add(scaled, load(d + j, lanes) * load(y + j, lanes));
  });
}

#ifdef KX_AVX
constexpr ShortKernels kShortTable{short_gemm,      round_rows,  round_columns, expand_back_rounded,
                                   transpose_pairs, standardise, log_sums};
constexpr const ShortKernels* kShorts = &kShortTable;
#else
constexpr const ShortKernels* kShorts = nullptr;
#endif

}  // namespace

#define KX_QUOTE(name) #name
#define KX_TEXT(name) KX_QUOTE(name)
#define KX_JOIN(isa) isa##_kernels
#define KX_TABLE(isa) KX_JOIN(isa)

extern const Kernels KX_TABLE(KX_ISA);
const Kernels KX_TABLE(KX_ISA) = {KX_TEXT(KX_ISA), gemm,
                                  correlate,       softmax,
                                  top_n,           merge_best,
                                  gather_frames,   gather_rows,
                                  scatter_frames,  add_to_double,
                                  exponentials,    scale_and_least,
                                  take_magnitudes, add_signed_parts,
                                  offsets,         expand,
                                  expand_back,     score_mixture,
                                  score_frames,    accumulate_frames,
                                  count_frames,    backpropagate_frames,
                                  power_spectra,   transpose,
                                  row_peaks,       pack_rows,
                                  unpack_rows,     lag_correlations,
                                  pitch_step,      kShorts};

}  // namespace kx
