"""Loading a corpus with speakers for held-out control, which is left off if none will serve."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.loading import CorpusSource
from kaldiext.corpus.shard import HELD_OUT, VALID, Shard
from kaldiext.experiment.outputs import GENDERS
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.experiment.workspace import Workspace
from kaldiext.features.speakers import read_genders, read_speakers
from kaldiext.io.text import job_files
from kaldiext.system.system import System
from kaldiext.training.held_out import Evidence, EvidencePass, choose_by_evidence, choose_held_out

Load = Callable[[Sequence[CorpusSource]], None]
_UNGUARDED = "so every step is kept, and nothing guards against overtraining"


def speakers_of_gender(data: Path, gender: str) -> frozenset[str]:
    """Return the data's speakers who have this gender in spk2gender."""
    genders = read_genders(data, read_speakers(data).values(), GENDERS)
    return frozenset(speaker for speaker in genders if genders[speaker] == gender)


def speaker_frames(inputs: Inputs, source: CorpusSource) -> Counter[str]:
    """Return each speaker's number of aligned frames, for the speakers who have any."""
    frames: Counter[str] = Counter()
    for key, speaker in inputs.speakers.items():
        if source.alignments and (source.only is None or speaker in source.only):
            frames[speaker] += source.alignments.length(key)
    return +frames


def _evidence(inputs: Inputs, corpus: Corpus, shards: Sequence[Shard]) -> Evidence:
    work = EvidencePass(System(inputs.model), inputs.lang.silence)
    return corpus.run(work, "load", shards) if shards else Evidence()


def _too_little(who: str, evidence: Evidence) -> str:
    frames, errors = evidence.of(evidence.frames)
    return (
        f"{who} give held-out control nothing to judge by: they have {frames} frames with "
        f"lattices, in which the starting model gets {errors:.0f} phones wrong"
    )


def load_with_validation(
    space: Workspace,
    inputs: Inputs,
    corpus: Corpus,
    load: Load,
    sources: Sequence[CorpusSource],
    folders: Sequence[Path],
    gender: str,
) -> None:
    """Load the corpus with validation data, which is dropped if it shows too little to judge by.

    `folders` are the validation data, its alignments and its lattices. With a `gender`, only its
    speakers of that gender are used.
    """
    data, ali_dir, lattice_dir = folders
    valid = replace(
        sources[0],
        data=data,
        transform_dir=ali_dir if inputs.adapted else None,
        alignments=space.alignments(ali_dir, "valid-alignments"),
        lattice_files=tuple(job_files(lattice_dir, "lat.{}.gz")),
        transcripts=sources[0].transcripts and inputs.lang.transcripts(data),
        validation=True,
        folds={},
        only=speakers_of_gender(data, gender) if gender else None,
    )
    load(sources if valid.only == frozenset() else [*sources, valid])
    evidence = _evidence(inputs, corpus, corpus.part(VALID))
    if not evidence.is_enough(evidence.frames):
        who = f"the speakers of {data}" + (f" of gender {gender}" if gender else "")
        space.journal.warn(f"{_too_little(who, evidence)}, {_UNGUARDED}")
        corpus.shards = corpus.part()


def load_with_held_out(
    inputs: Inputs, corpus: Corpus, load: Load, sources: Sequence[CorpusSource], share: float
) -> None:
    """Load the corpus with a `share` of its speakers held out.

    If they give too little to judge by, others who have errors are tried, and then none.
    """
    journal, frames = corpus.journal, speaker_frames(inputs, sources[0])

    def serves(chosen: frozenset[str]) -> bool:
        load([replace(source, held_out=chosen) for source in sources])
        evidence, names = _evidence(inputs, corpus, corpus.part(HELD_OUT)), " ".join(sorted(chosen))
        if not corpus.part():
            journal.warn(f"only the speakers {names} have lattices, so they cannot be set aside")
        elif not evidence.is_enough(chosen):
            journal.warn(_too_little(f"the speakers {names}", evidence))
        else:
            journal.note(f"held-out speakers: {names}")
            return True
        return False

    if not (chosen := choose_held_out(frames, share) if frames else frozenset()):
        journal.warn(
            f"{inputs.data} has too few speakers to set any aside, so nothing guards against "
            "overtraining; see --valid-data"
        )
    elif serves(chosen):
        return
    else:
        others = choose_by_evidence(_evidence(inputs, corpus, corpus.shards), share)
        if others and serves(others):
            journal.warn(f"the speakers {' '.join(sorted(others))} are held out in their place")
            return
        journal.warn(
            f"no others will do either. All are trained on, {_UNGUARDED}; see --valid-data"
        )
    load(sources)
