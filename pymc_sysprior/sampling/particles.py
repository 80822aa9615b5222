"""A population of particles, and the distribution that it currently follows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

Term = Callable[[np.ndarray], np.ndarray]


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

    @classmethod
    def joined(cls, parts: Sequence["Particles"]) -> "Particles":
        """Return several populations as one."""
        return cls(np.hstack([x.x for x in parts]), np.hstack([x.terms for x in parts]))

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
    highest = log_weights.max()
    cumulative = np.cumsum(np.exp(log_weights - highest))
    positions = (np.arange(count) + rng.uniform(1e-9, 1 - 1e-9)) * (cumulative[-1] / count)
    log_mean = highest + np.log(cumulative[-1] / len(log_weights))
    return particles.take(np.searchsorted(cumulative, positions)), float(log_mean)
