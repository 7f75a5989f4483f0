"""Folders that hold a model, and the files that describe its features."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError
from kaldiext.experiment.outputs import (
    ADAPTED_MARKER,
    ALIGNMENTS,
    LM_WEIGHT,
    UBM,
    UNADAPTED_MODEL,
    clear_model,
    copy_file,
    literally,
    remove,
)
from kaldiext.experiment.splits import write_speaker_transforms
from kaldiext.experiment.workspace import Workspace
from kaldiext.features.pipeline import FEATURE_FILES, Features
from kaldiext.features.spliced import Spliced
from kaldiext.io.tables import write_object
from kaldiext.io.text import write_text
from kaldiext.models.acoustic import read_transitions
from kaldiext.models.diagonal import DiagGmm
from kaldiext.runtime.replacing import discard


def model_dir_of(decode_dir: Path) -> Path:
    """Return the folder of a decode's model, which as in Kaldi is the decoding folder's parent."""
    return decode_dir.parent if decode_dir.name not in ("", "..") else decode_dir.resolve().parent


def check_same_tree(transitions: _core.TransitionModel, path: Path, other: Path) -> None:
    """Refuse `transitions`, from `path`, unless its transition-ids are those of model `other`."""
    theirs = read_transitions(other)
    if not (
        np.array_equal(transitions.pdfs, theirs.pdfs)
        and np.array_equal(transitions.phones, theirs.phones)
    ):
        raise KaldiError(
            f"{path}: its transition-ids are not those of {other}: it comes from another system"
        )


def copy_description(source: Path, target: Path, *more: str) -> None:
    """Copy what decoders expect beside a model, and then the files `more`, where they exist."""
    names = "tree", "final.occs", UNADAPTED_MODEL, "ngselect", LM_WEIGHT, *FEATURE_FILES, *more
    for name in names:
        copy_file(source / name, target / name)


def write_projection(folder: Path, projection: Spliced) -> None:
    """Write final.mat and splice_opts, in place of whatever deltas or LDA the folder describes."""
    write_object(folder / "final.mat", projection.matrix)
    options = f"--left-context={projection.left} --right-context={projection.right}\n"
    write_text(folder / "splice_opts", options)
    discard(folder / "delta_opts")


def publish_ubm(space: Workspace, ubm: DiagGmm, ali_dir: Path, lang: Path, jobs: int) -> None:
    """Publish a UBM as final.dubm, beside the alignments' final.mat and the lang's phones.txt."""
    staged = space.staging()
    copy_file(ali_dir / "final.mat", staged / "final.mat")
    copy_file(lang / "phones.txt", staged / "phones.txt")
    space.publish(UBM, staged, jobs)
    ubm.write(space.folder / "final.dubm")


def publish_alignments(
    space: Workspace, staged: Path, lang: Path, features: Features, shares: list[list[str]],
    transforms: Mapping[str, Array] | None,
) -> None:  # fmt: skip
    """Publish the alignments in `staged`, beside a copy of the system that made them."""
    more = "full.mat", "final.fmpe", "final.mdl", ADAPTED_MARKER
    copy_description(features.model_dir, staged, *more)
    copy_file(lang / "phones.txt", staged / "phones.txt")
    if transforms is None:  # The folder must not claim to need transforms that it has not got.
        remove(staged, [literally(UNADAPTED_MODEL), ADAPTED_MARKER])
    else:
        write_speaker_transforms(staged, "trans.{}", transforms, features.speakers, shares)
    clear_model(space.folder)
    space.publish(ALIGNMENTS, staged, len(shares))
