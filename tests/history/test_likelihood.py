import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import pymc_sysprior as sysprior
from pymc_sysprior import marks
from tests.models import shared_data
from tests.statistics.dense import CASES, mixing, series
from tests.statistics.support import (
    PYTHON,
    check_gradient,
    companion,
    noisy_state_space,
    random_coefs,
    random_matrices,
    value,
)
from tests.systems.equations.support import smets_wouters


def by_statsmodels(t, r, z, h, data, start="stationary", c=None, d=None, scale=None):
    smoother = KalmanSmoother(len(z), len(t), r.shape[1], tolerance=0)
    smoother.bind(np.ascontiguousarray(data))
    smoother["transition"], smoother["selection"], smoother["design"] = t, r, z
    smoother["obs_cov"], smoother["state_cov"] = h, np.eye(r.shape[1])
    if c is not None:
        smoother["state_intercept"], smoother["obs_intercept"] = c, d
    if scale is not None:
        # Its shocks are dated one period before they move the state.
        smoother["state_cov"] = np.eye(r.shape[1])[..., None] * np.roll(scale, -1, axis=0).T ** 2
    smoother.initialize(start)
    return smoother.smooth()


def noisy_data(dates, variables=3):
    data = np.random.default_rng(0).normal(size=(dates, variables))
    data[[0, 3, 4, -1], 0] = data[6] = np.nan
    return data


def trend_cycle(drift, trend_sd, cycle_sd, phi):
    return sysprior.StateSpace(
        [[1, 0, 0], [0, phi[0], phi[1]], [0, 1, 0]],
        [[trend_sd, 0], [0, cycle_sd], [0, 0]],
        [[1, 1, 0]],
        state_intercept=[drift, 0, 0],
        states=["trend", "cycle", "last cycle"],
    )


@pytest.mark.parametrize("states", [1, 4, 9, 14])
def test_a_stationary_system_matches_statsmodels_before_and_after_it_settles(states):
    t, r, z, factor = random_matrices(np.random.default_rng(1), states, min(states, 5), 5)
    c, d, data = np.arange(states) / 3, np.arange(5.0), noisy_data(400, 5)
    data[200:300:3, 1:3] = np.nan
    system = noisy_state_space(t, r, z, factor, state_intercept=c, obs_intercept=d)
    terms = by_statsmodels(t, r, z, factor @ factor.T, data, c=c, d=d).llf_obs
    results = value([sysprior.log_likelihood(system, data, presample=k) for k in (0, 5)])
    assert_allclose(results, [terms.sum(), terms[5:].sum()], rtol=1e-12)


def test_a_given_start_and_scaled_shocks_match_statsmodels():
    t, r, z, factor = random_matrices(np.random.default_rng(2), radius=1.05)
    mean, cov, data, scale = np.arange(4.0), np.eye(4) + 0.5, noisy_data(200), np.ones((200, 2))
    scale[150:154], scale[170, 1] = 10, 0
    start = Initialization(4, "known", constant=mean, stationary_cov=cov)
    expected = by_statsmodels(t, r, z, factor @ factor.T, data, start, scale=scale).llf
    system = noisy_state_space(t, r, z, factor, shocks=["supply", "demand"])
    table = pd.DataFrame(data, pd.period_range("1982Q3", periods=200, freq="Q"))
    by_label = {"2020": 10, "demand": {"2025Q1": 0}}
    for stated in (scale, by_label):
        options = {"initial_mean": mean, "initial_cov": cov, "shock_scale": stated}
        assert_allclose(value(sysprior.log_likelihood(system, table, **options)), expected, 1e-12)
    assert np.isnan(value(sysprior.log_likelihood(system, data)))


@pytest.mark.parametrize("name", CASES)
def test_diffuse_starts_match_the_dense_formula_in_any_basis_and_units(name):
    case, rng = CASES[name], np.random.default_rng(3)
    n, p = len(case.t), len(case.z)
    uneven, rotation = np.diag(10.0 ** np.resize([6, -6, 0, 3], n)), mixing(rng, n)
    for gaps in (False, True):
        data = series(case, gaps=gaps)
        expected = case.log_likelihood(data)
        for basis in (None, rotation, uneven, np.linalg.inv(uneven), uneven @ rotation):
            result = value(sysprior.log_likelihood(case.system(basis), data))
            assert_allclose(result, expected, rtol=0, atol=1e-8)
    units = 10.0 ** np.array([6, 0, -6])[:p]
    system = case.system(rotation, units)
    scale = rng.uniform(0.5, 3, (len(data), case.r.shape[1]))
    result = value(sysprior.log_likelihood(system, data * units, shock_scale=scale))
    # Each counted observation adds the logarithm of its unit.
    jacobian = (case.scaled(scale).log_likelihood(data) - result) / np.log(1e6)
    assert_allclose(jacobian, round(jacobian), atol=1e-9)


