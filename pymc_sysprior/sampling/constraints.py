"""How far a point is inside or outside the region that a model's terms allow.

A margin is a tensor that is positive inside a bound, zero on it and negative outside. The search
for feasible points, the relaxed bounds of NUTS and the barrier of `find_mode` all read these.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.linalg
import scipy.optimize
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle

from pymc_sysprior._compat.ops import Identity
from pymc_sysprior.evaluation import Evaluator, PointFunction
from pymc_sysprior.marks import Mark, Requires, implied_requirements
from pymc_sysprior.priors.operands import fixed_value
from pymc_sysprior.priors.terms import SystemPrior

# Added to a distance, so that a point on an edge that excludes it is not at distance zero.
_TINY = 1e-300
# Scores from here up mean that a condition fails or a statistic is undefined.
_UNDEFINED = 2.0
# Margins of length one whose combination is shorter than this cancel but for rounding.
_CANCELLED = 1e-11
# More margins than this take over a second to search for a contradiction.
_MOST_MARGINS = 1000


class SearchError(ValueError):
    """The particles found no way to where the density is positive."""


def _read(condition: Variable, true: bool, steps: list, split: bool = True) -> list[Variable]:
    """Return margins that are nowhere negative where a boolean tensor is ``true``.

    Without ``split`` there is one, shaped like the tensor. Parts of the condition whose margin
    changes in steps, and so has no slope to follow, are added to ``steps``.
    """
    node = condition.owner
    op, inputs = (getattr(node.op, "scalar_op", node.op), node.inputs) if node else (None, [])
    logical = [x for x in inputs if getattr(x, "dtype", "") == "bool"]
    if isinstance(op, Requires) and true and split and (own := implied_requirements(condition)):
        return [x.margin for x in own]
    if isinstance(op, Mark | Identity | ScalarFromTensor | TensorFromScalar | ps.Invert):
        return _read(inputs[0], true != isinstance(op, ps.Invert), steps, split)
    if isinstance(op, ps.GT | ps.GE | ps.LT | ps.LE | ps.EQ) and not logical:
        gap, equal = pt.sub(*(pt.cast(x, "float64") for x in inputs)), isinstance(op, ps.EQ)
        if equal or not any(x.dtype == "float64" and fixed_value(x) is None for x in inputs):
            steps.append(condition)
        gap = -pt.abs(gap) if equal else gap if isinstance(op, ps.GT | ps.GE) else -gap
        # A comparison with NaN is false, which must not hide an alternative that is true.
        gap = gap if true and split else pt.switch(pt.isnan(gap), -1.0, gap)
        return [gap if true else -gap]
    if isinstance(op, ps.AND | ps.OR | MakeVector | Join | DimShuffle) and logical:
        every = not isinstance(op, ps.OR if true else ps.AND)
        if every and split:
            return [margin for x in logical for margin in _read(x, true, steps)]
        parts = [_read(x, true, steps, split=False)[0] if x in logical else x for x in inputs]
        if isinstance(node.op, CAReduce):
            return [(pt.min if every else pt.max)(parts[0], axis=node.op.axis)]
        if isinstance(op, ps.AND | ps.OR):
            return [functools.reduce(pt.minimum if every else pt.maximum, parts)]
        return [pt.stack(parts) if isinstance(op, MakeVector) else op(*parts)]
    steps.append(condition)
    return [pt.switch(condition if true else ~condition, np.float64(1), -1.0)]


def margins_of(prior: SystemPrior, *, support: bool = False, smooth: bool = True) -> list[Variable]:
    """Return the margins of a prior's hard bounds, and with ``support`` of its density's too.

    With ``smooth`` there are none unless all of them have a slope.
    """
    statistic, steps = prior.statistic, list[Variable]()
    if statistic is None or not (prior.hard or support):
        return []
    if statistic.dtype == "bool" and not (support and prior.has_density):
        margins = _read(statistic, True, steps)
        return [] if smooth and steps else margins
    if smooth and statistic.dtype != "float64":
        return []
    bounds = (prior.lower, prior.upper) if support else (prior.stated_lower, prior.stated_upper)
    return [
        sign * (pt.cast(prior.argument, "float64") - bound)
        for sign, bound in zip((1, -1), bounds, strict=True)
        if (value := fixed_value(bound)) is None or np.isfinite(value).any()
    ]


def joined(margins: Sequence[Variable]) -> Variable:
    """Return margins as one vector. With none, it holds a margin that is always met."""
    return pt.concatenate([x.ravel() for x in margins]) if margins else pt.constant(np.ones(1))


def _is_minus_infinity(x: Variable) -> bool:
    if x.owner is not None and isinstance(x.owner.op, DimShuffle):
        return _is_minus_infinity(x.owner.inputs[0])
    return isinstance(x, Constant) and bool(np.all(x.data == -np.inf))


def _wall_margin(log_density: Variable, stops: Sequence[Variable]) -> Variable:
    """Return one margin for the walls that a graph shows: switches to −inf, and PyMC's checks."""
    walls = []
    for node in toposort([log_density], blockers=stops):
        op = getattr(node.op, "scalar_op", None)
        if isinstance(op, ps.Switch):
            condition, yes, no = node.inputs
            walls += [(condition, x is no) for x in (yes, no) if _is_minus_infinity(x)]
        elif isinstance(op, ps.Log):
            walls.append((node.inputs[0], True))
        elif isinstance(node.op, CheckParameterValue):
            walls += [(x, True) for x in node.inputs[1:]]
    margins = [margin for x, true in walls if x.dtype == "bool" for margin in _read(x, true, [])]
    return pt.add(np.float64(0), *(pt.switch(x < 0, x, 0.0).sum() for x in margins))[None]


