"""A copy of a model in which stationary AR coefficients have no boundary.

The sampler works on the inverse hyperbolic tangents of the partial autocorrelations, which range
over all real numbers exactly when the process is stationary (Barndorff-Nielsen and Schou 1973).
The user's prior is kept, with the Jacobian.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape, SpecifyShape
from scipy.special import comb

from pymc_sysprior._compat.graphs import substitute
from pymc_sysprior._compat.models import ModelCopy, transform_bounds
from pymc_sysprior._compat.ops import INDEXING_OPS, evaluate
from pymc_sysprior.priors.operands import as_tensor, fixed_value
from pymc_sysprior.priors.terms import model_terms
from pymc_sysprior.sampling.feasibility import conditions_of
from pymc_sysprior.sampling.space import Layout

_REARRANGE = (
    *INDEXING_OPS,
    Join,
    MakeVector,
    DimShuffle,
    Reshape,
    SpecifyShape,
    ViewOp,
    DeepCopyOp,
)
_SUFFIX = "_partial_autocorrelation"


def coefficients_from(unbounded: Variable, order: int) -> tuple[Variable, Variable]:
    """Return φ by the Durbin–Levinson recursion, and the log Jacobian of the whole map."""
    partial = pt.tanh(unbounded)
    phi: list[Variable] = []
    for k in range(order):
        last = partial[..., k]
        phi = [*(a - last * b for a, b in zip(phi, reversed(phi), strict=True)), last]
    # Step k has the determinant (1 − r)^⌊k/2⌋ (1 + r)^⌊(k−1)/2⌋, and tanh adds one power to each.
    lag = np.arange(1, order + 1)
    log_minus, log_plus = (np.log(2) - pt.softplus(sign * unbounded) for sign in (2, -2))
    log_jacobian = (lag // 2 + 1) * log_minus + ((lag - 1) // 2 + 1) * log_plus
    return pt.stack(phi, axis=-1), log_jacobian.sum()


def unbounded_from(phi: np.ndarray) -> np.ndarray:
    """Invert `coefficients_from`."""
    partials = []
    while phi.shape[-1]:
        last, rest = phi[..., -1:], phi[..., :-1]
        partials.append(last)
        phi = (rest + last * rest[..., ::-1]) / (1 - last**2)
    return np.arctanh(np.concatenate(partials[::-1], axis=-1))


def _columns(coefficients: Variable, model: pm.Model, layout: Layout) -> np.ndarray | None:
    """Return the column that each coefficient is, or None if one is anything but a parameter."""
    free = set(model.free_RVs)
    for node in toposort([coefficients], blockers=free):
        if any(x in free for x in ancestors(node.outputs)) and node.outputs[0].dtype[0] == "f":
            cast = isinstance(getattr(node.op, "scalar_op", None), ps.Identity | ps.Cast)
            if not (isinstance(node.op, _REARRANGE) or cast):
                return None
    if any(x in free and x.dtype != "float64" for x in ancestors([coefficients], blockers=free)):
        return None
    # Each parameter gets a label, and a second one shows which coefficients are fixed numbers.
    found = []
    for offset in (0, 1):
        labels = layout.split(np.arange(len(layout.owners), dtype=float)[None] + offset)
        labelled = {
            rv: pt.constant(x[0], dtype=rv.dtype)
            for rv, x in zip(model.free_RVs, labels, strict=True)
        }
        found.append(evaluate(substitute([coefficients], labelled))[0])
    distinct = len(np.unique(found[0])) == found[0].size
    return found[0].astype(int) if distinct and np.all(found[1] == found[0] + 1) else None


def _supports(model: pm.Model, layout: Layout) -> np.ndarray:
    """Return each column's lowest and highest value, or NaN where that is not a fixed interval."""
    limits = np.full((2, len(layout.owners)), np.nan)
    for rv, shape, columns in zip(model.free_RVs, layout.shapes, layout.slices, strict=True):
        for row, bound in enumerate(transform_bounds(model.rvs_to_transforms[rv], rv) or ()):
            if (value := fixed_value(as_tensor(bound, "bound"))) is not None:
                limits[row, columns] = np.broadcast_to(value, shape).ravel()
    return limits


