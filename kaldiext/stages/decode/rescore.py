"""The rescore command, which rescores a decode's lattices with another acoustic model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name
from kaldiext.corpus.skipped import SkippedUtterances
from kaldiext.experiment import outputs
from kaldiext.experiment.decodes.lattices import Decodes
from kaldiext.experiment.decodes.scores import (
    Scorer,
    ScoringOptions,
    ScoringResult,
    decode_type,
    write_origin,
)
from kaldiext.experiment.jobs import run_jobs, split
from kaldiext.experiment.models import check_same_tree, model_dir_of
from kaldiext.experiment.workspace import workspace
from kaldiext.io.text import job_files
from kaldiext.recognition.adapting import gender_passes
from kaldiext.recognition.searching import RescoreAcoustics
from kaldiext.recognition.tables import StoredLattices, TableJob
from kaldiext.runtime.replacing import keep_progress
from kaldiext.stages.decode.shared import AdaptOptions


@dataclass(frozen=True, kw_only=True)
class RescoreOptions(ScoringOptions, AdaptOptions):
    mbr: Annotated[bool, "choose the words of least expected error, not the best path"] = False


def rescore(
    data: Name, lang: Name, source_dir: Name, decode_dir: Name,
    options: RescoreOptions | None = None,
) -> ScoringResult:  # fmt: skip
    """Rescore lattices with the system in the parent of <decode-dir>, and print the best WER."""
    options = options or RescoreOptions()
    data, source_dir, model_dir = Path(data), Path(source_dir), model_dir_of(Path(decode_dir))
    files, model = job_files(source_dir, "lat.{}.gz"), options.load_model(model_dir, lang=lang)
    language, transitions = model.lang(), model.transitions()
    path = model_dir / f"{options.iter}.mdl"
    language.check(transitions, path, model_dir_of(source_dir))
    if (source_model := model_dir_of(source_dir) / "final.mdl").exists():
        check_same_tree(transitions, path, source_model)
    features, role = options.open_for_adaptation(data, model)
    unused = SkippedUtterances(features, options.max_skipped)
    words, lexicon = language.words, language.lexicon() if options.ctm else None
    passes = [
        *gender_passes(model, features),
        *options.adaptation_passes(model, model.lang),
        RescoreAcoustics(model),
    ]
    shares = split(features, len(files), whole_speakers=True)
    inputs = [data, Path(lang), source_dir, *filter(None, [options.transform_path])]

    with workspace("rescore", decode_dir, options, inputs) as space:
        scorer = Scorer(data, words, options, space.journal)
        lattices = StoredLattices.regrouped(space, source_dir, shares)
        job = TableJob(passes, features, space.staging(), lattices=lattices, role=role)
        done = run_jobs(space, job, shares)
        for warning in done.warnings:
            space.journal.warn(warning)
        nameless = [key for key in lattices.foreign if key in features]
        reasons = dict.fromkeys(nameless, f"it has no speaker in {data / 'utt2spk'}") | done.skipped
        foreign = [key for key in lattices.foreign if key not in features]
        unused.settle(space.journal, done.used, reasons, source_dir, foreign)
        options.write_transforms(job, shares, done)
        space.publish(outputs.DECODE, job.target, len(shares))
        keep_progress()  # The lattices stay, even if they cannot be scored.
        decodes = Decodes([space.folder], [1.0], words, options.mbr, space.journal)
        result = scorer.score(space.folder, decodes)
        kind = decode_type("rescore", options, "mbr" if options.mbr else "")
        write_origin(space.folder, data, path, kind)
        if lexicon:
            scorer.write_ctm(result, decodes, [transitions], lexicon)
        return result
