import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid

from kaldiext import KaldiError
from kaldiext.io.textgrid import Interval, Tier, format_textgrid, read_grid

LABELS = ['say "hi"', '""', "ʃŋ é 語 😀", "item [2]:", "xmin = 3 ! no", "it's"]
TIERS = [Tier('a "b"', [Interval(n + 0.25, n + 1, text) for n, text in enumerate(LABELS)])]
labels = st.text('ab é"\n![]=1', min_size=1).filter(str.strip)


@given(st.lists(st.tuples(labels, st.lists(st.tuples(st.booleans(), labels))), max_size=3))
def test_a_file_round_trips(tmp_path, plans):
    tiers = [
        Tier(name, [Interval(n + gap / 4, n + 1, text) for n, (gap, text) in enumerate(rows)])
        for name, rows in plans
    ]
    (path := tmp_path / "a.TextGrid").write_text(format_textgrid(tiers, 2), "utf-8")
    assert read_grid(path).tiers == tiers


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_praatios_files_are_read_and_a_cut_one_is_refused(tmp_path, form):
    grid, path = textgrid.Textgrid(), tmp_path / "a.TextGrid"
    grid.addTier(textgrid.PointTier("points", [(1.5, "x")], 0, 9))
    grid.addTier(textgrid.IntervalTier(*TIERS[0], 0, 9))
    grid.save(str(path), form, True)
    assert read_grid(path).tiers == TIERS
    path.write_bytes(path.read_bytes()[:-8].rstrip(b'"'))
    with pytest.raises(KaldiError, match=r"a\.TextGrid: it is no whole TextGrid"):
        read_grid(path)


@pytest.mark.skipif(not shutil.which("praat"), reason="needs Praat")
def test_praat_reads_ours_and_we_read_praats(tmp_path):
    tiers = [*TIERS, Tier("instants", [Interval(1, 1, "a"), Interval(1, 1, "b")])]
    (tmp_path / "ours.TextGrid").write_text(format_textgrid(tiers, 9), "utf-8")
    (script := tmp_path / "copy.praat").write_text(
        'Read from file: "ours.TextGrid"\nSave as text file: "long"\n'
        'Save as short text file: "short"\nSave as binary file: "binary"\n'
        'Insert point tier: 2, "points"\nInsert point: 2, 1.5, "é"\nSave as binary file: "points"\n'
        'Save as chronological text file: "chronological"\n'
        "label$ = Get label of interval: 1, 2\nwriteInfoLine: label$\n"
    )
    done = subprocess.run(
        ["praat", "--no-pref-files", "--run", script], capture_output=True, check=True
    )
    assert done.stdout.decode() == LABELS[0] + "\n"
    for name in ("long", "short", "binary", "points", "chronological"):
        first, second = read_grid(tmp_path / name).tiers
        assert first == TIERS[0] and [each.label for each in second.intervals] == ["a", "b"]
    (tmp_path / "binary").write_bytes((tmp_path / "binary").read_bytes()[:-9])
    with pytest.raises(KaldiError, match="binary: it is no whole TextGrid: it ends too soon"):
        read_grid(tmp_path / "binary")
