"""The shocks that hold variables on given paths, or above a floor (Holden 2016).

A cell is one variable at one date, and a tool one shock at one date. Both are listed date by date.
E holds the effect of each tool on each cell. Each cell has an aim, which is the combination of
tools that serves it: its row of ``fixed`` + ``links`` ∘ E. The tools' sizes are a weighted sum of
the aims, and the weights λ solve

    (E aims' + diag(variances)) λ = gaps

in the cells that bind. A floor binds where λ > 0, and elsewhere the variable must lie above it.

In a fan each date brings news, after which the rest of the plan is made again. The system is the
same at all dates, so the effects of the remaining tools are then the top left corner of E.
"""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.filter.filtering import whitener
from pymc_sysprior.kernels.linalg import (
    add,
    all_finite,
    all_zero,
    assign,
    block,
    copy,
    eliminate,
    gemm,
    member,
    times,
)
from pymc_sysprior.kernels.op import Kernel

# The kinds of cell. A kept one must stay as it is, and may repeat what other kept ones say.
FREE, HELD, KEPT, FLOOR = range(4)
# A cell may miss its value by this fraction of the terms that add up to it.
_SLACK = 1e-9
# Exchanging cells ends within a few steps for each, unless it goes round in a circle.
_EXCHANGES = 4


@Compiled
def _solve_on(w: Matrix, right: Matrix, chosen: Matrix) -> Matrix:
    """Solve for the chosen rows of a column, with zeros in the others; NaN if that is singular."""
    rows, count, out = np.empty(len(w), np.int64), 0, np.zeros((len(w), 1))
    for i in range(len(w)):
        rows[count] = i
        count += chosen[i, 0] != 0.0
    matrix, column = np.empty((count, count)), np.empty((count, 1))
    for i in range(count):
        column[i, 0] = right[rows[i], 0]
        for j in range(count):
            matrix[i, j] = w[rows[i], rows[j]]
    regular = count == 0 or eliminate(matrix, column)
    for i in range(count):
        out[rows[i], 0] = column[i, 0] if regular else math.nan
    return out


@Compiled
def _is_solution(w: Matrix, gaps: Matrix, kinds: Vector, chosen: Matrix, wrong: Vector) -> bool:
    """Tell whether the chosen cells are those that bind, and mark the floors that are wrong."""
    weights = _solve_on(w, gaps, chosen)
    sound = all_finite(weights)
    for i in range(kinds.size):
        excess, terms = -gaps[i, 0], abs(gaps[i, 0])
        for j in range(0 if chosen[i, 0] else kinds.size):
            excess += w[i, j] * weights[j, 0]
            terms += abs(w[i, j] * weights[j, 0])
        above = weights[i, 0] >= 0.0 if chosen[i, 0] else excess >= -_SLACK * terms
        wrong[i] = kinds[i] == FLOOR and not above
        missed = kinds[i] == KEPT and not chosen[i, 0] and abs(excess) > _SLACK * terms
        sound &= not (wrong[i] or missed)
    return sound


@Compiled
def _settle(w: Matrix, gaps: Matrix, kinds: Vector, width: int, chosen: Matrix) -> Matrix:
    """Add the floors that bind to the ``chosen`` cells, and return λ, or NaN if there is none.

    Exchanging the floors that are wrong finds a solution with any number of spells. Every single
    spell that is shorter is then tried too.
    """
    n, count = kinds.size, 0
    floors, wrong, base = np.empty(n, np.int64), np.empty(n), copy(chosen, False)
    for column in range(width):
        for i in range(column, n, width):
            floors[count] = i
            count += kinds[i] == FLOOR
    shortest = count + 1
    for step in range(_EXCHANGES * count + 1):
        if _is_solution(w, gaps, kinds, chosen, wrong):
            shortest = 0
            for i in range(count):
                shortest += chosen[floors[i], 0] != 0.0
            break
        for i in range(n):
            if wrong[i]:
                chosen[i, 0] = 1.0 - chosen[i, 0]
                # One at a time is slower, but cannot circle if the solution is unique (Murty 1974).
                if step >= count:
                    break
    for length in range(1, shortest):
        for first in range(count - length + 1):
            trial = copy(base, False)
            for i in range(first, first + length):
                trial[floors[i], 0] = 1.0
            if _is_solution(w, gaps, kinds, trial, wrong):
                assign(chosen, trial)
                return _solve_on(w, gaps, chosen)
    weights = _solve_on(w, gaps, chosen)
    if shortest > count:
        weights[0, 0] = math.nan
    return weights


