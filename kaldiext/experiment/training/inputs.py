"""The inputs that training stages share: data, lang, alignments, lattices and a starting system."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError, Name
from kaldiext.corpus.loading import CorpusSource
from kaldiext.criteria.criterion import Criterion
from kaldiext.experiment.loading import Experiment
from kaldiext.experiment.models import check_same_tree, copy_description
from kaldiext.experiment.outputs import ADAPTED_MARKER, UNADAPTED_MODEL, clear_model, copy_file
from kaldiext.experiment.splits import (
    job_paths,
    keys_of,
    regroup,
    split_data,
    write_speaker_transforms,
)
from kaldiext.experiment.workspace import StageOptions, Workspace, require_files
from kaldiext.features.speakers import read_speaker_transforms, read_speakers
from kaldiext.io.tables import read_object
from kaldiext.io.text import job_files, write_text
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.diagonal import DiagGmm
from kaldiext.runtime.replacing import discard
from kaldiext.system.lang import Lang


@dataclass(frozen=True, kw_only=True)
class SourceOptions(StageOptions):
    """The options of a stage that can start from another model than the alignments'."""

    source_dir: Annotated[
        str,
        "start from this folder's final.mdl, on top of its final.fmpe if it has one; by default "
        "<ali-dir>'s",
    ] = ""

    def source_path(self, ali_dir: Name) -> Path:
        """Return the folder of the starting model: --source-dir, or else `ali_dir`."""
        return Path(self.source_dir or ali_dir)


