"""The record of a system's structure: its unit roots, and the ARs among its blocks.

A block is a set of states that feed back into each other, so its roots are roots of the whole. Its
unit roots can be counted once and for all unless it reads a switch or a discrete variable, or only
data. The count is an upper bound: `kernels.solve.roots` confirms each unit root at each point.
"""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable
from scipy.sparse.csgraph import connected_components

from pymc_sysprior._compat.dependence import Dependence, dependence
from pymc_sysprior.exceptions import InputWarning, ModelWarning, warn
from pymc_sysprior.kernels.linalg import CANCELLED
from pymc_sysprior.kernels.solve.roots import unit_roots_of

# The relative precision of coefficients that a solver or a formula has computed, of numbers in
# single precision, and of numbers that the user has rounded but states to have unit roots.
_COMPUTED, _SINGLE, _TYPED = 1e-11, 2e-7, 1e-5
# At other parameters, as near the edge of determinacy, the errors may be this many times larger.
_ELSEWHERE = 100
# A frequency is that of a unit root within this many times the splitting of repeated roots, which
# varies from point to point, and at least within the error of a frequency in single precision.
_SAFETY, _FINEST = 30, 2e-7
# Unit roots that are nearer to each other than this are one root that rounding has split.
_SAME_ROOT = 1e-5


@dataclass(frozen=True)
class Structure:
    """What holds for a system's transition at all values of its parameters.

    Attributes
    ----------
    unit_roots : int
        The most roots that lie on the unit circle by construction. There are fewer at a point at
        which a switch, new data or an intervention has moved some off it.
    precision : float
        The relative error of the coefficients, within which a root is on the circle.
    frequencies : tuple of float
        The unit roots' distinct frequencies from 0 to π; for one that is estimated, a typical one.
    resolution : float
        How far rounding may move a computed frequency.
    doubt : str
        Why the unit roots could not be counted, if they could not and were not stated.
    spare : int
        How many of the ``unit_roots`` only other data would put on the circle.
    """

    unit_roots: int = 0
    precision: float = CANCELLED
    frequencies: tuple[float, ...] = ()
    resolution: float = 0.0
    doubt: str = ""
    spare: int = 0

    def __str__(self) -> str:
        if self.doubt:
            return f"Unit roots: unknown, as {self.doubt}. State them with `unit_roots=`."
        more = f", and up to {self.unit_roots} with other data" if self.spare else ""
        return f"Unit roots: {self.unit_roots - self.spare}{more}"


def _stacked(lags: TensorVariable) -> Dependence:
    """Return the dependence of ``[A₁ … Aₚ]``, with one axis of members for the values alone."""
    found, core = dependence(lags), lags.type.shape[-2:]
    values = [x.reshape(-1, *core).copy() for x in found.values]
    return Dependence(values, *(x.reshape(-1, *core).any(axis=0) for x in found[1:]))


def _blocks(possible: np.ndarray) -> list[np.ndarray]:
    """Return the states of each block of a square matrix, leaving out those on no cycle."""
    count, labels = connected_components(possible, connection="strong")
    blocks = (np.flatnonzero(labels == label) for label in range(count))
    return [x for x in blocks if possible[np.ix_(x, x)].any()]


def _common_unit_roots(points: list[np.ndarray], precision: float) -> list[np.ndarray]:
    """Return each member's unit roots, at the point at which it exists and has the fewest."""
    members = zip(*(unit_roots_of(x, precision) for x in points), strict=True)
    found = ([x for x in member if x is not None] for member in members)
    return [min(x, key=len) for x in found if x]


def _count(roots: list[np.ndarray]) -> int:
    return max(map(len, roots), default=0)


def _has_single_precision(values: np.ndarray) -> bool:
    """Tell whether an entry fills most of the 24 bits of a float32, and no more."""
    fractions = np.frexp(values[np.isfinite(values)])[0]
    return bool(((fractions * 2**24 % 1 == 0) & (fractions * 2**12 % 1 != 0)).any())


def check_unit_roots(stated: Any, n_states: int) -> int | None:
    """Check the argument ``unit_roots``."""
    if stated is None:
        return None
    if isinstance(stated, bool) or not isinstance(stated, numbers.Integral):
        raise TypeError(f"`unit_roots` must be a whole number or None, got {stated!r}.")
    if not 0 <= int(stated) <= n_states:
        raise ValueError(
            f"`unit_roots` must be between 0 and {n_states}, the system's number of roots, but is "
            f"{stated}."
        )
    return int(stated)


