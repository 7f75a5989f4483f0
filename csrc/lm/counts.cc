#include "lm/counts.h"

#include <unistd.h>

#include <numeric>

#include "io/streams/descriptor.h"

namespace kx {
namespace {

uint64_t joined(int32_t high, int32_t low) { return uint64_t(high + 1) << 32 | uint32_t(low + 1); }

// The windows of all the batches, in order.
class Merger {
 public:
  explicit Merger(const CountSettings& settings)
      : file_(settings.file), width_(length(settings.cutoffs) + 1) {
    const int64_t rows = std::clamp<int64_t>((1 << 19) / (settings.batches.size() + 1), 64, 8192);
    int64_t start = 0;
    batches_.reserve(settings.batches.size());
    for (const int64_t size : settings.batches) {
      Batch& batch =
          batches_.emplace_back(Batch{start, start + size, Buffer<int32_t>(rows * width_)});
      start += size;
      if (refill(batch)) heap_.push_back(head_of(batch));
    }
    for (size_t i = heap_.size(); i-- > 0;) sink(i);
  }

  // The least window, or null at the end.
  const int32_t* top() const { return heap_.empty() ? nullptr : heap_[0].batch->row; }
  void pop() {
    Batch& batch = *heap_[0].batch;
    if ((batch.row += width_) != batch.past || refill(batch)) {
      heap_[0] = head_of(batch);
    } else {
      heap_[0] = heap_.back();
      heap_.pop_back();
    }
    if (!heap_.empty()) sink(0);
  }

 private:
  struct Batch {
    int64_t next, end;  // Rows of the file.
    Buffer<int32_t> rows;
    const int32_t *row = nullptr, *past = nullptr;
  };
  struct Head {
    uint64_t key;  // The first two numbers.
    Batch* batch;
  };

  Head head_of(Batch& batch) const {
    return {joined(batch.row[0], width_ > 2 ? batch.row[1] : 0), &batch};
  }
  bool less(const Head& a, const Head& b) const {
    if (a.key != b.key) return a.key < b.key;
    const int32_t *x = a.batch->row, *y = b.batch->row;
    return std::lexicographical_compare(x, x + width_ - 1, y, y + width_ - 1);
  }
  void sink(size_t place) {
    const Head head = heap_[place];
    for (size_t child; (child = 2 * place + 1) < heap_.size(); place = child) {
      child += child + 1 < heap_.size() && less(heap_[child + 1], heap_[child]);
      if (!less(heap_[child], head)) break;
      heap_[place] = heap_[child];
    }
    heap_[place] = head;
  }
  bool refill(Batch& batch) const {
    const int64_t rows = std::min<int64_t>(batch.rows.size() / width_, batch.end - batch.next);
    const int64_t bytes = rows * width_ * 4,
                  got = pread(file_, batch.rows.data(), bytes, batch.next * width_ * 4);
    if (got < 0) fail_with_errno();
    require(got == bytes, "the temporary file of counts is cut short");
    batch.next += rows;
    batch.row = batch.rows.data(), batch.past = batch.row + rows * width_;
    return rows > 0;
  }

