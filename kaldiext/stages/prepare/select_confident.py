"""The select_confident command, which turns a decode of untranscribed speech into training data."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext.base import Ints, KaldiError, Name
from kaldiext.corpus.skipped import check_skipped
from kaldiext.experiment import outputs
from kaldiext.experiment.data.writing import kaldi_order, write_subsets
from kaldiext.experiment.decodes.lattices import read_lattices
from kaldiext.experiment.models import copy_description, model_dir_of
from kaldiext.experiment.outputs import ADAPTED_MARKER
from kaldiext.experiment.splits import keys_of, regroup
from kaldiext.experiment.workspace import StageOptions, require_files, workspace
from kaldiext.features.speakers import read_speaker_transforms, read_speakers
from kaldiext.io.tables import TableWriter
from kaldiext.io.text import job_files, write_lists
from kaldiext.io.transcripts import read_transcripts
from kaldiext.io.values import KindName, kind_named
from kaldiext.runtime.options import FRACTION, POSITIVE
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.skips import SkipLog
from kaldiext.scoring.confusion import decode_words
from kaldiext.system.lang import Words

_Entry = tuple[Path, str, _core.Lattice]  # An archive, a key in it, and that key's lattice.


@dataclass(frozen=True, kw_only=True)
class SelectConfidentOptions(StageOptions):
    threshold: Annotated[
        float, "keep utterances whose words' mean confidence is at least this", FRACTION
    ] = 0.9
    lmwt: Annotated[float, "LM weight of the hypotheses", POSITIVE] = 12.0
    add_data: Annotated[str, "a transcribed data folder to put in as well"] = ""
    add_ali: Annotated[str, "its alignments"] = ""
    add_lats: Annotated[
        str, "its denominator lattices, if discriminative training is to follow"
    ] = ""
    keeps_caches = sends_jobs = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.add_data) != bool(self.add_ali) or (self.add_lats and not self.add_data):
            raise KaldiError("--add-data and --add-ali go together, and --add-lats needs them")


def _merge(own: Path, kind: KindName, added: str, keys: list[str], target: Path) -> None:
    """Write one archive in the order of `keys`, from `own` and those in any folder `added`."""
    files = [*(job_files(Path(added), own.name.replace("1", "{}")) if added else []), own]
    regroup({path: keys_of(path, kind_named(kind)) for path in files}, kind, [keys], [target])


def select_confident(
    data: Name, lang: Name, decode_dir: Name, new_data_dir: Name, new_ali_dir: Name,
    options: SelectConfidentOptions | None = None,
) -> list[str]:  # fmt: skip
    """Keep a decode's confident hypotheses, as a data folder and an alignment folder.

    The model is the one in the parent of <decode-dir>. The alignment folder also gets the kept
    lattices, so it serves as a <denlat-dir> too. The new transcripts are the model's own labels.
    """
    options = options or SelectConfidentOptions()
    data, decode_dir, new_data = Path(data), Path(decode_dir), Path(new_data_dir)
    model_dir = model_dir_of(decode_dir)
    words = Words(Path(lang))
    known = read_speakers(data)
    require_files(model_dir / "final.mdl", data / "feats.scp")
    added = [Path(name) for name in (options.add_data, options.add_ali, options.add_lats) if name]
    if new_data.resolve() in (folder.resolve() for folder in (data, *added)):
        raise KaldiError(f"{new_data}: the output folder is also an input; choose another")
    inputs = [data, Path(lang), decode_dir, model_dir, *added]
    with workspace("select_confident", new_ali_dir, options, inputs) as space:
        skips, text, confidences = SkipLog(space.journal.warn), {}, {}

        def if_confident(entry: _Entry) -> tuple[str, _core.Lattice, Ints] | None:
            path, key, lattice = entry
            with skips.utterance(path, key):
                word_lattice = _core.WordLattice(lattice, None, None)
                found = decode_words([(word_lattice, 1.0)], options.lmwt, minimise=False)
                confidences[key] = sum(word.confidence for word in found) / max(len(found), 1)
                if found and confidences[key] >= options.threshold:
                    best, ids, *_ = lattice.best_path(1, 1 / options.lmwt)
                    text[key] = " ".join(words.spell(best))
                    return key, lattice, ids
            return None

        own: Iterator[_Entry] = (e for e in read_lattices(decode_dir) if e[1] in known)
        with (
            TableWriter(space.work / "ali.1.gz", "alignment") as alignments,
            TableWriter(space.work / "lat.1.gz", "lattice") as lattices,
        ):
            for key, lattice, ids in filter(None, stream(if_confident, own)):
                alignments.write_core(key, ids)
                lattices.write_core(key, lattice)
        check_skipped(decode_dir, skips.reasons, len(confidences) + len(skips), options.max_skipped)
        kept, parts = sorted(text), [(data, set(text))]
        if not kept:
            raise KaldiError(
                f"{decode_dir}: no utterance of {data} reaches --threshold {options.threshold}"
            )
        if added:
            more = read_transcripts(added[0] / "text", read_speakers(added[0]), words.vocabulary)
            if both := more.keys() & text.keys():
                raise KaldiError(f"{added[0]}: key {min(both)!r} is in {data} too")
            text |= {key: " ".join(transcript) for key, transcript in more.items()}
            parts.append((added[0], set(more)))
        staged, keys = space.staging(), kaldi_order(text)
        _merge(space.work / "ali.1.gz", "alignment", options.add_ali, keys, staged / "ali.1.gz")
        _merge(space.work / "lat.1.gz", "lattice", options.add_lats, keys, staged / "lat.1.gz")
        adapted = [folder for folder in (decode_dir, *added[1:2]) if (folder / "trans.1").exists()]
        if len(adapted) == len(parts):
            with TableWriter(staged / "trans.1") as writer:
                merged = {
                    k: m for each in adapted for k, m in read_speaker_transforms(each).items()
                }
                writer.write_all({key: merged[key] for key in sorted(merged)})
        write_subsets(new_data, parts, text)
        scores = {key: [f"{confidences[key]:.4f}"] for key in sorted(confidences)}
        write_lists(staged / "confidences", scores)
        outputs.clear_model(space.folder)
        space.publish(outputs.SELECTION, staged, jobs=1)
        copy_description(
            model_dir, space.folder, "phones.txt", ADAPTED_MARKER, "final.fmpe", "final.mdl"
        )
        space.journal.say(
            f"Kept {len(kept)} of {len(confidences)} utterances, with a confidence of at least "
            f"{options.threshold}"
        )
        return kept
