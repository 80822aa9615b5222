"""Sequential Monte Carlo for the composite prior, the posterior and their normalising constants."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.results import data_groups, make_dataset, make_result
from pymc_sysprior.evaluation import CannotDrawError, Evaluator
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.sampling import arguments
from pymc_sysprior.sampling.arguments import check_movable
from pymc_sysprior.sampling.conjugate.blocks import Plan
from pymc_sysprior.sampling.conjugate.standard_form import has_standard_form
from pymc_sysprior.sampling.parallel import Report, run_jobs, show_progress
from pymc_sysprior.sampling.smc.hamiltonian import choose_move
from pymc_sysprior.sampling.smc.metropolis import Metropolis
from pymc_sysprior.sampling.smc.target import Target, flag_overflow
from pymc_sysprior.sampling.smc.tempering import Chain, ChainResult, Settings, stacked_statistics
from pymc_sysprior.sampling.standard_smc import sample_standard_forms

# Above this autocorrelation a stage's moves have renewed too little of the population.
_DEGENERATE_AUTOCORRELATION = 0.6
# Sound chains agree on a log constant to well under one; this is far outside that.
_DEGENERATE_SPREAD = 3
_FEWEST_EFFECTIVE = 15
# Half of the population must still estimate a covariance.
_FEWEST_PARTICLES, _PARTICLES_PER_PARAMETER = 200, 30
# A trajectory needs only a rough one.
_PER_PARAMETER_WITH_GRADIENTS = 10


def _run_chain(
    target: Target, settings: Settings, draws: int, seed: np.random.SeedSequence, report: Report
) -> ChainResult:
    chain = Chain(target, settings, np.random.default_rng(seed), report)
    prior, log_normalizer = chain.composite_prior()
    posterior, log_evidence = chain.posterior(prior)
    worst = max(chain.mixing, key=lambda move: move.autocorrelation, default=None)
    statistics = {
        "log_normalizer": log_normalizer,
        "log_marginal_likelihood": log_evidence,
        "stages": len(chain.mixing),
        "moves": sum(move.sweeps for move in chain.mixing),
        "max_correlation": worst.autocorrelation if worst else 0.0,
        "min_effective_size": float(min(chain.smallest_size, settings.particles)),
    }
    kept = np.arange(draws) * settings.particles // draws
    slowest = worst.slowest if worst else 0
    return ChainResult(prior.points[kept], posterior.points[kept], statistics, slowest)


def particle_count(draws: int, target: Target, gradients: bool = False) -> int:
    """Return how many particles to run, since few cannot estimate their own covariance."""
    each = _PER_PARAMETER_WITH_GRADIENTS if gradients else _PARTICLES_PER_PARAMETER
    return max(draws, _FEWEST_PARTICLES, each * (target.layout.size - target.normals))


def run_smc(
    target: Target,
    settings: Settings,
    draws: int,
    seeds: Sequence[np.random.SeedSequence],
    *,
    cores: int,
    executor: Any,
    progressbar: bool | None,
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
    if problems := _problems(results, target):
        warn(
            f"The {what} degenerated: {'; '.join(problems)}. Draws and evidence may be wrong. "
            "Raise `draws` and `max_moves`, reparameterise, or compare with `sample`.",
            ConvergenceWarning,
        )
    return results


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
        ``"compiled"`` runs the log densities under Numba, which takes seconds to start. It pays in
        long runs whose terms are mostly arithmetic, such as a normal regression.

    Returns
    -------
    InferenceData or DataTree
        Groups ``prior`` (the composite prior) and ``posterior``; with no data they are equal.
        ``sample_stats`` holds for each chain ``log_normalizer`` (log Z),
        ``log_marginal_likelihood`` (the log evidence, with Z divided out), ``stages``, ``moves``,
        ``max_correlation`` and ``min_effective_size``. After Ctrl-C, the chains that finished.
        With a `bvar`, ``log_posterior_mass`` is the log of the system priors' mean under the
        posterior without them; the flat prior has no ``prior``, log Z or evidence. Zero and
        narrative restrictions add ``weights_effective_size``.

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
    variables = arguments.recorded_variables(model, var_names)
    check_movable(model)

    def run(plan: Plan, seed: np.random.SeedSequence, what: str) -> list[ChainResult]:
        arguments.check_size(draws, chains, plan.whole.layout.size)
        count = particle_count(draws, plan.target)
        settings = Settings(count, threshold, correlation_threshold, max_moves, plan.move)
        options = {"cores": cores, "executor": executor, "progressbar": progressbar, "what": what}
        return run_smc(plan.target, settings, draws, seed.spawn(chains), **options)

    try:
        if move == "auto" and has_standard_form(model):
            groups = sample_standard_forms(model, [x.name for x in variables], run, seeds, backend)
            return make_result(groups | data_groups(model))
        evaluator = Evaluator(model, backend)
        target = Target.of(evaluator, likelihood=True)
    except CannotDrawError as error:
        raise ValueError(
            f"SMC starts from draws of the marginal prior, but {error}. Give every variable a "
            "proper prior that can be drawn from, or use `sample`."
        ) from error
    arguments.check_size(draws, chains, evaluator.layout.size)
    flag_overflow(evaluator)
    record = evaluator.recorder(variables)

    factory = choose_move(move, evaluator)
    count = particle_count(draws, target, gradients=factory is not Metropolis)
    settings = Settings(count, threshold, correlation_threshold, max_moves, factory)
    results = run_smc(
        target,
        settings,
        draws,
        seeds.spawn(chains),
        cores=cores,
        executor=executor,
        progressbar=progressbar,
    )
    prior = record(np.array([r.prior for r in results]))
    if target.likelihood:
        posterior = record(np.array([r.posterior for r in results]))
    else:
        posterior = {name: x.copy() for name, x in prior.items()}
    groups = {
        "posterior": make_dataset(posterior, model),
        "sample_stats": make_dataset(stacked_statistics(results), pm.Model(model=None), ("chain",)),
        "prior": make_dataset(prior, model),
    }
    return make_result(groups | data_groups(model))
