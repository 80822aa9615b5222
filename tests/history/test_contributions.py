import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import pymc_sysprior as sysprior
from tests.statistics.support import (
    check_gradient,
    companion,
    noisy_state_space,
    random_coefs,
    random_matrices,
    value,
)

# A local linear trend and an AR(2) cycle, seen in two variables.
TREND_CYCLE = (
    scipy.linalg.block_diag([[1.0, 1], [0, 1]], [[1.2, -0.5], [1, 0]]),
    np.eye(4, 3) * [0.5, 0.1, 0.8],
    np.array([[1.0, 0, 1, 0], [0, 0, 0.3, 0.2]]),
)


def observations(dates, variables, gaps=True):
    data = np.random.default_rng(0).normal(size=(dates, variables)).cumsum(axis=0)
    if gaps:
        data[[0, 3, 4, -1], 0] = data[6] = np.nan
    return data


def by_statsmodels(t, r, z, h, data, initialization, c=None, d=None):
    """Return the contributions, and the rest of the smoothed data."""
    # Its first state has no shocks, so unless that state is given it must lie a date earlier.
    early = int(getattr(initialization, "initialization_type", None) != "known")
    data = np.vstack([np.full((early, len(z)), np.nan), data])
    smoother = KalmanSmoother(len(z), len(t), r.shape[1], tolerance=0)
    smoother.bind(np.ascontiguousarray(data))
    smoother["transition"], smoother["selection"], smoother["design"] = t, r, z
    smoother["obs_cov"], smoother["state_cov"] = h, np.eye(r.shape[1])
    if c is not None:
        smoother["state_intercept"], smoother["obs_intercept"] = c, d
    smoother.initialize(initialization)
    result = smoother.smooth()
    paths, baseline = [np.zeros(r.shape)], [result.smoothed_state[:, 0]]
    for shocks in result.smoothed_state_disturbance.T[:-1]:
        paths.append(t @ paths[-1] + r * shocks)
        baseline.append(t @ baseline[-1] + smoother["state_intercept"])
    rest = baseline @ z.T + smoother["obs_intercept"] + result.smoothed_measurement_disturbance.T
    return z @ np.array(paths)[early:], rest[early:]


@pytest.mark.parametrize("gaps", [False, True])
def test_a_stationary_state_space_matches_statsmodels(gaps):
    t, r, z, factor = random_matrices(np.random.default_rng(1))
    c, d, data = np.arange(4.0), np.arange(3.0), observations(40, 3, gaps)
    system = noisy_state_space(t, r, z, factor, state_intercept=c, obs_intercept=d)
    expected, rest = by_statsmodels(t, r, z, factor @ factor.T, data, "stationary", c, d)
    contributions = value(sysprior.shock_contributions(system, data))
    assert_allclose(contributions, expected, atol=1e-10)
    seen = np.isfinite(data)
    assert_allclose((contributions.sum(axis=-1) + rest)[seen], data[seen], atol=1e-10)


def test_a_given_initial_state_matches_statsmodels():
    t, r, z, factor = random_matrices(np.random.default_rng(2), radius=1.02)
    mean, cov, data = np.arange(4.0), np.eye(4) + 0.5, observations(30, 3)
    start = Initialization(4, "known", constant=mean, stationary_cov=cov)
    system = noisy_state_space(t, r, z, factor)
    result = sysprior.shock_contributions(system, data, initial_mean=mean, initial_cov=cov)
    expected, _ = by_statsmodels(t, r, z, factor @ factor.T, data, start)
    assert_allclose(value(result), expected, atol=1e-10)


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("units", [1.0, 1e-6, 1e6])
@pytest.mark.parametrize("rotated", [False, True])
def test_unit_roots_start_exactly_diffuse(noise, units, rotated):
    (t, r, z), data = TREND_CYCLE, observations(50, 2) + np.array([800, 0])
    h, start = np.diag([noise, 0.2]), Initialization(4)
    start.set((0, 2), "diffuse")
    start.set((2, 4), "stationary")
    expected, _ = by_statsmodels(t, r, z, h, data, start)
    basis = np.random.default_rng(0).normal(size=(4, 4)) if rotated else np.eye(4)
    inverse = np.linalg.inv(basis)
    system = sysprior.StateSpace(
        basis @ t @ inverse, units * basis @ r, z @ inverse, obs_cov=units**2 * h
    )
    result = value(sysprior.shock_contributions(system, units * data)) / units
    assert_allclose(result, expected, atol=1e-7 if rotated else 1e-9)


def test_unit_roots_that_the_data_cannot_tell_apart():
    data = observations(20, 1, gaps=False)
    walks = sysprior.StateSpace(np.eye(3), np.diag([1.0, 2.0, 5.0]), [[1, 1, 0]])
    expected = (data - data[0])[..., None] * [0.2, 0.8, 0]
    assert_allclose(value(sysprior.shock_contributions(walks, data)), expected, atol=1e-12)


