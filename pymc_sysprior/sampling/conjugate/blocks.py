"""The target of SMC on a standard form, and the jumps between labels that NUTS cannot make."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.special import logsumexp

from pymc_sysprior.evaluation import Evaluator, LogDensity
from pymc_sysprior.exceptions import ReliabilityWarning, warn
from pymc_sysprior.marks import LogWeight
from pymc_sysprior.priors.terms import SystemPrior
from pymc_sysprior.sampling.conjugate.crank_nicolson import CrankNicolson, Normals
from pymc_sysprior.sampling.conjugate.screening import Screen
from pymc_sysprior.sampling.conjugate.standard_form import standard_normals
from pymc_sysprior.sampling.constraints import Infeasibility, margins_of
from pymc_sysprior.sampling.smc.particles import Stage
from pymc_sysprior.sampling.smc.tempering import Target

# These sweeps hold 25 proposals of new labels, after which under 0.1% of the draws of one shock
# have not been offered the other sign.
_RELABELLING_SWEEPS = 100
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


def standard_target(evaluator: Evaluator, *, likelihood: bool) -> Target:
    """Return a target whose marginal prior leaves out the standard normals."""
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
    weights = [prior for prior in evaluator.terms.system if is_weight(prior)]
    others = [prior for prior in evaluator.terms.system if prior not in weights]
    screen, infeasibility, met = None, None, 0
    if others:
        cheap = [x for x in normals if x.relabel]
        late = [layout.slices.index(x.columns) for x in cheap]
        holds = itertools.accumulate(map(_holds, others), pt.and_)
        passes = evaluator.in_stages([pt.add(*(x.astype("int32") for x in holds))], late)
        screen = Screen(draw, passes, cheap, len(others)).tuned(rng)
        met = screen.depth if screen else 0
        if met < len(others):
            infeasibility = Infeasibility.of(evaluator, others[met:], within=others[:met])
    data, system = evaluator.likelihood if likelihood else LogDensity(), LogDensity()
    # Bounds that the screen has met need no further stage, unless data move the particles again.
    if data or weights or met < len(others) or not all(prior.is_indicator for prior in others):
        for priors in (others, weights):
            system += evaluator.log_density([prior.potentials[0] for prior in priors])
    move = functools.partial(CrankNicolson, normals, np.flatnonzero(~is_normal))
    count = int(is_normal.sum())
    return Target(layout, draw, marginal, system, data, infeasibility, move, screen, count)


def relabelled(evaluator: Evaluator, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move posterior draws, shaped ``(chain, draw, size)``, between signs and orders of shocks.

    A trajectory never crosses from one to another. These Metropolis steps keep the posterior.
    """
    variables = [variable for variable in normals_of(evaluator) if variable.relabel]
    if not variables or points[..., 0].size < 2:
        return points
    columns = np.r_[tuple(variable.columns for variable in variables)]
    density = evaluator.system + evaluator.marginal + evaluator.likelihood
    stage = Stage((density + LogDensity((functools.partial(without_normals, columns),)),))
    particles = stage.evaluate(np.ascontiguousarray(np.concatenate(points).T))
    move = CrankNicolson(variables, np.zeros(0, int), particles, evaluator.layout.discrete)
    last = next(itertools.islice(move.sweeps(particles, stage, rng), _RELABELLING_SWEEPS, None))
    return last.particles.points.reshape(points.shape)
