#include "base/array.h"

#include <algorithm>

#include "base/error.h"

namespace kx {

void check_offsets(Span<const int32_t> begin, size_t total, const char* what) {
  require(!begin.empty() && begin[0] == 0 && std::is_sorted(begin.begin(), begin.end()) &&
              static_cast<size_t>(begin[begin.size() - 1]) == total,
          what, " must rise from 0 to ", total);
}

}  // namespace kx