def test_a_var_and_its_state_space_agree():
    rng = np.random.default_rng(3)
    coefs, impact, data = (
        random_coefs(rng, 2, 2, 0.9),
        rng.normal(size=(2, 2)),
        observations(30, 2, False),
    )
    expected = value(sysprior.shock_contributions(sysprior.VAR(coefs, impact), data))
    # The lagged states are observed too, which is redundant after the first date.
    stacked = sysprior.StateSpace(companion(coefs), np.eye(4, 2) @ impact)
    both, start = np.hstack([data[1:], data[:-1]]), {"initial_cov": np.eye(4)}
    result = value(sysprior.shock_contributions(stacked, both, **start))
    assert_allclose(result[:, :2], expected[1:], atol=1e-9)
    contradictory = np.hstack([data[1:], data[:-1] + 0.01])
    assert np.isnan(value(sysprior.shock_contributions(stacked, contradictory))).all()


def test_an_arma_matches_statsmodels_in_another_basis():
    data, t, r = observations(30, 1), np.array([[0.7, 1], [0, 0]]), np.array([[2.0], [0.8]])
    expected, _ = by_statsmodels(t, r, np.eye(1, 2), np.zeros((1, 1)), data - 5, "stationary")
    system = sysprior.ARMA([0.7], [0.4], sigma=2, intercept=1.5)
    result = value(sysprior.shock_contributions(system, data[:, 0]))
    assert_allclose(result, expected[:, 0, 0], atol=1e-10)


def test_with_more_shocks_than_variables_a_residual_is_shared_by_variance():
    system = sysprior.VAR([[[0.0]]], [[1.0, 2.0]])
    assert_allclose(value(sysprior.shock_contributions(system, [9.0, 5.0]))[1, 0], [1, 4])


def test_gradient_of_the_smoother_in_every_argument():
    rng, data = np.random.default_rng(4), observations(12, 3)

    def contributions(t, r, z, factor, c, d, shift, *initial):
        system = noisy_state_space(t, r, z, factor, state_intercept=c, obs_intercept=d)
        start = {}
        if initial:
            start = {"initial_mean": initial[0], "initial_cov": initial[1] @ initial[1].T}
        return sysprior.shock_contributions(system, data + shift, **start)

    arrays = (*random_matrices(rng), rng.normal(size=4), rng.normal(size=3), np.zeros((12, 3)))
    check_gradient(contributions, *arrays)
    check_gradient(contributions, *arrays, rng.normal(size=4), rng.normal(size=(4, 4)))


def test_gradient_where_the_diffuse_directions_move():
    def contributions(coupling, cycle, r, z, c):
        t = pt.as_tensor(TREND_CYCLE[0])[2:, :2].set(coupling)[2, 2:].set(cycle)
        system = sysprior.StateSpace(t, r, z, obs_cov=0.1 * np.eye(2), state_intercept=c)
        return sysprior.shock_contributions(system, observations(15, 2))

    arrays = ([[0.1, 0.2], [0, -0.1]], [1.2, -0.5], *TREND_CYCLE[1:], np.ones(4))
    check_gradient(contributions, *arrays, step=1e-4)


def test_data_may_be_a_frame_in_any_order_or_change_its_length():
    coefs, data = random_coefs(np.random.default_rng(5), 2, 2, 0.8), observations(20, 2, False)
    system = sysprior.VAR(coefs, variables=["a", "b"])
    expected = value(sysprior.shock_contributions(system, data))
    frame = pd.DataFrame({"b": data[:, 1], "note": "text", "a": data[:, 0]})
    assert_allclose(value(sysprior.shock_contributions(system, frame)), expected)
    with pm.Model():
        contributions = sysprior.shock_contributions(system, pm.Data("y", data))
        assert_allclose(value(contributions), expected)
        pm.set_data({"y": data[:9]})
        assert_allclose(value(contributions), expected[:9])


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (np.zeros((9, 3)), {}, "a column for each of"),
        (np.zeros(9), {}, "a column for each of"),
        (np.zeros((2, 2)), {}, "at least 3 dates"),
        (np.full((9, 2), np.nan), {}, "missing values"),
        (np.full((9, 2), np.inf), {}, "infinite"),
        (pd.DataFrame({"a": [1.0] * 9, "c": 2.0}), {}, r"no columns \['b'\]"),
        (np.zeros((9, 2)), {"initial_mean": [0, 0]}, "only to a StateSpace"),
    ],
)
def test_bad_data(data, keywords, message):
    system = sysprior.VAR(np.zeros((2, 2, 2)), variables=["a", "b"])
    with pytest.raises(ValueError, match=message):
        sysprior.shock_contributions(system, data, **keywords)


def test_a_partly_identified_var_is_refused():
    with pytest.raises(ValueError, match="a column for every shock"):
        sysprior.shock_contributions(sysprior.VAR(np.zeros((1, 2, 2)), [[1], [2]]), np.eye(2))


def test_a_panel_takes_the_columns_of_a_frame_and_a_single_ar_takes_one_series():
    frame = pd.DataFrame(observations(9, 2, gaps=False), columns=["US", "UK"])
    panel = value(sysprior.shock_contributions(sysprior.AR([[0.5], [0.2]]), frame))
    assert_allclose(
        panel[1], value(sysprior.shock_contributions(sysprior.AR([0.2]), frame[["UK"]]))
    )
    with pytest.raises(ValueError, match="Pass a vector"):
        sysprior.shock_contributions(sysprior.AR([0.5]), frame.to_numpy())
