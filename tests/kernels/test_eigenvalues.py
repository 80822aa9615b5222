import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

from pymc_sysprior.kernels.solve.eigenvalues import small_eigenvalues
from tests.statistics.support import companion


def eigenvalues(coefs):
    lags = np.ascontiguousarray(np.hstack(coefs), dtype=float)
    values = np.full((2, lags.shape[1]), np.nan)
    assert small_eigenvalues(lags, values)
    return values[0] + 1j * values[1]


def assert_same_set(found, expected, tolerance):
    distances = np.abs(found[:, None] - expected)
    assert distances[linear_sum_assignment(distances)].max() < tolerance


@pytest.mark.parametrize(("n", "order"), [(1, 1), (1, 2), (1, 12), (3, 4), (7, 4), (9, 1), (21, 3)])
def test_random_matrices_in_random_units_match_lapack(n, order):
    rng = np.random.default_rng(n + order)
    for _ in range(60):
        coefs, units = rng.normal(size=(order, n, n)) / n**0.5, 10 ** rng.uniform(-4, 4, n)
        found = eigenvalues(coefs * units[:, None] / units)
        assert_same_set(found, np.linalg.eigvals(companion(coefs)), 1e-11)


def test_sparse_matrices_keep_their_characteristic_polynomial():
    rng = np.random.default_rng(0)
    for _ in range(500):
        coefs = rng.normal(size=(2, 4, 4)) * (rng.random((2, 4, 4)) < rng.uniform(0.05, 0.6))
        assert_allclose(np.poly(eigenvalues(coefs)), np.poly(companion(coefs)), atol=1e-10)


@pytest.mark.parametrize("order", [2, 3, 4, 12, 52])
def test_roots_on_a_circle(order):
    expected = 0.9 ** (1 / order) * np.exp(2j * np.pi * np.arange(order) / order)
    assert_same_set(eigenvalues(0.9 * np.eye(order)[-1, :, None, None]), expected, 1e-13)


def test_structural_roots_are_exact():
    shuffle = np.random.default_rng(0).permutation(5)
    trend = np.tril(np.ones((5, 5)))[shuffle][:, shuffle]
    assert_array_equal(np.sort(eigenvalues([trend, np.zeros((5, 5))])), [0] * 5 + [1] * 5)


def test_extreme_entries_are_left_to_lapack():
    assert not small_eigenvalues(np.array([[1e200, 1.0, 1.0]]), np.empty((2, 3)))
