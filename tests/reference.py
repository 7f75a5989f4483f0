"""The equations, written plainly in double precision, with none of the package's machinery."""

import numpy as np
import toys
from scipy.special import logsumexp, softmax


def paths(lattice):
    """Every path's transition-ids, words, graph cost and acoustic cost."""
    leaving = {}
    for arc in lattice.arcs:
        leaving.setdefault(arc.source, []).append(arc)

    def extend(state):
        if state is None:
            return [((), (), 0.0, 0.0)]
        return [
            (
                (*arc.transition_ids, *ids),
                (arc.word, *words) if arc.word else words,
                arc.graph_cost + graph,
                arc.acoustic_cost + acoustic,
            )
            for arc in leaving.get(state, [])
            for ids, words, graph, acoustic in extend(arc.target)
        ]

    return extend(lattice.start)


def phones(ids):
    starts = [t for t, tid in enumerate(ids) if toys.starts_phone(tid)]
    return [
        (toys.phone_of(ids[a]), a, b) for a, b in zip(starts, [*starts[1:], len(ids)], strict=True)
    ]


def words(ids, labels):
    """With word 0 for each stretch of silence."""
    units, labels, start = [], iter(labels), None
    for phone, begin, end in phones(ids):
        start = begin if start is None else start
        if phone == 1 and units and units[-1][0] == 0:
            units[-1], start = (0, units[-1][1], end), None
        elif toys.PLACES[phone] in ("nonword", "end", "singleton"):
            units.append((0 if phone == 1 else next(labels), start, end))
            start = None
    return units


def overlap_accuracy(units, truth):
    total = 0.0
    for label, start, end in units:
        shares = [(z == label, max(0, min(end, b) - max(start, a)) / (b - a)) for z, a, b in truth]
        total += max(-1 + (2 if same else 1) * share for same, share in shares)
    return total


def accuracy(criterion, ids, labels, alignment, transcript):
    classes = criterion.phone_map or {phone: phone for phone in range(1, 6)}
    if criterion.accuracy == "phone":
        spoken = [
            (classes[p], a, b) for p, a, b in phones(ids) if p not in criterion.silence_phones
        ]
        return overlap_accuracy(spoken, [(classes[p], a, b) for p, a, b in phones(alignment)])
    if criterion.accuracy == "word":
        return overlap_accuracy(
            [unit for unit in words(ids, labels) if unit[0]], words(alignment, transcript)
        )
    if criterion.accuracy == "state":
        right = toys.pdf_of(np.array(ids)) == toys.pdf_of(np.array(alignment))
        return sum(
            right[a:b].sum() / (min(b - a, 16) if p in criterion.silence_phones else b - a)
            for p, a, b in phones(alignment)
        )
    total = 0
    for tid, truth in zip(ids, alignment, strict=True):
        silent, truth_silent = (
            toys.phone_of(each) in criterion.silence_phones for each in (tid, truth)
        )
        if criterion.accuracy == "state-frame":
            same = toys.pdf_of(tid) == toys.pdf_of(truth)
        else:
            same = classes[toys.phone_of(tid)] == classes[toys.phone_of(truth)]
        total += (
            (same or (silent and truth_silent))
            if criterion.one_silence_class
            else (same and (criterion.count_silence or not silent))
        )
    return total


def wrong_frames(criterion, ids, alignment):
    classes = criterion.phone_map or {phone: phone for phone in range(1, 6)}
    key = toys.pdf_of if criterion.boost_states else lambda tid: classes[toys.phone_of(tid)]
    return sum(
        key(a) != key(b) and toys.phone_of(a) not in criterion.silence_phones
        for a, b in zip(ids, alignment, strict=True)
    )


