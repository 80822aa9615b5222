"""A matrix whose entries are formulas in some parameters, filled by running a list of steps.

A model has hundreds of small formulas. As nodes of a graph they would take PyTensor minutes to
differentiate and compile; as data for this kernel they make one node, whatever the model's size.

Step k is a row (operation, left, right) and sets register k from the registers left and right. For
`NUMBER`, left is the value itself, and for `PARAMETER` its position.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Exact, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import member
from pymc_sysprior.kernels.op import Kernel

NUMBER, PARAMETER, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, EXP, LOG, SQRT, SIN, COS, ABS = range(13)


@Exact
def _run(steps: Matrix, parameters: Vector, registers: Vector) -> None:
    for k in range(steps.shape[0]):
        operation = steps[k, 0]
        if operation == NUMBER:
            registers[k] = steps[k, 1]
            continue
        if operation == PARAMETER:
            registers[k] = parameters[int(steps[k, 1])]
            continue
        a, b = registers[int(steps[k, 1])], registers[int(steps[k, 2])]
        if operation == ADD:
            registers[k] = a + b
        elif operation == SUBTRACT:
            registers[k] = a - b
        elif operation == MULTIPLY:
            registers[k] = a * b
        elif operation == DIVIDE:
            registers[k] = a / b
        elif operation == POWER:
            registers[k] = math.pow(a, b)
        elif operation == EXP:
            registers[k] = math.exp(a)
        elif operation == LOG:
            registers[k] = math.log(a)
        elif operation == SQRT:
            registers[k] = math.sqrt(a)
        elif operation == SIN:
            registers[k] = math.sin(a)
        elif operation == COS:
            registers[k] = math.cos(a)
        else:
            registers[k] = abs(a)


@Compiled
def _reverse(steps: Matrix, registers: Vector, bars: Vector, parameters_bar: Vector) -> None:
    for k in range(steps.shape[0] - 1, -1, -1):
        operation, bar, result = steps[k, 0], bars[k], registers[k]
        if operation == NUMBER or bar == 0.0:
            continue
        left, right = int(steps[k, 1]), int(steps[k, 2])
        if operation == PARAMETER:
            parameters_bar[left] += bar
            continue
        a, b = registers[left], registers[right]
        by_a, by_b = 1.0, 0.0
        if operation == ADD:
            by_b = 1.0
        elif operation == SUBTRACT:
            by_b = -1.0
        elif operation == MULTIPLY:
            by_a, by_b = b, a
        elif operation == DIVIDE:
            by_a, by_b = 1.0 / b, -result / b
        elif operation == POWER:
            by_a = b * math.pow(a, b - 1.0) if b != 0.0 else 0.0
            by_b = result * math.log(a) if a > 0.0 else 0.0
        elif operation == EXP:
            by_a = result
        elif operation == LOG:
            by_a = 1.0 / a
        elif operation == SQRT:
            by_a = 0.5 / result
        elif operation == SIN:
            by_a = math.cos(a)
        elif operation == COS:
            by_a = -math.sin(a)
        else:
            by_a = math.copysign(1.0, a)
        bars[left] += bar * by_a
        bars[right] += bar * by_b


@Compiled
def _fill(parameters: Stack, steps: Stack, entries: Stack, out: Stack) -> None:
    registers, places = np.empty(steps.shape[1]), entries[0]
    for m in range(out.shape[0]):
        _run(steps[0], member(parameters, m)[0], registers)
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[m, i, j] = 0.0
        for k in range(places.shape[0]):
            out[m, int(places[k, 0]), int(places[k, 1])] = registers[int(places[k, 2])]


@Compiled
def _fill_adjoint(
    parameters: Stack, steps: Stack, entries: Stack, out: Stack, out_bar: Stack,
    parameters_bar: Stack,
) -> None:  # fmt: skip
    registers, places = np.empty(steps.shape[1]), entries[0]
    for m in range(out.shape[0]):
        _run(steps[0], member(parameters, m)[0], registers)
        bars = np.zeros(registers.size)
        for k in range(places.shape[0]):
            bars[int(places[k, 2])] += out_bar[m, int(places[k, 0]), int(places[k, 1])]
        _reverse(steps[0], registers, bars, parameters_bar[m, 0])


def fill(
    parameters: TensorVariable, steps: np.ndarray, entries: np.ndarray, shape: tuple[int, int]
) -> TensorVariable:
    """Return the matrix that is zero but for ``entries``, each a row (row, column, register)."""
    return Kernel(_fill, _fill_adjoint)(parameters[..., None, :], steps, entries, shape=shape)
