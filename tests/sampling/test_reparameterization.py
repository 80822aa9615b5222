import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from statsmodels.tsa.arima_process import ArmaProcess

import pymc_sysprior as sysprior
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.nuts.reparameterization import find_blocks, reparameterize
from pymc_sysprior.statistics.stationarity import PartialAutocorrelations


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_the_map_gives_those_partial_autocorrelations(order):
    unbounded = np.random.default_rng(order).normal(0, 0.6, order)
    [phi] = evaluate([PartialAutocorrelations().constrain(pt.constant(unbounded), order)[0]])
    expected = ArmaProcess(np.r_[1, -phi]).pacf(order + 1)[1:]
    np.testing.assert_allclose(np.tanh(unbounded), expected, atol=1e-9)
    np.testing.assert_allclose(PartialAutocorrelations().unconstrain(phi), unbounded, atol=1e-9)


def require(system):
    sysprior.potential("stationary", sysprior.is_stationary(system))


def two_priors(phi):
    require(sysprior.AR(phi))
    sysprior.potential("variance", sysprior.variance(sysprior.AR(phi)), pm.HalfNormal.dist(5))


def scalars_with_a_dependent_prior():
    first = pm.Normal("first", pm.Normal("mean"))
    pm.Normal("between", first)
    require(sysprior.ARMA([pm.Normal("second", -first / 2), first], [pm.Normal("theta")]))


FREED = {
    "order 5": lambda: two_priors(pm.Normal("phi", shape=5)),
    "panel": lambda: require(sysprior.AR(pm.Normal("phi", pm.Normal("mu", shape=3), shape=(2, 3)))),
    "part of a vector": lambda: require(sysprior.AR(pm.MvNormal("b", cov=np.eye(4) + 1)[1:3])),
    "wide uniform": lambda: require(sysprior.AR(pm.Uniform("phi", [-2, -1], [2, 1]))),
    "flat": lambda: require(sysprior.AR(pm.Flat("phi", shape=2))),
    "scalars": scalars_with_a_dependent_prior,
}


@pytest.mark.parametrize("case", FREED)
def test_the_copy_has_the_same_prior_and_no_wall(case):
    with pm.Model() as model:
        FREED[case]()
    space = Evaluator(model)
    copy = reparameterize(space)
    assert len(copy.blocks) == 1
    free = copy.free
    originals = free.function([free.model[name] for name in space.layout.names])
    copied = free.log_density([*free.model.free_RVs, *free.model.potentials])
    original = space.log_density([*model.free_RVs, *model.potentials], jacobian=False)

    size = len(free.start)
    points = np.random.default_rng(0).normal(size=(50, size))
    assert np.isfinite(copied(points)).all()
    for x in points[:3]:
        ahead, behind = (space.layout.join(originals(x + h * np.eye(size))) for h in (1e-6, -1e-6))
        log_jacobian = np.linalg.slogdet((ahead - behind) / 2e-6)[1]
        values = originals(x[None])
        expected = (
            original(space.points(dict(zip(space.layout.names, values, strict=True))))
            + log_jacobian
        )
        np.testing.assert_allclose(copied(x[None]), expected, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(copy.to_free(copy.to_original(x[None]))[0], x)


def response_only():
    response = sysprior.impulse_response(sysprior.AR(pm.Normal("phi", shape=2)), 4)
    sysprior.potential("response", response, lower=0)


def either():
    phi = pm.Normal("phi", shape=2)
    sysprior.potential("either", sysprior.is_stationary(sysprior.AR(phi)) | (phi[0] > 3))


def probably():
    stationary = sysprior.is_stationary(sysprior.AR(pm.Normal("phi", shape=2)))
    sysprior.potential("probably", stationary, pm.Bernoulli.dist(0.9))


LEFT = {
    "a response exists anyway": response_only,
    "stationary or else": either,
    "probably stationary": probably,
    "computed": lambda: require(sysprior.AR(2 * pm.Normal("phi", shape=2))),
    "shifted": lambda: require(sysprior.AR(1 + pm.Normal("phi", shape=2))),
    "clipped": lambda: require(sysprior.AR(pm.Normal("phi", shape=2).clip(-0.95, 0.95))),
    "absolute": lambda: require(sysprior.AR(abs(pm.Normal("phi", shape=2)))),
    "a fixed lag": lambda: require(sysprior.AR([pm.Normal("phi"), 0.5])),
    "repeated": lambda: require(sysprior.AR([pm.Normal("phi")] * 2)),
    "narrow support": lambda: require(sysprior.AR(pm.Uniform("phi", -1, 1, shape=2))),
    "chosen at random": lambda: require(
        sysprior.AR(pm.Normal("phi", shape=(2, 2))[pm.Bernoulli("k", 0.5)])
    ),
}


@pytest.mark.parametrize("case", LEFT)
def test_other_models_are_left_alone(case):
    with pm.Model() as model:
        LEFT[case]()
    assert find_blocks(model, Evaluator(model).layout) == []
