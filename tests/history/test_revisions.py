"""What was known when: filtered values, revisions, and a VAR's regressors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VARMAX

import pymc_sysprior as sysprior
from pymc_sysprior._compat.ops import evaluate
from tests.history.policy import DATA, DATES, PAST, conditioned, economy
from tests.statistics.dense import CASES, series
from tests.statistics.support import check_gradient

COEFS = np.array([[[0.5, 0.2], [-0.1, 0.4]], [[0.1, 0.0], [0.2, -0.3]]])
IMPACT = np.array([[1.0, 0.0], [0.5, 0.8]])
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(14, 2)), DATES[:14], ["a", "b"])


def close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-9, equal_nan=False)


def test_filtered_values_with_judgement_from_its_date_on():
    keywords = {"conditions": {"gap": {"2021Q1": 2.0}}, "condition_sd": {"gap": 0.5}}
    [found] = evaluate([sysprior.filtered(economy(), DATA, **keywords)])
    for t in range(PAST):
        cells = [(4, "gap", 2.0, 0.5)] * (t >= 4)
        close(found[t], conditioned(cells, data=DATA[: t + 1])[0][t, :, 0])


@pytest.mark.parametrize(("name", "first"), [("several", 5), ("double", 2), ("seasonal", 12)])
def test_filtered_states_are_nan_until_the_start_is_resolved(name, first):
    case, scale = CASES[name], np.ones((16, CASES[name].r.shape[1]))
    data, scale[11] = series(case, 16), 1e3
    [found] = evaluate(
        [sysprior.filtered(case.system(), data, state=list(range(len(case.t))), shock_scale=scale)]
    )
    assert np.isnan(found[:first]).any(axis=1).all()
    for t in range(first, 16):
        assert_allclose(found[t], case.scaled(scale).moments(data[: t + 1])[0][0][t], atol=1e-7)


def test_gradients_of_filtered_values_and_of_revisions():
    def statistic(x):
        system = sysprior.StateSpace(
            [[1, x[0]], [0, x[1]]], [[x[2], 0], [0, 1]], [[1, 1], [x[3], 0.5]],
            obs_cov=0.2 * np.eye(2), state_intercept=[x[4], 0], variables=["a", "b"],
        )  # fmt: skip
        parts = (
            sysprior.filtered(system, TABLE),
            sysprior.revision(system, TABLE[:9] + 1, TABLE[2:]),
        )
        return pt.specify_shape(pt.concatenate([x.ravel() for x in parts]), 14 * 6)

    check_gradient(statistic, [0.2, 0.6, 0.5, 0.7, 0.3])


def test_revisions_are_statsmodels_news():
    old, new = TABLE[:12].copy(), TABLE.copy()
    old.iloc[-1, 0] = new.iloc[-1, 1] = np.nan
    old.iloc[9, 1] += 0.7
    values = [0.3, -0.2, *np.hstack(COEFS).ravel(), *IMPACT[np.tril_indices(2)]]
    before, after = (VARMAX(x, order=(2, 0)).smooth(values) for x in (old, new))
    news = after.news(before, start="2022Q4", end="2023Q4", comparison_type="previous")
    var = sysprior.VAR(COEFS, IMPACT, intercept=[0.3, -0.2], variables=["a", "b"])
    options = {"horizon": 2, "date": slice("2022Q4", None)}
    found = sysprior.evaluate(None, sysprior.revision(var, old, new, by="release", **options))
    assert found.dims == ("time", "variable", "source")
    names = ["a 2022Q4", "a 2023Q1", "b 2023Q1", "a 2023Q2", "b 2022Q2 (revised)"]
    assert found["source"].values.tolist() == names
    impacts = news.weights.to_numpy() * news.news.to_numpy()[:, None]
    close(found[..., :4], impacts.T.reshape(5, 2, 4))
    close(found[..., 4], news.revision_impacts)
    [by_series] = evaluate([sysprior.revision(var, old, new, **options)])
    close(by_series, found.to_numpy() @ np.eye(2)[[0, 0, 1, 0, 1]])


def test_the_sources_add_up_for_a_rolling_window_and_a_batch():
    old, new, system = DATA[:-2], DATA[3:] * [1, 1.1, 1], economy(np.array([0.1, 0.15]))
    found, same = evaluate([sysprior.revision(system, x, new, 7) for x in (old, new)])
    before, after = (conditioned(data=x)[0][..., 0] for x in (old, new))
    close(found[1].sum(axis=-1), after - before)
    assert not same.any()
    with pytest.raises(ValueError, match="same values"):
        sysprior.revision(system, new, new, by="release")
    with pytest.raises(ValueError, match="frequency"):
        sysprior.revision(system, old, new.set_axis(pd.period_range("2020", periods=9, freq="M")))


def with_regressors():
    var = sysprior.VAR(COEFS, IMPACT, variables=["a", "b"])
    var.exogenous = pd.DataFrame(
        {"step": 1.0 * (np.arange(14) > 6), "trend": range(14)}, TABLE.index
    )
    var.exogenous_coefs = pt.constant(np.array([[2.0, 0.1], [-1.0, 0.3]]))
    # The data of the VAR with regressors are those of the plain one, plus the regressors' effect.
    regressors = np.vstack([var.exogenous, [[0, 14], [0, 15]]])
    effect = np.zeros((16, 2))
    for t in range(2, 16):
        effect[t] = COEFS[0] @ effect[t - 1] + COEFS[1] @ effect[t - 2]
        effect[t] += var.exogenous_coefs.data @ regressors[t]
    return var, sysprior.VAR(COEFS, IMPACT, variables=["a", "b"]), effect


@pytest.mark.parametrize("gaps", [False, True])
def test_a_var_with_regressors_and_missing_values(gaps):
    (var, plain, effect), data = with_regressors(), TABLE.copy()
    if gaps:
        data.iloc[5, 0] = data.iloc[-1, 1] = np.nan
    moved, future = data + effect[:14], {"exogenous": {"step": 0, "trend": [14, 15]}}
    for f in (sysprior.log_likelihood, sysprior.structural_shocks, sysprior.shock_contributions):
        close(*evaluate([f(var, moved), f(plain, data)]))
    found, expected, parts = evaluate(
        [
            sysprior.forecast(var, moved[0 if gaps else 4 :], 2, **future),
            sysprior.smoothed(plain, data, horizon=2),
            sysprior.shock_contributions(plain, data, horizon=2, initial=True),
        ]
    )
    close(found, (expected + effect)[14:])
    start = parts[..., -1]
    close(start[2:], start[1:-1] @ COEFS[0].T + start[:-2] @ COEFS[1].T)
    with pytest.raises(ValueError, match="'step' has no value at 2023Q3"):
        sysprior.forecast(var, moved, 2)


def test_a_fan_takes_the_regressors_of_its_window():
    (var, plain, effect), paths = with_regressors(), []
    for system, data, future in (
        (var, TABLE + effect[:14], {"exogenous": {"step": 1, "trend": [12, 13]}}),
        (plain, TABLE, {}),
    ):
        with pm.Model():
            sysprior.likelihood("y", system, data)
            options = {"data": data[3:12], "horizon": 2, "draws": 3, "random_seed": 1}
            paths.append(sysprior.sample_paths(None, **options, **future)["variables"])
    close(paths[0], paths[1] + effect[3:14])
