"""Every statistic of a system of equations, by the names of its variables."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import applys_between
from pytensor.tensor.blockwise import Blockwise

import pymc_sysprior as sysprior
from pymc_sysprior.marks import implied_requirements
from tests.statistics.catalogue import STATISTICS
from tests.statistics.support import PYTHON, value

TEXT = "y = b*y(+1) + x + u + 1; x = a*x(-1) - 0.5*x(-2) + e"
EVERYTHING = STATISTICS | {
    "is_stationary": sysprior.is_stationary,
    "is_determinate": sysprior.is_determinate,
}


def economy(a=1.2, b=0.6):
    return sysprior.from_equations(
        TEXT, variables=["y", "x"], shocks={"e": 2, "u": 0.5}, parameters={"a": a, "b": b}
    )


def by_hand(a=1.2, b=0.6):
    """Solve forwards: y = Σ bᵏ E x(+k) + u + 1/(1 − b). The state is y, x and x(−1)."""
    ar = np.array([[a, -0.5], [1, 0]])
    weights = np.linalg.inv(np.eye(2) - b * ar)[0]
    return sysprior.StateSpace(
        np.hstack([np.zeros((3, 1)), np.vstack([weights @ ar, ar])]),
        [[2 * weights[0], 0.5], [2, 0], [0, 0]],
        np.eye(2, 3),
        state_intercept=[1 / (1 - b), 0, 0],
        variables=["y", "x"],
        shocks=["e", "u"],
    )


def test_every_statistic_equals_that_of_the_state_space():
    names = [name for name in EVERYTHING if name != "filter_gain"]
    found, expected = (
        value([EVERYTHING[x](system) for x in names]) for system in (economy(), by_hand())
    )
    for name, ours, theirs in zip(names, found, expected, strict=True):
        assert_allclose(ours, theirs, 1e-9, 1e-11, err_msg=name, strict=True)


def test_every_statistic_is_void_without_a_solution_and_says_so():
    a, b = pt.dvector("a"), pt.dscalar("b")
    system = economy(a, b)
    outputs = [statistic(system) for statistic in EVERYTHING.values()]
    for name, output in zip(EVERYTHING, outputs, strict=True):
        assert "determinate" in [x.condition.adjective for x in implied_requirements(output)], name
    total = sum(x.sum() for x in outputs if x.dtype != "bool")
    function = pytensor.function([a, b], [*outputs, *pt.grad(total, [a, b])], mode=PYTHON)
    with np.errstate(all="ignore"):
        *results, a_bar, b_bar = function([1.2, 3.0], 1.5)
        *mixed, _, _ = function([1.2, 3.0], 0.6)
    assert not np.any([*a_bar, b_bar])
    singles = value([statistic(economy()) for statistic in EVERYTHING.values()])
    for name, result, pair, single in zip(EVERYTHING, results, mixed, singles, strict=True):
        for void in (result[0], pair[1]):
            assert not void.any() if void.dtype == bool else np.isnan(void).all(), name
        assert_allclose(pair[0], single, 1e-10, 1e-12, err_msg=name)


def test_statistics_share_one_solution_and_vectorise_without_a_loop():
    a, b, many = pt.dscalar("a"), pt.dscalar("b"), pt.dvector("many")
    system = economy(a, b)
    outputs = [statistic(system) for statistic in EVERYTHING.values()]
    outputs = vectorize_graph(outputs, {a: many, b: pt.constant(np.float64(0.6))})
    ops = [node.op for node in applys_between([many], outputs)]
    assert not [op for op in ops if isinstance(op, Blockwise)]
    assert [str(op) for op in ops].count("_solve_equations") == 1


def test_filter_gain_is_that_of_hodrick_and_prescott():
    text = """
        gdp = trend + cycle; cycle = 40*noise; trend = trend(-1) + growth(-1);
        growth = growth(-1) + news; expected = trend(+1) - growth; unused = 0.5*unused(-1) + news;
    """
    names = ["unused", "expected", "cycle", "trend", "growth", "gdp"]
    system = sysprior.from_equations(text, variables=names, shocks="noise news", observed=["gdp"])
    omega = np.array([0, 0.1, 1, np.pi])
    expected = 1 / (1 + 1600 * (2 - 2 * np.cos(omega)) ** 2)
    gains = value(sysprior.filter_gain(system, omega, state=["trend", "cycle", "expected"]))
    assert_allclose(gains[..., 0].T, [expected, 1 - expected, expected], atol=1e-9)
    assert sysprior.filter_gain(system, omega, variable="gdp").type.shape == (4, 6)
    with pytest.raises(ValueError, match="Unknown observed variable 'trend'"):
        sysprior.filter_gain(system, omega, variable="trend")
