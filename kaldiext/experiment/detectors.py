"""Making the speech detector's GMMs from an experiment's model and alignments."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Ints, KaldiError, about
from kaldiext.experiment.models import check_same_tree
from kaldiext.io.tables import entries, read_object
from kaldiext.io.text import job_files, read_symbols
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.search.speech import speech_and_silence

_MOST_ALIGNMENTS = 5000


class UnknownSilence(KaldiError):
    """The error for a model's folder that does not show which of its phones is the silence."""


def _alignments(path: Path, transitions: _core.TransitionModel) -> Iterator[Ints]:
    """Yield the alignments beside the model at `path`, or else those in <model-dir>_ali."""
    for folder in (path.parent, Path(f"{path.parent.resolve()}_ali")):
        if (folder / "ali.1.gz").exists():
            check_same_tree(transitions, path, folder / "final.mdl")
            for file in job_files(folder, "ali.{}.gz"):
                for key, ids in entries(file, Kind.INT_VECTOR):
                    with about(f"{file}, key {key!r}"):
                        _core.check_transition_ids(transitions, ids)
                    yield ids
            return


def _silence(folder: Path, edges: Ints) -> list[int]:
    """Return the phones named sil, or else the commonest of `edges`, which bound utterances."""
    names = read_symbols(folder / "phones.txt") if (folder / "phones.txt").exists() else {}
    if found := [phone for name, phone in names.items() if name.lower().strip("<>[]") == "sil"]:
        return found
    if not len(edges):
        raise UnknownSilence(
            f"{folder}: nothing in it shows the silence phone; give --silence-phones"
        )
    return [int(np.bincount(edges).argmax())]


def speech_gmm_of(path: Path, silence: Sequence[int] = ()) -> DiagGmm:
    """Merge the Gaussians of the model at `path` into mixtures for silence and for speech.

    The folder's alignments weight the pdfs. A folder without any has their counts in final.occs.
    """
    model, folder = AcousticModel.read(path), path.parent
    transitions, counts, edges = model.transitions, np.zeros(model.gmm.num_pdfs), list[int]()
    for ids in islice(_alignments(path, transitions), _MOST_ALIGNMENTS):
        counts += np.bincount(transitions.pdfs[ids], minlength=len(counts))
        edges += [*ids[:1], *ids[-1:]]
    if not edges and (folder / "final.occs").exists():
        counts = read_object(folder / "final.occs", "vector")
        if len(counts) != model.gmm.num_pdfs:
            raise KaldiError(f"{folder / 'final.occs'}: its pdfs are not those of {path}")
    silence = silence or _silence(folder, transitions.phones[edges])
    silent = np.zeros(len(counts), bool)
    silent[transitions.pdfs[1:][np.isin(transitions.phones[1:], silence)]] = True
    with about(path):
        if silent.all() or not silent.any():
            raise KaldiError(f"the silence phones, {list(silence)}, must be some of its phones")
        return speech_and_silence(diagonal(model.gmm), counts, silent)
