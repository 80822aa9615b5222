"""The recursion wₜ = Σ Aᵢ wₜ₋ᵢ + B εₜ, yₜ = Σ Zᵢ wₜ₋ᵢ, run for one shock at a time.

A history holds w backwards in time, so that the lags of any date lie side by side and meet
``[A₁ … Aₚ]`` and ``[Z₀ Z₁ …]`` in a plain dot product. Date t of ``steps`` starts at
``(steps - 1 - t) n``, and the dates before the first follow at ``steps n``.
"""

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import all_finite, copy, member
from pymc_sysprior.kernels.op import Kernel


@Compiled
def advance(lags: Matrix, design: Matrix, history: Vector, path: Matrix) -> None:
    """Turn a history that holds B εₜ into w, and write y into ``path`` (date, variable)."""
    n, steps = lags.shape[0], path.shape[0]
    for t in range(steps):
        now = (steps - 1 - t) * n
        for i in range(n):
            total = 0.0
            for j in range(lags.shape[1]):
                # An unsigned index needs no test for wrapping around, so the loop is vectorised.
                total += lags[i, j] * history[np.uint64(now + n + j)]
            history[now + i] += total
        for i in range(design.shape[0]):
            total = 0.0
            for j in range(design.shape[1]):
                total += design[i, j] * history[np.uint64(now + j)]
            path[t, i] = total


@Compiled
def advance_adjoint(
    lags: Matrix,
    design: Matrix,
    history: Vector,
    path_bar: Matrix,
    lags_bar: Matrix,
    design_bar: Matrix,
) -> Vector:
    """Reverse `advance`, and return the cotangent of the history that it was given."""
    n, steps = lags.shape[0], path_bar.shape[0]
    history_bar = np.zeros(history.size)
    for t in range(steps - 1, -1, -1):
        now = (steps - 1 - t) * n
        for i in range(design.shape[0]):
            bar = path_bar[t, i]
            # Skipping zeros also keeps an overflow at an unused date out of the gradient.
            if bar != 0.0:
                for j in range(design.shape[1]):
                    design_bar[i, j] += bar * history[np.uint64(now + j)]
                    history_bar[np.uint64(now + j)] += bar * design[i, j]
        for i in range(n):
            bar = history_bar[now + i]
            if bar != 0.0:
                for j in range(lags.shape[1]):
                    lags_bar[i, j] += bar * history[np.uint64(now + n + j)]
                    history_bar[np.uint64(now + n + j)] += bar * lags[i, j]
    return history_bar


@Compiled
def start_history(
    lags: Matrix, design: Matrix, impact: Vector, sizes: Vector, steps: int
) -> Vector:
    """Return a history that holds B εₜ for one shock, which is zero after the last of ``sizes``."""
    n = lags.shape[0]
    history = np.zeros(steps * n + max(lags.shape[1], design.shape[1]))
    for t in range(min(steps, sizes.size)):
        for i in range(n):
            history[(steps - 1 - t) * n + i] = impact[i] * sizes[t]
    return history


@Compiled
def _propagate(lags: Stack, impact: Stack, design: Stack, shocks: Stack, out: Stack) -> None:
    steps, variables, columns = out.shape[1], design.shape[1], impact.shape[2]
    path = np.empty((steps, variables))
    for m in range(out.shape[0]):
        a, b, z = member(lags, m), copy(member(impact, m), True), member(design, m)
        e = copy(member(shocks, m), True)
        if not (all_finite(a) and all_finite(b) and all_finite(z) and all_finite(e)):
            continue
        for column in range(columns):
            advance(a, z, start_history(a, z, b[column], e[column], steps), path)
            for t in range(steps):
                for i in range(variables):
                    out[m, t, i * columns + column] = path[t, i]


@Compiled
def _propagate_adjoint(
    lags: Stack,
    impact: Stack,
    design: Stack,
    shocks: Stack,
    out: Stack,
    out_bar: Stack,
    lags_bar: Stack,
    impact_bar: Stack,
    design_bar: Stack,
    shocks_bar: Stack,
) -> None:
    n, steps, variables, columns = lags.shape[1], out.shape[1], design.shape[1], impact.shape[2]
    path, path_bar = np.empty((steps, variables)), np.empty((steps, variables))
    for m in range(out.shape[0]):
        a, b, z = member(lags, m), copy(member(impact, m), True), member(design, m)
        e = copy(member(shocks, m), True)
        for column in range(columns):
            # Nothing after the last date with a cotangent matters.
            used = 0
            for t in range(steps):
                for i in range(variables):
                    path_bar[t, i] = out_bar[m, t, i * columns + column]
                    used = t + 1 if path_bar[t, i] != 0.0 else used
            if not used:
                continue
            history = start_history(a, z, b[column], e[column], used)
            advance(a, z, history, path[:used])
            history_bar = advance_adjoint(
                a, z, history, path_bar[:used], lags_bar[m], design_bar[m]
            )
            for t in range(min(used, e.shape[1])):
                for i in range(n):
                    bar = history_bar[(used - 1 - t) * n + i]
                    impact_bar[m, i, column] += bar * e[column, t]
                    shocks_bar[m, t, column] += bar * b[column, i]


def propagate(
    lags: TensorVariable,
    impact: TensorVariable,
    design: TensorVariable,
    steps: int | None,
    shocks: TensorVariable | None = None,
) -> TensorVariable:
    """Return the paths ``(date, variable, column)`` that each column of ``impact`` causes.

    ``shocks`` is ``(date, column)``, zero after its last date, and by default a unit impulse.
    ``steps`` is None if the number of dates of ``shocks`` is set at run time.
    """
    columns = impact.type.shape[-1]
    sizes = np.ones((1, columns)) if shocks is None else shocks
    shape = (steps, design.type.shape[-2], columns)
    return Kernel(_propagate, _propagate_adjoint)(lags, impact, design, sizes, shape=shape)
