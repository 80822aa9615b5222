import mpmath
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import pymc_sysprior as sysprior
from tests.statistics.support import (
    ar_from_roots,
    check_gradient,
    noisy_state_space,
    random_matrices,
    value,
)


def yule_walker_variance(phi):
    with mpmath.workdps(80):
        matrix = mpmath.eye(len(phi) + 1)
        for k, lag in np.ndindex(len(phi) + 1, len(phi)):
            matrix[k, abs(k - lag - 1)] -= float(phi[lag])
        return float((matrix**-1)[0, 0])


@pytest.mark.parametrize(
    ("roots", "tolerance"),
    [
        ([0.9999, 0.5, -0.3], 1e-10),
        ([0.99, 0.99, 0], 1e-10),
        ([0.9999, 0.9999, 0], 1e-6),
        ([0.99] * 3, 1e-8),
        ([0.5] * 12, 1e-9),
        ([0.999j, -0.999j] * 2, 1e-8),
    ],
    ids=str,
)
def test_variance_near_repeated_roots_is_as_accurate_as_the_coefficients_allow(roots, tolerance):
    phi = ar_from_roots(*roots)
    assert_allclose(
        value(sysprior.variance(sysprior.AR(phi))), yule_walker_variance(phi), tolerance
    )


def test_gradient_at_a_persistent_repeated_root():
    phi = ar_from_roots(0.97, 0.97, 0.5)
    check_gradient(lambda x: sysprior.variance(sysprior.AR(x)) / 1e4, phi, step=1e-6, rtol=1e-5)


def test_a_long_chain_of_delays_is_summed_to_its_end():
    system = sysprior.StateSpace(np.eye(40, k=-1), np.eye(40, 1))
    assert_allclose(value(sysprior.variance(system)), 1)


def test_noise_enters_at_lag_zero_and_not_in_the_part_of_a_shock():
    t, r, z, factor = random_matrices(np.random.default_rng(0))
    system = noisy_state_space(t, r, z, factor)
    for shock, loading, noise in [(None, r, factor @ factor.T), (1, r[:, 1:], 0)]:
        cov = scipy.linalg.solve_discrete_lyapunov(t, loading @ loading.T)
        expected = np.array([z @ cov @ z.T + noise, z @ t @ cov @ z.T])
        sd = np.sqrt(np.diag(expected[0]))
        assert_allclose(value(sysprior.autocovariance(system, 1, shock=shock)), expected)
        assert_allclose(value(sysprior.variance(system, shock=shock)), sd**2)
        correlations = sysprior.autocorrelation(system, 1, shock=shock, variable=[2, 0])
        assert_allclose(value(correlations), (expected / np.outer(sd, sd))[:, ::-2, ::-2])


def test_a_constant_has_no_autocorrelation():
    system = sysprior.StateSpace(0.5 * np.eye(2), [[1], [0]])
    assert_allclose(value(sysprior.autocorrelation(system, [1])), [[[0.5, np.nan], [np.nan] * 2]])


def test_steady_states():
    t, r, z, _ = random_matrices(np.random.default_rng(1))
    c, d = np.arange(4.0), np.arange(3.0)
    system = sysprior.StateSpace(t, r, z, state_intercept=c, obs_intercept=d)
    assert_allclose(value(sysprior.steady_state(system)), d + z @ np.linalg.solve(np.eye(4) - t, c))
    assert_allclose(value(sysprior.steady_state(sysprior.ARMA([0.75], [-1], intercept=2))), 8)
    assert_allclose(value(sysprior.steady_state(sysprior.AR([[0.5], [1]]))), [0, np.nan])
