"""`smoothed`, `structural_shocks` and `forecast`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization

import pymc_sysprior as sysprior
from tests.history.test_likelihood import by_statsmodels, noisy_data, trend_cycle
from tests.statistics.dense import CASES, mixing, series
from tests.statistics.support import (
    check_gradient,
    noisy_state_space,
    random_coefs,
    random_matrices,
    value,
)


def statistics(system, data, horizon=4, conditions=None, **options):
    return [
        sysprior.smoothed(system, data, state=system.states, **options),
        sysprior.smoothed(system, data, **options),
        sysprior.structural_shocks(system, data, **options),
        sysprior.forecast(system, data, horizon, conditions=conditions, **options),
    ]


@pytest.mark.parametrize("radius", [0.85, 1.3])
def test_statsmodels_agrees_also_on_a_long_explosive_sample(radius):
    t, r, z, factor = random_matrices(np.random.default_rng(1), radius=radius)
    c, d, data = np.arange(4.0), np.arange(3.0), noisy_data(300)
    system = noisy_state_space(t, r, z, factor, state_intercept=c, obs_intercept=d)
    start, options = "stationary", {}
    if radius > 1:
        start = Initialization(4, "known", constant=c, stationary_cov=np.eye(4))
        options = {"initial_mean": c, "initial_cov": np.eye(4)}
    longer = np.vstack([data, np.full((4, 3), np.nan)])
    expected = by_statsmodels(t, r, z, factor @ factor.T, longer, start, c, d)
    states, variables, shocks, forecast = value(statistics(system, data, **options))
    assert_allclose(states, expected.smoothed_state.T[:300], atol=1e-10)
    assert_allclose(variables, expected.smoothed_state.T[:300] @ z.T + d, atol=1e-10)
    assert_allclose(shocks[1:], expected.smoothed_state_disturbance.T[:299], atol=1e-10)
    assert shocks[0].any() == (radius < 1)
    assert_allclose(forecast, expected.forecasts.T[300:], atol=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_diffuse_starts_and_conditions_match_the_dense_formula(name):
    rng, data = np.random.default_rng(2), series(CASES[name])
    scale = rng.uniform(0.5, 3, (44, CASES[name].r.shape[1]))
    scale[40:], case = 1, CASES[name].scaled(scale)
    future = np.full((4, len(case.z)), np.nan)
    future[[0, 2], 0] = data[-3, 0]
    (states, _), (shocks, _), (variables, _) = case.moments(data)
    conditional = case.moments(np.vstack([data, future]))[2][0][40:]
    n = len(case.t)
    for basis in (np.eye(n), mixing(rng, n), np.diag(10.0 ** np.resize([-6, 6, 0], n))):
        system, options = case.system(basis), {"shock_scale": scale[:40]}
        noisy = sysprior.smoothed(system, data, noise=True, **options)
        results = value([*statistics(system, data, 4, future, **options), noisy])
        results[0] = results[0] @ np.linalg.inv(basis).T
        expected = [states, states @ case.z.T, shocks, conditional, variables]
        for result, answer in zip(results, expected, strict=True):
            assert_allclose(result, answer, rtol=0, atol=1e-8)


def test_what_the_data_cannot_tell_apart_is_nan_and_the_rest_is_not():
    walks = sysprior.StateSpace(np.diag([1, 1, 0.5]), np.eye(3), [[1, 1, 0]])
    states, variables, shocks, forecast = value(statistics(walks, [1.0, np.nan, 5.0]))
    assert_allclose(states, np.full((3, 3), [np.nan, np.nan, 0]))
    assert_allclose(variables[:, 0], [1, 3, 5])
    assert_allclose(shocks[1:], [[1, 1, 0]] * 2)
    assert_allclose(forecast, 5)


def test_a_var_forecasts_by_its_recursion_and_fills_a_ragged_edge():
    rng = np.random.default_rng(3)
    coefs, impact, c = random_coefs(rng, 2, 3, 1.05), rng.normal(size=(2, 2)), np.array([1.0, -2])
    system, path = sysprior.VAR(coefs, impact, intercept=c), list(rng.normal(size=(12, 2)))
    for _ in range(3):
        path.append(c + sum(coefs[k] @ path[-k - 1] for k in range(3)))
    path, cov = np.array(path), impact @ impact.T
    assert_allclose(value(sysprior.forecast(system, path[:12], 3)), path[12:])
    assert_allclose(value(sysprior.forecast(system, path[9:12], 3)), path[12:])
    ragged = np.vstack([path[:12], [path[12, 0] + 1, np.nan]])
    filled = np.vstack([path[:12], path[12] + cov[0] / cov[0, 0]])
    assert_allclose(value(sysprior.smoothed(system, ragged)), filled)
    pinned = sysprior.forecast(system, path[:12], 1, conditions={"y0": ragged[-1, 0]})
    assert_allclose(value(pinned), filled[-1:])
    one, other = value([sysprior.structural_shocks(system, x) for x in (ragged, filled)])
    assert_allclose(one, other, atol=1e-10)


def test_dates_are_picked_by_label():
    dates = pd.period_range("2005Q1", periods=24, freq="Q")
    gdp = pd.Series(series(CASES["drift"], 24, gaps=False)[:, 0], dates)
    system = trend_cycle(0.8, 0.7, 0.6, [1.2, -0.5])
    whole = value(sysprior.smoothed(system, gdp, state="cycle"))
    for date, rows in [
        ("2009Q2", 17),
        ("2009", slice(16, 20)),
        (slice("2010Q2", None), slice(21, 24)),
    ]:
        picked = sysprior.smoothed(system, gdp[::-1], state="cycle", date=date)
        assert_allclose(value(picked), whole[rows], strict=True)
    pinned = sysprior.forecast(system, gdp, 8, conditions={"y0": {"2012Q1": 60}}, date="2012Q1")
    assert_allclose(value(pinned), [60])
    with pytest.raises(ValueError, match="no date '2011Q1'"):
        sysprior.structural_shocks(system, gdp, date="2011Q1")


def test_a_batch_and_data_that_change_their_length():
    phi, data = np.array([[0.5, 0.1], [0.9, -0.3]]), noisy_data(12, 2).T[:, 7:-1]
    with pm.Model():
        held = pm.Data("held", data)
        panel = sysprior.ARMA(phi, [0.3], intercept=[1, 2])
        outputs = [f(panel, held) for f in (sysprior.smoothed, sysprior.structural_shocks)]
        outputs.append(sysprior.forecast(panel, held, 2))
        pm.set_data({"held": data[:, :3]})
    one = sysprior.ARMA(phi[1], [0.3], intercept=2)
    expected = [
        data[1, :3],
        *value(
            [sysprior.structural_shocks(one, data[1, :3]), sysprior.forecast(one, data[1, :3], 2)]
        ),
    ]
    for result, answer in zip(value(outputs), expected, strict=True):
        assert_allclose(result[1], answer)


def test_negative_dates_follow_the_end_of_new_data():
    with pm.Model():
        held, system = pm.Data("held", np.arange(5.0)), sysprior.StateSpace([[1.0]], [[1.0]])
        picks = [sysprior.smoothed(system, held, date=x) for x in (-1, [1, -2], slice(-2, None))]
        pm.set_data({"held": np.arange(8.0)})
    for result, expected in zip(value(picks), ([7], [1, 6], [6, 7]), strict=True):
        assert_allclose(result.ravel(), expected)


def joined(tensors):
    return pt.concatenate([pt.specify_shape(x.ravel(), np.prod(x.type.shape)) for x in tensors])


def test_gradient_in_every_argument_also_of_states_that_the_filter_drops():
    rng, data = np.random.default_rng(4), noisy_data(12)
    t, r, z, factor = random_matrices(rng, radius=0.5)
    t[:3, 3] = z[:, 3] = 0

    def results(t, r, z, factor, c, d, shift, scale, target):
        system = noisy_state_space(t, r, z, factor, state_intercept=c, obs_intercept=d)
        conditions = {"y1": [np.nan, target]}
        return joined(statistics(system, data + shift, 3, conditions, shock_scale=scale))

    others = (rng.normal(size=4), rng.normal(size=3), np.zeros((12, 3)), rng.uniform(1, 2, (9, 2)))
    check_gradient(results, t, r, z, factor, *others, 1.0)


@pytest.mark.parametrize("name", ["stationary first", "several", "double"])
def test_gradient_where_the_diffuse_directions_move(name):
    case, rng = CASES[name], np.random.default_rng(5)
    (n, d), data = (len(case.t), case.diffuse), series(case, 18)

    def results(turn, cycle, r, z, c):
        basis = np.eye(n) + pt.zeros((n, n))[d:, :d].set(turn)
        inverse, t = 2 * np.eye(n) - basis, pt.as_tensor(case.t)[d, d:].set(cycle)
        design, noise = (z * (case.z != 0)) @ inverse, case.h + 0.1 * np.eye(len(case.z))
        system = sysprior.StateSpace(
            basis @ t @ inverse, r, design, obs_cov=noise, state_intercept=c
        )
        return joined(statistics(system, data))

    z = case.z + 0.1 * rng.normal(size=case.z.shape)
    check_gradient(
        results, rng.normal(size=(2, d)) / 3, [1.2, -0.5], case.r, z, np.ones(n), step=1e-4
    )


def test_faults_are_named():
    # The second variable is the first one's lag, so its next value is already known.
    lagged = sysprior.StateSpace([[0.5, 0], [1, 0]], [[1], [0]], variables=["now", "last"])
    data = np.array([[1.0, 0], [2, 1], [3, 2]])
    assert_allclose(value(sysprior.forecast(lagged, data, 1, conditions={"last": 3})), [[1.5, 3]])
    with pytest.raises(ValueError, match="no shocks can bring 'last' to 7 at 4"):
        sysprior.forecast(lagged, data, 3, conditions={"now": [1, 1, 1], "last": [3, 7, 1]})
    with pytest.raises(ValueError, match="No values of the shocks"):
        sysprior.smoothed(lagged, data[::-1])
    with pytest.raises(ValueError, match="path of 3 values, for 2 dates"):
        sysprior.forecast(lagged, data, 2, conditions={"now": [1, 1, 1]})
    with pytest.raises(ValueError, match="infinite"):
        sysprior.forecast(lagged, data, 2, conditions={"now": np.inf})
    with pytest.raises(ValueError, match="not both"):
        sysprior.smoothed(lagged, data, variable="now", state="now")
    with pytest.raises(ValueError, match="no named states"):
        sysprior.smoothed(sysprior.AR([0.5]), data[:, 0], state=0)
    with pytest.raises(ValueError, match="too few observations"):
        sysprior.forecast(CASES["fixed slope"].system(), [1.0, np.nan], 2)


@pytest.mark.parametrize("name", ["cycle", "old_cycle", "old_trend"])
def test_values_that_are_all_zero_are_met_like_any_others(name):
    """The mean is affine in the values, so that at zero lies midway between those at ±1."""
    text = """gdp = trend + cycle; trend = trend(-1) + 0.3 + e; cycle = rho*cycle(-1) + u + 0.3*e;
        old_cycle = cycle(-2); old_trend = trend(-2);"""
    options = {"variables": "gdp trend cycle old_cycle old_trend", "shocks": ["e", "u"]}
    options["parameters"] = {"rho": np.linspace(-0.9, 0.9, 20)}
    gdp = pd.DataFrame({"gdp": 800 + np.random.default_rng(0).normal(size=12).cumsum()})

    def paths(level):
        one, both = (
            sysprior.from_equations(text, observed=x, **options) for x in (["gdp"], ["gdp", name])
        )
        conditional = sysprior.forecast(one, gdp, 4, conditions={name: [np.nan, np.nan, level]})
        return value([conditional, sysprior.smoothed(both, gdp.assign(**{name: level}))])

    for below, at, above in zip(*map(paths, (-1.0, 0.0, 1.0)), strict=True):
        assert_allclose(at, (below + above) / 2, atol=1e-8, equal_nan=False)


def test_zeros_in_a_series_whose_impact_cancels():
    text, names = "a = a(-1) + 1 + e; b = -b(-1) - e; y = a + b;", ["a", "b", "y"]
    system = sysprior.from_equations(text, variables=names, shocks=["e"], observed=["y"])
    assert_allclose(value(sysprior.smoothed(system, np.zeros(12), variable="y")), 0, atol=1e-9)
