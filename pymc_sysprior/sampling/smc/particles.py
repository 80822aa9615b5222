"""A population of particles, the distribution that it follows, and the loop that mixes it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from pymc_sysprior.draws.group import resample_indices

Term = Callable[[np.ndarray], np.ndarray]
Draw = Callable[[int, np.random.Generator], np.ndarray]

# So many particles give a correlation to about 0.015, well under any threshold.
_WATCHED = 5000
# The lowest log densities are winsorised at this quantile, or they would set the correlation.
_WINSORISED = 0.02
# Later stages descend from this share of the particles, which may stick while all others move.
_LEADING = 0.05
# Particles in separate modes stay correlated however long they are moved. After this many sweeps,
# the loop ends if the second half of them has left all but this share of the correlation.
_PATIENCE, _LEAST_GAIN = 60, 0.01


@dataclass(frozen=True)
class Particles:
    """Points as columns, ``(coordinate, particle)``, and the value of each term at them.

    Particles with a common ancestor stay next to each other through resampling. Separate stretches
    of a population are therefore nearly independent, and a serial estimate of the effective size
    sees their dependence.
    """

    x: np.ndarray
    terms: np.ndarray

    def __len__(self) -> int:
        return self.x.shape[1]

    @property
    def points(self) -> np.ndarray:
        """The particles as rows."""
        return self.x.T

    def take(self, indices: np.ndarray) -> "Particles":
        """Return the particles at some positions."""
        return Particles(self.x.take(indices, axis=1), self.terms.take(indices, axis=1))

    def alive(self) -> "Particles":
        """Return those whose last term is finite."""
        return self.take(np.flatnonzero(np.isfinite(self.terms[-1])))

    def with_term(self, term: Term) -> "Particles":
        """Evaluate one more term."""
        return replace(self, terms=np.vstack([self.terms, term(self.points)]))


@dataclass(frozen=True)
class Stage:
    """A distribution on the way to the target: a sum of terms, of which the last is only partly on.

    The last term is either a log density raised to ``power``, or a score held under ``ceiling``.
    """

    terms: tuple[Term, ...]
    power: float = 1.0
    ceiling: float | None = None

    def evaluate(self, x: np.ndarray) -> Particles:
        """Evaluate the terms in turn, each only where those before it are finite."""
        values = np.full((len(self.terms), x.shape[1]), -np.inf)
        rows: np.ndarray | slice = slice(None)
        for position, term in enumerate(self.terms):
            points = x.T if isinstance(rows, slice) else x.take(rows, axis=1).T
            if not len(points):
                break
            values[position, rows] = term(points)
            if not (alive := np.isfinite(values[position])).all():
                rows = np.flatnonzero(alive)
                values[position] = np.where(alive, values[position], -np.inf)
        return Particles(x, values)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the unnormalised log density of points, which are rows."""
        return self.log_density(self.evaluate(points.T))

    def merit(self, particles: Particles) -> np.ndarray:
        """Return the last term, with the sign by which later stages prefer the higher."""
        return particles.terms[-1] if self.ceiling is None else -particles.terms[-1]

    def log_density(self, particles: Particles) -> np.ndarray:
        """Return the unnormalised log density of evaluated particles."""
        settled, last = particles.terms[:-1].sum(axis=0), particles.terms[-1]
        if self.ceiling is None:
            return settled + self.power * last
        return np.where(last <= self.ceiling, settled, -np.inf)


def rough_exp(logs: np.ndarray) -> np.ndarray:
    """Exponentiate numbers up to 0 in single precision, for which NumPy has vector instructions."""
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(logs, dtype=np.float32)


def effective_size(log_weights: np.ndarray) -> float:
    """Return Kish's effective sample size."""
    weights = rough_exp(log_weights - log_weights.max()).astype(float)
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(
    particles: Particles, log_weights: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Particles, float]:
    """Resample systematically, and return the log of the mean weight too."""
    chosen = resample_indices(log_weights, count, rng.uniform())
    return particles.take(chosen), float(logsumexp(log_weights) - np.log(len(log_weights)))


class Sweep(NamedTuple):
    """The particles after a sweep, and bounded coordinates in which to judge their mixing.

    If those are only some of the coordinates, ``rows`` says which.
    """

    particles: Particles
    coordinates: np.ndarray
    rows: np.ndarray | None = None


class Move(Protocol):
    """A Markov transition for a population. It may tune itself from one stage to the next."""

    def sweeps(
        self, particles: Particles, stage: Stage, rng: np.random.Generator
    ) -> Iterator[Sweep]:
        """Yield the particles as they are, and then after each sweep.

        A sweep must leave the stage's distribution unchanged.
        """


# Makes a chain's move from its first particles, the mask of their integers, and any `sheet`.
MoveFactory = Callable[..., Move]


class Mixing(NamedTuple):
    """How many sweeps a stage took, the largest autocorrelation left, and its coordinate."""

    sweeps: int
    autocorrelation: float
    slowest: int


def _standardised(sweep: Sweep, stage: Stage) -> np.ndarray:
    """Return the coordinates, log density, last term and leading merit, as rows of norm one."""
    every = slice(None, None, max(1, len(sweep.particles) // _WATCHED))
    watched = Particles(sweep.coordinates[:, every], sweep.particles.terms[:, every])
    logs = np.array([stage.log_density(watched), watched.terms[-1]])
    rank = round(_WINSORISED * (len(watched) - 1))
    logs = np.maximum(logs, np.partition(logs, rank)[:, rank, None])
    merit, lead = stage.merit(watched), round((1 - _LEADING) * (len(watched) - 1))
    rows = np.vstack([watched.x, logs, np.maximum(merit, np.partition(merit, lead)[lead])])
    rows -= rows.mean(axis=1, keepdims=True)
    # A row that is constant but for rounding stays near zero.
    rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-9)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-3)


def mutate(
    move: Move,
    particles: Particles,
    stage: Stage,
    rng: np.random.Generator,
    *,
    autocorrelation: float,
    max_sweeps: int,
    tick: Callable[[], None] = lambda: None,
) -> tuple[Particles, Mixing]:
    """Move until no coordinate correlates with its first value by more than ``autocorrelation``."""
    sweeps = move.sweeps(particles, stage, rng)
    first = _standardised(next(sweeps), stage)
    # The largest of so many correlations would be about this by chance.
    chance = np.sqrt(2 * np.log(len(first) + 1) / first.shape[1])
    history: list[float] = []
    for turn, sweep in zip(range(max_sweeps), sweeps, strict=False):
        correlations = np.sum(first * _standardised(sweep, stage), axis=1)
        history.append(float(correlations.max()))
        tick()
        stuck = turn >= _PATIENCE and history[-1] > (1 - _LEAST_GAIN) * history[turn // 2]
        if history[-1] < autocorrelation + chance or stuck:
            break
    slowest = correlations[:-3].argmax()
    slowest = slowest if sweep.rows is None else sweep.rows[slowest]
    return sweep.particles, Mixing(len(history), history[-1], int(slowest))
