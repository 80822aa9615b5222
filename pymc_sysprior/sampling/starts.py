"""Dispersed starting points at which the whole posterior is positive."""

import functools
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.nuts import initial_points
from pymc_sysprior.evaluation import Evaluator, LogDensity
from pymc_sysprior.priors.selection import submodel
from pymc_sysprior.priors.terms import SystemPrior
from pymc_sysprior.sampling.conjugate.blocks import standard_target
from pymc_sysprior.sampling.conjugate.standard_form import standard_normals
from pymc_sysprior.sampling.constraints import Infeasibility, SearchError
from pymc_sysprior.sampling.nuts.reparameterization import Reparameterized
from pymc_sysprior.sampling.plan import Plan
from pymc_sysprior.sampling.smc.particles import Draw, Term
from pymc_sysprior.sampling.smc.tempering import Chain, Settings, Target

# Enough starts for several chains, and for the scale of each parameter and margin.
_STARTS = 32
# The candidates hold about so many numbers. In a small model some of them then lie in the
# posterior's own basin, which a chain from elsewhere might not reach past a wall or a jump.
_CANDIDATE_VALUES = 3000
# The prior's curvature takes two points for each parameter, which is too many beyond this size.
_MOST_SCALED = 1000
# Starts are drawn by this power of the density, which leaves them twice as wide as the posterior,
# so that R-hat can still show separate modes.
_POWER = 0.25
# How far, in the unconstrained space, a start is allowed from PyMC's initial point if it need not
# be further. Draws from a vague prior would be far enough out to stall a sampler.
_REACH = 2.0
# If transforms rule out more of the marginal prior's draws than this, jitter serves better.
_MOST_RULED_OUT = 0.7


