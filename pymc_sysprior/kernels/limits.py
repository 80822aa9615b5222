"""The limit and the sum of the responses ZTʰR, for those that have one.

With Π the projector on the persistent roots, a response is ZTʰΠR plus a part that dies out and
sums to ZW, where W = (I − T + TΠ)⁻¹(I − Π)R. It converges if the first part is constant.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack
from pymc_sysprior.kernels.linalg import (
    add,
    all_finite,
    all_zero,
    assign,
    copy,
    eliminate,
    gemm,
    member,
    times,
)
from pymc_sysprior.kernels.op import Kernel

LIMIT, SUM = 0, 1
# A persistent part is rounding error below this fraction of the response itself, plus this
# fraction of the variable's largest response to any shock.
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
        impact = times(step, False, impact, False)
    return largest


@Compiled
def _add_limits(t: Matrix, r: Matrix, z: Matrix, projector: Matrix, out: Matrix) -> None:
    """Enter the limits, and strike out the sums and limits that do not exist."""
    n, shocks = r.shape
    lasting, step = times(projector, False, r, False), times(t, False, projector, False)
    change, transitory = times(t, False, lasting, False), copy(t, False)
    add(change, -1.0, lasting)
    add(transitory, -1.0, step)
    rank = 0.5
    for i in range(n):
        rank += projector[i, i]
    drift = _largest_response(step, change, z, max(1, min(int(rank), n)))
    # The size of a response leaves out its persistent part after impact, which may explode.
    size, limit = _largest_response(transitory, r, z, n), times(z, False, lasting, False)
    for i in range(z.shape[0]):
        common = 0.0
        for j in range(shocks):
            common = max(common, size[i, j])
        for j in range(shocks):
            noise = _OWN_NOISE * max(size[i, j], abs(limit[i, j])) + _COMMON_NOISE * common
            if not drift[i, j] <= noise:
                out[LIMIT, i * shocks + j] = out[SUM, i * shocks + j] = math.nan
            elif abs(limit[i, j]) > noise:
                out[LIMIT, i * shocks + j], out[SUM, i * shocks + j] = limit[i, j], math.nan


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
            assign(out[m, LIMIT].reshape(shape), np.zeros(shape))
            gemm(1.0, z, False, w, False, 0.0, out[m, SUM].reshape(shape))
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
    """Return the `LIMIT` and the `SUM` of each response, ``(2, variable, shock)``."""
    shape = (2, design.type.shape[-2], impact.type.shape[-1])
    return Kernel(_limits, _limits_adjoint)(transition, impact, design, projector, shape=shape)