def test_a_unit_root_that_no_observed_variable_sees_changes_nothing():
    data, basis = noisy_data(30, 1), np.random.default_rng(0).normal(size=(2, 2))
    expected = value(sysprior.log_likelihood(sysprior.ARMA([0.7], [0.0]), data[:, 0]))
    for b in (np.eye(2), basis):
        inverse = np.linalg.inv(b)
        prices = sysprior.StateSpace(
            b @ [[1, 0.7], [0, 0.7]] @ inverse, b @ [[1], [1]], inverse[1:]
        )
        assert_allclose(value(sysprior.log_likelihood(prices, data)), expected, rtol=1e-12)


def test_nothing_jumps_when_an_estimated_root_nears_one():
    root, data = pt.dscalar(), series(CASES["drift"], gaps=False)
    system = sysprior.StateSpace([[1, 1], [0, root]], [[0], [1]], [[1, 0]])
    function = pytensor.function([root], sysprior.log_likelihood(system, data), PYTHON)
    growth = np.diff(data[:, 0])
    for rho in (0.5, 0.9999, 1 - 1e-6, 1 - 1e-8):
        expected = scipy.stats.norm(rho * growth[:-1]).logpdf(growth[1:]).sum()
        expected += scipy.stats.norm(0, (1 - rho**2) ** -0.5).logpdf(growth[0])
        assert_allclose(function(rho), expected, rtol=1e-8)
    assert np.isnan([function(1.0), function(1.01)]).all()


def test_the_maximum_of_morley_nelson_and_zivot():
    gdp = 100 * pd.read_csv(shared_data("morley_nelson_zivot_data.csv"))["log_gdp"]
    system = trend_cycle(0.8119, 0.6893, 0.6199, [1.5303, -0.6098])
    assert_allclose(value(sysprior.log_likelihood(system, gdp)), -286.60535, atol=1e-5, rtol=0)


def test_a_var_conditions_on_its_first_lags_even_if_it_is_explosive():
    rng = np.random.default_rng(4)
    coefs, impact, c = random_coefs(rng, 2, 3, 1.1), rng.normal(size=(2, 3)), np.array([1.0, -2])
    data, scale = rng.normal(size=(30, 2)), rng.uniform(0.5, 2, (30, 3))
    system = sysprior.VAR(coefs, impact, intercept=c)
    means = [c + sum(coefs[k] @ data[t - k - 1] for k in range(3)) for t in range(3, 30)]
    terms = [
        scipy.stats.multivariate_normal(mean, impact * s**2 @ impact.T).logpdf(y)
        for mean, s, y in zip(means, scale[3:], data[3:], strict=True)
    ]
    results = [
        sysprior.log_likelihood(system, data, shock_scale=scale, presample=k) for k in (0, 5)
    ]
    assert_allclose(value(results), [sum(terms), sum(terms[2:])], rtol=1e-12)
    normal = scipy.stats.multivariate_normal(cov=impact @ impact.T)
    late = np.vstack([np.full((2, 2), np.nan), data])
    results = value([sysprior.log_likelihood(system, x) for x in (data, late)])
    assert_allclose(results, normal.logpdf(data[3:] - means).sum(), rtol=1e-12)

    data[10, 0] = data[20] = data[-1, 1] = np.nan
    t, r = companion(coefs), np.eye(6, 2) @ impact
    first = t @ data[2::-1].ravel() + np.eye(6, 2) @ c
    start = Initialization(6, "known", constant=first, stationary_cov=r @ r.T)
    arguments = (t, r, np.eye(2, 6), np.zeros((2, 2)), data[3:], start, np.eye(6, 2) @ c, 0 * c)
    padded = np.vstack([np.full((2, 2), np.nan), data])
    results = value([sysprior.log_likelihood(system, x) for x in (data, padded)])
    assert_allclose(results, by_statsmodels(*arguments).llf, rtol=1e-12)


