#include "io/range.h"

#include <tuple>

namespace kx {
namespace {

// The first index and the count, which is negative if the text does not fit.
std::pair<int32_t, int32_t> parse_span(std::string_view text, int32_t size, int32_t slack) {
  if (text == ":") return {0, size};
  const size_t colon = text.find(':');
  int32_t first = 0, last = 0;
  const bool valid = colon != text.npos && parse_number(text.substr(0, colon), first) &&
                     parse_number(text.substr(colon + 1), last) && first >= 0 && first <= last &&
                     first < size && last - slack < size;
  return valid ? std::pair(first, std::min(last, size - 1) + 1 - first) : std::pair(0, -1);
}

}  // namespace

Range::Range(std::string_view text, int32_t all_rows, int32_t all_cols) {
  const size_t comma = text.find(',');
  std::tie(row, rows) = parse_span(text.empty() ? ":" : text.substr(0, comma), all_rows, 3);
  std::tie(col, cols) = parse_span(comma == text.npos ? ":" : text.substr(comma + 1), all_cols, 0);
  require(rows >= 0 && cols >= 0, "the range [", text, "] does not fit a matrix of ", all_rows,
          " x ", all_cols);
}

}  // namespace kx
