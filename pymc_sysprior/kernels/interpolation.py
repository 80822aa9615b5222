"""Smooth functions that have no cheap formula, by cubic Hermite interpolation in a table."""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Stack, Vector
from pymc_sysprior.kernels.linalg import member
from pymc_sysprior.kernels.op import Kernel


@Compiled
def _hermite(table: Vector, place: float, derivative: bool) -> float:
    """The table holds a value and a slope for each of the places 0, 1, …"""
    last = table.size // 2 - 1
    if not 0.0 < place < last:
        end = 0 if place <= 0.0 else last
        slope = table[2 * end + 1]
        return slope if derivative else table[2 * end] + slope * (place - end)
    i = int(place)
    t, rise = place - i, table[2 * i + 2] - table[2 * i]
    left, right = table[2 * i + 1], table[2 * i + 3]
    square, cube = 3.0 * rise - 2.0 * left - right, left + right - 2.0 * rise
    if derivative:
        return left + t * (2.0 * square + 3.0 * t * cube)
    return table[2 * i] + t * (left + t * (square + t * cube))


@Compiled
def _interpolate(places: Stack, tables: Stack, out: Stack) -> None:
    for m in range(out.shape[0]):
        x, table = member(places, m), member(tables, m)
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                if math.isfinite(x[i, j]):
                    out[m, i, j] = _hermite(table[i], x[i, j], False)


@Compiled
def _interpolate_adjoint(
    places: Stack, tables: Stack, out: Stack, out_bar: Stack, places_bar: Stack
) -> None:
    for m in range(out.shape[0]):
        x, table = member(places, m), member(tables, m)
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                if out_bar[m, i, j] != 0.0:
                    places_bar[m, i, j] = out_bar[m, i, j] * _hermite(table[i], x[i, j], True)


def interpolate(
    x: TensorVariable, grid: np.ndarray, values: np.ndarray, slopes: np.ndarray
) -> TensorVariable:
    """Apply a function to each row of x, given its values and slopes on an even grid, as a row.

    Beyond the grid it goes on in a straight line.
    """
    step = (grid[-1] - grid[0]) / (len(grid) - 1)
    tables = np.stack([values, slopes * step], axis=-1).reshape(len(values), -1)
    kernel = Kernel(_interpolate, _interpolate_adjoint)
    return kernel((x - grid[0]) / step, tables, shape=x.type.shape[-2:])
