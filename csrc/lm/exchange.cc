// Up to a constant, the log-likelihood is the sum of f(N(c, d)) over pairs of classes, less twice
// the sum of f(N(c)) over classes, where f(n) = n log n.
#include "lm/exchange.h"

#include <numeric>

namespace kx {
namespace {

// A word's neighbours on one side, counted by class.
struct Neighbours {
  void add(int32_t group, int64_t count) {
    if (counts[group] == 0) present.push_back(group);
    counts[group] += count;
  }
  void clear() {
    for (const int32_t group : present) counts[group] = 0;
    present.clear();
  }

  std::vector<int64_t> counts;
  std::vector<int32_t> present{};
};

class Exchanger {
 public:
  Exchanger(const Ngrams& counts, Span<int32_t> classes, int32_t size)
      : starts_(counts.levels[1].children),
        bigrams_(counts.levels[2]),
        classes_(classes),
        pairs_(size, size, 0),
        mirrored_(size, size, 0),
        totals_(size),
        after_{totals_},
        before_{totals_} {
    for (size_t n = 1; n < table_.size(); ++n) table_[n] = n * std::log(static_cast<double>(n));
    ends_.assign(classes.size() + 1, 0);
    for (const int32_t word : bigrams_.words) ++ends_[word + 1];
    std::partial_sum(ends_.begin(), ends_.end(), ends_.begin());
    Buffer<int32_t> next = ends_;
    earlier_.resize(bigrams_.words.size());
    for (int32_t word = 0; word < length(classes); ++word) {
      for (int32_t i = starts_[word]; i < starts_[word + 1]; ++i) {
        earlier_[next[bigrams_.words[i]]++] = {word, bigrams_.log_probs[i]};
        add_pair(classes[word], classes[bigrams_.words[i]], count_of(i));
        totals_[classes[word]] += count_of(i);
      }
    }
  }

  bool move(int32_t word, int32_t num_open) {
    gather(word);
    const int32_t old = classes_[word];
    shift(old, -1);
    gains_.assign(num_open, 0);
    add_gains(after_, mirrored_), add_gains(before_, pairs_);
    for (int32_t k = 0; k < num_open; ++k) {
      // The class's pair with itself takes both sides at once, and not each alone as above.
      const int64_t own = pairs_.row(k)[k], a = after_.counts[k], b = before_.counts[k];
      gains_[k] += f(own + a + b + repeats_) - f(own + a) - f(own + b) + f(own);
      gains_[k] -= 2 * (f(totals_[k] + total_) - f(totals_[k]));
    }
    const auto best =
        static_cast<int32_t>(std::max_element(gains_.begin(), gains_.end()) - gains_.begin());
    if (gains_[best] > gains_[old] + 1e-6) classes_[word] = best;
    shift(classes_[word], 1);
    return classes_[word] != old;
  }

 private:
  int64_t count_of(int32_t bigram) const {
    return static_cast<int64_t>(bigrams_.log_probs[bigram]);
  }
  double f(int64_t n) const {
    return n < length(table_) ? table_[n] : n * std::log(static_cast<double>(n));
  }
  void add_pair(int32_t first, int32_t second, int64_t count) {
    pairs_.row(first)[second] += count, mirrored_.row(second)[first] += count;
  }
  void gather(int32_t word) {
    after_.clear(), before_.clear();
    total_ = repeats_ = 0;
    for (int32_t i = starts_[word]; i < starts_[word + 1]; ++i) {
      total_ += count_of(i);
      if (bigrams_.words[i] == word) {
        repeats_ = count_of(i);
      } else {
        after_.add(classes_[bigrams_.words[i]], count_of(i));
      }
    }
    for (int32_t i = ends_[word]; i < ends_[word + 1]; ++i) {
      const auto [other, count] = earlier_[i];
      if (other != word) before_.add(classes_[other], static_cast<int64_t>(count));
    }
  }
  // Puts the gathered word into a class, or with a sign of -1 takes it out.
  void shift(int32_t group, int64_t sign) {
    for (const int32_t other : after_.present) add_pair(group, other, sign * after_.counts[other]);
    for (const int32_t other : before_.present)
      add_pair(other, group, sign * before_.counts[other]);
    add_pair(group, group, sign * repeats_);
    totals_[group] += sign * total_;
  }
  void add_gains(const Neighbours& side, const Matrix<int64_t>& pairs) {
    for (const int32_t other : side.present) {
      const int64_t *row = pairs.row(other), count = side.counts[other];
      for (size_t k = 0; k < gains_.size(); ++k) gains_[k] += f(row[k] + count) - f(row[k]);
    }
  }

  Span<int32_t> starts_;
  const Ngrams::Level& bigrams_;
  Span<int32_t> classes_;
  Buffer<int32_t> ends_;
  std::vector<std::pair<int32_t, float>> earlier_;  // The bigrams again, by their second word.
  Matrix<int64_t> pairs_, mirrored_;
  std::vector<int64_t> totals_;
  Neighbours after_, before_;
  int64_t total_ = 0, repeats_ = 0;
  std::vector<double> gains_, table_ = std::vector<double>(1 << 16);
};

}  // namespace

int32_t exchange_words(const Ngrams& counts, Span<const int32_t> words, int32_t num_open,
                       Span<int32_t> classes) {
  require(counts.order() == 2 && length(classes) == counts.num_words() &&
              *std::min_element(classes.begin(), classes.end()) >= 0,
          "each word of a bigram's counts needs a class");
  Exchanger exchanger(counts, classes,
                      std::max(num_open, *std::max_element(classes.begin(), classes.end()) + 1));
  int32_t moved = 0;
  for (const int32_t word : words) {
    require(word > kEnd && word < length(classes) && classes[word] < num_open, "word ", word,
            " cannot move");
    counts.arena->tick();
    moved += exchanger.move(word, num_open);
  }
  return moved;
}

}  // namespace kx
