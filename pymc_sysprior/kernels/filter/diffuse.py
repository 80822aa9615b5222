"""Which observations meet a diffuse direction of the first state, and so resolve it.

That depends on T, Z and the missing values alone, so it is settled before the filter runs. A plan
has one row for each such observation, in order: its `DATE`, its `VARIABLE` and the `DIRECTION` that
it eliminates from the others, as in Gaussian elimination.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.linalg import all_finite, all_zero, balance, member, times
from pymc_sysprior.kernels.op import Kernel

DATE, VARIABLE, DIRECTION = 0, 1, 2
# A loading below this fraction of what it could have been is rounding error. An invariant subspace
# is computed to about 1e-16 over its distance from the other roots, so this leaves a margin of 1e6.
_UNSEEN = 1e-10


@Compiled
def _units(t: Matrix, z: Matrix, cov: Matrix) -> Matrix:
    """Return two guesses at the units of the states: from balancing T, and from the shocks.

    The first says nothing of states that T couples one way only. In the second, a state without
    shocks gets the smallest size at which it matters to another state or to a variable.
    """
    n = t.shape[0]
    units, balanced, spreads = np.empty((2, n)), balance(t), np.zeros(z.shape[0])
    for j in range(n):
        units[0, j], units[1, j] = balanced[j], math.sqrt(max(cov[j, j], 0.0))
        for i in range(z.shape[0]):
            spreads[i] += abs(z[i, j]) * units[1, j]
    for _ in range(n):
        settled = True
        for j in range(n):
            effect = 0.0
            for i in range(n if units[1, j] == 0.0 else 0):
                effect = max(effect, abs(t[i, j]) / units[1, i]) if units[1, i] else effect
            for i in range(z.shape[0] if units[1, j] == 0.0 else 0):
                effect = max(effect, abs(z[i, j]) / spreads[i]) if spreads[i] else effect
            if effect > 0.0:
                units[1, j], settled = 1.0 / effect, False
        if settled:
            break
    return units


@Compiled
def _reach(z: Vector, direction: Vector, units: Vector) -> float:
    """Return the loading on a direction if all its non-zero entries were as large as the largest.

    Rounding errors are of that kind. Sizes are compared in the given units of the states.
    """
    length = total = 0.0
    for j in range(z.size):
        if direction[j] != 0.0:
            if not units[j] > 0.0:
                return math.inf
            length = max(length, abs(direction[j]) / units[j])
            total += abs(z[j]) * units[j]
    return length * total


@Compiled
def _pivot(z: Vector, directions: Matrix, units: Matrix, mixes: Stack, loadings: Vector) -> int:
    """Fill in the loadings on the mixes of directions, and return the clearest, or −1 if none.

    ``mixes`` holds the weights, and the sums of the absolute terms that went into them. Either row
    of ``units`` may show that a loading is real.
    """
    d = directions.shape[0]
    plain, reach = np.zeros(d), np.empty(d)
    for j in range(d):
        for c in range(z.size):
            plain[j] += z[c] * directions[j, c]
        reach[j] = min(_reach(z, directions[j], units[0]), _reach(z, directions[j], units[1]))
    pivot, clearest = -1, 0.0
    for mix in range(d):
        loading = bound = 0.0
        for j in range(d):
            loading += mixes[0, mix, j] * plain[j]
            bound += mixes[1, mix, j] * reach[j]
        loadings[mix] = loading if abs(loading) > _UNSEEN * bound else 0.0
        if abs(loadings[mix]) > clearest * bound:
            pivot, clearest = mix, abs(loading) / bound
    return pivot


@Compiled
def resolve(
    t: Matrix, z: Matrix, cov: Matrix, directions: Matrix, data: Matrix, loose: Vector
) -> Matrix:
    """Return the plan. The data observe the first rows of Z.

    ``loose`` is empty, or gets a 1 for each row of Z that loads on a direction which stays diffuse.
    """
    (dates, observed), d = data.shape, directions.shape[0]
    while d > 0 and all_zero(directions[d - 1 : d]):
        d -= 1
    plan, count = np.empty((d, 3)), 0
    if d == 0:
        return plan
    directions, units = directions[:d], _units(t, z[:observed], cov)
    mixes, loadings = np.zeros((2, d, d)), np.empty(d)
    for j in range(d):
        mixes[0, j, j] = mixes[1, j, j] = 1.0
    # What d further dates do not show of d directions, no date does.
    for date in range(dates + d):
        for i in range(observed if date < dates else loose.size):
            if count == d or (date < dates and math.isnan(data[date, i])):
                continue
            pivot = _pivot(z[i], directions, units, mixes, loadings)
            if pivot >= 0 and date >= dates:
                loose[i] = 1.0
            elif pivot >= 0:
                plan[count, DATE], plan[count, VARIABLE], plan[count, DIRECTION] = date, i, pivot
                count += 1
                for j in range(d):
                    weight, terms = mixes[0, pivot, j], mixes[1, pivot, j]
                    for mix in range(d):
                        mixes[0, mix, j] -= loadings[mix] / loadings[pivot] * weight
                        mixes[1, mix, j] += abs(loadings[mix] / loadings[pivot]) * terms
                    mixes[0, pivot, j] = mixes[1, pivot, j] = 0.0
        if count == d:
            break
        directions = times(directions, False, t, True)
    return plan[:count]


@Compiled
def _resolution(
    transition: Stack, design: Stack, cov: Stack, directions: Stack, data: Stack,
    resolving: Stack, loose: Stack,
) -> None:  # fmt: skip
    for m in range(resolving.shape[0]):
        t, z, first = member(transition, m), member(design, m), member(cov, m)
        span = member(directions, m)
        if all_finite(t) and all_finite(z) and all_finite(first) and all_finite(span):
            resolving[m], loose[m] = 0.0, 0.0
            plan = resolve(t, z, first, span, member(data, m), loose[m, 0])
            for step in range(plan.shape[0]):
                resolving[m, int(plan[step, DATE]), int(plan[step, VARIABLE])] = 1.0


def resolution(
    transition: TensorVariable,
    design: TensorVariable,
    cov: TensorVariable,
    directions: TensorVariable,
    data: TensorVariable,
) -> list[TensorVariable]:
    """Return a 1 for each observation that resolves the start, and for each row left diffuse.

    The data observe the first rows of ``design``. The second result is a single row.
    """
    shapes = [data.type.shape[-2:], (1, design.type.shape[-2])]
    return Kernel(_resolution).outputs(transition, design, cov, directions, data, shapes=shapes)
