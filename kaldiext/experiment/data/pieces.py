"""Data folders whose utterances are cut into pieces, by words and by rows of their features."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from kaldiext._core import Kind
from kaldiext.experiment.data.speech_features import read_kept_frames
from kaldiext.experiment.data.tables import DataTables, Table
from kaldiext.features.front_end import FrontEnd
from kaldiext.io.tables import Index
from kaldiext.io.text import read_fields
from kaldiext.search.anchors import Passage
from kaldiext.system.lang import Lang
from kaldiext.training.flat_start import LEAST_AT_END, SECONDS, LongUtterance, first_passages

#: For each piece, its utterance's key, and its start and end in the recording, in seconds.
Pieces = dict[str, tuple[str, float, float]]
#: The first word of each sentence, for the utterances that have several.
SentenceStarts = Mapping[str, Sequence[int]]
_UNKNOWN_LENGTH = 5  # The phones that a word is taken to have, if the lexicon lacks it.


class PieceCutter:
    """Cuts the utterances of a data folder of `train`, whose frames are `shift` seconds apart."""

    def __init__(self, data: Path, shift: float) -> None:
        self._data, self._shift = data, shift
        self._old, self._kept = DataTables.read(data), read_kept_frames(data)
        tables = self._old.tables
        whole: Table = {key: f"{key} 0 {seconds}" for key, seconds in tables["utt2dur"].items()}
        tables.setdefault("segments", whole)

    def words(self, key: str) -> list[str]:
        return self._old.tables["text"][key].split(" ")

    def times(self, key: str, first: int, last: int) -> tuple[float, float]:
        """Return the times in the recording of an utterance's rows, `first` to before `last`."""
        if (kept := self._kept.get(key)) is not None:
            first, last = kept[min(first, len(kept) - 1)], kept[max(last - 1, 0)] + 1
        offset = float(self._old.tables["segments"][key].split(" ")[1])
        return offset + int(first) * self._shift, offset + int(max(first, last)) * self._shift

    def write(
        self, target: Path, whole: Collection[str], passages: Mapping[str, Sequence[Passage]]
    ) -> Pieces:
        """Write a data folder with the utterances `whole`, and these passages of others."""
        new, pieces = self._old.subset([*whole, *(k for k in passages if passages[k])]), Pieces()
        names = "utt2spk", "feats.scp", "segments", "text", "utt2dur", "utt2num_frames"
        for key in (key for key in passages if passages[key]):
            speaker, stored, segment, *_ = [new.tables[name].pop(key) for name in names]
            (recording, _, _, *channel), words = segment.split(" "), self.words(key)
            for first, last, start, end in passages[key]:
                times = self.times(key, start, end)
                pieces[piece := f"{key}-{start:08}"] = key, *times
                place = " ".join([recording, *(f"{time:.3f}" for time in times), *channel])
                values = speaker, f"{stored}[{start}:{end - 1}]", place, " ".join(words[first:last])
                sizes = f"{(end - start) * self._shift:g}", f"{end - start}"
                for name, value in zip(names, (*values, *sizes), strict=True):
                    new.tables[name][piece] = value
        new.write(target, [self._data])
        return pieces


def _first_pronunciations(lang: Lang) -> dict[int, list[int]]:
    """Return each word's first pronunciation. Phones that share a tree's root have one number."""
    rows = enumerate(read_fields(lang.folder / "phones/sets.int"), 1)
    roots = {phone: number for number, row in rows for phone in row}
    lexicon = reversed(read_fields(lang.folder / "phones/align_lexicon.int"))
    found = {int(word): [roots[phone] for phone in phones] for word, _, *phones in lexicon}
    found[lang.unknown_word()] *= _UNKNOWN_LENGTH
    return found


def find_first_passages(
    data: Path, keys: Sequence[str], lang: Lang, sentences: SentenceStarts, front_end: FrontEnd
) -> Mapping[str, list[Passage]]:
    """Return short passages from some of the long utterances `keys`, for a flat start."""
    keys = keys[:: -(-len(keys) * 2 * int(LEAST_AT_END) // int(SECONDS))]
    stored, transcripts = Index(data / "feats.scp", Kind.MATRIX), lang.transcripts(data)
    lexicon = _first_pronunciations(lang)

    def utterances() -> Iterator[tuple[str, LongUtterance]]:
        for key in keys:
            phones = [lexicon[word] for word in transcripts[key].tolist()]
            words = np.repeat(np.arange(len(phones), dtype=np.int32), list(map(len, phones)))
            labels, starts = np.concatenate(phones, dtype=np.int32), sentences.get(key, [0])
            x = front_end.cepstra_of(stored.find(key))
            yield key, LongUtterance(x, labels, words, np.array(starts, np.int32))

    return first_passages(utterances(), len(keys), front_end.shift)
