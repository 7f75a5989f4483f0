// The lattice decoder. One thread calls start(), advance() for each block of frames, and finish().
//
// Trellis runs the beam search forward. BackwardPass finds the arcs within the lattice beam, and
// determinize() leaves one path for each word sequence. A long utterance is traced and determinised
// in pieces as it goes, so that its tokens need not all be held.
#pragma once

#include "search/backward.h"
#include "search/determinize.h"

namespace kx {

struct DecodeSettings {
  Beams beams;
  DeterminizeSettings lattice;
  bool determinize, allow_partial;
  int32_t piece_frames = 6000;  // A piece ends here, or sooner if its tokens take 128 MB.
};

struct Decoded {
  Lattice lattice;      // Sorted.
  bool reached_final;   // If not, its paths end wherever the search was.
  double lattice_beam;  // Less than was asked for if determinisation met a limit.
};

class Decoder {
 public:
  // The graph is borrowed.
  explicit Decoder(const SearchGraph& graph)
      : graph_(graph), trellis_(graph), backward_(graph, trellis_) {}
  Decoder(const Decoder&) = delete;

  void start(const DecodeSettings& settings);
  // Takes unscaled log-likelihoods, (frames, pdfs). These two throw BadUtterance if the search
  // fails; start() must then come next.
  void advance(MatrixView<const float> loglikes);
  Decoded finish();

 private:
  Piece trace(int32_t cut);
  void append(Piece piece);

  const SearchGraph& graph_;
  Trellis trellis_;
  BackwardPass backward_;
  DecodeSettings settings_{};
  bool running_ = false;
  double lattice_beam_ = 0;
  Lattice whole_;                                // The pieces so far.
  std::unordered_map<int32_t, int32_t> joints_;  // Its states where the next piece goes on.
};

}  // namespace kx
