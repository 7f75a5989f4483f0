"""The score files of a decoding folder: ours, and those that Kaldi's recipes read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from zlib_ng import zlib_ng

from kaldiext import _core
from kaldiext.base import KaldiError, about
from kaldiext.experiment.data.audio import read_frame_shift, utterances_by_recording
from kaldiext.experiment.decodes.lattices import Decodes
from kaldiext.experiment.loading import search_defaults
from kaldiext.experiment.models import model_dir_of
from kaldiext.features.speakers import read_speakers
from kaldiext.io.text import format_lists, write_lists, write_text
from kaldiext.io.transcripts import read_transcripts
from kaldiext.runtime.characters import quote
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.options import POSITIVE, Option, Options, Range, given, ignore
from kaldiext.runtime.parallel import each
from kaldiext.scoring.ctm import format_ctm, read_places
from kaldiext.scoring.details import details
from kaldiext.scoring.filters import Filter, Transcripts
from kaldiext.scoring.sweep import Setting, Sweep, best_edge, beyond, characters
from kaldiext.scoring.wer import Errors, report
from kaldiext.system.lang import Words


@dataclass(frozen=True, kw_only=True)
class ScoringOptions(Options):
    """The options of scoring: the LM weights and penalties to try, and the files to write."""

    min_lmwt: Annotated[
        int, "the lowest LM weight; if not given, it falls while the best is there", Range(1)
    ] = 7
    max_lmwt: Annotated[
        int, "the highest LM weight; if not given, it rises while the best is there", Range(1)
    ] = 20
    word_ins_penalty: Annotated[
        str, "word insertion penalties to score; wer_N and the printed result take the first"
    ] = "0.0,0.5,1.0"
    cer: Annotated[bool, "also write character error rates, as cer_N"] = False
    ctm: Annotated[
        bool, "write words with times and confidences at the best LM weight, as scoring/best.ctm"
    ] = False
    frame_shift: Annotated[
        float, "seconds between frames, for the CTM, if the data has no frame_shift file", POSITIVE
    ] = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_lmwt > self.max_lmwt:
            raise KaldiError("--min-lmwt is above --max-lmwt")
        for penalty in _penalties(self):
            Option("word_ins_penalty", float, 0.0, "").parse(penalty)
        if not self.ctm:
            ignore(self, "it is for --ctm true", "frame_shift")


def _penalties(options: ScoringOptions) -> list[str]:
    return list(dict.fromkeys(options.word_ins_penalty.replace(",", " ").split())) or [""]


@dataclass(frozen=True)
class ScoringResult:
    """The error counts of a decoding folder, at each LM weight that was tried."""

    folder: Path
    #: For each LM weight, at the first word insertion penalty. It is empty if nothing was scored.
    errors: dict[int, Errors]

    @property
    def lm_weight(self) -> int:
        """The LM weight with the fewest errors."""
        if not self.errors:
            raise KaldiError(f"{self.folder}: there are no scores; the data may have no text")
        return min(self.errors, key=lambda weight: self.errors[weight].errors)

    @property
    def wer(self) -> float:
        """The word error rate in percent, at the best LM weight."""
        return self.errors[self.lm_weight].wer


def model_checksum(path: Path) -> str:
    """Return a checksum of a model and its .fmpe, to detect decodes of an earlier training run."""
    files = (each for each in (path, path.with_suffix(".fmpe")) if each.exists())
    return "".join(f"{zlib_ng.crc32(file.read_bytes()):08x}" for file in files)


def decode_type(stage: str, options: Options, *more: str) -> list[str]:
    """Return the stage, and what else tells this decode from others of its model and data."""
    adapt, transforms = getattr(options, "adapt", "none"), getattr(options, "transform_dir", "")
    traits = ["transforms" if transforms else "", "" if adapt == "none" else adapt, *more]
    return [stage, *filter(None, traits)]


def write_origin(folder: Path, data: Path, model: Path, kind: list[str]) -> None:
    """Write scoring/origin, which tells the report what was decoded, with which model, and how."""
    name = model.readlink().name if model.name == "final.mdl" and model.is_symlink() else model.name
    origin = {"data": [str(data)], "model": [name], "checksum": [model_checksum(model)]}
    write_lists(folder / "scoring/origin", origin | {"type": kind})


def frame_shift_of(data: Path, options: Any) -> float:
    """Return --frame-shift if it was given, or else the data's own shift, or else the default."""
    shift: float = options.frame_shift
    return shift if "frame_shift" in given(options) else read_frame_shift(data, shift)


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, text)


