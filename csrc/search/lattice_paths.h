// Choosing among the paths of a sorted lattice.
#pragma once

#include "io/lattice.h"

namespace kx {

struct Scales {
  double graph, acoustic;
  double operator()(const Arc& arc) const { return graph * arc.graph + acoustic * arc.acoustic; }
};

// For each state, the cost of its best way to the end.
Buffer<double> costs_to_end(const Lattice& lattice, const Scales& scales);

// The arcs that lie on a path within `beam` of the best.
Lattice pruned(const Lattice& lattice, const Scales& scales, double beam);

// Up to n paths, best first, each as a lattice.
std::vector<Lattice> best_paths(const Lattice& lattice, const Scales& scales, int32_t n);

// n paths with no costs. At each state, every arc is as likely as any other.
std::vector<Lattice> random_paths(const Lattice& lattice, int32_t n, uint64_t seed);

// The path whose words are the fewest edits from the reference. Words in `wildcards` do not count,
// on either side. Of equal paths, the one of least cost is taken.
Lattice oracle_path(const Lattice& lattice, Span<const int32_t> reference,
                    Span<const int32_t> wildcards);

}  // namespace kx
