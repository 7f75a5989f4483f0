"""Each kernel on one core, beside the sgemm rate of NumPy's BLAS on that core."""

import os

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # Before NumPy loads.

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

import kaldiext
from benchmarks import common
from benchmarks.common import fastest, table
from kaldiext import _core
from kaldiext.criteria.lattices import NO_REFERENCE
from kaldiext.features.transform import Frames
from kaldiext.fmpe.selection import Selector, without_priors
from kaldiext.models.acoustic import diagonal
from kaldiext.models.clustering import cluster_model
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import Mixtures
from kaldiext.models.stats import GmmStats

RANDOM = np.random.default_rng(0)
ROUNDS = 30


def first_shard(model: kaldiext.AcousticModel) -> tuple[Frames, _core.Pairs]:
    """About as many frames as training takes at a time."""
    features, xs = kaldiext.Features("data/train", "exp/tri2_ali"), []
    compiler = _core.BatchCompiler(model.transitions, None)
    for key, lattice in islice(
        kaldiext.read_table(Path("exp/tri2_denlats/lat.1.gz"), "lattice"), 500
    ):
        xs.append(features[key])
        compiler.add(lattice.core, NO_REFERENCE, NO_REFERENCE, len(xs[-1]))
        if sum(map(len, xs)) >= 32768:
            break
    return Frames.join(xs), compiler.finish().pairs


def kernels(gmm: DiagGmm, frames: Frames, pairs: _core.Pairs) -> Iterator[tuple[str, str, str]]:
    square = RANDOM.normal(size=(2000, 2000)).astype(np.float32)
    x, ubm = frames.x, DiagGmm.read("exp/dubm/final.dubm")
    fmpe = kaldiext.Fmpe(ubm)
    fmpe = fmpe.replaced(projection=RANDOM.normal(size=fmpe.projection.shape).astype(np.float32))
    selected = fmpe.selector.select(frames)[0]
    projection = 2 * selected.size * (fmpe.dim + 1) * fmpe.projection.shape[1]
    scoring = 2 * gmm.parameters.shape[1] * int(np.diff(pairs.offsets) @ np.diff(gmm.offsets))
    stats, sums = fmpe.new_stats(), GmmStats.zeros(gmm)
    (scores, phi), ones = gmm.score(pairs, x), np.ones(len(pairs), np.float32)
    rounded = Frames(x, frames.offsets)
    rounded.may_round = True
    jobs: dict[str, tuple[int, Callable[[], object]]] = {
        "sgemm": (2 * len(square) ** 3, lambda: square @ square),
        "Scoring the lattices' pdfs": (scoring, lambda: gmm.score(pairs, x)),
        "Statistics of those pdfs": (scoring, lambda: sums.add(scores, ones, phi)),
    }
    for kind, each in ("16 bits", rounded), ("floats", frames):
        select = partial(fmpe.selector.compute, x, each.may_round)
        gradient = partial(fmpe.accumulate_gradient, each, x, stats)
        jobs |= {
            f"Gaussian selection, {kind}": (2 * len(x) * ubm.parameters.size, select),
            f"Projection, {kind}": (projection, partial(fmpe.project, each)),
            f"Its gradient, both parts, {kind}": (2 * projection, gradient),
        }
    rates = dict.fromkeys(jobs, 0.0)
    for _ in range(ROUNDS):  # In turns, because a shared machine's speed drifts.
        for name, (operations, job) in jobs.items():
            rates[name] = max(rates[name], operations / fastest(job, 3))
    for name, rate in rates.items():
        yield name, f"{rate / 1e9:.0f}", f"{rate / rates['sgemm']:.0%}"


def selection(gmm: DiagGmm, frames: Frames) -> Iterator[tuple[str, ...]]:
    ubm = without_priors(cluster_model(gmm, np.ones(gmm.num_pdfs), 100_000))
    selector, x = Selector.two_level(ubm, 2)[0], frames.x
    assert selector.clusters
    found, best = (
        selector.compute(x)[0][::8, 0],
        Selector(selector.ubm, 1).compute(x[::8].copy())[0][:, 0],
    )
    yield (
        f"{selector.clusters.searched} of {selector.clusters.centres.num_gaussians}",
        f"{fastest(lambda: selector.compute(x), 2) / (len(x) / 100):.4f}",
        f"{(found != best).mean():.1%}",
    )


def spam(gmm: DiagGmm, frames: Frames, pairs: _core.Pairs) -> Iterator[tuple[str, ...]]:
    scored, dim = int(np.diff(pairs.offsets) @ np.diff(gmm.offsets)), gmm.dim

    def costs(model: Mixtures) -> tuple[float, float]:
        phi = model.expand(frames.x)
        each = fastest(lambda: _core.Scores(model.scorer, pairs, phi), 15) / scored
        return each, fastest(lambda: model.expand(frames.x)) / len(frames.x)

    plain = costs(gmm)[0]
    yield "Diagonal", f"{plain * 1e9:.1f}", "1.00", "none"
    for times in (1, 2, 4):  # The cost does not depend on the values in the basis.
        basis = np.zeros((times * dim + 1, dim, dim))
        basis[1 + np.arange(dim), np.arange(dim), np.arange(dim)] = 1
        coefficients = np.tile(1 / gmm.variances, times)
        each, expansion = costs(
            kaldiext.SpamGmm(gmm.weights, gmm.means, coefficients, basis, gmm.offsets)
        )
        yield (
            f"SPAM, D = {times}d",
            f"{each * 1e9:.1f}",
            f"{each / plain:.2f}",
            f"{expansion * 1e9:.0f}",
        )


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    common.enter(arguments.experiment, arguments.work)
    _core.keep_freed_memory()
    model = kaldiext.AcousticModel.read("exp/tri2_ali/final.mdl")
    gmm, (frames, pairs) = diagonal(model.gmm), first_shard(model)
    table(("Kernel", "GFLOP/s", "Share of sgemm"), kernels(gmm, frames, pairs))
    table(("Clusters searched", "Times real time", "Best Gaussian missed"), selection(gmm, frames))
    table(("Model", "ns a Gaussian", "Ratio", "Expansion, ns a frame"), spam(gmm, frames, pairs))


if __name__ == "__main__":
    main()
