"""What SMC asks of a move, and the loop that applies one until the particles have mixed."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from pymc_sysprior.sampling.particles import Particles, Stage

# So many particles give a correlation to about 0.015, well under any threshold.
_WATCHED = 5000
# The lowest log densities are winsorised at this quantile, or they would set the correlation.
_WINSORISED = 0.02
# Later stages descend from this share of the particles, which may stick while all others move.
_LEADING = 0.05
# Particles in separate modes stay correlated however long they are moved. After this many sweeps,
# the loop ends if the second half of them has left all but this share of the correlation.
_PATIENCE, _LEAST_GAIN = 60, 0.01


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


# Makes a chain's move from its first particles and the mask of their integer coordinates.
MoveFactory = Callable[[Particles, np.ndarray], Move]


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
