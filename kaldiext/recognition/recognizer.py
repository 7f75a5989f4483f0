"""Transcribing and aligning from Python."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from kaldiext.base import KaldiError, Name, log
from kaldiext.recognition.aligning import TranscriptAligner
from kaldiext.recognition.by_gender import ByGender, task_for
from kaldiext.recognition.models import Model, lazy
from kaldiext.recognition.results import Transcript
from kaldiext.recognition.sessions import Loader, Task, hear
from kaldiext.recognition.tapes import Tape, Utterance
from kaldiext.recognition.transcribing import RecognizerOptions, Transcriber
from kaldiext.recognition.waves import array_windows
from kaldiext.runtime.options import given
from kaldiext.runtime.parallel import threads

_PATHS = ("lang", "graph", "feature_config")


class Recognizer:
    """Transcribes and aligns with a model from `train`, or with a Kaldi experiment.

    The options are the commands' `adapt`, `lm_weight`, `word_penalty`, `beam`, `num_threads`,
    `lang`, `graph` and `feature_config`. Each call adapts to its own audio, and leaves no trace on
    the next. Threads can share it. A pickle holds the model's path and the options.
    """

    def __init__(self, model: Name, **options: Any) -> None:
        for name in (name for name in _PATHS if options.get(name)):
            options[name] = os.path.abspath(options[name])
        self._options = RecognizerOptions(**options)
        self._model = Model(Path(model).absolute(), self._options)

    def __reduce__(self) -> tuple[Any, tuple[Path]]:
        chosen = {n: v for n, v in asdict(self._options).items() if n in given(self._options)}
        return partial(Recognizer, **chosen), (self._model.folder,)

    def __repr__(self) -> str:
        return f"<Recognizer: {self._model.folder}>"

    @lazy
    def _transcriber(self) -> Task:
        return task_for(self._model, partial(Transcriber, options=self._options))

    @lazy
    def _aligner(self) -> TranscriptAligner:
        return TranscriptAligner(self._model, self._options.adapt)

    @lazy
    def _aligning(self) -> Task:
        make = partial(TranscriptAligner, adapts=self._options.adapt)
        return ByGender(self._model, make, {}) if self._model.by_gender else self._aligner

    def transcribe(self, audio: Any, sample_rate: float | None = None) -> Transcript:
        """From an audio file of any length, or an array of (samples,) or (samples, channels).

        An array is at `sample_rate`, which by default is the model's.
        """
        return self._hear(self._transcriber, audio, sample_rate, "")

    def align(
        self, audio: Any, transcript: str | Sequence[str], sample_rate: float | None = None
    ) -> Transcript:
        """The transcript's words and phones, with their times. Raises KaldiError on failure.

        It may have capitals and punctuation. A word that the lexicon lacks is aligned as noise.
        """
        text = transcript if isinstance(transcript, str) else " ".join(transcript)
        if unknown := [word for word, known in self._aligner.tokens(text) if not known]:
            log.warning(f"{len(unknown)} words, from {unknown[0]!r}, are not in the lexicon")
        return self._hear(self._aligning, audio, sample_rate, text)

    def _hear(self, task: Task, audio: Any, rate: float | None, text: str) -> Transcript:
        model, utterance = self._model, Utterance("the array", "speaker", text)
        windows: Iterator[Any] | None = None
        if isinstance(audio, str | os.PathLike):
            if rate is not None:
                raise KaldiError(f"{audio}: a file has its own sample rate, so give none")
            tape = Tape("", Path(audio), Path(), [utterance])
        else:
            tape = Tape("", "the array", Path(), [utterance])
            windows = array_windows(
                audio, model.reader.front_end.sample_frequency if rate is None else rate
            )
        with threads(self._options.num_threads):
            (heard,) = hear([Loader(model, task.cuts_speech)(tape, windows)], model, task)
        for warning in heard.warnings:
            log.warning(warning)
        if heard.failures:
            raise KaldiError(f"{tape.name(utterance)}: {heard.failures[utterance]}")
        return heard.transcripts[utterance]
