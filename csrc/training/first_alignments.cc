#include "training/first_alignments.h"

#include <random>

#include "criteria/phones.h"
#include "io/lattice.h"

namespace kx {
namespace {

// A place on a path: the id of its self-loop, and of the arc that goes on. Either may be 0.
struct Stop {
  int32_t loop, onward;
};

// Appends the path, stretched to so many frames, and says whether that could be done.
bool stretch(const std::vector<Stop>& path, int32_t frames, bool loops_first,
             Buffer<int32_t>& out) {
  int32_t loops = 0;
  for (const Stop& stop : path) loops += stop.loop != 0, frames -= stop.onward != 0;
  if (frames < 0 || (frames > 0 && loops == 0)) return false;
  for (const Stop& stop : path) {
    const int32_t repeats = stop.loop ? (frames + loops - 1) / loops : 0;
    frames -= repeats, loops -= stop.loop != 0;
    if (stop.onward && !loops_first) out.push_back(stop.onward);
    out.insert(out.end(), repeats, stop.loop);
    if (stop.onward && loops_first) out.push_back(stop.onward);
  }
  return true;
}

bool same_shape(const Topology::Hmm& a, const Topology::Hmm& b) {
  return std::equal(a.begin(), a.end(), b.begin(), b.end(), [](auto& s, auto& t) {
    return (s.forward_class < 0) == (t.forward_class < 0) &&
           std::equal(s.transitions.begin(), s.transitions.end(), t.transitions.begin(),
                      t.transitions.end(), [](auto& x, auto& y) { return x.first == y.first; });
  });
}

// By the shortest steps forward, or by the longest.
std::vector<Stop> path_through(const Topology::Hmm& hmm, const std::vector<int32_t>& first_ids,
                               bool hurry) {
  std::vector<Stop> path;
  for (int32_t state = 0, to; state + 1 < length(hmm); state = to) {
    Stop stop{0, 0};
    to = state;
    for (int32_t i = 0; i < length(hmm[state].transitions); ++i) {
      const int32_t next = hmm[state].transitions[i].first;
      const int32_t id = first_ids[state] == 0 ? 0 : first_ids[state] + i;
      if (next == state) stop.loop = id;
      if (next > state && (to == state || (next > to) == hurry)) to = next, stop.onward = id;
    }
    require(to > state, "state ", state, " of an HMM leads to no later one");
    path.push_back(stop);
  }
  return path;
}

}  // namespace

Buffer<int32_t> equal_alignment(const Fst& graph, int32_t frames, uint64_t seed) {
  std::mt19937_64 random(seed);
  std::vector<const FstArc*> choices;
  for (int32_t attempt = 0; attempt < 20 && graph.start >= 0; ++attempt) {
    std::vector<Stop> path;
    int32_t state = graph.start;
    while (state >= 0 && path.size() <= size_t(frames) + graph.num_states()) {
      Stop& stop = path.emplace_back(Stop{0, 0});
      choices.assign(graph.finals[state] < INFINITY, nullptr);
      for (const FstArc& arc : graph.arcs.row(state))
        arc.to == state ? void(stop.loop = arc.input) : choices.push_back(&arc);
      if (choices.empty()) break;
      const FstArc* arc = choices[random() % choices.size()];
      state = arc ? arc->to : -1;
      stop.onward = arc ? arc->input : 0;
    }
    Buffer<int32_t> ids;
    if (state < 0 && stretch(path, frames, true, ids)) return ids;
  }
  throw BadUtterance(concat("its ", frames, " frames are too few for its transcript"));
}

Buffer<int32_t> AlignmentConverter::convert(Span<const int32_t> ids) const {
  const std::vector<Unit> old = split_phones(from_, ids);
  std::vector<Unit> phones = old;
  for (Unit& phone : phones) {
    if (phone_map_.empty()) break;
    require(phone.label < length(phone_map_) && phone_map_[phone.label] > 0, "phone ", phone.label,
            " is not in the phone map");
    phone.label = phone_map_[phone.label];
  }
  Buffer<int32_t> result;
  result.reserve(ids.size());
  std::vector<int32_t> window(tree_.context_width()), first_ids;
  for (int32_t i = 0; i < length(phones); ++i) {
    fill_window(phones, i - tree_.central_position(), window);
    const Topology::Hmm& hmm = ids_.find(window.data(), first_ids);
    const auto [phone, start, end] = old[i];
    if (same_shape(from_.hmm(phone), hmm)) {
      for (int32_t t = start; t < end; ++t)
        result.push_back(first_ids[from_[ids[t]].hmm_state] + from_.index_of(ids[t]));
    } else if (!stretch(path_through(hmm, first_ids, false), end - start, false, result) &&
               !stretch(path_through(hmm, first_ids, true), end - start, false, result)) {
      throw BadUtterance(concat("the HMM of phone ", phones[i].label, " cannot take the ",
                                end - start, " frames that the alignment gives it"));
    }
  }
  return result;
}

}  // namespace kx
