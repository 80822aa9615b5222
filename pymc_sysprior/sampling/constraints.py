"""How far a point is from where a model's terms allow it to be."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_sysprior._compat.graphs import Identity
from pymc_sysprior.evaluation import Evaluator, PointFunction
from pymc_sysprior.marks import Mark
from pymc_sysprior.priors.terms import SystemPrior

# Added to a distance, so that a point on an edge that excludes it is not at distance zero.
_TINY = 1e-300
# Scores from here up mean that a condition fails or a statistic is undefined.
_UNDEFINED = 2.0
# The logarithm of a distance that is NaN: beyond that of any float.
_FARTHEST = 1e3


def shortfall(condition: Variable, true: bool = True) -> Variable:
    """Measure how far each element of a boolean tensor is from being ``true``."""
    node = condition.owner
    op = getattr(node and node.op, "scalar_op", None)
    if node is not None and isinstance(
        node.op, Mark | Identity | ScalarFromTensor | TensorFromScalar
    ):
        return shortfall(node.inputs[0], true)
    distance = pt.ones_like(condition, dtype="float64")
    logical = node is not None and all(getattr(x, "dtype", "") == "bool" for x in node.inputs)
    if isinstance(op, ps.GT | ps.GE | ps.LT | ps.LE | ps.EQ) and not logical:
        distance = pt.abs(node.inputs[0] - node.inputs[1]).astype("float64")
    elif logical and isinstance(op, ps.Invert):
        return shortfall(node.inputs[0], not true)
    elif logical and isinstance(node.op, DimShuffle):
        return node.op(shortfall(node.inputs[0], true))
    elif logical and isinstance(node.op, MakeVector):
        return pt.stack([shortfall(x, true) for x in node.inputs])
    elif logical and isinstance(op, ps.AND | ps.OR):
        parts = [shortfall(x, true) for x in node.inputs]
        every = isinstance(op, ps.AND) == true
        if isinstance(node.op, CAReduce):
            return (pt.sum if every else pt.min)(parts[0], axis=node.op.axis)
        if isinstance(node.op, Elemwise):
            return (pt.add if every else pt.minimum)(*parts)
    return pt.switch(condition if true else ~condition, 0.0, distance + _TINY)


def _is_minus_infinity(x: Variable) -> bool:
    if x.owner is not None and isinstance(x.owner.op, DimShuffle):
        return _is_minus_infinity(x.owner.inputs[0])
    return isinstance(x, Constant) and bool(np.all(x.data == -np.inf))


def _wall_distance(log_density: Variable, stops: Sequence[Variable]) -> Variable:
    """Sum the distances to the walls that a graph shows: switches to −inf, and PyMC's checks."""
    walls = []
    for node in toposort([log_density], blockers=stops):
        op = getattr(node.op, "scalar_op", None)
        if isinstance(op, ps.Switch):
            condition, yes, no = node.inputs
            walls += [(condition, x is no) for x in (yes, no) if _is_minus_infinity(x)]
        elif isinstance(op, ps.Log):
            walls.append((node.inputs[0], True))
        elif isinstance(node.op, CheckParameterValue):
            walls += [
                (pt.tensor_from_scalar(x) if isinstance(x.type, ps.ScalarType) else x, True)
                for x in node.inputs[1:]
            ]
    distances = [shortfall(x, true).sum() for x, true in walls if x.dtype == "bool"]
    return pt.add(np.float64(0), *(pt.switch(pt.isnan(x), 0.0, x) for x in distances))


def _violation(prior: SystemPrior, stops: Sequence[Variable]) -> Variable:
    """Return the distances to the bounds; NaN where the statistic is undefined."""
    statistic = prior.statistic
    if statistic is None:
        return _wall_distance(prior.log_density, stops)
    if statistic.dtype == "bool" and not prior.has_density:
        return shortfall(statistic)
    below = pt.switch(statistic >= prior.lower, 0.0, prior.lower - statistic)
    above = pt.switch(statistic <= prior.upper, 0.0, statistic - prior.upper)
    return (below + above).astype("float64")


def _joined(parts: Sequence[Variable]) -> Variable:
    return pt.concatenate([pt.constant(np.zeros(1)), *(x.ravel() for x in parts)])


