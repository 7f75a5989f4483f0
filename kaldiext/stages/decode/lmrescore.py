"""Kaldi's lmrescore.sh: lattice rescoring with another language model's G.fst."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name
from kaldiext.experiment.decodes.scores import ScoringResult
from kaldiext.experiment.language_models import LmRescorer
from kaldiext.experiment.models import model_dir_of
from kaldiext.runtime.options import NOT_NEGATIVE, NoEffect, Range, ignore
from kaldiext.stages.decode.shared import LmRescoringOptions


@dataclass(frozen=True, kw_only=True)
class LmrescoreOptions(LmRescoringOptions):
    mode: Annotated[
        int,
        "4 makes all the graph costs afresh. The others take off the old model's best path, or in "
        "5 its exact cost. 1 and 2 add the new model's best path, and the rest its exact cost",
        Range(1, 5),
    ] = 4
    self_loop_scale: Annotated[float, "as the graph was built with", NOT_NEGATIVE] = 0.1
    acoustic_scale: Annotated[float, "", NoEffect("no mode prunes")] = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mode != 4:
            ignore(self, "it is for --mode 4", "self_loop_scale")


def lmrescore(
    old_lang: Name, new_lang: Name, data: Name, input_decode_dir: Name, output_decode_dir: Name,
    options: LmrescoreOptions | None = None,
) -> ScoringResult:  # fmt: skip
    """Rescore lattices with another G.fst, and print the best WER."""
    options = options or LmrescoreOptions()
    rescorer = LmRescorer(
        Path(old_lang),
        Path(new_lang),
        "exact" if options.mode == 5 else "best path",
        "exact" if options.mode > 2 else "best path",
        model_dir_of(Path(input_decode_dir)) / "final.mdl" if options.mode == 4 else None,
        options.self_loop_scale,
    )
    return options.rescore_folder("lmrescore", rescorer, data, input_decode_dir, output_decode_dir)
