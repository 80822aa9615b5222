import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import pymc_sysprior as sysprior
from tests.statistics.support import (
    ar_from_roots,
    check_gradient,
    random_coefs,
    random_matrices,
    value,
)

NAN = np.nan


def gap_model(persistence, slope, reaction):
    """An IS curve, an accelerationist Phillips curve, and a policy target that is a random walk."""
    transition = [[persistence, -reaction, reaction], [slope, 1, 0], [0, 0, 1]]
    names = {"variables": ["gap", "inflation", "target"], "shocks": ["demand", "supply", "target"]}
    return sysprior.StateSpace(transition, np.eye(3), **names)


def brute_force(path):
    """Return the peak and the half-life of a long path."""
    size = np.abs(path)
    t = np.flatnonzero(size > size.max() / 2)[-1]
    return path[size.argmax()], t + (size[t] - size.max() / 2) / (size[t] - size[t + 1])


@pytest.mark.parametrize(
    ("phi", "theta", "limit", "total"),
    [
        ([0.5], [0.3], 0, 2.6),
        ([1 - 2.0**-30], [0.0], 0, 2.0**30),
        ([1.0], [0.3], 1.3, NAN),
        ([1.0], [-1.0], 0, 1),
        (ar_from_roots(1, 0.9999), [], 1e4, NAN),
        (ar_from_roots(1, 0.5, -0.2), [], 1 / 0.6, NAN),
        ([2.0, -1.0], [], NAN, NAN),
        ([2.0, -1.0], [-1.0], 1, NAN),
        ([-1.0], [], NAN, NAN),
        ([0, 0, 0, 1.0], [], NAN, NAN),
        ([1.00001], [], NAN, NAN),
        ([3.0], [0.2], NAN, NAN),
    ],
)
def test_limits_of_an_arma(phi, theta, limit, total):
    system = sysprior.ARMA(phi, theta)
    results = value([sysprior.long_run_response(system, flag) for flag in (False, True)])
    assert_allclose(results, [limit, total], rtol=1e-7)


@pytest.mark.parametrize("seed", [None, 1, 2, 3])
def test_each_response_is_judged_alone(seed):
    # A local linear trend, a cycle, a seasonal root and an explosive root.
    t = scipy.linalg.block_diag([[1.0, 1], [0, 1]], 0.75, -1, 1.1)
    basis = np.eye(5) if seed is None else np.random.default_rng(seed).normal(size=(5, 5))
    system = sysprior.StateSpace(basis @ t @ np.linalg.inv(basis), basis, np.linalg.inv(basis))
    limit, total = np.diag([1, 1, 0, NAN, NAN]), np.diag([NAN, NAN, 4, NAN, NAN])
    limit[0, 1] = total[0, 1] = NAN
    assert_allclose(value(sysprior.long_run_response(system, False)), limit, atol=1e-9)
    assert_allclose(value(sysprior.long_run_response(system)), total, atol=1e-9)


def test_explosive_systems_have_no_long_run_however_large_the_root():
    phi = np.random.default_rng(0).normal(size=(200, 6))
    phi[:, 0] = np.geomspace(10, 1e300, 200)
    system = sysprior.VAR(phi[..., None, None])
    results = value([sysprior.long_run_response(system, flag) for flag in (False, True)])
    assert np.isnan(results).all()


def test_a_cointegrated_var_follows_granger_representation():
    alpha, beta, short = np.array([[-0.3], [0.1]]), np.array([[1.0], [-2.0]]), np.eye(2) * 0.2
    system = sysprior.VAR([np.eye(2) + alpha @ beta.T + short, -short])
    a, b = scipy.linalg.null_space(alpha.T), scipy.linalg.null_space(beta.T)
    expected = b @ a.T / (a.T @ (np.eye(2) - short) @ b)
    assert_allclose(value(sysprior.long_run_response(system, False)), expected, rtol=1e-12)


def test_sacrifice_ratio_is_the_inverse_slope_of_the_phillips_curve():
    model, names = gap_model(0.6, 0.2, 0.3), {"output": "gap", "inflation": "inflation"}
    assert_allclose(value(sysprior.sacrifice_ratio(model, **names)), [NAN, NAN, 1.25], rtol=1e-12)
    monthly = sysprior.sacrifice_ratio(model, 400, shock="target", periods_per_year=12, **names)
    assert_allclose(value(monthly), 5 / 12, rtol=1e-12)
    unstable = sysprior.sacrifice_ratio(gap_model(0.6, 0.2, -0.3), shock="target", **names)
    assert np.isnan(value(unstable))


def test_sacrifice_ratio_at_a_horizon():
    model = gap_model(0.6, 0.2, 0.3)
    responses = value(sysprior.impulse_response(model, 8, shock="target"))
    ratio = sysprior.sacrifice_ratio(model, 8, output=0, inflation=1, shock="target")
    assert_allclose(value(ratio), responses[:, 0].sum() / 4 / responses[8, 1])


