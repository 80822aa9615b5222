import numpy as np
import pymc as pm
import pytest

import pymc_sysprior as sysprior
from pymc_sysprior.sampling.space import Space
from pymc_sysprior.sampling.starts import starting_points
from tests.models import ar2_model
from tests.tools import standard_normal


def starts(model, initvals=None):
    space = Space(model)
    points = starting_points(space, initvals, 4, np.random.default_rng(0))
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
    with pytest.raises(ValueError, match="likelihood or a marginal prior is zero"):
        starts(model)
