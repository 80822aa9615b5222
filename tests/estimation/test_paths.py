import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sysprior as sysprior
from tests.estimation.models import DATES, result_of, trend_and_cycle, trend_model, walk_data
from tests.statistics.dense import CASES, mixing, series
from tests.statistics.support import value

COUNT = 2000
PRIOR = {"group": "prior", "random_seed": 1}


def fixed(system, data, count=COUNT, **options):
    """Return a model whose parameter does not enter the system, and draws of it."""
    with pm.Model() as model:
        pm.Normal("unused")
        sysprior.likelihood("y", system, data, **options)
    return model, result_of(model, unused=np.random.default_rng(0).normal(size=(1, count)))


def assert_normal(draws, mean, variance):
    """Five standard errors, which some of a thousand entries miss once in 1,700 sound runs."""
    draws, free = np.asarray(draws)[0], variance > 1e-12
    assert_allclose(draws[:, ~free], np.broadcast_to(mean, draws.shape)[:, ~free], atol=1e-8)
    standard = (draws - mean)[:, free] / np.sqrt(variance[free])
    assert np.abs(standard.mean(axis=0)).max() < 5 / np.sqrt(len(draws))
    assert np.abs((standard**2).mean(axis=0) - 1).max() < 5 * np.sqrt(2 / len(draws))


@pytest.mark.parametrize("name", ["several", "double", "seasonal"])
def test_means_and_variances_are_the_smoothers_given_the_data_and_conditions(name):
    case = CASES[name]
    data, future = series(case, 16), np.full((4, len(case.z)), np.nan)
    future[2, 0] = 55.0
    scale = np.ones((20, case.r.shape[1]))
    scale[9] = 4
    model, idata = fixed(case.system(), data, shock_scale=scale[:16])
    paths = sysprior.sample_paths(idata, horizon=4, conditions=future, model=model, **PRIOR)
    states, shocks, variables = case.scaled(scale).moments(np.vstack([data, future]))
    assert_normal(paths["states"], *states)
    assert_normal(paths["variables"], *variables)
    assert_normal(paths["shocks"][:, :, 1:], shocks[0][1:], shocks[1][1:])
    # Each path obeys the system's equations, so the draws are joint.
    x, e = paths["states"].values, paths["shocks"].values
    moved = x[:, :, :-1] @ case.t.T + e[:, :, 1:] @ case.r.T + (0 if case.c is None else case.c)
    assert_allclose(x[:, :, 1:], moved, atol=1e-8)
    assert_allclose(paths["signal"], x @ case.z.T, atol=1e-8)


def test_the_basis_of_the_states_does_not_matter():
    case = CASES["double"]
    data = series(case, 16)
    model, idata = fixed(case.system(mixing(np.random.default_rng(0), 4)), data)
    paths = sysprior.sample_paths(idata, model=model, **PRIOR)
    assert_normal(paths["variables"], *case.moments(data)[2])


def test_a_var_fills_its_gaps_and_forecasts_with_future_shocks():
    data = pd.DataFrame({"y": [np.nan, 1.0, 2.0, np.nan, 4.0]}, DATES[:5])
    model, idata = fixed(sysprior.AR([0.5], 2.0, intercept=1.0), data)
    paths = sysprior.sample_paths(idata, horizon=2, model=model, **PRIOR)
    assert set(paths) == {"variables", "shocks", "data"}
    assert paths["variables"][:, :, 0].isnull().all()
    mean, variance = np.array([1, 2, 2.8, 4, 3, 2.5]), np.array([0, 0, 3.2, 0, 4, 5])
    assert_normal(paths["variables"][:, :, 1:, 0], mean, variance)


@pytest.fixture(scope="module")
def trend():
    model = trend_model()
    return model, sysprior.sample_prior_predictive(600, model=model, random_seed=1)


