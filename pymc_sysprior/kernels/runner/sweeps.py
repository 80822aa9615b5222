"""The forward and the reverse sweep over a list of steps, with those that are not `arithmetic`.

Each is again a row ``(operation, count, out, a, b, c)`` that sets ``count`` slots from ``out`` on.

SUM
    Each result is the sum of ``b`` slots, which are listed in ``table`` from ``a`` on.
PICK
    Each result is one of the ``c`` slots from ``b`` on. The values from ``a`` on say which.
PACK, UNPACK
    A kernel wants all numbers of one point together, where slots have all lanes of one number
    together. PACK copies the slots listed in ``table`` from ``a`` on into the kernel's order, and
    UNPACK copies the kernel's results back from ``a``, with ``c`` in place of what is not finite.
KERNEL
    Calls a kernel whose inputs lie from ``a`` up to ``out``, on results that start as ``c``. Its
    cotangents and gradients are the same places in ``bars``. Row ``b`` of ``calls`` has the
    addresses of its forward, adjoint and joint forms (or 0), and the row at which the arguments of
    the joint form start. Those of the other two start on the next row.
"""

import math

import numpy as np

from pymc_sysprior._compat.jit import Exact, IndexTable, Indices, Matrix, Vector
from pymc_sysprior.kernels.op import invoke
from pymc_sysprior.kernels.runner.arithmetic import N_OPERATIONS, compute, pull_back

SUM, PICK, PACK, UNPACK, KERNEL = range(N_OPERATIONS, N_OPERATIONS + 5)


@Exact
def _fill(values: Vector, start: int, stop: int, value: float) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        values[i] = value


@Exact
def _all_equal(values: Vector, start: int, stop: int, value: float) -> bool:
    for i in range(start, stop):  # noqa: SIM110
        if values[i] != value:
            return False
    return True


@Exact
def _sums(values: Vector, out: int, sources: Indices, terms: int, lanes: int) -> None:
    width, target, k = np.uint64(lanes), np.uint64(out), 0
    while k < sources.size:
        if lanes == 1:
            total = values[sources[k]]
            for j in range(k + 1, k + terms):
                total += values[sources[j]]
            values[target] = total
        else:
            for j in range(k, k + terms):
                source = np.uint64(sources[j]) * width
                for i in range(width):
                    values[target + i] = values[source + i] + (
                        values[target + i] if j > k else -0.0
                    )
        target, k = target + width, k + terms


@Exact
def forward(
    steps: Matrix, table: Indices, calls: IndexTable, values: Vector, bars: Vector, lanes: int
) -> None:
    """Run the steps. ``bars`` is all zero if `reverse` is to follow, and otherwise empty."""
    k = compute(steps, 0, values, lanes)
    while k < steps.shape[0]:
        operation, count, out = int(steps[k, 0]), int(steps[k, 1]), int(steps[k, 2]) * lanes
        a, b, c, end = int(steps[k, 3]), int(steps[k, 4]), steps[k, 5], out + count * lanes
        if operation == SUM:
            _sums(values, out, table[a : a + count * b], b, lanes)
        elif operation == PICK:
            for i in range(count * lanes):
                place = values[a * lanes + i]
                if not 0.0 <= place < c:
                    raise IndexError("An index that depends on the parameters is out of bounds.")
                values[out + i] = values[(b + int(place)) * lanes + i % lanes]
        elif operation == PACK:
            for lane in range(lanes):
                for i in range(count):
                    values[out + lane * count + i] = values[table[a + i] * lanes + lane]
        elif operation == UNPACK:
            for lane in range(lanes):
                for i in range(count):
                    source = a * lanes + lane * count + i
                    if not abs(values[source]) < math.inf:
                        values[source] = c
                    values[out + i * lanes + lane] = values[source]
        else:
            _fill(values, out, end, c)
            if bars.size and calls[b, 2]:
                # A log likelihood's terms are nearly always summed, which makes their cotangents
                # 1. The joint form bets on that, and `reverse` checks it.
                _fill(bars, out, end, 1.0)
                invoke(calls[b, 2], calls, calls[b, 3])
            else:
                invoke(calls[b, 0], calls, b + 1)
        k = compute(steps, k + 1, values, lanes)


@Exact
def reverse(
    steps: Matrix, table: Indices, calls: IndexTable, values: Vector, bars: Vector, lanes: int
) -> None:
    """Carry the bars of the results back to all that the steps read."""
    k = pull_back(steps, steps.shape[0] - 1, values, bars, lanes)
    while k >= 0:
        operation, count, out = int(steps[k, 0]), int(steps[k, 1]), int(steps[k, 2]) * lanes
        a, b, end = int(steps[k, 3]), int(steps[k, 4]), out + count * lanes
        if operation == SUM:
            for lane in range(lanes):
                for i in range(count):
                    bar = bars[out + i * lanes + lane]
                    for j in range(a + i * b, a + i * b + b):
                        bars[table[j] * lanes + lane] += bar
        elif operation == PICK:
            for i in range(count * lanes):
                bars[(b + int(values[a * lanes + i])) * lanes + i % lanes] += bars[out + i]
        elif operation == PACK:
            for lane in range(lanes):
                for i in range(count):
                    bar = bars[out + lane * count + i]
                    bars[table[a + i] * lanes + lane] += bar if abs(bar) < math.inf else 0.0
        elif operation == UNPACK:
            for lane in range(lanes):
                for i in range(count):
                    place = out + i * lanes + lane
                    finite = abs(bars[place]) < math.inf and abs(values[place]) < math.inf
                    bars[a * lanes + lane * count + i] = bars[place] if finite else 0.0
        elif calls[b, 1] and not (calls[b, 2] and _all_equal(bars, out, end, 1.0)):
            if calls[b, 2]:
                _fill(bars, a * lanes, out, 0.0)
            if not _all_equal(bars, out, end, 0.0):
                invoke(calls[b, 1], calls, b + 1)
        k = pull_back(steps, k - 1, values, bars, lanes)
