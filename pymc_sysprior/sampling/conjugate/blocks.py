"""How SMC runs on a standard form: which variables it moves, and how it draws the others."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.special import logsumexp

from pymc_sysprior._compat.models import ModelCopy
from pymc_sysprior.evaluation import Evaluator, Layout, LogDensity
from pymc_sysprior.exceptions import ReliabilityWarning, warn
from pymc_sysprior.marks import LogWeight
from pymc_sysprior.priors.selection import select_terms
from pymc_sysprior.priors.terms import SystemPrior, model_terms
from pymc_sysprior.sampling.conjugate.crank_nicolson import CrankNicolson, Normals
from pymc_sysprior.sampling.conjugate.standard_form import standard_form, standard_normals
from pymc_sysprior.sampling.constraints import Infeasibility
from pymc_sysprior.sampling.contradictions import refuse_opposed_bounds
from pymc_sysprior.sampling.nuts.relaxation import margins_of
from pymc_sysprior.sampling.screening import Screen
from pymc_sysprior.sampling.smc.particles import MoveFactory
from pymc_sysprior.sampling.smc.target import Target, flag_overflow

# Untouched variables are drawn and recorded for about so many numbers at a time.
_RECORDED_VALUES = 2_000_000
# With a smaller effective share than this, a few parameter values with a tiny probability of the
# restriction make up the posterior.
_LEAST_EFFECTIVE_SHARE = 0.02


def is_weight(prior: SystemPrior) -> bool:
    """Tell whether a system prior only weighs the draws that the others admit."""
    return isinstance(getattr(prior.potentials[0].owner, "op", None), LogWeight)


def weight_statistics(evaluator: Evaluator, chains: Any) -> dict[str, np.ndarray]:
    """Return the effective size that so many draws would have, were they weighted afterwards.

    That is Kish's, as importance samplers report it: from the weighted side, 1 / (E w · E 1/w).
    """
    weights = [prior for prior in evaluator.terms.system if is_weight(prior)]
    if not weights:
        return {}
    logs = evaluator.log_density([prior.potentials[0] for prior in weights])(np.array(chains))
    length = logs.shape[1]
    shares = np.exp(2 * np.log(length) - logsumexp(logs, axis=1) - logsumexp(-logs, axis=1))
    if shares.mean() < _LEAST_EFFECTIVE_SHARE:
        warn(
            f"The weights {[prior.name for prior in weights]} have an effective size of "
            f"{shares.mean():.1%} of the draws, so they, more than the restrictions, shape the "
            "posterior. Add restrictions on the responses that they depend on.",
            ReliabilityWarning,
        )
    return {"weights_effective_size": length * shares}


def normals_of(evaluator: Evaluator) -> list[Normals]:
    """Locate the variables of standard normals."""
    layout, marked = evaluator.layout, standard_normals(evaluator.model)
    places = zip(layout.names, layout.slices, layout.shapes, strict=True)
    return [Normals(columns, shape, marked[x]) for x, columns, shape in places if x in marked]


def _draw_normals(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((size, count)).T


def without_normals(columns: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the log density that cancels that of standard normals in these columns."""
    return np.square(points[:, columns]).sum(axis=1) / 2


def _holds(prior: SystemPrior) -> Variable:
    """Tell whether a prior is positive. For plain bounds, comparing is quicker than its density."""
    plain = prior.is_indicator and prior.statistic is not None and prior.statistic.dtype != "bool"
    if plain and (margins := margins_of(prior)):
        return functools.reduce(pt.and_, [(x >= 0).all() for x in margins])
    return prior.log_density > -np.inf


