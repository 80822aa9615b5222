"""Structural zeros: an entry that is zero only for some parameters must count as possible."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_sysprior.systems.sparsity import possible_entries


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
    (found,) = possible_entries([matrix], model)
    assert dict(zip(cases, found[0], strict=True)) == dict.fromkeys(cases, expected)


def test_tolerance_hides_only_rounding(model):
    matrix = pt.exp(model["x"]) * np.array([[1.0, 1e-15], [1e-7, 0.0]])
    assert possible_entries([matrix], model, 1e-10)[0].tolist() == [[True, False], [True, False]]


def test_failed_solver_does_not_pass_for_zeros(model):
    with pytest.raises(ValueError, match="no solution near the centre"):
        possible_entries([model["x"] * np.zeros((2, 2))], model, 1e-10)
