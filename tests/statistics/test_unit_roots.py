"""Statistics of systems that have unit roots by construction."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.marks import implied_requirements
from pymc_sysprior.priors.terms import model_terms
from pymc_sysprior.statistics.stationarity import has_no_explosive_root, unit_root_count
from tests.statistics.catalogue import NEED_STATIONARITY
from tests.statistics.support import ar_from_roots, check_gradient, differentiate, value
from tests.tools import assert_mean

NAN = np.nan
CYCLE = np.array([[1.2, -0.5], [1, 0]])
TRENDS = {
    "walk": [[1.0]],
    "two walks": np.eye(2),
    "double": np.eye(2) + np.eye(2, k=1),
    "triple": np.eye(3) + np.eye(3, k=1),
    "seasonal": np.roll(np.eye(4), 1, axis=0),
}


def rotated(transition, seed, count=20):
    """Return a batch of systems whose variables and shocks are the original states."""
    rng, n = np.random.default_rng(seed), len(transition)
    basis = rng.normal(size=(count, n, n)) * 10 ** rng.uniform(-3, 3, (count, n, 1))
    inverse = np.linalg.inv(basis)
    return sysprior.StateSpace(basis @ transition @ inverse, basis, inverse)


def trend_cycle(phi, trend_sd=0.7, cycle_sd=0.5, **keywords):
    transition = pt.set_subtensor(pt.as_tensor(scipy.linalg.block_diag(1, CYCLE))[1, 1:], phi)
    return sysprior.StateSpace(
        transition,
        [[trend_sd, 0], [0, cycle_sd], [0, 0]],
        [[1, 1, 0], [0, 1, 0]],
        variables=["gdp", "gap"],
        shocks=["trend", "cycle"],
        **keywords,
    )


@pytest.mark.parametrize("trend", TRENDS)
def test_what_does_not_load_on_a_unit_root_is_as_without_it_in_any_basis(trend):
    system = rotated(scipy.linalg.block_diag(CYCLE, TRENDS[trend]), seed=0)
    assert unit_root_count(system) == len(TRENDS[trend])
    statistics = [
        sysprior.variance,
        sysprior.variance_share,
        lambda x, **k: sysprior.band_variance(x, (2, np.inf), **k),
        lambda x, **k: sysprior.spectral_density(x, [0, 1e-6, 1, np.pi / 2, np.pi], **k),
        lambda x, **k: sysprior.autocorrelation(x, 3, **k),
        lambda x, **k: sysprior.coherence(x, [0, 1], reference=1, **k),
        lambda x, **k: sysprior.long_run_response(x, shock=[0, 1], **k),
        lambda x, **k: sysprior.peak_response(x, shock=0, **k),
    ]
    alone = value([f(sysprior.StateSpace(CYCLE, np.eye(2)), variable=0) for f in statistics])
    within = value([f(system, variable=0) for f in statistics])
    for result, expected in zip(within, alone, strict=True):
        assert_allclose(result, np.broadcast_to(expected, result.shape), rtol=1e-5)
    absent = value([f(system, variable=2) for f in statistics[:3]])
    assert np.isnan(absent).all()
    assert_allclose(value(sysprior.peak_response(system, variable=0, shock=2)), 0, atol=1e-7)
    assert np.isnan(value(sysprior.half_life(system, variable=0, shock=2))).all()


def test_a_trending_variable_has_a_spectrum_and_a_band_away_from_its_root():
    def density(omega):
        z = np.exp(-1j * omega)
        return (0.49 / abs(1 - z) ** 2 + 0.25 / abs(1 - 1.2 * z + 0.5 * z * z) ** 2) / (2 * np.pi)

    system, omega = trend_cycle([1.2, -0.5]), np.array([1e-4, 0.03, -1, np.pi])
    result = value(sysprior.spectral_density(system, [0, *omega], variable="gdp"))
    assert_allclose(result, [NAN, *density(omega)], rtol=1e-10)
    for periods in [(8, 32), (2, 1e5)]:
        ends = np.log(2 * np.pi / np.array(periods[::-1]))
        half = scipy.integrate.quad(lambda u: density(np.exp(u)) * np.exp(u), *ends, epsrel=1e-11)
        assert_allclose(value(sysprior.band_variance(system, periods))[0], 2 * half[0], 1e-9)
    cycle = value(sysprior.variance(sysprior.AR([1.2, -0.5], 0.5)))
    assert_allclose(value(sysprior.variance(system)), [NAN, cycle])
    assert_allclose(value(sysprior.variance(system, shock="cycle")), [cycle, cycle])
    assert_allclose(value(sysprior.autocovariance(system, 0))[0], [[NAN, NAN], [NAN, cycle]])


def test_only_the_roots_that_a_variable_loads_on_are_in_its_way():
    system = sysprior.StateSpace(np.diag([1.0, -1.0]), np.eye(2))
    spectrum = 2 * np.pi * value(sysprior.spectral_density(system, [0, np.pi]))
    assert_allclose(spectrum, [[NAN, 0.25], [0.25, NAN]])
    assert_allclose(value(sysprior.band_variance(system, (2, 4))), [0.5 / np.pi, NAN])
    assert_allclose(value(sysprior.band_variance(system, (4, np.inf))), [NAN, 0.5 / np.pi])


def test_an_integrated_ar_and_a_batch_that_has_one():
    panel = sysprior.AR([[1.0], [0.5], [1.1]], sigma=2)
    assert_allclose(2 * np.pi * value(sysprior.spectral_density(panel, np.pi)), [1, 16 / 9, NAN])
    assert_allclose(value(sysprior.variance(panel)), [NAN, 16 / 3, NAN])
    assert unit_root_count(panel) == 1


def test_growth_and_a_spread_have_a_mean_and_a_variance():
    design = [[1, 0], [1, -1]]
    growth = sysprior.StateSpace([[1, 0], [1, 0]], [[2], [0]], design, state_intercept=[0.8, 0])
    assert_allclose(value(sysprior.steady_state(growth)), [NAN, 0.8])
    assert_allclose(value(sysprior.variance(growth)), [NAN, 4])
    # The spread y₁ − 2y₂ of this error correction model is an AR(1) with coefficient 1/2.
    transition = np.eye(2) + np.outer([-0.3, 0.1], [1, -2])
    spread = sysprior.StateSpace(transition, np.eye(2), [[1, -2]], state_intercept=[1, 2])
    assert_allclose(
        value([sysprior.steady_state(spread), sysprior.variance(spread)]), [[-6], [20 / 3]]
    )


@pytest.mark.parametrize("trend_sd", [0, 1e-7])
def test_a_trend_with_a_faint_shock_or_none_is_still_a_trend(trend_sd):
    assert np.isnan(value(sysprior.variance(trend_cycle([1.2, -0.5], trend_sd), variable="gdp")))


@pytest.mark.parametrize("name", NEED_STATIONARITY)
def test_gradients_explosive_roots_and_marks(name):
    def statistic(phi, turn, sd):
        system = trend_cycle(phi, 0.7, sd, state_intercept=[0.1, 0.2, 0])
        shear = np.outer([1, 1, 0], [0, 0, 1]) * turn
        basis, inverse = np.eye(3) + shear, np.eye(3) - shear
        design = (system.design @ inverse)[::-1]
        transition, impact = basis @ system.lags @ inverse, basis @ system.impact
        turned = sysprior.StateSpace(transition, impact, design, state_intercept=system.intercept)
        result = NEED_STATIONARITY[name](turned)
        assert [x.condition.adjective for x in implied_requirements(result)] == [
            "stationary apart from its unit roots"
        ]
        return pt.switch(pt.isnan(result), 0.0, result)

    function = check_gradient(statistic, [1.2, -0.5], 0.3, 0.5)
    assert not any(x.any() for x in function([1.2, 0.5], 0.3, 0.5))


def test_an_estimated_root_stays_apart_from_the_unit_root_however_near():
    def gap(rho):
        system = sysprior.StateSpace([[1, 1], [0, rho]], np.eye(2))
        margin = implied_requirements(has_no_explosive_root(system))[0].margin
        return pt.stack([sysprior.variance(system, variable=1), margin])

    function = differentiate(gap, 0.5)
    for rho in (0.9995, 1 - 1e-6):
        assert_allclose(function(rho)[0], [1 / (1 - rho**2), 1 - rho], rtol=1e-8)
    assert_allclose([function(rho)[0] for rho in (1, 1.001)], [[NAN, 0], [NAN, -0.001]])


def test_unit_roots_are_counted_from_structure_and_not_from_values():
    with pm.Model():
        rho, angle = pm.Normal("rho", 1, 0.1), pm.Uniform("angle", 0.2, 1)
        turn = [[pt.cos(angle), pt.sin(angle)], [-pt.sin(angle), pt.cos(angle)]]
        systems = [
            sysprior.AR([rho]),
            sysprior.VAR(pm.Normal("coefs", np.eye(2), 0.1, shape=(1, 2, 2))),
            sysprior.AR([1 + rho, -rho]),
            sysprior.StateSpace(turn, np.eye(2)),
            sysprior.AR([1 - 2.0**-30]),
            sysprior.AR(ar_from_roots(1, 1, 1, 1, 0.9)),
            sysprior.AR(np.convolve([1, -1], [1, *[0] * 11, -1])[1:] * -1),
        ]
    assert [unit_root_count(system) for system in systems] == [0, 0, 1, 2, 0, 4, 13]


def blocks_of(transition):
    system = sysprior.StateSpace(transition, np.eye(len(transition)))
    found = implied_requirements(has_no_explosive_root(system))
    return [x.operands[0] for x in found if x.condition.parameterization is not None]


def test_ar_blocks_are_found_by_row_or_by_column_in_any_order_of_states():
    a, b, c = inputs = pt.dscalars("a", "b", "c")
    transition = [
        [1, 0, 0, 0, 1],
        [0, 0, 0, 1, 0],
        [0, 0, c, 0, 0],
        [0, b, 2, a, 0],
        [0, 0, 0, 1, 0],
    ]
    for matrix in (transition, list(zip(*transition, strict=True))):
        point = dict(zip(inputs, [0.1, 0.2, 0.3], strict=True))
        found = [x.eval(point, mode="FAST_COMPILE").tolist() for x in blocks_of(matrix)]
        assert sorted(found) == [[0.1, 0.2], [0.3]]


def test_no_block_is_claimed_that_is_integrated_or_may_be_fed_back_into():
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        for feedback in (b, pt.maximum(b - 3, 0), pm.Data("d", 0.0), pm.Bernoulli("on", 0.1)):
            assert blocks_of([[a, feedback], [0.5, 0.2]]) == []
        assert blocks_of([[1 + a, -a], [1, 0]]) == []


def test_an_exogenous_ar_is_found_among_equations():
    text = """
        y = 0.5*y(+1) + a*y(-1) + b*y(-2) + gap + trend;
        2*gap - 2*a*gap(-1) = b*gap(-3) + e;
        trend = (1 + a)*trend(-1) - a*trend(-2) + u;
    """
    with pm.Model() as model:
        a, b = pm.Normal("a", 0.2), pm.Normal("b")
        system = sysprior.from_equations(text, variables="y gap trend", shocks="e u", observed="y")
        sysprior.likelihood("data", system, np.arange(8.0))
    found = model_terms(model).prior("data_exists").requirements
    [phi] = [x.operands[0] for x in found if x.condition.parameterization is not None]
    assert_allclose(phi.eval({a: 7, b: 3}, mode="FAST_COMPILE"), [7, 0, 1.5])


@pytest.mark.slow
def test_sample_meets_no_wall_around_an_ar_block():
    """The cycle is persistent and the sample short, so the posterior presses on the triangle."""
    rng = np.random.default_rng(0)
    cycle = scipy.signal.lfilter([0.5], [1, -1.4, 0.45], rng.normal(size=20))
    data = cycle + 0.7 * rng.normal(size=20).cumsum()
    with pm.Model():
        system = trend_cycle(pm.Normal("phi", 0, 2, shape=2), observed=["gdp"])
        sysprior.likelihood("y", system, data)
        idata = sysprior.sample(500, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    assert idata.sample_stats["diverging"].mean() < 0.01
    # The midpoint rule, on the triangle mapped to a square.
    first, second = np.meshgrid(*[np.linspace(-1, 1, 201)[1::2]] * 2)
    phi = np.stack([first * (1 - second), second], axis=-1).reshape(-1, 2)
    lags = np.tile(scipy.linalg.block_diag(1, CYCLE), (len(phi), 1, 1))
    lags[:, 1, 1:] = phi
    grid = sysprior.StateSpace(lags, value(system.impact), [[1, 1, 0]])
    logs = value(sysprior.log_likelihood(grid, data)) - (phi**2).sum(axis=1) / 8
    expected = np.average(phi, axis=0, weights=np.exp(logs - logs.max()) * (1 - phi[:, 1]))
    for lag in range(2):
        assert_mean(idata.posterior["phi"][..., lag], expected[lag])


def test_unit_roots_are_counted_under_a_prior_whose_centre_is_indeterminate():
    text = "response*pi = pi(+1) + real + target; real = e; target = target(-1) + u"
    names = {"variables": "pi real target", "shocks": "e u", "observed": "pi"}
    data = np.array([0.3, 1.1, 0.6, 2.0])
    with pm.Model() as model:
        pm.LogNormal("response", -2, 1)
        sysprior.likelihood("y", sysprior.from_equations(text, **names), data)
    # Inflation is real/2 + target/1, so its differences are an MA(1).
    cov = 1.5 * np.eye(3) - 0.25 * (np.eye(3, k=1) + np.eye(3, k=-1))
    expected = scipy.stats.multivariate_normal(cov=cov).logpdf(np.diff(data))
    assert_allclose(Evaluator(model).likelihood(np.log([[2.0]])), expected)