  int32_t file_, width_;
  std::vector<Batch> batches_;
  std::vector<Head> heap_;
};

// Calls found(order, last word, count, whether it is kept) for each n-gram, after its children.
template <class Found>
void for_each_ngram(const CountSettings& settings, Arena& arena, Found found) {
  const int32_t order = length(settings.cutoffs);
  require(order >= 1 && order <= kMaxCountedOrder, "the order must be from 1 to ",
          kMaxCountedOrder);
  struct Open {
    int32_t word = -1;
    int64_t start = 0;     // The number of its first window.
    int64_t distinct = 0;  // Words before it.
  } open[kMaxCountedOrder];
  // For each word, the last window that it came before. It is new to an n-gram that began since.
  Buffer<int64_t> last_before(settings.num_words, -1);
  int64_t number = 0;
  const auto close_from = [&](int32_t shared) {
    for (int32_t n = order; n > shared; --n) {
      const Open& gram = open[n - 1];
      if (gram.word < 0) continue;
      const int64_t seen = number - gram.start;
      const bool plain = !settings.continuations || n == order || open[0].word == kBegin;
      found(n, gram.word, plain ? seen : gram.distinct, seen > settings.cutoffs[n - 1]);
    }
  };
  for (Merger merger(settings); const int32_t* row = merger.top(); merger.pop(), ++number) {
    arena.tick();
    int32_t shared = 0;
    while (shared < order && row[shared] == open[shared].word) ++shared;
    close_from(shared);
    for (int32_t n = shared; n < order; ++n) open[n] = {row[n], number, 0};
    require(*std::max_element(row, row + order + 1) < settings.num_words, "a word is out of range");
    if (row[order] < 0) continue;
    const int64_t last = std::exchange(last_before[row[order]], number);
    for (int32_t n = 0; n < order; ++n) open[n].distinct += last < open[n].start;
  }
  close_from(0);
}

}  // namespace

Matrix<int32_t> sorted_windows(Span<const int32_t> tokens, int32_t first, int32_t last,
                               int32_t order) {
  require(order >= 1 && order <= kMaxCountedOrder && first >= 0 && first <= last &&
              last <= length(tokens) &&
              std::all_of(tokens.begin(), tokens.end(), [](int32_t word) { return word >= 0; }),
          "the windows are out of range");
  Matrix<int32_t> rows(last - first, order + 1);
  if (first == last) return rows;
  Buffer<int32_t> ends(*std::max_element(tokens.begin(), tokens.end()) + size_t{2}, 0);
  for (int32_t i = first; i < last; ++i) ++ends[tokens[i] + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  for (int32_t i = first; i < last; ++i) {
    int32_t* row = rows.row(ends[tokens[i]]++);
    bool over = false;
    for (int32_t n = 0; n < order; ++n) {
      row[n] = over || i + n >= length(tokens) ? -1 : tokens[i + n];
      over |= row[n] == kEnd;
    }
    row[order] = i == 0 || tokens[i] == kBegin ? -1 : tokens[i - 1];
  }
  struct Rest {
    uint64_t high, low;
    int32_t before;
  };
  std::vector<Rest> rests;
  int32_t start = 0;
  for (const int32_t end : ends) {  // The rows of one first word.
    rests.clear();
    for (int32_t i = start; i < end; ++i) {
      const auto at = [&, row = rows.row(i)](int32_t n) { return n < order ? row[n] : -1; };
      rests.push_back({joined(at(1), at(2)), joined(at(3), at(4)), rows.row(i)[order]});
    }
    std::sort(rests.begin(), rests.end(), [](const Rest& a, const Rest& b) {
      return a.high != b.high ? a.high < b.high : a.low < b.low;
    });
    for (const Rest& rest : rests) {
      const uint64_t parts[] = {rest.high >> 32, rest.high, rest.low >> 32, rest.low};
      int32_t* row = rows.row(start++);
      for (int32_t n = 1; n < order; ++n) row[n] = static_cast<int32_t>(parts[n - 1]) - 1;
      row[order] = rest.before;
    }
  }
  return rows;
}

Census take_census(const CountSettings& settings) {
  const int32_t order = length(settings.cutoffs);
  Census census{std::vector<int64_t>(order), Matrix<int64_t>(order, kCountsKept, 0)};
  Arena nothing;
  for_each_ngram(settings, nothing, [&](int32_t n, int32_t word, int64_t count, bool kept) {
    census.sizes[n - 1] += kept;
    if (count < kCountsKept && word != kBegin) ++census.frequencies.row(n - 1)[count];
  });
  census.sizes[0] = settings.num_words;
  return census;
}

Ngrams count_ngrams(const CountSettings& settings, const std::vector<int64_t>& sizes,
                    std::unique_ptr<Arena> arena) {
  require(
      sizes.size() == settings.cutoffs.size() && !sizes.empty() && sizes[0] == settings.num_words,
      "the sizes are not the census's");
  Ngrams model(sizes, std::move(arena));
  model.has_suffixes = true;
  // For each order: the n-grams so far, those before the open history, and what that has lost.
  int32_t next[kMaxCountedOrder + 2] = {}, before[kMaxCountedOrder + 2] = {};
  int64_t dropped[kMaxCountedOrder + 2] = {};
  for_each_ngram(settings, *model.arena, [&](int32_t n, int32_t word, int64_t count, bool kept) {
    const int64_t lost = std::exchange(dropped[n + 1], 0);
    if (!kept) {
      dropped[n] += count;
      return;
    }
    Ngrams::Level& level = model.levels[n];
    const int32_t node = n == 1 ? word : next[n]++;
    require(node < length(level.words), "the sizes are not the census's");
    level.words[node] = word;
    level.log_probs[node] = word == kBegin ? 0 : static_cast<float>(count);
    if (n == model.order()) return;
    level.children[node + 1] = next[n + 1];
    if (std::exchange(before[n + 1], next[n + 1]) < next[n + 1])
      level.backoffs[node] = static_cast<float>(lost);
  });
  const Span<int32_t> children = model.levels[1].children;  // Unseen words have left gaps.
  for (size_t i = 1; i < children.size(); ++i) children[i] = std::max(children[i], children[i - 1]);
  return model;
}

}  // namespace kx
