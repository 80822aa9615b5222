"""Dispersed starting points at which the whole posterior is positive."""

import functools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.nuts import initial_points
from pymc_sysprior.evaluation import Evaluator, LogDensity
from pymc_sysprior.priors.selection import submodel
from pymc_sysprior.priors.terms import SystemPrior
from pymc_sysprior.sampling.constraints import Infeasibility
from pymc_sysprior.sampling.nuts.reparameterization import Reparameterized
from pymc_sysprior.sampling.smc.particles import Term
from pymc_sysprior.sampling.smc.target import Target
from pymc_sysprior.sampling.smc.tempering import Chain, SearchError, Settings

# Enough for several chains to start apart after the less probable half is dropped.
_CANDIDATES = 64
# How far, in the unconstrained space, a start is allowed from PyMC's initial point if it need not
# be further. Draws from a vague prior would be far enough out to stall a sampler.
_REACH = 2.0
# A search needs some ten particles for each parameter to fit its proposals, and no exact mixing.
_SEARCH_PARTICLES = (600, 5000)
_SEARCH = Settings(0, correlation_threshold=0.4, max_moves=100)
# If transforms rule out more of the marginal prior's draws than this, jitter serves better.
_MOST_RULED_OUT = 0.7

# Rough runs of SMC take under a second up to this size, and a quarter of the likelihood leaves
# them about twice as wide as the posterior, so that R-hat can still show separate modes.
_PILOT_PARAMETERS, _PILOT_RUNS, _PILOT_POWER = 20, 4, 0.25
_PILOT = Settings(400, threshold=0.4, correlation_threshold=0.4, max_moves=12)


