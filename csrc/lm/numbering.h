// Numbering strings, or pairs, as they are first seen.
#pragma once

#include <string>
#include <string_view>

#include "runtime/array.h"

namespace kx {

// An open hash table of the numbers 0, 1, 2 and so on. Its user keeps the keys that they stand for.
class NumberTable {
 public:
  // The number for which is_key() holds, or else the next one. hash_of() gives any older number's
  // hash.
  template <class IsKey, class HashOf>
  int32_t number(uint64_t hash, IsKey is_key, HashOf hash_of) {
    if (2 * size_t(size_) >= slots_.size()) {
      slots_.assign(2 * slots_.size(), -1);
      --shift_;
      for (int32_t i = 0; i < size_; ++i)
        slots_[slot(hash_of(i), [](int32_t) { return false; })] = i;
    }
    int32_t& found = slots_[slot(hash, is_key)];
    return found >= 0 ? found : found = size_++;
  }
  // The number for which is_key() holds, or else -1.
  template <class IsKey>
  int32_t find(uint64_t hash, IsKey is_key) const {
    return slots_[slot(hash, is_key)];
  }

 private:
  template <class IsKey>
  size_t slot(uint64_t hash, IsKey is_key) const {
    size_t place = hash * 0x9e3779b97f4a7c15 >> shift_;
    while (slots_[place] >= 0 && !is_key(slots_[place])) place = (place + 1) & (slots_.size() - 1);
    return place;
  }

  Buffer<int32_t> slots_ = Buffer<int32_t>(16, -1);
  int32_t shift_ = 60, size_ = 0;
};

class WordTable {
 public:
  int32_t number(std::string_view word) {
    const std::hash<std::string_view> hash;
    const int32_t found = table_.number(
        hash(word), [&](int32_t i) { return words[i] == word; },
        [&](int32_t i) { return hash(words[i]); });
    if (found == length(words)) words.emplace_back(word);
    return found;
  }

  std::vector<std::string> words;

 private:
  NumberTable table_;
};

// The same for pairs of numbers.
class PairTable {
 public:
  using Pair = std::pair<int32_t, int32_t>;

  int32_t number(int32_t first, int32_t second) {
    const Pair pair{first, second};
    const int32_t found = table_.number(
        hash(pair), [&](int32_t i) { return pairs[i] == pair; },
        [&](int32_t i) { return hash(pairs[i]); });
    if (found == length(pairs)) pairs.push_back(pair);
    return found;
  }
  // -1 if the pair has no number.
  int32_t find(int32_t first, int32_t second) const {
    const Pair pair{first, second};
    return table_.find(hash(pair), [&](int32_t i) { return pairs[i] == pair; });
  }

  std::vector<Pair> pairs;

 private:
  static uint64_t hash(Pair pair) {
    const uint64_t mixed = uint32_t(pair.first) * 0xc2b2ae3d27d4eb4f + uint32_t(pair.second);
    return mixed ^ mixed >> 32;
  }

  NumberTable table_;
};

}  // namespace kx
