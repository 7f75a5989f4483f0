// Streams in memory and random data, for the tests and the fuzzer.
#pragma once

#include <cmath>
#include <random>
#include <string>
#include <vector>

#include "io/streams/writer.h"

namespace kx::test {

inline Reader reader_of(std::string bytes) {
  return Reader(decode(memory_source(std::move(bytes))), 16);
}

template <class Print>
std::string written(bool binary, Print print) {
  std::string bytes;
  Writer writer(memory_sink(bytes), binary);
  print(writer);
  writer.commit();
  return bytes;
}

inline Matrix<float> random_matrix(int rows, int cols, unsigned seed) {
  std::mt19937 random(seed);
  std::normal_distribution<float> normal;
  Matrix<float> matrix(rows, cols);
  for (float& value : matrix.values) value = normal(random);
  return matrix;
}

inline double distance(double a, double b) { return std::abs(a - b); }

template <class Action>
std::string error_of(Action action) {
  try {
    action();
  } catch (const Error& error) {
    return error.what();
  }
  return "no error";
}

}  // namespace kx::test