def _is_unobstructed(columns: np.ndarray, layout: Layout, limits: np.ndarray) -> bool:
    """Tell whether dropping the variables' transforms puts no new wall in the sampler's way."""
    order = columns.shape[-1]
    reach = np.full(len(layout.owners), np.inf)
    reach[columns] = comb(order, np.arange(1, order + 1))
    involved = np.isin(layout.owners, layout.owners[columns])
    return bool(np.all(((limits[0] <= -reach) & (limits[1] >= reach))[involved]))


def find_autoregressions(model: pm.Model, layout: Layout) -> tuple[list[np.ndarray], set[str]]:
    """Return the columns of each AR that can be freed of its wall, and the priors that keep one."""
    found: list[np.ndarray] = []
    walled = set()
    limits = None
    for prior in model_terms(model).system:
        for condition in conditions_of(prior):
            coefficients = condition.ar_coefficients
            columns = None if coefficients is None else _columns(coefficients, model, layout)
            if columns is not None and any(np.array_equal(columns, other) for other in found):
                continue
            if columns is not None and not any(np.isin(columns, other).any() for other in found):
                limits = _supports(model, layout) if limits is None else limits
                if _is_unobstructed(columns, layout, limits):
                    found.append(columns)
                    continue
            walled.add(prior.name)
    return found, walled


@dataclass(frozen=True)
class Reparameterized:
    """The copy. Each replaced variable is a Deterministic there, and has a free twin."""

    model: pm.Model
    layout: Layout
    groups: list[np.ndarray]
    twins: dict[str, str]

    def starts(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Map values of the original's free variables to values of the copy's."""
        flat = self.layout.join([values[name] for name in self.layout.names])
        for columns in self.groups:
            flat[:, columns] = unbounded_from(flat[:, columns])
        pairs = zip(self.layout.names, self.layout.split(flat), strict=True)
        return {self.twins.get(name, name): x.astype(values[name].dtype) for name, x in pairs}


def reparameterize(model: pm.Model, layout: Layout, groups: list[np.ndarray]) -> Reparameterized:
    """Build the copy for the autoregressions that `find_autoregressions` found."""
    positions = np.unique(np.concatenate([layout.owners[columns].ravel() for columns in groups]))
    replaced = {model.free_RVs[position]: layout.shapes[position] for position in positions}
    own_columns = np.flatnonzero(np.isin(layout.owners, positions))
    copy = ModelCopy(model)
    twins = {rv.name: rv.name + _SUFFIX for rv in replaced}
    with copy.model:
        flat = pt.concatenate(
            [pm.Flat(twins[rv.name], shape=s).ravel() for rv, s in replaced.items()]
        )
    log_prior = []
    for columns in groups:
        places = np.searchsorted(own_columns, columns)
        phi, log_jacobian = coefficients_from(flat[places], columns.shape[-1])
        flat = pt.set_subtensor(flat[places.ravel()], phi.ravel())
        log_prior.append(log_jacobian)

    start = 0
    for variable in model.named_vars.values():
        if variable not in replaced:
            copy.keep(variable)
            continue
        shape, distribution = replaced[variable], copy.clone(variable)
        size = int(np.prod(shape))
        value = flat[start : start + size].reshape(shape) if shape else flat[start]
        value = copy.add_deterministic(variable, value)
        log_prior.append(pm.logp(distribution, value, warn_rvs=False).sum())
        start += size
    pm.Potential(f"prior{_SUFFIX}", pt.add(*log_prior), model=copy.model)
    return Reparameterized(copy.finish(), layout, groups, twins)
