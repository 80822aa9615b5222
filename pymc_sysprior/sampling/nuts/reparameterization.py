"""A copy of a model in which conditions always hold, so that they are no wall to NUTS.

Where the system priors imply a condition that has a `Parameterization`, and its operand consists
of plain parameters, the copy samples those through that map. The user's prior is kept, with the
Jacobian.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.graphs import substitute, tensor_of
from pymc_sysprior._compat.models import ModelCopy, transform_bounds
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.evaluation import Evaluator, Layout
from pymc_sysprior.marks import Parameterization, Requirement
from pymc_sysprior.priors.operands import as_tensor, fixed_value
from pymc_sysprior.priors.terms import model_terms

# An operand is taken for a plain parameter if it equals one at each of these scales, so that
# neither clipping nor an absolute value passes for one.
_PROBE_SCALES = (1.0, -1e9, 1e9, -1.0)


class Block(NamedTuple):
    """Columns of the point, shaped like an operand, and the map that meets its requirements."""

    columns: np.ndarray
    parameterization: Parameterization
    requirements: list[Requirement]


def _columns(operand: Variable, model: pm.Model, layout: Layout) -> np.ndarray | None:
    """Return the column that each element is, or None if one is anything but a parameter."""
    read = set(ancestors([operand], blockers=model.basic_RVs)) & set(model.basic_RVs)
    if any(x.dtype != "float64" or x in model.observed_RVs for x in read):
        return None
    labels = np.linspace(0.1, 0.9, len(layout.owners))
    probes = []
    for scale in _PROBE_SCALES:
        pairs = zip(model.free_RVs, layout.split(scale * labels[None]), strict=True)
        values = {rv: rv.type.filter_variable(pt.constant(x[0])) for rv, x in pairs if rv in read}
        probes += substitute([tensor_of(operand)], values)
    with np.errstate(all="ignore"):
        found = evaluate(probes)
    columns = np.searchsorted(labels, found[0]).clip(max=len(labels) - 1)
    same = all(np.all(x == s * labels[columns]) for x, s in zip(found, _PROBE_SCALES, strict=True))
    return columns if same and len(np.unique(columns)) == columns.size else None


def _supports(model: pm.Model, layout: Layout) -> np.ndarray:
    """Return each column's lowest and highest value, or NaN where that is not a fixed interval."""
    limits = np.full((2, len(layout.owners)), np.nan)
    for rv, shape, columns in zip(model.free_RVs, layout.shapes, layout.slices, strict=True):
        for row, bound in enumerate(transform_bounds(model.rvs_to_transforms[rv], rv) or ()):
            if (value := fixed_value(as_tensor(bound, "bound"))) is not None:
                limits[row, columns] = np.broadcast_to(value, shape).ravel()
    return limits


def _is_unobstructed(block: Block, model: pm.Model, layout: Layout) -> bool:
    """Tell whether dropping the variables' transforms puts no new wall in the sampler's way."""
    lowest, highest = _supports(model, layout)
    reach = np.full(len(layout.owners), np.inf)
    reach[block.columns] = block.parameterization.reach(block.columns.shape[-1])
    involved = np.isin(layout.owners, layout.owners[block.columns])
    return bool(np.all(((lowest <= -reach) & (highest >= reach))[involved]))


def find_blocks(model: pm.Model, layout: Layout) -> list[Block]:
    """Return the blocks of parameters that can be freed of a wall."""
    found: list[Block] = []
    priors = model_terms(model).system
    for requirement in dict.fromkeys(x for prior in priors for x in prior.requirements):
        parameterization = requirement.condition.parameterization
        if parameterization is None:
            continue
        if (columns := _columns(requirement.operands[0], model, layout)) is None:
            continue
        block = Block(columns, parameterization, [requirement])
        shared = [other for other in found if np.isin(columns, other.columns).any()]
        if shared and np.array_equal(shared[0].columns, columns):
            shared[0].requirements.append(requirement)
        elif not shared and _is_unobstructed(block, model, layout):
            found.append(block)
    return found


@dataclass(frozen=True)
class Reparameterized:
    """A model's ``original`` evaluator, and that of the copy in which the blocks are ``free``.

    Each replaced variable is a Deterministic there, and has a free twin. With no blocks there is
    no copy, and the two evaluators are one.
    """

    original: Evaluator
    free: Evaluator
    blocks: list[Block]
    twins: dict[str, str]

    def to_free(self, points: np.ndarray) -> np.ndarray:
        """Map rows of the original's points to the copy's; NaN where a condition fails."""
        if not self.blocks:
            return points
        layout, values = self.original.layout, self.original.values(points)
        flat = layout.join([values[name] for name in layout.names])
        with np.errstate(all="ignore"):
            for columns, parameterization, _ in self.blocks:
                flat[:, columns] = parameterization.unconstrain(flat[:, columns])
        parts = {name: points[:, x] for name, x in zip(layout.names, layout.slices, strict=True)}
        pairs = zip(layout.names, layout.slices, strict=True)
        parts |= {self.twins[name]: flat[:, x] for name, x in pairs if name in self.twins}
        return np.hstack([parts[name] for name in self.free.layout.names])

    def to_original(self, points: np.ndarray) -> np.ndarray:
        """Undo `to_free`, at points with any leading axes."""
        if not self.blocks:
            return points
        variables = [self.free.model[name] for name in self.original.layout.names]
        return self.original.points(self.free.values(points, variables))


def reparameterize(evaluator: Evaluator) -> Reparameterized:
    """Free a model of the walls that `find_blocks` finds."""
    model, layout = evaluator.model, evaluator.layout
    if not (blocks := find_blocks(model, layout)):
        return Reparameterized(evaluator, evaluator, [], {})
    suffixes = {i: x.parameterization.name for x in blocks for i in layout.owners[x.columns].flat}
    replaced = {model.free_RVs[i]: layout.shapes[i] for i in sorted(suffixes)}
    own_columns = np.flatnonzero(np.isin(layout.owners, list(suffixes)))
    copy = ModelCopy(model)
    twins = {layout.names[i]: f"{layout.names[i]}_{suffix}" for i, suffix in suffixes.items()}
    with copy.model:
        flat = pt.concatenate(
            [pm.Flat(twins[rv.name], shape=s).ravel() for rv, s in replaced.items()]
        )
    log_prior = []
    for columns, parameterization, _ in blocks:
        places = np.searchsorted(own_columns, columns)
        values, log_jacobian = parameterization.constrain(flat[places], columns.shape[-1])
        flat = pt.set_subtensor(flat[places.ravel()], values.ravel())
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
    pm.Potential("prior_of_reparameterized", pt.add(*log_prior), model=copy.model)
    return Reparameterized(evaluator, Evaluator(copy.finish()), blocks, twins)
