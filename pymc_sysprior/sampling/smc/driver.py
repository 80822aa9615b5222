"""Sequential Monte Carlo for the composite prior, the posterior and their normalising constants."""

import functools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm

from pymc_sysprior._compat.models import current_model, is_improper
from pymc_sysprior._compat.results import data_groups, make_dataset, make_result
from pymc_sysprior.draws.estimates import Estimate, over_chains
from pymc_sysprior.draws.records import normalizer_record
from pymc_sysprior.evaluation import CannotDrawError
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.sampling import arguments
from pymc_sysprior.sampling.conjugate.blocks import weight_statistics
from pymc_sysprior.sampling.conjugate.standard_form import has_exact_posterior
from pymc_sysprior.sampling.parallel import Report, run_jobs, show_progress
from pymc_sysprior.sampling.plan import log
from pymc_sysprior.sampling.smc.problem import Problem
from pymc_sysprior.sampling.smc.tempering import (
    Chain,
    ChainResult,
    Settings,
    Target,
    stacked_statistics,
)

# Above this autocorrelation a stage's moves have renewed too little of the population.
_DEGENERATE_AUTOCORRELATION = 0.6
# Sound chains agree on a log constant to well under one; this is far outside that.
_DEGENERATE_SPREAD = 3
_FEWEST_EFFECTIVE = 15


def _run_chain(
    target: Target, settings: Settings, draws: int, seed: np.random.SeedSequence, report: Report
) -> ChainResult:
    return Chain(target, settings, np.random.default_rng(seed), report).run(draws)


def run_smc(
    target: Target,
    settings: Settings,
    draws: int,
    seeds: Sequence[np.random.SeedSequence],
    *,
    cores: int = 1,
    executor: Any = None,
    progressbar: bool | None = False,
    what: str = "particles",
) -> list[ChainResult]:
    """Run one chain for each seed. After Ctrl-C, return those that finished."""
    work = functools.partial(_run_chain, target, settings, draws)
    finished: dict[int, ChainResult] = {}
    try:
        with show_progress("chain", len(seeds), progressbar) as progress:
            run_jobs(work, seeds, finished, cores=cores, executor=executor, progress=progress)
    except KeyboardInterrupt:
        if not finished:
            raise
        message = (
            f"Interrupted: returning the {len(finished)} of {len(seeds)} chains that finished."
        )
        warn(message, ConvergenceWarning)
    results = [finished[position] for position in sorted(finished)]
    if reason := max(x.uncharted for x in results):
        log.warning(
            "The system priors confine the parameters to a thin sheet, but %s. They were tempered "
            "in instead, which is much slower.",
            reason,
        )
    if problems := _problems(results, target):
        warn(
            f"The {what} degenerated: {'; '.join(problems)}. Draws and evidence may be wrong. "
            "Raise `draws` and `max_moves`, reparameterise, or compare with `sample`.",
            ConvergenceWarning,
        )
    return results


def pooled_normalizer(statistics: Mapping[str, Any]) -> Estimate:
    """Return log Z, given each chain's statistics."""
    errors = np.ravel(statistics.get("log_normalizer_nse", np.nan))
    return over_chains(np.ravel(statistics["log_normalizer"]), errors)


def _problems(results: list[ChainResult], target: Target) -> list[str]:
    problems, layout = [], target.layout
    worst = max(results, key=lambda result: result.statistics["max_correlation"])
    if (correlation := worst.statistics["max_correlation"]) > _DEGENERATE_AUTOCORRELATION:
        name = layout.names[layout.owners[worst.slowest]]
        problems.append(
            f"after the moves of one stage they kept a correlation of {correlation:.2f} with where "
            f"they began, most of all in {name!r}, as happens with funnels and separate modes"
        )
    size = min(result.statistics["min_effective_size"] for result in results)
    if size < max(_FEWEST_EFFECTIVE, layout.size - target.normals):
        problems.append(f"one stage left an effective size of {size:.0f}")
    for key in ("log_normalizer", "log_marginal_likelihood"):
        if (spread := np.ptp([result.statistics[key] for result in results])) > _DEGENERATE_SPREAD:
            problems.append(f"the chains' values of {key} differ by {spread:.1f}")
    return problems