def test_an_arma_and_a_panel_of_ars():
    data, t, r = noisy_data(30, 1), np.array([[0.7, 1], [0, 0]]), np.array([[2.0], [0.8]])
    expected = by_statsmodels(t, r, np.eye(1, 2), np.zeros((1, 1)), data - 5).llf
    system = sysprior.ARMA([0.7], [0.4], sigma=2, intercept=1.5)
    assert_allclose(value(sysprior.log_likelihood(system, data[:, 0])), expected, rtol=1e-12)
    panel, phi = np.random.default_rng(0).normal(size=(2, 20)), np.array([[0.5], [1.2]])
    expected = scipy.stats.norm(phi * panel[:, :-1], 3).logpdf(panel[:, 1:]).sum(axis=1)
    assert_allclose(value(sysprior.log_likelihood(sysprior.AR(phi, 3), panel)), expected)


def test_gradient_in_every_argument():
    rng, data = np.random.default_rng(5), noisy_data(90)

    def total(t, r, z, factor, c, d, shift, scale, *initial):
        system = noisy_state_space(t, r, z, factor, state_intercept=c, obs_intercept=d)
        options = {"shock_scale": scale, "presample": 2}
        if initial:
            options |= {"initial_mean": initial[0], "initial_cov": initial[1] @ initial[1].T}
        return sysprior.log_likelihood(system, data + shift, **options)

    others = (rng.normal(size=4), rng.normal(size=3), np.zeros((90, 3)), rng.uniform(1, 2, (9, 2)))
    arrays = (*random_matrices(rng), *others)
    check_gradient(total, *arrays)
    check_gradient(total, *arrays, rng.normal(size=4), rng.normal(size=(4, 4)))


@pytest.mark.parametrize("name", ["stationary first", "several", "double", "seasonal"])
def test_gradient_where_the_diffuse_directions_move(name):
    case, rng = CASES[name], np.random.default_rng(6)
    (n, d), data = (len(case.t), case.diffuse), series(case, 24)

    def total(turn, cycle, r, z, c):
        basis = np.eye(n) + pt.zeros((n, n))[d:, :d].set(turn)
        inverse, t = 2 * np.eye(n) - basis, pt.as_tensor(case.t)[d, d:].set(cycle)
        design = (z * (case.z != 0)) @ inverse
        system = sysprior.StateSpace(
            basis @ t @ inverse,
            r,
            design,
            obs_cov=case.h + 0.1 * np.eye(len(case.z)),
            state_intercept=c,
        )
        return sysprior.log_likelihood(system, data)

    z = case.z + 0.1 * rng.normal(size=case.z.shape)
    check_gradient(
        total, rng.normal(size=(2, d)) / 3, [1.2, -0.5], case.r, z, np.ones(n), step=1e-4
    )


def test_gradient_where_coefficients_are_exactly_zero_and_the_covariance_settles_at_once():
    data = np.random.default_rng(7).normal(size=30)

    def total(phi, theta, loading):
        hidden = sysprior.StateSpace(
            [[phi[0], loading], [0, 0.8]], [[1, 0], [0.5, 1]], [[1, 0]], obs_cov=[[0.2]]
        )
        return sum(sysprior.log_likelihood(x, data) for x in (sysprior.ARMA(phi, theta), hidden))

    check_gradient(total, np.zeros(3), np.zeros(2), 0.0)


def test_gradient_of_a_var_with_and_without_gaps():
    rng = np.random.default_rng(8)
    whole = rng.normal(size=(15, 2))
    ragged = np.where(np.isin(np.arange(30), [9, 29]).reshape(15, 2), np.nan, whole)

    def total(coefs, impact, c, size):
        system = sysprior.VAR(coefs, impact, intercept=c)
        return sum(
            sysprior.log_likelihood(system, x, shock_scale=scale)
            for x in (whole, ragged, np.vstack([[np.nan, np.nan], whole]))
            for scale in (None, {5: size})
        )

    check_gradient(total, random_coefs(rng, 2, 2, 0.9), rng.normal(size=(2, 3)), [1, 2], 3.0)


def test_states_that_do_not_matter_are_dropped_without_effect():
    t = np.array([[0.9, 0, 0, 0], [0.5, 0, 0, 0], [0.3, 0, 0.8, 0], [0.1, 0, 0.2, 0]])
    r, z, data = np.eye(4), np.array([[1.0, 1, 0, 0]]), noisy_data(30, 1)
    with pm.Model():
        y = sysprior.likelihood("y", sysprior.StateSpace(t, r, z), data)
    assert y.owner.op.settings.outline.relevant == (0,)
    expected = by_statsmodels(t, r, z, np.zeros((1, 1)), data).llf_obs
    assert_allclose(value(pm.logp(y, data)), expected, atol=1e-12)


