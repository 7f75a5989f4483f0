// Lattice determinisation: one path for each word sequence, with the best one's costs and frames.
//
// The method is that of Povey and others, "Generating exact lattices in the WFST framework" (2012).
#pragma once

#include "io/lattice.h"

namespace kx {

struct DeterminizeSettings {
  double acoustic_scale, beam;
  double delta = 1.0 / 1024;  // States whose costs differ by less are one state.
  // Limits, of which 0 is none. They narrow the beam.
  int64_t max_bytes = 0, max_states = 0, max_arcs = 0;
  // If a limit leaves less than this share of the beam, the input is pruned and tried again.
  double retry_cutoff = 0.5;
};

struct Determinized {
  Lattice lattice;  // Sorted, and with no epsilon arcs.
  double beam;      // What the limits allowed. At 0, only the best path is left.
};

// The input is sorted. Every word sequence within the beam is kept, and every arc that is kept lies
// on such a path. Paths that join arcs of several of those may cost more.
Determinized determinize(const Lattice& lattice, const DeterminizeSettings& settings);

}  // namespace kx