def objective(criterion, lattice, alignment, loglikes, transcript=()):
    """The objective, and its derivative by each frame's scaled log-likelihood of each id."""
    every, frames, kappa = paths(lattice), np.arange(len(alignment)), criterion.acoustic_scale
    scores = [
        kappa * loglikes[frames, toys.pdf_of(np.array(ids))].sum()
        - criterion.lm_scale * (graph - criterion.boost * wrong_frames(criterion, ids, alignment))
        for ids, _, graph, _ in every
    ]
    derivative, posteriors = np.zeros((len(frames), 21)), softmax(scores)
    if criterion.accuracy is None:
        value, weights = (
            kappa * loglikes[frames, toys.pdf_of(alignment)].sum() - logsumexp(scores),
            -posteriors,
        )
        derivative[frames, alignment] = 1
    else:
        accuracies = np.array(
            [accuracy(criterion, ids, labels, alignment, transcript) for ids, labels, _, _ in every]
        )
        value = posteriors @ accuracies
        weights = posteriors * (accuracies - value)
    for (ids, *_), weight in zip(every, weights, strict=True):
        derivative[frames, ids] += weight
    return value, derivative


def gaussian_loglikes(weights, means, variances, y):
    squares = (y[:, None].astype(float) - means) ** 2 / variances
    return np.log(weights.astype(float)) - (squares + np.log(2 * np.pi * variances)).sum(axis=2) / 2


def pdf_loglikes(gmm, y, means=None, variances=None):
    each = gaussian_loglikes(
        gmm.weights,
        gmm.means if means is None else means,
        gmm.variances if variances is None else variances,
        y,
    )
    return np.column_stack(
        [logsumexp(part, axis=1) for part in np.split(each, gmm.offsets[1:-1], axis=1)]
    )


def occupancies(gmm, y, pdfs):
    """(frames, Gaussians), along an alignment."""
    each = gaussian_loglikes(gmm.weights, gmm.means, gmm.variances, y)
    own = np.repeat(np.arange(gmm.num_pdfs), np.diff(gmm.offsets)) == pdfs[:, None]
    return softmax(np.where(own, each, -np.inf), axis=1)


def moments(gamma, y):
    counts = gamma.sum(axis=0)[:, None] + 1e-300
    means = gamma.T @ y / counts
    return means, gamma.T @ y**2 / counts - means**2


def high_dimensional(fmpe, x):
    """h, as a dense matrix."""
    ubm = fmpe.ubm
    each = gaussian_loglikes(ubm.weights, ubm.means, ubm.variances, x)
    threshold = np.sort(each, axis=1)[:, -fmpe.selector.count, None]
    posteriors = softmax(np.where(each >= threshold, each, -np.inf), axis=1)[:, :, None]
    offsets = (x[:, None] - ubm.means) / np.sqrt(ubm.variances)
    parts = [offsets] * fmpe.offset_features + [np.full_like(posteriors, fmpe.post_scale)]
    return (posteriors * np.concatenate(parts, axis=2)).reshape(len(x), -1)


def context_matrices(fmpe, frames):
    """For each context, the (frames, frames) matrix that expands it."""
    return [
        sum(
            float(term.split(",")[1]) * np.eye(frames, k=int(term.split(",")[0]))
            for term in context.split(";")
        )
        for context in fmpe.contexts.split(":")
    ]


def fmpe_features(fmpe, x, projection=None, context_weights=None):
    z = high_dimensional(fmpe, x) @ (fmpe.projection if projection is None else projection)
    weights = fmpe.context_weights if context_weights is None else context_weights
    if weights is None:
        blocks = np.split(z, z.shape[1] // fmpe.dim, axis=1)
        raw = sum(
            matrix @ block
            for matrix, block in zip(context_matrices(fmpe, len(x)), blocks, strict=True)
        )
    else:
        mixed = sum(
            np.eye(len(x), k=k - len(weights) // 2) @ z * row for k, row in enumerate(weights)
        )
        raw = mixed.reshape(len(x), -1, fmpe.dim).sum(axis=1)
    return x + raw @ fmpe.scale.T


def slope(function, step=1e-5):
    """The derivative at 0, by central differences."""
    return (function(step) - function(-step)) / (2 * step)
