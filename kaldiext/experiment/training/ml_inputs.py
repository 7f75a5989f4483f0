"""What an ML stage reads: the data, the lang folder, and any earlier system's alignments."""

from pathlib import Path

import numpy as np

from kaldiext.base import Array, KaldiError, Name
from kaldiext.experiment.phone_files import read_phone_sets
from kaldiext.experiment.splits import split_data, split_exactly
from kaldiext.experiment.workspace import require_files
from kaldiext.features.speakers import read_speakers
from kaldiext.io.text import job_files, read_map, read_text, to_int
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime.journal import Journal
from kaldiext.system.lang import Lang

_LANG_FILES = ("L.fst", "topo", "words.txt", "oov.int")
_PHONE_FILES = ("sets.int", "roots.int", "extra_questions.int", "disambig.int")


def _read_phone_map(path: Path) -> list[int]:
    pairs = {to_int(old, path): to_int(new, path) for old, new in read_map(path).items()}
    if not pairs or max(pairs) > 1 << 20:
        raise KaldiError(f"{path}: expected lines of an old phone's id and a new one's")
    return [pairs.get(phone, 0) for phone in range(max(pairs) + 1)]


class MlInputs:
    """The inputs of an ML stage, checked as far as they can be without reading the corpus.

    With no `ali_dir`, there are `jobs` jobs. `phone_map` names a file that maps the alignments'
    phones to the lang's.
    """

    def __init__(
        self, data: Name, lang: Name, ali_dir: Name | None, jobs: int = 0, phone_map: str = ""
    ) -> None:
        self.data, self.ali_dir = Path(data), None if ali_dir is None else Path(ali_dir)
        self.files = [Path(lang, name) for name in _LANG_FILES]
        self.files += [*(Path(lang, "phones", name) for name in _PHONE_FILES), self.data / "text"]
        require_files(self.data / "feats.scp", self.data / "utt2spk", *self.files)
        self.lang, self.phone_sets = Lang(Path(lang)), read_phone_sets(Path(lang))
        self.files += (Path(lang, f"phones/{name}.csl") for name in ("silence", "context_indep"))
        self.folders, self.speakers = [self.data, Path(lang)], read_speakers(self.data)
        self.phone_map = _read_phone_map(Path(phone_map)) if phone_map else []
        self.transitions = None  #: The alignments' transition model.
        if self.ali_dir is None:
            self.shares = split_exactly(self.speakers, jobs, self.data)
            return
        require_files(model := self.ali_dir / "final.mdl")
        self.transitions, archives = read_transitions(model), job_files(self.ali_dir, "ali.{}.gz")
        if phone_map:
            known = self.lang.phones.values()
            mapped = {p for p in np.flatnonzero(self.phone_map) if self.phone_map[p] in known}
            if absent := set(self.transitions.phones[1:]) - mapped:
                raise KaldiError(f"{phone_map}: it leads phone {min(absent)} to none of {lang}")
            self.files.append(Path(phone_map))
        else:
            self.lang.check(self.transitions, model, self.ali_dir)
        self.folders.append(self.ali_dir)
        self.files += [model, *archives, self.ali_dir / "tree"]
        self.files += sorted(self.ali_dir.glob("trans.*"))
        self.shares = split_data(self.speakers, len(archives))

    def id_weights(self, silence_weight: float) -> Array:
        """Return the weight of a frame for each transition-id: `silence_weight`, or else 1."""
        assert self.transitions
        phones = self.transitions.phones
        phones = np.take(self.phone_map, phones) if self.phone_map else phones
        return np.where(np.isin(phones, self.lang.silence), silence_weight, 1)

    def warn_of_normalisation(self, cmvn_opts: str, journal: Journal) -> None:
        """Warn if only the alignments have cmvn_opts. As in Kaldi, those are not inherited."""
        assert self.ali_dir
        path = self.ali_dir / "cmvn_opts"
        if not cmvn_opts and path.exists() and read_text(path).strip():
            journal.warn(f"{path} is not carried over; give --cmvn-opts to keep it")
