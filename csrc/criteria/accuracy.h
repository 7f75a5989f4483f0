// How well a piece of a lattice agrees with the reference.
#pragma once

#include "criteria/words.h"

namespace kx {

enum class Accuracy {
  kNone,        // For MMI.
  kPhone,       // The papers' phone accuracy, by overlap in time.
  kWord,        // The same over words.
  kPhoneFrame,  // Frames of the right phone.
  kStateFrame,  // Frames of the right pdf.
  kState,       // The same, as shares of the reference's phones.
};

// Everything about a criterion that depends on the reference alone.
struct AccuracyOptions {
  Accuracy accuracy = Accuracy::kNone;
  double boost = 0;                // Subtracted from the graph cost for each wrong frame.
  bool boost_states = false;       // A frame is wrong if its pdf is, and else if its phone is.
  double max_silence_error = 0;    // What a wrong frame counts for if its phone is silence.
  bool count_silence = false;      // Frame accuracies: silence can be correct.
  bool one_silence_class = false;  // Likewise, and any silence matches any other.
  std::vector<int32_t> silence_phones;
  std::vector<std::pair<int32_t, int32_t>> phone_map;  // Phones to the classes that are compared.
  Lexicon lexicon;                                     // For kWord.
};

// For kState, a longer silence counts as several phones, or a word inserted there would cost
// nothing.
constexpr int32_t kPauseFrames = 16;

class AccuracyMeasure {
 public:
  // Borrows the model.
  AccuracyMeasure(const TransitionModel& model, AccuracyOptions options);

  const AccuracyOptions& options() const { return options_; }
  // For these two, `reference` starts at the frame where `ids` does.
  int32_t correct_frames(Span<const int32_t> ids, const int32_t* reference) const;
  double boost_cost(Span<const int32_t> ids, const int32_t* reference) const;

  // A frame of the right pdf earns 1 over the length of the reference's phone there, so that a slow
  // phone counts no more than a quick one. It returns what the reference would earn, rounded.
  int32_t state_accuracy(Graph& graph, const Segments& segments,
                         Span<const int32_t> reference) const;

  // Arcs do not end where phones or words do. So these two split each state by the unit that is
  // under way there, and give an edge the accuracy (see Timeline) of the units that end on it.
  // Hypothesised silence scores 0. They return the number of reference units that are not silence.
  // A(q) = max over the reference's phones z of -1 + 2e if q is z's phone, and else -1 + e, where e
  // is the share of z's frames that q overlaps.
  int32_t phone_accuracy(Graph& graph, const Segments& segments,
                         Span<const int32_t> reference) const;
  int32_t word_accuracy(Graph& graph, const Lattice& lattice, const Segments& segments,
                        Span<const int32_t> reference, Span<const int32_t> transcript) const;

 private:
  const TransitionModel& model_;
  AccuracyOptions options_;
  Buffer<int32_t> phone_class_;
  Buffer<char> silent_phone_, silent_id_;
  // For each id. A frame is right if its id's key is the reference's.
  Buffer<int32_t> hypothesis_key_, reference_key_, boost_key_;
};

}  // namespace kx
