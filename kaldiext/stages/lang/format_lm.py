"""Kaldi's utils/format_lm.sh: a lang folder with an ARPA model as its G.fst."""

import os
from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment import outputs
from kaldiext.experiment.graphs import copy_lang
from kaldiext.experiment.workspace import require_files
from kaldiext.io.text import numbered_lines
from kaldiext.lm.grammar import read_grammar
from kaldiext.runtime.characters import quote, split_at_spaces
from kaldiext.runtime.options import Options
from kaldiext.runtime.replacing import replacing


@dataclass(frozen=True, kw_only=True)
class FormatLmOptions(Options):
    pass


def format_lm(
    lang_dir: Name, arpa_lm: Name, lexicon: Name, out_dir: Name,
    options: FormatLmOptions | None = None,
) -> Path:  # fmt: skip
    """Write a copy of a lang folder, with an ARPA model as its G.fst.

    The lexicon is only checked for words with no phones, which could make the graph endless.
    """
    source, target = Path(lang_dir), Path(out_dir)
    require_files(source / "words.txt", source / "L_disambig.fst")
    for number, line in numbered_lines(Path(lexicon)):
        if len(split_at_spaces(line)) == 1 and "," not in line and ";" not in line:
            raise KaldiError(f"{lexicon}:{number}: {quote(line)} has no phones")
    grammar = read_grammar(Path(arpa_lm), source / "words.txt", log.warning)
    with replacing(target, [source, arpa_lm, lexicon]):
        outputs.clear_lang(target, outputs.GRAMMAR)
        if not os.path.samefile(source, target):
            outputs.clear_lang(target, outputs.LANG)
            copy_lang(source, target)
        grammar.write(target / "G.fst", constant=False)
    log.info(f"Wrote {target / 'G.fst'}: {grammar.num_states} states, {grammar.num_arcs} arcs")
    return target