def standard_target(evaluator: Evaluator, *, likelihood: bool) -> tuple[Target, MoveFactory]:
    """Return a target whose marginal prior leaves out the standard normals, and its move."""
    layout, normals, rng = evaluator.layout, normals_of(evaluator), np.random.default_rng(0)
    is_normal = np.zeros(layout.size, bool)
    for variable in normals:
        is_normal[variable.columns] = True
    draw: Callable[[int, np.random.Generator], np.ndarray]
    if is_normal.all():
        draw, marginal = functools.partial(_draw_normals, layout.size), LogDensity()
        evaluator.examples = draw(len(evaluator.examples), rng)
    else:
        draw, correction = evaluator.draw_marginal, functools.partial(without_normals, is_normal)
        marginal = evaluator.marginal + LogDensity((correction,))
        flag_overflow(evaluator)
    weights = [prior for prior in evaluator.terms.system if is_weight(prior)]
    others = [prior for prior in evaluator.terms.system if prior not in weights]
    screen = infeasibility = None
    if others:
        cheap = [x for x in normals if x.relabel]
        late = [layout.slices.index(x.columns) for x in cheap]
        holds = itertools.accumulate(map(_holds, others), pt.and_)
        passes = evaluator.in_stages([pt.add(*(x.astype("int32") for x in holds))], late)
        screen = Screen(draw, passes, cheap, len(others)).tuned(rng)
        met = screen.depth if screen else 0
        if met < len(others):
            refuse_opposed_bounds(evaluator, others, lambda count: draw(count, rng))
            infeasibility = Infeasibility.of(evaluator, others[met:], within=others[:met])
        elif screen and not weights and all(prior.is_indicator for prior in others):
            screen = replace(screen, exact=True)
    data, system = evaluator.likelihood if likelihood else LogDensity(), LogDensity()
    if not (screen and screen.exact) or data:
        for priors in (others, weights):
            system += evaluator.log_density([prior.potentials[0] for prior in priors])
    target = Target(layout, draw, marginal, system, data, infeasibility, screen, is_normal.sum())
    return target, functools.partial(CrankNicolson, normals, np.flatnonzero(~is_normal))


def _touched_part(model: pm.Model) -> pm.Model:
    """Return the model without the standard normals that no other term reads."""
    terms, normals = model_terms(model), standard_normals(model)
    wanted = [x for x in terms.marginal if x.name not in normals]
    wanted += [*terms.likelihood, *(x for prior in terms.system for x in prior.potentials)]
    needed, copy = {*ancestors(wanted), *model.data_vars}, ModelCopy(model)
    if needed.isdisjoint(model.free_RVs):
        # A sampler needs something to draw.
        needed.add(model.free_RVs[0])
    for variable in model.named_vars.values():
        if variable in needed:
            copy.keep(variable)
    return copy.finish()


@dataclass(frozen=True)
class Plan:
    """A target for the ``touched`` part of a standard form, whose evaluator is ``whole``.

    ``log_evidence`` is that of the conjugate blocks, where it is a constant.
    """

    whole: Evaluator
    touched: Evaluator
    target: Target
    move: MoveFactory
    log_evidence: float

    @classmethod
    def of(cls, model: pm.Model, *, posterior: bool, backend: str = "numpy") -> "Plan":
        """Plan for the posterior or for the composite prior, or raise `CannotDrawError`."""
        form = standard_form(model, posterior=posterior)
        own = form.model if posterior else select_terms(form.model, likelihood=False)
        whole, part = Evaluator(own, backend), _touched_part(own)
        evaluator = whole if len(part.free_RVs) == len(own.free_RVs) else Evaluator(part, backend)
        target, move = standard_target(evaluator, likelihood=posterior)
        return cls(whole, evaluator, target, move, form.log_evidence)

    def complete(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add draws of the untouched variables to rows of the touched ones."""
        layout: Layout = self.whole.layout
        if layout.size == points.shape[1]:
            return points
        touched = np.isin(np.array(layout.names)[layout.owners], self.target.layout.names)
        whole = np.empty((layout.size, len(points)))
        whole[touched], whole[~touched] = (
            points.T,
            _draw_normals(int((~touched).sum()), len(points), rng).T,
        )
        return whole.T

    def record(
        self, chains: Sequence[np.ndarray], names: Sequence[str], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Return the values of the user's variables, shaped ``(chain, draw, ...)``."""
        record = self.whole.recorder([self.whole.model[name] for name in names])
        length, values = max(1, _RECORDED_VALUES // self.whole.layout.size), {}
        for chain, points in enumerate(chains):
            for start in range(0, len(points), length):
                rows = slice(start, start + length)
                for name, part in record(self.complete(points[rows], rng)).items():
                    if name not in values:
                        shape = (len(chains), len(points), *part.shape[1:])
                        values[name] = np.empty(shape, part.dtype)
                    values[name][chain, rows] = part
        return values
