"""A kernel with several outputs, under each back end."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pymc_sysprior._compat.jit import Compiled, Stack
from pymc_sysprior.kernels.op import Kernel
from tests.statistics.support import PYTHON

VALUES = np.arange(1.0, 13.0).reshape(2, 2, 3)


@Compiled
def _squares_and_total(x: Stack, squares: Stack, total: Stack) -> None:
    for m in range(x.shape[0]):
        total[m, 0, 0] = 0.0
        for i in range(x.shape[1]):
            for j in range(x.shape[2]):
                squares[m, i, j] = x[m, i, j] ** 2
                total[m, 0, 0] += x[m, i, j]


@Compiled
def _adjoint(
    x: Stack, squares: Stack, total: Stack, squares_bar: Stack, total_bar: Stack, x_bar: Stack
) -> None:
    for m in range(x.shape[0]):
        for i in range(x.shape[1]):
            for j in range(x.shape[2]):
                x_bar[m, i, j] = 2 * x[m, i, j] * squares_bar[m, i, j] + total_bar[m, 0, 0]


def squares_and_total():
    x = pt.tensor(shape=(None, 2, 3))
    return x, *Kernel(_squares_and_total, _adjoint).outputs(x, shapes=[(2, 3), (1, 1)])


@pytest.mark.parametrize(
    "mode",
    [PYTHON, *(pytest.param(x, marks=pytest.mark.slow) for x in ("NUMBA", "JAX"))],
    ids=["python", "numba", "jax"],
)
def test_gradients_through_all_outputs_or_one(mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    x, squares, total = squares_and_total()
    costs = [squares.sum() + 3 * total.sum(), squares.sum(), total.sum()]
    results = pytensor.function([x], [squares, total, *(pt.grad(c, x) for c in costs)], mode)(
        VALUES
    )
    expected = [VALUES**2, [[[21]], [[57]]], 2 * VALUES + 3, 2 * VALUES, np.ones_like(VALUES)]
    for result, value in zip(results, expected, strict=True):
        assert_allclose(result, value)


@pytest.mark.slow
def test_jax_differentiates_several_outputs_itself():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    x, squares, total = squares_and_total()
    function = get_jaxified_graph([x], [squares.sum() + 3 * total.sum()])
    assert_allclose(jax.grad(lambda x: function(x)[0])(VALUES), 2 * VALUES + 3)
