"""The limit and the sum of the responses ZTʰR, for those that have one.

With Π the projector on the persistent roots, a response is ZTʰΠR plus a part that dies out and
sums to ZW, where W = (I − T + TΠ)⁻¹(I − Π)R. It converges if the first part is constant.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import (
    CANCELLED,
    absolute,
    add,
    all_finite,
    all_zero,
    assign,
    balance,
    copy,
    eliminate,
    gemm,
    member,
    times,
)
from pymc_sysprior.kernels.op import Kernel

LIMIT, SUM, NOISE = 0, 1, 2
# A persistent part is rounding error below the sum of three terms. The first two are fractions of
# the response itself and of the variable's largest response to any shock, and allow for the errors
# of a solver that made the system. The third is `CANCELLED` times the terms that cancel in the
# part, which are large in a skewed basis.
_OWN_NOISE, _COMMON_NOISE = 1e-9, 1e-11


@Compiled
def _multiplier(transition: Matrix, projector: Matrix) -> Matrix:
    """Return I − T + TΠ."""
    matrix = times(transition, False, projector, False)
    add(matrix, -1.0, transition)
    for i in range(matrix.shape[0]):
        matrix[i, i] += 1.0
    return matrix


@Compiled
def _largest_response(step: Matrix, impact: Matrix, design: Matrix, dates: int) -> Matrix:
    largest = np.zeros((design.shape[0], impact.shape[1]))
    for _ in range(dates):
        response = times(design, False, impact, False)
        for i in range(largest.shape[0]):
            for j in range(largest.shape[1]):
                largest[i, j] = max(largest[i, j], abs(response[i, j]))
        design = times(design, False, step, False)
    return largest


@Compiled
def _sensitivity(t: Matrix, r: Matrix, z: Matrix, projector: Matrix) -> Matrix:
    """Bound the change in ZΠR, to first order, when each entry of T, R and Z changes by its size.

    With S = (I − T + TΠ)⁻¹(I − Π), the projector changes by S dT Π + Π dT S. The term Π dT Π moves
    the unit roots themselves. The rounding of the product ZΠR comes on top.
    """
    seen, lasting = times(z, False, projector, False), times(projector, False, r, False)
    left, right, matrix = copy(z, True), copy(r, False), _multiplier(t, projector)
    add(left, -1.0, copy(seen, True))
    add(right, -1.0, lasting)
    eliminate(copy(matrix, True), left)
    eliminate(matrix, right)
    seen, lasting = absolute(seen), absolute(lasting)
    left, right = absolute(left), absolute(right)
    add(right, 1.0, lasting)
    before, after = times(left, True, absolute(t), False), times(absolute(t), False, right, False)
    add(before, 1.0, absolute(z))
    add(after, 1.0, absolute(r))
    total = times(before, False, lasting, False)
    gemm(1.0, seen, False, after, False, 1.0, total)
    direct = times(absolute(z), False, absolute(projector), False)
    gemm(1.0, direct, False, absolute(r), False, 1.0, total)
    return total


@Compiled
def _noise(t: Matrix, r: Matrix, z: Matrix, projector: Matrix) -> Matrix:
    """Return, for each response, the size below which a persistent part is rounding error."""
    transitory = copy(t, False)
    gemm(-1.0, t, False, projector, False, 1.0, transitory)
    # The size of a response leaves out its persistent part after impact, which may explode.
    size, noise = _largest_response(transitory, r, z, t.shape[0]), _sensitivity(t, r, z, projector)
    limit = times(times(z, False, projector, False), False, r, False)
    for i in range(size.shape[0]):
        common = 0.0
        for j in range(size.shape[1]):
            common = max(common, size[i, j])
        for j in range(size.shape[1]):
            own = max(size[i, j], abs(limit[i, j]))
            noise[i, j] = _OWN_NOISE * own + _COMMON_NOISE * common + CANCELLED * noise[i, j]
    return noise


@Compiled
def _largest_persistent(t: Matrix, start: Matrix, z: Matrix, projector: Matrix) -> Matrix:
    """Follow a start in the projector's range for as many dates as it takes to show."""
    # The trace of a projector is its rank; a half rounds it.
    rank = 0.5
    for i in range(t.shape[0]):
        rank += projector[i, i]
    dates = max(1, min(int(rank), t.shape[0]))
    # Projecting Z once keeps the rounding errors of T out of the transitory directions.
    return _largest_response(t, start, times(z, False, projector, False), dates)


@Compiled
def _add_limits(t: Matrix, r: Matrix, z: Matrix, projector: Matrix, out: Matrix) -> None:
    """Enter the limits, and strike out the sums and limits that do not exist."""
    shocks, lasting = r.shape[1], times(projector, False, r, False)
    change, limit = times(t, False, lasting, False), times(z, False, lasting, False)
    add(change, -1.0, lasting)
    drift, noise = _largest_persistent(t, change, z, projector), _noise(t, r, z, projector)
    for i in range(z.shape[0]):
        for j in range(shocks):
            out[NOISE, i * shocks + j] = noise[i, j]
            if not drift[i, j] <= noise[i, j]:
                out[LIMIT, i * shocks + j] = out[SUM, i * shocks + j] = math.nan
            elif abs(limit[i, j]) > noise[i, j]:
                out[LIMIT, i * shocks + j], out[SUM, i * shocks + j] = limit[i, j], math.nan


