// Back-off n-gram models in ARPA's text format.
#pragma once

#include "io/streams/reader.h"

namespace kx {

constexpr int32_t kMaxOrder = 20;

struct Arpa {
  // The n-grams of one order, as the file has them. The logarithms are to base 10.
  struct Grams {
    Buffer<int32_t> words;  // n for each, as places in Arpa::words.
    Buffer<float> log_probs, backoffs;
  };
  std::vector<std::string> words;
  std::vector<Grams> orders;  // From 1.
};

// Errors name the line. Any text may come before the header.
Arpa read_arpa(Reader& reader);

}  // namespace kx
