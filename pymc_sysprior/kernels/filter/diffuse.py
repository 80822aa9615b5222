"""Which observations resolve the diffuse directions of the start, and the term that they add.

The notation is that of `filtering`. Let X hold the loadings of the observations on the directions.
Integrating over a flat prior gives a likelihood that depends on the directions' basis. Adding
log |det Xₛ| for as many observations S as there are directions makes it the density of the others,
given those. If Xₛ depends on parameters, the choice of S changes the posterior. So each series has
a tier, and S is taken from the lower tiers first. Directions that no tier resolves get
½ log det X'WX over the series of the tier `POOLED`, with a weight W for each series. That is the
term of Francke, Koopman and de Vos (2010), and it does not depend on the order of the series.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.filter.residuals import whiten
from pymc_sysprior.kernels.linalg import CANCELLED, all_zero, assign, block, gemm, member, times
from pymc_sysprior.kernels.op import Kernel

# The rows of the table of rules, which has a column for each series. The first repeats one number.
PRESAMPLE, TIER, WEIGHT = 0, 1, 2
POOLED = -1
# The columns of a plan, which has a row for each observation that is conditioned on.
DATE, SERIES, COMBINATION = 0, 1, 2
# Takes the place of CANCELLED for a loading on a unit root. An invariant subspace is accurate only
# to the rounding divided by its distance from the other roots.
UNSEEN = 1e-10


@Compiled
def clean_times(left: Matrix, right: Matrix, tolerance: float) -> Matrix:
    """Multiply, and set to zero each entry that cancels to this fraction of its terms."""
    out, terms = np.zeros((left.shape[0], right.shape[1])), np.zeros(right.shape[1])
    for i in range(left.shape[0]):
        for inner in range(left.shape[1]):
            factor = left[i, inner]
            if factor != 0.0:
                for j in range(right.shape[1]):
                    out[i, j] += factor * right[inner, j]
                    terms[j] += abs(factor * right[inner, j])
        for j in range(right.shape[1]):
            out[i, j], terms[j] = 0.0 if abs(out[i, j]) < tolerance * terms[j] else out[i, j], 0.0
    return out


@Compiled
def identity(size: int) -> Matrix:
    """Like `np.eye`, which compiles slowly."""
    out = np.zeros((size, size))
    for i in range(size):
        out[i, i] = 1.0
    return out


@Compiled
def resolve(
    a: Matrix, directions: Matrix, data: Matrix, mixes: Matrix, plan: Matrix, count: int
) -> int:
    """Go through the observations in order, and return how many directions are then resolved.

    The rows of ``mixes`` combine the directions, and the first ``count`` are resolved already. An
    observation that loads on a later one enters the plan, and is eliminated from all but one.
    """
    (dates, p), d = data.shape, mixes.shape[0]
    spread = clean_times(mixes, directions, UNSEEN)
    for date in range(dates):
        for i in range(p):
            pivot, largest = -1, 0.0
            for j in range(count, d):
                if abs(spread[j, i]) > largest:
                    pivot, largest = j, abs(spread[j, i])
            if pivot < 0 or math.isnan(data[date, i]):
                continue
            step = identity(d)
            for j in range(count, d):
                source = pivot if j == count else count if j == pivot else j
                step[j, j] = 0.0
                step[j, pivot] = -spread[source, i] / spread[pivot, i]
                step[j, source] = 1.0
            spread = clean_times(step, spread, UNSEEN)
            assign(mixes, clean_times(step, mixes, UNSEEN))
            plan[count, DATE], plan[count, SERIES] = date, i
            count += 1
        if all_zero(spread[count:]):
            break
        spread = clean_times(block(spread, 0, d, p, p + a.shape[0]), a, UNSEEN)
    return count


@Compiled
def _only(data: Matrix, rules: Matrix, tier: int, series: int) -> Matrix:
    """Return the data of one tier, or if ``series`` is not negative of just that member of it."""
    out = np.empty(data.shape)
    for i in range(data.shape[1]):
        kept = rules[TIER, i] == tier and (series < 0 or series == i)
        for date in range(data.shape[0]):
            out[date, i] = data[date, i] if kept else math.nan
    return out


@Compiled
def last_date(plan: Matrix) -> int:
    """Return the date of the latest observation in a plan."""
    last = 0
    for row in range(plan.shape[0]):
        last = max(last, int(plan[row, DATE]))
    return last


@Compiled
def _loadings(a: Matrix, directions: Matrix, p: int, plan: Matrix, spread: Stack) -> Matrix:
    """Return the plan's rows of X, and fill in the directions of wₜ up to its last date."""
    d, out = directions.shape[0], np.empty((plan.shape[0], directions.shape[0]))
    assign(spread[0], directions)
    for date in range(1, spread.shape[0]):
        states = block(spread[date - 1], 0, d, p, p + a.shape[0])
        gemm(1.0, states, False, a, False, 0.0, spread[date])
    for row in range(plan.shape[0]):
        for j in range(d):
            out[row, j] = spread[int(plan[row, DATE]), j, int(plan[row, SERIES])]
    return out


