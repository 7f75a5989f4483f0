#include "criteria/frame_index.h"

#include <numeric>

namespace kx {
namespace {

uint32_t hash_segment(int32_t time, Span<const int32_t> ids) {
  uint32_t sum = 0, weighted = 0, position = 0;  // Two plain sums, so that the loop vectorises.
  for (const uint32_t id : ids) {
    sum += id;
    weighted += id ^ (position += 0x9e3779b1u);
  }
  const uint64_t mixed = (uint64_t{sum} << 32 | weighted) + uint64_t(time) * 0x2545f4914f6cdd1dull;
  return static_cast<uint32_t>((mixed ^ mixed >> 29) * 0x9e3779b97f4a7c15ull >> 32);
}

// A batch grows to about thirty utterances, so this copies less often than doubling would.
void make_room(Buffer<int32_t>& values, size_t size) {
  if (size > values.capacity())
    values.reserve(size + std::min<size_t>(30 * size, 400'000) + size / 2);
  values.resize(size);
}

}  // namespace

Segments::Segments(const Lattice& lattice) {
  const Buffer<int32_t> times = state_times(lattice);
  num_frames = times.back();
  size_t capacity = 16;
  while (capacity < 2 * lattice.arcs.size()) capacity *= 2;
  Buffer<int32_t> table(capacity, -1);
  of_arc.reserve(lattice.arcs.size());
  list.reserve(lattice.arcs.size());
  for (const Arc& arc : lattice.arcs) {
    const Segment wanted{times[arc.from], lattice.ids_of(arc)};
    const auto matches = [&](const Segment& other) {
      return other.time == wanted.time &&
             std::equal(other.ids.begin(), other.ids.end(), wanted.ids.begin(), wanted.ids.end());
    };
    size_t place = hash_segment(wanted.time, wanted.ids) & (capacity - 1);
    while (table[place] >= 0 && !matches(list[table[place]])) place = (place + 1) & (capacity - 1);
    if (table[place] < 0) {
      table[place] = length(list);
      list.push_back(wanted);
    }
    of_arc.push_back(table[place]);
  }
}

void FrameIndex::add(const Segments& utterance, Span<const int32_t> reference, int32_t num_ids) {
  // Sweep through time with a cursor on each segment that is under way.
  struct Cursor {
    const int32_t *id, *end;
    int32_t* slot;
  };
  const int32_t first_segment = segments.rows();
  Buffer<int32_t> starting(utterance.num_frames + 2, 0);  // A counting sort by time.
  int64_t total = segments.begin.back();
  for (const auto& segment : utterance.list) {
    total += length(segment.ids);
    require(total + utterance.num_frames <= kMaxElements, "a batch of lattices is too large");
    segments.begin.push_back(static_cast<int32_t>(total));
    if (!segment.ids.empty()) ++starting[segment.time + 2];
  }
  make_room(segments.values, total);
  std::partial_sum(starting.begin(), starting.end(), starting.begin());
  Buffer<Cursor> waiting(starting.back()), active(starting.back());
  for (int32_t s = 0; s < length(utterance.list); ++s) {
    const auto& [time, ids] = utterance.list[s];
    if (ids.empty()) continue;
    waiting[starting[time + 1]++] = {ids.begin(), ids.end(),
                                     &segments.values[segments.begin[first_segment + s]]};
  }

  Buffer<int32_t> slot_of_id(num_ids + 1, -1);  // Stale if it is below the frame's first slot.
  int32_t num_active = 0, next_slot = slots.begin.back();
  make_room(slots.values,
            next_slot + (total - segments.begin[first_segment]) + utterance.num_frames + 1);
  int32_t* slot_ids = slots.values.data();
  for (int32_t t = 0; t < utterance.num_frames; ++t) {
    const int32_t frame_begin = next_slot;
    const auto slot_for = [&](int32_t id) {  // No branches: they would be mispredicted.
      const int32_t known = slot_of_id[id], slot = known >= frame_begin ? known : next_slot;
      slot_ids[next_slot] = id;
      next_slot += known < frame_begin;
      return slot_of_id[id] = slot;
    };
    if (!reference.empty()) slot_for(reference[t]);
    for (int32_t i = starting[t]; i < starting[t + 1]; ++i) active[num_active++] = waiting[i];
    int32_t kept = 0;
    for (int32_t i = 0; i < num_active; ++i) {
      Cursor cursor = active[i];
      *cursor.slot++ = slot_for(*cursor.id++);
      active[kept] = cursor;
      kept += cursor.id != cursor.end;
    }
    num_active = kept;
    slots.begin.push_back(next_slot);
  }
  slots.values.resize(next_slot);
}

void FrameIndex::finish(const TransitionModel& model) {
  slots.values.shrink_to_fit();
  segments.values.shrink_to_fit();
  pairs = group_pairs(model, slots.begin, slots.values, pair_of_slot);
  Buffer<int32_t> last(pairs.size());
  for (int32_t slot = 0; slot < length(pair_of_slot); ++slot) last[pair_of_slot[slot]] = slot;
  twins.resize(pair_of_slot.size() - pairs.size() + 1);
  for (int32_t slot = 0, count = 0; slot < length(pair_of_slot); ++slot) {
    twins[count] = slot;
    count += last[pair_of_slot[slot]] != slot;
  }
  twins.pop_back();
}

template <class Real>
Buffer<double> FrameIndex::segment_loglikes(Span<const Real> pair_loglikes) const {
  require(length(pair_loglikes) == pairs.size(), "each pair needs one log-likelihood");
  Buffer<Real> slot_loglikes(pair_of_slot.size());
  for (size_t i = 0; i < pair_of_slot.size(); ++i)
    slot_loglikes[i] = pair_loglikes[pair_of_slot[i]];
  Buffer<double> sums(segments.rows());
  for (int32_t s = 0; s < segments.rows(); ++s) {
    const Span<const int32_t> row = segments.row(s);
    const auto at = [&](size_t i) { return double{slot_loglikes[row[i]]}; };
    double sum = 0;
    size_t i = 0;
    for (; i + 4 <= row.size(); i += 4) sum += (at(i) + at(i + 1)) + (at(i + 2) + at(i + 3));
    for (; i < row.size(); ++i) sum += at(i);
    sums[s] = sum;
  }
  return sums;
}

template Buffer<double> FrameIndex::segment_loglikes(Span<const float>) const;
template Buffer<double> FrameIndex::segment_loglikes(Span<const double>) const;

Buffer<double> FrameIndex::spread(Span<const double> segment_weights) const {
  Buffer<double> weights(slots.values.size(), 0.0);
  for (int32_t s = 0; s < segments.rows(); ++s) {
    const double weight = segment_weights[s];
    if (weight == 0) continue;
    const Span<const int32_t> row = segments.row(s);
    size_t i = 0;
    for (; i + 4 <= row.size(); i += 4) {  // A segment's slots differ, so no load need wait.
      const int32_t a = row[i], b = row[i + 1], c = row[i + 2], d = row[i + 3];
      const double old[] = {weights[a], weights[b], weights[c], weights[d]};
      weights[a] = old[0] + weight, weights[b] = old[1] + weight;
      weights[c] = old[2] + weight, weights[d] = old[3] + weight;
    }
    for (; i < row.size(); ++i) weights[row[i]] += weight;
  }
  return weights;
}

}  // namespace kx
