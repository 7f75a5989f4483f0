// Compiled once for each instruction set, with KX_ISA, KX_WIDTH and KX_REGISTERS defined.
#include "runtime/simd/kernels.h"

#include "runtime/simd/blocks.h"
#include "runtime/simd/diagonal.h"
#include "runtime/simd/fft.h"
#include "runtime/simd/gemm.h"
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

void row_maxima(const float* scores, int rows, int width, float* maxima) {
  for (int i = 0; i < rows; ++i, scores += width) maxima[i] = row_max(scores, width);
}

void top_n(float* scores, int rows, int width, int n, int32_t* best, float* best_scores) {
  RowVec lanes;  // Columns are counted in floats, which are exact to 2^24.
  for (int lane = 0; lane < kRowWidth; ++lane) lanes[lane] = lane;
  const RowVec lowest = RowVec{} - __builtin_inff();
  for (int i = 0; i < rows; ++i, scores += width) {
    for (int rank = 0; rank < n; ++rank) {
      RowVec top = lowest, where{}, column = lanes;
      for (int j = 0; j < width; j += kRowWidth, column += float{kRowWidth}) {
        const RowVec value = load<kRowWidth>(scores + j);
        where = max(where, value > top ? column : RowVec{});
        top = max(value, top);
      }
      const float score = max_lane(top);
      const int winner = static_cast<int>(max_lane(top == score ? where : RowVec{}));
      *best++ = winner;
      *best_scores++ = score;
      scores[winner] = -__builtin_inff();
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

void offsets(const float* x, const Site* sites, const float* posterior, int rows, int dim,
             const float* mean, const float* inv_std, float post_scale, float* h) {
  for (int i = 0; i < rows; ++i, h += dim + 1) {
    if (i + kAhead < rows) prefetch(x + ptrdiff_t{sites[i + kAhead].frame} * dim, dim);
    const float* row = x + ptrdiff_t{sites[i].frame} * dim;
    const float weight = posterior[i];
    sweep(dim, [&](int j, auto lanes) {
      store(h + j,
            weight * (load(row + j, lanes) - load(mean + j, lanes)) * load(inv_std + j, lanes));
    });
    h[dim] = weight * post_scale;
  }
}

// Whether the output frame that takes this site through this tap is inside the utterance.
KX_INLINE bool reaches(const Site& site, const Tap& tap) {
  return tap.offset <= site.before && -tap.offset <= site.after;
}

// Fetches the frames that site i + 2 reaches, and site i + 1 does not.
KX_INLINE void prefetch_reach(const Expansion& e, const Site* sites, int i, int rows,
                              const float* y) {
  if (i + 2 >= rows) return;
  const Site site = sites[i + 2];
  const int known = sites[i + 1].frame + e.latest + 1;
  const int first = max(site.frame + max(e.earliest, -site.before), known);
  const int last = site.frame - max(-e.latest, -site.after);
  prefetch(y + ptrdiff_t{first} * e.dim, (last + 1 - first) * e.dim);
}

// Calls step(Lanes<N>, i, Lanes<W>) for N vectors at a time over [0, size). Loops over taps then
// run once for the usual 40 dimensions, with the sums in registers.
template <class Step>
KX_INLINE void sweep_wide(int size, Step step) {
  int i = 0;
  for (; i + 5 * kRowWidth <= size; i += 5 * kRowWidth) step(Lanes<5>{}, i, Lanes<kRowWidth>{});
  if (i + 4 * kRowWidth <= size) step(Lanes<4>{}, i, Lanes<kRowWidth>{}), i += 4 * kRowWidth;
  sweep<kRowWidth>(size, [&](int j, auto lanes) { step(Lanes<1>{}, j, lanes); }, i);
}

void expand(const Expansion& e, const float* z, const Site* sites, int rows, float* y) {
  const int dim = e.dim;
  const Tap* const end = e.taps + e.num_taps;
  for (int i = 0; i < rows; ++i, z += e.num_contexts * dim) {
    prefetch_reach(e, sites, i, rows, y);
    const Site site = sites[i];
    sweep_wide(dim, [&](auto count, int j, auto lanes) {
      constexpr int N = decltype(count)::value, W = decltype(lanes)::value;
      for (const Tap* next = e.taps; next < end; ++next) {
        const Tap tap = *next;
        if (!reaches(site, tap)) continue;
        const float* in = z + tap.context * dim + j;
        float* out = y + ptrdiff_t{site.frame - tap.offset} * dim + j;
        for (int v = 0; v < N * W; v += W)
          store(out + v, load<W>(out + v) + tap.weight * load<W>(in + v));
      }
    });
  }
}

void expand_back(const Expansion& e, const float* dy, const Site* sites, int rows, float* dz,
                 float* magnitude) {
  const int dim = e.dim, width = e.num_contexts * dim;
  const Tap* const end = e.taps + e.num_taps;
  for (int i = 0; i < rows; ++i, dz += width, magnitude += width) {
    prefetch_reach(e, sites, i, rows, dy);
    const Site site = sites[i];
    sweep_wide(dim, [&](auto count, int j, auto lanes) {
      constexpr int N = decltype(count)::value, W = decltype(lanes)::value;
      for (const Tap* tap = e.taps; tap < end;) {
        const int context = tap->context;
        Vec<W> sum[N] = {};
        for (; tap < end && tap->context == context; ++tap) {
          if (!reaches(site, *tap)) continue;
          const float* in = dy + ptrdiff_t{site.frame - tap->offset} * dim + j;
          for (int v = 0; v < N; ++v) sum[v] += tap->weight * load<W>(in + v * W);
        }
        for (int v = 0, at = context * dim + j; v < N; ++v, at += W) {
          store(dz + at, sum[v]);
          store(magnitude + at, abs(sum[v]));
        }
      }
    });
  }
}

template <int R>
KX_INLINE void correlate_rows(const Correlation& c, int row) {
  sweep_wide(c.dim, [&](auto count, int j, auto lanes) {
    constexpr int N = decltype(count)::value, W = decltype(lanes)::value;
    Vec<W> sum[R][N] = {};
    const float *a = c.a + row * c.a_row + j, *b = c.b + j;
    for (ptrdiff_t term = 0; term < c.terms; ++term) {
      for (int v = 0; v < N; ++v) {
        const Vec<W> right = load<W>(b + term * c.b_term + v * W);
        for (int r = 0; r < R; ++r)
          sum[r][v] += load<W>(a + r * c.a_row + term * c.a_term + v * W) * right;
      }
    }
    for (int r = 0; r < R; ++r) {
      float* out = c.out + (row + r) * c.out_row + j;
      for (int v = 0; v < N; ++v) store(out + v * W, load<W>(out + v * W) + sum[r][v]);
    }
  });
}

void correlate(const Correlation& c) {
  int row = 0;
  for (; row + 2 <= c.rows; row += 2) correlate_rows<2>(c, row);
  if (row < c.rows) correlate_rows<1>(c, row);
}

}  // namespace

#define KX_QUOTE(name) #name
#define KX_TEXT(name) KX_QUOTE(name)
#define KX_JOIN(isa) isa##_kernels
#define KX_TABLE(isa) KX_JOIN(isa)

extern const Kernels KX_TABLE(KX_ISA);
const Kernels KX_TABLE(KX_ISA) = {KX_TEXT(KX_ISA),
                                  gemm,
                                  correlate,
                                  softmax,
                                  row_maxima,
                                  top_n,
                                  gather_frames,
                                  gather_rows,
                                  scatter_frames,
                                  add_to_double,
                                  add_signed_parts,
                                  offsets,
                                  expand,
                                  expand_back,
                                  score_mixture,
                                  score_frames,
                                  accumulate_frames,
                                  backpropagate_frames,
                                  power_spectra,
                                  transpose};

}  // namespace kx
