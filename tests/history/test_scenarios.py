"""Scenarios, against published figures and against sums of impulse responses."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.replace import vectorize_graph

import pymc_sysprior as sysprior
from tests.statistics.support import PYTHON, check_gradient, random_coefs, value
from tests.systems.equations.support import CENTRES, andrle_benes

NAN = np.nan
HELD = {"shocks": {"demand": 1}, "hold": {"rate": [0, 0, 0, 0]}, "using": "policy"}


@pytest.mark.parametrize(
    ("keywords", "variable", "expected"),
    [
        ({"shocks": {"demand": [1]}}, "inflation", [0.2716233306, 0.1232110873]),
        (HELD, "inflation", [0.3000982644, 0.2549527545]),
        (HELD | {"foreseen": True}, "inflation", [0.4236122158, 0.3449768082]),
        ({"shocks": {"policy": {4: 1}}, "foreseen": True}, "gap", [-0.1625858696, -0.3804276613]),
    ],
)
def test_andrle_and_benes(keywords, variable, expected):
    system = andrle_benes()
    long, short = value(
        [sysprior.scenario(system, x, variable=variable, **keywords) for x in (4, 0)]
    )
    assert_allclose(long[[0, 4]], expected, rtol=0, atol=1e-9)
    assert_allclose(short, long[:1])


def test_surprises_in_a_var_are_the_smallest_at_each_date():
    rng = np.random.default_rng(0)
    coefs, impact = random_coefs(rng, 3, 2, 0.9), rng.normal(size=(3, 3))
    held, given = [0.5, NAN, -1.0, 2.0], [1.0, 0.0, -2.0, 0, 0, 0]
    path = np.zeros((8, 3))
    for t in range(6):
        now = coefs[0] @ path[t + 1] + coefs[1] @ path[t] + impact[:, 0] * given[t]
        if t in (0, 2, 3):
            now += impact[:, 1:] @ np.linalg.pinv(impact[1:2, 1:]) @ [held[t] - now[1]]
        path[t + 2] = now
    found = sysprior.scenario(
        sysprior.VAR(coefs, impact), 5, shocks={0: given}, hold={"y1": held}, using=[1, 2]
    )
    assert_allclose(value(found), path[2:], atol=1e-12)


def test_foreseen_shocks_are_the_smallest_overall():
    system, using = andrle_benes(), ["cost", "policy"]
    units = [{name: {date: 1}} for date in (1, 3) for name in using]
    paths = np.array(value([sysprior.scenario(system, 5, shocks=x, foreseen=True) for x in units]))
    sizes = np.linalg.pinv(paths[:, [1, 3], 3].T) @ [1, -1]
    found = sysprior.scenario(system, 5, hold={"rate": {1: 1, 3: -1}}, using=using, foreseen=True)
    assert_allclose(value(found), np.tensordot(sizes, paths, 1), atol=1e-12)


@pytest.mark.parametrize("foreseen", [False, True])
def test_each_variable_may_have_its_own_shock(foreseen):
    system, hold = andrle_benes(), {"rate": [1, 1, 1], "target": [-1]}
    using = {"target": "disinflation", "rate": "policy"}
    paired = sysprior.scenario(system, 5, hold=hold, using=using, foreseen=foreseen)
    plain = {"shocks": {"disinflation": 1}, "hold": {"rate": [1, 1, 1]}, "using": "policy"}
    assert_allclose(*value([paired, sysprior.scenario(system, 5, foreseen=foreseen, **plain)]))


def test_ways_to_give_a_path():
    forms = [
        {"rate": [NAN, 1, NAN, 2]},
        {"rate": {3: 2, 1: 1}},
        {"rate": pd.Series([2, 1], index=[3, 1])},
        {"rate": [NAN, pt.as_tensor(1.0) * 1, NAN, 2]},
        pd.DataFrame({"rate": [NAN, 1, NAN, 2], "gap": NAN}),
    ]
    system = andrle_benes()
    first, *others = value([sysprior.scenario(system, 4, hold=x, using="policy") for x in forms])
    assert_allclose(first[:, 3][[0, 1, 3]], [0, 1, 2], atol=1e-12)
    for other in others:
        assert_allclose(other, first)
    assert_allclose(value(sysprior.scenario(sysprior.AR([0.5]), 2, shocks=[1, 1])), [1, 1.5, 0.75])


@pytest.mark.parametrize("foreseen", [False, True])
@pytest.mark.parametrize("using", ["policy", ["policy", "cost"]], ids=["one", "two"])
def test_gradients_and_batches(foreseen, using):
    def statistic(x, size, level):
        system = andrle_benes(**{name: x[..., i] for i, name in enumerate(CENTRES)})
        paths = {"shocks": {"demand": size}, "hold": {"rate": [level, NAN, level]}}
        return sysprior.scenario(system, 5, using=using, foreseen=foreseen, **paths)

    centre = np.array(list(CENTRES.values()))
    single = check_gradient(statistic, centre, [1.0, 0.5], 0.2)
    points, x, many = (
        np.outer([1, 0.95, 0.5], centre),
        pt.vector(shape=(8,)),
        pt.matrix(shape=(None, 8)),
    )
    expected = [single(point, [1.0, 0.5], 0.2)[0] for point in points]
    assert np.isnan(expected[2]).all()
    assert_allclose(value(statistic(points, [1.0, 0.5], np.float64(0.2))), expected)
    vectorised = vectorize_graph(statistic(x, [1.0, 0.5], 0.2), {x: many})
    assert_allclose(pytensor.function([many], vectorised, mode=PYTHON)(points), expected)


def test_a_member_whose_shock_cannot_move_the_variable_is_nan():
    system = sysprior.VAR(np.zeros((1, 2, 2)), [[[1, 0], [x, 1]] for x in (0, 2)])
    paths = value(sysprior.scenario(system, 0, hold={"y1": 1}, using=0))
    assert_allclose(paths[:, 0], [[NAN, NAN], [0.5, 1]])


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"shocks": {"demnd": 1}}, ValueError, "Unknown shock 'demnd'"),
        ({"shocks": [1, 0]}, TypeError, "must map shocks"),
        ({"shocks": {"demand": [np.inf]}}, ValueError, "must be finite"),
        ({"shocks": {"demand": {-1: 1}}}, ValueError, "at least 0"),
        ({"hold": {"rate": [0]}}, ValueError, "needs `using`"),
        ({"hold": {"target": 1}, "using": "policy"}, ValueError, "cannot move 'target' at 0"),
        ({"using": "policy"}, ValueError, "nothing is held"),
        ({"hold": {"rate": [0, 0], "gap": [NAN, 0]}, "using": "policy"}, ValueError, "at date 1"),
        ({"hold": {"rate": 0}, "using": {"gap": "policy"}}, ValueError, "just the held variables"),
        ({"hold": {"rate": np.zeros(5000)}, "using": "policy"}, ValueError, "the limit is"),
        ({"foreseen": "yes"}, TypeError, "True or False"),
    ],
)
def test_bad_arguments(keywords, error, words):
    with pytest.raises(error, match=words):
        sysprior.scenario(andrle_benes(), 4, **keywords)


def test_only_equations_look_ahead():
    with pytest.raises(ValueError, match="from_equations"):
        sysprior.scenario(sysprior.AR([0.5]), 2, shocks=[1], foreseen=True)
