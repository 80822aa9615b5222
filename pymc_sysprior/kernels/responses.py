"""The recursion wₜ = Σ Aᵢ wₜ₋ᵢ + B εₜ, yₜ = Σ Zᵢ wₜ₋ᵢ, run for one shock at a time.

A history holds w backwards in time, so that the lags of any date lie side by side and meet
``[A₁ … Aₚ]`` and ``[Z₀ Z₁ …]`` in a plain dot product. Date t of ``steps`` starts at
``(steps - 1 - t) n``, and the dates before the first follow at ``steps n``.

`accumulate` runs xₜ = Txₜ₋₁ + fₜ for several paths at once, forwards or backwards in time. They lie
one after another in the rows of a matrix, each with a row for every date.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import CANCELLED, all_finite, assign, copy, member
from pymc_sysprior.kernels.op import Kernel


@Compiled
def _unless_cancelled(total: float, row: Vector, values: Vector, terms: Vector, i: int) -> float:
    """Return a sum of products of a series that has been zero so far, or zero if it cancels again.

    ``terms[i]`` keeps the largest size of its terms, since rounding may outlast them. It becomes
    negative once the series has moved.
    """
    size = 0.0
    for j in range(row.size):
        size += abs(row[j] * values[j])
    terms[i] = max(terms[i], size)
    if abs(total) <= CANCELLED * terms[i] < math.inf:
        return 0.0
    terms[i] = -1.0
    return total


@Compiled
def advance(
    lags: Matrix, impact: Matrix, design: Matrix, shocks: Matrix, column: int, path: Matrix
) -> Vector:
    """Write the y that one column of B causes into ``path``, and return the history of w.

    ``shocks`` is zero after its last row. It and ``path`` hold either all columns or just this one.
    """
    n, steps, width = lags.shape[0], path.shape[0], path.shape[1] // design.shape[0]
    history = np.zeros(steps * n + max(lags.shape[1], design.shape[1]))
    terms, own, place = np.zeros(n + design.shape[0]), column % shocks.shape[1], column % width
    for t in range(steps):
        now, size = (steps - 1 - t) * n, shocks[t, own] if t < shocks.shape[0] else 0.0
        for i in range(n):
            total = impact[i, column] * size
            for j in range(lags.shape[1]):
                # An unsigned index needs no test for wrapping around, so the loop is vectorised.
                total += lags[i, j] * history[np.uint64(now + n + j)]
            if total != 0.0 and terms[i] >= 0.0:
                total = _unless_cancelled(total, lags[i], history[now + n :], terms, i)
            history[now + i] = total
        for i in range(design.shape[0]):
            total = 0.0
            for j in range(design.shape[1]):
                total += design[i, j] * history[np.uint64(now + j)]
            if total != 0.0 and terms[n + i] >= 0.0:
                total = _unless_cancelled(total, design[i], history[now:], terms, n + i)
            path[t, i * width + place] = total
    return history


@Compiled
def advance_adjoint(
    lags: Matrix, impact: Matrix, design: Matrix, shocks: Matrix, column: int, path_bar: Matrix,
    lags_bar: Matrix, impact_bar: Matrix, design_bar: Matrix, shocks_bar: Matrix,
) -> None:  # fmt: skip
    """Add the gradients of `advance`."""
    n, steps, width = lags.shape[0], 0, path_bar.shape[1] // design.shape[0]
    own, place = column % shocks.shape[1], column % width
    # Nothing after the last date with a cotangent matters.
    for t in range(path_bar.shape[0]):
        for i in range(design.shape[0]):
            steps = t + 1 if path_bar[t, i * width + place] != 0.0 else steps
    history = advance(lags, impact, design, shocks, column, np.empty((steps, design.shape[0])))
    history_bar = np.zeros(history.size)
    for t in range(steps - 1, -1, -1):
        now = (steps - 1 - t) * n
        for i in range(design.shape[0]):
            bar = path_bar[t, i * width + place]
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
                if t < shocks.shape[0]:
                    impact_bar[i, column] += bar * shocks[t, own]
                    shocks_bar[t, own] += bar * impact[i, column]


@Compiled
def _propagate(lags: Stack, impact: Stack, design: Stack, shocks: Stack, out: Stack) -> None:
    for m in range(out.shape[0]):
        a, b, z, e = member(lags, m), member(impact, m), member(design, m), member(shocks, m)
        if all_finite(a) and all_finite(b) and all_finite(z) and all_finite(e):
            for column in range(b.shape[1]):
                advance(a, b, z, e, column, out[m])


@Compiled
def _propagate_adjoint(
    lags: Stack, impact: Stack, design: Stack, shocks: Stack, out: Stack, out_bar: Stack,
    lags_bar: Stack, impact_bar: Stack, design_bar: Stack, shocks_bar: Stack,
) -> None:  # fmt: skip
    for m in range(out.shape[0]):
        a, b, z, e = member(lags, m), member(impact, m), member(design, m), member(shocks, m)
        for column in range(b.shape[1]):
            advance_adjoint(
                a, b, z, e, column, out_bar[m], lags_bar[m], impact_bar[m], design_bar[m],
                shocks_bar[m],
            )  # fmt: skip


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


@Compiled
def _carry(transition: Matrix, paths: Matrix, dates: int, step: int) -> None:
    """Turn f into x in place. ``step`` is 1 to go forwards, and −1 to go backwards."""
    for first in range(0, paths.shape[0], dates):
        for count in range(1, dates):
            row = first + (count if step > 0 else dates - 1 - count)
            now, before = paths[row], paths[row - step]
            for i in range(now.size):
                total, terms = now[i], abs(now[i])
                for j in range(now.size):
                    total += transition[i, j] * before[j]
                    terms += abs(transition[i, j] * before[j])
                now[i] = 0.0 if abs(total) < CANCELLED * terms else total


@Compiled
def _accumulate(transition: Stack, forcing: Stack, settings: Stack, out: Stack) -> None:
    for m in range(out.shape[0]):
        if all_finite(member(transition, m)) and all_finite(member(forcing, m)):
            assign(out[m], member(forcing, m))
            _carry(member(transition, m), out[m], int(settings[0, 0, 0]), int(settings[0, 0, 1]))


@Compiled
def _accumulate_adjoint(
    transition: Stack, forcing: Stack, settings: Stack, out: Stack, out_bar: Stack,
    transition_bar: Stack, forcing_bar: Stack,
) -> None:  # fmt: skip
    dates, step = int(settings[0, 0, 0]), int(settings[0, 0, 1])
    for m in range(out.shape[0]):
        bar = forcing_bar[m]
        assign(bar, out_bar[m])
        _carry(copy(member(transition, m), True), bar, dates, -step)
        for row in range(bar.shape[0]):
            if not 0 <= row % dates - step < dates:
                continue
            for i in range(bar.shape[1]):
                # Skipping zeros keeps an overflow at an unused date out of the gradient.
                if bar[row, i] != 0.0:
                    for j in range(bar.shape[1]):
                        transition_bar[m, i, j] += bar[row, i] * out[m, row - step, j]


def accumulate(
    transition: TensorVariable, forcing: TensorVariable, dates: int, backwards: bool = False
) -> TensorVariable:
    """Return x from a start at zero, for ``forcing`` shaped ``(paths × dates, state)``."""
    settings = np.array([[dates, -1 if backwards else 1]])
    kernel = Kernel(_accumulate, _accumulate_adjoint)
    return kernel(transition, forcing, settings, shape=forcing.type.shape[-2:])
