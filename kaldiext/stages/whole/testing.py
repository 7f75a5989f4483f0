"""The WER of each stage of `train`, on a test set."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import chain
from pathlib import Path

from kaldiext.experiment.data.data_set import DataSet, seconds_of
from kaldiext.experiment.package import load_model
from kaldiext.experiment.schedule import Task
from kaldiext.io.text import read_lists, read_text, write_text
from kaldiext.recognition.processing import process_recordings
from kaldiext.recognition.results import Transcript
from kaldiext.recognition.transcribing import RecognizerOptions, transcriber
from kaldiext.runtime.parallel import threads
from kaldiext.scoring.wer import Errors, count_errors, total
from kaldiext.stages.decode.decode import DecodeOptions, decode
from kaldiext.stages.decode.decode_fmllr import DecodeFmllrOptions, decode_fmllr
from kaldiext.stages.prepare.mkgraph import MkgraphOptions, mkgraph
from kaldiext.stages.whole.acoustic import AcousticRecipe
from kaldiext.transcripts.orthography import fold
from kaldiext.transcripts.spelling import Spelling
from kaldiext.transcripts.unspaced import characters, is_mostly_unspaced


def make_graph(work: Path, system: str) -> Path:
    """Build the decoding graph of the system in exp/<system>, and return its folder.

    The graph leaves out the unknown word, whose model may have had no training.
    """
    folder = work / "exp" / system
    options = MkgraphOptions(remove_oov=True)
    return mkgraph(work / "data/lang_test", folder, folder / "graph", options)


class Tester:
    """Measures the WER on a test set of each stage of `train`, and of the finished model.

    In a script without spaces, it is the character error rate (CER).
    """

    def __init__(self, work: Path, test: DataSet, recipe: AcousticRecipe, model: Path) -> None:
        self._work, self._test, self._recipe, self._model = work, test, recipe, model
        self._by_characters = is_mostly_unspaced(chain.from_iterable(test.words.values()))

    def _count(self, reference: Sequence[str], hypothesis: Sequence[str]) -> Errors:
        units = characters if self._by_characters else list
        return count_errors(units(reference), units(hypothesis))

    def _character_errors(self, decode: Path, weight: int, keys: Iterable[str]) -> Errors:
        found = read_lists(decode / f"scoring/{weight}.txt")
        return total(self._count(self._test.words[key], found.get(key, [])) for key in keys)

    def _path(self, name: str) -> Path:
        return self._test.folder / f"errors_{name}.json"

    def _store(self, name: str, errors: Errors, weight: float) -> None:
        write_text(self._path(name), json.dumps([weight, asdict(errors)]) + "\n")

    def _decode(self, system: str) -> None:
        data, folder, sat = self._test.folder, self._work / "exp" / system, self._work / "exp/tri3"
        jobs, target = self._recipe.jobs(data), folder / "decode_test"
        if system == "tri3":
            result = decode_fmllr(sat / "graph", data, target, DecodeFmllrOptions(**jobs))
        elif system in ("fmpe", "tdnn"):
            options = DecodeOptions(transform_dir=str(sat / "decode_test"), **jobs)
            result = decode(sat / "graph", data, target, options)
        else:
            result = decode(make_graph(self._work, system), data, target, DecodeOptions(**jobs))
        kept = seconds_of(data)  # The data folder has no utterance whose audio was unusable.
        lost = (self._count(own, []) for key, own in self._test.words.items() if key not in kept)
        errors = result.errors
        if self._by_characters:
            errors = {weight: self._character_errors(target, weight, kept) for weight in errors}
        weight = replace(result, errors=errors).lm_weight
        self._store(system, total([errors[weight], *lost]), weight)

    def _transcribe(self, spelling: Spelling, num_threads: int) -> None:
        options, counts = RecognizerOptions(), []
        model = load_model(self._model, options)
        with threads(num_threads):
            for result in process_recordings(self._test.found, transcriber(model, options), "test"):
                # An utterance that failed has lost all its words.
                for utterance in result.recording.utterances:
                    reference = [fold(word) for word, _ in spelling.tokens(utterance.text)]
                    words = result.transcripts.get(utterance, Transcript([])).words
                    counts.append(self._count(reference, [fold(word.text) for word in words]))
        self._store("model", total(counts), model.defaults.lm_weight(model.systems.final()))

    def tasks(self, needs: Sequence[Task], spelling: Spelling, num_threads: int) -> Iterator[Task]:
        """Yield a task that decodes the test set with each system, and one with the whole model."""
        hours = sum(seconds_of(self._test.folder).values()) / 3600
        for name, title in (self._recipe.systems | {"model": "the model"}).items():
            work = partial(self._decode, name)
            if name == "model":
                work = partial(self._transcribe, spelling, num_threads)
            cost, title = 1 + {"tri3": 80, "model": 90}.get(name, 45) * hours, f"Testing: {title}"
            yield Task(f"test {name}", work, self._path(name), needs, title=title, cost=cost)

    def errors(self) -> Iterator[tuple[str, Errors, float]]:
        """Yield each stage's title, its error counts on the test set, and its LM weight."""
        for name, title in (self._recipe.systems | {"model": "transcribe"}).items():
            weight, counts = json.loads(read_text(self._path(name)))
            yield title, Errors(**counts), weight

    def table(self) -> str:
        """Return the table of WER by stage, as text for the user."""
        rate, units = ("CER", "Chars") if self._by_characters else ("WER", "Words")
        lines = [
            f"{rate} on {self._test.source}. A stage has its best LM weight; transcribe, its own.",
            f"{'Stage':<14}{f'{rate} %':>8}{'Errors':>8}{units:>8}{'LM weight':>11}",
        ]
        lines += (
            f"{t:<14}{e.wer:>8.2f}{e.errors:>8}{e.words:>8}{w:>11g}" for t, e, w in self.errors()
        )
        return "\n".join(lines)
