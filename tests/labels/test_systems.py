"""Labelled matrices and data, through the public functions."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import norm

import pymc_sysprior as sysprior
from tests.estimation.models import result_of
from tests.labels.support import FRAME, NAMES, QUARTERS, VALUES
from tests.statistics.support import value
from tests.tools import log_potentials

OTHER_WAY = NAMES[::-1]
LAG = pd.DataFrame([[0.5, -0.2], [0.3, 0.8]], NAMES, NAMES)
COEFS = LAG.to_numpy()[None]
COV = pd.DataFrame([[1.0, 0.6], [0.6, 9.0]], OTHER_WAY, OTHER_WAY)
IMPACT = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], NAMES, ["supply", "demand"])


def flip(frame):
    return frame.iloc[::-1, ::-1]


@pytest.mark.parametrize(
    ("cov", "intercept"),
    [
        (COV, pd.Series([0.0, 1.0], OTHER_WAY)),
        (COV[NAMES], {"Rate": 0, "OUTPUT": 1}),
        (xr.DataArray(COV), xr.DataArray([0, 1], {"k": OTHER_WAY})),
        (pl.DataFrame(COV.to_dict("list")), pl.DataFrame({"rate": [0], "output": [1]})),
        (COV.reset_index(), pl.DataFrame({"name": OTHER_WAY, "value": [0, 1]})),
    ],
)
def test_covariance_and_intercept(cov, intercept):
    var = sysprior.VAR(COEFS, cov=cov, intercept=intercept, variables=NAMES)
    assert value(sysprior.impulse_response(var, 0))[0, 0, 0] == pytest.approx(3)
    assert value(sysprior.steady_state(var))[0] == pytest.approx(1.25)


def test_coefficients_and_impact_in_any_order_of_labels_and_axes():
    coords = {"variable": NAMES, "equation": OTHER_WAY, "lag": [2, 1]}
    array = xr.DataArray(np.stack([LAG[::-1] / 2, LAG[::-1]]).T, coords)
    for coefs, impact in [([flip(LAG), LAG / 2], flip(IMPACT)), (array, flip(IMPACT).T)]:
        var = sysprior.VAR(coefs, impact, variables=NAMES, shocks=["supply", "demand"])
        assert_allclose(value(var.lags), np.hstack([LAG, LAG / 2]))
        assert_allclose(value(var.impact), IMPACT)


def test_a_state_space_and_its_initial_state():
    def history(order):
        system = sysprior.StateSpace(
            order(LAG),
            order(IMPACT),
            order(pd.DataFrame([[1, 0.5], [0, 1]], ["a", "b"], NAMES)),
            shock_cov=order(pd.DataFrame([[1, 0.5], [0.5, 2]], IMPACT.columns, IMPACT.columns)),
            obs_cov=order(pd.DataFrame(np.diag([0.1, 0.4]), ["a", "b"], ["a", "b"])),
            state_intercept=order(pd.Series([1, 2], NAMES)),
            obs_intercept=order(pd.Series([3, 4], ["a", "b"])),
            states=NAMES,
            variables=["a", "b"],
            shocks=IMPACT.columns,
        )
        start = {"initial_mean": order(pd.Series([5, 6], NAMES)), "initial_cov": order(flip(COV))}
        return value(sysprior.shock_contributions(system, VALUES, **start))

    assert_allclose(history(lambda x: flip(x) if x.ndim == 2 else x[::-1]), history(np.asarray))


def test_the_coords_of_model_variables_are_labels():
    expected = value(sysprior.shock_contributions(sysprior.VAR(COEFS, intercept=[1, 0]), VALUES))
    with pm.Model(coords={"k": OTHER_WAY, "date": QUARTERS}):
        intercept = pm.Data("c", [0.0, 1.0], dims="k")
        var = sysprior.VAR(COEFS, intercept=intercept, variables=NAMES)
        data = pm.Data("y", VALUES[:, ::-1], dims=("date", "k"))
        assert_allclose(value(sysprior.shock_contributions(var, data)), expected)
    with pm.Model(coords={"date": QUARTERS[::-1]}), pytest.raises(ValueError, match="oldest"):
        sysprior.shock_contributions(sysprior.AR([0.5]), pm.Data("y", VALUES[:, 0], dims="date"))


def test_without_names_inputs_are_held_to_each_other():
    var = sysprior.VAR([LAG], cov=COV)
    clean = sysprior.VAR(COEFS, cov=flip(COV).to_numpy())
    assert var.variables == ("y0", "y1")
    assert_allclose(
        value(sysprior.shock_contributions(var, flip(FRAME))),
        value(sysprior.shock_contributions(clean, VALUES)),
    )
    with pytest.raises(ValueError, match="nothing says which"):
        sysprior.VAR(COEFS, cov=COV, intercept=pd.Series([1, 0], NAMES))


def test_the_members_of_a_panel_and_the_lags_of_an_ar():
    phi = pd.DataFrame([[0.1, 0.5], [0.2, 0.3]], NAMES, ["L2", "L1"])
    panel = sysprior.AR(phi, intercept=pd.Series([2, 1], OTHER_WAY))
    clean = sysprior.AR([[0.5, 0.1], [0.3, 0.2]], intercept=[1, 2])
    expected = value(sysprior.shock_contributions(clean, VALUES.T))
    for data in (flip(FRAME), xr.DataArray(flip(FRAME)).T):
        assert_allclose(value(sysprior.shock_contributions(panel, data)), expected)
    with pytest.warns(sysprior.InputWarning, match="read as lags 1 to 2"):
        sysprior.AR(pd.Series([0.5, 0.1], ["y.L1", "y.L4"]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"intercept": pd.Series({"rate": 1})}, r"no labels \['output'\]"),
        ({"intercept": {"rate": 1, "gap": 0}}, r"unknown labels \['gap'\]"),
        ({"intercept": {"a": 1, "b": 0}}, "the variable names are"),
        ({"coefs": [flip(LAG).reset_index(drop=True)]}, "just one side"),
    ],
)
def test_ambiguous_parameters(keywords, message):
    with pytest.raises(ValueError, match=message):
        sysprior.VAR(**{"coefs": COEFS, "variables": NAMES} | keywords)


def test_other_labels_are_positional_with_a_warning():
    with pytest.warns(sysprior.InputWarning, match="order given"):
        var = sysprior.VAR(COEFS, intercept=pd.Series({"b": 1, "a": 0}), variables=NAMES)
    assert_allclose(value(var.intercept), [1, 0])


def test_blank_ends_are_harmless_and_keep_their_rows():
    var = sysprior.VAR(COEFS, variables=NAMES)
    inner = FRAME[1:-2]
    result = value(sysprior.shock_contributions(var, inner.reindex(QUARTERS)))
    assert_allclose(result[1:-2], value(sysprior.shock_contributions(var, inner)))
    assert_allclose(result[0], 0)
    assert_allclose(result[-2], COEFS[0] @ result[-3])


def test_a_skipped_date_is_missing():
    gappy = FRAME["rate"].drop(QUARTERS[4])
    for system in (sysprior.ARMA([0.5], [0.3]), sysprior.AR([0.5])):
        assert_allclose(
            value(sysprior.shock_contributions(system, gappy)),
            value(sysprior.shock_contributions(system, gappy.reindex(QUARTERS).to_numpy())),
            equal_nan=False,
        )


@pytest.mark.parametrize(
    "data",
    [
        FRAME[OTHER_WAY].rename(columns=str.upper),
        FRAME[OTHER_WAY].rename(columns=" {}".format),
        FRAME[::-1],
        xr.DataArray(VALUES[:, ::-1], {"variable": OTHER_WAY}, ("time", "variable")),
    ],
)
def test_a_decomposition_and_a_likelihood_go_by_labels(data):
    var, errors = sysprior.VAR(COEFS, variables=NAMES), VALUES[1:] - VALUES[:-1] @ COEFS[0].T
    last = sum(np.linalg.matrix_power(COEFS[0], h) * e for h, e in enumerate(errors[::-1]))
    assert_allclose(value(sysprior.shock_contributions(var, data))[-1], last)
    assert_allclose(value(sysprior.log_likelihood(var, data)), norm.logpdf(errors).sum())


def test_amplitudes_meet_their_periods_and_paths_their_dates():
    phi = sysprior.ar2_from_polar(pd.Series([0.5, 0.9], NAMES), pd.Series([4, 6], OTHER_WAY))
    assert_allclose(value(phi), [[0.5, -0.25], [0, -0.81]], atol=1e-15)
    for path in (xr.DataArray([2, 1], {"h": [1, 0]}), pd.Series([2, 1], QUARTERS[1::-1])):
        assert_allclose(value(sysprior.scenario(sysprior.AR([0.5]), 1, shocks=path)), [1, 2.5])


def test_a_batch_of_tables():
    var = sysprior.VAR(COEFS, variables=NAMES)
    one = xr.DataArray(flip(FRAME), dims=("date", "k"))
    batch = xr.concat([one, 2 * one], "country").transpose("k", "country", "date")
    expected = value(sysprior.shock_contributions(var, np.stack([VALUES, 2 * VALUES])))
    assert_allclose(value(sysprior.shock_contributions(var, batch)), expected)


@pytest.mark.parametrize(
    ("phi", "theta", "path"),
    [
        (0.5, -1, np.full(12, 10.0)),
        (0.5, -1 + 1e-13, np.full(12, 10.0)),
        (1, 0.4, 5.0 * np.arange(12)),
    ],
)
def test_an_intercept_beside_a_unit_root_of_either_polynomial(phi, theta, path):
    system = sysprior.ARMA([phi], [theta], intercept=5.0)
    assert_allclose(value(sysprior.shock_contributions(system, path)), 0, atol=1e-10)


def test_an_intercept_beside_a_unit_ma_root_only_shifts_the_data():
    def statistics(system, data):
        parts = sysprior.forecast(system, data, 2), sysprior.steady_state(system)
        return value([sysprior.log_likelihood(system, data), *parts])

    shifted = statistics(sysprior.ARMA([0.5], [-1.0], intercept=5.0), VALUES[:, 0] + 10)
    centred = statistics(sysprior.ARMA([0.5], [-1.0]), VALUES[:, 0])
    for result, expected, shift in zip(shifted, centred, [0, 10, 10], strict=True):
        assert_allclose(result, expected + shift)


def test_a_list_of_arrays_gets_a_warning():
    with pytest.warns(sysprior.InputWarning, match="2 processes with 3 lags"):
        assert repr(sysprior.AR([np.full(3, 0.1), np.full(3, 0.2)])) == "AR(3)"


@pytest.mark.parametrize("form", [pd.Series.copy, pd.Series.to_frame, pd.Series.to_xarray])
def test_data_of_an_unobserved_variable_do_not_stand_in_for_the_observed_one(form):
    system = sysprior.StateSpace(
        COEFS[0], np.eye(2), np.eye(2), variables=NAMES, observed=NAMES[:1]
    )
    with pytest.raises(ValueError, match="does not observe"):
        sysprior.log_likelihood(system, form(FRAME[NAMES[1]].rename(NAMES[1].upper())))


def test_a_column_of_an_unobserved_variable_or_state_gets_a_warning():
    names = {"variables": NAMES, "observed": NAMES[:1], "states": ["trend", "gap"]}
    system = sysprior.StateSpace(COEFS[0], np.eye(2), np.eye(2), **names)
    for name in ("rate", "Gap"):
        with pytest.warns(sysprior.InputWarning, match=rf"\['{name}'\] .* not used.* observed"):
            sysprior.smoothed(system, FRAME.rename(columns={"rate": name}))
    sysprior.smoothed(system, FRAME.assign(rate=np.nan, other=1.0))


@pytest.mark.parametrize(
    "dates", [QUARTERS, QUARTERS.astype(str), QUARTERS.start_time, pd.RangeIndex(2020, 2030)]
)
def test_the_dated_paths_of_a_scenario_share_one_calendar(dates):
    text = "oil = 0.5*oil(-1) + u; i = 0.5*i(-1) + e; y = d;"
    system = sysprior.from_equations(text, variables="oil i y", shocks="u e d")
    hold = {"oil": pd.Series(10.0, dates[:4]), "i": pd.Series([2.0, 1], dates[3:1:-1])}
    options = {"using": {"oil": "u", "i": "e"}, "shocks": {"d": {dates[1]: 3}}}
    paths = value(sysprior.scenario(system, 3, hold=hold, **options))
    assert_allclose(paths.T, [[10, 10, 10, 10], [0, 0, 1, 2], [0, 3, 0, 0]], atol=1e-12)


def test_every_argument_takes_fiscal_quarters():
    quarters = pd.period_range("2000Q1", periods=12, freq="Q-MAR")
    series = pd.Series(np.arange(12.0), quarters, name="x")
    walk = sysprior.StateSpace([[1.0]], [[1.0]], variables=["x"], shocks=["e"])
    assert_allclose(value(sysprior.smoothed(walk, series, date="2001Q2")), 5)
    for path in ({"2003Q2": 20}, pd.Series([20], ["2003Q2"])):
        forecast = sysprior.forecast(walk, series, 3, conditions={"x": path}, variable="x")
        assert_allclose(value(forecast), [15.5, 20, 20])
    scales = ({"2001Q2": 4}, {"e": {5: 4}}, None)
    dated, by_row, none = value(
        [sysprior.log_likelihood(walk, series**2, shock_scale=x) for x in scales]
    )
    assert dated == by_row != none
    with pm.Model() as model:
        sysprior.likelihood("y", walk, series)
        level = pm.Normal("a") * sysprior.smoothed(walk, series, variable="x")
        sysprior.potential("level", level, upper={"2001Q2": 5}, dims="time")
    assert [log_potentials(model)({"a": a}) for a in (0.99, 1.01)] == [0, -np.inf]
    idata = result_of(model, a=np.zeros((1, 2)))
    options = {"conditions": {"x": {"2003Q2": 20}}, "data": series.rename(str), "group": "prior"}
    paths = sysprior.sample_paths(idata, horizon=2, model=model, **options)
    assert_allclose(paths["variables"][0, :, -1], 20)
    for draws in (paths, sysprior.evaluate(None, sysprior.smoothed(walk, series))):
        ax = sysprior.plot_paths(draws, "x", date="2001Q2", ax=Figure().add_subplot())
        assert_allclose(ax.get_lines()[0].get_ydata(), 5)
