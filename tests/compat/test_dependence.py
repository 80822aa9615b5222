"""An entry that is zero only for some parameters is possible, and a choice is never missed."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pymc_sysprior._compat.dependence import dependence, generic_values, possible
from pymc_sysprior.kernels.linalg import product


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("x")
        pm.Flat("flat")
        pm.HalfNormal("tiny", 1e-30)
        pm.Normal("vector", shape=3)
        pm.Bernoulli("rare", 1e-6)
        pm.Bernoulli("common", 1 - 1e-6)
        pm.Data("off", 0.0)
        pm.Data("flag", np.int64(0))
    return model


SOMETIMES = {
    "zero at the initial point": lambda m: m["x"],
    "improper prior": lambda m: m["flat"],
    "tiny": lambda m: m["tiny"],
    "data that are zero today": lambda m: m["off"] * m["x"],
    "integer data": lambda m: m["flag"] * m["x"],
    "threshold": lambda m: pt.switch(m["x"] > 9, m["x"], 0),
    "indicator": lambda m: (m["x"] > 9) * m["x"],
    "hinge": lambda m: pt.maximum(m["x"] - 9, 0),
    "hinge from abs": lambda m: abs(m["x"] - 9) + (m["x"] - 9),
    "clip": lambda m: pt.clip(m["x"] - 9, 0, 1),
    "rounding": lambda m: pt.round(m["x"]),
    "spike and slab": lambda m: m["rare"] * m["x"],
    "complement": lambda m: 1.0 - m["common"],
    "discrete index": lambda m: pt.constant([0.0, 1.0])[m["rare"]],
    "two elements": lambda m: m["vector"][0] - m["vector"][1],
    "constant": lambda m: pt.constant(np.float64(1e-200)),
}
NEVER = {
    "constant": lambda m: pt.constant(np.float64(0)),
    "masked": lambda m: (m["vector"] * np.array([1.0, 0.0, 1.0]))[1],
    "off the diagonal": lambda m: pt.diag(m["vector"])[0, 1],
    "product": lambda m: (pt.diag(m["vector"]) @ pt.diag(pt.exp(m["vector"])))[2, 0],
    "shaped like a variable": lambda m: pt.zeros(m["vector"].shape).sum(),
    "in both branches": lambda m: pt.switch(m["x"] > 0, pt.eye(2), m["x"] * pt.eye(2))[0, 1],
    "masked indicator": lambda m: (m["rare"] * np.eye(2))[0, 1],
}


@pytest.mark.parametrize(("cases", "expected"), [(SOMETIMES, True), (NEVER, False)])
def test_entries(model, cases, expected):
    matrix = pt.stack([entry(model) for entry in cases.values()])[None]
    found = possible(matrix)
    assert dict(zip(cases, found[0], strict=True)) == dict.fromkeys(cases, expected)


def test_only_what_lies_behind_a_choice_is_abrupt(model):
    x, valid = model["x"], model["x"] > -9
    choices = ["threshold", "indicator", "hinge", "hinge from abs", "clip", "rounding"]
    choices += ["spike and slab", "complement", "discrete index"]
    abrupt = [SOMETIMES[name](model) for name in choices]
    guarded = pt.switch(valid, pt.log(9 + pt.switch(valid, x, 0.0)), np.nan)
    smooth = [pt.cos(x), model["off"] * x, pt.switch(model["flag"], x, 1.0), guarded]
    row = pt.stack([*abrupt, *smooth])[None]
    found = dependence(product(row, pt.constant(np.eye(13))))
    assert found.abrupt[0].tolist() == [True] * 9 + [False] * 4
    assert found.data[0].tolist() == [False] * 10 + [True, True, False]
    assert found.parameters.all()


def test_points_are_generic_near_the_centre_and_within_the_support():
    with pm.Model():
        centre = pm.Normal("centre", 5, 100)
        child = pm.TruncatedNormal("child", centre, 1, lower=centre, shape=2)
        weights = pm.Dirichlet("weights", np.ones(3))
        flat, scale = pm.Flat("flat", shape=(2, 2)), pm.Gamma("scale", mu=1e-6, sigma=1e-6)
        factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
        count, given = pm.Poisson("count", 3), pm.Data("given", [1.0, 2.0])
    points = generic_values([centre, child, weights, flat, scale, factor, count, given])
    assert len({float(point[0]) for point in points}) == 2
    for centre, child, weights, flat, scale, factor, count, given in points:
        assert abs(centre - 5) <= 0.3
        assert (child > centre).all()
        assert_allclose(weights.sum(), 1)
        assert len({*flat.ravel(), 0}) == 5
        assert 5e-7 < scale < 2e-6
        assert factor[0, 1] == 0 != factor[1, 0]
        assert (count, *given) == (3, 1, 2)


def test_bare_inputs_and_constants():
    assert [x.shape for (x,) in generic_values([2 * pt.tensor(shape=(None, 3))])] == [(1, 3)] * 2
    assert generic_values([pt.constant(2.0) + 1]) == [[3]]
