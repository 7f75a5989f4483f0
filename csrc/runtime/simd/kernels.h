// The vectorised kernels. One source (kernels.cc) is compiled for each instruction set, and the
// best one that the processor has is chosen at run time.
//
// This header holds plain data only. An inline function here would be compiled for every
// instruction set, and the linker could keep a copy that the processor cannot run.
#pragma once

#include <cstddef>
#include <cstdint>

namespace kx {

// Rows of scores are padded to a multiple of kLanes with kLogZero.
constexpr int kLanes = 8;
constexpr float kLogZero = -1e30f;
// Blocks of frames are a multiple of this wide.
constexpr int kBlockLanes = 16;
constexpr int kBlockFrames = 3 * kBlockLanes;  // The width that fills the registers best.

constexpr int kLine = 64;  // Bytes.

struct Stretch {
  const char *begin, *end;
};

// C = A B, plus C's old value or a bias row. A is m x k, B is k x n.
template <class T>
struct GemmOf {
  int m = 0, n = 0, k = 0;
  const T* a = nullptr;
  ptrdiff_t a_row = 0, a_col = 1;  // Strides, so that A may be transposed or overlap itself.
  const T* b = nullptr;
  ptrdiff_t b_row = 0;
  float* c = nullptr;
  ptrdiff_t c_row = 0;
  const float* bias = nullptr;
  bool accumulate = false;
  // What later work needs. It is fetched a few cache lines at a time, behind the arithmetic.
  const Stretch* fetch = nullptr;
  int fetch_count = 0, fetch_lines = 0;
  // For integers, A B stands for unit * row_units[i] * column_units[j] * (A B)[i][j] + row_bias[i].
  // Any of the arrays may be null, but the last two come together.
  float unit = 1;
  const float *row_units = nullptr, *column_units = nullptr, *row_bias = nullptr;
};
using Gemm = GemmOf<float>;

// Two terms of a sum in 16 bits each, which x86 multiplies in the time of one float. Each row of A
// and column of B is scaled to a length of at most kShortLength, so no sum overflows. A sum's error
// is then about 1e-5 of the product of the two lengths.
struct alignas(4) ShortPair {
  int16_t even, odd;
};
using ShortGemm = GemmOf<ShortPair>;  // k counts pairs, and n is at least kBlockLanes.
constexpr float kShortLength = 32700, kLeastLength = 1e-15f;

// For each of `rows` rows i, and each of `dim` columns on its own:
// out[i * out_row] += sum over j < terms of a[i * a_row + j * a_term] * b[j * b_term].
struct Correlation {
  int rows, terms, dim;
  const float* a;
  ptrdiff_t a_row, a_term;
  const float* b;
  ptrdiff_t b_term;
  float* out;
  ptrdiff_t out_row;
};

// What follows a frame y in its expansion: nothing, its squares, or y[i] * y[j] for every j <= i.
enum class Products : int32_t { kNone, kSquares, kOuter };

// One term of a context expansion: output frame t takes `weight` times block `context` of frame
// t + offset.
struct Tap {
  int32_t context, offset;
  float weight;
};

// A frame that has selected a Gaussian, and how many frames its utterance has on either side of it.
struct Site {
  int32_t frame, before, after;
  float posterior;
};

struct Expansion {
  const Tap* taps;  // Ordered by context; no context is empty.
  int num_taps, z_row, dim;
  int earliest, latest;  // The range of the output frames, relative to the site.
};

// Rows of y. The list may be read up to `readable`, to fetch later rows early.
struct FrameList {
  const float* y;
  int dim;
  const int32_t* frames;
  int count, readable;
};

struct WeightedFrame {
  const float* posteriors;  // A padded row.
  int32_t frame;
  float weight;
};

// Statistics leave out a smaller posterior, which is within the rounding of the frame's others.
constexpr float kLeastPosterior = 1e-7f;
constexpr int kSmallMixture = 32;
constexpr int kMostFrames = 64, kFramesAhead = 64;

// At most kMostFrames. The list goes on for kFramesAhead more, whose rows are fetched early.
struct WeightedFrames {
  const float* y;
  int dim;
  const WeightedFrame* frames;
  int count;
};

struct FftPlan {
  int size;                      // A power of two, from 4.
  const float *cosines, *sines;  // Of 2 pi k / size, for k below size / 2.
  const int32_t* places;         // Each such k with its bits reversed.
};

struct ShortKernels {
  void (*gemm)(const ShortGemm&);
  // Rounds each row with a unit of its own. The width is a multiple of kBlockLanes.
  void (*round_rows)(const float* in, int rows, int width, ShortPair* out, float* units);
  // Pairs each even row with the next, and returns their one unit. `magnitudes` may be null.
  float (*round_columns)(const float* in, int rows, int cols, ptrdiff_t in_row, ShortPair* out,
                         ShortPair* magnitudes, ptrdiff_t out_row);
  // expand_back, paired as by round_columns. The caller chooses a unit that is large enough.
  void (*expand_back)(const Expansion&, const float* dy, const Site* sites, int rows, float unit,
                      ShortPair* dz, ShortPair* magnitude);
  // Of a matrix of at least kBlockLanes x kLanes.
  void (*transpose)(const ShortPair* in, int rows, int cols, ShortPair* out);
  // Writes [u, u^2] for each row, with u = y * scale + shift.
  void (*standardise)(const float* y, int rows, int dim, const float* scale, const float* shift,
                      float* out, ptrdiff_t out_row);
  // `scores` has a row of kBlockFrames for each Gaussian from offsets[0], and `out` gets one for
  // each mixture.
  void (*log_sums)(const float* scores, const int32_t* offsets, int mixtures, float* out);
};

// The states of the pitch search, which are lags, in blocks of kBlockLanes.
struct PitchStates {
  int count, blocks;
  // Block b interpolates the NCCF from first_lags[b] on, by the rows of `weights` from rows[b] to
  // before rows[b + 1]. A row has kBlockLanes values.
  const int32_t *first_lags, *rows;
  const float* weights;
  // A state costs base_cost - nccf + lag_cost * nccf. The padding has a huge base cost.
  const float *base_costs, *lag_costs;
  float jump_cost;          // A jump over n states costs n^2 times this.
  const float* jump_costs;  // Those costs, for n from -count to before blocks * kBlockLanes.
};
constexpr int kPitchBounds = 32;  // Blocks whose predecessors are bounded together.

struct Kernels {
  const char* name;
  void (*gemm)(const Gemm&);
  void (*correlate)(const Correlation&);
  // Turns each padded row of log-likelihoods into posteriors, and writes the log of its total.
  void (*softmax)(float* scores, int rows, int width, float* log_totals);
  // The n best rows of each column, best first, as n rows. Overwrites the scores, and as much of
  // `scratch`. The width is a multiple of kBlockLanes.
  void (*top_n)(float* scores, int32_t* scratch, int rows, int width, int n, float* best_scores,
                int32_t* best);
  // Merges a padded row into a list of the n best so far, which has room for a multiple of
  // kBlockLanes. The row's names count from `first`.
  void (*merge_best)(const float* scores, int width, int32_t first, int n, float* kept,
                     int32_t* names);
  // out[i] = in[index[i]], followed by its products. With no index, out[i] is from
  // in[i]. The index may be read up to `readable`, to fetch later rows early.
  void (*gather_frames)(const float* in, const int32_t* index, int rows, int readable, int dim,
                        Products products, float* out);
  // out[i] = scale[i] * in[index[i]].
  void (*gather_rows)(const float* in, const int32_t* index, const float* scale, int rows,
                      int width, float* out);
  // The derivative of gather_frames with no products: out[index[i]] += in[i].
  void (*scatter_frames)(const float* in, const int32_t* index, int rows, int readable, int dim,
                         float* out);
  // total += part.
  void (*add_to_double)(const float* part, size_t size, double* total);
  // exp of each value, which is at most 0. Below -50 that is 0.
  void (*exponentials)(float* values, int size);
  // out = scale * in. Returns the least of those, or NaN if one is NaN.
  float (*scale_and_least)(const float* in, int size, float scale, float* out);
  void (*take_magnitudes)(float* values, int size);
  // Adds the positive and negative parts of d to the two rows of `plain`, and of d * y to `scaled`.
  void (*add_signed_parts)(const float* d, const float* y, int dim, float* plain, float* scaled);
  // h[i] = posterior * [(x[frame] - mean) * inv_std, post_scale], for each site i.
  void (*offsets)(const float* x, const Site* sites, int rows, int dim, const float* mean,
                  const float* inv_std, float post_scale, float* h, ptrdiff_t h_row);
  // Adds the context expansion of the rows z (one block of dim for each context) to y.
  void (*expand)(const Expansion&, const float* z, const Site* sites, int rows, float* y);
  // The transpose of expand: writes dF/dz and its magnitude from dF/dy.
  void (*expand_back)(const Expansion&, const float* dy, const Site* sites, int rows, float* dz,
                      float* magnitude);
  // One mixture on a block of frames. `w` is dim x size, `columns` is dim x width, and `scratch` is
  // size x width. out[j] = log of the sum over g of exp(sum over k of w[k][g] * columns[k][j]).
  // The width is a multiple of kBlockLanes.
  void (*score_mixture)(const float* w, int size, int dim, const float* columns, int width,
                        float* scratch, float* out);
  // One diagonal mixture. `w` has a padded row for each of y, y^2 and 1. `posteriors` gets a padded
  // row for each frame, and up to seven rows after those are overwritten. dim is at least 8, size
  // at most kSmallMixture, and `scratch` is (2 dim + size + 7) x kBlockFrames.
  void (*score_frames)(const FrameList&, const float* w, int size, float* scratch, float* loglikes,
                       float* posteriors);
  // With gamma = weight * posterior, adds gamma to occupancy[g], and gamma [y, y^2] to sums[g].
  // `scratch` is kMostFrames x 2 dim, with that rounded up to kBlockLanes, and starts as zeros.
  void (*accumulate_frames)(const WeightedFrames&, int size, float* scratch, double* occupancy,
                            double* sums);
  // The same for the occupancy alone.
  void (*count_frames)(const WeightedFrames&, int size, double* occupancy);
  // Adds the gradient of the sum over g of gamma rows[g] . [y, y^2] to each frame's row of `out`.
  void (*backpropagate_frames)(const WeightedFrames&, const float* rows, int size, float* out);
  // `columns` is size x kBlockLanes, with a frame in each column, and is overwritten. `power` gets
  // a row for each of the size / 2 + 1 frequencies.
  void (*power_spectra)(const FftPlan&, float* columns, float* power, ptrdiff_t power_row);
  // out[j * out_row + i] = in[i * in_row + j].
  void (*transpose)(const float* in, int rows, int cols, ptrdiff_t in_row, float* out,
                    ptrdiff_t out_row);
  // The largest magnitude in each row, or NaN if it has one.
  void (*row_peaks)(const float* in, int rows, int cols, float* peaks);
  void (*pack_rows)(const float* in, int rows, int cols, int16_t* out, float* units);
  void (*unpack_rows)(const int16_t* in, const float* units, int rows, int cols, float* out);
  // The NCCF of a frame's first `size` samples with those at each lag from `first_lag`, without and
  // with the ballast. `lags` is a multiple of kBlockLanes.
  void (*lag_correlations)(const float* frame, int size, int first_lag, int lags, float ballast,
                           float* plain, float* ballasted);
  // One frame of the Viterbi search. The costs `after` it have a least value of 0. `bounds` is
  // scratch for blocks + 1 values, rounded up to kPitchBounds.
  void (*pitch_step)(const PitchStates&, const float* nccf, const float* before, int32_t* bounds,
                     float* after, int16_t* predecessors);
  const ShortKernels* shorts;  // Or null. See short_kernels().
};

}  // namespace kx
