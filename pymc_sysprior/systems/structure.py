"""What holds for a system's transition at all values of its parameters.

The number of unit roots is part of the model. It is fixed when the system is built, so that
nothing jumps when an estimated root comes near 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from pytensor.tensor import TensorVariable
from scipy.sparse.csgraph import connected_components

from pymc_sysprior._compat.probes import probe
from pymc_sysprior.kernels.solve.roots import TINY, UNIT_ROOT_MARGIN
from pymc_sysprior.systems.sparsity import generic_values

# How far from the circle a unit root may come out of a numerical solution. An estimated root is
# never that close at all probes, which are hundredths apart.
_SOLVER_ERROR = 1e-9
# The error of a root of fixed numbers, in multiples of what rounding them once would cause. They
# often come out of a few products and an inverse.
_ROUNDINGS = 100
# Rounding splits a root of multiplicity k by the k-th root of its error: 0.004 for k = 6.
_NEIGHBORHOOD = 0.02
# A frequency is that of a unit root within this many times the splitting seen at the probes, which
# varies from point to point, and at least within the error of a frequency in single precision.
_SAFETY, _FINEST = 30, 2e-7
# Larger entries overflow in the squares of an eigenvalue solver.
_LARGEST_ENTRY = 1e100


@dataclass(frozen=True, eq=False)
class UnitRoots:
    """The roots that lie on the unit circle whatever the parameters are.

    Attributes
    ----------
    count : ndarray
        A scalar, or a number for each member of the batch if they differ.
    frequencies : tuple of float
        Their distinct frequencies from 0 to π; for one that is estimated, a typical value.
    resolution : float
        How far rounding may move a computed frequency.
    known : bool
        False if the system had no finite transition at any probe, so that none was found.
    """

    count: np.ndarray
    frequencies: tuple[float, ...] = ()
    resolution: float = 0.0
    known: bool = True

    def __bool__(self) -> bool:
        return bool(self.count.any())

    @cached_property
    def tensor(self) -> TensorVariable:
        """The count as one variable, so that all statistics of a system state one condition."""
        return pt.constant(self.count)


def _companion(lags: np.ndarray) -> np.ndarray:
    n, size = lags.shape
    return np.vstack([lags, np.eye(size - n, size)])


def _unit_roots(transition: np.ndarray, exact: bool) -> list[np.ndarray]:
    """Return each distinct unit root as the cluster into which rounding has split it.

    A cluster's mean and its characteristic polynomial are accurate, though its members are not.
    """
    # SciPy casts the scales to integers along with the permutation, and warns if they are huge.
    with np.errstate(invalid="ignore"):
        balanced = scipy.linalg.matrix_balance(transition)[0]
    values, left, right = scipy.linalg.eig(balanced, left=True)
    terms = (np.abs(left) * (np.abs(balanced) @ np.abs(right))).sum(axis=0)
    conditions = terms / np.maximum(np.abs((left.conj() * right).sum(axis=0)), TINY)
    errors = np.clip(_ROUNDINGS * np.spacing(1.0) * conditions, UNIT_ROOT_MARGIN, _SOLVER_ERROR)
    pending, clusters = list(np.flatnonzero(np.abs(np.abs(values) - 1) < _NEIGHBORHOOD)), []
    while pending:
        distances = np.abs(values - values[pending[0]])
        near = sorted((i for i in pending if distances[i] < _NEIGHBORHOOD), key=distances.item)
        taken = pending[:1]
        for members in (near[:size] for size in range(len(near), 0, -1)):
            error = errors[members].max() if exact else _SOLVER_ERROR
            centre = values[members].mean()
            if abs(abs(centre) - 1) <= error and (
                np.abs(np.poly(values[members] - centre)[1:]).max() <= error
            ):
                clusters.append(values[taken := members])
                break
        pending = [i for i in pending if i not in taken]
    return clusters


def find_unit_roots(lags: TensorVariable, solved: bool) -> UnitRoots:
    """Count the unit roots of ``[A₁ … Aₚ]``; ``solved`` says that a numerical solver made it."""
    points = [x for (x,) in probe([lags], where=lambda x: bool(np.isfinite(x[0]).any()))]
    exact, core = len(points) == 1 and not solved, lags.type.shape[-2:]
    counts = np.full(points[0].shape[:-2] if points else (), np.inf)
    clusters: dict[tuple[int, ...], list[np.ndarray]] = {}
    splitting = 0.0
    for member in np.ndindex(counts.shape):
        for point in points:
            if counts[member] == 0 or not (np.abs(point[member]) < _LARGEST_ENTRY).all():
                continue
            found = _unit_roots(_companion(point[member].reshape(core)), exact)
            splitting = max([splitting, *(np.abs(x - x.mean()).max() for x in found)])
            if sum(map(len, found)) < counts[member]:
                counts[member], clusters[member] = sum(map(len, found)), found
    known = np.isfinite(counts)
    if not counts[known].any():
        return UnitRoots(np.zeros((), int), known=bool(known.any()))
    if len(set(counts[known].flat)) == 1 or None in lags.type.shape:
        counts = counts[known].min()
    resolution = max(_SAFETY * splitting, _FINEST)
    angles = np.sort([abs(np.angle(x.mean())) for found in clusters.values() for x in found])
    distinct = angles[np.diff(angles, prepend=-np.inf) > resolution]
    count = np.where(np.isfinite(counts), counts, 0).astype(int)
    return UnitRoots(count, tuple(distinct.tolist()), resolution)


def _chain(ones: np.ndarray, possible: np.ndarray, block: list[int]) -> list[int] | None:
    """Return a block's states from lag 0 on, if all but one are just the lag of another."""
    inner = np.ix_(block, block)
    lagging = (possible[inner].sum(axis=1) == 1) & ones[inner].any(axis=1)
    if (~lagging).sum() != 1:
        return None
    follower = {ones[inner][i].argmax(): i for i in np.flatnonzero(lagging)}
    chain = [lagging.argmin()]
    while len(chain) < len(block) and chain[-1] in follower:
        chain.append(follower[chain[-1]])
    return [block[i] for i in chain] if len(chain) == len(block) else None


