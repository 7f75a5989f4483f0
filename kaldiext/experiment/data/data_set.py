"""Making a data folder with features from a corpus, and reading back what was found in it."""

import json
import os
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from itertools import pairwise
from pathlib import Path
from statistics import median_low

import numpy as np

from kaldiext.base import BadUtterance, KaldiError
from kaldiext.experiment.data.extraction import ExtractionOptions
from kaldiext.experiment.data.speech_features import make_speech_features
from kaldiext.experiment.data.tables import DataTables, Table, out_of_speaker_order
from kaldiext.experiment.front_ends import FRONT_ENDS
from kaldiext.io.audio_streams import stream_audio
from kaldiext.io.text import read_lines, read_map, read_text, to_seconds, write_text
from kaldiext.runtime.characters import on_one_line
from kaldiext.system.lexicon import Pronunciations
from kaldiext.training.checkpoints import digest
from kaldiext.transcripts.recordings import Recording, RecordingSet, Utterance
from kaldiext.transcripts.sentences import split_text
from kaldiext.transcripts.spelling import Spelling, Token

_SILENCE, _WARNINGS = "seconds_of_silence", "audio_warnings"
_MISMATCHES = "mismatches.json"
#: The kind of a stretch that is not trained on, its start and end in seconds, and its text.
LeftOut = tuple[str, float, float, str]
_PROBED = 15  # Recordings whose sample rates choose the model's.


