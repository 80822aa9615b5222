"""One chain of SMC: marginal prior → feasible region → composite prior → posterior."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pymc_sysprior.evaluation import Evaluator, Layout, LogDensity
from pymc_sysprior.sampling.constraints import Infeasibility, SearchError
from pymc_sysprior.sampling.parallel import Report
from pymc_sysprior.sampling.smc.importance import UnchartedError, weigh
from pymc_sysprior.sampling.smc.metropolis import Metropolis
from pymc_sysprior.sampling.smc.particles import (
    Draw,
    Mixing,
    MoveFactory,
    Particles,
    Stage,
    Term,
    effective_size,
    mutate,
    resample,
)
from pymc_sysprior.sampling.smc.sheets import Sheet, find_sheet

# Below this feasible share of the marginal prior, the bounds are tightened in stages.
_DIRECT_SHARE = 0.2
# Each tightening keeps this share. Subset simulation is most efficient between 0.1 and 0.3, and
# the upper end leaves more distinct particles to fit proposals to.
_KEPT_SHARE = 0.3
# So many tightenings reach 1e-104 of the prior's mass, and so many powers any proper posterior.
_MAX_TIGHTENINGS, _MAX_STAGES = 200, 1000
# The pace of a search is judged over this many tightenings, which evens out their noise.
_WINDOW = 3
# The last stage gives the draws that are kept, so it mixes further than the others.
_FINAL_AUTOCORRELATION = 0.08
# Fewer particles than this give no covariance to propose from.
_FEWEST_ADMITTED = 10
# Where some particles have density zero, a stage keeps at most this share of the others' size.
_SHARE_OF_SURVIVORS = 0.9
# With data, the composite prior takes about this share of a run's time.
_PRIOR_SPAN = 0.2

# Returns so many draws at which some system priors hold, and the log of the mass there.
Sieve = Callable[[int, np.random.Generator, Report], tuple[np.ndarray, float]]


@dataclass(frozen=True)
class Target:
    """The terms of a posterior, as functions of points that can be pickled, and how to move on it.

    Terms that the model lacks, or that are not needed, are empty. In a standard form, so many
    coordinates are ``normals``, whose density ``marginal`` leaves out, and a ``screen`` may give
    the first particles. Tight system priors may confine the points to a thin ``sheet``.
    """

    layout: Layout
    draw: Draw
    marginal: LogDensity
    system: LogDensity = field(default_factory=LogDensity)
    likelihood: LogDensity = field(default_factory=LogDensity)
    infeasibility: Infeasibility | None = None
    move: MoveFactory = Metropolis
    screen: Sieve | None = None
    normals: int = 0
    sheet: Sheet | None = None

    @classmethod
    def of(cls, evaluator: Evaluator, *, likelihood: bool) -> "Target":
        """Build the functions for a model, or raise `CannotDrawError`."""
        draw, infeasibility = evaluator.draw_marginal, None
        if system := evaluator.system:
            # So many draws tell the feasible share to 0.02.
            pilot = draw(400, np.random.default_rng(0))
            if np.mean(system(pilot) > -np.inf) < _DIRECT_SHARE:
                infeasibility = Infeasibility.of(evaluator, evaluator.terms.system)
        data = evaluator.likelihood if likelihood else LogDensity()
        terms = (evaluator.marginal, system, data)
        return cls(evaluator.layout, draw, *terms, infeasibility, sheet=find_sheet(evaluator))


@dataclass(frozen=True)
class Settings:
    """See `sample_smc`. On a thin sheet, this share of the prior's particles is ``effective``."""

    particles: int
    threshold: float = 0.5
    correlation_threshold: float = 0.15
    max_moves: int = 300
    effective: float = 1.0


class ChainResult(NamedTuple):
    """The points of one chain, and what goes into ``sample_stats``.

    ``uncharted`` says why the composite prior had to be tempered although it is a thin sheet.
    """

    prior: np.ndarray
    posterior: np.ndarray
    statistics: dict[str, float]
    slowest: int
    uncharted: str = ""


def stacked_statistics(results: Sequence[ChainResult]) -> dict[str, np.ndarray]:
    """Return each statistic as a vector over chains."""
    return {key: np.array([r.statistics[key] for r in results]) for key in results[0].statistics}


