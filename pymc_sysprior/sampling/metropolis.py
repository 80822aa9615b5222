"""SMC's default move: Metropolis steps with proposals that are fitted to the population."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.stats

from pymc_sysprior.sampling import proposals, step_sizes
from pymc_sysprior.sampling.moves import Sweep
from pymc_sysprior.sampling.particles import Particles, Stage

# A t distribution still fits so many coordinates well enough for long steps.
_BLOCK_SIZE = 8
# Particles differ in their step by these factors, for targets whose shape varies over the space.
_STEP_FACTORS = np.array([1.0, 0.4, 1.0, 2.0])
# In standard deviations: steps that reach the tail from which the next stage selects.
_SLOPE_STEPS = np.array([1.5, 3.0, 6.0])
# Under tempering, the other proposals reach that tail in few dimensions, and need help now and then
# in more.
_SLOPE_DIMENSIONS, _SLOPE_EVERY = 4, 4
# A sweep proposes a change for about one integer in so many.
_INTEGERS_PER_STEP = 10
# Whitened coordinates are clipped here for the autocorrelation, or outliers would set it.
_CLIP = 3.0


def _slices(length: int, count: int) -> list[slice]:
    edges = np.linspace(0, length, count + 1).astype(int)
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


class Fold(NamedTuple):
    """A stretch of the population, and a t distribution fitted to the rest.

    A fit that includes the particle itself biases the evidence in many dimensions.
    """

    members: slice
    fit: proposals.StudentT


def _folds(x: np.ndarray) -> list[Fold]:
    size, count = x.shape
    # More folds leave more particles for each fit, which matters when there are few to spare.
    stretches = _slices(count, 2 if count > 20 * size**2 else 6) if size else []
    return [Fold(s, proposals.fit_student_t(np.delete(x, s, axis=1))) for s in stretches]


class State(NamedTuple):
    """Particles, their log density, and their real coordinates whitened by their fold's fit."""

    particles: Particles
    log_density: np.ndarray
    z: np.ndarray


def _fitted_proposal(
    z: np.ndarray,
    folds: list[Fold],
    block: slice | None,
    steps: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Propose a local move of a block, or with None an independent one, with Hastings' term."""
    new, correction = np.empty_like(z), np.empty(z.shape[1])
    for members, fit in folds:
        old = z[:, members]
        norms = np.square(old).sum(axis=0)
        if block is None:
            proposed = proposals.independent(old.shape, fit.nu, rng)
        else:
            own = np.resize(steps, len(norms))
            proposed = proposals.crank_nicolson(old, norms, fit.nu, block, own, rng)
        new[:, members] = proposed
        correction[members] = fit.log_density(norms) - fit.log_density(np.square(proposed).sum(0))
    return new, correction


def _slopes(x: np.ndarray, last_term: np.ndarray, folds: list[Fold]) -> np.ndarray:
    """For each particle, the unit vector in z along which the other folds' last term rises.

    Each stage selects from the population's tail in that direction. The other proposals rarely
    reach so far out, and without steps along it the tail would thin out from stage to stage.
    """
    slopes = np.empty_like(x)
    for members, fit in folds:
        ranks = scipy.stats.rankdata(np.delete(last_term, members))
        slope = fit.whiten(np.delete(x, members, axis=1)) @ (ranks - ranks.mean())
        slopes[:, members] = slope[:, None] / (np.linalg.norm(slope) or 1)
    return slopes


def accept(
    state: State,
    stage: Stage,
    new: Particles,
    z: np.ndarray,
    correction: np.ndarray | float,
    rng: np.random.Generator,
) -> tuple[State, float]:
    """Accept or reject each particle's proposal, and return the share accepted too."""
    old, log_density = state.particles, stage.log_density(new)
    taken = log_density + correction > state.log_density - rng.standard_exponential(len(new))
    particles = Particles(np.where(taken, new.x, old.x), np.where(taken, new.terms, old.terms))
    log_density = np.where(taken, log_density, state.log_density)
    return State(particles, log_density, np.where(taken, z, state.z)), float(taken.mean())


class Metropolis:
    """A `Move`. It carries its step sizes, and the range of the integers, from stage to stage."""

    def __init__(self, particles: Particles, discrete: np.ndarray) -> None:
        self.discrete, integers = discrete, particles.x[discrete]
        self.span = np.array([integers.min(axis=1), integers.max(axis=1)])
        self.steps: dict[int, float] = {}

    def sweeps(
        self, particles: Particles, stage: Stage, rng: np.random.Generator
    ) -> Iterator[Sweep]:
        real, integer = np.flatnonzero(~self.discrete), np.flatnonzero(self.discrete)
        folds, z = _folds(particles.x[real]), particles.x[real]
        for members, fit in folds:
            z[:, members] = fit.whiten(z[:, members])
        blocks = [slice(None), *_slices(len(real), -(-len(real) // _BLOCK_SIZE))]
        spread, slopes = particles.x[integer].std(axis=1) + 0.5, None
        state = State(particles, stage.log_density(particles), z)

        def to_reals(z: np.ndarray, correction: np.ndarray | float) -> tuple[State, float]:
            x = state.particles.x.copy()
            for members, fit in folds:
                x[real, members] = fit.color(z[:, members])
            return accept(state, stage, stage.evaluate(x), z, correction, rng)

        for turn in itertools.count():
            coordinates = state.particles.x.copy()
            coordinates[real] = np.clip(state.z, -_CLIP, _CLIP)
            yield Sweep(state.particles, coordinates)
            if len(real):
                choice = step_sizes.choose(self.steps, turn, len(blocks) - 1)
                block = None if choice.independent else blocks[choice.block]
                steps = np.minimum(np.roll(_STEP_FACTORS, turn) * choice.step, 1)
                state, rate = to_reals(*_fitted_proposal(state.z, folds, block, steps, rng))
                self.steps = step_sizes.tuned(self.steps, choice, rate)
                due = len(real) >= _SLOPE_DIMENSIONS and turn % _SLOPE_EVERY == 0
                if due or stage.ceiling is not None:
                    if slopes is None:
                        slopes = _slopes(state.particles.x[real], state.particles.terms[-1], folds)
                    count = len(particles)
                    sizes = rng.standard_normal(count) * rng.choice(_SLOPE_STEPS, count)
                    state, _ = to_reals(state.z + slopes * sizes, 0.0)
            for _ in range(-(-len(integer) // _INTEGERS_PER_STEP)):
                x = state.particles.x.copy()
                x[integer] = proposals.integer_walk(x[integer], spread, self.span, rng)
                state, _ = accept(state, stage, stage.evaluate(x), state.z, 0.0, rng)
            state = self.finish_sweep(state, folds, stage, rng)

    def finish_sweep(
        self, state: State, folds: list[Fold], stage: Stage, rng: np.random.Generator
    ) -> State:
        """Take the further steps of a subclass, which the same fits can precondition."""
        return state
