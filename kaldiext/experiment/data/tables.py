"""A data folder as tables of text, to be cut, joined and written again."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from kaldiext.base import KaldiError, log
from kaldiext.experiment import outputs
from kaldiext.experiment.data.writing import kaldi_order, write_sorted
from kaldiext.experiment.front_ends import FRONT_ENDS
from kaldiext.experiment.workspace import require_files
from kaldiext.io.text import keyed_lines, read_lines, split_line, spreadsheet_words, write_text
from kaldiext.io.transcripts import part_key
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import quote, split_at_spaces
from kaldiext.runtime.replacing import discard

#: What the keys of each file are. Without `segments`, a recording is an utterance.
KEYS = {
    **dict.fromkeys(
        ("utt2spk", "text", "feats.scp", "vad.scp", "segments", "utt2dur", "utt2num_frames"),
        "utterance",
    ),
    **dict.fromkeys(("utt2lang", "utt2uniq", "utt2warp"), "utterance"),
    **dict.fromkeys(("cmvn.scp", "spk2gender", "spk2warp"), "speaker"),
    **dict.fromkeys(("wav.scp", "reco2dur", "reco2file_and_channel", "reco2text"), "recording"),
}
_MAY_BE_PARTIAL = ("vad.scp", "utt2uniq", "utt2warp", "spk2warp")
Table = dict[str, str]  # A key, and the rest of its line.


def _mended(key: str, rest: str, known: Collection[str] | None) -> tuple[str, str]:
    """Return a line's key and rest, parting them again at any Unicode space or CSV comma.

    `known` holds the keys to expect, and is None for utt2spk.
    """
    if known is None:  # Two words are wanted.
        line = f"{key} {rest}"
        ways = [split_line(line), split_at_spaces(line), spreadsheet_words(line)]
        key, *words = next((row for row in ways if len(row) == 2), ways[0])
        return key, " ".join(words)
    if key not in known:
        ways = [part_key([key, rest], known), spreadsheet_words(f"{key} {rest}") or [""]]
        for first, *words in ways:
            if first in known:
                return first, " ".join(words).strip()
    return key, rest


def _read(path: Path, known: Collection[str] | None, on_clash: Callable[[str], None]) -> Table:
    table: Table = {}
    for number, key, rest in keyed_lines(path):
        key, rest = _mended(key, rest, known)
        if known is None and len(split_line(rest)) != 1:
            raise KaldiError(f"{path}:{number}: key {quote(key)}: expected one speaker")
        if table.setdefault(key, rest) != rest:
            on_clash(f"{path}:{number}: key {quote(key)} appears again, with another value")
    if known is None:
        return table
    return Vocabulary(known, "the folder's other files").rekey(table, path)


def _refuse(message: str) -> None:
    raise KaldiError(message)


@dataclass(frozen=True)
class DataTables:
    """A data folder's tables in memory, by file name. `kinds` says what each one's keys are."""

    folder: Path
    tables: dict[str, Table]
    kinds: dict[str, str] = field(default_factory=lambda: KEYS)

    @classmethod
    def read(
        cls, folder: Path, kinds: dict[str, str] = KEYS, on_clash: Callable[[str], None] = _refuse,
        speakers: Table | None = None,
    ) -> "DataTables":  # fmt: skip
        """Read the tables that a data folder has. `speakers` serves if it has no utt2spk.

        `on_clash` is told of a key with two different lines. If it returns, the first is kept.
        """
        if speakers is None or (folder / "utt2spk").exists():
            require_files(folder / "utt2spk")
            speakers = _read(folder / "utt2spk", None, on_clash)
        self = cls(folder, {"utt2spk": speakers}, kinds)
        for name, kind in (KEYS | kinds).items():  # segments comes before the recordings.
            if name not in self.tables and (folder / name).exists():
                self.tables[name] = _read(folder / name, self.keys(kind), on_clash)
        return self

    @property
    def speakers(self) -> Table:
        """The speaker of each utterance, which is the table utt2spk."""
        return self.tables["utt2spk"]

    def owners(self, kind: str) -> Table:
        """Return each utterance's key in tables of a `kind`: utterance, speaker or recording."""
        if kind == "speaker":
            return self.speakers
        segments = self.tables.get("segments") if kind == "recording" else None
        if segments is None:
            return {key: key for key in self.speakers}
        return {key: "".join(split_line(segments.get(key, ""))[:1]) for key in self.speakers}

    def keys(self, kind: str) -> set[str]:
        """Return the keys that the tables of a `kind` should have."""
        return set(self.owners(kind).values())

    def by_speaker(self) -> dict[str, list[str]]:
        """Return each speaker's utterances, as in spk2utt, with both in Kaldi's order."""
        groups: dict[str, list[str]] = {}
        for key in kaldi_order(self.speakers):
            groups.setdefault(self.speakers[key], []).append(key)
        return {speaker: groups[speaker] for speaker in kaldi_order(groups)}

    def subset(self, utterances: Iterable[str]) -> "DataTables":
        """Return the tables for these utterances alone, in time proportional to their number."""
        speakers = {key: self.speakers[key] for key in utterances}
        part = replace(self, tables=self.tables | {"utt2spk": speakers})
        keys = {kind: part.keys(kind) for kind in set(self.kinds.values())}
        tables = {
            name: {key: table[key] for key in keys[self.kinds[name]] if key in table}
            for name, table in self.tables.items()
        }
        return replace(self, tables=tables)

    def write_tables(self, target: Path) -> None:
        """Write every table, and spk2utt, into the folder `target`."""
        for name, table in self.tables.items():
            write_sorted(target / name, table)
        write_sorted(target / "spk2utt", {s: " ".join(own) for s, own in self.by_speaker().items()})

    def write(self, target: Path, sources: Sequence[Path]) -> None:
        """Write a whole data folder, in place of any data that `target` held.

        Files that are not tables, such as frame_shift and stm, come from the folders `sources`.
        """
        target.mkdir(parents=True, exist_ok=True)
        outputs.remove(target, outputs.DATA)
        self.write_tables(target)
        for name in ("frame_shift", "glm", *(f"conf/{kind}.conf" for kind in FRONT_ENDS)):
            discard(target / name)
            for path in [each / name for each in sources if (each / name).exists()][:1]:
                (target / name).parent.mkdir(exist_ok=True)
                outputs.copy_file(path, target / name)
        if sources and all((each / "stm").exists() for each in sources):
            files = self.tables.get("reco2file_and_channel", {}).values()
            names = self.keys("recording") | {split_line(rest)[0] for rest in files if rest}
            lines = (line for each in sources for line in read_lines(each / "stm"))
            kept = (x for x in lines if x.startswith(";;") or split_line(x)[0] in names)
            write_text(target / "stm", "".join(line + "\n" for line in kept))

    def consistent(self) -> "DataTables":
        """Return the subset of utterances that every table has, and warn of what each one lacks."""
        kept = dict.fromkeys(self.speakers)
        for name, table in self.tables.items():
            if name not in KEYS or name.startswith("reco2"):
                continue  # Kaldi's script drops no utterance for these.
            owners, sizes = self.owners(self.kinds[name]), name in ("utt2dur", "utt2num_frames")
            lost = [
                key
                for key in kept
                if owners[key] not in table or (sizes and not is_positive(table[key]))
            ]
            stay = name in _MAY_BE_PARTIAL  # Nor for these.
            if lost:
                log.warning(
                    f"{self.folder / name} has nothing for {len(lost)} utterances, which "
                    f"{'stay' if stay else 'are left out'}. The first is {quote(lost[0])}"
                )
            for key in () if stay else lost:
                del kept[key]
        if not kept:
            raise KaldiError(f"{self.folder}: no utterance has a line in every file")
        result = self.subset(kept)
        if stray := out_of_speaker_order(result.speakers):
            raise KaldiError(f"{self.folder / 'utt2spk'}, key {quote(stray[0])}: {SPEAKER_ORDER}")
        return result


SPEAKER_ORDER = (
    "sorting by utterance does not sort by speaker; start each utterance's key with its speaker's"
)


def out_of_speaker_order(speakers: Table) -> list[str]:
    """Return the utterances whose speaker sorts before that of the utterance before them."""
    keys = kaldi_order(speakers)
    names = [speakers[key].encode("utf-8", "surrogateescape") for key in keys]
    return [key for key, a, b in zip(keys[1:], names, names[1:], strict=False) if a > b]


def is_positive(text: str) -> bool:
    """Say whether the text is a finite number above 0."""
    try:
        return 0 < float(text) < float("inf")
    except ValueError:
        return False
