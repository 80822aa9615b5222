"""A move for standard normals, whose steps need not shrink as their number grows.

The preconditioned Crank–Nicolson proposal √(1 − s²)·z + s·noise keeps the standard normal
distribution, so only the system priors decide on it (Cotter, Roberts, Stuart and White 2013).
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_sysprior.marks import Relabel
from pymc_sysprior.sampling.smc.metropolis import LOCAL_ACCEPTANCE, STEP_FACTORS, Metropolis
from pymc_sysprior.sampling.smc.particles import Particles, Stage, Sweep

# With this many particles for each coordinate, a variable's steps follow its principal axes, so
# that a narrow direction does not hold back the others (Papaioannou and others 2015).
_PARTICLES_PER_AXIS, _MOST_AXES = 10, 64
# The log of a step changes by the gain times the gap in acceptance.
_GAIN = 2.0
_SHORTEST, _LONGEST = 1e-4, 10.0
# A variable that keeps less than this of its first value is renewed. From then on it is moved, as
# labels always are, in one sweep of so many.
_RENEWED, _NOW_AND_THEN = 0.02, 4
# Of a larger variable so many coordinates are watched, as all of them move at one pace.
_WATCHED = 24
# An independent proposal and a local one, for the parameters that are not standard normals.
_METROPOLIS_SWEEPS = 2


class Normals(NamedTuple):
    """Where a variable of standard normals lies among the coordinates."""

    columns: slice
    shape: tuple[int, ...]
    relabel: Relabel | None


@dataclass(frozen=True)
class _Conditional:
    """A stage as a function of some coordinates, with the rest held where they are."""

    stage: Stage
    x: np.ndarray
    rows: np.ndarray

    def __getattr__(self, name: str) -> object:
        return getattr(self.stage, name)

    def whole(self, x: np.ndarray) -> np.ndarray:
        whole = self.x.copy()
        whole[self.rows] = x
        return whole

    def evaluate(self, x: np.ndarray) -> Particles:
        return Particles(x, self.stage.evaluate(self.whole(x)).terms)


def _principal_axes(z: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Return axes as columns, or None for the coordinates, and the spread along each."""
    if not 1 < len(z) <= min(_MOST_AXES, z.shape[1] / _PARTICLES_PER_AXIS):
        return None, np.ones((1, 1))
    variances, axes = np.linalg.eigh(np.cov(z))
    return axes, np.sqrt(np.clip(variances, _SHORTEST**2, 1))[:, None]


def _try(
    particles: Particles, stage: Stage, rows: slice, proposed: np.ndarray, rng: np.random.Generator
) -> tuple[Particles, np.ndarray]:
    """Accept or reject new values of some coordinates, and tell which were accepted."""
    x = particles.x.copy()
    x[rows] = proposed
    new = stage.evaluate(x)
    taken = stage.log_density(new) > stage.log_density(particles) - rng.exponential(size=len(new))
    np.copyto(x[rows], particles.x[rows], where=~taken)
    return Particles(x, np.where(taken, new.terms, particles.terms)), taken


class CrankNicolson:
    """A `Move` for stages whose terms leave out the density of the ``normals``.

    Each variable is moved in turn, with a step of its own. The coordinates in ``others`` take
    `Metropolis` steps in between.
    """

    def __init__(
        self,
        normals: Sequence[Normals],
        others: np.ndarray,
        particles: Particles,
        discrete: np.ndarray,
    ) -> None:
        self.normals, self.others, self.steps = normals, others, np.ones(len(normals))
        self.metropolis = Metropolis(
            Particles(particles.x[others], particles.terms), discrete[others]
        )
        columns = [np.arange(x.columns.start, x.columns.stop) for x in normals]
        some = [x if len(x) <= _MOST_AXES else x[:: len(x) // _WATCHED] for x in columns]
        self.watched = np.concatenate([*some, others])

    def sweeps(
        self, particles: Particles, stage: Stage, rng: np.random.Generator
    ) -> Iterator[Sweep]:
        fits = [_principal_axes(particles.x[x.columns]) for x in self.normals]
        kept = np.ones((len(self.normals), len(particles)))
        for turn in itertools.count():
            yield Sweep(particles, particles.x[self.watched], self.watched)
            due = turn % _NOW_AND_THEN == 0
            for i, ((rows, shape, relabel), (axes, spreads)) in enumerate(
                zip(self.normals, fits, strict=True)
            ):
                if relabel is not None and due:
                    proposed = relabel(particles.x[rows].T.reshape(-1, *shape), rng)
                    proposed = proposed.reshape(len(particles), -1).T
                    particles, _ = _try(particles, stage, rows, proposed, rng)
                if kept[i].mean() < _RENEWED and not due:
                    continue
                factors = rng.choice(STEP_FACTORS, len(particles))
                steps = np.minimum(self.steps[i] * spreads * factors, 1)
                z, rest = particles.x[rows], np.sqrt(1 - steps**2)
                proposed = rng.standard_normal(z.shape)
                proposed *= steps
                proposed += rest * (z if axes is None else axes.T @ z)
                proposed = proposed if axes is None else axes @ proposed
                particles, taken = _try(particles, stage, rows, proposed, rng)
                kept[i, taken] *= rest[-1, taken]
                change = np.exp(_GAIN * (taken.mean() - LOCAL_ACCEPTANCE))
                self.steps[i] = np.clip(self.steps[i] * change, _SHORTEST, _LONGEST)
            if len(self.others):
                particles = self._move_others(particles, stage, rng)

    def _move_others(
        self, particles: Particles, stage: Stage, rng: np.random.Generator
    ) -> Particles:
        given = _Conditional(stage, particles.x, self.others)
        own = Particles(particles.x[self.others], particles.terms)
        sweeps = self.metropolis.sweeps(own, given, rng)  # type: ignore[arg-type]
        moved = next(itertools.islice(sweeps, _METROPOLIS_SWEEPS, None)).particles
        return Particles(given.whole(moved.x), moved.terms)
