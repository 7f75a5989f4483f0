#include "io/streams/numbers.h"

#include <charconv>
#include <cstdio>
#include <cstdlib>
#include <limits>

namespace kx {
namespace {

template <class T>
bool parse_whole(std::string_view text, T& value) {
  if (text.size() > 1 && text[0] == '+' && text[1] != '-') text.remove_prefix(1);
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
  return error == std::errc() && end == text.data() + text.size();
}

// Older standard libraries have no floating-point from_chars or to_chars.
template <class T>
bool parse_real(std::string_view text, T& value) {
#ifdef __cpp_lib_to_chars
  if (parse_whole(text, value)) return true;
#endif
  // This also turns underflow into zero and overflow into infinity.
  const std::string copy(text);
  char* end = nullptr;
  value = sizeof(T) == 4 ? std::strtof(copy.c_str(), &end) : std::strtod(copy.c_str(), &end);
  return !copy.empty() && end == copy.c_str() + copy.size();
}

template <class T>
std::string format_real(T value) {
  char text[40];
#ifdef __cpp_lib_to_chars
  return {text, std::to_chars(text, text + sizeof text, value).ptr};
#else
  std::snprintf(text, sizeof text, "%.*g", std::numeric_limits<T>::max_digits10, value);
  return text;
#endif
}

}  // namespace

bool parse_number(std::string_view text, int32_t& value) { return parse_whole(text, value); }
bool parse_number(std::string_view text, int64_t& value) { return parse_whole(text, value); }
bool parse_number(std::string_view text, float& value) { return parse_real(text, value); }
bool parse_number(std::string_view text, double& value) { return parse_real(text, value); }

std::string format_number(int32_t value) { return std::to_string(value); }
std::string format_number(float value) { return format_real(value); }
std::string format_number(double value) { return format_real(value); }

std::string quote(std::string_view text) {
  constexpr size_t kLongest = 100;
  std::string result = "'";
  for (const unsigned char c : text.substr(0, kLongest)) {
    char escaped[8];
    std::snprintf(escaped, sizeof escaped, "\\x%02x", c);
    result += c < ' ' || c == 0x7f ? std::string(escaped) : std::string(1, static_cast<char>(c));
  }
  return result + (text.size() > kLongest ? "...'" : "'");
}

}  // namespace kx