@Compiled
def _free_of_roots(
    transition: Stack, impact: Stack, design: Stack, projector: Stack, part: Stack, of_start: Stack,
    out: Stack,
) -> None:  # fmt: skip
    for m in range(out.shape[0]):
        t, r, z = member(transition, m), member(impact, m), member(design, m)
        p, q = member(projector, m), member(part, m)
        if of_start[0, 0, 0]:
            r, units = copy(r, False), balance(t)
            for i in range(len(r)):
                r[i, i] = units[i]
        if all_finite(p) and all_finite(q) and all_finite(r) and all_finite(z):
            size, noise = _largest_persistent(t, r, z, q), _noise(t, r, z, p)
            for i in range(size.shape[0]):
                for j in range(size.shape[1]):
                    out[m, i, j] = size[i, j] <= noise[i, j]


@Compiled
def _limits(transition: Stack, impact: Stack, design: Stack, projector: Stack, out: Stack) -> None:
    shape = (design.shape[1], impact.shape[2])
    for m in range(out.shape[0]):
        t, r, z = member(transition, m), member(impact, m), member(design, m)
        p, w = member(projector, m), copy(r, False)
        if not (all_finite(p) and all_finite(r) and all_finite(z)):
            continue
        gemm(-1.0, p, False, r, False, 1.0, w)
        if eliminate(_multiplier(t, p), w):
            terms = absolute(w)
            gemm(1.0, absolute(p), False, absolute(r), False, 1.0, terms)
            add(terms, 1.0, times(absolute(t), False, terms, False))
            sums, terms = times(z, False, w, False), times(absolute(z), False, terms, False)
            for i in range(shape[0]):
                for j in range(shape[1]):
                    cancels, k = abs(sums[i, j]) <= CANCELLED * terms[i, j], i * shape[1] + j
                    out[m, SUM, k] = 0.0 if cancels else sums[i, j]
                    out[m, LIMIT, k] = out[m, NOISE, k] = 0.0
            if not all_zero(p):
                _add_limits(t, r, z, p, out[m])


@Compiled
def _limits_adjoint(
    transition: Stack,
    impact: Stack,
    design: Stack,
    projector: Stack,
    out: Stack,
    out_bar: Stack,
    transition_bar: Stack,
    impact_bar: Stack,
    design_bar: Stack,
    projector_bar: Stack,
) -> None:
    shape = (design.shape[1], impact.shape[2])
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        t, r, z = member(transition, m), member(impact, m), member(design, m)
        limit_bar, sum_bar = out_bar[m, LIMIT].reshape(shape), out_bar[m, SUM].reshape(shape)
        p, w, v = member(projector, m), copy(r, False), times(z, True, sum_bar, False)
        lasting, matrix = times(p, False, r, False), _multiplier(t, p)
        add(w, -1.0, lasting)
        if not (eliminate(copy(matrix, True), v) and eliminate(matrix, w)):
            continue
        gemm(1.0, sum_bar, False, w, True, 0.0, design_bar[m])
        gemm(1.0, limit_bar, False, lasting, True, 1.0, design_bar[m])
        lasting_bar, outer = times(z, True, limit_bar, False), times(v, False, w, True)
        add(lasting_bar, -1.0, v)
        assign(impact_bar[m], v)
        gemm(1.0, p, True, lasting_bar, False, 1.0, impact_bar[m])
        assign(transition_bar[m], outer)
        gemm(-1.0, outer, False, p, True, 1.0, transition_bar[m])
        gemm(1.0, lasting_bar, False, r, True, 0.0, projector_bar[m])
        gemm(-1.0, t, True, outer, False, 1.0, projector_bar[m])


def limits(
    transition: TensorVariable,
    impact: TensorVariable,
    design: TensorVariable,
    projector: TensorVariable,
) -> TensorVariable:
    """Return the `LIMIT`, `SUM` and rounding `NOISE` of each response, ``(3, variable, shock)``."""
    shape = (3, design.type.shape[-2], impact.type.shape[-1])
    return Kernel(_limits, _limits_adjoint)(transition, impact, design, projector, shape=shape)


def free_of_roots(
    transition: TensorVariable,
    impact: TensorVariable | None,
    design: TensorVariable,
    projector: TensorVariable,
    part: TensorVariable,
) -> TensorVariable:
    """Tell which responses hold none of some persistent roots, whose projector is ``part``.

    Without ``impact`` they are the responses to each entry of the initial state.
    """
    moves = np.eye(transition.type.shape[-1]) if impact is None else impact
    shape = (design.type.shape[-2], (transition if impact is None else impact).type.shape[-1])
    inputs = transition, moves, design, projector, part, [[float(impact is None)]]
    return Kernel(_free_of_roots)(*inputs, shape=shape) > 0
