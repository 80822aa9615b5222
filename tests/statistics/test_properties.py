"""Properties of seeded random systems, in batches that mix ordinary and awkward members."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sysprior as sysprior
from tests.statistics.catalogue import STATISTICS
from tests.statistics.support import differentiate, noisy_state_space, random_matrices, value

MEMBERS = 60
SIZES = [(1, 1, 1), (2, 3, 2), (5, 1, 3), (8, 4, 2)]
every_size = pytest.mark.parametrize("size", SIZES, ids=str)


def draw(size, radii):
    """Draw T, R, Z and a noise factor; a third of the transitions are triangular and sparse."""
    rng = np.random.default_rng(size)
    members = [random_matrices(rng, *size, radius) for radius in radii]
    t, r, z, factor = map(np.array, zip(*members, strict=True))
    sparse = np.tril(rng.normal(size=t.shape) * (rng.random(t.shape) < 0.4), -1)
    diagonal = radii[:, None, None] * rng.choice([-0.5, 0, 1, 1], size=t.shape) * np.eye(size[0])
    t[::3] = (sparse + diagonal)[::3]
    return t, r, z, factor


def stationary(size, closest):
    return draw(size, 1 - np.geomspace(closest, 0.9, MEMBERS))


@every_size
def test_shares_lie_in_the_unit_interval_and_add_up(size):
    t, r, z, factor = stationary(size, 1e-4)
    edges = [2, *np.sort(2 / np.random.default_rng(size).random(3)), np.inf]
    bands = list(itertools.pairwise(edges))
    noisy, exact = noisy_state_space(t, r, z, factor), sysprior.StateSpace(t, r, z)
    by_band = [sysprior.variance_share(noisy, band) for band in bands]
    by_both = [sysprior.variance_share(exact, b, shock=s) for b in bands for s in range(size[1])]
    for shares in map(np.array, (value(by_band), value(by_both))):
        assert ((shares >= 0) & (shares <= 1)).all()
        assert_allclose(shares.sum(axis=0), 1, rtol=1e-10)


@every_size
def test_quadrature_and_the_lyapunov_equation_give_one_variance(size):
    system = noisy_state_space(*stationary(size, 1e-4))
    whole = sysprior.band_variance(system, (2, np.inf))
    assert_allclose(*value([whole, sysprior.variance(system)]), rtol=1e-9)


@every_size
def test_fevd_rows_sum_to_one(size):
    shares = value(sysprior.fevd(noisy_state_space(*draw(size, np.linspace(0.1, 2, MEMBERS))), 30))
    assert ((shares >= 0) & (shares <= 1)).all()
    assert_allclose(shares.sum(axis=-1), 1, rtol=1e-13)


@every_size
def test_correlations_and_coherences_are_bounded(size):
    system = sysprior.StateSpace(*stationary(size, 1e-4)[:3])
    assert (np.abs(value(sysprior.autocorrelation(system, 8))) <= 1).all()
    coherences = value(sysprior.coherence(system, np.linspace(0, np.pi, 9)))
    assert ((coherences >= 0) & (coherences <= 1)).all()


@every_size
def test_results_do_not_depend_on_the_state_basis(size):
    t, r, z, factor = stationary(size, 1e-2)
    rng, n = np.random.default_rng(1), size[0]
    rotation = np.linalg.qr(rng.normal(size=t.shape))[0]
    units = 10 ** rng.uniform(-3, 3, (MEMBERS, n, 1))
    basis, inverse = units * rotation, (rotation / units).mT
    systems = [
        noisy_state_space(t, r, z, factor),
        noisy_state_space(basis @ t @ inverse, basis @ r, z @ inverse, factor),
    ]
    # The gain to a state belongs to a basis.
    names = [name for name in STATISTICS if name != "filter_gain"]
    before, after = (value([STATISTICS[name](system) for name in names]) for system in systems)
    dense = np.arange(MEMBERS) % 3 > 0
    for name, one, other in zip(names, before, after, strict=True):
        # Rounding the new matrices moves a repeated root by far more than it moves the responses.
        members = dense if name.startswith(("cycle", "spectral_radius")) else slice(None)
        if name == "shock_contributions":
            # Rounding a start whose variance is v times the shocks' leaves an error of v · 1e-16.
            members = before[names.index("variance")].max(axis=-1) < 1e8
        assert_allclose(other[members], one[members], rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("name", STATISTICS)
def test_no_gradient_is_ever_nan(name):
    radii = np.resize([1e-200, 0.5, 0.999, 1.0, 1.001, 3, 1e50], 140)
    arrays, rng = draw((3, 2, 2), radii), np.random.default_rng(2)
    for array in arrays:
        array[rng.random(len(array)) < 0.1] = 0
        broken = rng.random(array.shape) < 0.02
        array[broken] = rng.choice([np.nan, np.inf, -np.inf, 1e300, 1e-300], size=broken.sum())

    def statistic(t, r, z, noise):
        return STATISTICS[name](sysprior.StateSpace(t, r, z, obs_cov=noise))

    with np.errstate(all="ignore"):
        arrays = (*arrays[:3], arrays[3] @ arrays[3].mT)
    result, _, *gradients = differentiate(statistic, *arrays)(*arrays)
    assert not np.isinf(result).any()
    assert np.isfinite(result).any()
    assert all(np.isfinite(gradient).all() for gradient in gradients)
