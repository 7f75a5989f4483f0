"""Kaldi's utils/validate_data_dir.sh: checks that a data folder's files are sound and agree."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment.data.audio import parse_segment
from kaldiext.experiment.data.tables import (
    KEYS,
    SPEAKER_ORDER,
    DataTables,
    Table,
    is_positive,
    out_of_speaker_order,
)
from kaldiext.features.spectra import parse_warp
from kaldiext.io.text import keyed_lines, read_text, split_line
from kaldiext.runtime.characters import SPACES, code_point, quote
from kaldiext.runtime.options import BARE, Options
from kaldiext.runtime.problems import Problems


@dataclass(frozen=True, kw_only=True)
class ValidateDataDirOptions(Options):
    no_feats: Annotated[bool, "feats.scp need not be there", BARE] = False
    no_text: Annotated[bool, "text need not be there", BARE] = False
    no_wav: Annotated[bool, "wav.scp need not be there", BARE] = False
    no_spk_sort: Annotated[bool, "the speakers need not be in order", BARE] = False
    non_print: Annotated[bool, "text may hold control characters", BARE] = False


def _expect(test: Callable[[str], object], wanted: str) -> Callable[[str], None]:
    def check(rest: str) -> None:
        if not test(rest):
            raise KaldiError(f"expected {wanted} after the key")

    return check


def _check_words(rest: str, control_characters: bool) -> None:
    forbidden = f"[{SPACES}]" + "|[\0-\x08\x0b-\x1f\x7f-\x9f]" * (not control_characters)
    if found := re.search(forbidden, rest):
        raise KaldiError(f"it holds {code_point(found[0])}")
    if reserved := {"<s>", "</s>", "#0"}.intersection(split_line(rest)):
        raise KaldiError(f"{min(reserved)} cannot be a word")


def _check_segment(rest: str) -> None:
    if parse_segment(split_line(rest))[1][1] < 0:
        raise KaldiError("an end of -1 is for extract-segments alone; give the recording's length")


_ONE_WORD = _expect(lambda rest: len(split_line(rest)) == 1, "one word")
_CHECKS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("utt2spk", "utt2lang", "utt2uniq"), _ONE_WORD),
    **dict.fromkeys(("feats.scp", "cmvn.scp", "vad.scp"), _expect(bool, "a file")),
    **dict.fromkeys(("utt2dur", "reco2dur"), _expect(is_positive, "seconds, above 0,")),
    **dict.fromkeys(("utt2warp", "spk2warp"), parse_warp),
    "wav.scp": _expect(lambda rest: rest and rest[0] != "~", "a command, or a file with no ~,"),
    "spk2utt": _expect(bool, "utterances"),
    "spk2gender": _expect(("m", "f").__contains__, "m or f"),
    "utt2num_frames": _expect(re.compile("0*[1-9][0-9]*").fullmatch, "a count above 0"),
    "reco2file_and_channel": _expect(re.compile(r"\S+\s+[AB1]").fullmatch, "a file, and A or B,"),
    "segments": _check_segment,
}


class _Validator:
    """Reads a data folder's files, and collects every fault in `problems`."""

    def __init__(self, folder: Path, options: ValidateDataDirOptions) -> None:
        self.folder, self.problems = folder, Problems()
        self.tables: dict[str, Table] = {}
        self._lines: dict[str, dict[str, int]] = {}
        self._checks = _CHECKS | dict.fromkeys(
            ("text", "reco2text"), lambda rest: _check_words(rest, options.non_print)
        )

    def add(self, name: str, key: str, cause: str) -> None:
        """Record a fault on the line of `key` in the file `name`."""
        self.problems.add(self.folder / name, self._lines[name][key], cause, quote(key))

    def _check_bytes(self, path: Path) -> None:
        """Record the encodings and line ends that our stages accept, but Kaldi's scripts do not."""
        data, text = path.read_bytes(), read_text(path)
        if b"\r" in data and b"\0" not in data:
            self.problems.add(path, data.count(b"\n", 0, data.index(b"\r")) + 1, "lines end in CR")
        elif data != text.encode("utf-8", "surrogateescape"):
            self.problems.add(path, 1, "it has a byte-order mark, or is in UTF-16 or gzip")
        *lines, last = text.split("\n")
        if last:
            self.problems.add(path, len(lines) + 1, "the last line has no newline")
        for number in (n for n, line in enumerate(lines, 1) if not line.strip()):
            self.problems.add(path, number, "the line is empty")

    def read(self, name: str) -> None:
        """Read the file `name` into `tables`, checking each line and the order of the keys."""
        path, last = self.folder / name, b""
        try:
            rows = list(keyed_lines(path))
        except KaldiError as error:
            return self.problems.add(path, 0, str(error).removeprefix(f"{path}: "))
        self._check_bytes(path)
        table, lines = self.tables.setdefault(name, {}), self._lines.setdefault(name, {})
        for number, key, rest in rows:
            before, last = last, key.encode("utf-8", "surrogateescape")
            if key in table:
                self.problems.add(path, number, "the key appears again", quote(key))
                continue
            table[key], lines[key] = rest, number
            if last < before:
                self.add(name, key, "it is out of order (sort with LC_ALL=C)")
            try:
                self._checks[name](rest)
            except KaldiError as error:
                self.add(name, key, str(error))

    def compare(self, name: str, kind: str) -> None:
        """Check that the file `name` has a line for each key of its `kind`, and no others.

        The kind is utterance, speaker or recording.
        """
        table, home = self.tables[name], "utt2spk"
        owners = DataTables(self.folder, self.tables).owners(kind)
        if kind == "recording" and "segments" in self.tables:
            segments, home = self.tables["segments"].items(), "segments"
            owners = {key: "".join(split_line(rest)[:1]) for key, rest in segments}
        firsts = {owner: key for key, owner in reversed(owners.items())}
        # A recording in which no speech was found still has its transcript.
        for key in (key for key in table if key not in firsts and name != "reco2text"):
            self.add(name, key, f"this {kind} is not in {home}")
        for owner in (owner for owner in reversed(firsts) if owner not in table):
            line, cause = self._lines[home][firsts[owner]], f"this {kind} is not in {name}"
            self.problems.add(self.folder / home, line, cause, quote(owner))

    def compare_speakers(self) -> None:
        """Check that spk2utt gives each speaker the utterances that utt2spk does, in order."""
        groups = DataTables(self.folder, self.tables).by_speaker()
        for speaker, rest in self.tables["spk2utt"].items():
            if speaker in groups and split_line(rest) != groups[speaker]:
                self.add("spk2utt", speaker, "its utterances are not those of utt2spk, in order")


