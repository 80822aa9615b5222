"""Turning a condition beyond which a model does not exist into a hard bound that can be relaxed.

Past the edge of determinacy every statistic is NaN, so there is no density to let fall off. The
solution has a smooth continuation there, which serves as one. Only draws inside are ever kept.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import toposort

from pymc_sysprior._compat.graphs import substitute
from pymc_sysprior._compat.models import ModelCopy
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.priors.marks import FiniteGradient
from pymc_sysprior.priors.potentials import potential
from pymc_sysprior.sampling.divergences import reached

# A second run more than doubles the time, which is worth it from this share of divergences on.
_TOLERATED = 0.002


class Continued(NamedTuple):
    """A model that goes on past its edges, and the names of the hard bounds that stand for them."""

    model: pm.Model
    bounds: tuple[str, ...]


def _unguarded(margin: Variable) -> Variable:
    """Undo what makes each system prior's copy of a margin differ from the others."""
    return substitute([margin], {}, skip=(FiniteGradient,))[0]


def _is_among(margin: Variable, others: list[Variable]) -> bool:
    return any(equal_computations([margin], [x]) for x in others)


def edges_in_the_way(
    evaluator: Evaluator, groups: Mapping[str, xr.Dataset], length: int
) -> list[Variable]:
    """Return the margins of conditions that can be continued, if a run has diverged at them.

    A system prior must imply the condition, so that the density is zero outside it. A run of
    less than ``length`` draws was interrupted, and is left as it is.
    """
    statistics, draws = groups.get("sample_stats", xr.Dataset()), groups["posterior"]
    if "diverging" not in statistics or not statistics["diverging"].mean() > _TOLERATED:
        return []
    if draws.sizes["draw"] < length or not set(evaluator.layout.names) <= set(draws):
        return []
    edges: list[Variable] = []
    for requirement in (x for prior in evaluator.terms.system for x in prior.requirements):
        if requirement.condition.continues:
            margin = _unguarded(requirement.margin)
            edges += [] if _is_among(margin, edges) else [margin]
    return reached(evaluator, edges, draws)


def continue_past(model: pm.Model, edges: list[Variable]) -> Continued:
    """Return a model with the same density, which past the edges only hard bounds make zero."""
    copy = ModelCopy(model)
    nodes = toposort(list(model.named_vars.values()))
    alike = (x.outputs[0] for x in nodes if any(x.op == edge.owner.op for edge in edges))
    margins = [x for x in alike if _is_among(_unguarded(x), edges)]
    # The bounds are cloned first, and so keep the true margins.
    bounds = {f"edge_{i}_of_a_condition": copy.clone(x) > 0 for i, x in enumerate(edges)}
    for margin in margins:
        inside = pt.ones_like(copy.clone(margin)) if margin.ndim else pt.constant(np.float64(1))
        copy.replace(margin, inside)
    for variable in model.named_vars.values():
        copy.keep(variable)
    continued = copy.finish()
    for name, bound in bounds.items():
        potential(name, bound, model=continued)
    return Continued(continued, tuple(bounds))
