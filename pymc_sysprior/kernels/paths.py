"""The recursion xₜ = Txₜ₋₁ + fₜ for several paths at once, forwards or backwards in time.

Paths lie one after another in the rows of a matrix, each with a row for every date.
"""

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import all_finite, assign, copy, member
from pymc_sysprior.kernels.op import Kernel


@Compiled
def _carry(transition: Matrix, paths: Matrix, dates: int, step: int) -> None:
    """Turn f into x in place. ``step`` is 1 to go forwards, and −1 to go backwards."""
    for first in range(0, paths.shape[0], dates):
        for count in range(1, dates):
            row = first + (count if step > 0 else dates - 1 - count)
            now, before = paths[row], paths[row - step]
            for i in range(now.size):
                total = 0.0
                for j in range(now.size):
                    total += transition[i, j] * before[j]
                now[i] += total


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
