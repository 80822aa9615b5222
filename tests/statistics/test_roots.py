import numpy as np
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sysprior as sysprior
from tests.statistics.support import (
    ar_from_roots,
    check_gradient,
    differentiate,
    random_coefs,
    value,
)


def root_statistics(system):
    names = ["spectral_radius", "cycle_amplitude", "cycle_period", "is_stationary"]
    return value([getattr(sysprior, name)(system) for name in names])


@pytest.mark.parametrize("order", [1, 2, 3, 8, 70])
def test_roots_match_numpy(order):
    phi = np.random.default_rng(order).normal(0, 0.8 / order**0.7, (40, order))
    expected = []
    for roots in (np.roots(np.r_[1, -row]) for row in phi):
        cycle = max(roots[roots.imag > 0], key=abs, default=np.nan)
        expected.append([abs(roots).max(), abs(cycle), 2 * np.pi / np.angle(cycle)])
    *found, stationary = root_statistics(sysprior.AR(phi))
    assert_allclose(np.transpose(found), expected, rtol=1e-10)
    assert_array_equal(stationary, found[0] < 1)


def test_polar_coordinates_round_trip():
    amplitude, period = np.array([[0.3], [0.99], [1.4]]), np.array([2.5, 8, 200])
    _, *found, _ = root_statistics(sysprior.AR(sysprior.ar2_from_polar(amplitude, period)))
    assert_allclose(found, np.broadcast_arrays(amplitude, period), rtol=1e-11)
    check_gradient(sysprior.ar2_from_polar, amplitude, period)


def test_polar_coordinates_out_of_range_give_nan():
    phi = sysprior.ar2_from_polar(
        pytensor.shared(np.array([-0.5, 0.5])), pytensor.shared(np.array([8, 1]))
    )
    assert np.isnan(value(phi)).all()


@pytest.mark.parametrize(
    "roots",
    [
        [1],
        [-1, 0.3],
        [1, 1],
        [1, 0.1],
        [1, 0.7],
        [1, 0.999, 0.99],
        [1, 0.9, 0.9, 0.9, 0.9],
        [1j, -1j, 0.3],
        [1, 1, 1],
    ],
    ids=str,
)
def test_a_unit_root_is_not_stationary_however_it_is_rounded(roots):
    phi = ar_from_roots(*roots)
    for system in (sysprior.AR(phi), sysprior.VAR(phi[:, None, None])):
        radius, _, _, stationary = root_statistics(system)
        assert radius >= 1
        assert not stationary
        assert np.isnan(value([sysprior.variance(system), sysprior.variance_share(system)])).all()


def test_random_cointegrated_vars_are_not_stationary():
    rng = np.random.default_rng(0)
    beta = rng.normal(size=(300, 4, 2))
    alpha, short = -0.3 * np.linalg.pinv(beta).mT, rng.normal(0, 0.15, (300, 4, 4))
    coefs = np.stack([np.eye(4) + alpha @ beta.mT + short, -short], axis=1)
    assert not value(sysprior.is_stationary(sysprior.VAR(coefs))).any()


@pytest.mark.parametrize("roots", [[1 - 1e-10], [1 - 1e-10, 0.5, 0.2], [0.9999] * 2, [0.9999] * 3])
def test_roots_just_inside_are_stationary(roots):
    assert value(sysprior.is_stationary(sysprior.AR(ar_from_roots(*roots))))


@pytest.mark.parametrize(
    "phi", [[0.5], [0, 0], [1, -0.25], [1, -0.25, 0], [0.5, 0, 0, 0], [1.8, -0.81, 0]]
)
def test_real_roots_have_no_cycle(phi):
    assert np.isnan(root_statistics(sysprior.AR(phi))[1:3]).all()


def test_a_transition_of_rank_one_has_no_cycle():
    left, right = np.random.default_rng(0).normal(size=(2, 50, 6, 1))
    assert np.isnan(value(sysprior.cycle_period(sysprior.StateSpace(left @ right.mT, left)))).all()


@pytest.mark.parametrize("phi", [[0, 0], [1, -0.25], [0, 0.25], [0, 0, 0], [1.5, -0.75, 0.125]])
def test_the_radius_has_a_finite_gradient_at_its_kinks(phi):
    function = differentiate(lambda x: sysprior.spectral_radius(sysprior.AR(x)), phi)
    assert np.isfinite(function(phi)[2]).all()


@pytest.mark.parametrize("seed", range(4))
def test_gradient_of_the_radius(seed):
    coefs = random_coefs(np.random.default_rng(seed), 3, 3, 0.7 + 0.15 * seed)
    check_gradient(lambda x: sysprior.spectral_radius(sysprior.VAR(x)), coefs)


@pytest.mark.parametrize("offset", [-1, 1, 4])
def test_states_that_share_the_largest_root_move_it_together(offset):
    def radius(rho):
        return sysprior.spectral_radius(sysprior.VAR((rho * np.eye(4) + np.eye(4, k=offset))[None]))

    check_gradient(radius, 0.9)


@pytest.mark.parametrize("size", [1e-3, 1, 300])
def test_the_gradient_of_the_radius_is_that_from_the_eigenvectors_in_any_units(size):
    rng = np.random.default_rng(0)
    coefs = rng.normal(0, 0.3, (12, 6, 6)) * size ** np.arange(1.0, 13)[:, None, None]
    scaled = coefs / size ** np.arange(1.0, 13)[:, None, None]
    values, vectors = np.linalg.eig(np.vstack([np.hstack(scaled), np.eye(66, 72)]))
    top = np.abs(values).argmax()
    slope = np.outer(np.linalg.inv(vectors)[top, :6], vectors[:, top]) / values[top]
    expected = np.abs(values[top]) * slope.real.reshape(6, 12, 6).transpose(1, 0, 2)
    units = 10.0 ** rng.uniform(-6, 6, 6)
    factors = coefs / scaled * units[:, None] / units
    function = differentiate(lambda x: sysprior.spectral_radius(sysprior.VAR(x * factors)), scaled)
    radius, weighted, gradient = function(scaled)
    assert_allclose(gradient * radius / weighted, size * expected, rtol=1e-6, atol=1e-10 * size)
