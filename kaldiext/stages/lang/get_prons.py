"""Kaldi's get_prons.sh: counts of pronunciations and silences in alignments or best paths."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext.base import BadUtterance, Ints, KaldiError, Name
from kaldiext.corpus.skipped import report_skipped
from kaldiext.experiment import outputs
from kaldiext.experiment.decodes.best_paths import BestPaths, LmWeight
from kaldiext.experiment.phone_files import write_rows
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.io.text import write_text
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime.options import NoEffect
from kaldiext.runtime.parallel import each
from kaldiext.runtime.skips import SkipLog
from kaldiext.search.times import with_silences
from kaldiext.system.lang import Lang

Spoken = tuple[int, ...]  # A word, or 0 for an optional silence, and then its phones.


@dataclass(frozen=True, kw_only=True)
class GetPronsOptions(StageOptions):
    lmwt: LmWeight = 10.0
    stage: Annotated[int, "", NoEffect("the stage has one step", lambda o: o.stage > 1)] = 1
    keeps_caches = sends_jobs = False


def _spoken(
    transitions: _core.TransitionModel, lexicon: _core.Lexicon, ids: Ints, words: Ints
) -> list[tuple[int, int, Spoken]]:
    """Return the first frame, the length and the pronunciation of each word and silence."""
    rows = with_silences(transitions, ids, _core.word_times(transitions, lexicon, ids, words))
    times = _core.phone_times(transitions, ids)
    phones, places = times[:, 0].tolist(), np.searchsorted(times[:, 1], rows[:, 1:]).tolist()
    return [
        (start, end - start, (word, *phones[a:b]))
        for (word, start, end), (a, b) in zip(rows.tolist(), places, strict=True)
    ]


def _write_sequences(folder: Path, utterances: dict[str, list[str]]) -> None:
    """Write each utterance's pronunciations, and the counts of bigrams and adjacent silences.

    An utterance is a list of items between <s> and </s>, each of them a word and its phones.
    """
    lines = ("\t".join([key, *items]) + "\n" for key, items in utterances.items())
    write_text(folder / "pron_perutt_nowb.txt", "".join(lines))
    pairs: Counter[tuple[str, str]] = Counter()
    # How often it comes after silence, after speech, before silence and before speech.
    contexts: dict[str, list[int]] = {}
    for items in utterances.values():
        pairs.update(pairwise(item for item in items if not item.startswith("<eps> ")))
        for before, after in pairwise(items):
            for item, other, column in ((after, before, 0), (before, after, 2)):
                if not item.startswith("<eps> "):
                    speech = not other.startswith("<eps> ")
                    contexts.setdefault(item, [0] * 4)[column + speech] += 1
    lines = (f"{count}\t{a}\t{b}\n" for (a, b), count in sorted(pairs.items()))
    write_text(folder / "pron_bigram_counts_nowb.txt", "".join(lines))
    write_rows(folder / "sil_counts_nowb.txt", ([*contexts[k], k] for k in sorted(contexts)))


def get_prons(data: Name, lang: Name, dir: Name, options: GetPronsOptions | None = None) -> Path:
    """Count the pronunciations, and the silences beside them, in alignments or best paths."""
    options = options or GetPronsOptions()
    data, language = Path(data), Lang(Path(lang))
    words, paths = language.words, BestPaths(Path(dir), options.lmwt, options)
    model = paths.model_dir / "final.mdl"
    transitions, lexicon = read_transitions(model), language.lexicon()
    language.check(transitions, model, paths.model_dir)
    transcripts, skips = language.transcripts(data) if paths.aligned else {}, SkipLog(warn=None)
    with workspace("get_prons", dir, options, [data, Path(lang)]) as space:
        staged = space.staging()

        def read(job: int) -> dict[str, list[Spoken]]:
            found = {}
            for key, ids, said in paths.read(paths.files[job]):
                with skips.utterance(paths.files[job], key):
                    if said is None and (said := transcripts.get(key)) is None:
                        raise BadUtterance(f"it has no transcript in {data / 'text'}")
                    found[key] = _spoken(transitions, lexicon, ids, said)
            rows = ([key, a, b, *item] for key in found for a, b, item in found[key])
            write_rows(staged / f"prons.{job + 1}.gz", rows)
            return {key: [item for _, _, item in own] for key, own in found.items()}

        spoken = {k: v for part in each(read, range(len(paths.files))) for k, v in part.items()}
        total = len(spoken) + len(skips)
        report_skipped(space.journal, dir, skips.reasons, total, options.max_skipped)
        if not spoken:
            raise KaldiError(f"{dir}: it holds no utterances")
        counts = Counter(item for items in spoken.values() for item in items).most_common()
        names = {phone: name for name, phone in language.phones.items()}
        full = {s: [*words.spell(s[:1]), *(names[phone] for phone in s[1:])] for s, _ in counts}
        plain = {
            item: " ".join([word, *(re.sub("_[BEIS]$", "", phone) for phone in phones)])
            for item, (word, *phones) in full.items()
        }
        write_rows(staged / "pron_counts.int", ([n, *item] for item, n in counts))
        write_rows(staged / "pron_counts.txt", ([n, *full[item]] for item, n in counts))
        write_rows(staged / "pron_counts_nowb.txt", ([n, plain[item]] for item, n in counts))
        sequences = {k: ["<s>", *(plain[s] for s in v), "</s>"] for k, v in spoken.items()}
        _write_sequences(staged, sequences)
        space.publish(outputs.PRONUNCIATIONS, staged)
        space.journal.say(
            f"Wrote {space.folder / 'pron_counts_nowb.txt'}: {len(counts)} pronunciations"
        )
        return space.folder
