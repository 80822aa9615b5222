"""SMC's default move: Metropolis steps with proposals that are fitted to the population."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_sysprior.sampling.smc import proposals
from pymc_sysprior.sampling.smc.atlas import jump
from pymc_sysprior.sampling.smc.particles import Particles, Stage, Sweep
from pymc_sysprior.sampling.smc.proposals import Fold, make_folds, position, slices
from pymc_sysprior.sampling.smc.sheets import Sheet

# A t distribution still fits so many coordinates well enough for long steps.
_BLOCK_SIZE = 8
# Until its draws are accepted less often than this, a t distribution needs no normals beside it.
_PLAIN_ACCEPTANCE = 0.75
# Particles differ in their step by these factors, for targets whose shape varies over the space.
STEP_FACTORS = np.array([1.0, 0.4, 1.0, 2.0])
# In standard deviations: steps that reach the tail from which the next stage selects.
_SLOPE_STEPS = np.array([1.5, 3.0, 6.0])
# Under tempering, the other proposals reach that tail in few dimensions, and need help now and then
# in more.
_SLOPE_DIMENSIONS, _SLOPE_EVERY = 4, 4
# A sweep proposes a change for about one integer in so many.
_INTEGERS_PER_STEP = 10
# Whitened coordinates are clipped here for the autocorrelation, or outliers would set it.
_CLIP = 3.0
# The step of a Crank–Nicolson proposal is at most 1. Beyond that the number counts credit for
# independent proposals, which run for a few poor sweeps before they are given up.
_SHORTEST, _LONGEST = 1e-4, 2.5
# Near the optimum for a random walk in few dimensions. An independent proposal moves so much
# further that it pays at a lower rate.
LOCAL_ACCEPTANCE, _INDEPENDENT_ACCEPTANCE = 0.3, 0.2
# The log of a step changes by this times the gap in acceptance, and falls faster than it rises.
_GAIN, _LOG_CHANGES = 3.0, (-1.0, 0.5)
# Among independent proposals every fourth is local, with this step, for particles where the fit
# is poor.
_LOCAL_EVERY, _LOCAL_STEP = 4, 0.7
# With a step below this, moving all coordinates at once gains less than moving a block.
_BLOCK_BELOW = 0.5
# Jumps along a sheet are dear, so they come only once in so many sweeps.
_JUMP_EVERY = 8


class State(NamedTuple):
    """Particles, their log density, and their real coordinates whitened by their fold's fit."""

    particles: Particles
    log_density: np.ndarray
    z: np.ndarray


# The next state, and the positions of the particles that stayed.
Outcome = tuple[State, np.ndarray]
# Tries to move to z, given Hastings' term.
Attempt = Callable[[np.ndarray, np.ndarray], Outcome]


