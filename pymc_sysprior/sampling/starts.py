"""Dispersed starting points at which the whole kernel is positive."""

import functools
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_sysprior._compat.nuts import initial_points
from pymc_sysprior.priors.selection import submodel
from pymc_sysprior.priors.terms import SystemPrior, model_terms
from pymc_sysprior.sampling.feasibility import Infeasibility
from pymc_sysprior.sampling.particles import Term
from pymc_sysprior.sampling.space import Space
from pymc_sysprior.sampling.target import Target, marginal_density, marginal_sampler
from pymc_sysprior.sampling.tempering import Chain, Settings

_CANDIDATES = 64
# How far, in the unconstrained space, a start is allowed from PyMC's initial point if it need not
# be further. Draws from a vague prior would be far enough out to stall a sampler.
_REACH = 2.0


def _jitter(
    center: np.ndarray, scale: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    return center + scale * rng.uniform(-1, 1, (count, len(center)))


def _tethered(marginal: Term, center: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Make any marginal prior proper, with tails heavy enough to reach a distant bound."""
    return marginal(points) - np.log1p((points - center) ** 2).sum(axis=1)


def _search_target(space: Space, rng: np.random.Generator) -> Target:
    terms = model_terms(space.model)
    draw: Any = None
    with suppress(NotImplementedError):
        sampler = marginal_sampler(space)
        draw = sampler if np.isnan(sampler(40, rng)[:, 0]).mean() < 0.7 else None
    marginal: Term = marginal_density(space, terms)
    if draw is None:
        draw = functools.partial(_jitter, space.start, 1.0 * ~space.layout.discrete)
        marginal = functools.partial(_tethered, marginal, space.start)
    return Target(space.layout, draw, marginal, None, None, Infeasibility.of(space, terms.system))


def _feasible_points(space: Space, rng: np.random.Generator) -> np.ndarray:
    """Return points that satisfy all system priors, or raise the error that names them."""
    target = _search_target(space, rng)
    assert target.infeasibility is not None
    count = max(600, min(10 * len(space.start), 5000))
    chain = Chain(target, Settings(count, correlation_threshold=0.4, max_moves=100), rng)
    particles, _ = chain.tighten(chain.start()[0], target.infeasibility)
    return particles.points[target.infeasibility(particles.points) == 0]


def candidate_starts(
    space: Space, priors: Sequence[SystemPrior], log_kernel: Term, rng: np.random.Generator
) -> np.ndarray:
    """Return distinct points with a finite log kernel, in random order.

    Variables that the system priors depend on come from the feasible part of their marginal prior.
    The others are jittered as PyMC does. The less probable half of the points is dropped.
    """
    layout = space.layout
    jittered = _jitter(space.start, 1.0 * ~layout.discrete, _CANDIDATES, rng)
    plain = np.tile(space.start, (_CANDIDATES, 1))
    part = submodel(space.model, [x for prior in priors for x in prior.potentials])
    if part.free_RVs:
        try:
            feasible = _feasible_points(Space(part), rng)
        except ValueError:
            if np.isfinite(log_kernel(plain[:1]))[0]:
                return plain[:1]
            raise
        owned = [position for position, name in enumerate(layout.names) if name in part.named_vars]
        columns = np.isin(layout.owners, owned)
        jittered[:, columns] = plain[:, columns] = feasible[
            np.resize(rng.permutation(len(feasible)), _CANDIDATES)
        ]

    for points in (jittered, plain):
        offsets = points - space.start
        within = space.start + np.sign(offsets) * rng.uniform(0, _REACH, offsets.shape)
        near = np.where((np.abs(offsets) > _REACH) & ~layout.discrete, within, points)
        far_value, near_value = np.split(log_kernel(np.vstack([points, near])), 2)
        points = np.where((near_value > far_value)[:, None], near, points)
        values = np.maximum(near_value, far_value)
        if (finite := np.isfinite(values)).any():
            cut = np.median(values[finite]) if finite.sum() >= 16 else -np.inf
            return rng.permutation(np.unique(points[finite & (values >= cut)], axis=0))
    if np.isfinite(log_kernel(space.start[None]))[0]:
        return space.start[None]
    raise ValueError(
        f"The likelihood or a marginal prior is zero or NaN at all {_CANDIDATES} starting points "
        "that were tried, though they satisfy the system priors. Look for NaN in the data, run "
        "`model.debug()`, or pass `initvals`."
    )


def starting_points(
    space: Space, initvals: Any, chains: int, rng: np.random.Generator
) -> np.ndarray:
    """Return at least one point for each chain, with any values that the user gave."""
    model, layout = space.model, space.layout
    log_kernel = space.log_density([*model.basic_RVs, *model.potentials])
    if initvals is not None:
        points = initial_points(model, initvals, chains, int(rng.integers(2**30)))
        given = layout.join([np.array([point[x.name] for point in points]) for x in space.inputs])
        if np.isfinite(log_kernel(given)).all():
            return given
    found = candidate_starts(space, model_terms(model).system, log_kernel, rng)
    found = np.resize(found, (max(len(found), chains), found.shape[1]))
    if initvals is None:
        return found
    merged = np.where(_given_columns(space, initvals, chains), given, found[:chains])
    if not np.isfinite(log_kernel(merged)).all():
        priors = model_terms(model).system
        zero = [p.name for p in priors if np.isinf(space.log_density(p.potentials)(merged)).any()]
        cause = f"the system priors {zero} are" if zero else "the likelihood or a marginal prior is"
        raise ValueError(f"At `initvals`, {cause} zero. Change them, or leave `initvals` out.")
    return merged


def _given_columns(space: Space, initvals: Any, chains: int) -> np.ndarray:
    rows = []
    for values in [initvals] * chains if isinstance(initvals, dict) else initvals:
        keys = {getattr(key, "name", key) for key in values or ()}
        pairs = zip(space.layout.names, space.inputs, strict=True)
        rows.append([bool({name, value.name} & keys) for name, value in pairs])
    return np.array(rows)[:, space.layout.owners]
