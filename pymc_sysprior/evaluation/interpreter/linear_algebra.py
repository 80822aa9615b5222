"""Factorisations and solves over a batch. A matrix that fails gives NaN, and spoils no other."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_sysprior.evaluation.interpreter.elementwise import Rule, has_known_types


def cholesky(lower: bool, a: np.ndarray) -> np.ndarray:
    """Factor each matrix, reading the triangle that the factor will occupy."""
    a = a.astype(float, copy=False) if lower else a.mT.astype(float)
    try:
        factor = np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        factor = np.zeros(a.shape)
        for j in range(a.shape[-1]):
            column = a[..., j:, j] - (factor[..., j:, :j] @ factor[..., j, :j, None])[..., 0]
            factor[..., j:, j] = column / np.sqrt(column[..., :1])
        factor[np.isnan(factor).any(axis=(-2, -1))] = np.nan
    return factor if lower else factor.mT


def _triangular_inverse(lower: bool, unit_diagonal: bool, a: np.ndarray) -> np.ndarray:
    size = a.shape[-1]
    identity = np.eye(size)
    if a.size == size * size and np.isfinite(a).all() and a.diagonal(0, -2, -1).all():
        single = a.reshape(size, size)
        return scipy.linalg.solve_triangular(
            single, identity, lower=lower, unit_diagonal=unit_diagonal
        ).reshape(a.shape)
    a = a if lower else a.mT
    inverse = np.zeros(a.shape)
    for i in range(size):
        row = identity[i] - (a[..., i, None, :i] @ inverse[..., :i, :])[..., 0, :]
        inverse[..., i, :] = row if unit_diagonal else row / a[..., i, i, None]
    return inverse if lower else inverse.mT


def _multiply(matrix: np.ndarray, b: np.ndarray, b_ndim: int) -> np.ndarray:
    if b_ndim == 2:
        return matrix @ b
    if matrix.ndim > 2 and matrix.shape[-3] == 1:
        # Many vectors share a matrix, as the observations of a multivariate normal do.
        return b @ matrix[..., 0, :, :].mT
    return (matrix @ b[..., None])[..., 0]


def _solve_triangular(op: Op, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _multiply(_triangular_inverse(op.lower, op.unit_diagonal, a), b, op.b_ndim)


def _solve_cholesky(op: Op, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
    inverse = _triangular_inverse(True, False, factor if op.lower else factor.mT)
    return _multiply(inverse.mT, _multiply(inverse, b, op.b_ndim), op.b_ndim)


def _skipping_singular(function: Callable, a: np.ndarray, *others: np.ndarray) -> np.ndarray:
    try:
        return function(a, *others)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.slogdet(a).sign) == 1)[..., None, None]
        result = function(np.where(singular, np.eye(a.shape[-1]), a), *others)
        return np.where(singular, np.nan, result)


def _solve(op: Op, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if op.assume_a == "pos":
        return _solve_cholesky(op, cholesky(op.lower, a), b)
    if op.assume_a == "sym":
        half = np.tril(a) if op.lower else np.triu(a).mT
        a = half + np.tril(half, -1).mT
    solution = _skipping_singular(np.linalg.solve, a, b if op.b_ndim == 2 else b[..., None])
    return solution if op.b_ndim == 2 else solution[..., 0]


def linear_algebra_rule(op: Op, node: Apply) -> Rule | None:
    """Return a function for a core Op that takes any batch axes, or None if there is none."""
    if not has_known_types(node):
        return None
    # These Ops live in different modules in PyTensor 2 and 3.
    name = type(op).__name__ if type(op).__module__.startswith("pytensor.") else ""
    if name == "Cholesky":
        return functools.partial(cholesky, op.lower)
    if name == "MatrixInverse":
        return functools.partial(_skipping_singular, np.linalg.inv)
    if name == "Solve" and op.assume_a in ("gen", "sym", "pos"):
        return functools.partial(_solve, op)
    rules = {"SolveTriangular": _solve_triangular, "CholeskySolve": _solve_cholesky}
    return functools.partial(rules[name], op) if name in rules else None
