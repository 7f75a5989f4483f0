// Each instruction set that this processor has, against plain loops in double precision.
#include <doctest/doctest.h>

#include "tests/kernel_sets.h"
#include "tests/support.h"

using namespace kx;
using namespace kx::test;

namespace {

enum Mode { kPlain, kBias, kAccumulate };

void check_gemm(const Kernels& kernels, int m, int n, int k, Mode mode, bool transposed) {
  const Matrix<float> a = random_matrix(transposed ? k : m, transposed ? m : k, 1),
                      b = random_matrix(k, n, 2);
  const Matrix<float> bias = random_matrix(1, n, 3), before = random_matrix(m, n + 1, 4);
  Matrix<float> c = before;
  const Gemm g{m,
               n,
               k,
               a.row(0),
               transposed ? 1 : k,
               transposed ? m : 1,
               b.row(0),
               n,
               c.row(0),
               n + 1,
               mode == kBias ? bias.row(0) : nullptr,
               mode == kAccumulate};
  kernels.gemm(g);
  for (int i = 0; i < m; ++i) {
    for (int j = 0; j < n; ++j) {
      double sum = mode == kBias ? bias.values[j] : mode == kAccumulate ? before.row(i)[j] : 0;
      for (int l = 0; l < k; ++l) sum += double{g.a[i * g.a_row + l * g.a_col]} * b.row(l)[j];
      CHECK(distance(c.row(i)[j], sum) <= 1e-4);
    }
    CHECK(c.row(i)[n] == before.row(i)[n]);
  }
}

}  // namespace

TEST_CASE("gemm matches for every edge") {
  for (const Kernels* kernels : all_kernels()) {
    for (int n = 1; n <= 180; n += n < 50 ? 1 : 13) {
      for (int m = 1; m <= 17; ++m)
        check_gemm(*kernels, m, n, 1 + (m + n) % 9, Mode((m + n) % 3), m % 2);
    }
    check_gemm(*kernels, 41, 360, 64, kAccumulate, true);
  }
}

TEST_CASE("softmax matches") {
  for (const Kernels* kernels : all_kernels()) {
    for (const int size : {2, 7, 8, 9, 61}) {
      const int rows = 37, width = padded(size);
      Matrix<float> scores = random_matrix(rows, width, size);
      for (int i = 0; i < rows * width; ++i)
        scores.values[i] = i % width < size ? 15 * scores.values[i] - 90 : kLogZero;
      Matrix<float> posteriors = scores;
      std::vector<float> totals(rows);
      kernels->softmax(posteriors.row(0), rows, width, totals.data());
      for (int i = 0; i < rows; ++i) {
        double total = 0;
        for (int j = 0; j < width; ++j) total += std::exp(double{scores.row(i)[j]});
        CHECK(distance(totals[i], std::log(total)) <= 2e-5);
        for (int j = 0; j < width; ++j)
          CHECK(distance(posteriors.row(i)[j], std::exp(double{scores.row(i)[j]}) / total) <= 2e-6);
      }
    }
  }
}

TEST_CASE("the best scores are those that sorting finds, by columns and by merging") {
  constexpr int kRows = 160, kColumns = 2 * kBlockLanes;
  const Matrix<float> scores = random_matrix(kRows, kColumns, 1);
  for (const Kernels* kernels : all_kernels()) {
    for (const int n : {1, 2, 3, 4, 7, 16, 17, 40}) {
      Matrix<float> spent = scores, best_scores(n, kColumns);
      Matrix<int32_t> scratch(kRows, kColumns), best(n, kColumns);
      kernels->top_n(spent.row(0), scratch.row(0), kRows, kColumns, n, best_scores.row(0),
                     best.row(0));
      bool same = true;
      for (int j = 0; j < kColumns; ++j) {
        std::vector<float> column, kept(padded(n, kBlockLanes), kLogZero);
        for (int i = 0; i < kRows; ++i) column.push_back(scores.row(i)[j]);
        std::vector<int32_t> names(kept.size(), -1);
        kernels->merge_best(&column[0], 8, 0, n, kept.data(), names.data());
        kernels->merge_best(&column[8], kRows - 8, 8, n, kept.data(), names.data());
        std::vector<float> sorted = column;
        std::sort(sorted.rbegin(), sorted.rend());
        for (int rank = 0; rank < n; ++rank) {
          for (const float found : {best_scores.row(rank)[j], column.at(best.row(rank)[j]),
                                    kept[rank], column.at(names[rank])})
            same &= found == sorted[rank];
        }
      }
      CHECK_MESSAGE(same, kernels->name, ", the best ", n);
    }
  }
}

TEST_CASE("mixtures on blocks of frames, and transposes, match") {
  for (const Kernels* kernels : all_kernels()) {
    double worst = 0;
    for (const int width : {kBlockLanes, 3 * kBlockLanes, 4 * kBlockLanes}) {
      for (int size = 1; size < 31; ++size) {
        const Matrix<float> w = random_matrix(5, size, size), columns = random_matrix(5, width, 1);
        Matrix<float> scratch(size, width), out(1, width), turned(size, 5);
        kernels->score_mixture(w.row(0), size, 5, columns.row(0), width, scratch.row(0),
                               out.row(0));
        kernels->transpose(w.row(0), 5, size, size, turned.row(0), 5);
        for (int j = 0; j < width; ++j) {
          double total = 0;
          for (int g = 0; g < size; ++g) {
            double sum = 0;
            for (int k = 0; k < 5; ++k) sum += double{turned.row(g)[k]} * columns.row(k)[j];
            total += std::exp(sum);
          }
          worst = std::max(worst, distance(out.row(0)[j], std::log(total)));
        }
      }
    }
    CHECK(worst < 3e-6);
  }
}

