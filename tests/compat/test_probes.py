import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.testing import assert_allclose

from pymc_sysprior._compat.probes import probe


def test_points_are_generic_near_the_centre_and_within_the_support():
    with pm.Model():
        centre = pm.Normal("centre", 5, 100)
        child = pm.TruncatedNormal("child", centre, 1, lower=centre, shape=2)
        weights = pm.Dirichlet("weights", np.ones(3))
        flat, scale = pm.Flat("flat", shape=(2, 2)), pm.Gamma("scale", mu=1e-6, sigma=1e-6)
        factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
        count, given = pm.Poisson("count", 3), pm.Data("given", [1.0, 2.0])
    points = probe([centre, child, weights, flat, scale, factor, count, given])
    assert len({float(point[0]) for point in points}) == 4
    for centre, child, weights, flat, scale, factor, count, given in points:
        assert abs(centre - 5) <= 0.4
        assert (child > centre).all()
        assert_allclose(weights.sum(), 1)
        assert len({*flat.ravel(), 0}) == 5
        assert 5e-7 < scale < 2e-6
        assert factor[0, 1] == 0 != factor[1, 0]
        assert (count, *given) == (3, 1, 2)


def test_bare_inputs_and_constants():
    assert [x.shape for (x,) in probe([2 * pt.tensor(shape=(None, 3))])] == [(1, 3)] * 4
    assert probe([pt.constant(2.0) + 1]) == [[3]]
