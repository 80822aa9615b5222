"""Draws from the composite prior, and the data that they predict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.results import data_groups, make_dataset, make_result, result_groups
from pymc_sysprior.draws.records import normalizer_record
from pymc_sysprior.evaluation import CannotDrawError, Evaluator
from pymc_sysprior.exceptions import InputWarning, ModelWarning, warn
from pymc_sysprior.priors.selection import select_terms
from pymc_sysprior.sampling import arguments
from pymc_sysprior.sampling.conjugate.standard_form import refuse_improper_blocks
from pymc_sysprior.sampling.nuts.driver import sample
from pymc_sysprior.sampling.parallel import show_progress
from pymc_sysprior.sampling.smc.driver import pooled_normalizer, run_smc
from pymc_sysprior.sampling.smc.problem import Problem
from pymc_sysprior.sampling.smc.rejection import TooRareError, sample_rejection
from pymc_sysprior.sampling.smc.tempering import Chain, Settings, stacked_statistics

_METHODS = ("auto", "rejection", "smc", "nuts")
# "auto" turns from rejection to SMC below this acceptance rate: one draw of SMC costs about so
# many evaluations.
_LOWEST_RATE = 1 / 300


def sample_prior_predictive(
    draws: int = 1000,
    method: str = "auto",
    *,
    chains: int = 1,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
    var_names: Sequence[str] | None = None,
    executor: Any = None,
    max_proposals: int = 100_000_000,
    **nuts_options: Any,
) -> Any:
    """Draw from the composite prior, which ``pm.sample_prior_predictive`` does not.

    Parameters
    ----------
    draws : int
        Draws in each chain.
    method : {"auto", "rejection", "smc", "nuts"}
        Rejection gives independent draws. SMC reaches regions of little prior mass. NUTS needs no
        draws from the marginal prior, which may then be improper. ``"auto"`` takes rejection if it
        accepts at least one proposal in 300, else SMC, and NUTS where neither can start.
    chains, cores, random_seed, progressbar, model, var_names, executor
        As in `sample_smc`.
    max_proposals : int
        The most proposals that rejection may use.
    **nuts_options
        With ``method="nuts"``, passed on to `sample`.

    Returns
    -------
    InferenceData or DataTree
        Groups ``prior``, whose attribute ``method`` names the method used, ``prior_predictive``
        and ``sample_stats_prior``.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x")
    ...     _ = sysprior.potential("size", abs(x), upper=1)
    ...     prior = sysprior.sample_prior_predictive(500, random_seed=1, progressbar=False)
    >>> bool(abs(prior.prior["x"]).max() <= 1)
    True
    """
    draws, chains = arguments.count(draws, "draws"), arguments.count(chains, "chains")
    model = current_model(model, "sample_prior_predictive")
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {_METHODS}, not {method!r}.")
    if nuts_options and method != "nuts":
        raise TypeError(f"The keywords {list(nuts_options)} are known only with `method='nuts'`.")
    max_proposals = arguments.count(max_proposals, "max_proposals")
    variables = arguments.recorded_variables(model, var_names)
    run = {"cores": arguments.core_count(cores, executor), "executor": executor}
    seed, predictive_seed = arguments.root_seed(random_seed).spawn(2)

    refuse_improper_blocks(model)
    problem = None
    if method != "nuts":
        try:
            move = "metropolis" if method == "rejection" else "auto"
            problem = Problem.of(model, posterior=False, move=move, gradients=False)
        except CannotDrawError as error:
            if method != "auto":
                raise ValueError(
                    f"`method={method!r}` starts from draws of the marginal prior, but {error}. "
                    "Use `method='nuts'`, or give every variable a proper prior."
                ) from error
            method = "nuts"
    evaluator = Evaluator(model) if problem is None or problem.is_standard else problem.whole
    record = evaluator.recorder(variables)
    if problem is None:
        if executor is not None:
            warn("NUTS runs on local cores, so `executor` is not used.", InputWarning)
        options = {"chains": chains, "cores": cores, "progressbar": progressbar, **nuts_options}
        points, statistics = _by_nuts(evaluator, draws, seed, options)
    else:
        arguments.check_size(draws, chains, evaluator.layout.size)
        run["progressbar"], found = progressbar, None
        sheet = problem.target.sheet
        hopeless = method == "auto" and sheet and sheet.share < _LOWEST_RATE / 10
        if method != "smc" and not problem.is_standard and not hopeless:
            found = _by_rejection(problem, (chains, draws), seed, method, max_proposals, run)
        points, statistics = found or _by_smc(evaluator, problem, (chains, draws), seed, run)
        staged = method == "smc" or (not found and statistics["stages"].any())
        method = "smc" if staged else "rejection"

    prior = make_dataset(record(points), model).assign_attrs(method=method)
    if problem is not None:
        prior.attrs |= normalizer_record(model, pooled_normalizer(statistics))
    observed = [rv for rv in model.observed_RVs if var_names is None or rv.name in var_names]
    groups = {"prior": prior, **_predict(evaluator, points, observed, predictive_seed)}
    groups["sample_stats_prior"] = statistics
    return make_result(groups | data_groups(model))


def _by_rejection(
    problem: Problem,
    shape: tuple[int, int],
    seed: np.random.SeedSequence,
    method: str,
    max_proposals: int,
    run: dict[str, Any],
) -> tuple[np.ndarray, xr.Dataset] | None:
    """Return None if ``"auto"`` should turn to SMC."""
    target, exact = problem.target, all(x.is_indicator for x in problem.whole.terms.system)
    try:
        with show_progress("rejection", 1, run["progressbar"]) as progress:
            result = sample_rejection(
                target,
                shape[0] * shape[1],
                seed,
                exact=exact,
                lowest_rate=_LOWEST_RATE if method == "auto" else 0.0,
                max_proposals=max_proposals,
                cores=run["cores"],
                executor=run["executor"],
                progress=progress,
            )
            progress(0, "done")
    except TooRareError:
        if method == "auto":
            return None
        if target.infeasibility is not None:
            # If the priors contradict each other, this says which.
            Chain(target, Settings(problem.particles(1)), np.random.default_rng(seed)).feasible()
        raise
    statistics = {
        "acceptance_rate": result.acceptance_rate,
        "log_normalizer": result.log_normalizer.value,
        "log_normalizer_nse": result.log_normalizer.nse,
    }
    return result.points.reshape(*shape, -1), xr.Dataset(statistics)


def _by_smc(
    evaluator: Evaluator,
    problem: Problem,
    shape: tuple[int, int],
    seed: np.random.SeedSequence,
    run: dict[str, Any],
) -> tuple[np.ndarray, xr.Dataset]:
    arguments.check_movable(evaluator.model)
    (chains, draws), target = shape, problem.target
    if target.screen:
        # With one try for each draw, no two draws share values.
        target = replace(target, screen=replace(target.screen, tries=1))  # type: ignore[type-var]
    settings = Settings(problem.particles(max(draws, 1000)))
    results = run_smc(target, settings, draws, seed.spawn(chains), **run)
    statistics, points = stacked_statistics(results), np.array([x.prior for x in results])
    del statistics["log_marginal_likelihood"]
    if problem.is_standard:
        record = problem.recorder(evaluator.layout.names, np.random.default_rng(seed.spawn(1)[0]))
        points = evaluator.points(record(list(points)))
    return points, make_dataset(statistics, pm.Model(model=None), ("chain",))


def _by_nuts(
    evaluator: Evaluator, draws: int, seed: np.random.SeedSequence, options: dict[str, Any]
) -> tuple[np.ndarray, xr.Dataset]:
    composite = select_terms(evaluator.model, likelihood=False)
    groups = result_groups(sample(draws, model=composite, random_seed=seed, **options))
    return evaluator.points(groups["posterior"]), groups["sample_stats"]


def _predict(
    evaluator: Evaluator, points: np.ndarray, observed: list, seed: np.random.SeedSequence
) -> dict[str, xr.Dataset]:
    """Simulate observed variables, if there are any and PyMC can draw from them."""
    if not observed:
        return {}
    model, rows = evaluator.model, points.reshape(-1, points.shape[-1])
    needed = set(ancestors(observed))
    drawn = [rv for rv in dict.fromkeys(model.observed_RVs) if rv in needed]
    try:
        rng = np.random.default_rng(seed)
        values = evaluator.simulate(drawn, evaluator.values(rows), len(rows), rng)
    except CannotDrawError as error:
        warn(f"There is no `prior_predictive` group, because {error}.", ModelWarning)
        return {}
    shaped = {
        x.name: np.reshape(v := values[x.name], points.shape[:2] + v.shape[1:]) for x in observed
    }
    return {"prior_predictive": make_dataset(shaped, model)}
