"""A system whose shocks are rotated by a uniform orthogonal matrix."""

import copy
import functools
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.dependence import generic_values
from pymc_sysprior._compat.models import current_model
from pymc_sysprior.estimation import zeros as restrictions
from pymc_sysprior.estimation.additions import WEIGHT_SUFFIXES, add_weight, adding, dimension
from pymc_sysprior.kernels.factors import gram_schmidt
from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.marks import StandardNormal
from pymc_sysprior.priors.operands import check_variables
from pymc_sysprior.statistics.arguments import check_system
from pymc_sysprior.systems.inputs import named_axis
from pymc_sysprior.systems.multivariate import VAR, StateSpace

Rotatable = TypeVar("Rotatable", VAR, StateSpace)
_SUFFIXES = ("", "_normals", "_other_normals", "_impact", *WEIGHT_SUFFIXES)


def rotate(
    name: str,
    system: Rotatable,
    *,
    shocks: str | Iterable[str],
    zeros: Any = None,
    volume: str = "responses",
    model: pm.Model | None = None,
) -> Rotatable:
    """Return the system with its shocks rotated by a uniform orthogonal matrix.

    The impact matrix B becomes B·Q. That leaves the likelihood as it is, so only the system priors
    on the result, such as signs of its responses, tell the shocks apart. Even the sign of a shock
    is open until one of them fixes it.

    The model gains Q as the Deterministic ``name``, and the named shocks' columns of B·Q as
    ``<name>_impact``. The free variables behind them are ``<name>_normals`` and, for the shocks
    with no name, ``<name>_other_normals``.

    Parameters
    ----------
    name : str
    system : VAR or StateSpace
    shocks : str or list of str
        Names for the first few shocks. Statistics show just those, but totals such as a variance
        count all.
    zeros : list of tuple, optional
        Responses that are exactly zero: ``(variable, shock)`` on impact, or ``(variable, shock,
        horizon)``. The horizon ``"long_run"`` means the sum over all horizons, which for a VAR is
        (I − ΣAᵢ)⁻¹B·Q whatever its roots. Each entry may be a list. Of n shocks one can take
        n − 1 zeros, the next n − 2, and so on. Their volume weight becomes the system prior
        ``<name>_weight``.
    volume : {"responses", "structural"}
        Where the prior is conditioned on the zeros. ``"responses"`` is the limit of ever tighter
        normal priors on those responses. ``"structural"`` is the volume among a VAR's structural
        coefficients, as in Arias, Rubio-Ramírez and Waggoner, and depends on the data's units.
    model : pm.Model, optional
        By default, the model in context.

    Returns
    -------
    VAR or StateSpace

    See Also
    --------
    bvar : A VAR that `sample_smc` draws from its exact posterior.
    narrative : Restrictions on the shocks at given dates.

    References
    ----------
    Arias, Rubio-Ramírez and Waggoner (2018), Inference based on structural vector autoregressions
    identified with sign and zero restrictions.

    Examples
    --------
    >>> var = sysprior.VAR([0.5 * np.eye(3)], variables=["output", "prices", "rate"])
    >>> with pm.Model():
    ...     svar = sysprior.rotate("rotation", var, shocks="policy", zeros=[("output", "policy")])
    ...     rate = sysprior.impulse_response(svar, 2, variable="rate", shock="policy")
    ...     _ = sysprior.potential("tightening", rate, lower=0)
    >>> sysprior.impulse_response(svar, 2).type.shape
    (3, 3, 1)
    """
    model = current_model(model, "rotate", root=False)
    with adding(name, _SUFFIXES, model, "rotate"):
        names = _check(system, shocks, model.root)
        stated = restrictions.read_zeros(zeros, system, names)
        _check_volume(volume, system, stated)
        n, count = system.impact.type.shape[-1], len(names)
        unnamed = tuple(f"{name}_unnamed{j}" for j in range(count, n))

        variable = dimension("variable", system.variables, name, model)
        shock = dimension("shock", names, name, model)
        before = dimension("original_shock", system.all_shocks, name, model)
        after = dimension("rotated_shock", names + unnamed, name, model) if unnamed else shock
        normals = pm.Normal(f"{name}_normals", shape=(count, n), dims=(shock, before))
        normals = StandardNormal(functools.partial(relabel, exactly=not stated))(normals)
        if stated:
            rows, log_weight = restrictions.restricted_rows(system, normals, stated)
            _check_independent(rows)
        else:
            rows = gram_schmidt(normals)
        whole = rows
        if unnamed:
            others = StandardNormal()(pm.Normal(f"{name}_other_normals", shape=(n - count, n)))
            whole = gram_schmidt(_join([rows, others], 0))
        pm.Deterministic(name, whole.mT, dims=(before, after))

        impact = product(system.impact, rows.mT)
        if isinstance(system, VAR):
            # Without rounding, a bound of zero on the same response always holds.
            free = np.ones(impact.type.shape)
            for zero in stated:
                free[zero.variable, zero.shock] *= zero.horizon != 0
            impact = impact * free if stated else impact
            impact = pm.Deterministic(f"{name}_impact", impact, dims=(variable, shock))
        else:
            seen = product(system.design, impact)
            pm.Deterministic(f"{name}_impact", seen, dims=(variable, shock))
        rotated = copy.copy(system)
        vars(rotated).pop("companion", None)
        rotated.shocks, rotated.unnamed_shocks = names, unnamed
        rotated.axes = system.axes | {"shock": named_axis("shock", names + unnamed)}
        rotated.impact = rotated._named_impact = impact
        if unnamed:
            rotated.impact = _join([impact, product(system.impact, whole[count:].mT)], 1)
        if stated:
            if volume == "structural":
                log_weight += restrictions.log_structural_volume(system, rotated.impact, stated)
            add_weight(name, log_weight, model)
    return rotated


