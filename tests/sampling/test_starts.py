import numpy as np
import pymc as pm
import pytest

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.plan import Plan
from pymc_sysprior.sampling.starts import chain_starts
from tests.models import ar2_model
from tests.tools import PYTHON, QUIET, assert_mean, standard_normal


def starts(model, initvals=None):
    space = Evaluator(model)
    points = chain_starts(space, initvals, 4, np.random.default_rng(0), Plan())
    return space.values(points, model.unobserved_RVs)


def test_starts_are_feasible_and_dispersed():
    values = starts(ar2_model("bound"))
    assert values["share"].min() >= 0.6
    assert len(np.unique(values["phi"][:4, 0])) == len(np.unique(values["sigma2"][:4])) == 4


def test_a_var_starts_stationary_though_its_prior_almost_never_is():
    with pm.Model() as model:
        system = sysprior.VAR(pm.Normal("coefs", 0, 0.7, shape=(2, 3, 3)))
        sysprior.potential("stationary", sysprior.is_stationary(system))
    for coefs in starts(model)["coefs"]:
        companion = np.vstack([np.hstack(coefs), np.eye(3, 6)])
        assert np.abs(np.linalg.eigvals(companion)).max() < 1


def test_a_flat_prior_reaches_a_distant_bound():
    with pm.Model() as model:
        sysprior.potential("r", pm.Flat("x"), lower=1000, upper=1001)
    assert np.abs(starts(model)["x"] - 1000.5).max() <= 0.5


def test_a_vague_prior_starts_near_its_center():
    with pm.Model() as model:
        sysprior.potential("r", pm.Normal("x", 0, 1e6), lower=0)
    x = starts(model)["x"]
    assert np.all((x >= 0) & (x <= 2))
    assert len(np.unique(x[:4])) == 4


def test_initvals_are_kept_and_completed():
    with standard_normal() as model:
        pm.HalfNormal("sigma")
        sysprior.potential("r", model["x"], lower=3)
    values = starts(model, [{"sigma": chain + 1.0} for chain in range(4)])
    np.testing.assert_allclose(values["sigma"], [1, 2, 3, 4])
    assert values["x"].min() >= 3
    np.testing.assert_array_equal(starts(model, {"x": 7.0})["x"], [7] * 4)


def test_a_likelihood_that_is_never_positive():
    with standard_normal() as model:
        sysprior.potential("r", model["x"], lower=0)
        pm.HalfNormal("y", 1 + model["x"], observed=-1.0)
    with pytest.raises(ValueError, match=r"no starting point.*\['y'\]"):
        starts(model)


def behind_a_wall():
    """Nearly all of the prior lies left of a gap, and all of the posterior right of it."""
    with standard_normal() as model:
        sysprior.potential("gap", abs(model["x"] - 1), lower=0.5)
        pm.Normal("y", model["x"], 0.05, observed=2.0)
    return model


def test_starts_lie_beyond_a_wall_and_stay_wider_than_the_posterior():
    x = starts(behind_a_wall())["x"]
    assert x.min() >= 1.5
    assert x.std() > 401**-0.5


@pytest.mark.slow
def test_no_chain_is_left_behind_a_wall():
    options = {"tune": 100, "compile_kwargs": {"mode": PYTHON}, "compute_convergence_checks": False}
    idata = sysprior.sample(100, model=behind_a_wall(), **options, **QUIET)
    assert_mean(idata.posterior["x"], 800 / 401)


@pytest.mark.parametrize("other", [pm.Normal, pm.Flat])
def test_an_initial_point_on_the_edge_of_its_range_is_no_obstacle(other):
    with pm.Model() as model:
        # PyMC starts this at the untruncated mean, which is the lower bound.
        x = pm.Truncated("x", pm.Beta.dist(12, 12), 0.5, 0.95)
        pm.Normal("y", other("z") + x, observed=1.0)
        sysprior.potential("bound", x + model["z"], lower=5)
    evaluator = Evaluator(model)
    points = chain_starts(evaluator, None, 4, np.random.default_rng(0), Plan())
    assert np.isfinite(evaluator.posterior(points)).all()


WALLS = {
    "a potential": lambda x: pm.Potential("y", pm.math.switch(x.sum() < 12, -np.inf, 0)),
    "a logarithm": lambda x: pm.Potential("y", pm.math.log(x.sum() >= 12)),
    "a support": lambda x: pm.Uniform("y", 0, x.sum(), observed=[3.0, 12.0]),
    "a parameter": lambda x: pm.Normal("y", 0, x.sum() - 12, observed=1.0),
    "a marginal prior": lambda x: pm.Normal("y", 0, x.sum() - 12),
}


@pytest.mark.parametrize("prior", [pm.Normal, pm.Flat])
@pytest.mark.parametrize("wall", WALLS)
def test_starts_are_found_whichever_term_holds_the_wall(wall, prior):
    with pm.Model() as model:
        WALLS[wall](prior("x", shape=3))
    sums = starts(model)["x"].sum(axis=1)
    assert sums.min() >= 12
    assert len(np.unique(sums[:4])) == 4
