"""The smooth functions that `calibrate` adds to stated log densities, and how they are fitted.

Each is a cubic spline in a warped statistic. They are chosen together, so that the reweighted
draws give every spline the mean that it has under its target. That is a convex problem, whose
solution divides each stated density by the density that all other priors induce. A target that the
draws do not cover is approached through one that lies part of the way to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate
import scipy.linalg
from scipy.optimize import minimize
from scipy.special import logsumexp, ndtr, ndtri, softmax

from pymc_sysprior.draws.estimates import weight_size

_TINY, _HUGE = np.float64(1e-100), np.float64(1e100)
# The probabilities at which distributions are represented by their quantiles.
LEVELS = (np.arange(4000) + 0.5) / 4000

# The shares of the way to the targets that are tried in turn, down to 0.4%.
_FRACTIONS = 0.65 ** np.arange(14)
# A step whose weights keep less of the effective size is fitted to too few draws.
_LEAST_EFFICIENCY = 0.15
# The share of a target that draws must span for a detailed spline: when stalled, and otherwise.
_LEAST_COVERED, _WELL_COVERED = 0.3, 0.95
_CUBIC_LEVELS = np.array([0.005, 0.2, 0.8, 0.995])
# If a spline's weighted mean stays further from its target, the draws cannot reach that.
_LARGEST_MISMATCH = 0.02
_NEWTON_STEPS = 40
# The precision of the third differences of a spline's values, in units of one draw.
_SMOOTHING = 4.0
# Keeps the constant of each spline, which the weights do not identify, where it was.
_RIDGE = 0.02


@dataclass(frozen=True)
class Warp:
    """Maps a statistic's support onto the real line, so that power laws become straight lines."""

    lower: float
    upper: float
    centre: float
    scale: float

    def __call__(self, value: Any, xp: Any = np) -> Any:
        """Return a finite number with a finite gradient, even for NaN or outside the support."""
        lower, upper, centre, scale = map(np.float64, vars(self).values())
        value = xp.where((value > -_HUGE) & (value < _HUGE), value, centre)
        if np.isinf(lower) and np.isinf(upper):
            return xp.arcsinh((value - centre) / scale)
        rising = xp.log(xp.maximum(value - lower, _TINY)) if np.isfinite(lower) else 0
        falling = xp.log(xp.maximum(upper - value, _TINY)) if np.isfinite(upper) else 0
        return rising - falling


