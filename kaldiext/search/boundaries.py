"""Placing the boundaries of aligned phones more exactly, by a small model of the speaker's own.

A recogniser's triphones see 85 ms at a time, and nothing in their training ties a boundary to the
moment of change. So they choose the phones, and this model moves the boundaries. It has one mean
for the onset, the middle and the offset of each phone, on short frames. Its variance is shared, so
that no phone claims the transitions by being broad. It is learnt by EM from the alignment itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, offsets_of
from kaldiext.features.context import DeltaOptions
from kaldiext.runtime.parallel import check_cancelled

#: The label of a pause, and of a sound that is no phone. The second's boundaries move little.
PAUSE, OTHER = 0, 1
# Lengths are in frames of 5 ms.
_REACHES = 15, 8, 6  # How far a boundary may move in each iteration.
_EDGE = 3  # The length of an onset and of an offset.
_DELTAS = DeltaOptions()
_SCALE = 0.1  # Of the log-likelihoods, because neighbouring frames are far from independent.
_DELTA_WEIGHT = 0.7
_VARIANCE_POWER = 0.3  # Cepstra that vary more, as loudness and tilt do, count for more.
_CHANGE_WEIGHT, _CHANGE_REACH = 1.5, 2  # These favour a boundary where the spectrum changes fast.
_EDGE_SHARE = 0.7  # That is kept of the difference between an edge's mean and the middle's.
_OWN_SHARE = 0.55  # Of the way from a phone's mean to the middle of each instance of it.
_PART_TAU, _CONTEXT_TAU = 10, 12  # Frames that the more general mean counts for.
_DURATION_TAU = 3  # Instances that the mean of all phones counts for.
_DURATION_SPREAD = 0.4  # The standard deviation of a phone's log duration.
_SHORT, _SHORT_FLOOR = 8, -5.0  # Any phone may be shorter than this, at this log weight.
_LONGEST = 200  # Longer durations all have the same weight.


@dataclass(frozen=True, eq=False)
class PhoneChain:
    """A stretch of speech whose phones are known."""

    x: Array  #: Fine cepstra.
    labels: Ints  #: Of the phones: PAUSE, OTHER, or any larger numbers.
    bounds: Array  #: In frames, which need not be whole: 0, and then each phone's end.


def _change_bonuses(x: Array) -> Array:
    """Return a log weight for a boundary before each frame, by how far the spectrum moves there."""
    reach, size = _CHANGE_REACH, len(x)
    padded = np.pad(x, ((reach, reach), (0, 0)), "edge")
    step = sum(padded[reach + i :][:size] - padded[i:][:size] for i in range(reach))
    return _CHANGE_WEIGHT / 2 * np.log(np.einsum("ij,ij->i", step, step) + 1e-3)


def _parts(chain: PhoneChain) -> tuple[Array, Array]:
    """Return the frames in each phone's three parts, and their sums."""
    starts, ends = chain.bounds[:-1], chain.bounds[1:]
    edges = np.minimum((ends - starts) / 3, _EDGE)
    cuts = np.append(np.column_stack([starts, starts + edges, ends - edges]), ends[-1])
    whole = np.maximum.accumulate(np.round(cuts)).astype(np.int32)
    return np.diff(whole).astype(np.float32), _core.sums_between(chain.x, whole)


def _group_sums(values: Array, groups: Array) -> Array:
    """Return, for each row, the sum of the rows that are in its group."""
    order = np.argsort(groups, kind="stable")
    _, inverse, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return _core.sums_between(values[order], offsets_of(sizes))[inverse]


