"""The PyTorch losses, and the neural transform's stage."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
import toys
from support import LATS, TEST, TRAIN, UBM, refused, wer

import kaldiext
from kaldiext import Criterion, TrainNnFmmiOptions
from kaldiext.features.transform import Frames
from kaldiext.neural.network import Network

pytestmark = pytest.mark.thin

torch = pytest.importorskip("torch", reason="needs the torch extra")
from kaldiext.neural.module import Trainable  # noqa: E402
from kaldiext.torch import LatticeBatch, gmm_loss, loglike_loss  # noqa: E402

CRITERIA = {
    "mmi": Criterion(accuracy=None, acoustic_scale=0.5),
    "bmmi": Criterion(accuracy=None, acoustic_scale=0.5, boost=0.1),
    **{
        name: Criterion(accuracy=name, acoustic_scale=0.5)
        for name in ("phone", "phone-frame", "state-frame")
    },
}
each_criterion = pytest.mark.parametrize("criterion", CRITERIA.values(), ids=CRITERIA)


def example(criterion, utterances=2):
    random = np.random.default_rng(0)
    model = kaldiext.AcousticModel(toys.transitions(), toys.gmm(random, 2, [1, 2] * 5))
    lattices, alignments, _ = zip(
        *(toys.utterance(random, 2) for _ in range(utterances)), strict=True
    )
    y = torch.tensor(
        toys.sample(random, model.gmm, np.concatenate(alignments)),
        dtype=torch.float64,
        requires_grad=True,
    )
    return (
        model,
        LatticeBatch(model.transitions, lattices, alignments, criterion),
        y,
        lattices,
        alignments,
    )


@each_criterion
def test_the_loglike_loss_is_exact_and_passes_gradcheck(criterion):
    model, batch, y, lattices, alignments = example(criterion)
    loglikes = torch.tensor(
        reference.pdf_loglikes(model.gmm, y.detach().numpy()), requires_grad=True
    )
    parts = loglikes.split(batch.lengths)
    wanted = sum(
        reference.objective(criterion, *row)[0]
        for row in zip(lattices, alignments, (p.detach().numpy() for p in parts), strict=True)
    )
    for shaped in (loglikes, parts, torch.nn.functional.pad(torch.stack(parts), (0, 0, 0, 3))):
        assert -loglike_loss(shaped, batch).item() == pytest.approx(wanted, abs=1e-5)
    assert torch.autograd.gradcheck(lambda values: loglike_loss(values, batch), loglikes)


@each_criterion
@pytest.mark.parametrize("indirect", [False, True])
def test_the_gmm_loss_passes_gradcheck(criterion, indirect):
    model, batch, y, *_ = example(criterion, 6)
    origin = y.detach().clone() if indirect else None
    assert torch.autograd.gradcheck(
        lambda values: gmm_loss(values, model, batch, indirect_from=origin), y
    )
    gradients = [
        torch.autograd.grad(gmm_loss(y, model, batch, indirect_from=each), y)[0]
        for each in (origin, None)
    ]
    assert torch.allclose(*gradients, atol=1e-4) != indirect


def test_both_precisions_of_the_gmm_loss_agree():
    model, batch, y, *_ = example(CRITERIA["phone"], 6)
    single = y.detach().float().requires_grad_()
    for indirect in (False, True):
        losses = [
            gmm_loss(each, model, batch, indirect_from=each.detach() * 0.9 if indirect else None)
            for each in (y, single)
        ]
        assert losses[0].item() == pytest.approx(losses[1].item(), abs=1e-4)
        assert torch.allclose(
            torch.autograd.grad(losses[0], y)[0].float(),
            torch.autograd.grad(losses[1], single)[0],
            atol=1e-4,
        )


def test_a_wrong_shape_is_refused():
    _, batch, y, *_ = example(CRITERIA["mmi"])
    with pytest.raises(
        kaldiext.KaldiError, match=r"shape \(48, 2\), but the lattices need \(48, 10\)"
    ):
        loglike_loss(y, batch)


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_the_stored_network_computes_what_pytorch_does(tmp_path, activation):
    random = np.random.default_rng(0)
    spread = random.uniform(1, 3, 5)
    start = Network.random(spread, 2, 7, 2, activation, random).grown(random)
    module = Trainable(
        Network([(w + 0.1, b + 0.1) for w, b in start.layers], 2, activation), spread, 0.0, "cpu"
    )
    frames = Frames.join([random.normal(size=(n, 5)) for n in (1, 9)])
    module.export().write(tmp_path / "net.fmpe")
    np.testing.assert_allclose(
        kaldiext.read_transform(tmp_path / "net.fmpe").offsets_for(frames),
        module(*module.inputs(frames)).detach(),
        atol=1e-5,
    )


@pytest.fixture
def linear(small):
    kaldiext.train_fmpe(
        *TRAIN, UBM, LATS, "linear", kaldiext.TrainFmpeOptions(schedule="ff", held_out=0, perturb=0)
    )
    return "linear"


@pytest.mark.parametrize("init", ["pretrain", "random", "stack"])
def test_each_start_raises_the_objective_and_applies_without_pytorch(linear, init):
    options = TrainNnFmmiOptions(init=init, hidden_dim=32, schedule="fffm", held_out=0, perturb=0)
    metrics = kaldiext.train_nn_fmmi(*TRAIN, linear, LATS, "nn", options).metrics
    pretraining, sequence = (
        [m for m in metrics if (m["kind"] == "pretraining") == wanted] for wanted in (True, False)
    )
    assert sequence[-1]["objective"] > sequence[0]["objective"]
    if init == "pretrain":
        assert [m["layers"] for m in pretraining] == [1, 2, 2]
        assert pretraining[-1]["objective"] > pretraining[0]["objective"]
    script = (
        "import sys; sys.modules['torch'] = None; import kaldiext; "
        f"print(kaldiext.rescore(*{TEST}, 'nn/plain').wer)"
    )
    assert float(subprocess.check_output([sys.executable, "-c", script])) == wer("nn")


def test_a_seed_repeats_and_a_run_resumes(linear, monkeypatch):
    from kaldiext.training.steps.neural import SequenceStep

    options = TrainNnFmmiOptions(init="pretrain", hidden_dim=16, schedule="ff", dropout=0.1, seed=3)
    whole = kaldiext.train_nn_fmmi(*TRAIN, linear, LATS, "whole", options)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(SequenceStep, "__call__", lambda *_: 1 / 0)
        kaldiext.train_nn_fmmi(*TRAIN, linear, LATS, "broken", options)
    assert (
        kaldiext.train_nn_fmmi(*TRAIN, linear, LATS, "broken", options).objectives
        == whole.objectives
    )
    assert Path("broken/final.fmpe").read_bytes() == Path("whole/final.fmpe").read_bytes()


def test_a_missing_device_or_a_missing_pytorch_is_explained(small):
    assert "--device nowhere" in refused(
        "train_nn_fmmi", "--device", "nowhere", *TRAIN, "a", LATS, "b"
    )
    script = "import sys; sys.modules['torch'] = None; from kaldiext.cli.main import run; run()"
    result = subprocess.run(
        [sys.executable, "-c", script, "train_nn_fmmi", *TRAIN, "a", LATS, "b"],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1 and 'pip install ".[torch]"' in result.stderr


def test_a_batch_of_lattices_can_come_from_a_worker():
    random = np.random.default_rng(0)
    lattice, alignment, _ = toys.utterance(random)
    batch = LatticeBatch(toys.transitions(), [lattice], [alignment])
    loglikes = torch.tensor(random.normal(size=(len(alignment), toys.transitions().num_pdfs)))
    assert loglike_loss(loglikes, pickle.loads(pickle.dumps(batch))) == loglike_loss(
        loglikes, batch
    )
