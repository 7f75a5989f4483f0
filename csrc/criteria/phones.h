// Finding phone boundaries in strings of transition-ids.
#pragma once

#include "criteria/graph.h"

namespace kx {

// A phone, a word or a class of either, over frames [start, end).
struct Unit {
  int32_t label, start, end;

  bool operator==(const Unit& other) const {
    return label == other.label && start == other.start && end == other.end;
  }
};

// The phone that is under way at some point of a path.
struct OpenPhone {
  int32_t start = 0;
  int32_t phone = 0;      // 0 before the first frame.
  int32_t ended_in = -1;  // The state that took the final transition, once one has.

  bool operator==(const OpenPhone& other) const {
    return start == other.start && phone == other.phone && ended_in == other.ended_in;
  }
  Unit until(int32_t end) const { return {phone, start, end}; }
};

// In Kaldi's usual graphs a state's self-loops follow its forward transition, so a phone goes on
// after its final transition for as long as that state loops. The other order can be mistaken for
// that only where a one-state phone repeats, so only then is the data searched for its order.
class PhoneSplitter {
 public:
  PhoneSplitter(const TransitionModel& model, Span<const int32_t> alignment);
  PhoneSplitter(const TransitionModel& model, const Graph& graph, const Segments& segments);

  // Takes ids into `open` until one starts another phone, and returns how many it took.
  int32_t extend(OpenPhone& open, const int32_t* ids, int32_t size) const {
    for (int32_t i = 0; i < size; ++i) {
      const Transition& transition = model_[ids[i]];
      if (open.ended_in >= 0) {
        if (loops_first_ || !transition.loop || transition.state != open.ended_in) return i;
      } else if (transition.phone != open.phone) {
        return i;
      } else if (transition.final) {
        open.ended_in = transition.state;
      }
    }
    return size;
  }

  // Moves `open` over ids that start at `time`, and calls close(unit) for each phone that ends.
  template <class Close>
  void advance(OpenPhone& open, const int32_t* ids, int32_t size, int32_t time, Close close) const {
    for (int32_t i = 0; (i += extend(open, ids + i, size - i)) < size;) {
      if (open.phone != 0) close(open.until(time + i));
      open = {time + i, model_[ids[i]].phone, -1};
    }
  }

 private:
  // A self-loop that does not follow its own state shows that loops come first.
  void look_at(int32_t previous, Span<const int32_t> ids);

  const TransitionModel& model_;
  bool loops_first_ = false;
};

// The phones of an alignment. Throws unless its ids are the model's.
std::vector<Unit> split_phones(const TransitionModel& model, Span<const int32_t> ids);

// The phones from number `first` on, with 0 past either end.
void fill_window(const std::vector<Unit>& phones, int32_t first, Span<int32_t> window);

// A reference as units that cover all its frames.
class Timeline {
 public:
  explicit Timeline(std::vector<Unit> units);

  // The most, over the reference's units z, of -1 + e, or -1 + 2e if the labels are the same. e is
  // the share of z that q overlaps.
  float accuracy(const Unit& q) const {
    float best = 0;
    for (int32_t i = at_frame_[q.start]; i <= at_frame_[q.end - 1]; ++i) {
      const Unit& z = units_[i];
      const float overlap =
          float(std::min(q.end, z.end) - std::max(q.start, z.start)) / (z.end - z.start);
      best = std::max(best, z.label == q.label ? 2 * overlap : overlap);
    }
    return best - 1;
  }

 private:
  std::vector<Unit> units_;
  Buffer<int32_t> at_frame_;
};

}  // namespace kx
