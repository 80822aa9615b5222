"""SMC on a model's standard forms: one run for the posterior, and one for the prior."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sysprior._compat.models import is_improper
from pymc_sysprior._compat.results import make_dataset
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.sampling.conjugate.blocks import Plan, weight_statistics
from pymc_sysprior.sampling.conjugate.standard_form import has_exact_posterior
from pymc_sysprior.sampling.smc.tempering import ChainResult, stacked_statistics

# Runs the chains of a plan. The text says which particles a warning is about.
RunPlan = Callable[[Plan, np.random.SeedSequence, str], list[ChainResult]]


def sample_standard_forms(
    model: pm.Model, names: Sequence[str], run: RunPlan, seed: np.random.SeedSequence, backend: str
) -> dict[str, xr.Dataset]:
    """Return the groups of a result, which hold the variables in ``names``."""
    seeds = seed.spawn(3)
    plan, rng = Plan.of(model, posterior=True, backend=backend), np.random.default_rng(seeds[2])
    results = run(plan, seeds[0], "particles")
    statistics, prior = stacked_statistics(results), None
    statistics |= weight_statistics(plan.touched, [r.posterior for r in results])
    posterior = plan.record([r.posterior for r in results], names, rng)
    if not has_exact_posterior(model):
        prior = posterior
        if plan.target.likelihood:
            prior = plan.record([r.prior for r in results], names, rng)
    else:
        log_mass = statistics.pop("log_normalizer")
        total = plan.log_evidence + log_mass + statistics.pop("log_marginal_likelihood")
        if not plan.target.likelihood:
            statistics["log_posterior_mass"] = log_mass
        del results
        if not any(map(is_improper, model.free_RVs)):
            plan = Plan.of(model, posterior=False, backend=backend)
            if results := _prior_run(plan, run, seeds[1], len(total)):
                own = stacked_statistics(results)
                prior = plan.record([r.prior for r in results], names, rng)
                statistics |= {
                    "log_normalizer": own["log_normalizer"],
                    "log_marginal_likelihood": total - own["log_normalizer"],
                    "stages": statistics["stages"] + own["stages"],
                    "moves": statistics["moves"] + own["moves"],
                    "max_correlation": np.maximum(
                        *(x["max_correlation"] for x in (statistics, own))
                    ),
                }
    groups = {
        "posterior": make_dataset(posterior, model),
        "sample_stats": make_dataset(statistics, pm.Model(model=None), ("chain",)),
    }
    return groups if prior is None else groups | {"prior": make_dataset(prior, model)}


def _prior_run(
    plan: Plan, run: RunPlan, seed: np.random.SeedSequence, chains: int
) -> list[ChainResult]:
    """Return as many chains as the posterior has, or after Ctrl-C none."""
    try:
        results = run(plan, seed, "particles of the prior")[:chains]
    except KeyboardInterrupt:
        results = []
    if len(results) < chains:
        warn("Interrupted: there are no prior draws and no evidence.", ConvergenceWarning)
    return results if len(results) == chains else []
