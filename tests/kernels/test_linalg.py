import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pymc_sysprior.kernels.factors import cholesky
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.spectral.complex_lu import CHUNK, lu_factor, lu_solve
from tests.statistics.support import check_gradient, value

MATRIX, RIGHT = np.random.default_rng(0).normal(size=(2, 4, 4))


def test_products_and_solutions_broadcast():
    matrices, right = np.stack([MATRIX, MATRIX.T])[:, None], np.stack([RIGHT[:, :3]] * 3)
    left_tensor, right_tensor = pt.constant(matrices), pt.constant(right)
    assert_allclose(value(product(left_tensor, right_tensor)), matrices @ right)
    assert_allclose(value(solve(left_tensor, right_tensor)), np.linalg.solve(matrices, right))
    check_gradient(product, matrices, right)
    check_gradient(solve, matrices, right)


@pytest.mark.parametrize(
    "matrix",
    [np.zeros((2, 2)), [[0.1, 0.3], [0.7, 2.1]], [[np.nan, 0], [0, 1]], np.diag([np.inf, 1])],
)
def test_a_singular_or_broken_matrix_solves_to_nan(matrix):
    assert np.isnan(value(solve(pt.constant(np.array(matrix)), pt.constant(np.eye(2))))).all()


def test_cholesky():
    cov = MATRIX @ MATRIX.T
    assert_allclose(value(cholesky(pt.constant(cov))), np.linalg.cholesky(cov))
    check_gradient(lambda x: cholesky(x @ x.T), MATRIX)


def test_cholesky_of_a_singular_covariance():
    factor = np.array([[0.3, 0, 0], [0.7, 0, 0], [1, 0, 2]])
    assert_allclose(value(cholesky(pt.constant(factor @ factor.T))), factor)


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[1, 0], [0.5, 1]], [[0, 1], [1, 1]]])
def test_cholesky_of_what_is_no_covariance(matrix):
    assert np.isnan(value(cholesky(pt.constant(np.array(matrix, dtype=float))))).all()


@pytest.mark.parametrize("flip", [False, True])
def test_each_lane_pivots_for_itself(flip):
    rng = np.random.default_rng(1)
    lu, x = rng.normal(size=(5, 5, 2 * CHUNK)), rng.normal(size=(5, 2 * CHUNK))
    lu[0, 0, ::2] = 0
    matrices, right = ((a[..., :CHUNK] + 1j * a[..., CHUNK:]).T for a in (lu, x))
    expected = np.linalg.solve(matrices if flip else matrices.mT, right[..., None])[..., 0]
    pivots = np.empty((5, CHUNK))
    lu_factor(lu, pivots, np.ones(5))
    lu_solve(lu, pivots, x, flip)
    assert_allclose((x[:, :CHUNK] + 1j * x[:, CHUNK:]).T, expected, rtol=1e-10)
