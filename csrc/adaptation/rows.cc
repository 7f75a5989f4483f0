#include "adaptation/rows.h"

#include <cmath>
#include <numeric>

#include "runtime/error.h"

namespace kx {

void update_rows(double count, MatrixView<const double> resting, MatrixView<const double> inverses,
                 MatrixView<double> w, MatrixView<double> inverse) {
  const int32_t dim = w.rows, width = w.cols;
  require(width >= dim && resting.rows == dim && resting.cols == width && inverse.rows == dim &&
              inverse.cols == dim && inverses.rows == dim * width && inverses.cols == width,
          "the statistics do not fit the transform");
  std::vector<double> cofactor(dim), direction(width), change(dim);
  const auto with_cofactor = [&](const double* row) {
    return std::inner_product(cofactor.begin(), cofactor.end(), row, 0.0);
  };
  for (int32_t i = 0; i < dim; ++i) {
    for (int32_t j = 0; j < dim; ++j) cofactor[j] = inverse.row(j)[i];
    for (int32_t j = 0; j < width; ++j) direction[j] = with_cofactor(inverses.row(i * width + j));
    const double a = with_cofactor(direction.data()), b = with_cofactor(resting.row(i));
    const double step = (std::copysign(std::sqrt(b * b + 4 * a * count), b) - b) / (2 * a);
    // The inverse follows by the Sherman-Morrison formula.
    std::fill(change.begin(), change.end(), 0.0);
    for (int32_t j = 0; j < width; ++j) {
      const double old = std::exchange(w.row(i)[j], resting.row(i)[j] + step * direction[j]);
      const double moved = w.row(i)[j] - old;
      for (int32_t k = 0; j < dim && k < dim; ++k) change[k] += moved * inverse.row(j)[k];
    }
    for (int32_t j = 0; j < dim; ++j) {
      const double factor = cofactor[j] / (1 + change[i]);
      for (int32_t k = 0; k < dim; ++k) inverse.row(j)[k] -= factor * change[k];
    }
  }
}

}  // namespace kx
