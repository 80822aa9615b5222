"""Moving particles by Metropolis steps until they have forgotten where they began."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.stats

from pymc_sysprior.sampling.particles import Particles, Stage
from pymc_sysprior.sampling.proposals import (
    crank_nicolson,
    fit_student_t,
    independent,
    integer_walk,
)

_BLOCK_SIZE = 8
_ACCEPTANCE = 0.3
_LONGEST_STEP = 2.5
# Particles differ in their step by these factors, for targets whose shape varies over the space.
_STEP_FACTORS = np.array([1.0, 0.4, 1.0, 2.0])
_SLOPE_STEPS = np.array([1.5, 3.0, 6.0])


class MoveReport(NamedTuple):
    """How a round of moves went. ``memory`` is the largest correlation of new with old values."""

    moves: int
    memory: float
    slowest: int


@dataclass
class Tuning:
    """What one stage hands to the next: the step for each block, and the range of integers."""

    discrete: np.ndarray
    span: np.ndarray
    steps: dict[int, float] = field(default_factory=dict)

    @classmethod
    def start(cls, particles: Particles, discrete: np.ndarray) -> "Tuning":
        """Begin with independent proposals."""
        integers = particles.x[discrete]
        return cls(discrete, np.array([integers.min(axis=1), integers.max(axis=1)]))


def _slices(length: int, count: int) -> list[slice]:
    edges = np.linspace(0, length, count + 1).astype(int)
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


class _Walker:
    """The state of one round of moves.

    Each fold of the population proposes from a t distribution fitted to the other folds, since a
    fit that includes the particle itself biases the evidence in many dimensions.
    """

    def __init__(
        self, particles: Particles, stage: Stage, tuning: Tuning, rng: np.random.Generator
    ) -> None:
        self.stage, self.tuning, self.rng = stage, tuning, rng
        self.particles, self.log_density = particles, stage.log_density(particles)
        self.real = np.flatnonzero(~tuning.discrete)
        self.spread = particles.x[tuning.discrete].std(axis=1) + 0.5
        x = particles.x[self.real]
        # More folds leave more particles for each fit, which matters when there are few to spare.
        self.folds = _slices(len(particles), 2 if len(particles) > 20 * len(x) ** 2 else 6)
        self.z, self.norms = x, np.zeros(len(particles))
        if len(x):
            self.fits = [fit_student_t(np.delete(x, fold, axis=1)) for fold in self.folds]
            pairs = zip(self.fits, self.folds, strict=True)
            self.z = np.hstack([fit.whiten(x[:, fold]) for fit, fold in pairs])
            self.norms = np.square(self.z).sum(axis=0)
        self.blocks = [slice(None), *_slices(len(x), -(-len(x) // _BLOCK_SIZE))]

    def _accept(self, x: np.ndarray, log_correction: np.ndarray | float) -> np.ndarray:
        new = self.stage.evaluate(x)
        log_density = self.stage.log_density(new)
        threshold = self.log_density - self.rng.standard_exponential(len(new))
        accepted = log_density + log_correction > threshold
        old = self.particles
        self.particles = Particles(
            np.where(accepted, new.x, old.x), np.where(accepted, new.terms, old.terms)
        )
        self.log_density = np.where(accepted, log_density, self.log_density)
        return accepted

    def move_reals(self, turn: int) -> None:
        """Move the continuous coordinates.

        While they are accepted often enough (a step above 1), most proposals are independent, and
        every fourth is local, for particles where the fit is poor. Otherwise all are local, and
        if the steps must be short they alternate with moves of one block.
        """
        steps, blocks = self.tuning.steps, len(self.blocks) - 1
        in_blocks = blocks > 1 and steps.get(0, 1) < 0.5 and turn % 2
        which = 1 + turn // 2 % blocks if in_blocks else 0
        step = steps.setdefault(which, _LONGEST_STEP)
        fresh = which == 0 and step > 1 and turn % 4 != 3
        step = step if fresh or which else min(step, 0.7)
        x, z = self.particles.x.copy(), np.empty_like(self.z)
        norms, correction = np.empty_like(self.norms), np.empty_like(self.norms)
        for fit, fold in zip(self.fits, self.folds, strict=True):
            old, old_norms = self.z[:, fold], self.norms[fold]
            if fresh:
                z[:, fold] = independent(old.shape, fit.nu, self.rng)
            else:
                own = np.resize(np.minimum(np.roll(_STEP_FACTORS, turn) * step, 1), len(old_norms))
                block = self.blocks[which]
                z[:, fold] = crank_nicolson(old, old_norms, fit.nu, block, own, self.rng)
            x[self.real, fold] = fit.color(z[:, fold])
            norms[fold] = np.square(z[:, fold]).sum(axis=0)
            correction[fold] = fit.log_kernel(old_norms) - fit.log_kernel(norms[fold])
        accepted = self._accept(x, correction)
        self.z, self.norms = np.where(accepted, z, self.z), np.where(accepted, norms, self.norms)
        change = np.exp(np.clip(3 * (accepted.mean() - (0.2 if fresh else _ACCEPTANCE)), -1, 0.5))
        if fresh or which or steps[0] <= 1:
            steps[which] = float(np.clip(steps[which] * change, 1e-4, _LONGEST_STEP))

    @functools.cached_property
    def _slopes(self) -> list[np.ndarray]:
        """For each fold, the unit vector in z along which the other folds' last term rises."""
        slopes = []
        for fit, fold in zip(self.fits, self.folds, strict=True):
            ranks = scipy.stats.rankdata(np.delete(self.particles.terms[-1], fold))
            others = fit.whiten(np.delete(self.particles.x[self.real], fold, axis=1))
            slope = others @ (ranks - ranks.mean())
            slopes.append(slope / (np.linalg.norm(slope) or 1))
        return slopes

    def move_along_slope(self) -> None:
        """Take a random walk in the direction in which the stage's last term changes.

        Each stage selects from the population's tail in that direction. The other proposals rarely
        reach so far out, and without this one the tail would wither from stage to stage.
        """
        x, z = self.particles.x.copy(), self.z.copy()
        for fit, fold, slope in zip(self.fits, self.folds, self._slopes, strict=True):
            count = len(self.norms[fold])
            sizes = self.rng.standard_normal(count) * self.rng.choice(_SLOPE_STEPS, count)
            z[:, fold] += np.outer(slope, sizes)
            x[self.real, fold] = fit.color(z[:, fold])
        self.z = np.where(self._accept(x, 0.0), z, self.z)
        self.norms = np.square(self.z).sum(axis=0)

    def move_integers(self) -> None:
        """Change one integer coordinate of each particle."""
        x, discrete = self.particles.x.copy(), self.tuning.discrete
        x[discrete] = integer_walk(x[discrete], self.spread, self.tuning.span, self.rng)
        self._accept(x, 0.0)

    def features(self) -> np.ndarray:
        """Return each coordinate, the log density and its last term, clipped and standardised."""
        every = slice(None, None, max(1, len(self.norms) // 5000))
        last = self.particles.terms[-1, every]
        rows = np.vstack([self.particles.x[:, every], self.log_density[every], last])
        rows[self.real] = np.clip(self.z[:, every], -3, 3)
        rows[-2:] = np.maximum(rows[-2:], np.quantile(rows[-2:], 0.02, axis=1, keepdims=True))
        rows -= rows.mean(axis=1, keepdims=True)
        rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-9)
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-3)


def move(
    particles: Particles,
    stage: Stage,
    tuning: Tuning,
    rng: np.random.Generator,
    *,
    memory: float,
    max_moves: int,
    tick: Callable[[], None],
) -> tuple[Particles, MoveReport]:
    """Move until no coordinate correlates with its first value by more than ``memory``."""
    walker = _Walker(particles, stage, tuning, rng)
    first = walker.features()
    noise = np.sqrt(2 * np.log(len(first) + 1) / first.shape[1])
    history: list[float] = []
    for turn in range(max_moves):
        if len(walker.real):
            walker.move_reals(turn)
            if stage.ceiling is not None or (len(walker.real) > 3 and turn % 4 == 0):
                walker.move_along_slope()
        for _ in range(-(-int(tuning.discrete.sum()) // 10)):
            walker.move_integers()
        correlations = np.sum(first * walker.features(), axis=1)
        history.append(float(correlations.max()))
        tick()
        # Particles in separate modes never forget, however long they are moved.
        stuck = turn >= 60 and history[-1] > 0.99 * history[turn // 2]
        if history[-1] < memory + noise or stuck:
            break
    return walker.particles, MoveReport(len(history), history[-1], int(correlations[:-2].argmax()))