def bound_margins(prior: SystemPrior) -> list[Variable]:
    """Return tensors that are positive inside a prior's hard bounds, and zero on them."""
    statistic = prior.statistic
    if statistic is not None and statistic.dtype == "float64":
        return [statistic - prior.lower, prior.upper - statistic]
    if statistic is not None and statistic.dtype == "bool" and not prior.has_density:
        return [pt.switch(statistic, shortfall(statistic, true=False), -1.0)]
    return []


@dataclass(frozen=True)
class Infeasibility:
    """A score that is zero where some terms are all positive, and falls on the way there.

    Conditions such as stationarity come first: while one fails the score is at least 2. Scores
    below 1 measure the distance to the bounds. ``unguided`` terms may have no such distance.
    """

    names: tuple[str, ...]
    priors: frozenset[str]
    unguided: frozenset[str]
    function: PointFunction

    @classmethod
    def of(
        cls,
        evaluator: Evaluator,
        priors: Sequence[SystemPrior],
        others: Sequence[Variable] = (),
        within: Sequence[SystemPrior] = (),
    ) -> "Infeasibility":
        """Build the score for some system priors, and other random variables and Potentials.

        The priors in ``within`` hold already. Where one does not, the score is the highest.
        """
        stops = evaluator.model.basic_RVs
        margins = [x.margin for x in dict.fromkeys(x for p in priors for x in p.requirements)]
        margins += [pt.switch(p.log_density > -np.inf, 1.0, -np.inf) for p in within]
        priors = [*within, *priors]
        logs = [evaluator.log_graph([term]) for term in others]
        distances = [_violation(p, stops) for p in priors] + [
            _wall_distance(x, stops) for x in logs
        ]
        graphs = [
            _joined([pt.switch(x > 0, 0.0, _TINY - x) for x in margins]),
            _joined(distances),
            *(prior.log_density for prior in priors),
            *logs,
        ]
        bounded = {p.name for p in priors if p.hard and p.statistic.dtype != "bool"}  # type: ignore[union-attr]
        own = frozenset(prior.name for prior in priors)
        names = tuple(x.name for x in (*priors, *others))
        return cls(names, own, own - bounded, evaluator.function(graphs))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        excess, violation, *log_densities = self.function(points)
        excess, violation = excess.sum(axis=-1), violation.sum(axis=-1)
        with np.errstate(all="ignore"):
            distance = 1 / (1 + 1 / np.log1p(violation))
            undefined = _UNDEFINED + np.fmin(np.log1p(excess), _FARTHEST)
        score = np.where((excess == 0) & np.isfinite(violation), distance + _TINY, undefined)
        return np.where(np.isfinite(log_densities).all(axis=0), 0.0, score)

    def violations(self, points: np.ndarray) -> list[np.ndarray]:
        """Return the distances to each condition, and those to each bound, in rows."""
        return self.function(points)[:2]

    @staticmethod
    def distance(score: float) -> tuple[bool, float]:
        """Return whether a score is that of a failed condition, and the distance behind it."""
        undefined = score >= _UNDEFINED
        with np.errstate(over="ignore"):
            return undefined, float(
                np.expm1(score - _UNDEFINED if undefined else score / (1 - score))
            )

    def contradiction(self, points: np.ndarray, log_mass: float) -> str:
        """Say which terms are zero at the points where a search ended."""
        pairs = zip(self.names, self.function(points)[2:], strict=True)
        violated = [name for name, values in pairs if not np.isfinite(values).all()]
        others = [name for name in self.names if name not in violated and name in self.priors]
        context = f"the marginal priors and {others}" if others else "the marginal priors"
        search = f"in a search down to {np.exp(log_mass) / len(points):.0e} of their mass"
        if not self.priors.issuperset(violated):
            return (
                f"Found no starting point at which the density of {violated} is positive, together "
                f"with {context}, {search}. Look for NaN in the data, run `model.debug()`, or pass "
                "`initvals`."
            )
        advice = (
            f" If {vague} are merely hard to meet, state them as `lower` and `upper` bounds, which "
            "guide the search."
            if (vague := [name for name in violated if name in self.unguided])
            else ""
        )
        return (
            f"Found no parameters that satisfy the system priors {violated} together with "
            f"{context}, {search}. They seem to contradict each other: loosen or drop one.{advice}"
        )
