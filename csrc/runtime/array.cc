#include "runtime/array.h"

#include <sys/mman.h>

#include <algorithm>

#include "runtime/error.h"

namespace kx {

void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] size_t size) {
#ifdef MADV_HUGEPAGE
  const uintptr_t address = reinterpret_cast<uintptr_t>(memory), start = address & ~uintptr_t{4095};
  madvise(reinterpret_cast<void*>(start), address + size - start, MADV_HUGEPAGE);
#endif
}

void check_offsets(Span<const int32_t> begin, size_t total, const char* what) {
  require(!begin.empty() && begin[0] == 0 && std::is_sorted(begin.begin(), begin.end()) &&
              static_cast<size_t>(begin[begin.size() - 1]) == total,
          what, " must rise from 0 to ", total);
}

}  // namespace kx