@Compiled
def choose(a: Matrix, directions: Matrix, data: Matrix, rules: Matrix, presample: int) -> Matrix:
    """Return the plan of the observations that the likelihood conditions on.

    The data must resolve all the directions. The columns from `COMBINATION` on combine the plan's
    rows of X into a square matrix, whose log determinant is the term.
    """
    p, d = data.shape[1], directions.shape[0]
    plan, mixes = np.zeros((d * (p + 1), COMBINATION + d)), identity(d)
    count = resolve(a, directions, data[:presample], mixes, plan, 0)
    for tier in range(p):
        if count < d:
            count = resolve(a, directions, _only(data, rules, tier, -1), mixes, plan, count)
    for j in range(count):
        plan[j, COMBINATION + j] = 1.0
    if count == d:
        return plan[:d]
    # Each pooled series adds the observations that it would need if it were the only one.
    rest, end = clean_times(mixes[count:], directions, UNSEEN), count
    for i in range(p):
        own = _only(data, rules, POOLED, i)
        end += resolve(a, rest, own, identity(d - count), plan[end:], 0)
    pool = plan[count:end]
    spread = np.empty((last_date(pool) + 1, d - count, rest.shape[1]))
    loadings, weighted = _loadings(a, rest, p, pool, spread), np.empty((d - count, end - count))
    for row in range(end - count):
        for j in range(d - count):
            weighted[j, row] = loadings[row, j] * rules[WEIGHT, int(pool[row, SERIES])]
    inverse = identity(d - count)
    whiten(weighted, inverse, CANCELLED**2)
    basis = times(inverse, False, weighted, False)
    for row in range(end - count):
        for j in range(d - count):
            pool[row, COMBINATION + count + j] = (
                basis[j, row] * rules[WEIGHT, int(pool[row, SERIES])]
            )
    return plan[:end]


@Compiled
def diffuse_term(
    a: Matrix, directions: Matrix, p: int, plan: Matrix, weight: float, a_bar: Matrix,
    directions_bar: Matrix,
) -> float:  # fmt: skip
    """Return the term of a plan, and add its gradients times ``weight``."""
    (k, size), d = a.shape, directions.shape[0]
    spread, inverse = np.empty((last_date(plan) + 1, d, size)), identity(d)
    combination = block(plan, 0, plan.shape[0], COMBINATION, COMBINATION + d)
    square = times(combination, True, _loadings(a, directions, p, plan, spread), False)
    term = -whiten(square, inverse, 0.0)
    if weight == 0.0:
        return term
    square_bar = times(inverse, True, times(inverse, False, square, False), False)
    loadings_bar, states_bar = times(combination, False, square_bar, False), np.zeros((d, k))
    for date in range(spread.shape[0] - 1, -1, -1):
        bar = np.zeros((d, size))
        for j in range(d):
            for state in range(k):
                bar[j, p + state] = states_bar[j, state]
            for row in range(plan.shape[0]):
                if plan[row, DATE] == date:
                    bar[j, int(plan[row, SERIES])] += weight * loadings_bar[row, j]
        if date:
            gemm(1.0, block(spread[date - 1], 0, d, p, p + k), True, bar, False, 1.0, a_bar)
            states_bar = times(bar, False, a, True)
        else:
            gemm(1.0, identity(d), False, bar, False, 1.0, directions_bar)
    return term


@Compiled
def _product(left: Stack, right: Stack, tolerance: Stack, out: Stack) -> None:
    for m in range(out.shape[0]):
        assign(out[m], clean_times(member(left, m), member(right, m), tolerance[0, 0, 0]))


@Compiled
def _product_adjoint(
    left: Stack, right: Stack, tolerance: Stack, out: Stack, out_bar: Stack, left_bar: Stack,
    right_bar: Stack,
) -> None:  # fmt: skip
    for m in range(out.shape[0]):
        gemm(1.0, out_bar[m], False, member(right, m), True, 0.0, left_bar[m])
        gemm(1.0, member(left, m), True, out_bar[m], False, 0.0, right_bar[m])


def clean_product(
    left: TensorVariable, right: TensorVariable, tolerance: float = CANCELLED
) -> TensorVariable:
    """Multiply matrices, with an exact zero wherever the terms cancel to rounding."""
    shape = (left.type.shape[-2], right.type.shape[-1])
    return Kernel(_product, _product_adjoint)(left, right, np.array([[tolerance]]), shape=shape)