def _join(parts: Sequence[Variable], axis: int) -> TensorVariable:
    shape = list(parts[0].type.shape)
    shape[axis] = sum(part.type.shape[axis] for part in parts)
    return pt.specify_shape(pt.concatenate(parts, axis), shape)


def _check(system: Any, shocks: Any, model: pm.Model) -> tuple[str, ...]:
    """Return the names of the shocks."""
    check_system(system)
    if not isinstance(system, VAR | StateSpace):
        raise TypeError(
            f"`rotate` takes a VAR or a StateSpace, not {type(system).__name__}, whose shocks have "
            "their meaning already."
        )
    if system.broadcast(pt.zeros(())).ndim:
        raise ValueError("`rotate` takes one system, not a batch. Rotate each member on its own.")
    check_variables(system.impact, "system", model)
    if not np.iterable(shocks):
        raise TypeError(f"`shocks` must be a list of names, got {shocks!r}.")
    names, n = named_axis("shock", shocks).names or (), system.impact.type.shape[-1]
    if not 0 < len(names) <= n:
        raise ValueError(f"`shocks` must name between 1 and {n} shocks, but is {list(names)}.")
    return names


def _check_volume(volume: Any, system: VAR | StateSpace, zeros: list) -> None:
    if not isinstance(volume, str) or volume not in ("responses", "structural"):
        raise ValueError(f"`volume` must be 'responses' or 'structural', not {volume!r}.")
    square = isinstance(system, VAR) and len(system.variables) == len(system.all_shocks)
    if volume == "structural" and not (zeros and square):
        raise ValueError(
            "`volume='structural'` weighs the `zeros` of a VAR with a shock for each variable. "
            "Leave it out."
        )


def _check_independent(rows: TensorVariable) -> None:
    if not any(np.isfinite(x).all() for (x,) in generic_values([rows])):
        raise ValueError(
            "The zeros are not independent: one of them always holds, follows from the others, or "
            "is of a long-run response that does not exist. Drop it."
        )


def relabel(normals: np.ndarray, rng: np.random.Generator, *, exactly: bool) -> np.ndarray:
    """Propose other signs and another order of the shocks, or new shocks altogether.

    The rows are L·Q, with L triangular and independent of Q, so L is drawn afresh. With zeros Q
    depends on other parameters too: then only the rows' lengths are, and an order is approximate.
    """
    size, count, n = normals.shape
    if exactly:
        columns, triangle = np.linalg.qr(normals.swapaxes(1, 2))
        rows = columns.swapaxes(1, 2) * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[..., None]
        lengths = np.sqrt(rng.chisquare(n - np.arange(count), (size, count)))
        factor = np.tril(rng.standard_normal((size, count, count)), -1)
    else:
        rows = normals / np.linalg.norm(normals, axis=2, keepdims=True)
        lengths, factor = np.sqrt(rng.chisquare(n, (size, count))), np.zeros((size, count, count))
    factor[:, range(count), range(count)] = lengths
    # Each draw keeps its labels, changes those of two shocks, changes all, or is replaced.
    kind, order = rng.integers(4, size=size), np.tile(np.arange(count), (size, 1))
    shuffled = rng.permuted(order, axis=1)
    chosen = shuffled < np.array([0, 2, count, 0])[kind, None]
    keys = np.where(chosen, rng.random((size, count)), order + 1.0)
    places = np.argsort(np.where(chosen, order - count, order), axis=1)
    np.put_along_axis(order, places, np.argsort(keys, axis=1), axis=1)
    signs = np.where(chosen, rng.choice([-1.0, 1.0], (size, count)), 1.0)
    proposed = factor @ (signs[..., None] * np.take_along_axis(rows, order[..., None], axis=1))
    return np.where((kind == 3)[:, None, None], rng.standard_normal(normals.shape), proposed)