def read_structure(lags: TensorVariable, solved: bool, kink: bool, stated: int | None) -> Structure:
    """Read the structure of ``[A₁ … Aₚ]``.

    ``solved`` says that a numerical solver made it, and ``kink`` that it did so from coefficients
    with a kink which the graph does not show.
    """
    (n, size), (points, possible, parameters, data, abrupt) = lags.type.shape[-2:], _stacked(lags)
    abrupt |= kink & parameters
    if not points:
        if stated is None and not abrupt.any():
            return Structure(doubt="the system has no solution")
        doubt = "the system has no solution at any point tried around the centres of its priors"
        most, doubt = (size, doubt) if stated is None else (stated, "")
        return Structure(most, _ELSEWHERE * _COMPUTED, (0.0,), _FINEST, doubt)

    # Each root of a block that reads something abrupt, or only data, may be a unit root.
    unknown, settable, varies, fixed = 0, 0, (parameters | data).any(), np.ones((n, size))
    for block in _blocks(np.vstack([possible, np.eye(size - n, size, dtype=bool)])):
        inner = np.ix_(block[block < n], block)
        if abrupt[inner].any():
            unknown += len(block)
            for x in points:
                x[(slice(None), *inner)] *= 0
        elif data[inner].any() and not parameters[inner].any():
            settable, fixed[inner] = settable + len(block), 0
    precision = _COMPUTED if solved or varies else CANCELLED
    roots = _common_unit_roots(points, precision)
    if stated is not None and stated > _count(roots) and not varies:
        roots = _common_unit_roots(points, precision := _TYPED)
    elif stated != _count(roots) and _has_single_precision(points[0]):
        coarse = _common_unit_roots(points, _SINGLE)
        if _count(coarse) > _count(roots):
            roots, precision = coarse, _SINGLE
            warn(
                "The coefficients have single precision, in which a root cannot be told from a "
                "unit root, so it counts as one. Pass float64 numbers, or state `unit_roots=`.",
                InputWarning,
            )
    if stated is not None:
        _compare(stated, _count(roots), varies, bool(unknown or data.any()))
    spare = 0
    if settable and stated is None:
        others = _common_unit_roots([x * fixed for x in points], precision)
        spare = max(_count(others) + settable - _count(roots), 0)
    count = _count(roots) + unknown + spare if stated is None else stated
    if not count:
        return Structure()
    doubt = "a root depends on a switch or a discrete variable" * (stated is None and unknown > 0)
    gaps = np.concatenate([[0], *(np.r_[abs(abs(x) - 1), _near(x) / 2] for x in roots)])
    resolution = max(_SAFETY * gaps.max(), _FINEST)
    angles = np.sort(np.abs(np.angle(np.concatenate([*roots, [1] * (count > _count(roots))]))))
    frequencies = tuple(angles[np.diff(angles, prepend=-np.inf) > resolution].tolist())
    precision = max(precision, _ELSEWHERE * _COMPUTED * varies)
    return Structure(count, precision, frequencies, resolution, doubt, spare)


def _near(roots: np.ndarray) -> np.ndarray:
    distances = np.abs(roots[:, None] - roots)
    return distances[distances < _SAME_ROOT]


def _compare(stated: int, found: int, varies: bool, changeable: bool) -> None:
    """Refuse a stated number of unit roots that the definition contradicts."""
    if stated < found or (stated > found and not varies):
        raise ValueError(
            f"`unit_roots` is {stated}, but the system has {found} on the unit circle. Correct the "
            "number or the coefficients, or leave `unit_roots` out."
        )
    if stated > found and not changeable:
        warn(
            f"`unit_roots` is {stated}, but the system has {found} on the unit circle at all "
            "values of its parameters. An estimated root counts only where it is exactly on the "
            "circle, as after `pm.do`.",
            ModelWarning,
        )


def _chain(ones: np.ndarray, possible: np.ndarray, block: np.ndarray) -> np.ndarray | None:
    """Return a block's states from lag 0 on, if all but one are just the lag of another."""
    inner = np.ix_(block, block)
    lagging = (possible[inner].sum(axis=1) == 1) & ones[inner].any(axis=1)
    if (~lagging).sum() != 1:
        return None
    follower = {ones[inner][i].argmax(): i for i in np.flatnonzero(lagging)}
    chain = [lagging.argmin()]
    while len(chain) < len(block) and chain[-1] in follower:
        chain.append(follower[chain[-1]])
    return block[chain] if len(chain) == len(block) else None


def find_autoregressions(transition: TensorVariable) -> list[TensorVariable]:
    """Return the coefficients of each estimated AR that is a block of the transition.

    A block is an AR if it is a companion matrix, with the coefficients in a row or in a column. One
    that has or may have a unit root by construction is left out, since it need not be stationary.
    """
    points, possible, parameters, data, abrupt = _stacked(transition)
    if len(points) < 2 or not np.isfinite(points).all() or not points[0].size:
        return []
    found, ones = [], (np.concatenate(points) == 1).all(axis=0) & ~(data | abrupt)
    for block in _blocks(possible):
        if (chain := _chain(ones, possible, block)) is not None:
            index = np.full(len(chain), chain[0]), chain
        elif (chain := _chain(ones.T, possible.T, block)) is not None:
            index = chain, np.full(len(chain), chain[0])
        else:
            continue
        phi = [x[(slice(None), *index)][:, None] for x in points]
        estimated = parameters[index].any() and np.ptp(phi, axis=0).any()
        if estimated and not abrupt[index].any() and not _count(_common_unit_roots(phi, _SINGLE)):
            found.append(transition[(..., *index)])
    return found