def _shared_means(labels: Ints, counts: Array, sums: Array) -> Array:
    """Return each part's mean over its phone's instances, smoothed toward the whole phone's."""
    stats, parts = np.column_stack([sums, counts]), 3 * labels[:, None] + np.arange(3)
    whole, own = (_group_sums(stats, groups.ravel()) for groups in (parts // 3, parts))
    prior = whole[:, :-1] / (whole[:, -1:] + 1)
    return (own[:, :-1] + _PART_TAU * prior) / (own[:, -1:] + _PART_TAU)


def _means(labels: Ints, counts: Array, sums: Array) -> Array:
    """Return the mean for each part of each instance, given its neighbours and its own middle."""
    shared, cepstra = _shared_means(labels, counts, sums), sums.shape[1] // 3
    errors = np.column_stack([sums - counts[:, None] * shared, counts]).reshape(len(labels), 3, -1)
    means = shared.reshape(len(labels), 3, -1)
    means[:, ::2] += (1 - _EDGE_SHARE) * (means[:, 1:2] - means[:, ::2])
    padded = np.pad(labels.astype(np.int64), 1)
    for part, neighbours in ((0, padded[:-2]), (2, padded[2:])):
        # An instance is left out of its own context's mean, or it would hold its boundary in place.
        others = _group_sums(errors[:, part], padded[1:-1] << 32 | neighbours) - errors[:, part]
        means[:, part] += others[:, :-1] / (others[:, -1:] + _CONTEXT_TAU)
    own = errors[:, 1, :cepstra] / (errors[:, 1, -1:] + 1)
    means[:, :, :cepstra] += _OWN_SHARE * own[:, None]
    return means.reshape(len(shared), -1)


def _durations(labels: Ints, lengths: Array) -> Array:
    """Return a row for each label, with the log-normal weight of each length."""
    logs, frames = np.log(np.maximum(lengths, 2)), np.log(np.arange(_LONGEST).clip(1))
    usual = _DURATION_TAU * logs[labels > OTHER].mean()
    means = (np.bincount(labels, logs) + usual) / (np.bincount(labels) + _DURATION_TAU)
    weights = -0.5 * ((frames - means[:, None]) / _DURATION_SPREAD) ** 2 - frames
    weights -= weights.max(axis=1, keepdims=True)
    weights[:, :_SHORT] = weights[:, :_SHORT].clip(_SHORT_FLOOR)
    weights[[PAUSE, OTHER]] = 0
    return np.exp(weights)


def _ranges(chain: PhoneChain, most: int) -> Ints:
    """Return the first and the last frame that each boundary may take."""
    places = np.round(chain.bounds)
    reach = np.where(np.convolve(chain.labels == OTHER, [1, 1]), 1, most)
    reach[[0, -1]] = 0
    first = np.maximum.accumulate(places - reach)
    last = np.minimum.accumulate((places + reach)[::-1])[::-1]
    return np.column_stack([first, last]).astype(np.int32)


def _scaled(chains: Sequence[PhoneChain], labels: Ints) -> list[PhoneChain]:
    """Return the chains with deltas, scaled so that a plain distance gives the log-likelihood."""
    mean = sum(chain.x.sum(axis=0) for chain in chains) / sum(len(chain.x) for chain in chains)
    chains = [replace(chain, x=_DELTAS.apply(chain.x - mean)) for chain in chains]
    counts, sums = map(np.concatenate, zip(*map(_parts, chains), strict=True))
    means, squares = _shared_means(labels, counts, sums), 0.0
    for chain in chains:
        squares += np.einsum("ij,ij->j", chain.x, chain.x).astype(float)
    explained = (means * (2 * sums - counts[:, None] * means)).sum(axis=0, dtype=float)
    variances = np.maximum((squares - explained) / counts.sum(), 1e-6)
    weights = variances[: len(mean)] ** _VARIANCE_POWER
    weights = np.outer([1, _DELTA_WEIGHT, _DELTA_WEIGHT], weights / weights.mean()).ravel()
    scales = np.sqrt(_SCALE * weights / variances).astype(np.float32)
    return [replace(chain, x=chain.x * scales) for chain in chains]


def refine_boundaries(chains: Sequence[PhoneChain]) -> list[Array]:
    """Return new `bounds` for one speaker's chains: their means under the posterior.

    Each phone must have a frame or more to begin with.
    """
    names, numbers = np.unique(
        np.concatenate([[PAUSE, OTHER], *(chain.labels for chain in chains)]), return_inverse=True
    )
    if len(names) == 2:
        return [chain.bounds for chain in chains]
    labels, firsts = numbers[2:].astype(np.int32), offsets_of([len(each.labels) for each in chains])
    changes = [_change_bonuses(chain.x) for chain in chains]
    moved = _scaled(chains, labels)
    for reach in _REACHES:
        means = _means(labels, *map(np.concatenate, zip(*map(_parts, moved), strict=True)))
        durations = _durations(labels, np.concatenate([np.diff(each.bounds) for each in moved]))
        for i, (chain, bonuses) in enumerate(zip(moved, changes, strict=True)):
            check_cancelled()
            ranges = _ranges(chain, reach)
            own, kinds = means[3 * firsts[i] : 3 * firsts[i + 1]], labels[firsts[i] : firsts[i + 1]]
            found = _core.expected_boundaries(
                chain.x, own, ranges, durations, kinds, bonuses, _EDGE
            )
            moved[i] = replace(chain, bounds=found)
    return [chain.bounds for chain in moved]