@Compiled
def _pose(
    effects: Matrix, fixed: Matrix, links: Matrix, variances: Matrix, kinds: Vector, aims: Matrix,
    chosen: Matrix,
) -> Matrix:  # fmt: skip
    """Return the matrix for the last cells, and fill in their aims and which always bind."""
    (n, tools), own = aims.shape, block(effects, 0, aims.shape[0], 0, aims.shape[1])
    top, left, marks, kept = len(fixed) - n, fixed.shape[1] - tools, np.empty(n), False
    for i in range(n):
        marks[i], kept = 0.0 if kinds[i] == KEPT else math.nan, kept or kinds[i] == KEPT
        for j in range(tools):
            aims[i, j] = fixed[top + i, left + j] + links[top + i, left + j] * own[i, j]
    w, factors = times(own, False, aims, True), np.zeros((n, n))
    if kept:
        whitener(times(aims, False, aims, True), np.zeros(n), marks, factors)
    for i in range(n):
        w[i, i] += variances[0, top + i]
        is_new = factors[i, i] > 0.0 or variances[0, top + i] > 0.0
        chosen[i, 0] = kinds[i] == HELD or (kinds[i] == KEPT and is_new)
    return w


@Compiled
def _add_news(gaps: Matrix, kinds: Vector, factor: float, news: Vector) -> None:
    for i in range(kinds.size):
        if kinds[i] == HELD or kinds[i] == FLOOR:
            gaps[i, 0] += factor * news[i]


