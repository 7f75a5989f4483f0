"""Kaldi's utils/build_const_arpa_lm.sh: an ARPA model as G.carpa, for lattice rescoring."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import KaldiError, Name, about, log
from kaldiext.experiment import outputs
from kaldiext.experiment.graphs import copy_lang
from kaldiext.experiment.workspace import require_files
from kaldiext.io.text import read_symbols, read_text, to_int
from kaldiext.lm.arpa import BOUNDS, find_labels, read_arpa
from kaldiext.runtime.characters import quote
from kaldiext.runtime.options import Options
from kaldiext.runtime.replacing import replacing


@dataclass(frozen=True, kw_only=True)
class BuildConstArpaLmOptions(Options):
    pass


def build_const_arpa_lm(
    arpa_lm: Name, old_lang: Name, new_lang: Name, options: BuildConstArpaLmOptions | None = None
) -> Path:
    """Write a copy of a lang folder, with an ARPA model as G.carpa, for lmrescore_const_arpa."""
    source, target = Path(old_lang), Path(new_lang)
    require_files(words_txt := source / "words.txt", oov := source / "oov.int")
    symbols, unknown = read_symbols(words_txt), to_int(read_text(oov).strip(), oov)
    if not set(BOUNDS) <= symbols.keys():
        raise KaldiError(f"{words_txt}: it must have <s> and </s>")
    model = read_arpa(Path(arpa_lm), log.warning)
    labels = find_labels(model.words(), arpa_lm, symbols, words_txt, log.warning)
    known = set(labels.tolist())
    lacking = [w for w, n in symbols.items() if n and n not in known and not re.match("#[0-9]", w)]
    if lacking:
        fate = "are scored as the unknown word" if unknown in known else "will leave the lattices"
        log.warning(
            f"{arpa_lm}: it lacks {len(lacking)} words of {words_txt}, which {fate}. The first is "
            f"{quote(lacking[0])}"
        )
    with replacing(target, [source, arpa_lm]):
        target.mkdir(parents=True, exist_ok=True)
        if not os.path.samefile(source, target):
            outputs.clear_lang(target, outputs.GRAMMAR + outputs.LANG)
            copy_lang(source, target)
            outputs.copy_file(source / "G.fst", target / "G.fst")
        with about(arpa_lm):
            model.write_const(target / "G.carpa", labels, unknown)
    log.info(f"Wrote {target / 'G.carpa'}")
    return target
