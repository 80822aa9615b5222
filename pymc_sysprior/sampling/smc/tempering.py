"""One chain of SMC: marginal prior → feasible region → composite prior → posterior."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pymc_sysprior.sampling.constraints import Infeasibility
from pymc_sysprior.sampling.descent import is_local_minimum
from pymc_sysprior.sampling.screening import Screen
from pymc_sysprior.sampling.smc.metropolis import Metropolis
from pymc_sysprior.sampling.smc.particles import (
    Mixing,
    MoveFactory,
    Particles,
    Stage,
    Term,
    effective_size,
    mutate,
    resample,
)
from pymc_sysprior.sampling.smc.target import DIRECT_SHARE, Target

# Each tightening keeps this share. Subset simulation is most efficient between 0.1 and 0.3, and
# the upper end leaves more distinct particles to fit proposals to.
_KEPT_SHARE = 0.3
# So many tightenings reach 1e-104 of the prior's mass, and so many powers any proper posterior.
_MAX_TIGHTENINGS, _MAX_STAGES = 200, 1000
# A scout costs about a tenth of the search that it goes ahead of. It grows with that search, so
# that more draws still find a narrow way in.
_SCOUTS, _SCOUT_SWEEPS, _SCOUT_STAGES = 300, 4, 40
# The pace of a search is judged over this many tightenings, which evens out their noise.
_WINDOW = 3
# The last stage gives the draws that are kept, so it mixes further than the others.
_FINAL_AUTOCORRELATION = 0.08
# Fewer particles than this give no covariance to propose from.
_FEWEST_ADMITTED = 10
# Where some particles have density zero, a stage keeps at most this share of the others' size.
_SHARE_OF_SURVIVORS = 0.9
# So many batches of independent draws save a stage or two, each of two sweeps or many more, and a
# batch costs less than a sweep. Together they hold at most so many numbers.
_MOST_BATCHES, _MOST_NUMBERS = 8, 10_000_000
# They are drawn so many at a time, which spreads the cost of a call.
_AT_ONCE = 2**14


class SearchError(ValueError):
    """The particles found no way to where the density is positive."""


@dataclass(frozen=True)
class Settings:
    """See `sample_smc`. ``move`` makes each chain's move."""

    particles: int
    threshold: float = 0.5
    correlation_threshold: float = 0.15
    max_moves: int = 300
    move: MoveFactory = Metropolis


class ChainResult(NamedTuple):
    """The points of one chain, and what goes into ``sample_stats``."""

    prior: np.ndarray
    posterior: np.ndarray
    statistics: dict[str, float]
    slowest: int


def stacked_statistics(results: Sequence[ChainResult]) -> dict[str, np.ndarray]:
    """Return each statistic as a vector over chains."""
    return {key: np.array([r.statistics[key] for r in results]) for key in results[0].statistics}


