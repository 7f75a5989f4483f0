// Numbers as text. Parsing takes the whole word or fails; printing loses no precision.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace kx {

bool parse_number(std::string_view text, int32_t& value);
bool parse_number(std::string_view text, int64_t& value);
bool parse_number(std::string_view text, float& value);
bool parse_number(std::string_view text, double& value);

std::string format_number(int32_t value);
std::string format_number(float value);
std::string format_number(double value);

// `text` in quotes for a message: cut short, with control characters escaped.
std::string quote(std::string_view text);

}  // namespace kx
