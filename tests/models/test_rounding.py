"""The 16-bit paths, on each instruction set of this machine, against plain NumPy."""

import numpy as np
import pytest
import reference
import toys
from hypothesis import given
from hypothesis import strategies as st

from kaldiext import DiagGmm, Fmpe, KaldiError, _core
from kaldiext.features.transform import Frames
from kaldiext.fmpe.selection import Selector
from kaldiext.fmpe.transform import KALDI_CONTEXTS, SEVEN_CONTEXTS
from kaldiext.search.decoding import scored

pytestmark = pytest.mark.usefixtures("instruction_set")


def rounded(xs):
    frames = Frames.join(xs)
    frames.may_round = True
    return frames


def in_other_units(gmm, scale, shift):
    return DiagGmm(gmm.weights, gmm.means * scale + shift, gmm.variances * scale**2, gmm.offsets)


@given(st.integers(0, 130), st.integers(1, 70), st.integers(0, 1000))
def test_packed_rows_are_within_half_a_unit(rows, cols, seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(2, size=(rows, 1)) * 10 ** random.uniform(-15, 15, (rows, 1))
    m = (sizes * random.normal(size=(rows, cols))).astype(np.float32)
    packed = _core.pack_rows(m)
    assert packed.values.dtype == np.int16
    error = abs(_core.unpack_rows(*packed) - m)
    assert (error <= abs(m).max(axis=1, keepdims=True) / 64000).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_packing_does_not_hide_a_value_that_is_not_finite(bad):
    m = np.ones((3, 40), np.float32)
    m[1, 17] = bad
    assert np.isfinite(_core.unpack_rows(*_core.pack_rows(m))).all(axis=1).tolist() == [1, 0, 1]


@pytest.mark.parametrize("dim", [1, 13, 39, 40, 60])
@pytest.mark.parametrize("frames", [1, 48, 500])
def test_loglikes_and_selection_hold_in_any_units(dim, frames):
    random = np.random.default_rng(dim)
    scale = 10 ** random.uniform(-2, 2, dim)
    shift = scale * random.normal(0, 3, dim)
    y = (random.normal(size=(frames, dim)) * scale + shift).astype(np.float32)
    gmm = in_other_units(toys.gmm(random, dim, (1, 7, 8, 9, 17, 33, 2, 50) * 3), scale, shift)
    assert (gmm.rounded_scorer is not None) == _core.has_short_products()
    found = np.concatenate([*scored(gmm, y, may_round=True)])
    np.testing.assert_allclose(found, reference.pdf_loglikes(gmm, y), atol=0.02)

    ubm = in_other_units(toys.gmm(random, dim, [70]), scale, shift)
    squares = np.square(y[:, None] - ubm.means) / ubm.variances + np.log(ubm.variances)
    loglikes = np.log(ubm.weights) - squares.sum(axis=2) / 2
    gaussians, posteriors = Selector(ubm, 3).compute(y, may_round=True)
    chosen = np.take_along_axis(loglikes, gaussians, 1)
    np.testing.assert_allclose(chosen, -np.sort(-loglikes)[:, :3], atol=0.02)
    shares = np.exp(chosen - chosen[:, :1])
    np.testing.assert_allclose(posteriors, shares / shares.sum(axis=1, keepdims=True), atol=5e-3)


def test_a_close_call_is_settled_in_floats():
    random = np.random.default_rng(0)
    ubm, y = toys.gmm(random, 40, [200]), random.normal(size=(20000, 40)).astype(np.float32)
    found, wanted = (np.sort(Selector(ubm).compute(y, flag)[0]) for flag in (True, False))
    np.testing.assert_array_equal(found, wanted)


def test_narrow_gaussians_are_not_rounded_and_nan_is_refused():
    gmm = toys.gmm(np.random.default_rng(0), 40, [20])
    assert DiagGmm(gmm.weights, gmm.means, 1e-5 * gmm.variances).rounded_scorer is None
    with pytest.raises(KaldiError, match="NaN"):
        Selector(gmm).compute(np.full((5, 40), np.nan, np.float32), may_round=True)


@pytest.mark.parametrize("dim", [2, 13, 39, 40])
@pytest.mark.parametrize("contexts", [KALDI_CONTEXTS, SEVEN_CONTEXTS, "0,1.0;2,-0.5"])
def test_the_projection_and_its_gradient(dim, contexts):
    random = np.random.default_rng(dim)
    fmpe = Fmpe(toys.gmm(random, dim, [3]), contexts=contexts, ngselect=3)
    fmpe = fmpe.replaced(projection=random.normal(size=fmpe.projection.shape).astype(np.float32))
    xs = [random.normal(size=(frames, dim)).astype(np.float32) for frames in (1, 7, 300, 41)]
    frames, exact = rounded(xs), Frames.join(xs)
    frames.memo("selection", fmpe.selector.token, lambda: fmpe.selector.select(exact))
    wanted = np.concatenate([reference.fmpe_features(fmpe, x) - x for x in xs])
    np.testing.assert_allclose(fmpe.offsets_for(frames), wanted, atol=1e-3 * wanted.std())

    d = 1e-4 * random.normal(size=wanted.shape).astype(np.float32)
    d[50:200] = 0
    fmpe.accumulate_gradient(frames, d, stats := fmpe.new_stats())
    gradient = magnitude = 0
    for x, own in zip(xs, exact.split(d @ fmpe.scale), strict=True):
        h = reference.high_dimensional(fmpe, x)
        dz = np.hstack([each.T @ own for each in reference.context_matrices(fmpe, len(x))])
        gradient, magnitude = gradient + h.T @ dz, magnitude + abs(h).T @ abs(dz)
    np.testing.assert_allclose(stats.magnitude, magnitude, rtol=2e-3)
    assert (abs(stats.gradient - gradient) < 2e-3 * magnitude).all()


def test_the_largest_sums_do_not_overflow():
    """Every term has one size and one sign, which is the worst case."""
    fmpe = Fmpe(DiagGmm([1], np.zeros((1, 40)), np.ones((1, 40))), contexts="0,1.0", post_scale=1)
    fmpe = fmpe.replaced(projection=np.ones(fmpe.projection.shape, np.float32))
    frames = rounded([np.ones((1000, 40), np.float32)])
    np.testing.assert_allclose(fmpe.project(frames), 41, rtol=1e-3)
    fmpe.accumulate_gradient(frames, frames.x, stats := fmpe.new_stats())
    np.testing.assert_allclose([stats.gradient, stats.magnitude], 1000, rtol=1e-3)
