// Replays the fuzzer's seeds and findings. It is worth most under the sanitizers.
#include "tests/parsers.h"

#include <doctest/doctest.h>

#include <filesystem>

#include "tests/support.h"

using namespace kx;
using namespace kx::test;

namespace {

template <class Visit>
void for_each_seed(Visit visit) {
  for (const auto& [name, parse] : parsers()) {
    int count = 0;
    for (const auto& file : std::filesystem::directory_iterator(KX_SEEDS "/" + name)) {
      const bool finding = file.path().filename().string().rfind("finding", 0) == 0;
      visit(parse, Reader(open_raw_source(Location::file(file.path()))).rest(), finding);
      ++count;
    }
    CHECK_MESSAGE((count > 0), name, " has no seeds");
  }
}

}  // namespace

TEST_CASE("seeds parse and findings throw at most an error") {
  for_each_seed([](auto parse, const std::string& bytes, bool finding) {
    const std::string error = error_of([&] { parse(bytes); });
    CHECK_MESSAGE((finding || error == "no error"), error);
  });
}

TEST_CASE("cut and damaged seeds throw at most an error") {
  std::mt19937 random(1);
  int refused = 0;
  for_each_seed([&](auto parse, const std::string& bytes, bool) {
    for (int trial = 0; trial < 100; ++trial) {
      std::string damaged = bytes;
      damaged[random() % bytes.size()] = static_cast<char>(random());
      refused += error_of([&] { parse(damaged); }) != "no error";
      refused += error_of([&] { parse(bytes.substr(0, random() % bytes.size())); }) != "no error";
    }
  });
  CHECK(refused > 100);
}