def _jitter(
    center: np.ndarray, real: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return points around the centre, as PyMC jitters its starts."""
    return center + real * rng.uniform(-1, 1, (count, len(center)))


def _tether(center: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A proper density with tails heavy enough to reach a distant bound."""
    return -np.log1p((points - center) ** 2).sum(axis=1)


def _search(
    evaluator: Evaluator,
    priors: Sequence[SystemPrior],
    others: Sequence[Variable],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return points at which the terms are positive, or raise the error that names them."""
    layout, draw, base = evaluator.layout, None, evaluator.marginal
    with suppress(NotImplementedError):
        ruled_out = np.isnan(evaluator.draw_marginal(_CANDIDATES, rng)[:, 0]).mean()
        draw = evaluator.draw_marginal if ruled_out < _MOST_RULED_OUT else None
    if draw is None:
        draw = functools.partial(_jitter, evaluator.start, ~layout.discrete)  # type: ignore[assignment]
        if np.isinf(base(draw(_CANDIDATES, rng))).mean() > _MOST_RULED_OUT:  # type: ignore[misc]
            base, others = LogDensity(), [*evaluator.terms.marginal, *others]
        base += LogDensity((functools.partial(_tether, evaluator.start),))
    score = Infeasibility.of(evaluator, priors, others)
    target = Target(layout, draw, base, LogDensity(), LogDensity(), score)  # type: ignore[arg-type]
    count = int(np.clip(10 * layout.size, *_SEARCH_PARTICLES))
    chain = Chain(target, replace(_SEARCH, particles=count), rng)
    particles, _ = chain.tighten(chain.start()[0], score)
    return particles.points[score(particles.points) == 0]


def _best_half(
    evaluator: Evaluator, points: np.ndarray, log_density: Term, rng: np.random.Generator
) -> np.ndarray:
    """Pull points towards PyMC's initial one where that helps, and keep the more probable ones."""
    start, offsets = evaluator.start, points - evaluator.start
    within = start + np.sign(offsets) * rng.uniform(0, _REACH, offsets.shape)
    near = np.where((np.abs(offsets) > _REACH) & ~evaluator.layout.discrete, within, points)
    far_value, near_value = np.split(log_density(np.vstack([points, near])), 2)
    points = np.where((near_value > far_value)[:, None], near, points)
    values = np.maximum(near_value, far_value)
    finite = np.isfinite(values)
    cut = np.median(values[finite]) if finite.sum() >= _CANDIDATES / 4 else -np.inf
    return rng.permutation(np.unique(points[finite & (values >= cut)], axis=0))


def candidate_starts(
    evaluator: Evaluator,
    priors: Sequence[SystemPrior],
    others: Sequence[Variable],
    log_density: Term,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return distinct points, in random order, at which the priors and other terms are positive.

    Variables that the system priors depend on come from the feasible part of their marginal prior.
    The others are jittered as PyMC does, and if that fails the search takes in every term.
    """
    layout, start = evaluator.layout, evaluator.start
    points = _jitter(start, ~layout.discrete, _CANDIDATES, rng)

    def some(found: np.ndarray) -> np.ndarray:
        return found[np.resize(rng.permutation(len(found)), _CANDIDATES)]

    try:
        part = submodel(evaluator.model, [x for prior in priors for x in prior.potentials])
        if len(part.free_RVs) == len(layout.names):
            points = some(_search(evaluator, priors, (), rng))
        elif part.free_RVs:
            own = Evaluator(part)
            owned = [i for i, name in enumerate(layout.names) if name in part.named_vars]
            points[:, np.isin(layout.owners, owned)] = some(_search(own, own.terms.system, (), rng))
        found = _best_half(evaluator, points, log_density, rng)
        if len(found) < _CANDIDATES / 8:
            points = some(_search(evaluator, priors, others, rng))
            found = _best_half(evaluator, points, log_density, rng)
    except SearchError:
        if not np.isfinite(log_density(start[None]))[0]:
            raise
        return start[None]
    return found


def _weakened(likelihood: Term, points: np.ndarray) -> np.ndarray:
    return _PILOT_POWER * likelihood(points)


def pilot_points(evaluator: Evaluator, chains: int, rng: np.random.Generator) -> np.ndarray | None:
    """Return starts from rough, independent runs of SMC, or None where that is costly or fails.

    A chain that starts from the prior can be caught on its way to the posterior, at a wall or at a
    jump of a statistic. Tempering is not.
    """
    size = evaluator.layout.size
    if size > _PILOT_PARAMETERS or not evaluator.terms.likelihood:
        return None
    likelihood = evaluator.likelihood
    # The ordinary search takes improper priors too, and says what is wrong with a model.
    with suppress(NotImplementedError, SearchError):
        weakened = LogDensity((functools.partial(_weakened, likelihood),))
        target = replace(Target.of(evaluator, likelihood=False), likelihood=weakened)
        if target.is_fast:
            runs = []
            for _ in range(min(chains, _PILOT_RUNS)):
                chain = Chain(target, _PILOT, rng)
                runs.append(rng.permutation(chain.posterior(chain.composite_prior()[0])[0].points))
            # Successive points come from different runs.
            points = np.stack(runs, axis=1).reshape(-1, size)
            return np.resize(points, (max(chains, _CANDIDATES // 2), size))
    return None


def starting_points(
    evaluator: Evaluator, initvals: Any, chains: int, rng: np.random.Generator
) -> np.ndarray:
    """Return at least one point for each chain; with ``initvals``, exactly one, that holds them."""
    terms, posterior = evaluator.terms, evaluator.posterior

    def search() -> np.ndarray:
        found = candidate_starts(evaluator, terms.system, terms.likelihood, posterior, rng)
        return np.resize(found, (max(len(found), chains), found.shape[1]))

    if initvals is None:
        return search()
    values, stated = initial_points(evaluator.model, initvals, chains, int(rng.integers(2**30)))
    given, stated = evaluator.layout.join(values), stated[:, evaluator.layout.owners]
    feasible = np.isfinite(posterior(given))
    if not stated.all():
        try:
            merged = np.where(stated, given, search()[:chains])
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
    return given


def needs_no_starts(evaluator: Evaluator, rng: np.random.Generator) -> bool:
    """Tell whether a model has no system prior, and no wall where PyMC's own starts would fall."""
    if evaluator.terms.system or not evaluator.pymc_can_start:
        return False
    points = _jitter(evaluator.start, ~evaluator.layout.discrete, _CANDIDATES, rng)
    values = evaluator.posterior(points)
    return bool(np.isfinite(values).all() and np.ptp(values) > 0)


def chain_starts(
    evaluator: Evaluator,
    copy: Reparameterized | None,
    initvals: Any,
    chains: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return starts for NUTS, as points of the user's model, by the best route that it allows."""
    if initvals is not None:
        return starting_points(evaluator, initvals, chains, rng)
    if (points := pilot_points(evaluator, chains, rng)) is not None:
        return points
    if copy is None:
        return starting_points(evaluator, None, chains, rng)
    # In the copy the conditions always hold, however rare that is under the marginal prior.
    free = Evaluator(copy.model)
    originals = [copy.model[name] for name in evaluator.layout.names]
    return evaluator.points(free.values(starting_points(free, None, chains, rng), originals))
