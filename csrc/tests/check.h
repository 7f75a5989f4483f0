// A few macros in place of a test library, so that the tests need only a compiler.
#pragma once

#include <cmath>
#include <random>
#include <string>
#include <vector>

#include "io/writer.h"

namespace kx::test {

struct Case {
  const char *file, *name;
  void (*run)();
};
std::vector<Case>& cases();

// Not an Error, so that no handler under test can swallow it.
struct Failure {
  std::string message;
};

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

#define TEST(name)                                                  \
  static void name();                                               \
  [[maybe_unused]] static const bool name##_added =                 \
      (kx::test::cases().push_back({__FILE__, #name, name}), true); \
  static void name()

#define CHECK_WITH(condition, ...) \
  ((condition) ? void() : throw kx::test::Failure{kx::concat("line ", __LINE__, ": ", __VA_ARGS__)})
#define CHECK(condition) CHECK_WITH(condition, #condition)
#define CHECK_NEAR(a, b, slack) \
  CHECK_WITH(std::abs(double(a) - double(b)) <= (slack), #a " is ", a, ", not ", b)
#define CHECK_ERROR(expression, text)                                    \
  do {                                                                   \
    const std::string message = kx::test::error_of([&] { expression; }); \
    CHECK_WITH(message.find(text) != std::string::npos, message);        \
  } while (false)