class Scorer:
    """Scores decodes of one data folder. It reads that at once, so that a fault shows early."""

    def __init__(self, data: Path, words: Words, options: ScoringOptions, journal: Journal) -> None:
        self._data, self._words, self._options, self._journal = data, words, options, journal
        self._penalties = _penalties(options)
        self._speakers = read_speakers(data) if (data / "utt2spk").exists() else {}
        self._filter = Filter.find("hyp", journal.warn)
        self._references: Transcripts | None = None
        self._path, self._recordings = data / "text", dict[str, list[str]]()
        if not self._path.exists() and (data / "reco2text").exists():
            self._path, self._recordings = data / "reco2text", utterances_by_recording(data)
            self._speakers = {
                k: self._speakers.get(own[0], k) for k, own in self._recordings.items()
            }
        if self._path.exists():
            references = read_transcripts(self._path, self._speakers, words.vocabulary)
            journal.remark(words.describe_oov(references))
            self._references = Filter.find("ref", journal.warn)(references)

    def score(
        self,
        folder: Path,
        decodes: Decodes,
        before_writing: Callable[[list[str]], None] | None = None,
    ) -> ScoringResult:
        """Write every score file. `before_writing` is shown the keys that have a hypothesis."""
        options = self._options
        highest = options.max_lmwt
        usual = round(search_defaults(model_dir_of(folder)).transformed_lm_weight)
        if usual > highest and "max_lmwt" not in given(options):
            highest = usual + 8
        weights = list(range(options.min_lmwt, highest + 1))
        found = decodes.hypotheses(self._settings(weights))
        if before_writing:
            before_writing(list(next(iter(found.values()))))
        filtered = self._write_hypotheses(folder, found)
        if self._references is None:
            self._journal.say(
                f"{self._data} has no text to score against; the hypotheses are in "
                f"{folder / 'scoring'}"
            )
            return ScoringResult(folder, {})
        self._check_keys(self._references, next(iter(filtered.values())))
        sweeps = {"cer": Sweep(self._references, characters)} if options.cer else {}
        sweeps["wer"] = Sweep(self._references)
        while True:
            for setting in filtered.keys() - sweeps["wer"].counts.keys():
                for sweep in sweeps.values():
                    sweep.add(setting, filtered[setting])
            if not (more := self._widen(sweeps["wer"], weights)):
                break
            filtered |= self._write_hypotheses(folder, decodes.hypotheses(self._settings(more)))
            weights = sorted([*weights, *more])
        if len(weights) > highest - options.min_lmwt + 1:
            self._journal.remark(
                f"The best LM weight lay at the edge of {options.min_lmwt} to {highest}, "
                f"so the range was widened to {weights[0]} to {weights[-1]}"
            )
        _write(folder / "scoring_kaldi/test_filt.txt", format_lists(self._references))
        for name, sweep in sweeps.items():
            best, line = self._write_kaldis(folder, name, sweep, weights, filtered)
            result = self._write_ours(folder, name, sweep, weights)
            if best.penalty != self._penalties[0]:
                self._journal.remark(f"With a word insertion penalty of {best.penalty}: {line}")
        return result

    def _settings(self, weights: Sequence[int]) -> list[Setting]:
        return [Setting(weight, penalty) for penalty in self._penalties for weight in weights]

    def _write_hypotheses(
        self, folder: Path, found: Mapping[Setting, Transcripts]
    ) -> dict[Setting, Transcripts]:
        """Write the hypotheses, and return them filtered and under the references' keys."""
        filtered = dict(zip(found, each(self._filter, found.values()), strict=True))
        for (weight, penalty), table in filtered.items():
            _write(folder / f"scoring_kaldi/penalty_{penalty}/{weight}.txt", format_lists(table))
        for (weight, penalty), table in found.items():
            if penalty == self._penalties[0]:
                _write(folder / f"scoring/{weight}.txt", format_lists(table))
        return {setting: self._joined(table) for setting, table in filtered.items()}

    def _joined(self, table: Transcripts) -> Transcripts:
        if not self._recordings:
            return table
        parts = {key: list[str]() for key in self._references or ()} | self._recordings
        return {key: [w for part in own for w in table.get(part, ())] for key, own in parts.items()}

    def _check_keys(self, references: Transcripts, hypotheses: Transcripts) -> None:
        path = self._path
        if not any(references.get(key) for key in hypotheses):
            first = next(iter(references), "")
            raise KaldiError(
                f"{path}: it has a transcript for none of the utterances; its first key is "
                f"{quote(first)}"
            )
        if keys := [key for key in references if key not in hypotheses]:
            self._journal.warn(
                f"{path}: {len(keys)} transcripts have no hypothesis, and wer_N counts their words "
                f"as deleted. The first is {quote(keys[0])}"
            )
        if keys := [key for key in hypotheses if key not in references]:
            self._journal.warn(
                f"{path}: {len(keys)} utterances have no transcript, and are not scored. The "
                f"first is {quote(keys[0])}"
            )

    def _widen(self, sweep: Sweep, weights: list[int]) -> Sequence[int]:
        """Return more LM weights to try, if the best is at an edge of the range.

        Both the best for the first penalty and the best for any penalty count.
        """
        errors = {setting: sweep.errors(setting) for setting in sweep.counts}
        first = {s: errors[s] for s in errors if s.penalty == self._penalties[0]}
        for edge in {best_edge(first), best_edge(errors)} - {0}:
            limit = "min_lmwt" if edge < 0 else "max_lmwt"
            if limit not in given(self._options) and (more := beyond(weights, edge)):
                return more
        if edge := best_edge(first):
            self._journal.warn(
                f"the best LM weight, {weights[-1 if edge > 0 else 0]}, is at the edge of "
                f"the range; --{'max' if edge > 0 else 'min'}-lmwt sets that"
            )
        return ()

    def _write_ours(
        self, folder: Path, name: str, sweep: Sweep, weights: list[int]
    ) -> ScoringResult:
        settings = {weight: Setting(weight, self._penalties[0]) for weight in weights}
        result = ScoringResult(folder, {w: sweep.errors(s) for w, s in settings.items()})
        label, best = f"%{name.upper()}", result.lm_weight
        for weight, errors in result.errors.items():
            write_text(folder / f"{name}_{weight}", report(errors).replace("%WER", label))
        if name == "wer":
            counts = sweep.per_utterance(settings[best])
            table = {key: [str(each.errors), str(each.words)] for key, each in counts.items()}
            write_lists(folder / "scoring/per_utt", table)
        line = f"{result.errors[best]}".replace("%WER", label) + f" {folder / f'{name}_{best}'}"
        write_text(folder / f"scoring/best_{name}", line + "\n")
        self._journal.say(line)
        return result

    def _write_kaldis(
        self,
        folder: Path,
        name: str,
        sweep: Sweep,
        weights: list[int],
        hypotheses: Mapping[Setting, Transcripts],
    ) -> tuple[Setting, str]:
        """Write the files of Kaldi's score_kaldi.sh, and return the best setting and its line.

        As in Kaldi, only utterances with a hypothesis count, and a character error rate is labelled
        %WER too.
        """
        errors = {s: sweep.errors(s, only_present=True) for s in self._settings(weights)}
        paths = {s: folder / f"{name}_{s.weight}_{s.penalty}" for s in errors}
        for setting, path in paths.items():
            write_text(path, report(errors[setting]))
        best = min(errors, key=lambda setting: errors[setting].errors)
        units = {key: sweep.units(words) for key, words in hypotheses[best].items()}
        files = details(sweep.references, units, self._speakers)
        files[f"{name}_bootci"] = files.pop("bootci")
        files |= {"lmwt": f"{best.weight}\n", "wip": f"{best.penalty}\n"}
        for file, text in files.items():
            _write(folder / f"scoring_kaldi/{name}_details" / file, text)
        line = f"{errors[best]} {paths[best]}"
        write_text(folder / f"scoring_kaldi/best_{name}", line + "\n")
        return best, line

    def write_ctm(
        self,
        result: ScoringResult,
        decodes: Decodes,
        models: Sequence[_core.TransitionModel],
        lexicon: _core.Lexicon,
    ) -> None:
        """Write scoring/best.ctm at the best LM weight, or the middle one if nothing was scored."""
        options = self._options
        middle = (options.min_lmwt + options.max_lmwt) // 2
        setting = Setting(result.lm_weight if result.errors else middle, self._penalties[0])
        shift = frame_shift_of(self._data, options)
        found = dict(sorted(decodes.timed_words(setting, models, lexicon)))
        places, utterances = read_places(self._data, found), []
        for key, words in found.items():
            with about(f"key {key!r}"):
                utterances.append((places[key], words, self._words.spell([w.word for w in words])))
        write_text(result.folder / "scoring/best.ctm", format_ctm(utterances, shift))
