// Scoring, statistics and gradients for mixtures whose log-likelihoods are linear in expanded
// features: loglike(g, t) = gconst[g] + w[g] . phi[t]. For a diagonal GMM, phi = [y, y^2].
#pragma once

#include "models/pairs.h"
#include "runtime/simd/kernels.h"

namespace kx {

// phi is `rows`, followed by their products. Those are taken a block at a time and never stored,
// which halves the memory that a diagonal model reads.
struct Expanded {
  MatrixView<const float> rows;
  Products products;

  int32_t dim() const {
    const int32_t d = rows.cols;
    return d + (products == Products::kOuter     ? d * (d + 1) / 2
                : products == Products::kSquares ? d
                                                 : 0);
  }
  void check_dim(int32_t wanted) const {
    require(dim() == wanted, "the expanded features have dimension ", dim(),
            ", but the model needs ", wanted);
  }
};

// Mixtures laid out for the kernels.
class Scorer {
 public:
  // A diagonal model may give its precisions apart. Times -1/2, they are then the rest of w.
  Scorer(Span<const int32_t> offsets, Span<const float> gconsts, MatrixView<const float> w,
         MatrixView<const float> precisions = {});

  int32_t num_pdfs() const { return length(offsets_) - 1; }
  int32_t num_gaussians() const { return offsets_.back(); }
  int32_t dim() const { return dim_; }
  int32_t first(int32_t pdf) const { return offsets_[pdf]; }
  int32_t size(int32_t pdf) const { return offsets_[pdf + 1] - offsets_[pdf]; }
  int32_t width(int32_t pdf) const { return lanes_[pdf + 1] - lanes_[pdf]; }

  // Writes a padded row of the Gaussians' log-likelihoods for each row of phi.
  void gaussian_loglikes(int32_t pdf, const float* phi, int32_t rows, float* out) const;
  // Writes the frames' log-likelihoods, and a padded row of posteriors for each. See FrameList for
  // `readable`, and score_frames for the rows that are overwritten after those.
  void score(int32_t pdf, const Expanded& phi, Span<const int32_t> frames, int32_t readable,
             Buffer<float>& scratch, float* loglikes, float* posteriors) const;
  // For a diagonal model: Scores::accumulate with weights of 1, in one go. Returns the pairs' total
  // log-likelihood.
  double accumulate(const Pairs& pairs, MatrixView<const float> y, Span<double> occupancy,
                    MatrixView<double> sums) const;
  // The pdf's w transposed, and then its gconsts: dim + 1 padded rows.
  const float* panel(int32_t pdf) const { return &panels_[size_t(lanes_[pdf]) * (dim_ + 1)]; }

 private:
  friend class BlockScorer;

  int32_t dim_;
  Buffer<int32_t> offsets_, lanes_;  // Without and with padding.
  Buffer<float> panels_;
};

// Each pair's log-likelihood, and its Gaussians' posteriors. Borrows the scorer and the pairs.
class Scores {
 public:
  // Where a frame's flag is 0, its pairs get a log-likelihood of 0, and their weights count as 0.
  Scores(const Scorer& scorer, const Pairs& pairs, const Expanded& phi,
         Span<const int32_t> frame_flags = {});

  const Buffer<float>& loglikes() const { return loglikes_; }
  // The sum over pairs of weight * log-likelihood.
  double total(Span<const float> weights) const;
  // With gamma(g, t) = weights[pair] * posterior(g | pair):
  // occupancy[g] += sum_t gamma(g, t), and sums[g] += sum_t gamma(g, t) phi[t].
  void accumulate(Span<const float> weights, const Expanded& phi, Span<double> occupancy,
                  MatrixView<double> sums) const;
  // The occupancy alone.
  void count(Span<const float> weights, Span<double> occupancy) const;
  // The gradient of sum_g gamma(g, t) rows[g] . phi[t] with respect to phi.rows, with gamma fixed.
  Matrix<float> backpropagate(Span<const float> weights, MatrixView<const float> rows,
                              const Expanded& phi) const;

 private:
  template <class Visit>
  void for_weighted_frames(Span<const float> weights, MatrixView<const float> y, Visit visit) const;
  template <class Visit>
  void for_weighted_blocks(Span<const float> weights, Visit visit) const;

  const Scorer& scorer_;
  const Pairs& pairs_;
  Buffer<float> loglikes_, posteriors_;
  Buffer<uint8_t> scored_;               // For each pair. Only these have posteriors.
  std::vector<size_t> posterior_start_;  // For each pdf.
};

// phi times `weights`, or phi itself if there are none.
Matrix<float> project_expanded(const Expanded& phi, MatrixView<const float> weights);

}  // namespace kx
