#include "lm/arena.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>

#include "io/streams/descriptor.h"
#include "io/streams/reader.h"

namespace kx {
namespace {

// The bytes of mapped files that are in this process's memory, or 0 if the system does not say.
int64_t mapped_bytes() {
  long pages = 0;
  if (std::FILE* file = std::fopen("/proc/self/statm", "r")) {
    if (std::fscanf(file, "%*d %*d %ld", &pages) != 1) pages = 0;
    std::fclose(file);
  }
  return int64_t{pages} * sysconf(_SC_PAGESIZE);
}

void* map_new_file(std::string name, size_t bytes) {
  Descriptor file(mkstemp(name.data()));
  unlink(name.c_str());
  // A full disk is an error here. In a hole of a mapped file, it would be a crash.
  const std::string zeros(1 << 16, '\0');
  for (size_t done = 0; done < bytes; done += zeros.size())
    file.write(zeros.data(), std::min(zeros.size(), bytes - done));
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file.fd(), 0);
  if (memory == MAP_FAILED) fail_with_errno();
  return memory;
}

}  // namespace

Arena::Arena(std::string folder, int64_t budget)
    : folder_(std::move(folder)), budget_(budget), others_(mapped_bytes()) {}

Arena::~Arena() {
  for (const Span<char>& mapping : mappings_) munmap(mapping.data(), mapping.size());
}

void* Arena::allocate(size_t bytes) {
  if (budget_ == 0 || bytes == 0) return blocks_.emplace_back(bytes, '\0').data();
  void* memory = in_context([&] { return folder_; },
                            [&] { return map_new_file(folder_ + "/.arena-XXXXXX", bytes); });
  return mappings_.emplace_back(static_cast<char*>(memory), bytes).data();
}

void Arena::relieve() const {
  if (mappings_.empty() || mapped_bytes() - others_ < budget_) return;
  for (const Span<char>& mapping : mappings_)
    madvise(mapping.data(), mapping.size(), MADV_DONTNEED);
}

void Arena::pause() const {
  relieve();
  if (stream_hooks().on_signal) stream_hooks().on_signal();
}

}  // namespace kx
