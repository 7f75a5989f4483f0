// Strings of transition-ids, as nodes of a tree in which equal beginnings are shared.
#pragma once

#include <algorithm>

#include "runtime/array.h"

namespace kx {

inline uint64_t mix_bits(uint64_t x) {
  x = (x ^ x >> 31) * 0x9e3779b97f4a7c15;
  x = (x ^ x >> 29) * 0xbf58476d1ce4e5b9;
  return x ^ x >> 32;
}

// Node 0 is the empty string.
class Trails {
 public:
  size_t bytes() const { return nodes_.size() * sizeof(Node); }

  int32_t extend(int32_t trail, int32_t id) {
    for (int32_t child = nodes_[trail].child; child != 0; child = nodes_[child].sibling) {
      if (nodes_[child].id == id) return child;
    }
    const Node parent = nodes_[trail];
    const uint64_t own = mix_bits(uint64_t(parent.depth + 1) << 32 | uint32_t(id));
    nodes_.push_back({parent.hash + own, trail, id, parent.depth + 1, 0, parent.child, 0});
    return nodes_[trail].child = length(nodes_) - 1;
  }

  // Of what follows `base` in `trail`, and of where that starts.
  uint64_t hash(int32_t base, int32_t trail) const {
    return nodes_[trail].hash - nodes_[base].hash;
  }

  // Appends what follows `base` in `trail`.
  void copy(int32_t base, int32_t trail, Buffer<int32_t>& ids) const {
    const size_t first = ids.size();
    for (; trail != base; trail = nodes_[trail].parent) ids.push_back(nodes_[trail].id);
    std::reverse(ids.begin() + first, ids.end());
  }

  // The longest beginning that the `trail` members of some items share.
  template <class Items>
  int32_t common(const Items& items) {
    int32_t shared = items[0].trail;
    nodes_[shared].mark = ++mark_;  // A marked node is `shared`, or comes after it.
    for (const auto& item : items) {
      for (int32_t trail = item.trail; nodes_[trail].mark != mark_;) {
        if (nodes_[trail].depth > nodes_[shared].depth) {
          nodes_[trail].mark = mark_;
          trail = nodes_[trail].parent;
        } else {
          nodes_[shared = nodes_[shared].parent].mark = mark_;
        }
      }
    }
    return shared;
  }

 private:
  struct Node {
    uint64_t hash;
    int32_t parent, id, depth, child, sibling, mark;
  };
  std::vector<Node> nodes_{Node{}};
  int32_t mark_ = 0;
};

}  // namespace kx