def feature_config(kind: str, found: RecordingSet, scratch: Path) -> str:
    """Return the conf file's text for the front end `kind`.

    It is for 16 kHz, or for the corpus's usual rate if that is lower. Other audio is resampled.
    """
    rates = []
    for recording in found.recordings[:: max(len(found.recordings) // _PROBED, 1)]:
        with suppress(BadUtterance), closing(stream_audio(recording.source, 1, scratch)) as audio:
            rates.append(next(audio).rate)
    rate = min(median_low(rates or [16000]), 16000)
    lines = [*FRONT_ENDS[kind].training_options, f"sample-frequency={rate}"]
    lines += ["allow-downsample=true", "allow-upsample=true"]
    return "".join(f"--{line}\n" for line in lines)


def _kaldi_names(found: RecordingSet) -> dict[str, tuple[str, str]]:
    """Return each utterance's key and speaker for the data folder, such that both sort alike."""
    speakers = {each.key: each.speaker for _, each in found.utterances()}
    names = {k: (k if k.startswith(s) else f"{s}-{k}", s) for k, s in speakers.items()}
    if len(table := dict(names.values())) == len(names) and not out_of_speaker_order(table):
        return names
    numbers = {speaker: f"{n:06}" for n, speaker in enumerate(sorted(set(speakers.values())))}
    return {k: (f"{numbers[s]}-{k}", f"{numbers[s]}-{s}") for k, s in speakers.items()}


class DataSet:
    """A corpus, and the data folder that is made from it. Keys are that folder's."""

    def __init__(self, found: RecordingSet, source: Path, folder: Path, spelling: Spelling) -> None:
        if found.stored:
            raise KaldiError(f"{source}: it has no wav.scp, and a model needs to know its audio")
        tokens, starts = dict[str, list[Token]](), dict[str, list[int]]()
        for _, each in found.utterances():
            text = split_text(each.text, spelling)
            tokens[each.key], starts[each.key] = text.tokens, text.starts
        reasons = {key: "its transcript has no words" for key, own in tokens.items() if not own}
        for recording, each in found.utterances():
            if {"\n", "\r"} & set(str(recording.source)):
                reasons[each.key] = "its name has a line break"
        found.set_aside_utterances(reasons)
        self.found, self.source, self.folder = found, source, folder
        self._names = _kaldi_names(found)
        self.words = {key: [t.word for t in tokens[k]] for k, (key, _) in self._names.items()}
        #: The first word of each sentence, for the utterances that have several.
        self.sentences = {key: starts[k] for k, (key, _) in self._names.items() if starts[k][1:]}
        self.missing = Counter(w for k in self._names for w, known in tokens[k] if not known)
        self.pronounced: Pronunciations = {}
        self.num_words = sum(map(len, self.words.values()))
        if self.missing.total() == self.num_words:
            first = f", such as {next(iter(self.missing))!r}" if self.missing else ""
            raise KaldiError(f"{source}: the lexicon has none of its transcripts' words{first}")

    def add_pronounced(self, made: Pronunciations) -> None:
        """Take the entries that missing words were given, and spell those words as they do."""
        self.pronounced, new = made, {word: own[0].word for word, own in made.items() if own}
        if any(word != name for word, name in new.items()):
            self.words = {key: [new.get(w, w) for w in own] for key, own in self.words.items()}

    def sentence_words(self) -> Iterator[list[str]]:
        """Yield the words of each sentence of each transcript."""
        for key, words in self.words.items():
            edges = pairwise([*self.sentences.get(key, [0]), len(words)])
            yield from (words[first:last] for first, last in edges)

    def _tables(self) -> dict[str, Table]:
        timed = any(each.times for _, each in self.found.utterances())
        tables: dict[str, Table] = {"utt2spk": dict(self._names.values()), "wav.scp": {}}
        tables["text"] = {key: " ".join(words) for key, words in self.words.items()}
        for recording, each in self.found.utterances():
            key, (start, end) = self._names[each.key][0], each.times or (0, -1)
            source = recording.source
            entry = source if isinstance(source, str) else os.path.abspath(source)
            tables["wav.scp"][recording.key if timed else key] = entry
            if timed:
                channel = "" if each.channel is None else f" {each.channel}"
                tables.setdefault("segments", {})[key] = f"{recording.key} {start} {end}{channel}"
        return tables

    def fingerprint(self) -> str:
        """Return a digest of the corpus, which changes when its features must be made again.

        Audio counts by its size and time, because reading it all is the work to be saved.
        """
        tables, stamps = self._tables(), []
        for source in tables["wav.scp"].values():
            for name in (source, *source.split()) if source.endswith("|") else (source,):
                with suppress(OSError, ValueError):
                    stamps.append(((status := os.stat(name)).st_size, status.st_mtime_ns))
        # A corpus of single sentences has the digest that earlier releases gave it.
        return digest(tables, stamps, self.folder.resolve(), *filter(None, [self.sentences]))

    def make_features(self, config: Path, options: ExtractionOptions) -> None:
        """Write the data folder and its features. It keeps only utterances that have features."""
        DataTables(self.folder, self._tables()).write(self.folder, [])
        reasons, silence, warnings = make_speech_features(self.folder, config, options)
        write_text(self.folder / _SILENCE, f"{silence:.2f}\n")
        write_text(self.folder / _WARNINGS, "".join(on_one_line(each) + "\n" for each in warnings))
        note_reasons(self.folder, reasons)

    def seconds_of_silence(self) -> float | None:
        """Return the seconds that the features omit, or None if an earlier release made them."""
        path = self.folder / _SILENCE
        return to_seconds(read_text(path).strip(), path) if path.exists() else None

    def audio_warnings(self) -> list[str]:
        """Return what was found wrong with recordings that are used all the same."""
        return read_lines(path) if (path := self.folder / _WARNINGS).exists() else []

    def set_aside(self, folder: Path) -> dict[str, str]:
        """Return why each utterance was left out of `folder`, by its name in messages."""
        reasons = json.loads(read_text(folder / "set_aside.json"))
        return {
            recording.name(each): reasons[key].replace(f"{os.path.abspath(recording.source)}: ", "")
            for recording, each in self.found.utterances()
            if (key := self._names[each.key][0]) in reasons
        }

    def mismatches(self, folder: Path) -> Iterator[tuple[Recording, Utterance, LeftOut]]:
        """Yield the stretches that were left out of `folder`. An earlier release lists none."""
        listed = json.loads(read_text(path)) if (path := folder / _MISMATCHES).exists() else {}
        for recording, each in self.found.utterances():
            for stretch in sorted(listed.get(self._names[each.key][0], []), key=lambda row: row[1]):
                yield recording, each, stretch


def note_mismatches(folder: Path, stretches: Mapping[str, Sequence[LeftOut]]) -> None:
    """Write the folder's mismatches.json, which lists by key the stretches that were left out."""
    write_text(folder / _MISMATCHES, json.dumps(stretches, sort_keys=True) + "\n")


def note_reasons(folder: Path, reasons: Mapping[str, str]) -> None:
    """Write the folder's set_aside.json, which says by key why utterances were left out."""
    write_text(folder / "set_aside.json", json.dumps(reasons, indent=1, sort_keys=True) + "\n")


def seconds_of(data: Path) -> dict[str, float]:
    """Return each utterance's length in seconds, from utt2dur."""
    return {key: float(text) for key, text in read_map(data / "utt2dur").items()}


def write_subset(source: Path, keys: Collection[str], target: Path) -> Path:
    """Write a data folder with only these utterances of `source`, and return `target`."""
    DataTables.read(source).subset(keys).write(target, [source])
    return target


def spread(seconds: Mapping[str, float], hours: float) -> list[str]:
    """Choose utterances evenly from all through the table, of about so many hours in all."""
    places = np.cumsum(np.full(len(seconds), min(3600 * hours / sum(seconds.values()), 1)))
    chosen = np.diff(np.ceil(places - 1e-9), prepend=0) > 0
    return [key for key, taken in zip(seconds, chosen, strict=True) if taken]
