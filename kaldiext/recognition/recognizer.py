"""Transcribing and aligning from Python."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from kaldiext.base import Deferred, KaldiError, Name, log
from kaldiext.experiment.mfa.files import is_repository
from kaldiext.experiment.package import load_model
from kaldiext.recognition.alignment.pipeline import AlignmentPipeline, Labels, TextOptions
from kaldiext.recognition.alignment.speller import Speller
from kaldiext.recognition.audio import AudioPipeline
from kaldiext.recognition.results import MISMATCH_FIT, Transcript
from kaldiext.recognition.transcribing import RecognizerOptions, transcriber
from kaldiext.recognition.waves import array_windows
from kaldiext.runtime.options import files_in, given
from kaldiext.runtime.parallel import threads
from kaldiext.transcripts.recordings import Recording, Utterance

_PATHS = ("lang", "graph", "feature_config", "lm", "lm_text")
_MOST_WORDS = (
    10  # A second. A longer text that does not match is an error, and not only a mismatch.
)


class Recognizer:
    """Transcribes and aligns with a model from `train` or from MFA, or with a Kaldi experiment.

    The options are those that the commands share, and those of the search: `lexicon` (a path or a
    list), `guess`, `language`, `lm`, `lm_text`, `adapt`, `lm_weight`, `word_penalty`, `beam`,
    `num_threads`, `lang`, `graph` and `feature_config`. Each call adapts to its own audio, and
    leaves no trace on the next. Threads can share it. A pickle holds its path and the options.
    """

    def __init__(self, model: Name, **options: Any) -> None:
        for name in (name for name in _PATHS if options.get(name)):
            options[name] = os.path.abspath(options[name])
        if files := files_in(options.get("lexicon")):
            options["lexicon"] = [path.absolute() if path.exists() else path for path in files]
        self._options = own = RecognizerOptions(**options)
        source = Path(model) if is_repository(Path(model)) else Path(model).absolute()
        self._model = load_model(source, own, own.graph)
        self._transcriber = Deferred(transcriber, self._model, own)
        self._speller = Deferred(Speller, self._model, own)
        self._aligners: dict[TextOptions, Deferred[AlignmentPipeline]] = {}

    def __reduce__(self) -> tuple[Any, tuple[Path]]:
        chosen = {n: v for n, v in asdict(self._options).items() if n in given(self._options)}
        return partial(Recognizer, **chosen), (self._model.folder,)

    def __repr__(self) -> str:
        return f"<Recognizer: {self._model.folder}>"

    def transcribe(self, audio: Any, sample_rate: float | None = None) -> Transcript:
        """Transcribe an audio file of any length, or an array of samples.

        An array is (samples,) or (samples, channels). It is at `sample_rate`, or else the model's.
        """
        return self._run(self._transcriber(), audio, sample_rate, "")

    def align(
        self, audio: Any, transcript: str | Sequence[str], sample_rate: float | None = None,
        *, exact: bool = False, labels: Labels = "lexicon",
    ) -> Transcript:  # fmt: skip
        """Find the times of a transcript's words and phones. Raises KaldiError on failure.

        The transcript may have capitals and punctuation. A word that the lexicon lacks gets a
        guess. Words that were not said are left out, and are among the result's `mismatches`,
        unless the text is `exact`. With `labels="written"`, words keep the text's own spelling.
        """
        text = transcript if isinstance(transcript, str) else " ".join(transcript)
        if unknown := self._speller().missing(text):
            log.warning(f"{len(unknown)} words, from {unknown[0]!r}, are not in the lexicon")
        options = TextOptions(exact=exact, labels=labels)
        made = Deferred(AlignmentPipeline, self._speller, options, self._options.adapt)
        return self._run(self._aligners.setdefault(options, made)(), audio, sample_rate, text)

    def _run(
        self, pipeline: AudioPipeline, audio: Any, rate: float | None, text: str
    ) -> Transcript:
        utterance = Utterance("the array", "speaker", text)
        windows: Iterator[Any] | None = None
        if isinstance(audio, str | os.PathLike):
            if rate is not None:
                raise KaldiError(f"{audio}: a file has its own sample rate, so give none")
            recording = Recording("", Path(audio), Path(), [utterance])
        else:
            recording = Recording("", "the array", Path(), [utterance])
            rate = self._model.front_end().sample_frequency if rate is None else rate
            windows = array_windows(audio, rate)
        with threads(self._options.num_threads):
            (result,) = pipeline.run([pipeline.read(recording, windows)])
        for warning in result.warnings:
            log.warning(warning)
        mismatches = result.mismatches.get(utterance)
        if result.failures and mismatches and len(text.split()) <= _MOST_WORDS * result.seconds:
            log.warning(f"{recording.name(utterance)}: {result.failures[utterance]}")
            return Transcript([], fit=MISMATCH_FIT, mismatches=mismatches)
        if result.failures:
            raise KaldiError(f"{recording.name(utterance)}: {result.failures[utterance]}")
        return result.transcripts[utterance]
