// The kernels for one diagonal mixture, against plain loops in double precision.
#include <doctest/doctest.h>

#include "tests/kernel_sets.h"
#include "tests/support.h"

using namespace kx;
using namespace kx::test;

namespace {

int32_t frame_of(int i) { return i * 7 % 71; }

double scoring_error(const Kernels& kernels, int dim, int size, int count) {
  const int width = padded(size);
  const Matrix<float> y = random_matrix(71, dim, 1), w = random_matrix(2 * dim + 1, width, 2);
  Matrix<float> scratch(2 * dim + size + 7, kBlockFrames), posteriors(count + 7, width);
  Buffer<int32_t> frames;
  for (int i = 0; i < count; ++i) frames.push_back(frame_of(i));
  Buffer<float> loglikes(count);
  kernels.score_frames({y.row(0), dim, frames.data(), count, count}, w.row(0), size, scratch.row(0),
                       loglikes.data(), posteriors.row(0));
  double worst = 0;
  for (int i = 0; i < count; ++i) {
    double total = 0;
    for (int g = 0; g < width; ++g) {
      double sum = w.row(2 * dim)[g];
      for (int j = 0; j < dim; ++j) {
        const double value = y.row(frames[i])[j];
        sum += value * (w.row(j)[g] + value * w.row(dim + j)[g]);
      }
      const double share = g < size ? std::exp(sum - loglikes[i]) : 0;
      worst = std::max(worst, distance(posteriors.row(i)[g], share));
      total += share;
    }
    worst = std::max(worst, distance(total, 1));
  }
  return worst;
}

// Of the statistics and the gradient, which both add to what was there.
double weighted_error(const Kernels& kernels, int dim, int size, int count) {
  const Matrix<float> y = random_matrix(71, dim, 1), rows = random_matrix(size, 2 * dim, 2),
                      weights = random_matrix(1, count, 3);
  Matrix<float> posteriors = random_matrix(count, padded(size), 4), gradient(71, dim, 1.0f);
  for (float& value : posteriors.values) value = std::max(value, 1e-9f);
  std::vector<WeightedFrame> frames(count + kFramesAhead, {posteriors.row(0), 0, 0});
  for (int i = 0; i < count; ++i) frames[i] = {posteriors.row(i), frame_of(i), weights.values[i]};
  Matrix<double> occupancy(1, size, 1.0), counts(1, size, 1.0), sums(size, 2 * dim, 1.0);
  const WeightedFrames in{y.row(0), dim, frames.data(), count};
  Matrix<float> scratch(kMostFrames, padded(2 * dim, kBlockLanes), 0.0f);
  kernels.accumulate_frames(in, size, scratch.row(0), occupancy.row(0), sums.row(0));
  kernels.count_frames(in, size, counts.row(0));
  kernels.backpropagate_frames(in, rows.row(0), size, gradient.row(0));
  for (int i = 0; i < count; ++i) {
    for (int g = 0; g < size; ++g) {
      const double gamma = double{weights.values[i]} * posteriors.row(i)[g];
      occupancy.values[g] -= gamma, counts.values[g] -= gamma;
      for (int j = 0; j < dim; ++j) {
        const double value = y.row(frame_of(i))[j];
        sums.row(g)[j] -= gamma * value;
        sums.row(g)[dim + j] -= gamma * value * value;
        gradient.row(frame_of(i))[j] -= gamma * (rows.row(g)[j] + 2 * value * rows.row(g)[dim + j]);
      }
    }
  }
  double worst = 0;
  const auto check = [&](const auto& left) {
    for (const double value : left.values) worst = std::max(worst, distance(value, 1));
  };
  check(occupancy), check(counts), check(sums), check(gradient);
  return worst;
}

}  // namespace

TEST_CASE("scores, statistics and gradients of scattered frames match for every edge") {
  for (const Kernels* kernels : all_kernels()) {
    for (const int dim : {1, 3, 4, 7, 8, 13, 24, 33, 39, 40, 43}) {
      for (const int size : {1, 5, 9, 17, 30, 35}) {
        for (const int count : {1, 9, 23, 33, kMostFrames}) {
          INFO(kernels->name, ": ", dim, " dimensions, ", size, " Gaussians, ", count, " frames");
          CHECK(weighted_error(*kernels, dim, size, count) < 1e-4);
          if (dim >= 8 && size <= kSmallMixture)
            CHECK(scoring_error(*kernels, dim, size, count) < 1e-4);
        }
      }
    }
  }
}
