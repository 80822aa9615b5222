"""What SMC and rejection need to know of a model, as functions of points that can be pickled."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pymc.logprob.transforms import CircularTransform

from pymc_sysprior._compat.models import is_improper
from pymc_sysprior.priors.selection import refuse_partial_observations
from pymc_sysprior.priors.terms import Terms, model_terms
from pymc_sysprior.sampling.feasibility import Infeasibility
from pymc_sysprior.sampling.forward import CannotDrawError, Simulator
from pymc_sysprior.sampling.particles import Term
from pymc_sysprior.sampling.space import Layout, LogDensity, Space, Unconstrain

# Below this feasible share of the marginal prior, the bounds are tightened in stages.
DIRECT_SHARE = 0.2
_PILOT_DRAWS = 400


@dataclass(frozen=True)
class MarginalDensity:
    """The marginal prior's log density.

    The priors of discrete variables are evaluated first, one after the other, as a value outside
    their support may be an index that is out of range in the terms that follow.
    """

    gates: tuple[Term, ...]
    total: LogDensity

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not self.gates:
            return self.total(points)
        result, rows = np.full(len(points), -np.inf), np.arange(len(points))
        for gate in self.gates:
            rows = rows[gate(points[rows]) > -np.inf] if len(rows) else rows
        if len(rows):
            result[rows] = self.total(points[rows])
        return result


def _one_turn(angles: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The density of an angle repeats along the whole line, and must be counted once."""
    return np.where(np.all(np.abs(points[:, angles]) <= np.pi, axis=1), 0.0, -np.inf)


def marginal_density(space: Space, terms: Terms, *, jacobian: bool = True) -> MarginalDensity:
    """Build the marginal prior's log density."""
    model, layout = space.model, space.layout
    pairs = zip(model.free_RVs, layout.integer, strict=True)
    gates: list[Term] = [space.log_density([rv]) for rv, integer in pairs if integer]
    circular = [isinstance(model.rvs_to_transforms[rv], CircularTransform) for rv in model.free_RVs]
    if any(circular):
        gates.append(functools.partial(_one_turn, np.array(circular)[layout.owners]))
    return MarginalDensity(tuple(gates), space.log_density(terms.marginal, jacobian=jacobian))


@dataclass(frozen=True)
class MarginalSampler:
    """Independent draws from the marginal prior, as points.

    A draw outside the range of a transform, such as an unordered one, is a row of NaN.
    """

    simulator: Simulator
    unconstrain: Unconstrain

    def __call__(self, count: int, rng: np.random.Generator) -> np.ndarray:
        points = self.unconstrain.of_draws(list(self.simulator(count, rng).values()))
        points[np.isnan(points).any(axis=1)] = np.nan
        return points


def marginal_sampler(space: Space) -> MarginalSampler:
    """Build the sampler, or raise `CannotDrawError`. Its draws become the space's examples."""
    model = space.model
    refuse_partial_observations(model)
    if improper := [rv.name for rv in model.free_RVs if is_improper(rv)]:
        raise CannotDrawError(f"the priors of {improper} are improper")
    examples = space.values(space.examples, model.free_RVs)
    simulator = Simulator(model, model.free_RVs, examples)
    values = simulator(16, np.random.default_rng(0))
    points = space.unconstrain(list(values.values()))
    usable = np.isfinite(points).all(axis=1)
    if usable.sum() > 1:
        space.examples = points[usable]
        for (name, drawn), back in zip(
            values.items(), space.constrain(space.examples), strict=True
        ):
            if not np.allclose(
                drawn[usable], back, rtol=1e-6, atol=1e-6 * np.abs(back).max(initial=0)
            ):
                raise CannotDrawError(f"the transform of {name!r} changes its distribution")
    return MarginalSampler(simulator, space.unconstrain)


@dataclass(frozen=True)
class Target:
    """The terms of a kernel. Those that the model lacks, or that are not needed, are None."""

    layout: Layout
    draw: Callable[[int, np.random.Generator], np.ndarray]
    marginal: Callable[[np.ndarray], np.ndarray]
    system: LogDensity | None
    likelihood: LogDensity | None
    infeasibility: Infeasibility | None

    @property
    def is_fast(self) -> bool:
        """Whether the system priors are evaluated for many points at once."""
        return self.system is None or self.system.function.is_fast


def build_target(model: pm.Model, *, likelihood: bool) -> tuple[Space, Target]:
    """Build the functions for a model, or raise `CannotDrawError`."""
    space, terms = Space(model), model_terms(model)
    draw = marginal_sampler(space)
    system, infeasibility = None, None
    if terms.system:
        system = space.log_density([prior.potentials[0] for prior in terms.system])
        pilot = draw(_PILOT_DRAWS, np.random.default_rng(0))
        pilot = pilot[~np.isnan(pilot[:, 0])]
        if not len(pilot) or np.sum(system(pilot) > -np.inf) < DIRECT_SHARE * _PILOT_DRAWS:
            infeasibility = Infeasibility.of(space, terms.system)
    data = space.log_density(terms.likelihood) if likelihood and terms.likelihood else None
    marginal = marginal_density(space, terms)
    return space, Target(space.layout, draw, marginal, system, data, infeasibility)
