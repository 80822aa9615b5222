"""A VAR fitted to US data gives the numbers that statsmodels gives."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.arima_process import ArmaProcess

import pymc_sysprior as sysprior
from tests.statistics.support import value


@pytest.fixture(scope="module")
def fit():
    levels = sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
    return sm.tsa.VAR(100 * np.diff(np.log(levels.to_numpy()), axis=0)).fit(4)


@pytest.fixture(scope="module")
def var(fit):
    return sysprior.VAR(fit.coefs, cov=fit.sigma_u, intercept=fit.intercept)


def assert_matches(statistic, expected):
    result = value(statistic)
    assert result.shape == np.shape(expected)
    assert_allclose(result, expected, rtol=1e-10, atol=1e-11)


def test_responses(fit, var):
    responses = fit.irf(20)
    assert_matches(sysprior.impulse_response(var, 20), responses.orth_irfs)
    assert_matches(sysprior.impulse_response(var, 20, cumulative=True), responses.orth_cum_effects)
    assert_matches(sysprior.impulse_response(sysprior.VAR(fit.coefs), 20), responses.irfs)


def test_long_run_effects(fit, var):
    assert_matches(sysprior.long_run_response(var), fit.irf(1).orth_lr_effects)
    assert_matches(sysprior.long_run_response(sysprior.VAR(fit.coefs)), fit.long_run_effects())


def test_fevd(fit, var):
    assert_matches(sysprior.fevd(var, 12), fit.fevd(12).decomp)
    assert_matches(sysprior.fevd(var, 12, variable=2, shock=1), fit.fevd(12).decomp[2, :, 1])


def test_moments(fit, var):
    assert_matches(sysprior.autocovariance(var, 9), fit.acf(9))
    assert_matches(sysprior.autocorrelation(var, 9), fit.acorr(9))
    assert_matches(sysprior.autocorrelation(var, [5, 2], variable=1), fit.acorr(9)[[5, 2], 1, 1])
    assert_matches(sysprior.variance(var), np.diag(fit.acf(4)[0]))
    assert_matches(sysprior.steady_state(var), fit.mean())


def test_spectral_radius(fit, var):
    assert_matches(sysprior.spectral_radius(var), 1 / np.abs(fit.roots).min())


def test_contributions_and_initial_conditions_add_up_to_the_data(fit, var):
    contributions, dates = value(sysprior.shock_contributions(var, fit.endog)), len(fit.resid)
    shocks = np.linalg.solve(np.linalg.cholesky(fit.sigma_u), fit.resid.T).T
    responses = fit.orth_ma_rep(dates)
    expected = [(responses[t::-1] * shocks[: t + 1, None]).sum(axis=0) for t in range(dates)]
    assert not contributions[:4].any()
    assert_allclose(contributions[4:], expected, atol=1e-10)
    baseline = fit.forecast(fit.endog[:4], dates)
    assert_allclose(contributions[4:].sum(axis=-1) + baseline, fit.endog[4:], atol=1e-10)


@pytest.mark.parametrize(
    ("phi", "theta"), [([1.2, -0.5], []), ([0.5], [0.4, 0.3, -0.2]), ([0.5, 0.2, -0.3], [2.0])]
)
def test_arma(phi, theta):
    process, system = ArmaProcess.from_coeffs(phi, theta), sysprior.ARMA(phi, theta, sigma=3)
    assert_matches(sysprior.impulse_response(system, 9), 3 * process.impulse_response(10))
    assert_matches(sysprior.autocovariance(system, 9), 9 * process.acovf(10))
    assert_matches(sysprior.autocorrelation(system, 9), process.acf(10))
    assert_matches(sysprior.variance(system), 9 * process.acovf(1)[0])
    assert_matches(sysprior.long_run_response(system), 3 * process.impulse_response(500).sum())
