"""`bvar` against the textbook formulas of the normal-inverse-Wishart distribution."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.stats
from scipy.special import logsumexp

import pymc_sysprior as sysprior
from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.conjugate.standard_form import has_exact_posterior, standard_form
from tests.estimation.svars import NAMES, NIW, SCALE, regression, simulated, stacked
from tests.tools import QUIET, assert_mean, assert_moments, round_trip, snapshot

DATA = simulated()
X, Y = regression(DATA, 2)
SETTINGS = {"scale": SCALE, "intercept_scale": 10}
REGRESSORS = pd.DataFrame({"strike": DATA.index.year == 1978, "oil": np.sin(range(30))}, DATA.index)
# A blank in the middle, and a ragged edge.
GAPS = DATA.copy()
GAPS.iloc[12, 1] = GAPS.iloc[-2:, 0] = GAPS.iloc[-1, 1] = np.nan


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


def with_regressors(law, count=2):
    """Give further regressors the intercept's prior."""
    omega = np.diag([*np.diag(law.omega), *[law.omega[-1, -1]] * count])
    return law._replace(mean=np.pad(law.mean, [(0, count), (0, 0)]), omega=omega)


@pytest.mark.parametrize("intercept", [True, False])
def test_exogenous_regressors_have_the_closed_form(intercept):
    # They are matched by date, and their first rows are not needed.
    given = REGRESSORS[2:][::-1].rename(str)
    with pm.Model() as model:
        sysprior.bvar("var", DATA, 2, exogenous=given, intercept=intercept, **SETTINGS)
        idata = sysprior.sample_smc(**QUIET)
        evidence = sysprior.log_evidence(idata)
    x = np.hstack([X[:, : 6 + intercept], REGRESSORS[2:].astype(float)])
    law = with_regressors(NIW.minnesota(SCALE, 2), 1 + intercept)
    assert evidence.value == pytest.approx(law.log_evidence(x, Y), abs=1e-8)
    after, draws = law.after(x, Y), idata.posterior["var_exogenous"]
    sd = np.sqrt(after.omega[-2, -2] * after.scatter[2, 2] / (after.degrees - 4))
    assert_moments(draws.sel(variable="rate", regressor="strike"), after.mean[-2, 2], sd)
    if intercept:
        evaluator, first = Evaluator(model), result_groups(idata)["posterior"].isel(draw=[0])
        b, cov = np.vstack([stacked(first)[0, 0], draws[0, 0].T]), first["var_cov"].values[0, 0]
        [point, *_] = evaluator.points(first)
        assert evaluator.marginal_density(jacobian=False)(point) == pytest.approx(
            law.log_density(b, cov)
        )
        errors = scipy.stats.multivariate_normal.logpdf(Y - x @ b, cov=cov)
        assert evaluator.likelihood(point) == pytest.approx(errors.sum())


def test_a_forecast_needs_and_uses_the_future_regressors():
    with pm.Model():
        var = sysprior.bvar("var", DATA, 2, exogenous=REGRESSORS)
        idata = sysprior.sample_smc(100, chains=2, **QUIET)
        with pytest.raises(ValueError, match="'strike' has no value at 1982Q3"):
            sysprior.sample_paths(idata, horizon=1)
        ahead = sysprior.forecast(var, DATA, 1, exogenous={"strike": 1, "oil": 2})
        found = sysprior.evaluate(idata, ahead)[:, :, 0]
    lagged = np.r_[DATA.iloc[-1], DATA.iloc[-2], 1] @ stacked(idata.posterior)
    np.testing.assert_allclose(found, lagged + idata.posterior["var_exogenous"].values @ [1, 2])


def test_a_regressor_that_looks_like_row_numbers_is_named():
    with pm.Model(), pytest.warns(sysprior.InputWarning, match=r"\['t'\] of `exogenous`"):
        sysprior.bvar("var", DATA, 2, exogenous=REGRESSORS.assign(t=range(30)))


@pytest.mark.parametrize("exogenous", [None, REGRESSORS])
def test_missing_values_integrate_out_as_in_the_kalman_filter(exogenous):
    with pm.Model() as model:
        sysprior.bvar("var", GAPS, 2, exogenous=exogenous, **SETTINGS)
    own, standard = Evaluator(model), Evaluator(standard_form(model, posterior=True).model)
    normals = np.random.default_rng(0).normal(size=(4, standard.layout.size))
    points = own.points(standard.values(normals, [standard.model[x] for x in own.layout.names]))
    # The evidence of the guessed data, times the factor that takes the guesses out.
    filled = regression(GAPS.interpolate(), 2)
    with pm.Model() as guessed:
        sysprior.bvar("var", GAPS.interpolate(), 2, exogenous=exogenous, **SETTINGS)
    x, law = filled[0], NIW.minnesota(SCALE, 2)
    if exogenous is not None:
        x, law = np.hstack([x, exogenous[2:].astype(float)]), with_regressors(law)
    factor = own.likelihood(points) - Evaluator(guessed).likelihood(points)
    np.testing.assert_allclose(
        standard.likelihood(normals), law.log_evidence(x, filled[1]) + factor
    )


