// Owning and borrowed arrays. Matrices are row-major with no padding between rows.
#pragma once

#include <cstddef>
#include <cstdint>
#include <new>
#include <type_traits>
#include <utility>
#include <vector>

namespace kx {

constexpr size_t kHugePage = 2 << 20;
// Kernels jump about in large arrays, and with small pages most jumps would miss the TLB.
void prefer_huge_pages(void* memory, size_t size);

// Aligns to a cache line, and leaves new elements uninitialised unless a value is given.
template <class T>
struct RawAllocator {
  using value_type = T;
  static constexpr std::align_val_t kAlignment{64};

  RawAllocator() = default;
  template <class U>
  RawAllocator(const RawAllocator<U>&) {}

  T* allocate(size_t n) {
    void* memory = ::operator new(n * sizeof(T), kAlignment);
    if (n * sizeof(T) >= kHugePage) prefer_huge_pages(memory, n * sizeof(T));
    return static_cast<T*>(memory);
  }
  void deallocate(T* p, size_t) { ::operator delete(p, kAlignment); }
  template <class U>
  void construct(U* p) {
    ::new (static_cast<void*>(p)) U;
  }
  bool operator==(const RawAllocator&) const { return true; }
  bool operator!=(const RawAllocator&) const { return false; }
};

template <class T>
using Buffer = std::vector<T, RawAllocator<T>>;

template <class T>
class Span {
 public:
  Span() = default;
  Span(T* data, size_t size) : data_(data), size_(size) {}
  template <class C, class = std::enable_if_t<
                         std::is_convertible_v<decltype(std::declval<C&>().data()), T*>>>
  Span(C&& container) : data_(container.data()), size_(container.size()) {}

  T* data() const { return data_; }
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  T* begin() const { return data_; }
  T* end() const { return data_ + size_; }
  T& operator[](size_t i) const { return data_[i]; }

 private:
  T* data_ = nullptr;
  size_t size_ = 0;
};

template <class T>
struct MatrixView {
  T* data = nullptr;
  int32_t rows = 0;
  int32_t cols = 0;

  T* row(size_t i) const { return data + i * cols; }
  size_t size() const { return static_cast<size_t>(rows) * cols; }
  MatrixView slice(int32_t first, int32_t count) const { return {row(first), count, cols}; }
  operator MatrixView<const T>() const { return {data, rows, cols}; }
};

template <class T>
struct Matrix {
  int32_t rows = 0;
  int32_t cols = 0;
  Buffer<T> values;

  Matrix() = default;
  // The elements are uninitialised.
  Matrix(int32_t r, int32_t c) : rows(r), cols(c), values(static_cast<size_t>(r) * c) {}
  Matrix(int32_t r, int32_t c, T fill)
      : rows(r), cols(c), values(static_cast<size_t>(r) * c, fill) {}

  T* row(size_t i) { return values.data() + i * cols; }
  const T* row(size_t i) const { return values.data() + i * cols; }
  MatrixView<T> view() { return {values.data(), rows, cols}; }
  MatrixView<const T> view() const { return {values.data(), rows, cols}; }
};

// Rows of differing length: row i is values[begin[i], begin[i + 1]).
template <class T>
struct Ragged {
  Buffer<int32_t> begin{0};
  Buffer<T> values;

  int32_t rows() const { return static_cast<int32_t>(begin.size()) - 1; }
  void end_row() { begin.push_back(static_cast<int32_t>(values.size())); }
  Span<const T> row(size_t i) const {
    return {values.data() + begin[i], static_cast<size_t>(begin[i + 1] - begin[i])};
  }
};

template <class Container>
int32_t length(const Container& container) {
  return static_cast<int32_t>(container.size());
}

// term(0) + ... + term(size - 1). The partial sums are independent, so that the loop vectorises.
template <class Term>
float sum_of(int32_t size, Term term) {
  constexpr int32_t kParts = 8;
  float parts[kParts] = {};
  int32_t i = 0;
  for (; i + kParts <= size; i += kParts) {
    for (int32_t j = 0; j < kParts; ++j) parts[j] += term(i + j);
  }
  for (; i < size; ++i) parts[0] += term(i);
  return ((parts[0] + parts[4]) + (parts[2] + parts[6])) +
         ((parts[1] + parts[5]) + (parts[3] + parts[7]));
}

// Throws unless `begin` rises from 0 to `total`, as the row starts of a ragged array do.
void check_offsets(Span<const int32_t> begin, size_t total, const char* what);

}  // namespace kx