def sample_smc(
    draws: int = 2000,
    *,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool | None = True,
    model: pm.Model | None = None,
    var_names: Sequence[str] | None = None,
    executor: Any = None,
    threshold: float = 0.5,
    correlation_threshold: float = 0.15,
    max_moves: int = 300,
    move: str = "auto",
    backend: str = "numpy",
) -> Any:
    """Sample the composite prior and the posterior by sequential Monte Carlo.

    Particles start from the marginal prior, which must be proper. Hard bounds are tightened in
    stages, then the system priors are tempered in, and then the likelihood. No gradient is needed.
    Tight system priors, which leave only a thin sheet, come in by importance sampling instead.

    With a `bvar` they start from its exact posterior instead, under the flat prior too. The system
    priors come in by rejection while one draw in 500 passes, and otherwise in stages. The composite
    prior, if it is proper, has a run of its own.

    Parameters
    ----------
    draws : int
        Draws in each chain. At least 200 particles are run, and at least 30 for each parameter,
        or 10 with Hamiltonian moves.
    chains : int
        Independent runs. Their spread is the Monte Carlo error of the evidence.
    cores : int, optional
        Local workers; by default the usable cores, up to four.
    random_seed : int or numpy.random.Generator, optional
        A seed gives the same draws whatever ``cores`` and ``executor`` are.
    progressbar : bool or None
        With None, only a run that has grown long reports.
    model : pm.Model, optional
        By default, the model in context.
    var_names : list of str, optional
        Variables to record; by default all free variables and Deterministics.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the chains, in place of local workers.
    threshold : float
        The share of the effective size that each stage keeps. Higher means more stages.
    correlation_threshold : float
        Particles are moved until no parameter's correlation with its value at the start of the
        stage exceeds this. The last stages of prior and posterior go on to 0.08.
    max_moves : int
        The most moves in one stage.
    move : {"auto", "metropolis", "hamiltonian"}
        ``"hamiltonian"`` adds a trajectory along the gradient to each Metropolis move. ``"auto"``
        takes it from 20 real parameters on, if the model has a gradient. Only ``"auto"`` makes use
        of a `bvar`'s exact posterior, and of the symmetries of `rotate`.
    backend : {"numpy", "compiled"}
        Has no effect: both run the model in the same way, with no compiling.

    Returns
    -------
    InferenceData or DataTree
        Groups ``prior`` (the composite prior) and ``posterior``; with no data they are equal.
        ``sample_stats`` holds for each chain ``log_normalizer`` (log Z),
        ``log_marginal_likelihood`` (the log evidence, with Z divided out), ``stages``, ``moves``,
        ``max_correlation`` and ``min_effective_size``. After Ctrl-C, the chains that finished.
        With a `bvar`, ``log_posterior_mass`` is the log of the system priors' mean under the
        posterior without them; the flat prior has no ``prior``, log Z or evidence. Zero and
        narrative restrictions add ``weights_effective_size``, and a thin sheet adds
        ``log_normalizer_nse``. The attribute ``plan`` holds each
        choice that was made and its reason, as JSON.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x")
    ...     _ = sysprior.potential("positive", x, lower=0)
    ...     idata = sysprior.sample_smc(5000, random_seed=1, progressbar=False)
    >>> round(float(np.exp(idata.sample_stats["log_normalizer"].mean())), 1)
    0.5
    """
    draws, chains = arguments.count(draws, "draws"), arguments.count(chains, "chains")
    model = current_model(model, "sample_smc")
    cores, seeds = arguments.core_count(cores, executor), arguments.root_seed(random_seed)
    max_moves = arguments.count(max_moves, "max_moves")
    for name, value in {
        "threshold": threshold,
        "correlation_threshold": correlation_threshold,
    }.items():
        if not 0 < value < 1:
            raise ValueError(f"`{name}` must lie between 0 and 1, not {value!r}.")
    names = [x.name for x in arguments.recorded_variables(model, var_names)]
    arguments.check_movable(model)
    options = {"cores": cores, "executor": executor, "progressbar": progressbar}

    def prepared(posterior: bool) -> Problem:
        try:
            return Problem.of(model, posterior=posterior, move=move, backend=backend)
        except CannotDrawError as error:
            raise ValueError(
                f"SMC starts from draws of the marginal prior, but {error}. Give every variable a "
                "proper prior that can be drawn from, or use `sample`."
            ) from error

    def run(problem: Problem, what: str) -> list[ChainResult]:
        settings = Settings(problem.particles(draws), threshold, correlation_threshold, max_moves)
        return run_smc(problem.target, settings, draws, seeds.spawn(chains), what=what, **options)

    problem, rng = prepared(posterior=True), np.random.default_rng(seeds.generate_state(4))
    arguments.check_size(draws, chains, problem.whole.layout.size)
    record, plan = problem.recorder(names, rng), problem.plan
    count, exact = problem.particles(draws), problem.is_standard and has_exact_posterior(model)
    plan.choose("particles", f"{count:,}", "as asked" if count == draws else "the fewest that fit")
    plan.quiet = progressbar is None
    plan.announce()

    results = run(problem, "particles")
    statistics, has_data = stacked_statistics(results), bool(problem.target.likelihood)
    statistics |= weight_statistics(problem.touched, [x.posterior for x in results])
    values = {"posterior": record([x.posterior for x in results])}
    if not exact and has_data:
        values["prior"] = record([x.prior for x in results])
    elif not exact:
        values["prior"] = {name: x.copy() for name, x in values["posterior"].items()}
    else:
        # That run began at the exact posterior, so the composite prior needs a run of its own.
        log_mass = statistics.pop("log_normalizer")
        total = problem.log_evidence + log_mass + statistics.pop("log_marginal_likelihood")
        statistics |= {} if has_data else {"log_posterior_mass": log_mass}
        if not any(map(is_improper, model.free_RVs)):
            problem, results = prepared(posterior=False), []
            with suppress(KeyboardInterrupt):
                results = run(problem, "particles of the prior")[: len(total)]
            if len(results) < len(total):
                warn("Interrupted: there are no prior draws and no evidence.", ConvergenceWarning)
            else:
                values["prior"] = problem.recorder(names, rng)([x.prior for x in results])
                statistics = _with_prior_run(statistics, stacked_statistics(results), total)
    groups = {name: make_dataset(x, model) for name, x in values.items()}
    groups["sample_stats"] = make_dataset(statistics, pm.Model(model=None), ("chain",))
    if "prior" in groups:
        groups["prior"].attrs |= normalizer_record(model, pooled_normalizer(statistics))
    if problem.target.sheet and has_data:
        # On a sheet, nothing else would show that these are not the draws of a changed model.
        logs = problem.whole.posterior(np.array([x.posterior for x in results]))
        groups["sample_stats"]["lp"] = ("chain", "draw"), logs
    return plan.store(make_result(groups | data_groups(model)))


def _with_prior_run(statistics: dict, prior: dict, log_integral: np.ndarray) -> dict:
    """Add log Z, the evidence, and the work of the composite prior's own run."""
    return statistics | {
        "log_normalizer": prior["log_normalizer"],
        "log_marginal_likelihood": log_integral - prior["log_normalizer"],
        "stages": statistics["stages"] + prior["stages"],
        "moves": statistics["moves"] + prior["moves"],
        "max_correlation": np.maximum(statistics["max_correlation"], prior["max_correlation"]),
    }