def _local_proposal(
    z: np.ndarray, folds: list[Fold], block: slice, steps: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Propose a move of a block, with Hastings' term. The particles take the steps in turn."""
    new, correction = np.empty_like(z), np.empty(z.shape[1])
    for fold in folds:
        members, fit = fold.members, fold.fit
        norms = np.square(z[:, members]).sum(axis=0)
        own = steps[np.arange(len(norms)) % len(steps)]
        new[:, members] = proposals.crank_nicolson(z[:, members], norms, fit.nu, block, own, rng)
        before, after = (
            proposals.t_log_density(x, fit.nu, len(z))
            for x in (norms, np.square(new[:, members]).sum(axis=0))
        )
        correction[members] = before - after
    return new, correction


class _Independent:
    """Proposes independent draws to each fold, from its mixture."""

    def __init__(self, folds: list[Fold], plain: bool) -> None:
        self.parts = [(fold.members, fold.mixture(plain)) for fold in folds]
        self.known: tuple[np.ndarray, np.ndarray] | None = None

    def _log_density(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([mixture.log_density(z[:, s]) for s, mixture in self.parts])

    def step(self, z: np.ndarray, attempt: Attempt, rng: np.random.Generator) -> Outcome:
        """Attempt a move from z, and remember the mixture's density where the particles end."""
        before = self.known[1] if self.known and self.known[0] is z else self._log_density(z)
        new = np.hstack([mixture.draw(s.stop - s.start, rng) for s, mixture in self.parts])
        after = self._log_density(new)
        state, rejected = attempt(new, before - after)
        after[rejected] = before[rejected]
        self.known = state.z, after
        return state, rejected


def accept(
    state: State,
    stage: Stage,
    new: Particles,
    z: np.ndarray,
    correction: np.ndarray | float,
    rng: np.random.Generator,
) -> Outcome:
    """Accept or reject each particle's proposal. The next state takes over ``new`` and ``z``."""
    old, log_density = state.particles, stage.log_density(new)
    taken = log_density + correction > state.log_density - rng.standard_exponential(len(new))
    rejected = np.flatnonzero(~taken)
    for proposed, kept in ((new.x, old.x), (new.terms, old.terms), (z, state.z)):
        proposed[:, rejected] = kept.take(rejected, axis=1)
    log_density[rejected] = state.log_density[rejected]
    return State(new, log_density, z), rejected


def _jumped(
    state: State, sheet: Sheet, folds: list[Fold], stage: Stage, rng: np.random.Generator
) -> State:
    particles = stage.evaluate(jump(sheet, state.particles.points, stage, rng)[0].T)
    z = np.hstack([fold.fit.whiten(particles.x[:, fold.members]) for fold in folds])
    return State(particles, stage.log_density(particles), z)


class Metropolis:
    """A `Move`. It carries its tuning, and the range of the integers, from stage to stage.

    On a thin ``sheet`` its steps are short, so particles also jump along that now and then.
    """

    def __init__(
        self, particles: Particles, discrete: np.ndarray, sheet: Sheet | None = None
    ) -> None:
        self.sheet = sheet
        self.discrete, integers = discrete, particles.x[discrete]
        self.span = np.array([integers.min(axis=1), integers.max(axis=1)])
        # The step for all real coordinates comes first, and then one for each block.
        self.steps: dict[int, float] = collections.defaultdict(lambda: _LONGEST)
        self.plain = True

    def sweeps(
        self, particles: Particles, stage: Stage, rng: np.random.Generator
    ) -> Iterator[Sweep]:
        real, integer = np.flatnonzero(~self.discrete), np.flatnonzero(self.discrete)
        folds, z = make_folds(particles.x[real], stage.merit(particles)), particles.x[real]
        for fold in folds:
            z[:, fold.members] = fold.fit.whiten(z[:, fold.members])
        blocks = [slice(None), *slices(len(real), -(-len(real) // _BLOCK_SIZE))]
        spread = particles.x[integer].std(axis=1) + 0.5
        independent = functools.cache(functools.partial(_Independent, folds))
        state = State(particles, stage.log_density(particles), z)

        def to_reals(z: np.ndarray, correction: np.ndarray | float) -> Outcome:
            x = position(state.particles, real, folds, z)
            return accept(state, stage, stage.evaluate(x), z, correction, rng)

        for turn in itertools.count():
            coordinates = state.particles.x.copy()
            coordinates[real] = np.clip(state.z, -_CLIP, _CLIP)
            yield Sweep(state.particles, coordinates)
            if len(real):
                # Independent proposals while they are accepted, then local ones, then blocks too.
                by_block = len(blocks) > 2 and self.steps[0] < _BLOCK_BELOW and turn % 2
                block = 1 + turn // 2 % (len(blocks) - 1) if by_block else 0
                step, credit = self.steps[block], not block and self.steps[0] > 1
                if credit and (turn + 1) % _LOCAL_EVERY:
                    state, rejected = independent(self.plain).step(state.z, to_reals, rng)
                    rate = 1 - len(rejected) / len(particles)
                    self._tune(0, rate - _INDEPENDENT_ACCEPTANCE)
                    self.plain &= rate >= _PLAIN_ACCEPTANCE
                else:
                    step = step if block else min(step, _LOCAL_STEP)
                    steps = np.minimum(np.roll(STEP_FACTORS, turn) * step, 1)
                    proposal = _local_proposal(state.z, folds, blocks[block], steps, rng)
                    state, rejected = to_reals(*proposal)
                    if not credit:
                        self._tune(block, 1 - len(rejected) / len(particles) - LOCAL_ACCEPTANCE)
                due = len(real) >= _SLOPE_DIMENSIONS and turn % _SLOPE_EVERY == 0
                if due or stage.ceiling is not None:
                    count = len(particles)
                    sizes = rng.standard_normal(count) * rng.choice(_SLOPE_STEPS, count)
                    shifts = np.hstack([np.outer(x.slope, sizes[x.members]) for x in folds])
                    state, _ = to_reals(state.z + shifts, 0.0)
            for _ in range(-(-len(integer) // _INTEGERS_PER_STEP)):
                x = state.particles.x.copy()
                x[integer] = proposals.integer_walk(x[integer], spread, self.span, rng)
                state, _ = accept(state, stage, stage.evaluate(x), state.z, 0.0, rng)
            if self.sheet and stage.ceiling is None and (turn + 1) % _JUMP_EVERY == 0:
                state = _jumped(state, self.sheet, folds, stage, rng)
            state = self.finish_sweep(state, folds, stage, rng)

    def _tune(self, block: int, gap: float) -> None:
        change = np.exp(np.clip(_GAIN * gap, *_LOG_CHANGES))
        self.steps[block] = float(np.clip(self.steps[block] * change, _SHORTEST, _LONGEST))

    def finish_sweep(
        self, state: State, folds: list[Fold], stage: Stage, rng: np.random.Generator
    ) -> State:
        """Take the further steps of a subclass, which the same fits can precondition."""
        return state
