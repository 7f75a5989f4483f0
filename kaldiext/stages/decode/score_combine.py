"""The score_combine command, which combines several systems' lattices by minimum Bayes risk."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name
from kaldiext.corpus.skipped import check_skipped
from kaldiext.experiment import outputs
from kaldiext.experiment.decodes.lattices import Decodes
from kaldiext.experiment.decodes.scores import Scorer, ScoringOptions, ScoringResult
from kaldiext.experiment.models import model_dir_of
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime.options import POSITIVE, Option
from kaldiext.runtime.replacing import label_for
from kaldiext.runtime.skips import SkipLog
from kaldiext.system.lang import Lang, Words


@dataclass(frozen=True, kw_only=True)
class ScoreCombineOptions(ScoringOptions, StageOptions):
    lat_weights: Annotated[str, "each system's weight, as in 0.4:0.6; equal by default"] = ""
    keeps_caches = sends_jobs = False


def score_combine(
    data: Name, lang: Name, *decode_dirs: Name, options: ScoreCombineOptions | None = None
) -> ScoringResult:
    """Combine decodes by minimum Bayes risk. The last folder is the output."""
    options = options or ScoreCombineOptions()
    if len(decode_dirs) < 3:
        raise KaldiError("give at least two decoding folders, and then the output folder")
    *folders, target = map(Path, decode_dirs)
    weight = Option("lat_weights", float, 1.0, "", limits=POSITIVE)
    weights = [1.0] * len(folders)
    if options.lat_weights:
        weights = [weight.parse(text) for text in options.lat_weights.split(":")]
    if len(weights) != len(folders):
        raise KaldiError(f"--lat-weights has {len(weights)} weights for {len(folders)} systems")
    words, lexicon = Words(Path(lang)), Lang(Path(lang)).lexicon() if options.ctm else None
    models = [read_transitions(model_dir_of(folder) / "final.mdl") for folder in folders if lexicon]
    inputs, label = [Path(data), Path(lang), *folders], label_for("score_combine", folders)
    with workspace("score_combine", target, options, inputs, label=label) as space:
        scorer = Scorer(Path(data), words, options, space.journal)
        skips = SkipLog(space.journal.warn)
        decodes = Decodes(folders, weights, words, True, space.journal, skips)

        def replace_outputs(keys: list[str]) -> None:
            lost = {key: skips.reasons[key] for key in sorted(skips.reasons.keys() - set(keys))}
            check_skipped(data, lost, len(keys) + len(lost), options.max_skipped)
            outputs.remove(target, outputs.DECODE)

        result = scorer.score(target, decodes, replace_outputs)
        if lexicon:
            scorer.write_ctm(result, decodes, models, lexicon)
        return result
