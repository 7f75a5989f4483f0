// How well a piece of a lattice agrees with the reference alignment.
#pragma once

#include "lattice/frame_index.h"

namespace kx {

enum class Accuracy {
  kNone,        // For MMI.
  kPhone,       // The papers' phone accuracy, by overlap in time.
  kPhoneFrame,  // Frames of the right phone.
  kStateFrame,  // Frames of the right pdf.
};

// Everything about a criterion that depends on the reference alone.
struct Comparison {
  Accuracy accuracy = Accuracy::kNone;
  double boost = 0;              // Subtracted from the graph cost for each frame of a wrong phone.
  double max_silence_error = 0;  // What such a frame counts for if its phone is silence.
  bool count_silence = false;    // Frame accuracies: silence can be correct.
  bool one_silence_class = false;  // Likewise, and any silence matches any other.
  std::vector<int32_t> silence_phones;
  std::vector<std::pair<int32_t, int32_t>> phone_map;  // Phones to the classes that are compared.
};

// A Comparison worked out for each transition-id.
class Judge {
 public:
  struct Label : Transition {
    int32_t phone_class = 0;
    bool silence = false;
  };

  Judge(const TransitionModel& model, Comparison comparison);

  const Comparison& comparison() const { return comparison_; }
  const Label& operator[](int32_t id) const { return labels_[id]; }
  bool has_one_state_phones() const { return has_one_state_phones_; }
  // `reference` starts at the frame where `ids` does.
  int32_t correct_frames(Span<const int32_t> ids, const int32_t* reference) const;
  // What boosting adds to the graph cost.
  double boost_cost(Span<const int32_t> ids, const int32_t* reference) const;

 private:
  Comparison comparison_;
  std::vector<Label> labels_;
  bool has_one_state_phones_ = false;  // Some phone can end in the state that it starts in.
  // A frame is correct if hypothesis_key_[its id] == reference_key_[the reference's id].
  Buffer<int32_t> hypothesis_key_, reference_key_;
};

// Arcs for forward-backward, ordered by `from`. They go forward; the last state is the only end.
struct Edge {
  int32_t from, to, segment;
  float graph, acoustic, accuracy;
};

struct Graph {
  Buffer<Edge> edges;
  int32_t num_states = 0;
};

// Scores each hypothesised phone q by max over reference phones z of -1 + e (-1 + 2e if they are
// the same), where e is the share of z that q overlaps. Hypothesised silence scores 0.
//
// Arcs do not end at phone boundaries, so a state is split by the phone that is under way there,
// and an edge gets the score of the phones that end on it. Returns the number of reference phones
// that are not silence.
int32_t add_phone_accuracy(Graph& graph, const Segments& segments, Span<const int32_t> reference,
                           const Judge& judge);

}  // namespace kx
