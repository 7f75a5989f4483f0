"""The names of the files that a stage owns in each kind of folder, and how they are replaced.

A stage removes all of its kind's names before it writes, whichever stage or Kaldi script left them,
so a folder that is used twice ends as a fresh one would. Other names are the user's, and stay.
What is removed is backed up, as runtime/replacing.py describes.
"""

import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from kaldiext.base import KaldiError
from kaldiext.runtime.replacing import discard, install, partial_name
from kaldiext.runtime.written import RECORD
from kaldiext.training.checkpoints import clear_iterations

GENDERS = ("f", "m")
#: In a speaker-adaptively trained (SAT) folder, the model for features that have had no fMLLR.
UNADAPTED_MODEL = "final.alimdl"
#: A stage leaves this file beside a model that it trained on speaker-transformed features.
ADAPTED_MARKER = "needs_transforms"
#: In train_tdnn's folder, the model for features that have had no fMPE and no network.
PLAIN_MODEL = "plain.mdl"
LM_WEIGHT = "lm_weight"  #: This file holds a model's best LM weight, if that is unusual.

#: Names are regular expressions in which N stands for a number.
SCORES = (r"[wc]er_N(_.*)?", "scoring", "scoring_kaldi", "score_N(_.*)?")
SPEAKER_TRANSFORMS = (r"(pre_|post_)?trans\.N",)
UBM = (r"(final|N)\.dubm", r"gselect\.N\.gz", r"final\.mat", r"phones\.txt", "num_jobs")
PRONUNCIATIONS = (r"prons\.N\.gz", r"(pron|sil)_(bigram_)?(counts|perutt)(_nowb)?\.(txt|int)")
DECODE = (*SCORES, *SPEAKER_TRANSFORMS, *PRONUNCIATIONS, r"(lat|gselect)\.N\.gz", "num_jobs")
#: A model's files, but for the iterations, which training/checkpoints.py keeps for resuming.
MODEL = (
    *SPEAKER_TRANSFORMS,
    *PRONUNCIATIONS,
    r"(final|full|N)\.(mat|occs|alimdl)",
    r"(ali|fsts|gselect)\.N\.gz",
    "(cmvn|splice|delta)_opts",
    *("tree", r"phones\.txt", "num_jobs", "ngselect", "needs_transforms", "online_cmvn"),
    r"report\.html",
    re.escape(PLAIN_MODEL),
    LM_WEIGHT,
)
#: A lang folder's files, but for the grammar.
LANG = (r"L(_disambig)?\.fst", r"(words|phones|oov)\.(txt|int)", "topo", "phones")
GRAMMAR = (r"G\.(fst|carpa)",)
#: The parts of graphs that Kaldi's mkgraph.sh keeps in a lang folder's tmp.
_GRAPH_PARTS = (r"LG\.fst", r"CLG_N_N\.fst", r"(disambig_)?ilabels_N_N(\.int)?")
GRAPH = (
    r"HCLGa?\.fst",
    r"Ha\.fst",
    r"(words|phones)\.txt",
    "phones",
    "num_pdfs",
    r"disambig_tid\.int",
)
#: What an alignment folder holds beside a MODEL's names.
ALIGNMENTS = (r"pre_ali\.N\.gz", "ctm")
DENLATS = (r"lat\.N(\.N)?\.gz", r"\.done\.N", "dengraph", r"final\.mat", r"phones\.txt", "num_jobs")
#: What select_confident adds to a model's folder. Lattices from anywhere else are left alone.
SELECTION = (r"lat\.N\.gz", "confidences")
DATA = (
    r"(feats|cmvn|wav|vad)\.scp",
    "(utt|spk|reco)2(spk|utt|gender|dur|num_frames|lang|uniq|warp|file_and_channel|text)",
    *("text", "segments", "frame_shift", "stm", "glm", "splitN(utt)?"),
)


