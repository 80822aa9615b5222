"""Paths that are drawn under assumptions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sysprior as sysprior
from pymc_sysprior._compat.ops import evaluate
from tests.estimation.test_paths import assert_normal
from tests.history import policy
from tests.history.policy import DATA, HORIZON, PAST, above, conditioned, economy, effect, hold
from tests.history.test_assumptions import HELD, JUDGED, RATES, ROUND, SLUMP, slump


def fan(draws=2000, system=None, given=DATA, fitted=None, horizon=HORIZON, **keywords):
    with pm.Model():
        sysprior.likelihood("y", system or economy(), given, **fitted or {})
        return sysprior.sample_paths(None, horizon=horizon, draws=draws, random_seed=1, **keywords)


def assert_follows(draws, paths):
    assert_normal(draws, paths[..., 0], (paths[..., 1:] ** 2).sum(axis=-1))


def test_judgement_and_surprises_that_hold_the_rate():
    conditions = {"gap": {"2022Q3": -1.0}, "rate": RATES}
    paths = fan(
        conditions=conditions, condition_sd={"gap": 0.3}, using="policy", shocks=SLUMP["shocks"]
    )
    expected, tools = (
        conditioned(JUDGED, slump())[0],
        [effect("policy", t, False) for t in range(3)],
    )
    for i in range(expected.shape[-1]):
        values = dict.fromkeys(HELD, 0) if i else HELD
        expected[PAST:, :, i] = hold(expected[PAST:, :, i], values, tools)
    assert_follows(paths["variables"], expected)
    # The shocks, with those that the rate path implies, are what moves each path.
    x, e = paths["variables"].values, paths["shocks"].values
    transition, impact = evaluate([economy().lags, economy().impact])
    assert_allclose(x[:, :, 1:], x[:, :, :-1] @ transition.T + e[:, :, 1:] @ impact.T, atol=1e-9)
    assert paths["assumed"].to_series().dropna().tolist() == [-1.0, *RATES]


def test_a_held_value_with_an_error_is_an_observation_of_its_shock():
    data, options = pd.Series([0.0, 2.0], name="y"), {"condition_sd": {"y": 2.0}, "using": 0}
    paths = fan(4000, sysprior.AR([0.5]), data, horizon=1, conditions={"y": [6.0]}, **options)
    assert_normal(paths["variables"][:, :, -1], np.array([2.0]), np.array([0.8]))


@pytest.mark.parametrize("floor", [False, True])
def test_what_is_foreseen_is_planned_again_after_each_surprise(floor):
    keywords = {"conditions": {"rate": RATES}, "using": "policy", "foreseen": True}
    if floor:
        keywords = {"lower": {"rate": -0.2}, "using": "policy"}
    # Without random policy shocks, each path can be made again from its other shocks.
    paths = fan(20, shock_scale={"policy": {"2023": 0, "2024": 0}}, **keywords)
    for path, shocks in zip(paths["variables"].values[0], paths["shocks"].values[0], strict=True):
        for t in range(HORIZON):
            expected = policy.onward(path[PAST + t - 1])
            for name, size in zip(policy.SHOCKS, shocks[PAST + t], strict=True):
                expected += size * effect(name, 0, False) * (name != "policy")
            held = {(s - t, name): x for (s, name), x in HELD.items() if s >= t}
            if floor:
                expected = above(expected, -0.2, dates=range(HORIZON - t))
            else:
                expected = hold(expected, held, [effect("policy", s, True) for s, _ in held])
            assert_allclose(path[PAST + t], expected[0], atol=1e-9, equal_nan=False)


def test_the_mean_of_a_round_is_its_forecast_and_all_holds_on_every_path():
    keywords = ROUND | {"conditions": ROUND["conditions"] | {"pi": [-0.4, np.nan, 2.0]}}
    free = {key: x for key, x in keywords.items() if key != "lower"}
    ahead = fan(**free)["variables"][:, :, PAST:]
    [mean] = evaluate([sysprior.forecast(economy(), DATA, HORIZON, **free)])
    assert_normal(ahead, mean, ahead.var(("chain", "draw")).values)
    paths = fan(300, **keywords)
    assert abs(paths["variables"] - paths["assumed"]).drop_sel(variable="gap").max() < 1e-9
    assert (paths["variables"] - paths["lower"]).min() == 0
    assert not paths["variables"].isnull().any()


def test_a_fan_reports_the_share_of_paths_that_no_spell_keeps_above_the_floor():
    system, keywords = economy(slope=0.6), {"lower": {"rate": -0.5}, "using": "policy"}
    with pytest.warns(sysprior.ReliabilityWarning, match="%.*no spell at the floor") as caught:
        paths = fan(200, system, horizon=12, **keywords)
    lost = paths["variables"][:, :, PAST:].isnull().all(("time", "variable"))
    assert f"{int(lost.sum())} of 200" in str(caught[0].message)
    assert paths["variables"].sel(variable="rate")[:, :, PAST:].min() == -0.5


def test_any_window_with_the_scale_of_its_own_dates_alone():
    fitted = {"shock_scale": {"2020Q4": 4.0, "2022": 30.0}}
    for window, later, scale in [
        (DATA["2020Q3":"2021Q4"], None, {"2020Q4": 4.0}),
        (DATA["2020Q3":"2021Q4"], {"2022Q2": 2.0}, {"2020Q4": 4.0, "2022Q2": 2.0}),
        (DATA["2020Q3":"2021Q4"], {"2021Q1": 2.0}, {"2021Q1": 2.0}),
    ]:
        found = fan(5, fitted=fitted, data=window, shock_scale=later)
        assert found.identical(fan(5, given=window, shock_scale=scale))
    longer = fan(5, given=DATA[2:], fitted=fitted, data=DATA)
    assert_array_equal(longer["variables"], fan(5, fitted=fitted)["variables"])


def test_a_trend_in_the_observations_goes_on_in_a_later_window():
    system = sysprior.StateSpace([[0.0]], [[1e-6]], variables=["y"])
    system.obs_trend = pm.math.constant(np.array([2.0]))
    data = pd.Series(2.0 * np.arange(1, PAST + 1), DATA.index, name="y")
    paths = fan(2, system, data, horizon=1, data=data[5:])
    assert_allclose(paths["variables"][0, :, -1], 2 * PAST + 2, atol=1e-4)


def test_a_stated_start_belongs_to_its_date():
    with pytest.raises(ValueError, match="must start at 2020Q1"):
        fan(2, fitted={"initial_cov": np.eye(5)}, data=DATA[2:])
