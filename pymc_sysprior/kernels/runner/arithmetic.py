"""Steps of elementwise arithmetic, and their reverse sweep.

All numbers of a computation lie in one vector of ``values``, in places that are called slots. A
step is a row ``(operation, count, out, a, b, c)``. It sets ``count`` slots from ``out`` on, from as
many slots from ``a``, ``b`` and ``c`` on. An operand that the operation does not use is any slot.

Several points are evaluated at once in ``lanes``. Slot s of lane l is ``values[s * lanes + l]``, so
a step is one plain loop, whether the batch or the arrays are long.

The reverse sweep adds each step's share of a gradient to ``bars``, which mirrors ``values``.
Nothing passes through a step whose own bar is zero, so a NaN in a branch that is not taken does no
harm.
"""

import math

import numpy as np

from pymc_sysprior._compat.callees import Special
from pymc_sysprior._compat.jit import Exact, Matrix, Vector

# SWITCH is `b if a else c`. A comparison gives 1 or 0.
ADD, SUBTRACT, MULTIPLY, DIVIDE, SWITCH, LESS, LESS_EQUAL, EQUAL = range(8)
FLOOR, ROUND, MAXIMUM, MINIMUM, POWER, ARCTAN2 = range(8, 14)
ABS, SQRT, EXP, EXPM1, LOG, LOG1P, SIGMOID, SOFTPLUS, SIN, COS, TAN, TANH = range(14, 26)
ARCSIN, ARCCOS, ERF, ERFC, ERFCX, ERFINV, ERFCINV, GAMMALN = range(26, 34)
# Codes from here on belong to the steps of `sweeps`, at which the functions below stop.
N_OPERATIONS = 34

_erfcx, _erfinv, _erfcinv = Special("erfcx"), Special("erfinv"), Special("erfcinv")
_gammaln, _digamma = Special("gammaln"), Special("psi")
_ERF_SLOPE = 2 / math.sqrt(math.pi)


