"""A tiny system whose lattices are small enough to enumerate.

Five phones of two states; phone 1 is silence. Phones 2 and 3 have the same base phone. A state's
self-loops follow its forward transition, as in Kaldi's graphs.
"""

import functools
import tempfile
from pathlib import Path

import numpy as np
from support import write_features, write_jobs

import kaldiext
from kaldiext import Arc, _core

PHONES = {"SIL": 1, "A_S": 2, "A_B": 3, "B_E": 4, "C_I": 5}
PLACES = {1: "nonword", 2: "singleton", 3: "begin", 4: "end", 5: "internal"}
BASE = {1: 1, 2: 2, 3: 2, 4: 4, 5: 5}
WORDS = {0: [1], 1: [2], 2: [3, 4], 3: [3, 5, 4], 4: [2]}  # 0 is silence; 1 and 4 sound the same.


def phone_of(tid):
    return (tid - 1) // 4 + 1


def pdf_of(tid):
    return (tid - 1) // 2


def starts_phone(tid):
    return tid % 4 == 2


def state_ids(phone, state, frames):
    loop = 4 * (phone - 1) + 2 * state + 1
    return [loop + 1] + [loop] * (frames - 1)


@functools.cache
def transitions():
    states = "".join(
        f"<State> {s} <PdfClass> {s} <Transition> {s} 0.5 <Transition> {s + 1} 0.5 </State> "
        for s in (0, 1)
    )
    triples = " ".join(f"{p} {s} {2 * (p - 1) + s}" for p in range(1, 6) for s in (0, 1))
    text = (
        f"<TransitionModel> <Topology> <TopologyEntry> <ForPhones> 1 2 3 4 5 </ForPhones> {states}"
        f"<State> 2 </State> </TopologyEntry> </Topology> <Triples> 10 {triples} </Triples> "
        f"<LogProbs> [ 0 {'-0.69 ' * 20}] </LogProbs> </TransitionModel>"
    )
    with tempfile.NamedTemporaryFile("w") as file:
        print(text, file=file, flush=True)
        return _core.read_transitions(file.name)


def gmm(random, dim=3, sizes=(1, 2, 3, 9, 2, 1, 2, 3, 1, 2)):
    weights = np.concatenate([random.dirichlet(np.full(size, 20)) for size in sizes])
    shape = (sum(sizes), dim)
    return kaldiext.DiagGmm(
        weights,
        random.normal(0, 0.6, shape),
        random.uniform(0.7, 1.6, shape),
        np.cumsum([0, *sizes]),
    )


def model(random, dim=3):
    return kaldiext.AcousticModel(transitions(), gmm(random, dim))


def _piece(random, frames, before, after):
    """Words over so many frames.

    It ends inside the word `after`, and first ends the word `before`.
    """
    while True:
        words = list(random.choice(list(WORDS), random.integers(1, 3)))
        states = [(phone, state) for word in words for phone in WORDS[word] for state in (0, 1)]
        states = ([] if before is None else [(WORDS[before][0], 1)]) + states
        states += [] if after is None else [(WORDS[after][0], 0)]
        if len(states) <= frames:
            break
    lengths = 1 + random.multinomial(frames - len(states), np.full(len(states), 1 / len(states)))
    ids = [
        tid
        for state, length in zip(states, lengths, strict=True)
        for tid in state_ids(*state, length)
    ]
    return ids, [int(word) for word in [*words, after] if word]


def utterance(random, pieces=3, frames=12):
    """A lattice, and a reference alignment with its words. Paths meet inside phones, arcs end
    anywhere, and word labels sit anywhere in their piece."""
    bridges = [None, *(int(word) for word in random.choice([0, 1], pieces - 1)), None]
    arcs, fresh, alignment, transcript = [], pieces + 1, [], []
    for piece in range(pieces):
        variants = [
            _piece(random, frames, *bridges[piece : piece + 2])
            for _ in range(random.integers(2, 5))
        ]
        alignment += variants[0][0]
        transcript += variants[0][1]
        for ids, words in variants[random.integers(2) :]:
            count = len(words) + random.integers(1, 3)
            cuts = [0, *sorted(random.integers(0, frames + 1, count - 1)), frames]
            labels = dict(
                zip(sorted(random.choice(count, len(words), replace=False)), words, strict=True)
            )
            states = [piece, *range(fresh, fresh + count - 1), piece + 1]
            fresh += count - 1
            for i in range(count):
                costs = (float(np.float32(cost)) for cost in random.uniform(0, 2, 2))
                arcs.append(
                    Arc(
                        states[i],
                        states[i + 1],
                        labels.get(i, 0),
                        *costs,
                        ids[cuts[i] : cuts[i + 1]],
                    )
                )
    return kaldiext.Lattice([*arcs, Arc(pieces, None)]), np.array(alignment, np.int32), transcript


def sample(random, gmm, alignment):
    rows = []
    for pdf in pdf_of(alignment):
        first, last = gmm.offsets[pdf : pdf + 2]
        weights = gmm.weights[first:last].astype(float)
        rows.append(first + random.choice(last - first, p=weights / weights.sum()))
    return (
        gmm.means[rows] + np.sqrt(gmm.variances[rows]) * random.normal(size=(len(rows), gmm.dim))
    ).astype(np.float32)


def experiment(folder, random, utterances=24, dim=3):
    """Write data, lang, ali and lats.

    Returns the model, and (x, lattice, alignment, words) by key.
    """
    folder, system, table = Path(folder), model(random, dim), {}
    for index in range(utterances):
        lattice, alignment, words = utterance(random)
        table[f"u{index:03}"] = sample(random, system.gmm, alignment), lattice, alignment, words
    for name in ("data", "lang/phones"):
        (folder / name).mkdir(parents=True)
    write_features(folder / "data", {key: row[0] for key, row in table.items()})
    write_jobs(folder / "lats", "lat", "lattice", {key: row[1] for key, row in table.items()})
    write_jobs(folder / "ali", "ali", "alignment", {key: row[2] for key, row in table.items()})
    system.write(folder / "ali/final.mdl")
    files = {
        "data/utt2spk": [(key, key) for key in table],
        "data/text": [(key, *(f"w{word}" for word in row[3])) for key, row in table.items()],
        "lang/phones.txt": PHONES.items(),
        "lang/words.txt": [(f"w{word}", word) for word in WORDS],
        "lang/oov.int": [(1,)],
        "lang/phones/silence.csl": [(1,)],
        "lang/phones/word_boundary.int": PLACES.items(),
        "ali/cmvn_opts": [("--norm-means=false",)],
        "ali/delta_opts": [("--delta-order=0",)],
    }
    for name, lines in files.items():
        (folder / name).write_text("".join(" ".join(map(str, line)) + "\n" for line in lines))
    return system, table
