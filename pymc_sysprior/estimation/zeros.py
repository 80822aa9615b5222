"""Responses that are exactly zero: the rotations that have them, and their volume weights.

A zero is a linear restriction F·q = 0 on a column q of the rotation. Columns are drawn in turn,
each uniformly from the unit vectors that are orthogonal to its rows F and to the columns before it
(Arias, Rubio-Ramírez and Waggoner 2018). That is not yet the uniform rotation given the zeros. The
weight that makes it so is the density at zero of F·q, for a q that is orthogonal to those columns
alone.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import gammaln

from pymc_sysprior.estimation.normal_inverse_wishart import log_determinant
from pymc_sysprior.kernels.factors import cholesky, gram_schmidt
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.responses import propagate
from pymc_sysprior.statistics.arguments import as_horizon, select
from pymc_sysprior.statistics.responses import long_run_response
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.multivariate import VAR

_FORM = (
    "`zeros` is a list of (variable, shock) for a zero on impact, or of (variable, shock, horizon)"
)


class Zero(NamedTuple):
    """Positions, and a horizon that is None for the long run."""

    variable: int
    shock: int
    horizon: int | None


def read_zeros(zeros: Any, system: System, shocks: tuple[str, ...]) -> list[Zero]:
    """Check the user's zeros, and that each shock can take its own."""
    if zeros is None:
        return []
    if isinstance(zeros, str | Mapping) or not np.iterable(zeros):
        raise TypeError(f"{_FORM}; got {zeros!r}.")
    found: list[Zero] = []
    for entry in zeros:
        if not isinstance(entry, tuple | list) or len(entry) not in (2, 3):
            raise TypeError(f"{_FORM}; it holds {entry!r}.")
        variable, shock, horizons = (*entry, 0)[:3]
        try:
            rows = select(variable, system.variables, "variable", False).positions
            columns = select(shock, shocks, "shock", False).positions
        except ValueError as error:
            raise ValueError(f"{error} {_FORM}.") from None
        for horizon in np.ravel(np.array(horizons, dtype=object)):
            found += [Zero(i, j, _horizon(system, horizon)) for i in rows for j in columns]
    found = list(dict.fromkeys(found))
    n = system.impact.type.shape[-1]
    for rank, j in enumerate(drawing_order(found, len(shocks))):
        if (count := sum(zero.shock == j for zero in found)) > n - 1 - rank:
            raise ValueError(
                f"The shock {shocks[j]!r} has {count} zeros, and can take at most {n - 1 - rank}. "
                f"Of {n} shocks one can take {n - 1}, the next {n - 2}, and so on. Drop some "
                "zeros, or state them as narrow densities with `potential`."
            )
    return found


def _horizon(system: System, horizon: Any) -> int | None:
    if horizon == "long_run" or (isinstance(horizon, numbers.Real) and horizon == np.inf):
        return None
    if isinstance(horizon, str):
        raise ValueError(f"The horizon of a zero is a whole number or 'long_run', not {horizon!r}.")
    return as_horizon(system, horizon)


def drawing_order(zeros: Sequence[Zero], count: int) -> list[int]:
    """Return the shocks, from the one with the most zeros to the one with the fewest."""
    return sorted(range(count), key=lambda j: -sum(zero.shock == j for zero in zeros))


def _responses(system: System, impact: TensorVariable, zeros: Sequence[Zero]) -> dict[Any, Any]:
    """Return the matrix of responses at each horizon up to the zeros' last, and in the long run."""
    n, last = impact.type.shape[-2], max(zero.horizon or 0 for zero in zeros)
    found: dict[int | None, TensorVariable] = {0: product(system.design[:, :n], impact)}
    if last:
        paths = propagate(system.lags, impact, system.design, last + 1)
        found |= {h: paths[h] for h in range(1, last + 1)}
    if any(zero.horizon is None for zero in zeros):
        if isinstance(system, VAR):
            # As is usual for a VAR, this is taken to hold whatever the roots are.
            total = system.lags.reshape((n, system.order, n)).sum(axis=1)
            found[None] = solve(np.eye(n) - pt.specify_shape(total, (n, n)), impact)
        else:
            found[None] = long_run_response(system)
    return found


def _stack(rows: Sequence[TensorVariable]) -> TensorVariable:
    return pt.specify_shape(pt.stack(rows), (len(rows), rows[0].type.shape[0]))


def restricted_rows(
    system: System, normals: TensorVariable, zeros: Sequence[Zero]
) -> tuple[TensorVariable, TensorVariable]:
    """Map a row of normals for each shock to orthonormal rows; also return the log weight."""
    count, n = normals.type.shape
    responses, log_weight = _responses(system, system.impact, zeros), pt.constant(np.float64(0))
    rows: dict[int, TensorVariable] = {}
    for j in drawing_order(zeros, count):
        own = [responses[zero.horizon][zero.variable] for zero in zeros if zero.shock == j]
        basis = gram_schmidt(_stack([*rows.values(), *own, normals[j]]))
        if own:
            # A uniform unit vector in d dimensions has this density at zero in z of them.
            d, z = n - len(rows), len(own)
            at_zero = gammaln(d / 2) - gammaln((d - z) / 2) - z * np.log(np.pi) / 2
            lengths = (basis[len(rows) : -1] * _stack(own)).sum(axis=-1)
            log_weight += at_zero - pt.log(lengths).sum()
        rows[j] = basis[-1]
    return _stack([rows[j] for j in range(count)]), log_weight


def log_structural_volume(
    system: System, impact: TensorVariable, zeros: Sequence[Zero]
) -> TensorVariable:
    """Return log √det JJ', with J the Jacobian of the zeros in the structural parameters.

    With G(L)yₜ = εₜ the responses are Θ = G⁻¹, so dΘ = −Θ·dG·Θ.
    """
    responses, n = _responses(system, impact, zeros), len(system.variables)
    gradients = []
    for i, j, horizon in zeros:
        parts = []
        for lag in range(system.order + 1):
            pairs: list[tuple[Any, Any]] = [(None, None)]
            if horizon is not None:
                pairs = [(s, horizon - lag - s) for s in range(horizon - lag + 1)]
            terms = [responses[s][i][:, None] * responses[t][:, j] for s, t in pairs]
            parts.append(sum(terms, pt.constant(np.zeros((n, n)))).ravel())
        gradients.append(pt.specify_shape(pt.concatenate(parts), n * n * len(parts)))
    jacobian = _stack(gradients)
    return log_determinant(cholesky(product(jacobian, jacobian.mT)))