def test_a_member_without_a_likelihood_is_nan_with_a_zero_gradient():
    phi, sd = pt.tensor(shape=(None, 2)), pt.tensor(shape=(None,))
    total = sysprior.log_likelihood(sysprior.ARMA(phi, [0.3], sd), noisy_data(20, 1)[:, 0])
    assert marks.implied_requirements(total)
    function = pytensor.function([phi, sd], [total, *pt.grad(total.sum(), [phi, sd])], PYTHON)
    points = [[0.5, 0.1], [1.5, 0], [np.nan, 0], [np.inf, 0], [0.5, 0.1], [0.5, 0.1], [0.5, 0.1]]
    with np.errstate(all="ignore"):
        result, by_phi, by_sd = function(points, [1, 1, 1, 1, 0, 1e200, np.nan])
    assert np.isfinite(result[0])
    assert np.isnan(result[1:]).all()
    assert not np.any(by_phi[1:]) and not np.any(by_sd[1:])  # noqa: PT018


WALK = sysprior.StateSpace([[1.0]], [[1.0]])
GAPPY = np.where(np.arange(40) % 4, np.nan, 1.0 + np.arange(40))


@pytest.mark.parametrize(
    ("system", "data", "keywords", "message"),
    [
        (
            sysprior.StateSpace([[0.5]], [[1]], [[1], [2]]),
            np.eye(9, 2),
            {},
            r"series \(2\) than shocks \(1\)",
        ),
        (sysprior.VAR(np.zeros((1, 2, 2)), [[1], [2]]), np.eye(9, 2), {}, "more observed series"),
        (
            sysprior.StateSpace([[0.5, 0], [1, 0]], [[1, 1], [0, 0]]),
            np.eye(9, 2),
            {},
            "a lag of others",
        ),
        (
            CASES["double"].system(),
            np.full((9, 2), [1, np.nan]),
            {},
            r"no observations of \['y1'\]",
        ),
        (CASES["fixed slope"].system(), [1.0, np.nan], {}, "2 unit roots, the data fix 1"),
        (CASES["seasonal"].system(), GAPPY, {}, "too few observations to resolve"),
        (WALK, [1.0, np.nan], {}, "none is left to count"),
        (WALK, [1.0, 2.0], {"presample": 2}, "leave a date to count"),
        (WALK, [1.0, 2.0], {"shock_scale": {1: -1}}, "at least 0"),
        (WALK, [1.0, 2.0], {"shock_scale": {"typo": 2}}, "typo"),
        (sysprior.AR([0.5, 0.1]), [1.0, np.nan, 2, 3], {}, "conditions on its first 2 dates"),
        (sysprior.AR([0.5]), [1.0, 2], {"initial_mean": [0]}, "only to a StateSpace"),
    ],
)
def test_faults_are_named_when_the_likelihood_is_built(system, data, keywords, message):
    with pytest.raises(ValueError, match=message):
        sysprior.log_likelihood(system, data, **keywords)


def test_smets_and_wouters_at_their_mode():
    data, system = pd.read_csv(shared_data("smets_wouters_data.csv")), smets_wouters()
    results = value([sysprior.log_likelihood(system, data, presample=k) for k in (4, 0)])
    assert_allclose(results, [-820.4932221844, -840.1135060534], rtol=0, atol=1e-6)


def test_variables_that_are_not_observed_are_left_out_of_the_data():
    t, r, z, factor = random_matrices(np.random.default_rng(9))
    data, rows = pd.DataFrame(noisy_data(30), columns=["y0", "y1", "y2"]), [2, 0]
    system = noisy_state_space(t, r, z, factor, observed=["y2", "y0"])
    h = factor[rows] @ factor[rows].T
    expected = by_statsmodels(t, r, z[rows], h, data.to_numpy()[:, rows])
    with pytest.warns(sysprior.InputWarning, match="'y1'.* are not used"):
        assert_allclose(value(sysprior.log_likelihood(system, data)), expected.llf)
    data = data[["y0", "y2"]]
    assert_allclose(value(sysprior.smoothed(system, data)), (z @ expected.smoothed_state).T)
    with pytest.raises(ValueError, match="must name some of the variables"):
        noisy_state_space(t, r, z, factor, observed=["gdp"])


def test_gradient_in_a_shared_coefficient_that_is_zero_for_now():
    """Beyond the first date the slope is Σ yₜyₜ₋₁, and the stationary start adds none at zero."""
    rho, data = pytensor.shared(0.0), np.array([1.0, 2.0, -1.0, 3.0])
    total = sysprior.log_likelihood(sysprior.StateSpace([[rho]], [[1.0]]), data)
    assert_allclose(value(pt.grad(total, rho)), data[1:] @ data[:-1])