class Inputs:
    """The inputs of a stage that trains a model further, checked before the corpus is read.

    With a `source_dir`, the model comes from there, and its transform, if any, is `base`. With
    none, as in Kaldi's scripts, the model is the alignment folder's, and there is no base.
    """

    def __init__(
        self,
        data: Name,
        lang: Name,
        ali_dir: Name,
        lattice_dirs: Sequence[Name] = (),
        aligned: bool = True,
        source_dir: Path | None = None,
    ) -> None:
        self.data, self.ali_dir = Path(data), Path(ali_dir)
        self.model_dir = source_dir or self.ali_dir
        self.lattice_dirs = [Path(folder) for folder in lattice_dirs]
        self.folders = [self.data, Path(lang), self.ali_dir, self.model_dir, *self.lattice_dirs]
        path = self.model_dir / "final.mdl"
        require_files(self.data / "feats.scp", self.data / "utt2spk", path)
        self.lang = Lang(Path(lang))
        self.ali_files = job_files(self.ali_dir, "ali.{}.gz") if aligned else []
        self.lattice_files = [tuple(job_files(folder, "lat.{}.gz")) for folder in self.lattice_dirs]
        if source_dir is None and (self.ali_dir / "final.fmpe").exists():
            raise KaldiError(
                f"{self.ali_dir}: its model takes fMPE features, which this stage does not apply"
            )
        trained = Experiment(self.model_dir).load()
        system = trained.systems.final()
        if system.has_network_stream:
            raise KaldiError(
                f"{self.model_dir}: nothing can be trained on top of train_tdnn's system; start "
                "from the one that it was trained beside"
            )
        self.model, self.base = system.model, system.transform
        self.lang.check(self.model.transitions, path, *self.folders[2:])
        if self.model_dir != self.ali_dir and (self.ali_dir / "final.mdl").exists():
            check_same_tree(self.model.transitions, path, self.ali_dir / "final.mdl")
        self.adapted = any(self.ali_dir.glob("trans.[0-9]*"))
        if trained.needs_transforms and not self.adapted:
            raise KaldiError(
                f"{self.ali_dir / 'trans.1'}: no such file, but the model is speaker-adaptively "
                "trained (SAT) and needs its transforms"
            )

    def ubm(self, folder: Path) -> DiagGmm:
        """Read a folder's final.dubm, and refuse it unless it has the model's dimension."""
        ubm, dim = DiagGmm.read(path := folder / "final.dubm"), self.model.gmm.dim
        if ubm.dim != dim:
            raise KaldiError(f"{path}: the UBM has dimension {ubm.dim}, but the model has {dim}")
        return ubm

    def pdf_counts(self) -> Array:
        """Return each pdf's frames from final.occs, or equal counts if there is no such file."""
        path, pdfs = self.model_dir / "final.occs", self.model.gmm.num_pdfs
        counts = read_object(path, "double-vector") if path.exists() else np.ones(pdfs)
        if len(counts) != pdfs or not (np.isfinite(counts).all() and counts.min() >= 0):
            raise KaldiError(f"{path}: expected a count for each of the model's {pdfs} pdfs")
        return counts

    def sources(
        self, space: Workspace, criterion: Criterion | None = None, **changes: Any
    ) -> list[CorpusSource]:
        """Return a corpus source for each set of lattices, or with no criterion, one without any.

        `changes` set fields of each source.
        """
        by_word = criterion is not None and criterion.accuracy == "word"
        source = CorpusSource(
            self.data,
            self.model_dir,
            self.ali_dir if self.adapted else None,
            self.model.transitions,
            self.model.gmm.dim,
            space.alignments(self.ali_dir) if self.ali_files else None,
            criterion=criterion,
            lexicon=self.lang.lexicon() if by_word else None,
            transcripts=self.lang.transcripts(self.data) if by_word else None,
            jobs=len(self.ali_files) or 1,
            base=self.base,
        )
        source = replace(source, **changes)
        if not criterion:
            return [source]
        return [replace(source, lattice_files=files) for files in self.lattice_files]

    def files(self) -> list[Path]:
        """Return the input files that a result depends on, other than through the features."""
        system = "final.mdl", "final.fmpe", "final.occs", "ngselect"
        words = "words.txt", "phones/word_boundary.int", "phones/align_lexicon.int"
        paths = [self.model_dir / name for name in system]
        paths += (self.lang.folder / name for name in words)
        lattices = [path for files in self.lattice_files for path in files]
        return [*paths, self.data / "text", *self.ali_files, *lattices]

    @cached_property
    def speakers(self) -> dict[str, str]:
        """The speaker of each utterance, from utt2spk."""
        return read_speakers(self.data)

    def shares(self) -> list[list[str]]:
        """Return each job's utterances, for a folder that is to serve as an <ali-dir>."""
        return split_data(self.speakers, len(self.ali_files))

    def carry_over(
        self, folder: Path, ngselect: int | None = None, alignments: bool = False
    ) -> None:
        """Copy what decoders and later stages expect beside a model, into a cleared folder.

        With `alignments`, the folder can serve as a later stage's <ali-dir>.
        """
        copy_description(self.model_dir, folder)
        copy_file(self.lang.folder / "phones.txt", folder / "phones.txt")
        if ngselect:
            write_text(folder / "ngselect", f"{ngselect}\n")
        if self.adapted:
            write_text(folder / ADAPTED_MARKER, "The model takes speaker-transformed features.\n")
        jobs = len(self.ali_files) or 1
        if alignments:
            shares = self.shares()
            jobs, keys = len(shares), {p: keys_of(p, _core.Kind.INT_VECTOR) for p in self.ali_files}
            regroup(keys, "alignment", shares, job_paths(folder, "ali.{}.gz", jobs))
            if any(self.ali_dir.glob("trans.[0-9]*")):
                transforms = read_speaker_transforms(self.ali_dir)
                write_speaker_transforms(folder, "trans.{}", transforms, self.speakers, shares)
        write_text(folder / "num_jobs", f"{jobs}\n")

    @contextmanager
    def replacing(
        self, folder: Path, model: AcousticModel, keep_genders: Sequence[str] = ()
    ) -> Iterator[None]:
        """Replace the folder's model with `model`, which has new Gaussians.

        final.mdl is written last, after any files that the block writes.
        """
        clear_model(folder, keep_genders=keep_genders)
        self.carry_over(folder, alignments=True)
        discard(folder / UNADAPTED_MODEL)
        if self.base:
            self.base.write(folder / "final.fmpe")
        yield
        model.write(folder / "final.mdl")
