// The 16-bit paths, against plain loops or the paths in floats, at every edge of their blocks.
#include <doctest/doctest.h>

#include "fmpe/projection.h"
#include "models/rounded_scorer.h"
#include "tests/kernel_sets.h"
#include "tests/support.h"

using namespace kx;
using namespace kx::test;

namespace {

template <class Check>
void for_short_kernels(Check check) {
  const std::string before = kernels().name;
  for (const Kernels* set : available_kernels()) {
    use_kernels(set->name);
    for (const int dim : {2, 7, 13, 16, 39, 40, 43}) {
      for (const int frames : {1, 2, 47, 49, 205}) {
        INFO(set->name, ": ", dim, " dimensions, ", frames, " frames");
        if (short_kernels()) check(dim, frames);
      }
    }
  }
  use_kernels(before);
}

// Over the largest magnitude of `exact`.
double relative_error(const Matrix<float>& found, const Matrix<float>& exact) {
  double worst = 0, largest = 0;
  for (size_t i = 0; i < exact.values.size(); ++i) {
    worst = std::max(distance(found.values[i], exact.values[i]), worst);
    largest = std::max(largest, distance(exact.values[i], 0));
    if (std::isnan(found.values[i])) return INFINITY;
  }
  return worst / largest;
}

}  // namespace

TEST_CASE("rounded log-likelihoods match") {
  for_short_kernels([](int dim, int frames) {
    const Buffer<int32_t> offsets{0, 1, 10, 45};
    const Matrix<float> y = random_matrix(frames, dim, 1), w = random_matrix(45, 2 * dim, 2),
                        gconsts = random_matrix(1, 45, 3);
    const Buffer<float> scale(dim, 0.5f), shift(dim, 0.25f);
    Matrix<float> exact(frames, 3);
    for (int t = 0; t < frames; ++t) {
      for (int pdf = 0; pdf < 3; ++pdf) {
        double total = 0;
        for (int g = offsets[pdf]; g < offsets[pdf + 1]; ++g) {
          double sum = gconsts.values[g];
          for (int j = 0; j < dim; ++j) {
            const double u = 0.5 * y.row(t)[j] + 0.25;
            sum += u * (w.row(g)[j] + u * w.row(g)[dim + j]);
          }
          total += std::exp(sum);
        }
        exact.row(t)[pdf] = static_cast<float>(std::log(total));
      }
    }
    const RoundedScorer scorer(offsets, gconsts.values, w.view(), scale, shift);
    CHECK(relative_error(scorer.all_loglikes(y.view()), exact) < 1e-3);
  });
}

TEST_CASE("the rounded projection and its gradient match") {
  for_short_kernels([](int dim, int frames) {
    const Projection projection(random_matrix(3, dim, 1), Matrix<float>(3, dim, 0.7f), 5,
                                "0,1:-1,0.5;-2,0.5:3,1", true, false);
    const Matrix<float> x = random_matrix(frames, dim, 2), d = random_matrix(frames, dim, 3),
                        m = random_matrix(projection.rows(), projection.cols(), 4),
                        posteriors(frames, 2, 0.5f);
    Matrix<int32_t> gaussians(frames, 2);
    for (int t = 0; t < frames; ++t) gaussians.row(t)[0] = 2, gaussians.row(t)[1] = t % 3 - 1;
    const Buffer<int32_t> begin{0, frames / 3, frames};
    const SelectedFrames selected{x.view(), begin, gaussians.view(), posteriors.view()};
    const RoundedProjection rounded = projection.round(m.view());
    CHECK(relative_error(projection.apply(m.view(), &rounded, selected),
                         projection.apply(m.view(), nullptr, selected)) < 1e-3);
    std::vector<Matrix<float>> gradients(2, {m.rows, m.cols, 0.0f}), magnitudes = gradients;
    for (const int rounds : {0, 1}) {
      projection.accumulate(selected, d.view(),
                            {gradients[rounds].view(), magnitudes[rounds].view(), {}, {}}, rounds);
    }
    CHECK(relative_error(gradients[1], gradients[0]) < 2e-3);
    CHECK(relative_error(magnitudes[1], magnitudes[0]) < 2e-3);
  });
}

TEST_CASE("packed rows come back within half a unit") {
  for (const Kernels* set : all_kernels()) {
    for (const int dim : {1, 3, 7, 8, 17, 40}) {
      INFO(set->name, ": ", dim, " dimensions");
      const Matrix<float> x = random_matrix(67, dim, 1);
      Matrix<float> back(67, dim);
      Buffer<int16_t> packed(x.values.size());
      Buffer<float> units(67);
      set->pack_rows(x.row(0), 67, dim, packed.data(), units.data());
      set->unpack_rows(packed.data(), units.data(), 67, dim, back.row(0));
      CHECK(relative_error(back, x) < 2e-5);
    }
  }
}
