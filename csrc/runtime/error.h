// The one exception that the core throws for bad input.
#pragma once

#include <sstream>
#include <stdexcept>
#include <string>

namespace kx {

class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// It serves messages, so it is kept small and out of its callers' way.
template <class... Parts>
[[gnu::cold, gnu::noinline]] std::string concat(const Parts&... parts) {
  std::ostringstream out;
  (out << ... << parts);
  return out.str();
}

template <class... Parts>
[[noreturn, gnu::cold, gnu::noinline]] void fail(const Parts&... parts) {
  throw Error(concat(parts...));
}

template <class... Parts>
void require(bool condition, const Parts&... parts) {
  if (!condition) fail(parts...);
}

}  // namespace kx