@Exact
def function(operation: int, a: float, b: float) -> float:
    """Return the result of an operation from `FLOOR` on."""
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == ABS:
        return abs(a)
    if operation == MAXIMUM:
        return a if a >= b or a != a else b
    if operation == MINIMUM:
        return a if a <= b or a != a else b
    if operation == POWER:
        return math.pow(a, b)
    if operation == EXPM1:
        return math.expm1(a)
    if operation == LOG1P:
        return math.log1p(a)
    if operation == SIGMOID:
        return 1.0 / (1.0 + math.exp(-a))
    if operation == SOFTPLUS:
        return (a if a > 0.0 else 0.0) + math.log1p(math.exp(-abs(a)))
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TAN:
        return math.tan(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == ARCSIN:
        return math.asin(a)
    if operation == ARCCOS:
        return math.acos(a)
    if operation == ARCTAN2:
        return math.atan2(a, b)
    if operation == ERF:
        return math.erf(a)
    if operation == ERFC:
        return math.erfc(a)
    if operation == ERFCX:
        return _erfcx(a, 0)
    if operation == ERFINV:
        return _erfinv(a, 0)
    if operation == ERFCINV:
        return _erfcinv(a, 0)
    if operation == GAMMALN:
        return _gammaln(a, 0)
    return np.floor(a) if operation == FLOOR else np.rint(a)


@Exact
def _slope(operation: int, a: float, b: float, result: float) -> float:
    """Return the derivative of a `function` in its first operand."""
    if operation == EXP:
        return result
    if operation == LOG:
        return 1.0 / a
    if operation == SQRT:
        return 0.5 / result
    if operation == ABS:
        return math.copysign(1.0, a) if a != 0.0 else 0.0
    if operation == MAXIMUM or operation == MINIMUM:  # noqa: SIM109
        return 1.0 if result == a else 0.0
    if operation == POWER:
        return b * math.pow(a, b - 1.0) if b != 0.0 else 0.0
    if operation == EXPM1:
        return math.exp(a)
    if operation == LOG1P:
        return 1.0 / (1.0 + a)
    if operation == SIGMOID:
        return result / (1.0 + math.exp(a))
    if operation == SOFTPLUS:
        return 1.0 / (1.0 + math.exp(-a))
    if operation == SIN:
        return math.cos(a)
    if operation == COS:
        return -math.sin(a)
    if operation == TAN:
        return 1.0 + result * result
    if operation == TANH:
        return 1.0 - result * result
    if operation == ARCSIN or operation == ARCCOS:  # noqa: SIM109
        return (1.0 if operation == ARCSIN else -1.0) / math.sqrt(1.0 - a * a)
    if operation == ARCTAN2:
        return b / (a * a + b * b)
    if operation == ERF or operation == ERFC:  # noqa: SIM109
        return (_ERF_SLOPE if operation == ERF else -_ERF_SLOPE) * math.exp(-a * a)
    if operation == ERFCX:
        return 2.0 * a * result - _ERF_SLOPE
    if operation == ERFINV or operation == ERFCINV:  # noqa: SIM109
        return math.exp(result * result) / (_ERF_SLOPE if operation == ERFINV else -_ERF_SLOPE)
    return _digamma(a, 0) if operation == GAMMALN else 0.0


@Exact
def _second_slope(operation: int, a: float, b: float, result: float) -> float:
    """Return the derivative of a `function` of two operands in its second."""
    if operation == POWER:
        return result * math.log(a) if a > 0.0 else 0.0
    if operation == ARCTAN2:
        return -a / (a * a + b * b)
    return 0.0 if result == a else 1.0


@Exact
def compute(steps: Matrix, first: int, values: Vector, lanes: int) -> int:
    """Run the steps from ``first`` on. Return the first that is not arithmetic, or their number."""
    for k in range(first, steps.shape[0]):
        operation = int(steps[k, 0])
        if operation >= N_OPERATIONS:
            return k
        # Numba tests a signed index for being negative, which keeps a loop from vectorising.
        n, out = np.uint64(int(steps[k, 1]) * lanes), np.uint64(int(steps[k, 2]) * lanes)
        a, b = np.uint64(int(steps[k, 3]) * lanes), np.uint64(int(steps[k, 4]) * lanes)
        if operation == ADD:
            for i in range(n):
                values[out + i] = values[a + i] + values[b + i]
        elif operation == SUBTRACT:
            for i in range(n):
                values[out + i] = values[a + i] - values[b + i]
        elif operation == MULTIPLY:
            for i in range(n):
                values[out + i] = values[a + i] * values[b + i]
        elif operation == DIVIDE:
            for i in range(n):
                values[out + i] = values[a + i] / values[b + i]
        elif operation == SWITCH:
            c = np.uint64(int(steps[k, 5]) * lanes)
            for i in range(n):
                yes, no = values[b + i], values[c + i]
                values[out + i] = yes if values[a + i] != 0.0 else no
        elif operation <= EQUAL:
            below, level = operation != EQUAL, operation != LESS
            for i in range(n):
                x, y = values[a + i], values[b + i]
                values[out + i] = (below & (x < y)) | (level & (x == y))
        else:
            for i in range(n):
                values[out + i] = function(operation, values[a + i], values[b + i])
    return steps.shape[0]


@Exact
def pull_back(steps: Matrix, last: int, values: Vector, bars: Vector, lanes: int) -> int:
    """Reverse the steps from ``last`` down. Return the first that is not arithmetic, or −1."""
    for k in range(last, -1, -1):
        operation = int(steps[k, 0])
        if operation >= N_OPERATIONS:
            return k
        n, out = np.uint64(int(steps[k, 1]) * lanes), np.uint64(int(steps[k, 2]) * lanes)
        a, b = np.uint64(int(steps[k, 3]) * lanes), np.uint64(int(steps[k, 4]) * lanes)
        if operation <= SUBTRACT:
            sign = 1.0 if operation == ADD else -1.0
            for i in range(n):
                bars[a + i] += bars[out + i]
                bars[b + i] += sign * bars[out + i]
        elif operation <= DIVIDE:
            for i in range(n):
                bar, by_a, by_b = bars[out + i], values[b + i], values[a + i]
                if operation == DIVIDE:
                    by_a, by_b = 1.0 / by_a, -values[out + i] / by_a
                bars[a + i] += bar * by_a if bar != 0.0 else 0.0
                bars[b + i] += bar * by_b if bar != 0.0 else 0.0
        elif operation == SWITCH:
            c = np.uint64(int(steps[k, 5]) * lanes)
            for i in range(n):
                bars[(b if values[a + i] != 0.0 else c) + i] += bars[out + i]
        elif operation > ROUND:
            for i in range(n):
                bar, x, y, result = bars[out + i], values[a + i], values[b + i], values[out + i]
                if bar != 0.0:
                    slope = _slope(operation, x, y, result)
                    bars[a + i] += bar * slope if slope != 0.0 else 0.0
                    if operation <= ARCTAN2:
                        slope = _second_slope(operation, x, y, result)
                        bars[b + i] += bar * slope if slope != 0.0 else 0.0
    return -1
