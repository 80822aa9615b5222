"""How far a point is from where the system priors allow it to be."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_sysprior._compat.graphs import Identity
from pymc_sysprior.marks import Mark
from pymc_sysprior.priors.terms import SystemPrior
from pymc_sysprior.sampling.space import PointFunction, Space

_TINY = 1e-300


def _shortfall(condition: Variable, true: bool = True) -> Variable:
    """Measure how far each element of a boolean tensor is from being ``true``."""
    node = condition.owner
    op = getattr(node and node.op, "scalar_op", None)
    distance = pt.ones_like(condition, dtype="float64")
    logical = node is not None and all(getattr(x, "dtype", "") == "bool" for x in node.inputs)
    if isinstance(op, ps.GT | ps.GE | ps.LT | ps.LE | ps.EQ) and not logical:
        distance = pt.abs(node.inputs[0] - node.inputs[1]).astype("float64")
    elif logical and isinstance(op, ps.Invert):
        return _shortfall(node.inputs[0], not true)
    elif node is not None and isinstance(node.op, Mark | Identity):
        return _shortfall(node.inputs[0], true)
    elif logical and isinstance(node.op, DimShuffle):
        return node.op(_shortfall(node.inputs[0], true))
    elif logical and isinstance(node.op, MakeVector):
        return pt.stack([_shortfall(x, true) for x in node.inputs])
    elif logical and isinstance(op, ps.AND | ps.OR):
        parts = [_shortfall(x, true) for x in node.inputs]
        every = isinstance(op, ps.AND) == true
        if isinstance(node.op, CAReduce):
            return (pt.sum if every else pt.min)(parts[0], axis=node.op.axis)
        if isinstance(node.op, Elemwise):
            return (pt.add if every else pt.minimum)(*parts)
    return pt.switch(condition if true else ~condition, 0.0, distance + _TINY)


def _violation(prior: SystemPrior) -> Variable:
    """Sum the distances to the bounds; NaN where the statistic is undefined."""
    statistic = prior.statistic
    if statistic is None:
        return pt.constant(np.float64(0))
    if statistic.dtype == "bool" and not prior.has_density:
        return _shortfall(statistic).sum()
    below = pt.switch(statistic >= prior.lower, 0.0, prior.lower - statistic)
    above = pt.switch(statistic <= prior.upper, 0.0, statistic - prior.upper)
    return (below + above).sum().astype("float64")


def stationarity_margins(prior: SystemPrior) -> list[Variable]:
    """Return tensors that are positive while the systems under a prior are stationary."""
    return [requirement.margin for requirement in prior.requirements]


def bound_margins(prior: SystemPrior) -> list[Variable]:
    """Return tensors that are positive inside a prior's hard bounds, and zero on them."""
    statistic = prior.statistic
    if statistic is not None and statistic.dtype == "float64":
        return [statistic - prior.lower, prior.upper - statistic]
    if statistic is not None and statistic.dtype == "bool" and not prior.has_density:
        return [pt.switch(statistic, _shortfall(statistic, true=False), -1.0)]
    return []


@dataclass(frozen=True)
class Infeasibility:
    """A score that is zero where all system priors are positive, and falls on the way there.

    Scores from 2 up mean that a system is not stationary or a statistic is undefined. Scores below
    1 measure the distance to the bounds.
    """

    names: tuple[str, ...]
    function: PointFunction

    @classmethod
    def of(cls, space: Space, priors: Sequence[SystemPrior]) -> "Infeasibility":
        """Build the score for some system priors."""
        margins = [x for prior in priors for x in stationarity_margins(prior)]
        excess = [pt.switch(x > 0, 0.0, _TINY - x).sum() for x in margins]
        graphs = [
            pt.add(np.float64(0), *excess),
            pt.add(np.float64(0), *map(_violation, priors)),
            *(prior.log_density for prior in priors),
        ]
        return cls(tuple(prior.name for prior in priors), space.function(space.in_values(graphs)))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        excess, violation, *log_densities = self.function(points)
        with np.errstate(all="ignore"):
            distance = 1 / (1 + 1 / np.log1p(violation))
            undefined = 2 + np.nan_to_num(np.log1p(excess), nan=1e3, posinf=1e3)
        score = np.where((excess == 0) & np.isfinite(violation), distance + _TINY, undefined)
        return np.where(np.isfinite(log_densities).all(axis=0), 0.0, score)

    def violated(self, points: np.ndarray) -> list[str]:
        """Name the priors that are zero at some of the points."""
        log_densities = self.function(points)[2:]
        pairs = zip(self.names, log_densities, strict=True)
        return [name for name, values in pairs if not np.isfinite(values).all()]