@dataclass
class Chain:
    """A run in progress. ``report`` receives a short text after every sweep.

    The present phase is taken to fill the ``span`` of the whole run.
    """

    target: Target
    settings: Settings
    rng: np.random.Generator
    report: Report = lambda *news: None
    mixing: list[Mixing] = field(default_factory=list)
    smallest_size: float = np.inf
    span: tuple[float, float] = (0.0, 1.0)
    error: float = np.nan
    uncharted: str = ""

    def _tell(self, text: str, share: float) -> None:
        self.report(text, float(np.interp(share, (0, 1), self.span)))

    def _start(self) -> tuple[Particles, float]:
        """Return the first particles, and the log of the marginal prior's mass that they cover."""
        target, count = self.target, self.settings.particles
        self.report("drawing from the marginal prior")
        if target.screen:
            points, log_mass = target.screen(count, self.rng, self.report)
        else:
            points, log_mass = target.draw(count, self.rng), 0.0
        stage = Stage((target.marginal,))
        particles = stage.evaluate(np.ascontiguousarray(points.T)).alive()
        if len(particles) < _FEWEST_ADMITTED:
            raise SearchError(
                f"Only {len(particles)} of {count} draws from the marginal prior have a positive "
                "density. If an `ordered` transform rules them out, raise `draws`, or build the "
                "variable from positive increments; otherwise run `model.debug()`."
            )
        self._choose_move(particles)
        if len(particles) < count:
            log_mass += math.log(len(particles) / count)
            particles, _ = self._advance(particles, np.zeros(len(particles)), stage, "prior")
        return particles, log_mass

    def _choose_move(self, particles: Particles) -> None:
        options = {"sheet": self.target.sheet} if self.target.sheet else {}
        self.move = self.target.move(particles, self.target.layout.discrete, **options)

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

    def feasible(self) -> tuple[Particles, float]:
        """Lower a ceiling on the infeasibility until enough particles are feasible.

        This is subset simulation (Au and Beck 2001). The log of the mass left is returned too.
        """
        target, (particles, log_mass) = self.target, self._start()
        if (score := target.infeasibility) is None:
            return particles, log_mass
        particles = particles.with_term(score)
        if particles.terms[-1].min() > 0 and not target.layout.discrete.any():
            score.refuse_opposed_bounds(target.draw, touching=target.normals > 0)
        history: dict[bool, list[float]] = {True: [], False: []}
        for done in range(_MAX_TIGHTENINGS):
            scores = particles.terms[-1]
            ceiling = _next_ceiling(scores)
            if np.mean(scores == 0) >= _DIRECT_SHARE or ceiling == 0:
                return Particles(particles.x, particles.terms[:-1]), log_mass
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
        raise SearchError(score.contradiction(particles.points, log_mass))

    def temper(
        self, particles: Particles, terms: tuple[Term, ...], what: str
    ) -> tuple[Particles, float]:
        """Raise the power of the last term from 0 to 1, and return the log of its prior mean."""
        particles = particles.with_term(terms[-1])
        tried, particles = len(particles), particles.alive()
        if not len(particles):
            raise SearchError(
                f"The {what} is zero or NaN at the {tried} particles drawn from the "
                "prior. Look for NaN in the data, run `model.debug()`, or raise `draws`."
            )
        power, first, log_mean = 0.0, 0.0, math.log(len(particles) / tried)
        for _ in range(_MAX_STAGES):
            values = particles.terms[-1]
            step = _next_step(values, 1 - power, self.settings)
            power = 1.0 if step == 1 - power else power + step
            stage, text = Stage(terms, power), f"{what}, power {power:.2g}"
            # Each stage multiplies the power by about the same factor.
            first = first or power
            self._tell(text, np.log(power / first) / np.log(2 / first))
            particles, gain = self._advance(particles, step * values, stage, text, power == 1)
            log_mean += gain
            if power == 1:
                return particles, log_mean
        raise StalledError(
            f"After {_MAX_STAGES} stages the {what} has reached the power {power:.2g} only. It is "
            "far narrower than the prior, or unbounded. Tighten the priors, lower `threshold`, or "
            "use `sample`."
        )

    def run(self, draws: int) -> ChainResult:
        """Go the whole way, and keep so many of the particles."""
        self.span = 0.0, _PRIOR_SPAN if self.target.likelihood else 1.0
        prior, log_normalizer = self.composite_prior()
        self.span = _PRIOR_SPAN * bool(self.target.system), 1.0
        posterior, log_evidence = self.posterior(prior)
        worst = max(self.mixing, key=lambda x: x.autocorrelation, default=Mixing(0, 0.0, 0))
        statistics = {
            "log_normalizer": log_normalizer,
            "log_marginal_likelihood": log_evidence,
            "stages": len(self.mixing),
            "moves": sum(x.sweeps for x in self.mixing),
            "max_correlation": worst.autocorrelation,
            "min_effective_size": float(min(self.smallest_size, self.settings.particles)),
        }
        statistics |= {"log_normalizer_nse": self.error} if self.target.sheet else {}
        kept = np.arange(draws) * self.settings.particles // draws
        points = prior.points[kept], posterior.points[kept]
        return ChainResult(*points, statistics, worst.slowest, self.uncharted)

    def composite_prior(self) -> tuple[Particles, float]:
        """Return draws from the composite prior, and log Z."""
        if self.target.sheet:
            try:
                return self._on_the_sheet(self.target.sheet)
            except UnchartedError as error:
                self.uncharted = str(error)
        target, (particles, log_mass) = self.target, self.feasible()
        if not target.system:
            return particles, log_mass
        terms = (target.marginal, target.system)
        particles, log_mean = self.temper(particles, terms, "system prior")
        return particles, log_mass + log_mean

    def _on_the_sheet(self, sheet: Sheet) -> tuple[Particles, float]:
        target, count = self.target, self.settings.particles
        terms, size = (target.marginal, target.system), self.settings.effective * count
        found, fits = weigh(sheet, target.draw, *terms, size, self.rng, self._tell)
        self.error, self.smallest_size = found.error, found.size
        self.mixing += [Mixing(0, 0.0, 0)] * fits
        particles = Stage(terms).evaluate(found.resampled(count, self.rng).T.copy())
        self._choose_move(particles)
        return particles, found.log_mass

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
