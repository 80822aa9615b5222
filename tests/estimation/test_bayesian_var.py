"""`bvar` against the textbook formulas of the normal-inverse-Wishart distribution."""

import numpy as np
import pymc as pm
import pytest
import scipy.stats
from scipy.special import logsumexp

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.conjugate.standard_form import has_exact_posterior
from tests.estimation.svars import NAMES, NIW, SCALE, regression, simulated, stacked
from tests.tools import QUIET, assert_mean, assert_moments, round_trip, snapshot

DATA = simulated()
X, Y = regression(DATA, 2)
SETTINGS = {"scale": SCALE, "intercept_scale": 10}


def assert_follows(group, law, least=2000):
    b, cov = stacked(group), law.scatter / (law.degrees - len(law.scatter) - 1)
    for i, j in [(0, 0), (1, 2), (5, 1), (6, 2)]:
        assert_moments(
            b[..., i, j], law.mean[i, j], np.sqrt(law.omega[i, i] * cov[j, j]), least=least
        )
    for i, j in [(0, 0), (2, 1), (2, 2)]:
        assert_mean(group["var_cov"][..., i, j], cov[i, j], least=least)


@pytest.fixture(scope="module")
def fitted():
    with pm.Model() as model:
        var = sysprior.bvar("var", DATA, 2, tightness=0.4, decay=2, own_lag_mean=0.5, **SETTINGS)
    law = NIW.minnesota(SCALE, 2, 0.4, 2, 0.5)
    return model, var, law, sysprior.sample_smc(model=model, **QUIET)


def test_evidence_is_the_closed_form(fitted):
    model, _, law, idata = fitted
    evidence = sysprior.log_evidence(idata, model=model)
    assert evidence.value == pytest.approx(law.log_evidence(X, Y), abs=1e-8)
    assert evidence.nse < 1e-12


def test_draws_follow_the_exact_posterior_and_the_prior(fitted):
    *_, law, idata = fitted
    assert_follows(idata.posterior, law.after(X, Y))
    # Under the prior Σ has no variance, but its inverse has.
    precision = np.linalg.inv(idata.prior["var_cov"].values)
    for i in range(3):
        assert_moments(precision[..., i, i], 5 / SCALE[i] ** 2, np.sqrt(10) / SCALE[i] ** 2)
    own = (stacked(idata.prior)[..., 3, 0] / np.sqrt(idata.prior["var_cov"][..., 0, 0])).values
    assert_moments(own, 0, 0.4 / 4)


def test_the_models_own_density_is_prior_times_likelihood(fitted):
    model, _, law, idata = fitted
    evaluator, draws = Evaluator(model), result_groups(idata)["posterior"].isel(draw=[0])
    points = evaluator.points(draws)[0]
    b, cov = stacked(draws)[0, 0], draws["var_cov"].values[0, 0]
    density = evaluator.marginal_density(jacobian=False)
    assert density(points)[0] == pytest.approx(law.log_density(b, cov))
    errors = scipy.stats.multivariate_normal.logpdf(Y - X @ b, cov=cov)
    assert evaluator.likelihood(points)[0] == pytest.approx(errors.sum())


@pytest.mark.slow
def test_the_bridge_agrees_so_the_jacobian_is_right(fitted):
    model, _, law, idata = fitted
    evidence = sysprior.log_evidence(idata, "bridge", model=model, random_seed=1)
    assert abs(evidence.value - law.log_evidence(X, Y)) < 4.5 * evidence.nse < 0.2


def test_results_are_labelled_and_survive_netcdf(fitted, tmp_path):
    model, var, _, idata = fitted
    stored = round_trip(idata, tmp_path)
    coefs = stored.posterior["var_coefs"]
    assert coefs.dims[2:] == ("lag", "variable", "other_variable")
    assert list(coefs["variable"].values) == NAMES == list(var.variables)
    assert list(coefs["lag"].values) == [1, 2]
    statistic = sysprior.impulse_response(var, 0, variable="output", shock="output")
    response = sysprior.evaluate(stored, statistic, model=model)
    np.testing.assert_allclose(response[..., 0] ** 2, stored.posterior["var_cov"][..., 0, 0])


def test_dummy_observations_are_part_of_the_prior():
    with pm.Model():
        sysprior.bvar("var", DATA, 2, sum_of_coefficients=0.5, initial_observation=2, **SETTINGS)
        idata = sysprior.sample_smc(1, chains=1, var_names=[], **QUIET)
    start = DATA.values[:2].mean(axis=0)
    y = np.vstack([np.diag(start) / 0.5, start / 2])
    law = NIW.minnesota(SCALE, 2).after(np.column_stack([y, y, [0, 0, 0, 1 / 2]]), y)
    recorded = idata.sample_stats["log_marginal_likelihood"].item()
    assert recorded == pytest.approx(law.log_evidence(X, Y), abs=1e-8)