@dataclass
class Chain:
    """A run in progress. ``report`` receives a short text after every sweep."""

    target: Target
    settings: Settings
    rng: np.random.Generator
    report: Callable[[str], None] = lambda text: None
    mixing: list[Mixing] = field(default_factory=list)
    smallest_size: float = np.inf

    def start(self) -> tuple[Particles, float]:
        """Draw from the marginal prior; also return the log of the share that the model admits."""
        count, stage = self.settings.particles, Stage((self.target.marginal,))
        particles = self._fresh(count, stage.terms)
        if len(particles) < _FEWEST_ADMITTED:
            raise SearchError(
                f"Only {len(particles)} of {count} draws from the marginal prior have a positive "
                "density. If an `ordered` transform rules them out, raise `draws`, or build the "
                "variable from positive increments; otherwise run `model.debug()`."
            )
        self.move = self.settings.move(particles, self.target.layout.discrete)
        if len(particles) == count:
            return particles, 0.0
        admitted = np.log(len(particles) / count)
        particles, _ = self._advance(particles, np.zeros(len(particles)), stage, "marginal prior")
        return particles, float(admitted)

    def screened(self, screen: Screen) -> tuple[Particles, float]:
        """Draw where the system priors are positive; also return the log of the mass there."""
        points, log_mass = screen(self.settings.particles, self.rng, self.report)
        particles = Stage((self.target.marginal,)).evaluate(np.ascontiguousarray(points.T))
        self.move = self.settings.move(particles, self.target.layout.discrete)
        return particles, log_mass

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
        particles, mixing = mutate(
            self.move,
            particles,
            stage,
            self.rng,
            autocorrelation=min(
                settings.correlation_threshold, _FINAL_AUTOCORRELATION if last else 1
            ),
            max_sweeps=settings.max_moves,
            tick=lambda: self.report(text),
        )
        self.mixing.append(mixing)
        return particles, log_mean

    def tighten(self, particles: Particles, score: Infeasibility) -> tuple[Particles, float]:
        """Lower a ceiling on the infeasibility until enough particles are feasible.

        This is subset simulation (Au and Beck 2001). The log of the mass left is returned too.
        """
        particles = particles.with_term(score)
        if particles.terms[-1].min() > 0 and not self.target.normals:
            self._scout(particles, score)
        particles, log_mass, arrived = self._descend(particles, score)
        if not arrived:
            raise SearchError(score.contradiction(particles.points, log_mass))
        return Particles(particles.x, particles.terms[:-1]), log_mass

    def _scout(self, particles: Particles, score: Infeasibility) -> None:
        """Refuse a contradiction early: a rough search stalls, and no descent from there helps."""
        layout = self.target.layout
        if layout.discrete.any():
            return
        count = min(len(particles), max(_SCOUTS, 10 * layout.size, len(particles) // 4))
        settings = Settings(count, correlation_threshold=0.5, max_moves=_SCOUT_SWEEPS)
        scout = Chain(self.target, settings, np.random.default_rng(0), self.report)
        scout.move = Metropolis(particles, layout.discrete)
        particles, log_mass, arrived = scout._descend(particles, score, _SCOUT_STAGES)
        stalled = len(scout.mixing) < _SCOUT_STAGES
        if not arrived and is_local_minimum(score, self.target.marginal, particles.points, stalled):
            raise SearchError(score.contradiction(particles.points, log_mass))

    def _descend(
        self, particles: Particles, score: Infeasibility, stages: int = _MAX_TIGHTENINGS
    ) -> tuple[Particles, float, bool]:
        """Return the particles, the log of the mass left, and whether enough are feasible."""
        log_mass = 0.0
        history: dict[bool, list[float]] = {True: [], False: []}
        for done in range(stages):
            scores = particles.terms[-1]
            ceiling = _next_ceiling(scores)
            if np.mean(scores == 0) >= DIRECT_SHARE or ceiling == 0:
                return particles, log_mass, True
            if not np.isfinite(ceiling):
                break
            undefined, distance = score.distance(ceiling)
            (distances := history[undefined]).append(distance)
            if _is_out_of_reach(distances, _MAX_TIGHTENINGS - done):
                break
            text = (
                f"{'meeting conditions' if undefined else 'tightening bounds'}, distance "
                f"{distance:.2g} left of {distances[0]:.2g}, mass 1e{log_mass / np.log(10):.0f}"
            )
            stage = Stage((self.target.marginal, score), ceiling=ceiling)
            inside = np.where(scores <= ceiling, 0.0, -np.inf)
            particles, log_share = self._advance(particles, inside, stage, text)
            log_mass += log_share
        return particles, log_mass, False

    def temper(
        self, particles: Particles, terms: tuple[Term, ...], what: str, fresh: bool = False
    ) -> tuple[Particles, float]:
        """Raise the power of the last term from 0 to 1, and return the log of its prior mean.

        ``fresh`` particles are as the target drew them, so that more can be drawn.
        """
        particles = particles.with_term(terms[-1])
        tried, particles = len(particles), particles.alive()
        if fresh and (more := (self._batches(particles) - 1) * tried):
            parts = [self._fresh(min(more - i, _AT_ONCE), terms) for i in range(0, more, _AT_ONCE)]
            tried, particles = tried + more, Particles.joined([particles, *parts])
        if not len(particles):
            raise SearchError(
                f"The {what} is zero or NaN at the {tried} particles drawn from the "
                "prior. Look for NaN in the data, run `model.debug()`, or raise `draws`."
            )
        power, log_mean = 0.0, math.log(len(particles) / tried)
        for _ in range(_MAX_STAGES):
            values = particles.terms[-1]
            step = _next_step(values, 1 - power, self.settings)
            power = 1.0 if step == 1 - power else power + step
            stage, text = Stage(terms, power), f"{what}, power {power:.2g}"
            particles, gain = self._advance(particles, step * values, stage, text, power == 1)
            log_mean += gain
            if power == 1:
                return particles, log_mean
        raise StalledError(
            f"After {_MAX_STAGES} stages the {what} has reached the power {power:.2g} only. It is "
            "far narrower than the prior, or unbounded. Tighten the priors, lower `threshold`, or "
            "use `sample`."
        )

    def _batches(self, alive: Particles) -> int:
        """Return how many populations to draw, with which the first step goes further."""
        size, count = effective_size(alive.terms[-1]) if len(alive) else 1, self.settings.particles
        most = min(_MOST_BATCHES, _MOST_NUMBERS // (count * len(alive.x)))
        return max(1, min(most, math.ceil(self.settings.threshold * count / size)))

    def _fresh(self, count: int, terms: tuple[Term, ...]) -> Particles:
        """Draw from the marginal prior, and keep the draws at which the terms are finite."""
        self.report("drawing from the marginal prior")
        x = np.ascontiguousarray(self.target.draw(count, self.rng).T)
        return Stage(terms).evaluate(x).alive()

    def composite_prior(self) -> tuple[Particles, float]:
        """Return draws from the composite prior, and log Z."""
        target = self.target
        particles, log_normalizer = self.screened(target.screen) if target.screen else self.start()
        if target.screen and target.screen.exact:
            return particles.with_term(
                lambda x: np.zeros(len(x))
            ) if target.system else particles, log_normalizer
        if target.infeasibility is not None:
            particles, log_mass = self.tighten(particles, target.infeasibility)
            log_normalizer += log_mass
        if target.system:
            terms = (target.marginal, target.system)
            fresh = not (self.mixing or target.screen)
            particles, log_mean = self.temper(particles, terms, "system prior", fresh)
            log_normalizer += log_mean
        return particles, log_normalizer

    def posterior(self, prior: Particles) -> tuple[Particles, float]:
        """Return draws from the posterior, and the log evidence."""
        target = self.target
        if not target.likelihood:
            return prior, 0.0
        terms = (target.marginal, *filter(None, [target.system]), target.likelihood)
        return self.temper(prior, terms, "likelihood")


class StalledError(SearchError, RuntimeError):
    """Tempering ran out of stages."""


def _next_ceiling(scores: np.ndarray) -> float:
    """Return a score that some of the particles exceed, or inf if all have the same."""
    ceiling = np.quantile(scores, _KEPT_SHARE, method="lower")
    if ceiling < scores.max():
        return float(ceiling)
    lower = scores[scores < ceiling]
    return float(lower.max()) if len(lower) else np.inf


def _is_out_of_reach(distances: list[float], remaining: int) -> bool:
    """Tell whether a search is slowing down, and would not arrive even at its present pace."""
    if len(distances) <= 2 * _WINDOW:
        return False
    earlier, recent = -np.diff(distances[-2 * _WINDOW - 1 :: _WINDOW])
    return bool(recent <= earlier and recent * remaining / _WINDOW < distances[-1])


def _next_step(values: np.ndarray, remaining: float, settings: Settings) -> float:
    """Return the increase in power at which the effective size falls to the threshold."""
    values, threshold = values - values.max(), settings.threshold
    # No step can make up for the particles of density zero, which are gone.
    wanted = min(threshold * settings.particles, max(threshold, _SHARE_OF_SURVIVORS) * len(values))

    def surplus(log_step: float) -> float:
        return effective_size(np.exp(log_step) * values) - wanted

    if surplus(np.log(remaining)) >= 0:
        return remaining
    # With so small a step, the weights differ by too little to lose that much.
    smallest = np.log(0.01 * (1 - threshold)) - np.log(-values.min())
    return float(np.exp(scipy.optimize.brentq(surplus, smallest, np.log(remaining), xtol=0.01)))
