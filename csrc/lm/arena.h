// Arrays that live in memory, or in files of which only a part is in memory at a time.
#pragma once

#include <string>

#include "runtime/array.h"

namespace kx {

class Arena {
 public:
  Arena() = default;
  // The files have no names, and are in `folder`. About `budget` bytes of them stay in memory.
  Arena(std::string folder, int64_t budget);
  Arena(const Arena&) = delete;
  Arena& operator=(const Arena&) = delete;
  ~Arena();

  // Zeros, which last as long as the arena.
  template <class T>
  Span<T> zeros(size_t size) {
    return {static_cast<T*>(allocate(size * sizeof(T))), size};
  }
  // 0 if all is in memory.
  int64_t budget() const { return budget_; }
  // Gives the files' pages back to the system if they are over the budget. Any thread may call it.
  void relieve() const;
  // Long loops call this at each step. It now and then relieves, and lets an interrupt through.
  void tick() const {
    thread_local uint32_t ticks = 0;
    if (++ticks % 2048 == 0) pause();
  }

 private:
  void* allocate(size_t bytes);
  void pause() const;

  std::string folder_;
  int64_t budget_ = 0, others_ = 0;
  std::vector<Buffer<char>> blocks_;
  std::vector<Span<char>> mappings_;
};

}  // namespace kx
