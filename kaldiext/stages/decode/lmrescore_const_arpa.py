"""Kaldi's lmrescore_const_arpa.sh: lattice rescoring with a language model's G.carpa."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name
from kaldiext.experiment.decodes.recipe_scoring import DecodeScorer
from kaldiext.experiment.decodes.scores import ScoringResult
from kaldiext.experiment.language_models import LmRescorer
from kaldiext.experiment.models import model_dir_of
from kaldiext.experiment.workspace import workspace
from kaldiext.io.text import job_files
from kaldiext.runtime.options import ignore
from kaldiext.stages.decode.shared import LmRescoringOptions


@dataclass(frozen=True, kw_only=True)
class LmrescoreConstArpaOptions(LmRescoringOptions):
    stage: Annotated[int, "2 only scores the lattices that the output folder has"] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stage > 1:
            ignore(self, "nothing is rescored", "class_lm", "class_weight")

    @property
    def skips_scoring(self) -> bool:
        return self.skip_scoring or self.stage > 2


def lmrescore_const_arpa(
    old_lang: Name, new_lang: Name, data: Name, input_decode_dir: Name, output_decode_dir: Name,
    options: LmrescoreConstArpaOptions | None = None,
) -> ScoringResult:  # fmt: skip
    """Rescore lattices with the G.carpa of build_const_arpa_lm, and print the best WER."""
    options, name = options or LmrescoreConstArpaOptions(), "lmrescore_const_arpa"
    if options.stage <= 1:
        rescorer = LmRescorer(Path(old_lang), Path(new_lang))
        return options.rescore_folder(name, rescorer, data, input_decode_dir, output_decode_dir)
    job_files(Path(output_decode_dir), "lat.{}.gz")
    with workspace(name, output_decode_dir, options, [Path(new_lang), Path(data)]) as space:
        scorer = DecodeScorer(space, Path(new_lang), Path(data), options)
        return scorer.score(model_dir_of(Path(input_decode_dir)) / "final.mdl")
