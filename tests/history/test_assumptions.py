"""Each keyword, against dense conditioning, stacked perfect foresight and every spell."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_sysprior as sysprior
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.kernels.filter.instruments import FLOOR, plans
from tests.history.policy import (
    DATA,
    DATES,
    HORIZON,
    PAST,
    SHOCKS,
    above,
    conditioned,
    economy,
    effect,
    hold,
    spells,
)
from tests.statistics.support import check_gradient

NAN, RATES = np.nan, [1.0, 1.2, 1.1]
HELD = {(t, "rate"): x for t, x in enumerate(RATES)}
JUDGED = [(PAST - 2, "gap", -1.0, 0.3)]
SLUMP = {"shocks": {"demand": [-4.0, -3.0]}, "lower": {"rate": -0.6}, "using": "policy"}
# Judgement, a nowcast, a foreign path that is announced, a rate path, a shock and the floor.
ROUND = {
    "conditions": {"gap": {"2022Q3": -1.0}, "pi": [-0.4], "world": [-2.0] * 3, "rate": [0.0]},
    "condition_sd": {"gap": 0.3},
    "using": {"world": "foreign", "rate": "policy"},
    "shocks": {"demand": [-4.0, -3.0]},
    "foreseen": "foreign",
    "lower": {"rate": -0.6},
}


def close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-9, equal_nan=False)


def whole(**keywords):
    """Return history and the forecast, on which all functions must agree."""
    system, options = economy(), {"horizon": HORIZON, **keywords}
    path, ahead, parts = evaluate(
        [
            sysprior.smoothed(system, DATA, **options),
            sysprior.forecast(system, DATA, **options),
            sysprior.shock_contributions(system, DATA, initial=True, **options),
        ]
    )
    close(ahead, path[PAST:])
    close(parts[..., -1], first_state_alone(parts[0, :, -1]))
    close(parts.sum(axis=-1), path)
    return path


def first_state_alone(state):
    [transition] = evaluate([economy().lags])
    return [np.linalg.matrix_power(transition, t) @ state for t in range(len(DATES))]


def mean(*arguments, **options):
    return conditioned(*arguments, **options)[0][..., 0]


def slump(foreseen=False):
    return -4 * effect("demand", 0, foreseen) - 3 * effect("demand", 1, foreseen)


def test_conditions_are_observations_at_any_date_with_or_without_an_error():
    keywords = {
        "conditions": {"gap": {"2022Q3": -1.0, "2023Q3": 0.5}, "rate": RATES},
        "condition_sd": {"gap": 0.3},
        "shock_scale": {"2021Q1": 5.0, "demand": {"2023Q2": 3.0}},
    }
    cells = [*JUDGED, (PAST + 2, "gap", 0.5, 0.3)]
    cells += [(PAST + t, "rate", x, 0) for t, x in enumerate(RATES)]
    scale = np.ones((len(DATES), len(SHOCKS)))
    scale[4], scale[PAST + 1, 0] = 5, 3
    paths, shocks = (x[..., 0] for x in conditioned(cells, scale=scale))
    close(whole(**keywords), paths)
    # Without a horizon the future conditions still revise history.
    found = [
        f(economy(), DATA, **keywords) for f in (sysprior.smoothed, sysprior.structural_shocks)
    ]
    close(evaluate(found), [paths[:PAST], shocks[:PAST]])


@pytest.mark.parametrize("foreseen", [False, True, "policy", ["demand"]])
def test_instruments_and_added_shocks_leave_history_alone(foreseen):
    known = [x for x in SHOCKS if foreseen is True or x in (foreseen or ())]
    expected = mean(added=slump("demand" in known))
    tools = [effect("policy", t, "policy" in known) for t in range(3)]
    expected[PAST:] = hold(expected[PAST:], HELD, tools)
    keywords = {"conditions": {"rate": RATES}, "using": "policy", "shocks": SLUMP["shocks"]}
    close(whole(foreseen=foreseen, **keywords), expected)
    close(expected[:PAST], mean()[:PAST])
    # The implied shocks give the same path as added ones, and each one's part is its own effect.
    options = {"horizon": HORIZON, "foreseen": foreseen, "date": slice("2023", None), **keywords}
    statistics = (sysprior.structural_shocks, sysprior.shock_contributions)
    shocks, parts = evaluate([f(economy(), DATA, **options) for f in statistics])
    close(whole(shocks=shocks, foreseen=foreseen), expected)
    [before] = evaluate([sysprior.shock_contributions(economy(), DATA, horizon=HORIZON)])
    close((parts - before[PAST:])[..., 0], slump("demand" in known))


def test_spare_instruments_share_the_work_by_their_variance_as_does_an_error():
    tools = [x * effect(name, 1, False) for name, x in (("demand", 3), ("policy", 1))]
    keywords = {"conditions": {"rate": [NAN, 2.0]}, "using": ["demand", "policy"]}
    keywords["shock_scale"] = {"demand": {"2023Q2": 3}}
    close(whole(**keywords)[PAST:], hold(mean()[PAST:], {(1, "rate"): 2.0}, tools))
    error = np.zeros_like(tools[0])
    error[1, 2] = 0.5
    expected = hold(mean()[PAST:], {(1, "rate"): 2.0}, [*tools, error])
    found = whole(condition_sd={"rate": 0.5}, **keywords)[PAST:]
    close(found[error == 0], expected[error == 0])
    assert found[1, 2] < 1.9


@pytest.mark.parametrize("foreseen", [False, True])
def test_information_about_the_future_holds_beside_instruments(foreseen):
    expected = mean([(PAST + 1, "pi", 0.8, 0)])
    tools = [effect("policy", t, foreseen) for t in range(3)]
    others = [effect(x, t, False) for x in SHOCKS for t in range(3)]
    others = [hold(x, dict.fromkeys(HELD, 0), tools) for x in others]
    expected[PAST:] = hold(hold(expected[PAST:], HELD, tools), {(1, "pi"): 0.8}, others)
    conditions = {"rate": RATES, "pi": {"2023Q2": 0.8}}
    close(whole(conditions=conditions, using={"rate": "policy"}, foreseen=foreseen), expected)


def test_a_single_shock_is_for_the_first_date_as_in_a_scenario():
    close(whole(shocks={"cost": 2}), mean(added=2 * effect("cost", 0, False)))


def test_the_floor_alone_and_in_a_scenario():
    base = mean(added=slump())[PAST:]
    found = whole(**SLUMP)[PAST:]
    close(found, above(base, -0.6))
    assert found[:, 2].min() == -0.6 > base[:, 2].min() + 0.3
    close(whole(**SLUMP | {"lower": {"rate": -9}})[PAST:], base)
    close(evaluate([sysprior.scenario(economy(), HORIZON - 1, **SLUMP)])[0], above(slump(), -0.6))


def test_the_floor_does_not_depend_on_the_sign_of_its_shock():
    turned = economy(policy=-0.3 * pt.ones(()))
    close(*evaluate([sysprior.forecast(x, DATA, HORIZON, **SLUMP) for x in (turned, economy())]))


def test_a_whole_round():
    expected = mean([*JUDGED, (PAST, "pi", -0.4, 0)], slump())
    held = {(0, "rate"): 0.0} | {(t, "world"): -2.0 for t in range(3)}
    tools = [effect("policy", 0, False), *(effect("foreign", t, True) for t in range(3))]
    others = [effect(x, t, False) for x in SHOCKS for t in range(HORIZON)]
    others = [hold(x, dict.fromkeys(held, 0), tools) for x in others]

    def met(path, factor):
        path = hold(path, {cell: factor * x for cell, x in held.items()}, tools)
        return hold(path, {(0, "pi"): -0.4 * factor}, others)

    later = range(1, HORIZON)
    keepers = [met(effect("policy", t, True), 0) for t in later]
    expected[PAST:] = above(met(expected[PAST:], 1), -0.6, keepers, later)
    close(whole(**ROUND), expected)
    assert (expected[PAST:, 2] < -0.6 + 1e-9).sum() > 1


def test_of_several_spells_the_shortest_is_taken_and_none_gives_nan():
    rng, dates, counts = np.random.default_rng(0), 7, []
    lag = np.subtract.outer(np.arange(dates), np.arange(dates))
    # A foreseen tightening lowers the rate beforehand, as strong forward guidance does.
    strength = rng.uniform(0, 0.6, (300, 1, 1))
    effects = np.where(lag >= 0, 0.7 ** np.abs(lag), 0) - strength * 0.9 ** np.abs(lag) * (
        np.arange(dates) / 2
    )
    rates = rng.uniform(0.1, 0.8, (300, 1)) * np.arange(dates) - rng.uniform(0, 4, (300, 1))
    zero, kinds = np.zeros((1, dates)), np.full((dates, 1), FLOOR)
    inputs = effects, np.eye(dates), 0 * np.eye(dates), zero, -rates[:, None], zero
    [found] = evaluate([plans(*map(pt.as_tensor, inputs), kinds=kinds)])
    for own, solutions in zip(found[:, 0], map(spells, rates, effects, [0] * 300), strict=True):
        assert_allclose(own, solutions[0] if solutions else NAN, atol=1e-9)
        counts.append(min(len(solutions), 2))
    assert np.bincount(counts).min() > 10


@pytest.mark.parametrize("spare", [False, True])
def test_gradients_of_a_round(spare):
    def statistic(slope, sd, x):
        keywords = ROUND | {
            "conditions": ROUND["conditions"] | {"gap": {"2022Q3": x[0]}, "rate": [x[1]]},
            "condition_sd": {"gap": x[2]} | ({"world": x[2], "pi": x[2]} if spare else {}),
            "using": ROUND["using"] | ({"world": ["foreign", "drift"]} if spare else {}),
            "shocks": {"demand": [x[3], -3.0]},
            "lower": {"rate": x[4]},
            "shock_scale": {"drift": {"2023": x[5]}},
        }
        system = economy(slope, policy=sd[0], foreign=sd[1])
        return sysprior.shock_contributions(system, DATA, horizon=5, initial=True, **keywords)

    check_gradient(statistic, 0.15, [0.3, 0.5], [-1, 0, 0.3, -4, -0.6, 2], rtol=1e-5)


def test_a_batch_of_systems_and_data_that_grow():
    with pm.Model():
        held = pm.Data("held", DATA.fillna(0).to_numpy()[:-3])
        keywords = ROUND | {"conditions": ROUND["conditions"] | {"gap": {5: -1.0}}}
        both = sysprior.forecast(economy(np.array([0.1, 0.15])), held, HORIZON, **keywords)
        pm.set_data({"held": DATA.fillna(0).to_numpy()})
    single = sysprior.forecast(economy(), DATA.fillna(0).to_numpy(), HORIZON, **keywords)
    close(evaluate([both], {})[0][1], evaluate([single])[0])


def test_conditions_in_data_that_are_replaced():
    with pm.Model():
        rates = pm.Data("rates", np.array(RATES) + 1)
        path = sysprior.forecast(economy(), DATA, 4, conditions={"rate": rates}, using="policy")
        pm.set_data({"rates": RATES})
    close(evaluate([path])[0][:3, 2], RATES)


def test_lists_positions_and_spans_stay_in_the_forecast():
    data, forms = DATA[:-2], [[1.0, 1.0], {0: 1.0, 1: 1.0}, {"2022": 1.0}, pd.Series([1.0, 1.0])]
    paths = evaluate([sysprior.forecast(economy(), data, 3, conditions={"rate": x}) for x in forms])
    close(paths, [paths[0]] * 4)
    close(paths[0][:2, 2], 1)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        (
            {"conditions": {"world": [1]}, "using": "policy"},
            r"\['policy'\].*move 'world' at 2023Q1",
        ),
        ({"conditions": {"rate": [1], "pi": [1]}, "using": "policy"}, r"\['pi', 'rate'\].*only 1"),
        ({"conditions": {"rate": [1]}, "using": {"pi": "cost"}}, r"Check \['pi'\]"),
        ({"conditions": {"rate": [1]}, "using": "polcy"}, "Unknown shock 'polcy'"),
        ({"conditions": {"gap": {"2021Q1": 1}}, "using": "demand"}, "nothing is held"),
        ({"conditions": {"rate": {"2021Q1": 9}}}, "bring 'rate' to 9 at 2021Q1"),
        ({"conditions": {"rate": {9: 1}}}, "9 in `conditions` is not a date"),
        (
            {"conditions": {"rate": [-1]}, "using": "policy", "lower": {"rate": 0}},
            "below its floor",
        ),
        ({"conditions": {"gap": [1]}, "condition_sd": {"gap": -1}}, "at least 0"),
        ({"conditions": {"gap": [1]}, "condition_sd": {"pi": 1}}, "nothing of 'pi'"),
        ({"lower": {"rate": 0}}, "`lower` needs `using`"),
        ({"lower": {"rate": 0}, "using": ["policy", "cost"]}, "one shock of its own"),
        ({"lower": {"world": 0}, "using": "policy"}, "cannot move 'world' within a date"),
        ({"shocks": {"demand": {"2021Q1": 1}}}, "no date '2021Q1'"),
        ({"exogenous": {"dummy": 0}}, "no regressors"),
    ],
)
def test_faults_are_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        sysprior.forecast(economy(), DATA, 4, **keywords)


def test_an_instrument_of_size_zero_and_a_number_without_a_horizon():
    with pytest.raises(ValueError, match="size of the shock 'drift' is zero"):
        sysprior.forecast(economy(drift=0), DATA, 4, conditions={"neutral": [1]}, using="drift")
    with pytest.raises(ValueError, match="Pass a `horizon`"):
        sysprior.smoothed(economy(), DATA, conditions={"rate": 1})