@dataclass(frozen=True)
class Infeasibility:
    """A score that is zero where some terms are all positive, and falls on the way there.

    Conditions such as stationarity come first: while one fails the score is at least 2. Scores
    below 1 measure the distance to the bounds. ``unguided`` terms may have no such distance.
    ``function`` gives the conditions' margins, each term's margins, and each term's log density.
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
        conditions = [x.margin for x in dict.fromkeys(x for p in priors for x in p.requirements)]
        conditions += [pt.switch(p.log_density > -np.inf, 1.0, -np.inf) for p in within]
        priors, logs = [*within, *priors], [evaluator.log_graph([term]) for term in others]
        margins = [
            _wall_margin(p.log_density, stops)
            if p.statistic is None
            else joined(margins_of(p, support=True, smooth=False))
            for p in priors
        ] + [_wall_margin(x, stops) for x in logs]
        graphs = [joined(conditions), *margins, *(prior.log_density for prior in priors), *logs]
        bounded = {p.name for p in priors if p.hard and p.statistic.dtype != "bool"}  # type: ignore[union-attr]
        own = frozenset(prior.name for prior in priors)
        names = tuple(x.name for x in (*priors, *others))
        return cls(names, own, own - bounded, evaluator.function(graphs))

    def _parts(self, points: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        conditions, *rest = self.function(points)
        return conditions, rest[: len(self.names)], rest[len(self.names) :]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        conditions, margins, log_densities = self._parts(points)
        with np.errstate(all="ignore"):
            excess = np.where(conditions > 0, 0.0, _TINY - conditions).sum(axis=-1)
            violation = sum(np.abs(np.minimum(x, 0)).sum(axis=-1) for x in margins)
            distance = 1 / (1 + 1 / np.log1p(violation))
            # No float has a logarithm of 1,000, so NaN counts as the farthest.
            undefined = _UNDEFINED + np.fmin(np.log1p(excess), 1e3)
        score = np.where((excess == 0) & np.isfinite(violation), distance + _TINY, undefined)
        return np.where(np.isfinite(log_densities).all(axis=0), 0.0, score)

    @staticmethod
    def distance(score: float) -> tuple[bool, float]:
        """Return whether a score is that of a failed condition, and the distance behind it."""
        undefined = score >= _UNDEFINED
        with np.errstate(over="ignore"):
            log = score - _UNDEFINED if undefined else score / (1 - score)
            return undefined, float(np.expm1(log))

    def refuse_opposed_bounds(self, draw: Callable, *, touching: bool) -> None:
        """Refuse margins that, with positive weights, add up to a negative constant.

        A search would close in on their common edge for ever. With ``touching`` a constant of zero
        is refused too, which under a vague prior could not be told from a narrow band.
        """
        rng = np.random.default_rng(0)
        names = np.repeat(self.names, [x.shape[1] for x in self._parts(draw(2, rng))[1]])
        if len(names) > _MOST_MARGINS:
            return
        # With several times more points than margins, a relation among those is no accident. Some
        # lie far out, so that a relation which holds only in the prior's bulk is seen to fail.
        points = draw(4 * len(names) + 300, rng)
        points = points[~np.isnan(points[:, 0])]
        stretch = np.maximum(np.geomspace(1e-4, 100, len(points)), 1)[:, None]
        margins = np.hstack(self._parts(points + (stretch - 1) * (points - points[:1]))[1])
        usable = np.isfinite(margins).any(axis=0)
        margins = margins[np.all((np.abs(margins) < 1e100) | ~usable, axis=1)]
        usable &= np.any(margins != margins[:1], axis=0)
        names, margins = names[usable], margins[:, usable]
        if not 0 < 2 * len(names) <= len(margins):
            return
        # A column of ones takes up the constant. Rows are scaled, or explosive draws hide all.
        scales = np.median(np.abs(margins), axis=0)
        table = np.column_stack([margins / np.where(scales, scales, 1), np.ones(len(margins))])
        table /= np.linalg.norm(table, axis=1, keepdims=True)
        relations = scipy.linalg.null_space(table / np.linalg.norm(table, axis=0), _CANCELLED)
        if not relations.size:
            return
        relations[np.abs(relations) < np.sqrt(_CANCELLED)] = 0
        total, zeros = relations.sum(axis=0, keepdims=True), np.zeros(len(relations))
        found = scipy.optimize.linprog(-relations[-1], -relations, zeros, total, [1], (None, None))
        if found.success and (touching or -found.fun > np.sqrt(_CANCELLED)):
            weights = (relations @ found.x)[:-1]
            involved = list(dict.fromkeys(names[weights > 1e-3 * weights.max()].tolist()))
            raise SearchError(
                f"The bounds of {involved} contradict each other: they ask for opposite signs of "
                "one quantity, or leave no room between them. Loosen or drop one."
            )

    def contradiction(self, points: np.ndarray, log_mass: float) -> str:
        """Say which terms are zero at the points where a search ended."""
        pairs = zip(self.names, self._parts(points)[2], strict=True)
        violated = [name for name, values in pairs if not np.isfinite(values).all()]
        others = [name for name in self.names if name not in violated and name in self.priors]
        context = f"the marginal priors and {others}" if others else "the marginal priors"
        search = f"in a search down to {np.exp(log_mass) / len(points):.0e} of their mass"
        if not self.priors.issuperset(violated):
            return (
                f"Found no starting point at which the density of {violated} is positive, together "
                f"with {context}, {search}. Look for NaN in the data, run `model.debug()`, or pass "
                "`initvals`. If `pm.set_data` or `pm.do` has given a system a unit root, build it "
                "again with `unit_roots=`."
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
