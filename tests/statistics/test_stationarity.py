import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.replace import vectorize_graph

import pymc_sysprior as sysprior
from pymc_sysprior.marks import implied_requirements
from tests.statistics.support import PYTHON

PHI, PANEL = pt.tensor("phi", shape=(2,)), pt.tensor("panel", shape=(3, 2))
COEFS, OTHER = pt.tensor("coefs", shape=(1, 2, 2)), pt.scalar("other")
SHARE, SHARES = (sysprior.variance_share(sysprior.AR(x)) for x in (PHI, PANEL))
STATIONARY = sysprior.is_stationary(sysprior.AR(PHI))
VARIANCES = sysprior.variance(sysprior.VAR(COEFS))

IMPLYING = {
    "itself": SHARE,
    "arithmetic": pt.log(100 * SHARE + OTHER) / 2,
    "power": SHARE**2,
    "comparison": SHARE > 0.6,
    "conjunction": STATIONARY & (OTHER > 0),
    "stack": pt.stack([SHARE, OTHER]),
    "panel": SHARES,
    "mean of a panel": SHARES.mean(),
    "all of a panel": sysprior.is_stationary(sysprior.AR(PANEL)).all(),
    "one variable": VARIANCES[0],
    "ratio of variables": VARIANCES[0] / VARIANCES[1:],
}
NOT_IMPLYING = {
    "negation": ~STATIONARY,
    "negated comparison": ~(SHARE > 0.6),
    "inequality": pt.neq(SHARE, 0.5),
    "disjunction": STATIONARY | (OTHER > 0),
    "as a number": STATIONARY.astype("float64"),
    "count": sysprior.is_stationary(sysprior.AR(PANEL)).sum(),
    "any of a panel": (SHARES > 0.5).any(),
    "replacement": pt.switch(pt.isnan(SHARE), 0.5, SHARE),
    "times zero": 0 * SHARE + OTHER,
    "cancelled": SHARE - SHARE,
    "power zero": SHARE**0,
    "one of a panel": SHARES[0],
    "other entry of a stack": pt.stack([SHARE, OTHER])[1],
    "empty slice": VARIANCES[2:].sum(),
    "response": sysprior.impulse_response(sysprior.AR(PHI), 4),
    "radius": sysprior.spectral_radius(sysprior.AR(PHI)),
}


@pytest.mark.parametrize("name", IMPLYING)
def test_a_listed_condition_is_necessary(name):
    statistic = IMPLYING[name]
    [condition] = implied_requirements(statistic)
    radius = 1 - condition.margin
    function = pytensor.function(
        [PHI, PANEL, COEFS, OTHER],
        [statistic, 1 - condition.margin],
        PYTHON,
        on_unused_input="ignore",
    )
    result, radius = function([1.5, 0], [[0, 0], [0, 0], [1.5, 0]], [np.diag([0, 1.5])], 1)
    assert_allclose(radius.max(), 1.5)
    assert not result.all() if result.dtype == bool else np.isnan(result).any()


@pytest.mark.parametrize("name", NOT_IMPLYING)
def test_no_condition_is_listed_that_may_fail(name):
    assert implied_requirements(NOT_IMPLYING[name]) == []


def test_each_system_is_listed_once():
    statistic = SHARE + sysprior.variance(sysprior.ARMA(PHI, [0.3])) + VARIANCES.sum()
    found = implied_requirements(statistic)
    assert [x.condition.parameterization is None for x in found] == [False, True]
    assert found[0].operands == (PHI,)


def test_conditions_survive_cloning_pickling_and_intervention():
    with pm.Model(coords={"lag": range(3)}) as model:
        phi, sigma = pm.Normal("phi", dims="lag"), pm.HalfNormal("sigma")
        pm.Deterministic("variance", sysprior.variance(sysprior.AR(phi, sigma)))
    for copy in (
        model.copy(),
        cloudpickle.loads(cloudpickle.dumps(model)),
        pm.do(model, {"sigma": 1}),
    ):
        [condition] = implied_requirements(copy["variance"])
        assert condition.operands[0] is copy["phi"]
        assert_allclose((1 - condition.margin).eval({copy["phi"]: [0, 0, 8]}, mode=PYTHON), 2)


def test_conditions_survive_vectorising():
    [condition] = implied_requirements(vectorize_graph(SHARE, {PHI: PANEL}))
    assert condition.operands[0] is PANEL
    assert condition.margin.type.shape == (3,)