def test_the_flat_prior_has_a_posterior_and_nothing_else():
    with pm.Model():
        sysprior.bvar("var", simulated(seed=1), 2, prior="flat")
        pm.set_data({"var_data": DATA.values})
        idata = sysprior.sample_smc(**QUIET)
        with pytest.raises(ValueError, match="improper"):
            sysprior.log_evidence(idata)
        with pytest.raises(ValueError, match="improper"):
            sysprior.sample_prior_predictive(**QUIET)
    assert_follows(idata.posterior, NIW.after_flat(X, Y))
    assert "prior" not in result_groups(idata)
    assert "log_marginal_likelihood" not in idata.sample_stats


def test_a_prior_on_the_tightness_matches_quadrature():
    with pm.Model():
        var = sysprior.bvar("var", DATA, 2, tightness=pm.Gamma("tightness", 2, 5), **SETTINGS)
        # Half of every prior and posterior has this sign, so it changes neither.
        svar = sysprior.rotate("q", var, shocks="a")
        sysprior.potential("sign", sysprior.impulse_response(svar, 1)[1, 0], lower=0)
        idata = sysprior.sample_smc(1000, **QUIET)
    grid = np.arange(0.0025, 3, 0.005)
    laws = [NIW.minnesota(SCALE, 2, x) for x in grid]
    logs = [x.log_evidence(X, Y) for x in laws] + scipy.stats.gamma.logpdf(grid, 2, scale=0.2)
    weights = np.exp(logs - logsumexp(logs))
    assert_mean(idata.posterior["tightness"], weights @ grid, least=1000)
    mean = weights @ [x.after(X, Y).mean[0, 0] for x in laws]
    assert_mean(stacked(idata.posterior)[..., 0, 0], mean, least=1000)
    # Each of at most three stages and two screens adds a variance below 1 / 4000.
    recorded = float(idata.sample_stats["log_marginal_likelihood"].mean())
    assert recorded == pytest.approx(logsumexp(logs) + np.log(0.005), abs=4.5 * np.sqrt(5 / 4000))


def test_a_block_that_was_changed_has_no_exact_posterior(fitted):
    model = fitted[0]
    assert has_exact_posterior(sysprior.select_terms(model))
    assert not has_exact_posterior(sysprior.select_terms(model, marginal=False))
    assert not has_exact_posterior(pm.do(model, {"var_intercept": np.zeros(3)}))


def test_one_variable_with_no_intercept():
    x, y = regression(DATA[["rate"]], 1)
    with pm.Model():
        sysprior.bvar("var", DATA[["rate"]], 1, prior="flat", intercept=False)
        idata = sysprior.sample_smc(**QUIET)
    law = NIW.after_flat(x[:, :1], y)
    assert_mean(idata.posterior["var_coefs"][..., 0, 0, 0], law.mean.item())
    assert_mean(idata.posterior["var_cov"][..., 0, 0], law.scatter.item() / (law.degrees - 2))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            DATA.assign(total=DATA["output"] + DATA["rate"]),
            {},
            "collinear.*'output', 'rate', 'total'",
        ),
        (
            DATA.assign(lagged=DATA["rate"].shift(fill_value=0.0)),
            {"prior": "flat"},
            "collinear.*their lags",
        ),
        (DATA.assign(trend=np.arange(30.0)), {}, r"collinear: \['trend'\]"),
        (DATA[:11], {"prior": "flat"}, "too few dates for a flat prior.*at least 12"),
        (DATA[:2], {}, "too few dates"),
        (DATA, {"prior": "flat", "decay": 2}, "settings of the Minnesota prior"),
        (DATA, {"prior": "normal"}, "'minnesota' or 'flat'"),
        (DATA, {"tightness": -1}, "above 0"),
        (DATA, {"own_lag_mean": {"gdp": 0}}, "gdp"),
        (DATA.mask(DATA.iloc[5, 1] == DATA), {}, "1976Q2"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model(data, options, message):
    with pm.Model() as model:
        before = snapshot(model)
        with pytest.raises(ValueError, match=message):
            sysprior.bvar("var", data, 2, **options)
    assert snapshot(model) == before


def test_a_late_error_takes_the_variables_out_again():
    with pm.Model() as model, pm.Model("inner"):
        pm.Normal("var_exists")
        before = snapshot(model)
        with pytest.raises(ValueError, match="already exists"):
            sysprior.bvar("var", DATA, 1)
        assert snapshot(model) == before
        sysprior.bvar("other", DATA, 1)
    assert has_exact_posterior(model)


def test_the_evidence_is_never_that_of_a_similar_model(fitted):
    with pm.Model():
        sysprior.bvar("var", DATA, 2, tightness=0.39, decay=2, own_lag_mean=0.5, **SETTINGS)
        with pytest.warns(sysprior.ReliabilityWarning, match="belong to another model"):
            evidence = sysprior.log_evidence(fitted[-1], random_seed=1)
    assert evidence.value == pytest.approx(NIW.minnesota(SCALE, 2, 0.39, 2, 0.5).log_evidence(X, Y))
