"""Hard bounds under NUTS, exactly and without a wall.

The density stays as it is inside the bounds, and falls off outside them as a normal density does.
The draws that lie inside then follow the restricted posterior, whatever the width of that fall.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle

from pymc_sysprior._compat.graphs import Identity
from pymc_sysprior._compat.models import ModelCopy
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.marks import Mark, implied_requirements
from pymc_sysprior.priors.marks import FiniteGradient, guard_gradients
from pymc_sysprior.priors.operands import fixed_value
from pymc_sysprior.priors.terms import SystemPrior, model_terms

WIDTHS = "widths_of_relaxed_bounds"

# A trajectory's steps grow with the width, and the share inside falls exponentially with it. Their
# product is flat near its peak, and this much mass outside (as −log share) leaves about half.
_MASS_OUTSIDE = 0.6
# In standard deviations of the statistic. A wider edge gains no longer steps.
_WIDEST = 0.5
# The density at a bound is read from the draws within this many standard deviations of it.
_NEAR = 0.3
# With fewer draws inside, their spread says less than where the others lie.
_FEWEST_INSIDE = 10
# Steps along the differences of the starts, in search of points outside the bounds.
_PROBE_STEPS = np.array([0.5, 1.0, 2.0, 4.0, 8.0, 30.0])


def _signed_margins(condition: Variable, true: bool = True) -> list[Variable] | None:
    """Return tensors that are nowhere negative while a condition is ``true``; None if unknown."""
    node = condition.owner
    if node is None:
        return None
    op, inputs = getattr(node.op, "scalar_op", node.op), node.inputs
    if isinstance(op, ps.GT | ps.GE | ps.LT | ps.LE):
        sign = 1 if isinstance(op, ps.GT | ps.GE) == true else -1
        real = any(x.dtype == "float64" and fixed_value(x) is None for x in inputs)
        return [sign * (inputs[0] - inputs[1])] if real else None
    if isinstance(op, Mark) and true and (required := implied_requirements(condition)):
        return [x.margin for x in required]
    if isinstance(op, Mark | Identity | DimShuffle | ps.Invert):
        return _signed_margins(inputs[0], true != isinstance(op, ps.Invert))
    if not isinstance(op, ps.AND | ps.OR | MakeVector | Join):
        return None
    parts = [_signed_margins(x, true) for x in inputs if x.dtype == "bool"]
    if not parts or None in parts:
        return None
    if isinstance(op, MakeVector | Join) or isinstance(op, ps.AND) == true:
        return [x for part in parts for x in part or ()]
    # One of several must hold, so at least the best margin is not negative.
    return [pt.max(pt.stack([x.max() for part in parts for x in part or ()]))]


def margins_of(prior: SystemPrior) -> list[Variable] | None:
    """Return the distances inside a prior's hard bounds, or None if it has none to relax."""
    if not prior.hard or prior.statistic is None:
        return None
    if prior.statistic.dtype == "bool":
        return _signed_margins(prior.statistic)
    if prior.statistic.dtype != "float64":
        return None
    sides = ((1, prior.stated_lower), (-1, prior.stated_upper))
    return [
        sign * (prior.argument - bound)  # type: ignore[operator]
        for sign, bound in sides
        if (value := fixed_value(bound)) is None or np.isfinite(value).any()
    ] or None


def _flat_margins(priors: Sequence[SystemPrior]) -> Variable:
    return pt.concatenate([x.ravel() for prior in priors for x in margins_of(prior) or ()])


def relaxable(
    evaluator: Evaluator, priors: Sequence[SystemPrior], points: np.ndarray
) -> list[SystemPrior]:
    """Return those of the priors beyond whose bounds the rest of the model may still exist."""
    candidates = [prior for prior in priors if margins_of(prior)]
    if not candidates:
        return []
    names, system = {prior.name for prior in candidates}, evaluator.terms.system
    rest = [p.log_density_without_hard_bounds if p.name in names else p.log_density for p in system]
    steps = (points - np.roll(points, 1, axis=0)) * ~evaluator.layout.discrete
    probes = (points + _PROBE_STEPS[:, None, None] * steps).reshape(-1, evaluator.layout.size)
    probes = probes[evaluator.marginal(probes) > -np.inf]
    if not len(probes):
        return candidates
    others, *own = evaluator.evaluate([pt.add(*rest), *(p.log_density for p in candidates)], probes)
    exists = np.isfinite(others) & ~np.isfinite(own).all(axis=0)
    exists[exists] = evaluator.likelihood(probes[exists]) > -np.inf
    outside = [~np.isfinite(x) for x in own]
    return [p for p, x in zip(candidates, outside, strict=True) if not x.any() or exists[x].any()]


def choose_widths(margins: np.ndarray, previous: np.ndarray | None = None) -> np.ndarray:
    """Return a width for each column of margins, in its own scale, that leaves about half inside.

    Against a bound that the posterior presses on, the margin is about exponential. Its mean is
    the spread of the draws inside, or if there are none, the variance of the others over their
    distance.
    """
    scales, pressures = np.ones(margins.shape[1]), np.zeros(margins.shape[1])
    for i, column in enumerate(margins.T):
        column = column[np.isfinite(column)]
        inside = column[column >= 0]
        if len(inside) >= min(_FEWEST_INSIDE, len(column)) and len(np.unique(inside)) > 1:
            scales[i] = inside.std()
            pressures[i] = min(np.mean(inside < _NEAR * scales[i]) / _NEAR, 1)
        elif len(np.unique(column)) > 1:
            scales[i], pressures[i] = min(column.var() / abs(column.mean()), column.std()), 1
        elif previous is not None:
            scales[i] = previous[i]
        elif len(column) and column[0]:
            scales[i] = abs(column[0])
    # A half-normal edge of width w holds √(π/2)·w times the density at the bound.
    return scales * min(_WIDEST, _MASS_OUTSIDE / max(np.sqrt(np.pi / 2) * pressures.sum(), 1e-9))


@dataclass(frozen=True)
class Relaxation:
    """The priors to relax, and their margins at points of the user's model, a row for each."""

    evaluator: Evaluator
    priors: Sequence[SystemPrior]

    def margins(self, points: np.ndarray) -> np.ndarray:
        rows = points.reshape(-1, points.shape[-1])
        return self.evaluator.evaluate([_flat_margins(self.priors)], rows)[0]

    def apply(self, model: pm.Model, widths: np.ndarray) -> pm.Model:
        """Copy a model that has the same system priors. The widths are its data `WIDTHS`."""
        priors = [model_terms(model).prior(prior.name) for prior in self.priors]
        copy, dropped = ModelCopy(model), {prior.potentials[0] for prior in priors}
        for variable in model.named_vars.values():
            if variable not in dropped:
                copy.keep(variable)
        margins = FiniteGradient()(_flat_margins(priors))
        [margins] = guard_gradients([margins], model.named_vars.values())
        inner = copy.clone(pt.add(*(prior.log_density_without_hard_bounds for prior in priors)))
        margins = copy.clone(margins)
        relaxed = copy.finish()
        beyond = pt.switch(margins < 0, margins, 0.0) / pm.Data(WIDTHS, widths, model=relaxed)
        total = pt.switch(pt.isnan(margins).any(), -np.inf, inner - (beyond**2).sum() / 2)
        pm.Potential("relaxed_bounds", total, model=relaxed)
        return relaxed
