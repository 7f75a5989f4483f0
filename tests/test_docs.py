"""Each page's examples, in order, in a copy of the demo with a small part of its speech."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import DEMO, LATS, ROOT, TEST, TRAIN, fmpe, shell, thin, wer, with_model

pytestmark = pytest.mark.usefixtures("one_thread")

PAGES = {path.name: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.M | re.S)


@pytest.mark.parametrize(
    "page", sorted(p for p in PAGES if blocks(p, "bash") or blocks(p, "python"))
)
def test_the_examples_run(page, small, request):
    if page == "neural.md":
        pytest.importorskip("torch", reason="needs the torch extra")
    if page in ("recognition.md", "howto.md", "alignment.md", "words.md"):
        most = shutil.ignore_patterns("*-0[3-9].*", "*-1?.*", "[A-Zd-l]*[!t]")
        shutil.copytree(DEMO / "audio", "audio", ignore=most)
    thin(TEST[0], TEST[2], 4)
    thin(TRAIN[0], LATS, 12)
    if with_kaldi := Path(
        os.environ.get("KALDI_ROOT", "."), "src/gmmbin/gmm-latgen-faster"
    ).exists():
        for name in ("steps", "utils"):
            Path(name).symlink_to(request.getfixturevalue("kaldi") / "egs/wsj/s5" / name)
    for block in blocks(page, "bash"):
        if with_kaldi or not block.startswith("# Needs Kaldi"):
            shell(block)
    subprocess.run([sys.executable, "-c", "\n".join(blocks(page, "python"))], check=True)


def test_fmpe_lowers_the_wer_of_the_demos_experiment_by_a_tenth(demo, tmp_path):
    fmpe(tmp_path / "fmpe")
    assert wer(tmp_path / "fmpe") < 0.9 * wer(with_model(tmp_path / "ml"))


def anchors(text):
    titles = re.findall(r"^#+ (.*)", re.sub(r"^```.*?^```", "", text, flags=re.M | re.S), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
            path = ROOT / ("" if page == "README.md" else "docs") / (target or page)
            assert path.exists(), (page, target)
            assert not anchor or anchor in anchors(path.read_text()), (page, target, anchor)
