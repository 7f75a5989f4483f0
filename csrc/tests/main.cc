// Runs the tests of the files whose names hold the argument, or all of them.
#include <iostream>

#include "tests/check.h"

std::vector<kx::test::Case>& kx::test::cases() {
  static std::vector<Case> all;
  return all;
}

int main(int argc, char** argv) {
  int ran = 0, failed = 0;
  for (const auto& [file, name, run] : kx::test::cases()) {
    if (argc > 1 && std::string(file).find(argv[1]) == std::string::npos) continue;
    ++ran;
    try {
      run();
      continue;
    } catch (const kx::test::Failure& failure) {
      std::cout << "FAIL " << name << ", " << failure.message << "\n";
    } catch (const std::exception& error) {
      std::cout << "FAIL " << name << ": " << error.what() << "\n";
    }
    ++failed;
  }
  std::cout << ran - failed << " of " << ran << " tests passed\n";
  return ran == 0 || failed > 0;
}
