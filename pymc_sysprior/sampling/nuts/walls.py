"""Walls at which NUTS has diverged: removing the edge of determinacy, and naming the others.

Past that edge every statistic is NaN, so there is no density to let fall off. The solution has a
smooth continuation there, which serves as one. Only draws inside are ever kept.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import toposort

from pymc_sysprior._compat.graphs import substitute
from pymc_sysprior._compat.models import ModelCopy
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.marks import Requirement
from pymc_sysprior.priors.marks import FiniteGradient
from pymc_sysprior.priors.potentials import potential
from pymc_sysprior.sampling.constraints import margins_of

# A wall counts as reached if a draw comes within this many standard deviations of it.
_REACHED = 0.5
# Moved by half the difference of two others, some of this many draws cross a wall that near.
_PROBES, _PROBE_STEP = 1000, 0.5

# A second run more than doubles the time, which is worth it from this share of divergences on.
_TOLERATED = 0.002


def _probes(evaluator: Evaluator, points: np.ndarray) -> np.ndarray:
    """Return points around the draws that the marginal prior allows."""
    own, first, second = points[np.random.default_rng(0).integers(len(points), size=(3, _PROBES))]
    probes = own + _PROBE_STEP * (first - second) * ~evaluator.layout.discrete
    return np.vstack([points[:1], probes[evaluator.marginal(probes) > -np.inf]])


def reached(evaluator: Evaluator, margins: list[Variable], points: np.ndarray) -> list[Variable]:
    """Return the margins of the walls that the draws come near.

    A margin that is small but stays positive, as 1 − ρ does under a beta prior, is no wall.
    """
    if not margins:
        return margins
    with np.errstate(invalid="ignore"):
        values = zip(margins, evaluator.evaluate(margins, points), strict=True)
        near = {margin: x.min(axis=0) < _REACHED * x.std(axis=0) for margin, x in values}
        suspects = [margin for margin, x in near.items() if x.any()]
        around = evaluator.evaluate(suspects, _probes(evaluator, points)) if suspects else []
        pairs = zip(suspects, around, strict=True)
        return [margin for margin, x in pairs if np.any(near[margin] & ~(x >= 0).all(axis=0))]


def explain_divergences(
    evaluator: Evaluator,
    points: np.ndarray,
    count: int,
    freed: set[Requirement],
    relaxed: set[str],
    reason: str,
) -> None:
    """Warn if NUTS diverged near walls: conditions that are not freed, and bounds not relaxed."""
    edges: dict[str, list[str]] = {}
    priors = [
        (prior, {x.margin: x for x in prior.requirements if x not in freed})
        for prior in evaluator.terms.system
        if not (prior.name in relaxed and prior.statistic.dtype == "bool")  # type: ignore[union-attr]
    ]
    # Evaluated together, the margins share one solution of the system.
    hit = set(reached(evaluator, [x for _, margins in priors for x in margins], points))
    for prior, margins in priors:
        walls = [x for margin, x in margins.items() if margin in hit]
        # A system that is solved has an explosive root only for want of a solution.
        walls = [x for x in walls if x.condition.continues] or walls
        kinds = {
            f"the edge of the region where the system is {x.condition.adjective}" for x in walls
        }
        if prior.hard and prior.name not in relaxed and not prior.is_condition:
            bounds = margins_of(prior)
            if not bounds or reached(evaluator, bounds, points):
                kinds.add("hard bounds")
        if prior.statistic is None:
            # Another package's Potential has no margin to measure.
            [around] = evaluator.evaluate([prior.log_density], _probes(evaluator, points))
            if not np.isfinite(around).all():
                kinds.add("the edge of what a Potential allows, such as gEconpy's of determinacy")
        for kind in sorted(kinds):
            edges.setdefault(kind, []).append(prior.name)
    if edges:
        found = " and ".join(f"{kind} (system priors {names})" for kind, names in edges.items())
        warn(
            f"{count} divergences, and the draws reach {found}. That is a wall to NUTS, since "
            f"{reason}. Every trajectory that runs into it counts as a divergence. That alone does "
            "not bias the draws, but it slows the chains and hides divergences from other causes, "
            "and a higher `target_accept` will not cure it. Use `sample_smc`, or keep the chains "
            "away with a bound that has `softness=` (for stationarity, on `spectral_radius`). "
            "Otherwise check R-hat and the effective sample size.",
            ConvergenceWarning,
        )


def _unguarded(margin: Variable) -> Variable:
    """Undo what makes each system prior's copy of a margin differ from the others."""
    return substitute([margin], {}, skip=(FiniteGradient,))[0]


def _is_among(margin: Variable, others: list[Variable]) -> bool:
    return any(equal_computations([margin], [x]) for x in others)


def edges_in_the_way(evaluator: Evaluator, points: np.ndarray, count: int) -> list[Variable]:
    """Return the margins of conditions that can be continued, if divergences happened at them.

    A system prior must imply the condition, so that the density is zero outside it.
    """
    if count <= _TOLERATED * len(points):
        return []
    edges: list[Variable] = []
    for requirement in (x for prior in evaluator.terms.system for x in prior.requirements):
        if requirement.condition.continues:
            margin = _unguarded(requirement.margin)
            edges += [] if _is_among(margin, edges) else [margin]
    return reached(evaluator, edges, points)


def continue_past(model: pm.Model, edges: list[Variable]) -> tuple[pm.Model, list[str]]:
    """Return a model with the same density, and the new hard bounds that stand for the edges."""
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
    return continued, list(bounds)
