#include "lattice/accuracy.h"

namespace kx {
namespace {

// The phone that is under way at some point of a path.
struct OpenPhone {
  int32_t start = 0;
  int32_t phone = 0;      // 0 before the first frame.
  int32_t ended_in = -1;  // The state that took the final transition, once one has.
  int32_t phone_class = 0;
  bool silence = true;

  bool operator==(const OpenPhone& other) const {
    return start == other.start && phone == other.phone && ended_in == other.ended_in;
  }
};

// Finds phone boundaries. In Kaldi's usual graphs a state's self-loops follow its forward
// transition, so a phone goes on after its final transition for as long as that state loops.
struct Splitter {
  const Judge& judge;
  bool loops_first;

  // Takes ids into `open` until one starts another phone, and returns how many it took.
  int32_t extend(OpenPhone& open, const int32_t* ids, int32_t size) const {
    for (int32_t i = 0; i < size; ++i) {
      const Judge::Label& label = judge[ids[i]];
      if (open.ended_in >= 0) {
        if (loops_first || !label.loop || label.state != open.ended_in) return i;
      } else if (label.phone != open.phone) {
        return i;
      } else if (label.final) {
        open.ended_in = label.state;
      }
    }
    return size;
  }

  // Calls close(phone, end) for each phone that ends inside `ids`, which starts with a new phone.
  // Returns the last phone.
  template <class Close>
  OpenPhone split(const int32_t* ids, int32_t size, int32_t time, Close close) const {
    for (int32_t i = 0;;) {
      const Judge::Label& label = judge[ids[i]];
      OpenPhone open{time + i, label.phone, -1, label.phone_class, label.silence};
      i += extend(open, ids + i, size - i);
      if (i == size) return open;
      close(open, time + i);
    }
  }
};

// A self-loop that does not follow its own state shows that loops come first. The order matters
// only where a one-state phone repeats.
bool shows_loops_first(const Judge& judge, int32_t previous, Span<const int32_t> ids) {
  for (const int32_t id : ids) {
    if (judge[id].loop && judge[id].state != judge[previous].state) return true;
    previous = id;
  }
  return false;
}

bool shows_loops_first(const Judge& judge, const Graph& graph, const Segments& segments) {
  Buffer<int32_t> last_id(graph.num_states, 0);
  for (const Edge& edge : graph.edges) {
    const Span<const int32_t> ids = segments.list[edge.segment].ids;
    if (shows_loops_first(judge, last_id[edge.from], ids)) return true;
    last_id[edge.to] = ids.empty() ? last_id[edge.from] : ids[ids.size() - 1];
  }
  return false;
}

class Reference {
 public:
  Reference(const Judge& judge, Span<const int32_t> ids) : at_frame_(ids.size()) {
    const Splitter splitter{judge,
                            judge.has_one_state_phones() && shows_loops_first(judge, 0, ids)};
    const auto add = [&](const OpenPhone& phone, int32_t end) {
      std::fill(at_frame_.begin() + phone.start, at_frame_.begin() + end, length(phones_));
      phones_.push_back({phone.start, end, phone.phone_class, 1.0f / (end - phone.start)});
      spoken_ += !phone.silence;
    };
    add(splitter.split(ids.data(), length(ids), 0, add), length(ids));
  }

  int32_t spoken() const { return spoken_; }

  float accuracy(const OpenPhone& q, int32_t end) const {
    if (q.silence) return 0;
    float best = 0;
    for (int32_t i = at_frame_[q.start]; i <= at_frame_[end - 1]; ++i) {
      const Phone& z = phones_[i];
      const float overlap = (std::min(end, z.end) - std::max(q.start, z.start)) * z.per_frame;
      best = std::max(best, z.phone_class == q.phone_class ? 2 * overlap : overlap);
    }
    return best - 1;
  }

 private:
  struct Phone {
    int32_t start, end, phone_class;
    float per_frame;
  };
  std::vector<Phone> phones_;
  Buffer<int32_t> at_frame_;
  int32_t spoken_ = 0;
};

// A segment from its first phone boundary on. This does not depend on how the path came there.
struct Tail {
  int32_t boundary = -1;
  float accuracy = 0;
  OpenPhone open;
};

}  // namespace

int32_t add_phone_accuracy(Graph& graph, const Segments& segments, Span<const int32_t> alignment,
                           const Judge& judge) {
  const Reference reference(judge, alignment);
  const Splitter splitter{
      judge, judge.has_one_state_phones() && shows_loops_first(judge, graph, segments)};
  std::vector<Tail> tails(segments.list.size());
  const auto cross = [&](OpenPhone& open, int32_t segment) {
    const auto& [time, ids] = segments.list[segment];
    const int32_t boundary = splitter.extend(open, ids.data(), length(ids));
    if (boundary == length(ids)) return 0.0f;
    Tail& tail = tails[segment];
    if (tail.boundary != boundary) {
      tail = {boundary, 0, {}};
      tail.open = splitter.split(
          &ids[boundary], length(ids) - boundary, time + boundary,
          [&](const OpenPhone& q, int32_t end) { tail.accuracy += reference.accuracy(q, end); });
    }
    return reference.accuracy(std::exchange(open, tail.open), time + boundary) + tail.accuracy;
  };

  // Each old state has a linked list of copies. A copy gets its number when its turn comes, which
  // is after all the edges into it have been made.
  struct Copy {
    OpenPhone open;
    int32_t next, number;
  };
  const int32_t old_end = graph.num_states - 1;
  Buffer<int32_t> first_copy(graph.num_states, -1);
  std::vector<Copy> copies;
  const auto copy_for = [&](int32_t state, const OpenPhone& open) {
    for (int32_t c = first_copy[state]; c >= 0; c = copies[c].next) {
      if (copies[c].open == open) return c;
    }
    copies.push_back({open, first_copy[state], -1});
    return first_copy[state] = length(copies) - 1;
  };
  copy_for(0, {});
  const int32_t end_copy = copy_for(old_end, {});

  Graph result;
  result.edges.reserve(2 * graph.edges.size());
  for (auto first = graph.edges.begin(), last = first; first != graph.edges.end(); first = last) {
    while (last != graph.edges.end() && last->from == first->from) ++last;
    for (int32_t c = first_copy[first->from]; c >= 0; c = copies[c].next) {
      copies[c].number = result.num_states++;
      for (auto old = first; old != last; ++old) {
        Edge edge = *old;
        OpenPhone open = copies[c].open;
        edge.from = copies[c].number;
        edge.accuracy = cross(open, edge.segment);
        if (edge.to == old_end) edge.accuracy += reference.accuracy(open, length(alignment));
        edge.to = edge.to == old_end ? end_copy : copy_for(edge.to, open);
        result.edges.push_back(edge);
      }
    }
  }
  copies[end_copy].number = result.num_states++;
  for (Edge& edge : result.edges) edge.to = copies[edge.to].number;
  graph = std::move(result);
  return reference.spoken();
}

}  // namespace kx