@Compiled
def _plans(
    effects: Stack, fixed: Stack, links: Stack, variances: Stack, gaps: Stack, news: Stack,
    kinds: Stack, out: Stack,
) -> None:  # fmt: skip
    (dates, width), (n, tools), kind = kinds.shape[1:], effects.shape[1:], kinds[0].ravel()
    for m in range(out.shape[0]):
        e, later = member(effects, m), member(news, m)
        gap, floors, plan = np.zeros((n, 1)), np.zeros((n, 1)), np.zeros((tools, 1))
        _add_news(gap, kind, 1.0, member(gaps, m)[0])
        for date in range(len(later)):
            _add_news(gap[date * width :], kind[date * width :], 1.0, later[date])
        for date in range(dates):
            top, left = date * width, date * (tools // dates)
            if date < len(later):
                rest, old, own = gap[top:], floors[top:], kind[top:]
                aims, chosen = np.empty((n - top, tools - left)), np.empty((n - top, 1))
                w = _pose(
                    e, member(fixed, m), member(links, m), member(variances, m), own, aims, chosen
                )
                _add_news(rest, own, -1.0, later[date])
                # The shocks that were planned for the floor are taken back, and found again.
                gemm(1.0, w, False, old, False, 1.0, rest)
                gemm(-1.0, aims, True, old, False, 1.0, plan[left:])
                weights = _settle(w, rest, own, width, chosen)
                if not all_finite(weights):
                    out[m].fill(math.nan)
                    break
                gemm(-1.0, w, False, weights, False, 1.0, rest)
                gemm(1.0, aims, True, weights, False, 1.0, plan[left:])
                for i in range(n - top):
                    old[i, 0] = weights[i, 0] if own[i] == FLOOR else 0.0
                    rest[i, 0] = rest[i, 0] if own[i] == FLOOR else 0.0
            for j in range(tools):
                out[m, date, j] = plan[left + j, 0] if left + j < tools else 0.0


@Compiled
def _plans_adjoint(
    effects: Stack, fixed: Stack, links: Stack, variances: Stack, gaps: Stack, news: Stack,
    kinds: Stack, out: Stack, out_bar: Stack, effects_bar: Stack, fixed_bar: Stack,
    links_bar: Stack, variances_bar: Stack, gaps_bar: Stack,
) -> None:  # fmt: skip
    """This holds where there is no news, as for every statistic."""
    (dates, width), (n, tools), kind = kinds.shape[1:], effects.shape[1:], kinds[0].ravel()
    for m in range(out.shape[0]):
        if all_zero(out_bar[m]):
            continue
        e, link, bar = member(effects, m), member(links, m), np.zeros((tools, 1))
        aims, chosen, gap = np.empty((n, tools)), np.empty((n, 1)), np.zeros((n, 1))
        w = _pose(e, member(fixed, m), link, member(variances, m), kind, aims, chosen)
        _add_news(gap, kind, 1.0, member(gaps, m)[0])
        weights = _settle(w, gap, kind, width, chosen)
        for date in range(dates):
            left = date * (tools // dates)
            add(bar[left:], 1.0, copy(block(out_bar[m], date, date + 1, 0, tools - left), True))
        duals = _solve_on(copy(w, True), times(aims, False, bar, False), chosen)
        gemm(-1.0, e, True, duals, False, 1.0, bar)
        for i in range(n):
            variances_bar[m, 0, i] = -duals[i, 0] * weights[i, 0]
            gaps_bar[m, 0, i] = 0.0 if kind[i] == KEPT else duals[i, 0]
            for j in range(tools):
                fixed_bar[m, i, j] = slope = weights[i, 0] * bar[j, 0]
                links_bar[m, i, j] = slope * e[i, j]
                effects_bar[m, i, j] = slope * link[i, j] - duals[i, 0] * out[m, 0, j]


def plans(*inputs: TensorVariable, kinds: np.ndarray) -> TensorVariable:
    """Return for each date the sizes of the tools from that date on, as they are then planned.

    The inputs are E, ``fixed``, ``links``, a row each of variances and gaps, and the news: for one
    date or for all, what its surprises add to the cells from that date on. The gaps include all
    news. ``kinds`` has a row for each date. The result is NaN if the cells cannot be met.
    """
    shape = (len(kinds), inputs[0].type.shape[-1])
    return Kernel(_plans, _plans_adjoint)(*inputs, kinds, shape=shape)


@Compiled
def _diagonal_sums(terms: Stack, steps: Stack, out: Stack) -> None:
    down, right = int(steps[0, 0, 0]), int(steps[0, 0, 1])
    for m in range(out.shape[0]):
        assign(out[m], member(terms, m))
        for i in range(down, out.shape[1]):
            for j in range(right, out.shape[2]):
                out[m, i, j] += out[m, i - down, j - right]


@Compiled
def _diagonal_sums_adjoint(
    terms: Stack, steps: Stack, out: Stack, out_bar: Stack, terms_bar: Stack
) -> None:
    down, right = int(steps[0, 0, 0]), int(steps[0, 0, 1])
    for m in range(out.shape[0]):
        assign(terms_bar[m], out_bar[m])
        for i in range(out.shape[1] - 1, down - 1, -1):
            for j in range(right, out.shape[2]):
                terms_bar[m, i - down, j - right] += terms_bar[m, i, j]


def diagonal_sums(terms: TensorVariable, rows: int, columns: int) -> TensorVariable:
    """Add up blocks of this shape along each diagonal, from the top left."""
    kernel = Kernel(_diagonal_sums, _diagonal_sums_adjoint)
    return kernel(terms, np.array([[rows, columns]]), shape=terms.type.shape[-2:])