def test_each_path_has_its_own_draws_parameters_and_all_is_labelled(trend, tmp_path):
    model, idata = trend
    options = {"horizon": 3, "conditions": {"output": {"2008Q4": 104}}, "model": model, **PRIOR}
    paths = sysprior.sample_paths(idata, "y", **options)
    assert paths.indexes["time"].equals(pd.date_range("2001", periods=33, freq="QS"))
    assert paths["future"].values.tolist() == [False] * 30 + [True] * 3
    assert_array_equal(paths["data"][:30], walk_data())
    assert_allclose(paths["variables"].sel(time="2008-10-01"), 104)
    cycle, demand = paths["states"].sel(state="cycle"), paths["shocks"].sel(shock="demand")
    surprise = cycle - idata.prior["rho"] * cycle.shift(time=1) - demand
    assert abs(surprise).max() < 1e-9
    assert paths.identical(sysprior.sample_paths(idata, **options))
    assert sysprior.sample_paths(idata, draws=7, **options).sizes["draw"] == 7
    paths.to_netcdf(tmp_path / "paths.nc")
    assert xr.load_dataset(tmp_path / "paths.nc").equals(paths)


def test_newer_data_need_no_new_fit(trend):
    model, idata = trend
    newer = pd.concat([walk_data(), pd.DataFrame({"output": [99.0]}, DATES[-1:] + 2)])
    for data in (newer, newer.reindex(DATES.append(DATES[-2:] + 2)).to_numpy()):
        paths = sysprior.sample_paths(idata, data=data, horizon=1, draws=5, model=model, **PRIOR)
        assert paths.indexes["time"][-1] == pd.Timestamp("2009-01-01")
        assert_allclose(paths["states"].sum("state")[:, :, -2], 99)


def test_a_panel_keeps_its_members_apart():
    panel = np.array([[1.0, 2, 8], [0, 1, -4]])
    with pm.Model(coords={"country": ["a", "b"]}) as model:
        rho = pm.Normal("rho", dims="country")
        sysprior.likelihood("y", sysprior.AR(rho[:, None]), panel, dims=("country", "year"))
    idata = result_of(model, rho=np.random.default_rng(0).normal(size=(2, 100, 2)))
    paths = sysprior.sample_paths(idata, horizon=1, model=model, **PRIOR)
    assert paths["variables"].dims == ("chain", "draw", "country", "time", "variable")
    last = paths.sel(country="b", time=3, variable="y").isel(shock=0)
    assert_allclose(last["variables"], -4 * idata.prior["rho"].sel(country="b") + last["shocks"])


def test_equations_give_paths_of_the_variables_that_are_not_observed():
    system = sysprior.from_equations(
        "gap = 0.7*gap(-2) + demand; inflation = 0.9*inflation(+1) + 0.2*gap + cost;",
        variables=["gap", "inflation"],
        shocks=["demand", "cost"],
        observed=["inflation"],
    )
    data = np.random.default_rng(0).normal(size=12)
    model, idata = fixed(system, data)
    options = {"conditions": {"gap": [2.0]}}
    paths = sysprior.sample_paths(idata, horizon=3, model=model, **options, **PRIOR)
    ahead = paths["variables"].sel(time=paths["future"])
    mean = value(sysprior.forecast(system, data, 3, **options))
    assert_normal(ahead, mean, ahead.var(("chain", "draw")).values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "z"}, r"likelihoods, \['y'\]"),
        ({"horizon": -1}, "at least 0"),
        ({"conditions": {"output": [1]}}, "need a `horizon`"),
        ({"horizon": 2, "conditions": {"typo": [1]}}, "typo"),
        ({"horizon": 2, "conditions": {"output": {"2030Q1": 1}}}, "no date '2030Q1'"),
        ({"group": "posterior"}, "no group 'posterior'"),
        (
            {"data": walk_data()[:15].set_axis(pd.period_range("2001", periods=15, freq="M"))},
            "frequency",
        ),
        ({"data": walk_data() * np.nan}, "no observations|no value|missing"),
    ],
)
def test_faults_are_named(trend, options, message):
    with pytest.raises(ValueError, match=message):
        sysprior.sample_paths(trend[1], model=trend[0], **PRIOR | options)


