"""The time-delay network, its stream in the model, and train_tdnn."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import reference
import toys
from hypothesis import given
from hypothesis import strategies as st
from support import LATS, TEST, TRAIN, cli, fmpe, read_jobs, refused, wer

import kaldiext
from kaldiext import Criterion, TrainTdnnOptions, _core
from kaldiext.corpus import chunks
from kaldiext.criteria.criterion import accuracy_measure
from kaldiext.criteria.lattices import compile_one
from kaldiext.criteria.objective import Totals
from kaldiext.features.transform import Frames
from kaldiext.models.streams import centres_of, split_streams, with_centres
from kaldiext.neural import time_delay
from kaldiext.neural.beside import Beside
from kaldiext.neural.time_delay import Hidden, TimeDelay
from kaldiext.stages.train import train_tdnn
from kaldiext.system.system import System

pytestmark = [pytest.mark.thin, pytest.mark.usefixtures("one_thread")]

torch = pytest.importorskip("torch", reason="needs the torch extra")
from kaldiext.neural.muon import orthogonalised  # noqa: E402
from kaldiext.neural.time_delay_module import TrainableTimeDelay  # noqa: E402
from kaldiext.training.steps.time_delay import LatticeStep, utterance_outputs  # noqa: E402

SMALL = {"hidden_dim": 32, "hidden_layers": 3, "outputs": 12}


def example(random, layers=3):
    """With biases and moments that are not the first ones."""
    network = TimeDelay.random(random.uniform(1, 3, 2), layers, 5, 3, random)
    hidden = [
        Hidden(h.weights, *random.uniform(0.5, 1, (3, 5)).astype("f")) for h in network.hidden
    ]
    return replace(network, hidden=hidden, output_bias=random.normal(size=9).astype("f"))


def by_definition(network, x):
    def hidden(level, group):
        layer = network.hidden[level]
        if level:
            delay = network.delays[level - 1]
            below = [hidden(level - 1, group + side * delay) for side in (-1, 0, 1)]
        else:
            below = x[np.clip(3 * group + np.arange(3), 0, len(x) - 1)] / network.spread
        units = np.maximum(np.ravel(below) @ layer.weights + layer.bias, 0)
        return (units - layer.mean) / layer.deviation + (0.66 * below[1] if level else 0)

    tops = (hidden(len(network.delays), t // 3) for t in range(len(x)))
    outputs = (top @ network.output + network.output_bias for top in tops)
    return [each.reshape(3, -1)[t % 3] for t, each in enumerate(outputs)]


@given(st.lists(st.integers(1, 14), min_size=1, max_size=3), st.integers(1, 3))
def test_both_implementations_compute_the_definition(lengths, layers):
    random = np.random.default_rng(lengths)
    network, xs = example(random, layers), [random.normal(size=(n, 2)) for n in lengths]
    wanted, frames = np.concatenate([by_definition(network, x) for x in xs]), Frames.join(xs)
    module = TrainableTimeDelay(network, np.zeros((1, 3)), 0.3, "cpu").eval()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time_delay, "_BLOCK", 4)
        np.testing.assert_allclose(module.export()[0].forward(frames), wanted, atol=1e-4)
    found = utterance_outputs(module, network, frames).detach()
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_the_sequences_of_a_batch_do_not_mix():
    random = np.random.default_rng(0)
    module = TrainableTimeDelay(example(random), np.zeros((1, 3)), 0, "cpu").eval()
    groups = torch.tensor(random.normal(size=(12, 4, 6)), dtype=torch.float32)
    together = module(groups).view(-1, 4, 3, 3)[:, 2].flatten(0, 1)
    torch.testing.assert_close(together, module(groups[:, 2:3]))


def test_the_model_adds_the_network_s_score_to_its_own():
    random = np.random.default_rng(0)
    gmm, centres = toys.gmm(random, 2, [1, 3, 2]), random.normal(size=(3, 4))
    x, z, wide = (
        random.normal(size=(9, 2)),
        random.normal(size=(9, 4)),
        with_centres(gmm, centres, 0.7),
    )
    added = -0.35 * np.square(z[:, None] - centres).sum(2) + 2 * np.log(0.7 / (2 * np.pi))
    np.testing.assert_allclose(wide.loglikes(np.hstack([x, z])), gmm.loglikes(x) + added, atol=1e-4)
    np.testing.assert_allclose(centres_of(wide, 2), centres, atol=1e-6)
    np.testing.assert_allclose(split_streams(wide, 2)[0].loglikes(x), gmm.loglikes(x), atol=1e-4)


def test_the_sequence_gradient_is_that_of_enumerated_paths():
    random, criterion = np.random.default_rng(1), Criterion(acoustic_scale=0.5)
    transitions, network, centres = toys.transitions(), example(random), random.normal(size=(10, 3))
    lattice, alignment, _ = toys.utterance(random, 3)
    batch = Frames.join([random.normal(size=(len(alignment), 2))])
    batch.alignment, measure = np.int32(alignment), accuracy_measure(criterion, transitions)
    batch.lattices = compile_one(transitions, lattice.core.copy(), measure, batch.alignment)
    gmm, z = toys.gmm(random, 2, [1] * 10), network.forward(batch).astype(float)
    priors = np.log(random.dirichlet(np.ones(10))).astype("f")

    def objective(centres):
        loglikes = -np.square(z[:, None] - centres).sum(2) / 2
        logits = torch.tensor(loglikes + priors).log_softmax(1).numpy()
        frames = logits[np.arange(len(z)), transitions.pdfs[alignment]].sum()
        return reference.objective(criterion, lattice, alignment, loglikes)[0] / 0.5 + 0.1 * frames

    unused = dict.fromkeys(("gmm", "weight", "start", "end", "seed", "learning_rate"))
    step = LatticeStep(
        criterion=criterion, frame_weight=0.1, log_priors=priors, device="cpu", **unused
    )
    system = System(kaldiext.AcousticModel(transitions, gmm), Beside(None, network))
    module, direction = (
        TrainableTimeDelay(network, centres, 0, "cpu").eval(),
        random.normal(size=(10, 3)),
    )
    step.loss(module, system, batch, Totals()).backward()
    slope = (objective(centres + 1e-4 * direction) - objective(centres - 1e-4 * direction)) / 2e-4
    assert -(module.centres.grad.numpy() * direction).sum() == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("shape", [(6, 20), (20, 6)])
def test_muon_s_step_has_the_gradient_s_singular_vectors_and_even_values(shape):
    gradient = np.random.default_rng(0).normal(size=shape)
    left, _, right = np.linalg.svd(gradient, full_matrices=False)
    values = left.T @ orthogonalised(torch.tensor(gradient)).numpy() @ right.T
    np.testing.assert_allclose(values, np.diag(values.diagonal()), atol=1e-9)
    assert values.diagonal().min() > 0.6 and values.max() < 1.25


def test_chunks_keep_their_targets_and_come_from_every_pool(monkeypatch):
    def opened(shard, cache):
        ids = shard.first + np.arange(shard.frames)
        return SimpleNamespace(x=np.float32(ids[:, None]), alignment=ids)

    shards = [SimpleNamespace(first=1 + 100 * i, frames=100) for i in range(9)]
    corpus = SimpleNamespace(part=lambda: shards, frames=lambda: 900, cache=None, perturbation=None)
    monkeypatch.setattr(chunks, "Batch", opened)
    monkeypatch.setattr(chunks, "POOL_FRAMES", 250)
    drawn = list(chunks.Chunks(corpus, 30, 8, np.random.default_rng(0)).draw(31))
    x, ids = (np.concatenate(parts).ravel() for parts in zip(*drawn, strict=True))
    assert len(drawn) == 31 and (x == ids)[x != 0].all() and 0.02 < (x == 0).mean() < 0.1
    assert np.bincount((ids - 1) // 100).min() > len(ids) / 9 / 2


def test_it_learns_and_its_system_serves_the_other_stages(small, monkeypatch):
    monkeypatch.setattr(train_tdnn, "LEAST_BATCHES", 16)
    fmpe("linear", schedule="f", held_out=0, perturb=0)
    options = TrainTdnnOptions(epochs=24, **SMALL)
    metrics = kaldiext.train_tdnn(*TRAIN, "linear", LATS, "nn", options).metrics
    assert [m["kind"] for m in metrics[-4:]] == ["frames"] * 2 + ["features"] * 2
    assert metrics[-3]["objective"] > metrics[0]["objective"] + 1
    x, whole = (
        kaldiext.Features(TEST[0], "nn")["spk30-000"],
        kaldiext.read_transform("nn/final.fmpe"),
    )
    assert whole.apply(x).shape == (len(x), 52)
    np.testing.assert_array_equal(
        whole.apply(x)[:, :40], kaldiext.read_transform("linear/final.fmpe").apply(x)
    )
    script = (
        "import sys; sys.modules['torch'] = None; import kaldiext; "
        f"print(kaldiext.rescore(*{TEST}, 'nn/plain').wer)"
    )
    plain = float(subprocess.check_output([sys.executable, "-c", script]))
    assert plain == wer("nn") < wer("linear") + 2
    cli("align_si", "--nj=1", *TEST[:2], "nn", "ali")
    assert "Frame training" in kaldiext.report("nn").read_text()
    line = "train_fmpe", "--source-dir=nn", *TRAIN, "auto", LATS, "more"
    assert "nn: nothing can be trained on top" in refused(*line)


def test_adaptation_leaves_the_network_s_stream_alone(small):
    """A stream that gives all pdfs the same score then changes nothing."""
    model = kaldiext.AcousticModel.read("exp/tri2/final.mdl")
    network = TimeDelay.random(np.ones(40), 2, 4, 3, np.random.default_rng(0))
    for name in ("ml", "nn"):
        cli("train_mmi", "--num-iters=0", *TRAIN, LATS, name)
    Beside(None, network).write("nn/final.fmpe")
    wide = with_centres(model.gmm, np.ones((model.gmm.num_pdfs, 3)), 1.0)
    kaldiext.AcousticModel(model.transitions, wide).write("nn/final.mdl")
    for name in ("ml", "nn"):
        wer(name, "d", adapt="fmllr+mllr")
    features, theirs = kaldiext.Features(TEST[0], "ml"), read_jobs("ml/d", "lat", "lattice")
    for key, lattice in read_jobs("nn/d", "lat", "lattice").items():
        z = network.forward(Frames.join([features[key]]))
        stream = (np.square(z - 1) + np.log(2 * np.pi)).sum() / 2
        wanted = theirs[key].best_path().acoustic_cost
        assert lattice.best_path().acoustic_cost - stream == pytest.approx(wanted, rel=1e-4)
    ours, theirs = (
        dict(kaldiext.read_table(Path(p))) for p in ("nn/d/post_trans.1", "ml/d/trans.1")
    )
    assert ours.keys() == theirs.keys()
    for speaker, matrix in ours.items():
        np.testing.assert_allclose(matrix, theirs[speaker], atol=1e-3)


def test_a_run_resumes_to_the_same_files(small, monkeypatch):
    line = *TRAIN, TRAIN[2], LATS
    options = TrainTdnnOptions(epochs=2, sequence_epochs=1, **SMALL)
    kaldiext.train_tdnn(*line, "whole", options)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(LatticeStep, "__call__", lambda *_: 1 / 0)
        kaldiext.train_tdnn(*line, "broken", options)
    kaldiext.train_tdnn(*line, "broken", options)
    assert "Resuming: 1 iterations" in Path("broken/log/train_tdnn.log").read_text()
    for name in ("final.fmpe", "final.mdl"):
        assert Path("broken", name).read_bytes() == Path("whole", name).read_bytes()
    with pytest.raises(kaldiext.KaldiError, match="--outputs 12, which --stage cannot change"):
        kaldiext.train_tdnn(*line, "whole", TrainTdnnOptions(stage=1, **SMALL | {"outputs": 5}))
    fmpe("linear", schedule="f", held_out=0, perturb=0)
    with pytest.raises(kaldiext.KaldiError, match="another <src-dir>"):
        kaldiext.train_tdnn(*TRAIN, "linear", LATS, "whole", replace(options, stage=1))


def test_layers_that_do_not_fit_are_refused():
    network = example(np.random.default_rng(0))
    for change in ({"delays": [1]}, {"delays": [1, 0]}, {"spread": np.zeros(2)}):
        with pytest.raises(_core.KaldiError, match="do not fit together"):
            replace(network, **change)
