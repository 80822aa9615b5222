import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.interpolate
from pytensor.compile.mode import Mode

from pymc_sysprior.checks.corrections import Correction, Warp, spline_basis

KNOTS = np.array([-2.0, -1.2, 0.0, 0.3, 1.0, 2.0])
VALUES = np.array([-3.0, 0.0, 0.5, 0.2, 1.0, 4.0])
SUPPORTS = [(-np.inf, np.inf), (0.0, np.inf), (-np.inf, 1.0), (0.0, 1.0)]


def correction(support=SUPPORTS[0]):
    return Correction(Warp(*support, 0.5, 0.1), KNOTS, VALUES, (-2.5, 2.5))


def test_it_is_the_spline_that_was_fitted():
    points = np.linspace(-4, 2, 101)
    np.testing.assert_allclose(correction().at_warped(points), spline_basis(KNOTS, points) @ VALUES)
    expected = scipy.interpolate.CubicSpline(KNOTS, VALUES)(points[points > -2])
    np.testing.assert_allclose(correction().at_warped(points[points > -2]), expected)


def test_it_is_bounded_above_and_has_no_kink():
    assert np.ptp(correction().at_warped(np.array([100.0, 1e6]))) < 1e-9
    sides = correction().at_warped(KNOTS[:, None] + [-1e-6, 0, 1e-6])
    np.testing.assert_allclose(np.diff(sides, 2) / 1e-6, 0, atol=1e-4)


@pytest.mark.parametrize("support", SUPPORTS)
def test_the_graph_and_its_gradient_are_right_and_always_finite(support):
    own, value = correction(support), pt.dvector()
    graph = own(value, pt)
    function = pytensor.function([value], [graph, pt.grad(graph.sum(), value)], Mode("py", None))
    inside = np.linspace(0.013, 0.987, 23)
    with np.errstate(all="ignore"):
        values, slopes = function(inside)
        extremes = function([np.nan, np.inf, -np.inf, 0, 1, -5, 5, 1e300, -1e99, 5e-324])
    np.testing.assert_allclose(values, own(inside), atol=1e-12)
    differences = (own(inside + 1e-7) - own(inside - 1e-7)) / 2e-7
    np.testing.assert_allclose(slopes, differences, rtol=1e-5, atol=1e-5)
    assert np.isfinite(extremes).all()
