#include "models/loglikes.h"

#include "runtime/simd/dispatch.h"

namespace kx {
namespace {

constexpr int32_t kPairBlock = 48;  // Rows of phi that stay in the first-level cache together.
constexpr int32_t kSpareRows = 7;   // Of posteriors, which score_frames may write past the last.

Buffer<float> sums_scratch(int32_t dim) {
  return Buffer<float>(size_t{kMostFrames} * padded(dim, kBlockLanes), 0.0f);
}

struct Block {
  int32_t pdf, rows;
  int32_t remaining;  // How far `frames` goes on, into later blocks.
  const int32_t* frames;
  const float* gamma;  // A padded row for each.
};

}  // namespace

Scorer::Scorer(Span<const int32_t> offsets, Span<const float> gconsts, MatrixView<const float> w,
               MatrixView<const float> precisions)
    : dim_(w.cols + precisions.cols), offsets_(offsets.begin(), offsets.end()), lanes_{0} {
  check_offsets(offsets, gconsts.size(), "the mixtures' offsets");
  require(w.rows == length(gconsts) && (precisions.cols == 0 || precisions.rows == w.rows),
          "the gconsts and the parameters differ in number");
  for (int32_t pdf = 0; pdf < num_pdfs(); ++pdf) {
    require(size(pdf) > 0, "pdf ", pdf, " has no Gaussians");
    lanes_.push_back(lanes_.back() + padded(size(pdf)));
  }
  panels_.resize(static_cast<size_t>(lanes_.back()) * (dim_ + 1));
  for (int32_t pdf = 0; pdf < num_pdfs(); ++pdf) {
    const size_t stride = width(pdf);
    float* const panel = panels_.data() + static_cast<size_t>(lanes_[pdf]) * (dim_ + 1);
    float *const squares = panel + stride * w.cols, *const constants = panel + stride * dim_;
    std::fill(panel, constants, 0.0f), std::fill_n(constants, stride, kLogZero);
    for (const auto& [part, out] : {std::pair{w, panel}, std::pair{precisions, squares}})
      kernels().transpose(part.row(first(pdf)), size(pdf), part.cols, part.cols, out, stride);
    for (float* value = squares; value < constants; ++value) *value *= -0.5f;
    // A Gaussian of zero weight stays above the padding, so that selection never picks that.
    for (int32_t g = 0; g < size(pdf); ++g)
      constants[g] = std::max(gconsts[first(pdf) + g], kLogZero / 2);
  }
}

void Scorer::gaussian_loglikes(int32_t pdf, const float* phi, int32_t rows, float* out) const {
  Gemm product{rows, width(pdf), dim_};
  product.a = phi;
  product.a_row = dim_;
  product.b = panel(pdf);
  product.b_row = product.c_row = width(pdf);
  product.c = out;
  product.bias = product.b + product.b_row * dim_;
  kernels().gemm(product);
}

void Scorer::score(int32_t pdf, const Expanded& phi, Span<const int32_t> frames, int32_t readable,
                   Buffer<float>& scratch, float* loglikes, float* posteriors) const {
  const int32_t dim = phi.rows.cols, count = length(frames);
  scratch.resize(size_t{kPairBlock} * (dim_ + kSmallMixture + 7));
  // A small mixture would leave many lanes empty, so the frames go along the lanes.
  if (phi.products == Products::kSquares && dim >= 8 && width(pdf) <= kSmallMixture) {
    const FrameList list{phi.rows.data, dim, frames.data(), count, readable};
    return kernels().score_frames(list, panel(pdf), size(pdf), scratch.data(), loglikes,
                                  posteriors);
  }
  for (int32_t i = 0; i < count; i += kPairBlock) {
    const int32_t rows = std::min(kPairBlock, count - i);
    float* const out = posteriors + size_t(i) * width(pdf);
    kernels().gather_frames(phi.rows.data, &frames[i], rows, readable - i, dim, phi.products,
                            scratch.data());
    gaussian_loglikes(pdf, scratch.data(), rows, out);
    kernels().softmax(out, rows, width(pdf), loglikes + i);
  }
}

double Scorer::accumulate(const Pairs& pairs, MatrixView<const float> y, Span<double> occupancy,
                          MatrixView<double> sums) const {
  require(pairs.num_pdfs() == num_pdfs() && y.rows == pairs.num_frames && 2 * y.cols == dim_ &&
              length(occupancy) == num_gaussians() && sums.rows == num_gaussians() &&
              sums.cols == dim_,
          "the statistics do not fit the model and the features");
  Buffer<float> scratch, posteriors, packed = sums_scratch(dim_);
  WeightedFrame frames[kPairBlock + kFramesAhead];
  float loglikes[kPairBlock];
  double total = 0;
  const FlushDenormals flush;
  std::fill(std::begin(frames), std::end(frames), WeightedFrame{loglikes, 0, 0});
  for (int32_t pdf = 0; pdf < num_pdfs(); ++pdf) {
    const size_t room = size_t(kPairBlock + kSpareRows) * width(pdf);
    if (posteriors.size() < room) posteriors.resize(room);
    const int32_t end = pairs.frames.begin[pdf + 1];
    for (int32_t pair = pairs.frames.begin[pdf]; pair < end; pair += kPairBlock) {
      const Span<const int32_t> some(&pairs.frames.values[pair], std::min(kPairBlock, end - pair));
      score(pdf, {y, Products::kSquares}, some, pairs.size() - pair, scratch, loglikes,
            posteriors.data());
      total += sum_of(length(some), [&](int32_t i) { return loglikes[i]; });
      for (size_t i = 0; i < some.size(); ++i)
        frames[i] = {&posteriors[i * width(pdf)], some[i], 1};
      kernels().accumulate_frames({y.data, y.cols, frames, length(some)}, size(pdf), packed.data(),
                                  &occupancy[first(pdf)], sums.row(first(pdf)));
    }
  }
  return total;
}

Scores::Scores(const Scorer& scorer, const Pairs& pairs, const Expanded& phi,
               Span<const int32_t> frame_flags)
    : scorer_(scorer),
      pairs_(pairs),
      loglikes_(pairs.size()),
      scored_(pairs.size()),
      posterior_start_{0} {
  require(pairs.num_pdfs() == scorer.num_pdfs(), "the transition model has ", pairs.num_pdfs(),
          " pdfs, but there are ", scorer.num_pdfs(), " GMMs");
  require(phi.rows.rows == pairs.num_frames, "there are ", phi.rows.rows,
          " frames of features for ", pairs.num_frames, " frames");
  require(frame_flags.empty() || length(frame_flags) == pairs.num_frames,
          "each frame needs one flag");
  phi.check_dim(scorer.dim());
  Ragged<int32_t> some;
  Buffer<int32_t> places;  // The pair of each of those.
  if (frame_flags.empty()) {
    std::fill(scored_.begin(), scored_.end(), 1);
  } else {
    some.values.resize(pairs.size() + 1), places.resize(pairs.size() + 1);
    int32_t *const kept = some.values.data(), *const place = places.data();
    const int32_t* const frame_of = pairs.frames.values.data();
    uint8_t* const scored = scored_.data();
    for (int32_t pdf = 0, pair = 0, count = 0; pdf < scorer.num_pdfs(); ++pdf) {
      for (const int32_t end = pairs.frames.begin[pdf + 1]; pair < end; ++pair) {
        const int32_t t = frame_of[pair];
        const bool wanted = frame_flags[t] != 0;
        kept[count] = t, place[count] = pair, scored[pair] = wanted;
        count += wanted;
      }
      some.begin.push_back(count);
    }
  }
  const Ragged<int32_t>& frames = frame_flags.empty() ? pairs.frames : some;
  for (int32_t pdf = 0; pdf < scorer.num_pdfs(); ++pdf)
    posterior_start_.push_back(posterior_start_.back() +
                               frames.row(pdf).size() * scorer.width(pdf));
  posteriors_.resize(posterior_start_.back() + kSpareRows * kSmallMixture);
  const FlushDenormals flush;
  Buffer<float> scratch;
  const int32_t count = frames.begin.back();
  for (int32_t pdf = 0; pdf < scorer.num_pdfs(); ++pdf) {
    const int32_t begin = frames.begin[pdf];
    scorer.score(pdf, phi, frames.row(pdf), count - begin, scratch, loglikes_.data() + begin,
                 &posteriors_[posterior_start_[pdf]]);
  }
  if (frame_flags.empty()) return;
  const Buffer<float> found = std::exchange(loglikes_, Buffer<float>(pairs.size(), 0.0f));
  for (int32_t i = 0; i < count; ++i) loglikes_[places[i]] = found[i];
}

double Scores::total(Span<const float> weights) const {
  require(weights.size() == loglikes_.size(), "each pair needs one weight");
  double sums[4] = {};  // Independent, so that the additions overlap.
  size_t i = 0;
  for (; i + 4 <= weights.size(); i += 4) {
    for (size_t k = 0; k < 4; ++k) sums[k] += double{weights[i + k]} * loglikes_[i + k];
  }
  for (; i < weights.size(); ++i) sums[0] += double{weights[i]} * loglikes_[i];
  return sums[0] + sums[1] + sums[2] + sums[3];
}

// Calls visit(pdf, frames) for the pairs whose weight is not zero, a few of one pdf at a time.
template <class Visit>
void Scores::for_weighted_frames(Span<const float> weights, MatrixView<const float> y,
                                 Visit visit) const {
  require(weights.size() == loglikes_.size(), "each pair needs one weight");
  constexpr ptrdiff_t kListed = 4096;  // Frames at a time, so that the list stays in the cache.
  Buffer<WeightedFrame> frames(weights.size() + kFramesAhead);
  Buffer<int32_t> ends(scorer_.num_pdfs());
  const int32_t* const frame_of = pairs_.frames.values.data();
  const uint8_t* const scored = scored_.data();
  const FlushDenormals flush;
  for (int32_t pdf = 0, listed = 0; pdf < scorer_.num_pdfs();) {
    WeightedFrame* out = frames.data();
    for (; listed < scorer_.num_pdfs() && out - frames.data() < kListed; ++listed) {
      const ptrdiff_t end = pairs_.frames.begin[listed + 1], width = scorer_.width(listed);
      const float* row = &posteriors_[posterior_start_[listed]];
      for (ptrdiff_t pair = pairs_.frames.begin[listed]; pair < end; ++pair) {
        const float weight = weights[pair];
        const ptrdiff_t has_row = scored[pair];
        *out = {row, frame_of[pair], weight};
        out += (weight != 0) & has_row;
        row += width & -has_row;
      }
      ends[listed] = static_cast<int32_t>(out - frames.data());
    }
    std::fill_n(out, kFramesAhead, WeightedFrame{posteriors_.data(), 0, 0});
    for (int32_t first = 0; pdf < listed; ++pdf) {
      for (int32_t parts = (ends[pdf] - first + kMostFrames - 1) / kMostFrames; parts > 0;
           --parts) {
        const int32_t count = (ends[pdf] - first) / parts;
        visit(pdf, WeightedFrames{y.data, y.cols, &frames[first], count});
        first += count;
      }
    }
  }
}

// The same for any expansion: visit(block) gets the weighted posteriors as a matrix.
template <class Visit>
void Scores::for_weighted_blocks(Span<const float> weights, Visit visit) const {
  require(weights.size() == loglikes_.size(), "each pair needs one weight");
  // Listing them all first lets a block fetch the frames of the next one early.
  Buffer<int32_t> ranks(weights.size() + 1), frames(weights.size() + 1), ends;
  Buffer<float> scales(weights.size() + 1), gamma;
  int32_t total = 0;
  for (int32_t pdf = 0; pdf < scorer_.num_pdfs(); ++pdf) {
    const int32_t begin = pairs_.frames.begin[pdf], end = pairs_.frames.begin[pdf + 1];
    for (int32_t pair = begin, rank = 0; pair < end; rank += scored_[pair++]) {
      ranks[total] = rank;
      frames[total] = pairs_.frames.values[pair];
      scales[total] = weights[pair];
      total += (weights[pair] != 0) & scored_[pair];
    }
    ends.push_back(total);
  }
  const FlushDenormals flush;
  for (int32_t pdf = 0, first = 0; pdf < scorer_.num_pdfs(); ++pdf) {
    const int32_t width = scorer_.width(pdf);
    if (gamma.size() < size_t{kPairBlock} * width) gamma.resize(size_t{kPairBlock} * width);
    for (int32_t rows; first < ends[pdf]; first += rows) {
      rows = std::min(kPairBlock, ends[pdf] - first);
      kernels().gather_rows(&posteriors_[posterior_start_[pdf]], &ranks[first], &scales[first],
                            rows, width, gamma.data());
      visit(Block{pdf, rows, total - first, &frames[first], gamma.data()});
    }
  }
}

void Scores::accumulate(Span<const float> weights, const Expanded& phi, Span<double> occupancy,
                        MatrixView<double> sums) const {
  const int32_t dim = phi.dim();
  require(phi.rows.rows == pairs_.num_frames && length(occupancy) == scorer_.num_gaussians() &&
              sums.rows == scorer_.num_gaussians() && sums.cols == dim,
          "the statistics do not fit the model and the features");
  if (phi.products == Products::kSquares) {
    Buffer<float> scratch = sums_scratch(dim);
    return for_weighted_frames(weights, phi.rows, [&](int32_t pdf, const WeightedFrames& frames) {
      const int32_t first = scorer_.first(pdf);
      kernels().accumulate_frames(frames, scorer_.size(pdf), scratch.data(), &occupancy[first],
                                  sums.row(first));
    });
  }
  const Buffer<float> ones(kPairBlock, 1.0f);
  Buffer<float> gathered(size_t{kPairBlock} * dim), part;
  for_weighted_blocks(weights, [&](const Block& block) {
    const int32_t first = scorer_.first(block.pdf), size = scorer_.size(block.pdf),
                  width = scorer_.width(block.pdf);
    part.resize(std::max<size_t>(part.size(), static_cast<size_t>(width) * dim));
    kernels().gather_frames(phi.rows.data, block.frames, block.rows, block.remaining, phi.rows.cols,
                            phi.products, gathered.data());
    Gemm product{size, dim, block.rows};
    product.a = block.gamma;
    product.a_row = 1;
    product.a_col = width;
    product.b = gathered.data();
    product.b_row = product.c_row = dim;
    product.c = part.data();
    kernels().gemm(product);
    kernels().add_to_double(part.data(), static_cast<size_t>(size) * dim, sums.row(first));

    Gemm count{1, width, block.rows};
    count.a = ones.data();
    count.b = block.gamma;
    count.b_row = width;
    count.c = part.data();
    kernels().gemm(count);
    kernels().add_to_double(part.data(), size, &occupancy[first]);
  });
}

void Scores::count(Span<const float> weights, Span<double> occupancy) const {
  require(length(occupancy) == scorer_.num_gaussians(), "the counts do not fit the model");
  for_weighted_frames(weights, {}, [&](int32_t pdf, const WeightedFrames& frames) {
    kernels().count_frames(frames, scorer_.size(pdf), &occupancy[scorer_.first(pdf)]);
  });
}

Matrix<float> Scores::backpropagate(Span<const float> weights, MatrixView<const float> rows,
                                    const Expanded& phi) const {
  require(rows.rows == scorer_.num_gaussians() && phi.rows.rows == pairs_.num_frames &&
              phi.dim() == rows.cols && phi.products != Products::kOuter,
          "the gradient does not fit the model and the features");
  Matrix<float> out(phi.rows.rows, phi.rows.cols, 0.0f), part(kPairBlock, rows.cols);
  if (phi.products == Products::kSquares) {
    for_weighted_frames(weights, phi.rows, [&](int32_t pdf, const WeightedFrames& frames) {
      kernels().backpropagate_frames(frames, rows.row(scorer_.first(pdf)), scorer_.size(pdf),
                                     out.row(0));
    });
    return out;
  }
  for_weighted_blocks(weights, [&](const Block& block) {
    Gemm product{block.rows, rows.cols, scorer_.size(block.pdf)};
    product.a = block.gamma;
    product.a_row = scorer_.width(block.pdf);
    product.b = rows.row(scorer_.first(block.pdf));
    product.b_row = product.c_row = rows.cols;
    product.c = part.row(0);
    kernels().gemm(product);
    kernels().scatter_frames(part.row(0), block.frames, block.rows, block.remaining, out.cols,
                             out.row(0));
  });
  return out;
}

Matrix<float> project_expanded(const Expanded& phi, MatrixView<const float> weights) {
  const bool plain = weights.size() == 0;
  require(plain || weights.rows == phi.dim(), "the weights do not fit the expanded features");
  Matrix<float> result(phi.rows.rows, plain ? phi.dim() : weights.cols),
      block(kPairBlock, phi.dim());
  for (int32_t t = 0; t < result.rows; t += kPairBlock) {
    const int32_t rows = std::min(kPairBlock, result.rows - t);
    kernels().gather_frames(phi.rows.row(t), nullptr, rows, 0, phi.rows.cols, phi.products,
                            plain ? result.row(t) : block.row(0));
    constexpr int32_t kDepth = 128;
    for (int32_t k = 0; !plain && k < phi.dim(); k += kDepth) {
      Gemm product{rows, weights.cols, std::min(kDepth, phi.dim() - k)};
      product.a = block.row(0) + k;
      product.a_row = phi.dim();
      product.b = weights.row(k);
      product.b_row = product.c_row = weights.cols;
      product.c = result.row(t);
      product.accumulate = k > 0;
      kernels().gemm(product);
    }
  }
  return result;
}

}  // namespace kx
