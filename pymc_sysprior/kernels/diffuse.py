"""An exactly flat prior on some directions D of the first state: x₀ = c₀ + P₀r₀ + Dδ, D'r₀ = 0.

The solution is linear in δ, so it is that of `smooth` plus one mode for each direction. Adding DD'
to P₀ changes nothing under a flat prior, and keeps the filter from taking the first observations
for redundant.
"""

import math

import numpy as np

from pymc_sysprior._compat.jit import Compiled, Matrix, Stack, Vector
from pymc_sysprior.kernels.filtering import smooth
from pymc_sysprior.kernels.linalg import add, copy, gemm, times

# Below this relative size, the data do not see a direction.
_UNSEEN = 1e-10


@Compiled
def _typical_changes(data: Matrix) -> Vector:
    """Return the mean absolute change of each variable, or 1 if it has none."""
    changes = np.empty(data.shape[1])
    for i in range(data.shape[1]):
        total, count, last = 0.0, 0, math.nan
        for date in range(data.shape[0]):
            if not math.isnan(data[date, i]):
                if not math.isnan(last):
                    total, count = total + abs(data[date, i] - last), count + 1
                last = data[date, i]
        changes[i] = total / count if total > 0.0 else 1.0
    return changes


@Compiled
def _visibility(t: Matrix, z: Matrix, direction: Matrix, dates: int, changes: Vector) -> float:
    """Return the largest effect of a direction on the variables, in their typical changes."""
    visibility = 0.0
    for _ in range(dates):
        length = 0.0
        for j in range(t.shape[0]):
            length = max(length, abs(direction[0, j]))
        for i in range(z.shape[0]):
            effect = reach = 0.0
            for j in range(t.shape[0]):
                effect, reach = effect + z[i, j] * direction[0, j], reach + abs(z[i, j]) * length
            if abs(effect) > _UNSEEN * reach:
                visibility = max(visibility, abs(effect) / changes[i])
        direction = times(direction, False, t, True)
    return visibility


@Compiled
def flat_directions(t: Matrix, z: Matrix, projector: Matrix, data: Matrix) -> Matrix:
    """Return rows that span the projector's range, each of the size of the data's changes."""
    n, trace = t.shape[0], 0.5
    for i in range(n):
        trace += projector[i, i]
    rank, rest, changes = max(0, min(int(trace), n)), copy(projector, False), _typical_changes(data)
    directions = np.zeros((rank, n))
    for d in range(rank):
        # Removing a column at its diagonal entry leaves a projector of one rank less.
        pivot = 0
        for i in range(n):
            if rest[i, i] > rest[pivot, pivot]:
                pivot = i
        column = copy(rest, True)[pivot : pivot + 1]
        row = copy(rest[pivot : pivot + 1], False)
        gemm(-1.0 / row[0, pivot], column, True, row, False, 1.0, rest)
        visibility = _visibility(t, z, column, rank, changes)
        if visibility > 0.0:
            add(directions[d : d + 1], 1.0 / visibility, column)
    return directions


@Compiled
def _slope(direction: Vector, solution: Matrix) -> float:
    """Return the product of a direction and r₀."""
    total = 0.0
    for i in range(direction.size):
        total += direction[i] * solution[0, direction.size + i]
    return total


@Compiled
def flat_modes(
    t: Matrix, q: Matrix, z: Matrix, first: Matrix, gains: Stack, directions: Matrix
) -> Stack:
    """Return the solutions for c₀ along each direction, after making the directions conjugate."""
    (rank, n), (dates, variables) = directions.shape, gains.shape[:2]
    modes = np.zeros((rank, dates, 2 * n + variables))
    for d in range(rank):
        intercepts, direction = np.zeros((dates, n)), directions[d : d + 1]
        add(intercepts, 1.0, direction)
        mode = smooth(t, q, z, first, gains, intercepts, np.zeros((dates, variables)))
        for earlier in range(d):
            slope = _slope(directions[earlier], mode)
            add(mode, slope, modes[earlier])
            add(direction, slope, directions[earlier : earlier + 1])
        curvature = -_slope(directions[d], mode)
        scale = 1.0 / math.sqrt(curvature) if curvature > _UNSEEN else 0.0
        add(modes[d], scale, mode)
        for i in range(n):
            directions[d, i] *= scale
    return modes


@Compiled
def flatten(solution: Matrix, directions: Matrix, modes: Stack) -> None:
    """Add to a solution the modes that make D'r₀ zero."""
    for d in range(directions.shape[0]):
        add(solution, _slope(directions[d], solution), modes[d])
