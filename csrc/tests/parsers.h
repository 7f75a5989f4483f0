// Every parser behind one signature, for the fuzzer and for the test that replays its inputs.
#pragma once

#include <map>
#include <string>

namespace kx::test {

// Each reads the bytes, uses the result, and writes it back. Bad bytes may only throw Error.
const std::map<std::string, void (*)(const std::string&)>& parsers();

}  // namespace kx::test