def _jitter(evaluator: Evaluator, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return points around PyMC's initial one, as PyMC jitters its starts."""
    layout = evaluator.layout
    return evaluator.start + ~layout.discrete * rng.uniform(-1, 1, (count, layout.size))


def _tether(center: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A proper density with tails heavy enough to reach a distant bound."""
    return -np.log1p((points - center) ** 2).sum(axis=1)


def _candidates(evaluator: Evaluator, rng: np.random.Generator) -> np.ndarray:
    """Return points around PyMC's initial one, about as far apart as the marginal prior's draws.

    The prior's curvature gives that spread, since building its sampler can take seconds.
    """
    start, size = evaluator.start, evaluator.layout.size
    count, real = max(2 * _STARTS, _CANDIDATE_VALUES // size), ~evaluator.layout.discrete
    if size > _MOST_SCALED:
        return _jitter(evaluator, count, rng)
    steps = np.diag(0.01 * real)
    logs = evaluator.marginal(np.vstack([start, start + steps, start - steps]))
    with np.errstate(all="ignore"):
        spread = 0.01 / np.sqrt(2 * logs[0] - logs[1:].reshape(2, size).sum(axis=0))
    spread = np.where((spread > 0) & (spread < 1e3), spread, 1.0)
    return start + real * spread * rng.standard_normal((count, size))


def _search_target(
    evaluator: Evaluator,
    priors: Sequence[SystemPrior],
    others: Sequence[Variable],
    rng: np.random.Generator,
) -> Target:
    draw: Draw = functools.partial(_jitter, evaluator)
    base, tether = evaluator.marginal, (functools.partial(_tether, evaluator.start),)
    with suppress(NotImplementedError):
        if standard_normals(evaluator.model) and not others:
            return standard_target(evaluator, likelihood=False)
        if np.isnan(evaluator.draw_marginal(2 * _STARTS, rng)[:, 0]).mean() < _MOST_RULED_OUT:
            draw, tether = evaluator.draw_marginal, ()  # type: ignore[assignment]
    if tether and np.isinf(base(draw(2 * _STARTS, rng))).mean() > _MOST_RULED_OUT:
        base, others = LogDensity(), [*evaluator.terms.marginal, *others]
    score = Infeasibility.of(evaluator, priors, others)
    return Target(evaluator.layout, draw, base + LogDensity(tether), infeasibility=score)


def _search(target: Target, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return at most so many feasible points, or raise an error that names what is in the way."""
    # A search needs some ten particles for each parameter to fit proposals, and no exact mixing.
    particles = int(np.clip(10 * (target.layout.size - target.normals), 600, 5000))
    settings = Settings(particles, correlation_threshold=0.4, max_moves=100)
    points = Chain(target, settings, rng).feasible()[0].points
    points = points[target.infeasibility(points) == 0] if target.infeasibility else points
    return rng.permutation(np.unique(points, axis=0))[:count]


def _select(
    evaluator: Evaluator, points: np.ndarray, log_density: Term, rng: np.random.Generator
) -> np.ndarray:
    """Pull points towards PyMC's initial one where that helps, and keep some probable ones."""
    points = np.unique(points, axis=0)
    start, offsets, values = evaluator.start, points - evaluator.start, log_density(points)
    far = (np.abs(offsets) > _REACH) & ~evaluator.layout.discrete
    if len(rows := np.flatnonzero(far.any(axis=1))):
        within = start + np.sign(offsets) * rng.uniform(0, _REACH, offsets.shape)
        near = np.where(far, within, points)[rows]
        better = (near_values := log_density(near)) > values[rows]
        points[rows[better]], values[rows[better]] = near[better], near_values[better]
    feasible = int(np.isfinite(values).sum())
    # The highest of these keys are a weighted sample without replacement.
    order = np.argsort(-_POWER * values - rng.gumbel(size=len(values)))
    kept = min(feasible, _STARTS, max(feasible // 2, _STARTS // 4))
    return rng.permutation(points[order[:kept]])


def find_starts(
    evaluator: Evaluator,
    priors: Sequence[SystemPrior],
    others: Sequence[Variable],
    log_density: Term,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return distinct points, in random order, at which the priors and other terms are positive.

    If too few candidates are, the bounds are tightened in stages: first those of the system priors,
    on just the variables that they read, and then those of every term.
    """
    candidates = _candidates(evaluator, rng)
    layout, count = evaluator.layout, len(candidates)
    found = _select(evaluator, candidates, log_density, rng)
    try:
        if len(found) < _STARTS // 2 and priors:
            part = submodel(evaluator.model, [x for prior in priors for x in prior.potentials])
            if part.free_RVs:
                own = Evaluator(part)
                inside = _search(_search_target(own, own.terms.system, (), rng), count, rng)
                points = _jitter(evaluator, len(inside), rng)
                points[:, np.isin(np.array(layout.names)[layout.owners], own.layout.names)] = inside
                found = _select(evaluator, points, log_density, rng)
        if len(found) < _STARTS // 4:
            points = _search(_search_target(evaluator, priors, others, rng), count, rng)
            found = _select(evaluator, points, log_density, rng)
    except SearchError:
        if not len(found) and not np.isfinite(log_density(evaluator.start[None]))[0]:
            raise
    return found if len(found) else evaluator.start[None]


def chain_starts(
    evaluator: Evaluator,
    initvals: Any,
    chains: int,
    rng: np.random.Generator,
    plan: Plan,
    copy: Reparameterized | None = None,
) -> np.ndarray:
    """Return at least one point for each chain; with ``initvals``, exactly one, that holds them.

    They are points of the ``copy``, in which conditions hold however rare they are under the prior.
    """
    copy = copy or Reparameterized(evaluator, evaluator, [], {})
    terms, free = evaluator.terms, copy.free

    def search() -> np.ndarray:
        own = free.terms
        found = find_starts(free, own.system, own.likelihood, free.posterior, rng)
        return np.resize(found, (max(len(found), chains), found.shape[1]))

    if initvals is None:
        plan.choose("starts", "dispersed and feasible", "no `initvals`")
        return search()
    plan.choose("starts", "`initvals`", "as asked")
    values, stated = initial_points(evaluator.model, initvals, chains, int(rng.integers(2**30)))
    given, stated = evaluator.layout.join(values), stated[:, evaluator.layout.owners]
    posterior = evaluator.posterior
    feasible = np.isfinite(posterior(given))
    if not stated.all():
        try:
            merged = np.where(stated, given, copy.to_original(search()[:chains]))
            given = np.where((np.isfinite(posterior(merged)) | ~feasible)[:, None], merged, given)
        except SearchError:
            if not feasible.all():
                raise
    if not np.isfinite(posterior(given)).all():
        named = {x.name: x for x in (*terms.marginal, *terms.likelihood)}
        priors = {prior.name: prior.potentials[0] for prior in terms.system}
        logs = evaluator.log_terms([*priors.values(), *named.values()], given)
        zero = [n for n, x in zip([*priors, *named], logs, strict=True) if not np.all(x > -np.inf)]
        kind = "the system priors" if set(zero) <= set(priors) else "the densities of"
        raise ValueError(
            f"At `initvals`, {kind} {zero} are zero. Change them, or leave `initvals` out."
        )
    return copy.to_free(given)