TEST_CASE("power spectra match the definition") {
  for (const Kernels* kernels : all_kernels()) {
    for (const int size : {4, 8, 64}) {
      const double step = 2 * std::acos(-1.0) / size;
      std::vector<float> cosines, sines;
      std::vector<int32_t> places(size / 2);
      for (int k = 0; k < size / 2; ++k) {
        cosines.push_back(std::cos(step * k)), sines.push_back(std::sin(step * k));
        for (int bit = 1; bit < size / 2; bit *= 2) places[k] = 2 * places[k] + !!(k & bit);
      }
      const Matrix<float> frames = random_matrix(size, kBlockLanes, size);
      Matrix<float> columns = frames, power(size / 2 + 1, kBlockLanes);
      kernels->power_spectra({size, cosines.data(), sines.data(), places.data()}, columns.row(0),
                             power.row(0), kBlockLanes);
      double worst = 0;
      for (int k = 0; k < power.rows; ++k) {
        for (int j = 0; j < kBlockLanes; ++j) {
          double real = 0, imaginary = 0;
          for (int n = 0; n < size; ++n) {
            real += frames.row(n)[j] * std::cos(step * k * n);
            imaginary += frames.row(n)[j] * std::sin(step * k * n);
          }
          // The mean power grows with the size, and so does its rounding.
          const double wanted = (real * real + imaginary * imaginary) / size;
          worst = std::max(worst, distance(power.row(k)[j] / size, wanted));
        }
      }
      CHECK(worst < 3e-6);
    }
  }
}

TEST_CASE("gathering and scattering frames match") {
  const int32_t index[] = {4, 0, 4, 2};
  for (const Kernels* kernels : all_kernels()) {
    for (const int dim : {1, 13, 39, 40}) {
      const Matrix<float> y = random_matrix(5, dim, 1), in = random_matrix(4, dim, 2);
      Matrix<float> phi(4, 2 * dim), out(5, dim, 0.0f), wanted(5, dim, 0.0f);
      kernels->gather_frames(y.row(0), index, 4, 4, dim, Products::kSquares, phi.row(0));
      kernels->scatter_frames(in.row(0), index, 4, 4, dim, out.row(0));
      for (int i = 0; i < 4; ++i) {
        for (int j = 0; j < dim; ++j) {
          const float value = y.row(index[i])[j];
          CHECK((phi.row(i)[j] == value && phi.row(i)[dim + j] == value * value));
          wanted.row(index[i])[j] += in.row(i)[j];
        }
      }
      for (size_t i = 0; i < out.values.size(); ++i)
        CHECK(distance(out.values[i], wanted.values[i]) <= 1e-5);
    }
  }
}

TEST_CASE("outer products and correlation match") {
  for (const Kernels* kernels : all_kernels()) {
    for (const int dim : {1, 5, 9, 39, 40}) {
      const Matrix<float> y = random_matrix(7, dim, 1), b = random_matrix(3, dim, 2);
      Matrix<float> phi(7, dim + dim * (dim + 1) / 2), out(5, dim, 1.0f);
      kernels->gather_frames(y.row(0), nullptr, 7, 0, dim, Products::kOuter, phi.row(0));
      kernels->correlate({5, 3, dim, y.row(0), dim, dim, b.row(2), -dim, out.row(0), dim});
      for (int t = 0; t < 5; ++t) {
        const float* product = phi.row(t) + dim;
        for (int i = 0; i < dim; ++i) {
          for (int j = 0; j <= i; ++j) CHECK(*product++ == y.row(t)[i] * y.row(t)[j]);
          double sum = 1;
          for (int k = 0; k < 3; ++k) sum += y.row(t + k)[i] * b.row(2 - k)[i];
          CHECK(distance(out.row(t)[i], sum) <= 1e-5);
        }
      }
    }
  }
}

TEST_CASE("context expansion matches and stays inside the utterance") {
  const Tap taps[] = {{0, 0, 1}, {1, -2, 0.5f}, {1, 3, -0.25f}};
  const Site sites[] = {{0, 0, 5, 1}, {3, 3, 2, 1}, {5, 5, 0, 1}};
  for (const Kernels* kernels : all_kernels()) {
    for (const int dim : {3, 39, 40, 60}) {
      const Expansion expansion{taps, 3, 2 * dim, dim, -3, 2};
      const Matrix<float> z = random_matrix(3, 2 * dim, 1), dy = random_matrix(6, dim, 2);
      Matrix<float> y(6, dim, 0.0f), wanted_y = y, dz(3, 2 * dim, 0.0f), magnitude = dz,
                                     wanted_dz = dz;
      kernels->expand(expansion, z.row(0), sites, 3, y.row(0));
      kernels->expand_back(expansion, dy.row(0), sites, 3, dz.row(0), magnitude.row(0));
      for (int i = 0; i < 3; ++i) {
        for (const auto& [context, offset, weight] : taps) {
          const int t = sites[i].frame - offset;
          for (int j = 0; t >= 0 && t < 6 && j < dim; ++j) {
            wanted_y.row(t)[j] += weight * z.row(i)[context * dim + j];
            wanted_dz.row(i)[context * dim + j] += weight * dy.row(t)[j];
          }
        }
      }
      for (size_t i = 0; i < y.values.size(); ++i) {
        CHECK(distance(y.values[i], wanted_y.values[i]) <= 1e-5);
        CHECK(distance(dz.values[i], wanted_dz.values[i]) <= 1e-5);
        CHECK(magnitude.values[i] == std::abs(dz.values[i]));
      }
    }
  }
}