@pytest.mark.parametrize(
    "statistic",
    [
        lambda model: sysprior.sacrifice_ratio(model, output=0, inflation=1, shock=2),
        lambda model: sysprior.long_run_response(model, shock=[0, 1]),
        lambda model: sysprior.half_life(model, variable="gap"),
        lambda model: sysprior.peak_response(model, variable="inflation"),
    ],
)
def test_gradients_beside_a_unit_root(statistic):
    check_gradient(lambda *x: statistic(gap_model(*x)), 0.6, 0.2, 0.3)


def test_gradient_where_the_unit_root_turns():
    def limit(alpha, beta, impact, design):
        transition = np.eye(3) + alpha @ beta.T
        return sysprior.long_run_response(sysprior.StateSpace(transition, impact, design), False)

    rng = np.random.default_rng(0)
    beta = rng.normal(size=(3, 2))
    alpha = -0.5 * np.linalg.pinv(beta).T + 0.1 * rng.normal(size=(3, 2))
    check_gradient(limit, alpha, beta, rng.normal(size=(3, 2)), rng.normal(size=(2, 3)))


def test_a_peak_that_is_only_approached_is_the_limit():
    def peak(rho):
        return sysprior.peak_response(sysprior.AR(pt.stack([1 + rho, -rho])))

    assert_allclose(value(peak(pt.constant(np.float64(0.9)))), 10, rtol=1e-12)
    check_gradient(peak, 0.9)
    assert_allclose(value(sysprior.peak_response(sysprior.AR([0.9]), cumulative=True)), 10, 1e-12)


@pytest.mark.parametrize(
    ("phi", "theta"),
    [
        ([0.0], []),
        ([-0.9], []),
        ([0.999], []),
        ([1.9, -0.99], []),
        (ar_from_roots(0.999, 0.999), []),
        ([0.0] * 39 + [0.8], []),
        ([0.1], [0.0] * 60 + [-3.0]),
        # A fast response that vanishes, and a slow hump long after it.
        (ar_from_roots(0.999, 0.999), [-1.994, 0.99402]),
    ],
)
def test_peak_and_half_life_match_a_long_simulation(phi, theta):
    impulse = np.eye(1, 50_000)[0]
    path = scipy.signal.lfilter(np.r_[1, theta], np.r_[1, np.negative(phi)], impulse)
    system = sysprior.ARMA(phi, theta)
    result = value([sysprior.peak_response(system), sysprior.half_life(system)])
    assert_allclose(result, brute_force(path), rtol=1e-8)


def test_peaks_and_half_lives_of_random_vars():
    rng = np.random.default_rng(1)
    system = sysprior.VAR([random_coefs(rng, 3, 2, r) for r in rng.uniform(0.3, 0.99, 30)])
    paths, *results = value(
        [
            sysprior.impulse_response(system, 3000),
            sysprior.peak_response(system),
            sysprior.half_life(system),
        ]
    )
    assert_allclose(np.stack(results, axis=1), np.apply_along_axis(brute_force, 1, paths))


def test_half_life_needs_a_response_that_falls():
    system = sysprior.AR([[1.0], [1.1], [-1.0], [1 - 1e-9]])
    assert np.isnan(value(sysprior.half_life(system))).all()
    assert_allclose(value(sysprior.peak_response(system)), [1, NAN, NAN, 1])
    silent = sysprior.AR([0.5], sigma=0)
    assert_allclose(value([sysprior.peak_response(silent), sysprior.half_life(silent)]), [0, NAN])
    # The response 1, 0.2, 0.2, … has fallen for good although it lasts.
    assert_allclose(value(sysprior.half_life(sysprior.ARMA([1.0], [-0.8]))), 0.625)


def test_a_horizon_limits_the_search():
    assert_allclose(value(sysprior.peak_response(sysprior.AR([-2.0]), 3)), -8)
    assert_allclose(value(sysprior.peak_response(sysprior.AR([0.5]), 0)), 1)
    lives = value([sysprior.half_life(sysprior.AR([0.9]), horizon) for horizon in (6, 7)])
    assert_allclose(lives, [NAN, brute_force(0.9 ** np.arange(9))[1]])


def test_gradient_of_cumulative_peaks():
    def peak(t, r, z):
        return sysprior.peak_response(sysprior.StateSpace(t, r, z), cumulative=True)

    check_gradient(peak, *random_matrices(np.random.default_rng(2))[:3])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"output": "gap", "inflation": 0}, "two different variables"),
        ({"output": None, "inflation": 1}, "two different variables"),
        ({"output": [0, 2], "inflation": 1}, "two different variables"),
        ({"output": "y", "inflation": 1}, "Unknown variable 'y'"),
        ({"output": 0, "inflation": 1, "periods_per_year": 0}, "positive number"),
    ],
)
def test_bad_sacrifice_ratio(keywords, message):
    with pytest.raises(ValueError, match=message):
        sysprior.sacrifice_ratio(gap_model(0.6, 0.2, 0.3), **keywords)
