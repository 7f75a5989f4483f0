"""Rescoring the bigram lattices of dev with a 4-gram, by Kaldi's scripts and by our stages."""

import shlex
import statistics
from collections.abc import Iterator
from pathlib import Path

from benchmarks import common
from benchmarks.common import Cost, run, show, table

FOLDERS = "data/lang_test data/lang_big data/dev exp/tri2/decode_dev"


def wer(folder: str) -> str:
    """By our scoring, for both sides."""
    run(f"kaldiext lmrescore_const_arpa --stage 2 {FOLDERS} {folder}")
    return common.best_wer(folder)


def median(costs: list[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def rows() -> Iterator[tuple[str, ...]]:
    line = "utils/build_const_arpa_lm.sh big.arpa.gz data/lang data/lang_"
    theirs, ours = run(f"{line}kaldi"), run(f"kaldiext {line}big")
    yield (
        "`build_const_arpa_lm`",
        show(theirs),
        show(ours),
        f"**{theirs.wall / ours.wall:.1f}**",
        "",
    )
    for stage in ("lmrescore.sh", "lmrescore.sh --mode 3", "lmrescore_const_arpa.sh"):
        line = f"steps/{stage} --skip-scoring true {FOLDERS} exp/tri2/"
        pairs = [(run(f"{line}kaldi"), run(f"kaldiext {line}ours")) for _ in range(3)]
        theirs, ours = (median(list(side)) for side in zip(*pairs, strict=True))
        wers = f"{wer('exp/tri2/kaldi')}, {wer('exp/tri2/ours')}"
        name = stage.replace(".sh", "")
        yield f"`{name}`", show(theirs), show(ours), f"**{theirs.wall / ours.wall:.1f}**", wers


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("text", type=Path, help="for the 4-gram, beside the training transcripts")
    arguments = parser.parse_args()
    text = shlex.quote(str(arguments.text.resolve()))
    common.enter(arguments.experiment, arguments.work)
    common.use_kaldi()
    Path("path.sh").touch()
    options = "--order 4 --cutoffs '0 0 1' --vocab data/lang/words.txt"
    run(f"kaldiext train_lm {options} {text} data/train big.arpa.gz")
    run("kaldiext format_lm data/lang big.arpa.gz /dev/null data/lang")  # The copies get its G.fst.
    table(("Stage", "Kaldi: wall, CPU, peak", "Ours", "Ratio", "WER: Kaldi, ours"), rows())


if __name__ == "__main__":
    main()