def gibbs(law, rng, count=3000):
    """Draw the parameters given all values, and each missing value given all else, in turn."""
    values, kept = GAPS.fillna(0.0).to_numpy(copy=True), []
    for _ in range(count):
        b, factor = (x[0] for x in law.after(*regression(values, 2)).draw(2, rng))
        for at in map(tuple, np.argwhere(GAPS.isna())):
            errors = []
            for values[at] in (0.0, 1.0):
                x, y = regression(values, 2)
                errors.append(np.linalg.solve(factor, (y - x @ b).T).ravel())
            slope = errors[1] - errors[0]
            values[at] = rng.normal(-errors[0] @ slope / (slope @ slope), (slope @ slope) ** -0.5)
        kept.append([b[0, 0], b[1, 1], b[6, 1], (factor @ factor.T)[1, 1], values[12, 1]])
    return np.array(kept)[None, 100:]


@pytest.mark.slow
def test_missing_values_agree_with_a_gibbs_sampler():
    with pm.Model():
        sysprior.bvar("var", GAPS, 2, **SETTINGS)
        idata = sysprior.sample_smc(1000, **QUIET)
        paths = sysprior.sample_paths(idata, random_seed=1)["variables"]
    b, cov = stacked(idata.posterior), idata.posterior["var_cov"].values
    ours = [b[..., 0, 0], b[..., 1, 1], b[..., 6, 1], cov[..., 1, 1], paths.values[..., 12, 1]]
    theirs = np.moveaxis(gibbs(NIW.minnesota(SCALE, 2), np.random.default_rng(0)), -1, 0)
    for pair in zip(ours, theirs, strict=True):
        for x, y in (pair, [(draws - pair[1].mean()) ** 2 for draws in pair]):
            error = np.sqrt(x.var() / serial_size(x) + y.var() / serial_size(y))
            assert abs(x.mean() - y.mean()) < 4.5 * error


def test_the_default_scale_leaves_out_pairs_with_a_missing_value():
    pairs = [pd.concat([x.shift(), x], axis=1).dropna().to_numpy().T for _, x in GAPS.items()]
    scale = [(np.polyfit(*x, 1, full=True)[1][0] / (len(x[0]) - 2)) ** 0.5 for x in pairs]
    densities = []
    for given in (None, scale):
        with pm.Model() as model:
            sysprior.bvar("var", GAPS, 2, scale=given)
        evaluator = Evaluator(model)
        densities.append(evaluator.marginal(np.full((1, evaluator.layout.size), 0.1)))
    np.testing.assert_allclose(*densities)


def test_a_narrative_allows_for_regressors_and_for_missing_values_elsewhere():
    with pm.Model():
        svar = sysprior.rotate("q", sysprior.bvar("var", GAPS, 1, exogenous=REGRESSORS), shocks="a")
        with pytest.raises(ValueError, match="shocks of 1978Q2 are not known"):
            sysprior.narrative("event", svar, GAPS, date="1978Q2", sign=1)
        sysprior.narrative("event", svar, GAPS, date="1978Q4", sign=1)
        idata = sysprior.sample_smc(200, chains=2, **QUIET)
        shocks = sysprior.evaluate(idata, sysprior.structural_shocks(svar, GAPS, date="1978Q4"))
    assert (shocks > 0).all()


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
        (DATA.mask(DATA.iloc[1, 1] == DATA), {}, "'prices' at 1975Q2.*none in the first 2"),
        (GAPS.assign(total=DATA["output"] + DATA["rate"]), {}, "collinear.*'total'"),
        (DATA, {"exogenous": REGRESSORS[:-1]}, "no value for 'strike' at 1982Q2"),
        (DATA, {"exogenous": REGRESSORS.to_numpy()[1:]}, "a row for each of the data's 30"),
        (DATA, {"exogenous": REGRESSORS.assign(strike=0)}, r"collinear.*\['strike'\]"),
        (DATA, {"exogenous": REGRESSORS.assign(oil=DATA["rate"])}, r"\['oil', 'rate'\]"),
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