def find_autoregressions(transition: TensorVariable) -> list[TensorVariable]:
    """Return the coefficients of each estimated AR that is a block of the transition.

    A block is a set of states that feed back into each other, so its roots are roots of the whole.
    It is an AR if it is a companion matrix, with the coefficients in a row or in a column. One with
    a unit root by construction is left out, since it is never stationary.
    """
    n = transition.type.shape[-1]
    points = [x.reshape(-1, n, n) for (x,) in generic_values([transition])]
    if len(points) < 2 or not np.isfinite(points).all() or not points[0].size:
        return []
    values = np.concatenate(points)
    possible, ones = (values != 0).any(axis=0), (values == 1).all(axis=0)
    found, (count, blocks) = [], connected_components(possible, connection="strong")
    for block in (np.flatnonzero(blocks == label).tolist() for label in range(count)):
        if chain := _chain(ones, possible, block):
            index = np.full(len(chain), chain[0]), np.array(chain)
        elif chain := _chain(ones.T, possible.T, block):
            index = np.array(chain), np.full(len(chain), chain[0])
        else:
            continue
        if can_become_stationary(np.array(points)[(..., *index)]):
            found.append(transition[(..., *index)])
    return found


def can_become_stationary(phi: np.ndarray) -> bool:
    """Tell whether an AR at probes, ``(point, member, lag)``, is estimated and not integrated."""
    if len(phi) < 2 or not np.isfinite(phi).all() or not np.ptp(phi, axis=0).any():
        return False
    members = phi.swapaxes(0, 1)
    return not any(all(_unit_roots(_companion(x[None]), exact=False) for x in m) for m in members)
