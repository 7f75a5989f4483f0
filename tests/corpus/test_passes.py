"""What a pass may return and replace, on threads and as jobs."""

from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pytest
import toys
from support import LOOP, script

import kaldiext
from kaldiext import Criterion, KaldiError, _core
from kaldiext.criteria.criterion import accuracy_measure
from kaldiext.criteria.lattices import NO_REFERENCE
from kaldiext.criteria.objective import Objective
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.runtime.additive import Keyed
from kaldiext.system.system import System
from kaldiext.training.passes.statistics import MlPass, ObjectivePass

CRITERION = Criterion(accuracy="state-frame")


class AlignmentTable:
    def start(self):
        return Keyed()

    def add(self, batch, table):
        table.update(zip(batch.shard.keys, batch.split(batch.alignment), strict=True))


@dataclass
class TakeBestPaths:
    """Makes each lattice's best path the reference."""

    lattices: dict
    keep_lattices: bool

    def start(self):
        return 0

    def add(self, batch, count):
        transitions, lattices = toys.transitions(), [self.lattices[k] for k in batch.shard.keys]
        paths = [lattice.best_path().transition_ids for lattice in lattices]
        compiler = _core.BatchCompiler(transitions, accuracy_measure(CRITERION, transitions))
        for lattice, path in zip(lattices, paths, strict=True):
            compiler.add(
                lattice=lattice.core.copy(), reference=path, transcript=NO_REFERENCE, num_frames=-1
            )
        batch.replace(np.concatenate(paths), compiler.finish() if self.keep_lattices else None)


@contextmanager
def corpus_of(folder, criterion, cmd="run.pl"):
    inputs = Inputs(folder / "data", folder / "lang", folder / "ali", [folder / "lats"])
    with workspace("test", folder / "out", StageOptions(cmd=cmd), []) as space:
        corpus = space.corpus()
        corpus.load(inputs.sources(space, criterion), 0, shard_frames=200)
        yield corpus


@pytest.mark.parametrize("as_jobs", [False, True])
def test_alignments_and_lattices_are_replaced_between_passes(tmp_path, as_jobs):
    model, table = toys.experiment(tmp_path, np.random.default_rng(0))
    lattices = {key: row[1] for key, row in table.items()}
    best = {key: lattice.best_path().transition_ids for key, lattice in lattices.items()}
    measure = ObjectivePass(System(model), Objective(CRITERION))
    with corpus_of(tmp_path, None, script(tmp_path / "loop.pl", LOOP) if as_jobs else "") as corpus:
        assert corpus.run(MlPass(System(model)), "ml").frames == sum(map(len, best.values()))
        with pytest.raises(KaldiError, match="needs lattices"):
            corpus.run(measure, "none")
        corpus.run(TakeBestPaths(lattices, True), "replace")
        np.testing.assert_equal(dict(corpus.run(AlignmentTable(), "table")), best)
        found = corpus.run(measure, "objective").objective
    wanted = (kaldiext.evaluate(model, table[k][0], lattices[k], best[k], CRITERION) for k in table)
    assert found == pytest.approx(sum(each.objective for each in wanted), rel=1e-5)


def test_lattices_do_not_outlive_the_alignment_that_they_were_compiled_against(tmp_path):
    model, table = toys.experiment(tmp_path, np.random.default_rng(0))
    with corpus_of(tmp_path, CRITERION) as corpus:
        corpus.run(TakeBestPaths({key: row[1] for key, row in table.items()}, False), "replace")
        with pytest.raises(KaldiError, match="none for these alignments"):
            corpus.run(ObjectivePass(System(model), Objective(CRITERION)), "stale")


def test_a_table_refuses_a_key_from_two_parts():
    table = Keyed(a=1)
    with pytest.raises(KaldiError, match="'a' appears twice"):
        table += Keyed(a=2, b=3)
