"""One step of calibration: new corrections from draws made under the present ones.

The corrections are chosen together, so that the reweighted draws give every spline the mean that
it has under its target. That is a convex problem, whose solution divides each stated density by
the density that all other priors induce. A target that the draws do not cover is approached
through one that lies part of the way to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import logsumexp, ndtr, ndtri

from pymc_sysprior.checks.corrections import Correction, Warp, spline_basis
from pymc_sysprior.evidence.estimates import weight_size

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

    def objective(v: np.ndarray) -> float:
        rough = v @ penalty @ v + ridge * np.sum((v - start) ** 2)
        return logsumexp(basis @ v - offset) - means @ v + rough / 2

    values, level = start, objective(start)
    for _ in range(_NEWTON_STEPS):
        logs = basis @ values - offset
        weights = np.exp(logs - logsumexp(logs))
        reached = weights @ basis
        centred = (basis - reached) * np.sqrt(weights)[:, None]
        gradient = reached - means + penalty @ values + ridge * (values - start)
        hessian = centred.T @ centred + penalty + ridge * np.eye(len(start))
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-14)[0]
        if gradient @ step < 1e-8:
            break
        for size in 0.5 ** np.arange(30):
            if (new := objective(values - size * step)) <= level - 0.1 * size * gradient @ step:
                values, level = values - size * step, new
                break
        else:
            break
    return values
