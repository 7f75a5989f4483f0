// The libFuzzer harness. KALDIEXT_PARSER names the parser, as in tests/seeds.
#include <cstdlib>

#include "runtime/error.h"
#include "tests/parsers.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const char* name = std::getenv("KALDIEXT_PARSER");
  static const auto parse = kx::test::parsers().at(name ? name : "");
  try {
    parse(std::string(reinterpret_cast<const char*>(data), size));
  } catch (const kx::Error&) {
  }
  return 0;
}