def spline_basis(knots: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the matrix that maps values at the knots to a cubic spline's values at points."""
    spline = scipy.interpolate.CubicSpline(knots, np.eye(len(knots)))
    inside = points.clip(knots[0], knots[-1])
    basis, beyond = spline(inside), np.flatnonzero(points != inside)
    basis[beyond] += (points - inside)[beyond, None] * spline(inside[beyond], 1)
    return basis


@dataclass(frozen=True, eq=False)
class Correction:
    """A differentiable function through ``values`` at ``knots``, which are warped.

    Beyond the knots it goes on falling in a straight line, or levels off if it was rising, once it
    has crossed ``span``, the range of the stated density. It is thus bounded above, and cannot make
    a proper prior improper. ``xp=np`` evaluates it on arrays, and ``xp=pt`` builds its graph.
    """

    warp: Warp
    knots: np.ndarray
    values: np.ndarray
    span: tuple[float, float]

    def __call__(self, value: Any, xp: Any = np) -> Any:
        """Evaluate element by element."""
        return self.at_warped(self.warp(value, xp), xp)

    def at_warped(self, warped: Any, xp: Any = np) -> Any:
        """Evaluate at values that are warped already."""
        knots = self.knots
        spline = scipy.interpolate.CubicSpline(knots, self.values)
        inside = xp.clip(warped, knots[0], knots[-1])
        # Truncated powers need no search for the interval, so every back end vectorises them.
        past = xp.maximum(inside[..., None] - knots[:-1], 0)
        cubic = (past * past * past * np.diff(spline.c[0], prepend=0)).sum(axis=-1)
        offset = inside - knots[0]
        total = self.values[0] + offset * (spline.c[2, 0] + offset * spline.c[1, 0]) + cubic
        for end, neighbour, outwards in ((0, 1, -1), (-1, -2, 1)):
            slope = np.float64(outwards * spline(knots[end], 1))
            distance = xp.maximum(outwards * (warped - inside), 0)
            ahead = outwards * (self.span[end] - knots[end])
            reach = np.float64(2 * max(abs(knots[end] - knots[neighbour]), ahead))
            total = total + slope * (distance if slope < 0 else reach * xp.tanh(distance / reach))
        return total


@dataclass(frozen=True, eq=False)
class Goal:
    """A stated distribution, as its warped quantiles at `LEVELS`."""

    warp: Warp
    quantiles: np.ndarray

    def gap(self, values: np.ndarray) -> float:
        """Return how far draws have yet to move, on average and on the warped scale."""
        return float(np.abs(np.quantile(self.warp(values), LEVELS) - self.quantiles).mean())


class Step(NamedTuple):
    """New corrections, and whether the draws were near the stated distributions already."""

    corrections: list[Correction]
    near: bool


def next_step(
    goals: Sequence[Goal], present: Sequence[Correction], values: np.ndarray, stalled: bool
) -> Step | None:
    """Go as far as the draws, one column for each goal, can tell. None if they allow no step.

    ``present`` is empty at first. While much of a goal lies beyond the draws, its spline is a
    single cubic, which extrapolates well. Otherwise, or once such steps have ``stalled``, it is
    detailed, and is fitted to the part of the target that the draws cover.
    """
    warped = [goal.warp(column) for goal, column in zip(goals, values.T, strict=True)]
    own = [np.quantile(column, LEVELS) for column in warped]
    covered = [_covered(x, goal.quantiles).mean() for goal, x in zip(goals, warped, strict=True)]
    for fraction in _FRACTIONS:
        targets, knots = [], []
        for goal, column, quantiles, share in zip(goals, warped, own, covered, strict=True):
            if share > (_LEAST_COVERED if stalled else _WELL_COVERED):
                within = goal.quantiles[_covered(column, goal.quantiles)]
                target, levels = _mixture(quantiles, within, fraction), _knot_levels(len(values))
            else:
                target, levels = quantiles + fraction * (goal.quantiles - quantiles), _CUBIC_LEVELS
            targets.append(target)
            knots.append(_distinct(np.quantile(target, levels)))
        if (fitted := _match(warped, targets, knots, present)) is not None:
            heights, efficiency = fitted
            corrections = [
                Correction(goal.warp, own, height, (goal.quantiles[0], goal.quantiles[-1]))
                for goal, own, height in zip(goals, knots, heights, strict=True)
            ]
            return Step(corrections, fraction == 1 and min(covered) > 0.98 and efficiency > 0.5)
    return None


def _covered(draws: np.ndarray, target: np.ndarray) -> np.ndarray:
    return (target >= draws.min()) & (target <= draws.max())


def _mixture(first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    """Return the quantiles of a mixture, given those of its parts and the share of the second."""
    counts = [len(first), len(second)]
    weights = np.repeat(np.divide([1 - share, share], counts), counts)
    return np.quantile(np.r_[first, second], LEVELS, weights=weights, method="inverted_cdf")


def _knot_levels(count: int) -> np.ndarray:
    """Return the probabilities at which knots lie, with some 15 draws beyond the outermost."""
    line = np.linspace(-1, 1, int(np.clip(0.85 * count ** (1 / 3), 8, 24)))
    return ndtr(ndtri(1 - max(15 / count, 5e-4)) * (0.6 * line + 0.4 * line**3))


def _distinct(knots: np.ndarray) -> np.ndarray:
    return knots[np.diff(knots, prepend=-np.inf) > 1e-4 * np.ptp(knots)]


def _roughness(knots: np.ndarray) -> np.ndarray:
    """Return the penalty on third differences, which leaves a normal density's log alone."""
    differences = np.eye(len(knots))
    for order in (1, 2, 3):
        widths = (knots[order:] - knots[:-order])[:, None] / order
        differences = np.diff(differences, axis=0) / widths
    differences *= widths**3
    # Where knots are spaced very unevenly, no single term may outweigh the draws.
    differences /= np.maximum(1, np.abs(differences).sum(axis=1, keepdims=True) / 8)
    return _SMOOTHING * differences.T @ differences


def _match(
    warped: list[np.ndarray],
    targets: list[np.ndarray],
    knots: list[np.ndarray],
    present: Sequence[Correction],
) -> tuple[list[np.ndarray], float] | None:
    """Return each spline's values and the weights' relative size, unless the weights fail."""
    count = len(warped[0])
    if min(map(len, knots)) < 4:
        return None
    basis = np.hstack([spline_basis(*pair) for pair in zip(knots, warped, strict=True)])
    means = np.hstack([spline_basis(*pair).mean(0) for pair in zip(knots, targets, strict=True)])
    offset, starts = np.zeros(count), [np.zeros(len(own)) for own in knots]
    for i, correction in enumerate(present):
        offset += correction.at_warped(warped[i])
        starts[i] = correction.at_warped(knots[i])
    penalty = scipy.linalg.block_diag(*map(_roughness, knots)) / count
    values = _minimise(basis, offset, means, penalty, np.hstack(starts))
    log_weights = basis @ values - offset
    efficiency = weight_size(log_weights) / count
    mismatch = np.abs(np.exp(log_weights - logsumexp(log_weights)) @ basis - means).max()
    if efficiency < _LEAST_EFFICIENCY or mismatch > _LARGEST_MISMATCH:
        return None
    parts = np.split(values, np.cumsum([len(own) for own in knots])[:-1])
    return [part - part[len(part) // 2] for part in parts], efficiency


def _minimise(
    basis: np.ndarray, offset: np.ndarray, means: np.ndarray, penalty: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Minimise log Σ exp(Bv − offset) − means·v + v'Pv/2, near ``start``, by Newton's method."""
    ridge = _RIDGE / len(basis)

    def objective(v: np.ndarray) -> tuple[float, np.ndarray]:
        logs, rough = basis @ v - offset, v @ penalty @ v + ridge * np.sum((v - start) ** 2)
        gradient = softmax(logs) @ basis - means + penalty @ v + ridge * (v - start)
        return logsumexp(logs) - means @ v + rough / 2, gradient

    def hessian(v: np.ndarray) -> np.ndarray:
        weights = softmax(basis @ v - offset)
        centred = (basis - weights @ basis) * np.sqrt(weights)[:, None]
        return centred.T @ centred + penalty + ridge * np.eye(len(v))

    options = {"gtol": 1e-6, "maxiter": _NEWTON_STEPS, "initial_trust_radius": 30}
    return minimize(
        objective, start, method="trust-exact", jac=True, hess=hessian, options=options
    ).x
