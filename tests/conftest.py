import gc
import os
import shlex
import shutil
import signal
from functools import partial
from pathlib import Path

# Tests run side by side. Threads that spin while they wait then make some ten times slower.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

import pytest
import speech
from hypothesis import HealthCheck, settings
from support import DEMO, LATS, MODEL, SHARED, TEST, TRAIN, copy_subset, thin

from kaldiext import _core
from kaldiext.cli.main import main
from kaldiext.stages.whole import acoustic

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# A run in the background starts with Ctrl-C ignored, and its commands would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    gc.freeze()  # The collector need not search PyTorch's modules again and again.


@pytest.fixture
def demo(monkeypatch):
    """Work in the demo's folder, whose scripts have relative paths.

    Nothing may be written there.
    """
    monkeypatch.chdir(DEMO)
    return DEMO


@pytest.fixture(scope="session")
def small_original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    copy_subset(DEMO, folder, speakers=6)
    return folder


@pytest.fixture(scope="session")
def thin_original(small_original, tmp_path_factory):
    folder = shutil.copytree(small_original, tmp_path_factory.mktemp("thin") / "original")
    thin(folder / TRAIN[0], folder / LATS, 10)
    thin(folder / TEST[0], folder / TEST[2], 6)
    return folder


@pytest.fixture
def small(request, tmp_path, monkeypatch):
    """Work in a private copy of a fifth of the demo, which the test may damage.

    A test that is marked `thin` gets under half of that, and a quarter of the test data.
    """
    size = "thin" if request.node.get_closest_marker("thin") else "small"
    folder = shutil.copytree(request.getfixturevalue(f"{size}_original"), tmp_path / "small")
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture(params=_core.instruction_sets())
def instruction_set(request):
    before = _core.instruction_set()
    _core.use_instruction_set(request.param)
    yield request.param
    _core.use_instruction_set(before)


@pytest.fixture
def one_thread(monkeypatch):
    """For tests that are not about threads. Small runs side by side are quickest on one."""
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")


@pytest.fixture
def shared():
    if not (SHARED / "experiments").is_dir():
        pytest.skip("needs the real-speech experiments in ../shared")
    return SHARED


@pytest.fixture
def an4(shared, monkeypatch):
    monkeypatch.chdir(shared / "experiments/an4")


@pytest.fixture
def kaldi(monkeypatch):
    """Put Kaldi's programs on PATH."""
    root = Path(os.environ.get("KALDI_ROOT", "."))
    if not (root / "src/gmmbin/gmm-latgen-faster").exists():
        pytest.skip("needs a compiled Kaldi in KALDI_ROOT")
    folders = [*root.glob("src/*bin"), root / "tools/openfst/bin", root / "egs/wsj/s5/utils"]
    monkeypatch.setenv("PATH", os.pathsep.join([*map(str, folders), os.environ["PATH"]]))
    monkeypatch.setenv("LC_ALL", "C")
    return root


@pytest.fixture(scope="session")
def corpus_original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    speech.write_corpus(folder)
    return folder


@pytest.fixture(scope="session")
def trained_original(corpus_original, tmp_path_factory):
    """That corpus with features, data/lang, exp/mono and an LDA+MLLT system in exp/tri2."""
    folder = shutil.copytree(corpus_original, tmp_path_factory.mktemp("trained") / "original")
    train = "--num-iters 9 --max-iter-inc 6 --realign-iters '1 2 3 4 6 8'"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in (
            "prepare_lang data/local/dict <UNK> data/local/lang data/lang",
            *(
                f"{stage} data/{name}"
                for name in ("train", "test")
                for stage in ("fix_data_dir", "make_mfcc", "compute_cmvn_stats")
            ),
            f"train_mono {train} --nj 2 --totgauss 60 data/train data/lang exp/mono",
            f"train_lda_mllt {train} --dim 12 40 90 data/train data/lang exp/mono exp/tri2",
        ):
            assert main(shlex.split(line)) == 0
    return folder


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Work beside a trained model/, a corpus/ of two new speakers, and lexicon.txt."""
    monkeypatch.chdir(tmp_path)
    speech.write_folders("corpus", speech.SPEAKERS["test"], 7, seed=1)
    shutil.copytree(MODEL, "model")
    return tmp_path


@pytest.fixture
def short_recipe(monkeypatch):
    """`train` takes a few iterations of each ML stage, when it runs in this process."""
    quick = {"num_iters": 5, "max_iter_inc": 2, "realign_iters": "1 2 4"}
    monkeypatch.setattr(acoustic, "ML_SETTINGS", acoustic.ML_SETTINGS | quick)
    small = partial(acoustic.TrainTdnnOptions, hidden_dim=16, epochs=2)
    monkeypatch.setattr(acoustic, "TrainTdnnOptions", small)
