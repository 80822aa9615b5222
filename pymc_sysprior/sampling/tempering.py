"""One chain of SMC: marginal prior → feasible region → composite prior → posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize

from pymc_sysprior.sampling.feasibility import Infeasibility
from pymc_sysprior.sampling.moves import MoveReport, Tuning, move
from pymc_sysprior.sampling.particles import Particles, Stage, Term, effective_size, resample
from pymc_sysprior.sampling.target import DIRECT_SHARE, Target

_KEPT_SHARE = 0.3
_MAX_TIGHTENINGS = 200
_MAX_STAGES = 1000
_FINAL_MEMORY = 0.08


@dataclass(frozen=True)
class Settings:
    """See `sample_smc`."""

    particles: int
    threshold: float = 0.5
    correlation_threshold: float = 0.15
    max_moves: int = 300


@dataclass
class Chain:
    """A run in progress. ``report`` receives a short text after every move."""

    target: Target
    settings: Settings
    rng: np.random.Generator
    report: Callable[[str], None] = lambda text: None
    moves: list[MoveReport] = field(default_factory=list)
    smallest_size: float = np.inf

    def start(self) -> tuple[Particles, float]:
        """Draw from the marginal prior; also return the log of the share that transforms admit."""
        count = self.settings.particles
        points = self.target.draw(count, self.rng)
        x = np.ascontiguousarray(points[~np.isnan(points[:, 0])].T)
        particles = Stage((self.target.marginal,)).evaluate(x)
        particles = particles.take(np.flatnonzero(np.isfinite(particles.terms[0])))
        if len(particles) < 10:
            raise ValueError(
                f"Only {len(particles)} of {count} draws from the marginal prior have a positive "
                "density. If an `ordered` transform rules them out, raise `draws`, or build the "
                "variable from positive increments; otherwise run `model.debug()`."
            )
        self.tuning = Tuning.start(particles, self.target.layout.discrete)
        if len(particles) == count:
            return particles, 0.0
        stage, admitted = Stage((self.target.marginal,)), np.log(len(particles) / count)
        particles, _ = self._advance(particles, np.zeros(len(particles)), stage, "marginal prior")
        return particles, float(admitted)

    def _advance(
        self,
        particles: Particles,
        log_weights: np.ndarray,
        stage: Stage,
        text: str,
        last: bool = False,
    ) -> tuple[Particles, float]:
        """Resample and move; also return the log of the mean weight."""
        settings = self.settings
        self.smallest_size = min(self.smallest_size, effective_size(log_weights))
        particles, log_mean = resample(particles, log_weights, settings.particles, self.rng)
        particles, report = move(
            particles,
            stage,
            self.tuning,
            self.rng,
            memory=min(settings.correlation_threshold, _FINAL_MEMORY if last else 1),
            max_moves=settings.max_moves,
            tick=lambda: self.report(text),
        )
        self.moves.append(report)
        return particles, log_mean

    def tighten(self, particles: Particles, score: Infeasibility) -> tuple[Particles, float]:
        """Lower a ceiling on the infeasibility until enough particles are feasible.

        This is subset simulation (Au and Beck 2001). The log of the mass left is returned too.
        """
        particles, log_mass, ceiling = particles.with_term(score), 0.0, np.inf
        for _ in range(_MAX_TIGHTENINGS):
            scores = particles.terms[-1]
            previous, ceiling = ceiling, _next_ceiling(scores)
            stalled = ceiling > 0 and not previous - ceiling > 1e-7 * (ceiling % 2)
            if np.mean(scores == 0) >= DIRECT_SHARE or ceiling == 0:
                return Particles(particles.x, particles.terms[:-1]), log_mass
            if stalled or not np.isfinite(ceiling):
                break
            stage = Stage((self.target.marginal, score), ceiling=ceiling)
            text = f"tightening bounds, mass 1e{log_mass / np.log(10):.0f}"
            inside = np.where(scores <= ceiling, 0.0, -np.inf)
            particles, log_share = self._advance(particles, inside, stage, text)
            log_mass += log_share
        raise ValueError(_contradiction(score, particles, log_mass))

    def temper(
        self, particles: Particles, terms: tuple[Term, ...], what: str
    ) -> tuple[Particles, float]:
        """Raise the power of the last term from 0 to 1, and return the log of its prior mean."""
        particles, power, log_mean = particles.with_term(terms[-1]), 0.0, 0.0
        if not np.isfinite(particles.terms[-1]).any() or np.any(particles.terms[-1] == np.inf):
            raise ValueError(
                f"The {what} is zero, infinite or NaN at the {len(particles)} particles drawn from "
                "the prior. Look for NaN in the data, run `model.debug()`, or raise `draws`."
            )
        for _ in range(_MAX_STAGES):
            values = particles.terms[-1]
            step = _next_step(values, 1 - power, self.settings.threshold)
            power = 1.0 if step == 1 - power else power + step
            stage, text = Stage(terms, power), f"{what}, power {power:.2g}"
            particles, gain = self._advance(particles, step * values, stage, text, power == 1)
            log_mean += gain
            if power == 1:
                return particles, log_mean
        raise RuntimeError(
            f"After {_MAX_STAGES} stages the {what} has reached the power {power:.2g} only. It is "
            "far narrower than the prior, or unbounded. Tighten the priors, or use `sample`."
        )

    def composite_prior(self) -> tuple[Particles, float]:
        """Return draws from the composite prior, and log Z."""
        target = self.target
        particles, log_normalizer = self.start()
        if target.infeasibility is not None:
            particles, log_mass = self.tighten(particles, target.infeasibility)
            log_normalizer += log_mass
        if target.system is not None:
            terms = (target.marginal, target.system)
            particles, log_mean = self.temper(particles, terms, "system prior")
            log_normalizer += log_mean
        return particles, log_normalizer

    def posterior(self, prior: Particles) -> tuple[Particles, float]:
        """Return draws from the posterior, and the log evidence."""
        target = self.target
        if target.likelihood is None:
            return prior, 0.0
        terms = (target.marginal, target.system, target.likelihood)
        return self.temper(prior, tuple(t for t in terms if t is not None), "likelihood")


def _next_ceiling(scores: np.ndarray) -> float:
    """Return a score that some of the particles exceed, or inf if all have the same."""
    ceiling = np.quantile(scores, _KEPT_SHARE, method="lower")
    if ceiling < scores.max():
        return float(ceiling)
    lower = scores[scores < ceiling]
    return float(lower.max()) if len(lower) else np.inf


def _next_step(values: np.ndarray, remaining: float, threshold: float) -> float:
    """Return the increase in power at which the effective size falls to the threshold."""
    finite = values[np.isfinite(values)]
    wanted = min(threshold * len(values), 0.9 * len(finite))
    finite = finite - finite.max()

    def surplus(log_step: float) -> float:
        return effective_size(np.exp(log_step) * finite) - wanted

    if surplus(np.log(remaining)) >= 0:
        return remaining
    # With so small a step, every weight is above 0.99.
    smallest = np.log(0.01) - np.log(-finite.min())
    return float(np.exp(scipy.optimize.brentq(surplus, smallest, np.log(remaining), xtol=0.01)))


def _contradiction(score: Infeasibility, particles: Particles, log_mass: float) -> str:
    violated = score.violated(particles.points)
    others = [name for name in score.names if name not in violated]
    context = f"the marginal priors and {others}" if others else "the marginal priors"
    return (
        f"Found no parameters that satisfy the system priors {violated} together with {context}, "
        f"in a search down to {np.exp(log_mass) / len(particles):.0e} of the marginal prior's "
        "mass. They seem to contradict each other: loosen or drop one. If they are merely hard to "
        "meet, state them as `lower` and `upper` bounds, which guide the search."
    )
