#include "fmpe/fmpe_io.h"

#include <cmath>

#include "fmpe/projection.h"
#include "io/matrix_io.h"

namespace kx {
namespace {

bool all_finite(const Matrix<float>& matrix) {
  int bad = 0;  // No early exit, so that the loop vectorises.
  for (const float value : matrix.values) bad |= !(std::abs(value) <= 3.4e38f);
  return !bad;
}

}  // namespace

void FmpeFile::check() const {
  ubm.check();
  require(ubm.size() == 1, "an fMPE transform has one UBM");
  const int64_t dim = ubm.inv_vars.cols, rows = ubm.inv_vars.rows * (dim + 1);
  const int64_t cols = dim * (parse_contexts(contexts).back().context + 1);
  require(projection.rows == rows && projection.cols == cols, "the projection is ", projection.rows,
          " x ", projection.cols, ", but its UBM and contexts need ", rows, " x ", cols);
  require(cholesky.rows == dim && cholesky.cols == dim, "the Cholesky factor has dimension ",
          cholesky.rows, ", not ", dim);
  require(std::isfinite(post_scale) && all_finite(projection) && all_finite(cholesky),
          "the transform holds NaN or infinite values");
}

FmpeFile read_fmpe(Reader& reader) {
  FmpeFile fmpe;
  fmpe.ubm = read_gmm(reader);
  fmpe.contexts = reader.word();
  require(!fmpe.contexts.empty(), "expected an fMPE transform, found only a diagonal GMM");
  reader.get();
  fmpe.post_scale = static_cast<float>(reader.real());
  fmpe.projection = read_matrix<float>(reader);
  fmpe.cholesky = read_triangular(reader);
  fmpe.check();
  return fmpe;
}

void write_fmpe(Writer& writer, const FmpeFile& fmpe) {
  fmpe.check();
  write_gmm(writer, fmpe.ubm);
  writer.token(fmpe.contexts);
  writer.number(fmpe.post_scale);
  write_matrix(writer, fmpe.projection.view());
  write_triangular(writer, fmpe.cholesky.view());
}

FmpeStatsFile read_fmpe_stats(Reader& reader) {
  FmpeStatsFile stats{read_matrix<float>(reader), read_matrix<double>(reader)};
  require(stats.parts.cols % 2 == 0 && stats.checks.rows == 8, "these are not fMPE statistics");
  require(all_finite(stats.parts), "the statistics hold NaN or infinite values");
  return stats;
}

void write_fmpe_stats(Writer& writer, const FmpeStatsFile& stats) {
  write_matrix(writer, stats.parts.view());
  write_matrix(writer, stats.checks.view());
}

}  // namespace kx
