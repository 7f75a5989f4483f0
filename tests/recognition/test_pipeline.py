"""What holds for every recognition pass, and for the model that they share."""

import gzip
import pickle
from dataclasses import FrozenInstanceError
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import TEST

import kaldiext
from kaldiext.adaptation.unsupervised import AdaptationSettings
from kaldiext.experiment.loading import Experiment
from kaldiext.recognition import tables
from kaldiext.recognition.adapting import AdaptFinal, Fmllr
from kaldiext.recognition.batch import Segment, SpeakerBatch
from kaldiext.recognition.passes import run_passes
from kaldiext.recognition.searching import RescoreAcoustics

pytestmark = pytest.mark.usefixtures("small")


def test_passes_leave_their_input_as_it_was():
    model = Experiment(Path("exp/tri2"), lang="data/lang").load()
    features = kaldiext.Features(TEST[0], "exp/tri2")
    lattices = dict(tables.entries(Path(TEST[2], "lat.1.gz"), tables.Kind.LATTICE))
    segments = [
        Segment(k, partial(features.compute, k), lattice=own) for k, own in lattices.items()
    ]
    batch = SpeakerBatch("speaker", segments, model.systems)

    def costs(batch):
        return [segment.lattice.best_path(1, 0.1).acoustic_cost for segment in batch.segments]

    before, settings = costs(batch), AdaptationSettings(classes=2)
    passes = [Fmllr(model, settings, model.lang), AdaptFinal(model, settings, model.lang)]
    (after,) = run_passes([*passes, RescoreAcoustics(model)], [batch])
    assert after.fmllr is not None and not np.allclose(costs(after), before)
    assert batch.fmllr is None and batch.final_adaptation is None and costs(batch) == before
    with pytest.raises(FrozenInstanceError):
        batch.fmllr = after.fmllr


def test_a_model_reads_each_part_once_and_only_when_it_is_needed():
    model = Experiment(Path("exp/tri2"), graph="missing").load()
    size = len(pickle.dumps(model))
    assert model.systems.final() is model.systems.unadapted() is model.systems.adaptation()
    assert len(pickle.dumps(model)) == size
    with pytest.raises(kaldiext.KaldiError, match=r"missing/HCLG\.fst: no such file"):
        model.graph()


def test_a_speaker_too_large_to_keep_gets_the_same_results(monkeypatch):
    kaldiext.mkgraph("data/lang_test", "exp/tri2", "graph")

    def outputs():
        options = kaldiext.DecodeOptions(nj=1, adapt="fmllr+mllr", skip_scoring=True)
        folder = kaldiext.decode("graph", TEST[0], "exp/tri2/out", options).folder
        return gzip.decompress((folder / "lat.1.gz").read_bytes()), (
            folder / "trans.1"
        ).read_bytes()

    usual = outputs()
    monkeypatch.setattr(tables, "_UTTERANCE_BYTES", 1 << 60)
    assert outputs() == usual