def test_impossible_conditions_and_a_model_without_a_likelihood():
    lagged = sysprior.VAR([[[0.5, 0], [1, 0]]], [[1, 0], [0, 1e-3]], variables=["a", "b"])
    model, idata = fixed(lagged, np.eye(3, 2), 50)
    assert sysprior.sample_paths(idata, horizon=1, conditions={"b": 1}, model=model, **PRIOR)
    system = sysprior.from_equations(
        "a = 0.5*a(-1) + e; b = a(-1);", variables=["a", "b"], shocks=["e"], observed=["a"]
    )
    model, idata = fixed(system, [1.0, 2.0], 50)
    with pytest.raises(ValueError, match="no shocks can bring 'b' to 5 at 2"):
        sysprior.sample_paths(idata, horizon=1, conditions={"b": 5}, model=model, **PRIOR)
    with pm.Model(), pytest.raises(ValueError, match=r"sysprior\.likelihood"):
        sysprior.sample_paths(idata)


def test_evaluate_labels_a_statistic_at_every_draw(trend):
    model, idata = trend
    system, rho = trend_and_cycle(model["rho"]), idata.prior["rho"]
    response = sysprior.impulse_response(system, 3, variable="output")
    responses = sysprior.evaluate(idata, 100 * response, group="prior", model=model)
    assert responses.dims == ("chain", "draw", "horizon", "shock")
    assert_allclose(responses.sel(shock="demand", horizon=3), 100 * rho**3)
    gap = sysprior.smoothed(system, walk_data(), state=["cycle"])
    gaps = sysprior.evaluate(idata, gap, group="prior").sel(time="2005-01-01", state="cycle")
    one = sysprior.smoothed(trend_and_cycle(float(rho[0, -1])), walk_data(), date="2005Q1", state=1)
    assert_allclose(gaps[0, -1], value(one))
    assert sysprior.evaluate(idata, "rho", group="prior").equals(rho)
    with pytest.raises(TypeError, match="one tensor"):
        sysprior.evaluate(idata, system)


def test_evaluate_takes_none_for_a_calibrated_system():
    text = "y = 0.5*y(-1) + e; p = 2*y + u;"
    economy = sysprior.from_equations(text, variables="y p", shocks="e u")
    responses = sysprior.evaluate(None, sysprior.impulse_response(economy, 2))
    assert responses.dims == ("horizon", "variable", "shock")
    assert_allclose(responses.sel(variable="p", shock="e"), [2, 1, 0.5])
    assert_allclose(sysprior.evaluate(None, sysprior.variance(economy, variable="y")), 4 / 3)
    with pytest.raises(ValueError, match="no parameter"):
        sysprior.evaluate(None, 2 * pm.Normal.dist())


def test_evaluate_takes_a_mode():
    with pm.Model(coords={"country": ["CZ", "SK"]}):
        rho = pm.Normal("rho", [0.5, 0.8], 0.01, dims="country")
        mode, variance = sysprior.find_mode(), sysprior.variance(sysprior.AR(rho[:, None]))
        result = sysprior.evaluate(mode, variance)
        assert sysprior.evaluate(mode, "rho").dims == result.dims == ("country",)
    assert_allclose(result.sel(country=["CZ", "SK"]), [1 / 0.75, 1 / 0.36], rtol=1e-5)
    assert_allclose(sysprior.evaluate(mode, variance), result)
    with pytest.raises(ValueError, match=r"depends on the parameters \['rho'\]"):
        sysprior.evaluate(None, variance)


def test_evaluate_names_a_batch_and_keeps_weights():
    with pm.Model(coords={"country": ["a", "b"]}) as model:
        rho = pm.Normal("rho", dims="country")
    draws = np.random.default_rng(0).normal(size=(2, 50, 2))
    idata = result_of(model, rho=draws)
    variance = sysprior.evaluate(idata, sysprior.variance(sysprior.AR(rho[:, None])), group="prior")
    expected = np.where(np.abs(draws) < 1, 1 / (1 - draws**2), np.nan)
    assert_allclose(variance.sel(country="b"), expected[..., 1])
    assert "country" not in sysprior.evaluate(idata, rho[::-1], group="prior").dims
    weighted = result_of(model, log_weights=-(draws[..., 0] ** 2), rho=draws)
    with pytest.warns(sysprior.InputWarning, match="weights"):
        result = sysprior.evaluate(weighted, rho.sum(), group="prior")
    assert_allclose(
        result["log_weights"] - result["log_weights"][0, 0],
        draws[0, 0, 0] ** 2 - draws[..., 0] ** 2,
    )
