"""The inputs that training stages share: data, lang and an alignment folder."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldiext.base import KaldiError, Name
from kaldiext.criteria import Criterion
from kaldiext.io.text import job_files, write_text
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.diagonal import DiagGmm
from kaldiext.stages.lang import Lang
from kaldiext.stages.workspace import Workspace, copy_file, require_files
from kaldiext.training.loading import Source
from kaldiext.transforms.frontend import ADAPTED_MARKER, FEATURE_FILES, needs_transforms


class Inputs:
    """Checks all that can be checked without reading the corpus."""

    def __init__(
        self,
        data: Name,
        lang: Name,
        ali_dir: Name,
        lattice_dirs: Sequence[Name] = (),
        aligned: bool = True,
    ) -> None:
        self.data, self.ali_dir = Path(data), Path(ali_dir)
        self.lattice_dirs = [Path(folder) for folder in lattice_dirs]
        self.folders = [self.data, Path(lang), self.ali_dir, *self.lattice_dirs]
        require_files(self.data / "feats.scp", self.data / "utt2spk", self.ali_dir / "final.mdl")
        self.lang = Lang(Path(lang))
        self.ali_files = job_files(self.ali_dir, "ali.{}.gz") if aligned else []
        self.lattice_files = [tuple(job_files(folder, "lat.{}.gz")) for folder in self.lattice_dirs]
        self.model = AcousticModel.read(self.ali_dir / "final.mdl")
        self.lang.check(
            self.model.transitions, self.ali_dir / "final.mdl", self.ali_dir, *self.lattice_dirs
        )
        self.adapted = any(self.ali_dir.glob("trans.[0-9]*"))
        if needs_transforms(self.ali_dir) and not self.adapted:
            raise KaldiError(
                f"{self.ali_dir / 'trans.1'}: no such file, but the model is speaker-adaptively "
                "trained (SAT) and needs its transforms"
            )

    def ubm(self, folder: Path) -> DiagGmm:
        ubm = DiagGmm.read(folder / "final.dubm")
        if ubm.dim != self.model.gmm.dim:
            raise KaldiError(
                f"{folder / 'final.dubm'}: the UBM has dimension {ubm.dim}, "
                f"but the model has {self.model.gmm.dim}"
            )
        return ubm

    def sources(
        self, space: Workspace, criterion: Criterion | None = None, **changes: Any
    ) -> list[Source]:
        """One for each set of lattices, or one without lattices if there is no criterion."""
        source = Source(
            self.data,
            self.ali_dir,
            self.ali_dir if self.adapted else None,
            self.model.transitions,
            self.model.gmm.dim,
            space.alignments(self.ali_dir) if self.ali_files else None,
            criterion=criterion,
            jobs=len(self.ali_files) or 1,
        )
        source = replace(source, **changes)
        return (
            [replace(source, lattice_files=files) for files in self.lattice_files]
            if criterion
            else [source]
        )

    def files(self) -> list[Path]:
        """Those that a result depends on, other than through the features."""
        lattices = [path for files in self.lattice_files for path in files]
        return [self.ali_dir / "final.mdl", *self.ali_files, *lattices]

    def carry_over(self, folder: Path) -> None:
        """Copy what decoders and later stages expect beside a model."""
        for name in ("tree", "final.occs", "final.alimdl", *FEATURE_FILES):
            copy_file(self.ali_dir / name, folder / name)
        copy_file(self.lang.folder / "phones.txt", folder / "phones.txt")
        write_text(folder / "num_jobs", f"{len(self.ali_files) or 1}\n")
        if self.adapted:
            write_text(folder / ADAPTED_MARKER, "The model takes speaker-transformed features.\n")
        else:
            (folder / ADAPTED_MARKER).unlink(missing_ok=True)
