#include "models/gmm_io.h"

#include <cmath>

#include "io/matrix_io.h"

namespace kx {
namespace {

template <class T>
void append_rows(Matrix<T>& all, const Matrix<T>& part, int32_t rows, const char* what) {
  if (all.rows == 0) all.cols = part.cols;
  require(part.rows == rows && part.cols == all.cols, what, " is ", part.rows, " x ", part.cols,
          ", but ", rows, " x ", all.cols, " is needed");
  all.values.insert(all.values.end(), part.values.begin(), part.values.end());
  all.rows += rows;
}

void append_gmm(Reader& reader, DiagGmms& gmms) {
  std::string token = reader.token();
  if (token != "<DiagGMM>" && token != "<DiagGMMBegin>")
    Reader::unexpected("a diagonal GMM", token);
  Buffer<float> gconsts;
  if ((token = reader.token()) == "<GCONSTS>") {
    gconsts = read_vector<float>(reader);
    token = reader.token();
  }
  if (token != "<WEIGHTS>") Reader::unexpected("<WEIGHTS>", token);
  const Buffer<float> weights = read_vector<float>(reader);
  require(!weights.empty(), "a GMM has no Gaussians");
  gconsts.resize(weights.size(), std::nanf(""));
  reader.expect("<MEANS_INVVARS>");
  append_rows(gmms.means_invvars, read_matrix<float>(reader), length(weights), "<MEANS_INVVARS>");
  reader.expect("<INV_VARS>");
  append_rows(gmms.inv_vars, read_matrix<float>(reader), length(weights), "<INV_VARS>");
  token = reader.token();
  if (token != "</DiagGMM>" && token != "<DiagGMMEnd>") Reader::unexpected("</DiagGMM>", token);
  gmms.gconsts.insert(gmms.gconsts.end(), gconsts.begin(), gconsts.end());
  gmms.weights.insert(gmms.weights.end(), weights.begin(), weights.end());
  gmms.offsets.push_back(length(gmms.weights));
}

uint16_t read_flags(Reader& reader) {
  if (!reader.binary()) return static_cast<uint16_t>(reader.int32());
  require(reader.get() == 0xfe, "<FLAGS> is not a 16-bit number");  // -2: unsigned, two bytes.
  return reader.raw<uint16_t>();
}

void append_stats(Reader& reader, GmmStats& stats) {
  reader.expect("<GMMACCS>");
  reader.expect("<VECSIZE>");
  const int32_t dim = reader.int32();
  require(dim > 0 && dim <= kMaxDim, "the dimension ", dim, " is outside 1 to ", kMaxDim);
  reader.expect("<NUMCOMPONENTS>");
  const int32_t size = reader.count("Gaussians");
  reader.expect("<FLAGS>");
  const uint16_t flags = read_flags(reader);
  require(stats.offsets.size() == 1 || (flags == stats.flags && dim == stats.dim),
          "the pdfs differ in their flags or dimensions");
  stats.flags = flags;
  stats.dim = dim;
  reader.expect("<OCCUPANCY>");
  const Buffer<double> occupancy = read_vector<double>(reader);
  require(size > 0 && length(occupancy) == size, size, " Gaussians have ", occupancy.size(),
          " counts");
  stats.occupancy.insert(stats.occupancy.end(), occupancy.begin(), occupancy.end());
  stats.offsets.push_back(length(stats.occupancy));
  const auto field = [&](const char* name, bool present, Matrix<double>& all) {
    reader.expect(name);
    const Matrix<double> part = read_matrix<double>(reader);
    if (!present) return;
    all.cols = dim;
    require(part.cols == dim, name, " has dimension ", part.cols, ", not ", dim);
    append_rows(all, part, size, name);
  };
  field("<MEANACCS>", flags & GmmStats::kMeans, stats.sums);
  field("<DIAGVARACCS>", flags & GmmStats::kVariances, stats.squares);
  reader.expect("</GMMACCS>");
}

void write_as_float(Writer& writer, const Matrix<double>& all, int32_t first, int32_t rows) {
  if (all.rows == 0) return write_matrix<float>(writer, {});
  const Buffer<float> part(all.row(first), all.row(first + rows));
  write_matrix<float>(writer, {part.data(), rows, all.cols});
}

}  // namespace

void DiagGmms::check() const {
  check_offsets(offsets, weights.size(), "the mixtures' offsets");
  require(gconsts.size() == weights.size() && means_invvars.rows == length(weights) &&
              inv_vars.rows == length(weights) && inv_vars.cols == means_invvars.cols,
          "the GMM's weights, means and variances differ in size");
  require(inv_vars.cols <= kMaxDim, "the dimension ", inv_vars.cols, " is over ", kMaxDim);
  for (int32_t g = 0; g < length(weights); ++g) {
    bool valid = weights[g] >= 0 && std::isfinite(weights[g]);
    for (int32_t j = 0; j < inv_vars.cols; ++j) {
      const float precision = inv_vars.row(g)[j];
      valid &= precision > 0 && std::isfinite(precision) && std::isfinite(means_invvars.row(g)[j]);
    }
    require(valid, "Gaussian ", g, " has a NaN, an infinity, or a negative weight or variance");
  }
}

DiagGmms read_gmm(Reader& reader) {
  DiagGmms gmms;
  append_gmm(reader, gmms);
  gmms.check();
  return gmms;
}

DiagGmms read_pdfs(Reader& reader) {
  const std::string token = reader.token();
  if (token != "<DIMENSION>") Reader::unexpected("diagonal GMMs after the transition model", token);
  const int32_t dim = reader.int32();
  reader.expect("<NUMPDFS>");
  DiagGmms gmms;
  for (int32_t left = reader.count("pdfs", 40); left > 0; --left) append_gmm(reader, gmms);
  require(gmms.size() > 0, "the model has no pdfs");
  require(gmms.inv_vars.cols == dim, "the GMMs have dimension ", gmms.inv_vars.cols, ", not ", dim);
  gmms.check();
  return gmms;
}

void write_gmm(Writer& writer, const DiagGmms& gmms, int32_t index) {
  const int32_t first = gmms.offsets[index], size = gmms.offsets[index + 1] - first;
  writer.token("<DiagGMM>");
  writer.newline();
  writer.token("<GCONSTS>");
  write_vector(writer, Span<const float>(gmms.gconsts.data() + first, size));
  writer.token("<WEIGHTS>");
  write_vector(writer, Span<const float>(gmms.weights.data() + first, size));
  writer.token("<MEANS_INVVARS>");
  write_matrix(writer, gmms.means_invvars.view().slice(first, size));
  writer.token("<INV_VARS>");
  write_matrix(writer, gmms.inv_vars.view().slice(first, size));
  writer.token("</DiagGMM>");
  writer.newline();
}

void write_pdfs(Writer& writer, const DiagGmms& gmms) {
  writer.token("<DIMENSION>");
  writer.number(gmms.inv_vars.cols);
  writer.token("<NUMPDFS>");
  writer.number(gmms.size());
  for (int32_t i = 0; i < gmms.size(); ++i) write_gmm(writer, gmms, i);
}

GmmStats read_gmm_stats(Reader& reader) {
  GmmStats stats;
  reader.skip_space();
  if (reader.peek() != '<') stats.transition_counts = read_vector<double>(reader);
  const std::string token = reader.token();
  if (token != "<NUMPDFS>") Reader::unexpected("GMM statistics", token);
  for (int32_t left = reader.count("pdfs", 40); left > 0; --left) append_stats(reader, stats);
  require(!stats.occupancy.empty(), "the statistics have no pdfs");
  reader.skip_space();
  if (reader.peek() == -1) return stats;  // Old files have no totals.
  reader.expect("<total_like>");
  stats.total_loglike = reader.real();
  reader.expect("<total_frames>");
  stats.total_frames = reader.real();
  return stats;
}

void write_gmm_stats(Writer& writer, const GmmStats& stats) {
  check_offsets(stats.offsets, stats.occupancy.size(), "the mixtures' offsets");
  for (const Matrix<double>* matrix : {&stats.sums, &stats.squares}) {
    require(
        matrix->rows == 0 || (matrix->rows == length(stats.occupancy) && matrix->cols == stats.dim),
        "the counts and the sums differ in size");
  }
  if (!stats.transition_counts.empty()) write_vector<double>(writer, stats.transition_counts);
  writer.token("<NUMPDFS>");
  writer.number(length(stats.offsets) - 1);
  const Buffer<float> occupancy(stats.occupancy.begin(), stats.occupancy.end());
  for (size_t i = 0; i + 1 < stats.offsets.size(); ++i) {
    const int32_t first = stats.offsets[i], size = stats.offsets[i + 1] - first;
    writer.token("<GMMACCS> <VECSIZE>");
    writer.number(stats.dim);
    writer.token("<NUMCOMPONENTS>");
    writer.number(size);
    writer.token("<FLAGS>");
    if (writer.binary()) {
      writer.raw<int8_t>(-2);
      writer.raw(stats.flags);
    } else {
      writer.number(int32_t{stats.flags});
    }
    writer.token("<OCCUPANCY>");
    write_vector(writer, Span<const float>(occupancy.data() + first, size));
    writer.token("<MEANACCS>");
    write_as_float(writer, stats.sums, first, size);
    writer.token("<DIAGVARACCS>");
    write_as_float(writer, stats.squares, first, size);
    writer.token("</GMMACCS>");
  }
  writer.token("<total_like>");
  writer.number(stats.total_loglike);
  writer.token("<total_frames>");
  writer.number(stats.total_frames);
}

}  // namespace kx
