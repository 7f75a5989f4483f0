"""CTM files of single paths, as get_ctm and get_train_ctm write them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext.base import Ints, about
from kaldiext.experiment.decodes.scores import frame_shift_of
from kaldiext.experiment.workspace import StageOptions
from kaldiext.io.text import write_text
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.options import POSITIVE, NoEffect
from kaldiext.scoring.confusion import Word
from kaldiext.scoring.ctm import Place, format_ctm, read_places
from kaldiext.search.times import with_silences, word_times
from kaldiext.system.lang import Lang, Words


@dataclass(frozen=True, kw_only=True)
class CtmOptions(StageOptions):
    """The options that get_ctm and get_train_ctm share."""

    frame_shift: Annotated[
        float, "seconds between frames, if the data has no frame_shift file", POSITIVE
    ] = 0.01
    use_segments: Annotated[bool, "give times within the recordings of the data's segments"] = True
    print_silence: Annotated[bool, "give each optional silence a line, as <eps>"] = False
    stage: Annotated[int, "", NoEffect("the stage has one step", lambda o: o.stage > 0)] = 0
    keeps_caches = sends_jobs = False


class CtmWriter:
    """Finds the times of the words on each utterance's path, and writes them as a CTM file."""

    def __init__(self, data: Path, lang: Path, model: Path, options: CtmOptions) -> None:
        self._data, self._options, self._shift = data, options, frame_shift_of(data, options)
        self._transitions, self._words = read_transitions(model), Words(lang)
        self.lang = Lang(lang)
        self.lang.check(self._transitions, model, model.parent)
        self._lexicon = self.lang.lexicon()
        self._warned: set[str] = set()

    def times(
        self, key: str, ids: Ints, words: Ints, journal: Journal, whole: bool = False
    ) -> Ints:
        """Return a row for each CTM line: a word's id, its first frame and the one past its last.

        `ids` are the path's transition-ids. Unless `whole`, the path may be partial.
        """

        def warn(text: str) -> None:
            if key not in self._warned:
                self._warned.add(key)
                journal.warn(f"utterance {key!r}: {text}")

        parts = self._transitions, self._lexicon, ids, words
        rows = _core.word_times(*parts) if whole else word_times(*parts, warn)
        return with_silences(self._transitions, ids, rows) if self._options.print_silence else rows

    def write(self, path: Path, times: Mapping[str, Ints]) -> None:
        """Write the CTM file, given each utterance's rows from `times`."""
        places = read_places(self._data, times) if self._options.use_segments else {}

        def lines(key: str) -> tuple[Place, list[Word], list[str]]:
            with about(f"key {key!r}"):
                words = [Word(word, start, end, 1.0) for word, start, end in times[key].tolist()]
                place = places.get(key, Place(key, "1", 0))
                return place, words, self._words.spell(times[key][:, 0])

        path.parent.mkdir(exist_ok=True)
        write_text(path, format_ctm(map(lines, times), self._shift, confidences=False))
