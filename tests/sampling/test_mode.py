import contextlib

import numpy as np
import pymc as pm
import pytest
import scipy.optimize
import statsmodels.api as sm
from scipy import stats

import pymc_sysprior as sysprior
from tests.models import ar2_model, gdp_cycle
from tests.test_references import share
from tests.tools import standard_normal


def test_without_priors_it_is_least_squares():
    y = gdp_cycle()
    fit = sm.OLS(y[2:], np.column_stack([y[1:-1], y[:-2]])).fit()
    mode = sysprior.find_mode(marginal=False, system=False, model=ar2_model("beta"))
    variance = fit.ssr / fit.nobs
    np.testing.assert_allclose(mode["phi"], fit.params, rtol=1e-8)
    np.testing.assert_allclose(mode["sigma2"], variance, rtol=1e-8)
    covariance = fit.cov_params(scale=variance)
    np.testing.assert_allclose(mode.inverse_hessian.iloc[:2, :2], covariance, rtol=1e-6)
    np.testing.assert_allclose(mode.standard_errors["phi"], np.diag(covariance) ** 0.5, rtol=1e-6)
    assert mode.standard_errors["sigma2"] == pytest.approx(variance * (2 / fit.nobs) ** 0.5, 1e-6)
    assert mode.log_density == pytest.approx(fit.llf)
    assert "phi[1]" in repr(mode)


def negative_log_posterior(theta):
    y = gdp_cycle()
    fitted = theta[0] * y[1:-1] + theta[1] * y[:-2]
    log_prior = stats.norm(0, 2**0.5).logpdf(theta[:2]).sum() + stats.invgamma(3).logpdf(theta[2])
    return -log_prior - stats.norm(fitted, theta[2] ** 0.5).logpdf(y[2:]).sum()


def test_posterior_mode_with_the_beta_prior():
    expected = scipy.optimize.minimize(
        lambda t: negative_log_posterior(t) - stats.beta(15, 5).logpdf(share(*t[:2])),
        [1.1, -0.4, 0.5],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12},
    )
    mode = sysprior.find_mode(model=ar2_model("beta"))
    np.testing.assert_allclose(mode.to_frame()["mode"], expected.x, atol=1e-6)
    assert mode["share"] == pytest.approx(share(*expected.x[:2]), abs=1e-6)


@pytest.mark.slow
def test_mode_on_a_hard_bound():
    expected = scipy.optimize.minimize(
        negative_log_posterior,
        [1.25, -0.5, 0.55],
        constraints={"type": "ineq", "fun": lambda t: share(*t[:2]) - 0.6},
        bounds=[(1, 1.4), (-0.7, -0.4), (0.3, 1)],
        tol=1e-12,
    )
    with pytest.warns(UserWarning, match="lies on a hard bound"):
        mode = sysprior.find_mode(model=ar2_model("bound"), starts=2)
    np.testing.assert_allclose(mode.to_frame()["mode"], expected.x, atol=1e-5)
    assert mode.to_frame()["standard_error"].isna().all()


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: sysprior.blackbox(np.positive, x)])
@pytest.mark.parametrize(
    ("options", "center", "precision"),
    [
        ({}, 2, 3),
        ({"marginal": False}, 3, 2),
        ({"likelihood": False}, 1, 2),
        ({"system": []}, 2, 2),
    ],
)
def test_each_selection_of_terms_with_and_without_a_gradient(wrap, options, center, precision):
    with standard_normal() as model:
        sysprior.potential("r", wrap(model["x"]), pm.Normal.dist(2, 1))
        pm.Normal("y", model["x"], 1, observed=4.0)
        mode = sysprior.find_mode(**options)
    assert mode["x"] == pytest.approx(center, abs=1e-6)
    assert mode.standard_errors["x"] == pytest.approx(precision**-0.5, rel=1e-5)


def test_no_jacobian_and_scales_far_apart():
    with pm.Model():
        pm.Gamma("g", 5, 2)
        pm.Dirichlet("p", [3.0, 4.0, 6.0])
        pm.Normal("x", [1e-6, 1e6], [1e-7, 1e5])
        mode = sysprior.find_mode()
    p = np.array([0.2, 0.3, 0.5])
    table = mode.to_frame()
    np.testing.assert_allclose(table["mode"], [2, *p, 1e-6, 1e6], rtol=1e-6)
    errors = [1, *np.sqrt(p * (1 - p) / 10), 1e-7, 1e5]
    np.testing.assert_allclose(table["standard_error"], errors, rtol=1e-5)


def test_flat_directions_and_edges_get_no_standard_error():
    with standard_normal() as model:
        pm.HalfNormal("edge")
        pm.Flat("flat")
        with pytest.warns(UserWarning, match=r"\['edge', 'flat'\] are NaN"):
            mode = sysprior.find_mode(model=model)
    assert mode.standard_errors["x"] == pytest.approx(1)
    assert mode["edge"] < 1e-4


def test_collinear_parameters_get_no_standard_error():
    with pm.Model():
        pm.Normal("y", pm.Flat("x", shape=2).sum(), observed=[1.0, 2.0])
        with pytest.warns(UserWarning, match="are NaN"):
            assert sysprior.find_mode()["x"].sum() == pytest.approx(1.5)


def test_refusals():
    with standard_normal():
        with pytest.raises(ValueError, match="No term"):
            sysprior.find_mode(marginal=False)
        pm.Poisson("n", 3)
        with pytest.raises(ValueError, match=r"\['n'\] are discrete"):
            sysprior.find_mode()


@pytest.mark.parametrize("seen", [-2.0, 0.499, 0.6, 3.0])
@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Uniform("x", 0.3, 0.5),
        lambda: pm.TruncatedNormal("x", 0, 99, lower=0.3, upper=0.5),
    ],
)
def test_only_a_mode_inside_its_priors_range_has_a_standard_error(prior, seen):
    with pm.Model():
        pm.Normal("y", prior(), 0.01, observed=seen)
        pm.Normal("other", 1, 2)
        inside = 0.3 < seen < 0.5
        with (
            contextlib.nullcontext() if inside else pytest.warns(UserWarning, match="'x'. are NaN")
        ):
            errors = sysprior.find_mode(starts=1).standard_errors
    assert errors["x"] == pytest.approx(0.01 if inside else np.nan, rel=1e-3, nan_ok=True)
    assert errors["other"] == pytest.approx(2)
