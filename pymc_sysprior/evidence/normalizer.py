"""The normalizer of the composite prior."""

import functools
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import logsumexp

from pymc_sysprior._compat.models import current_model
from pymc_sysprior.draws.estimates import Estimate, weight_size
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.evidence.marginals import (
    flag_priors_on_data,
    log_marginal_constant,
    refuse_improper,
    sampler_of,
)
from pymc_sysprior.exceptions import ReliabilityWarning, warn
from pymc_sysprior.priors.selection import submodel
from pymc_sysprior.priors.terms import model_terms
from pymc_sysprior.sampling import arguments
from pymc_sysprior.sampling.smc.driver import pooled_normalizer, run_smc
from pymc_sysprior.sampling.smc.problem import Problem
from pymc_sysprior.sampling.smc.tempering import Settings, Target, stacked_statistics

# Either budget takes seconds: the second is for priors that are evaluated one point at a time.
_DRAWS, _SLOW_DRAWS = 1_000_000, 100_000
# The budget is spent in parts, so that an easy case stops early, and no part fills the memory.
_BATCHES, _MAX_BATCH_VALUES = 50, 4_000_000
# An error of log Z that is small beside that of a usual log evidence.
_GOOD_ENOUGH = 0.005
# If the whole budget of draws would leave a smaller effective size than this, SMC does better.
_FEWEST_EFFECTIVE = 400
# Their spread is the only measure of SMC's error, and this many give it to about 15%.
_SMC_CHAINS = 20
# If none of these is ruled out, the mass that is ruled out changes log Z by less than 0.001.
_ADMISSION_DRAWS = 4000
# With an effective size of 400, a bounded density gives no draw nearly this share of the sum.
_LARGEST_SHARE = 0.05


def admits_all(evaluator: Evaluator, rng: np.random.Generator) -> bool:
    """Tell whether PyMC's draws of the marginal prior all have a positive density in the model."""
    points = sampler_of(evaluator)(_ADMISSION_DRAWS, rng)
    return not np.isnan(points).any()


def by_averaging(
    target: Target, budget: int, goal: float, rng: np.random.Generator
) -> Estimate | None:
    """Average the system priors over the marginal prior; None if too few draws would count."""
    batch = min(-(-budget // _BATCHES), _MAX_BATCH_VALUES // len(target.layout.owners) + 1)
    batch = max(batch, min(budget, 2000))
    count, log_sum, log_squares, largest = 0, -np.inf, -np.inf, -np.inf
    while count < budget:
        logs = target.system(target.draw(batch, rng))
        if count == 0 and (
            logs.max() == -np.inf or weight_size(logs) * budget / batch < _FEWEST_EFFECTIVE
        ):
            return None
        count, largest = count + batch, max(largest, logs.max())
        log_sum = np.logaddexp(log_sum, logsumexp(logs))
        log_squares = np.logaddexp(log_squares, logsumexp(2 * logs))
        variance = max(np.exp(log_squares - 2 * log_sum) - 1 / count, 0)
        if variance < goal**2:
            break
    if (share := np.exp(largest - log_sum)) > _LARGEST_SHARE:
        warn(
            f"One of {count} draws carries {share:.0%} of the normalizer, which is therefore "
            "unreliable and may be infinite. Check that the system priors' densities are bounded.",
            ReliabilityWarning,
        )
    return Estimate(log_sum - np.log(count), np.sqrt(variance) if variance > 1e-14 else 0)


def _by_smc(problem: Problem, budget: int, rng: np.random.Generator) -> Estimate:
    arguments.check_movable(problem.whole.model)
    settings = Settings(problem.particles(budget // 1000))
    run = functools.partial(run_smc, problem.target, settings, 1, progressbar=None)
    seeds = arguments.root_seed(rng).spawn(_SMC_CHAINS)
    # On a sheet, one run knows its own error.
    results = run(seeds[:1]) if problem.target.sheet else []
    if not results or results[0].uncharted:
        results += run(seeds[len(results) :])
        if len(results) < _SMC_CHAINS:
            raise KeyboardInterrupt
    return pooled_normalizer(stacked_statistics(results))


def estimate_normalizer(
    evaluator: Evaluator, draws: int | None, rng: np.random.Generator, goal: float = _GOOD_ENOUGH
) -> Estimate:
    """Estimate log Z for proper marginal priors. Without ``draws`` the error aims at ``goal``."""
    model = evaluator.model
    wanted = [potential for prior in model_terms(model).system for potential in prior.potentials]
    if not admits_all(evaluator, rng):
        wanted += model.free_RVs
    if not wanted:
        return Estimate(0, 0)
    part = submodel(model, wanted)
    if not part.free_RVs:
        part = submodel(model, wanted + model.free_RVs)
    problem = Problem.of(part, posterior=False, gradients=False)
    if problem.is_standard or problem.target.sheet:
        return _by_smc(problem, draws or _DRAWS, rng)
    budget = draws or (_DRAWS if problem.target.system.is_fast else _SLOW_DRAWS)
    direct = by_averaging(problem.target, budget, 0 if draws else goal, rng)
    return direct or _by_smc(problem, budget, rng)


def log_normalizer(
    draws: int | None = None, *, model: pm.Model | None = None, random_seed: Any = None
) -> Estimate:
    """Estimate log Z, where Z = ∫ p_s(h(θ)) p_m(θ) dθ normalises the composite prior.

    For hard bounds, Z is the probability that they hold under the marginal prior. An ``ordered``
    transform counts as such a bound. With neither those nor system priors, log Z is exactly zero.
    Z is not defined if a marginal prior is improper.

    The system priors are averaged over independent draws from the marginal prior. Where too few
    of those would count, which by default is below a Z of about 1e-3, 20 runs of SMC take over.
    Where tight priors leave only a thin sheet, one run of importance sampling on it does.

    Parameters
    ----------
    draws : int, optional
        Draws from the marginal prior; each run has a thousandth as many effective particles.
        By default as many as bring the error to 0.005, up to a million (100,000 if the system
        priors must be evaluated one point at a time).
    model : pm.Model, optional
        By default, the model in context.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Estimate

    Examples
    --------
    >>> with pm.Model():
    ...     _ = sysprior.potential("positive", pm.Normal("x"), lower=0)
    ...     round(float(np.exp(sysprior.log_normalizer(random_seed=1).value)), 1)
    0.5
    """
    draws = None if draws is None else arguments.count(draws, "draws")
    model = current_model(model, "log_normalizer")
    rng = np.random.default_rng(arguments.root_seed(random_seed))
    refuse_improper(model)
    flag_priors_on_data(model)
    if priors := [x.potentials[0] for x in model_terms(model).system]:
        # This refuses a marginal prior whose draws contradict its density.
        log_marginal_constant(submodel(model, priors), rng)
    return estimate_normalizer(Evaluator(model), draws, rng)