def validate_data_dir(data: Name, options: ValidateDataDirOptions | None = None) -> None:
    """Check that a data folder's files are well formed, sorted, and agree. List every fault."""
    options, folder = options or ValidateDataDirOptions(), Path(data)
    if not folder.is_dir():
        raise KaldiError(f"{folder}: no such folder")
    validator, kinds = _Validator(folder, options), KEYS | {"spk2utt": "speaker"}
    needed = {"utt2spk": "", "spk2utt": "", "wav.scp": ", but there is a segments file"}
    if not (folder / "segments").exists():
        del needed["wav.scp"]
    for name, flag in (("text", "text"), ("feats.scp", "feats"), ("wav.scp", "wav")):
        if not getattr(options, f"no_{flag}"):
            needed.setdefault(name, f" (if that is meant, give --no-{flag})")
    for name in kinds:
        if (folder / name).exists():
            validator.read(name)
        elif name in needed:
            validator.problems.add(folder / name, 0, "no such file" + needed[name])
    speakers = validator.tables.get("utt2spk")
    if speakers == {}:
        validator.problems.add(folder / "utt2spk", 0, "it is empty")
    if speakers:
        for name in list(validator.tables)[1:]:
            validator.compare(name, kinds[name])
        if "spk2utt" in validator.tables:
            validator.compare_speakers()
        for key in () if options.no_spk_sort else out_of_speaker_order(speakers):
            validator.add("utt2spk", key, SPEAKER_ORDER)
    validator.problems.check(
        folder, "fix_data_dir mends the order, the line ends and missing keys."
    )
    assert speakers
    if any(split_line(rest)[3:] for rest in validator.tables.get("segments", {}).values()):
        log.warning(f"{folder / 'segments'} has channels, which Kaldi's scripts refuse")
    count = len(set(speakers.values()))
    if count == 1 and len(speakers) > 1:
        log.warning(f"{folder} has one speaker; if they are unknown, make each utterance its own")
    log.info(f"{folder} is valid: {len(speakers)} utterances of {count} speakers")