def literally(name: str) -> str:
    """Return the pattern that matches exactly this name, even if it has an N."""
    return re.escape(name).replace("N", r"\x4e")


def decode_names(folder: Path, transform_dir: Path | None) -> set[str]:
    """Return the patterns of the files that a decode replaces in `folder`.

    A decode that takes its speakers' transforms from its own folder leaves them there.
    """
    keeps = transform_dir is not None and os.path.samefile(transform_dir, folder)
    return set(DECODE) - set(SPEAKER_TRANSFORMS if keeps else ())


def matching(folder: Path, names: Iterable[str]) -> list[Path]:
    """Return the folder's entries that match a pattern of `names`, in which N is any number."""
    pattern = re.compile("|".join(names).replace("N", "[0-9]+"))
    return sorted(path for path in folder.iterdir() if pattern.fullmatch(path.name))


def remove(folder: Path, names: Iterable[str]) -> None:
    """Remove the folder's entries that match a pattern of `names`, backing up the user's."""
    for path in matching(folder, names):
        discard(path)


def _remove_if_empty(folder: Path) -> None:
    if {path.name for path in folder.iterdir()} <= {RECORD}:
        discard(folder)


def clear_lang(folder: Path, names: Iterable[str]) -> None:
    """Remove these names from a lang folder, and the parts of graphs that were made from it."""
    folder.mkdir(parents=True, exist_ok=True)
    remove(folder, names)
    if (parts := folder / "tmp").is_symlink():
        discard(parts)
    elif parts.is_dir():
        remove(parts, _GRAPH_PARTS)
        _remove_if_empty(parts)


def gender_dirs(model_dir: Path) -> dict[str, Path]:
    """Return the folders in which train_disc_map --per-gender put a model, by gender."""
    folders = {gender: model_dir / f"gender_{gender}" for gender in GENDERS}
    return {gender: path for gender, path in folders.items() if any(path.glob("*.mdl"))}


def clear_model(
    folder: Path, keep_iterations: bool = False, keep_genders: Iterable[str] = ()
) -> None:
    """Remove a model's files from a folder, and its genders' models other than `keep_genders`.

    final.mdl goes first, because it marks a complete folder.
    """
    discard(folder / "final.mdl")
    if not keep_iterations:
        clear_iterations(folder)
    remove(folder, MODEL + (SELECTION if (folder / "confidences").exists() else ()))
    for gender in set(GENDERS) - set(keep_genders):
        if (path := folder / f"gender_{gender}").is_symlink():
            discard(path)
        elif path.is_dir():
            clear_model(path)
            for log in path.glob("log/*.log"):
                log.unlink()
            remove(path, ("log", r"\.lock"))
            _remove_if_empty(path)  # The user's decodes stay.


def check_apart(target: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output folder whose replacement would take an input with it."""
    for source in inputs:
        if not source.is_dir():
            raise KaldiError(f"{source}: no such folder")
        for folder in (target, *gender_dirs(target).values()):
            if folder.exists() and os.path.samefile(source, folder):
                raise KaldiError(f"{folder}: the output folder is also an input; choose another")


def copy_file(source: Path, target: Path) -> None:
    """Copy `source` if it exists, whole or not at all."""
    if source.exists() and source.resolve() != target.parent.resolve() / target.name:
        shutil.copyfile(source, partial := partial_name(target))
        try:
            install(partial, target)
        finally:
            partial.unlink(missing_ok=True)


def move_files(source: Path, target: Path) -> None:
    """Move all that a scratch folder holds into `target`. final.mdl comes last."""
    target.mkdir(parents=True, exist_ok=True)
    for path in sorted(source.iterdir(), key=lambda path: (path.name == "final.mdl", path)):
        if path.is_dir() and not path.is_symlink():
            move_files(path, target / path.name)
        elif path.lstat().st_dev == target.stat().st_dev:
            install(path, target / path.name)
        else:
            copy_file(path, target / path.name)
