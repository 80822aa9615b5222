"""``pm.sample`` with feasible starts, and with no wall at conditions and hard bounds."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from pymc_sysprior._compat import nuts
from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.nuts import Groups
from pymc_sysprior._compat.results import data_groups, make_dataset, make_result, result_groups
from pymc_sysprior.evaluation import Evaluator, RandomGraphError
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.marks import Requirement
from pymc_sysprior.priors.selection import check_switches
from pymc_sysprior.priors.terms import model_terms
from pymc_sysprior.sampling import arguments
from pymc_sysprior.sampling.conjugate.blocks import relabelled, weight_statistics
from pymc_sysprior.sampling.conjugate.standard_form import has_standard_form, standard_form
from pymc_sysprior.sampling.constraints import margins_of
from pymc_sysprior.sampling.nuts.mixing import jumped, weigh_modes
from pymc_sysprior.sampling.nuts.propriety import flag_drift, refuse_flat_directions
from pymc_sysprior.sampling.nuts.relaxation import TooFewInsideError, relaxable, sample_inside
from pymc_sysprior.sampling.nuts.reparameterization import Reparameterized, reparameterize
from pymc_sysprior.sampling.nuts.runs import choose_sampler, run_chains
from pymc_sysprior.sampling.nuts.walls import continue_past, edges_in_the_way, explain_divergences
from pymc_sysprior.sampling.plan import Plan, log
from pymc_sysprior.sampling.starts import chain_starts

# Towards a unit root, a density on a share narrows to a ridge at each end of its band. PyMC's 0.8
# leaves the odd divergence there, above all with no data to keep the chain away.
_TARGET_ACCEPT, _TARGET_ACCEPT_WITHOUT_DATA = 0.95, 0.998
# Outside a relaxed bound the curvature is higher than inside, where most of the tuning happens.
_TARGET_ACCEPT_RELAXED = 0.9
# These entries of ``idata_kwargs`` can be followed for draws from a copy of the model.
_EXTRAS = {"log_prior", "log_likelihood", "include_transformed", "coords", "dims"}


def sample(
    draws: int = 1000,
    *,
    chains: int | None = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: Any = True,
    model: pm.Model | None = None,
    initvals: Any = None,
    relax: bool = True,
    **options: Any,
) -> Any:
    """Sample the posterior with ``pm.sample``, prepared for system priors.

    Chains start from dispersed points at which the posterior is positive. Where the priors imply
    that an autoregression is stationary, and its coefficients are free variables or elements of
    them, the sampler works on its partial autocorrelations and never meets the boundary. Other hard
    bounds are relaxed outside only, and the draws inside are kept. If a run diverges at the edge of
    determinacy, it is repeated with that edge relaxed too. The posterior is the same, and the
    result holds the model's own variables. The model is not changed.

    PyMC's NUTS and nutpie need no compiling. They sample up to 200 parameters in coordinates that
    undo the posterior's correlations and skew, which are fitted around its mode. Where tight
    system priors make the chains crawl along a thin sheet, each draw then takes Metropolis jumps.

    A `bvar` is sampled as a map of standard normals that whitens its exact posterior, and after
    `rotate` each draw may jump to other signs and another order of the shocks.

    Parameters
    ----------
    draws, chains, cores, random_seed, progressbar, model
        As in ``pm.sample``.
    initvals : dict or list of dict, optional
        Starting values, which must satisfy the system priors. They are not jittered.
    relax : bool
        If False, hard bounds are walls, and every trajectory that meets one diverges.
    **options
        Passed on to ``pm.sample``: ``tune``, ``target_accept``, ``nuts_sampler`` and so on. With
        ``step``, ``trace`` or ``return_inferencedata=False`` parameters and bounds stay as they
        are. ``target_accept`` defaults to 0.9 with relaxed bounds; where partial autocorrelations
        are sampled, to 0.95, and to 0.998 in a model with no data.

    Returns
    -------
    InferenceData or DataTree
        Its attribute ``plan`` holds each choice that was made and its reason, as JSON.
        With relaxed bounds, ``sample_stats`` has the ``kept_share`` of each chain's draws.
        If chains end in separate modes there is a warning, and it has each chain's ``mode`` and
        that mode's ``mode_share`` of the mass.

    Examples
    --------
    >>> with pm.Model():
    ...     phi = pm.Normal("phi", 0, 2**0.5, shape=2)
    ...     share = sysprior.variance_share(sysprior.AR(phi), periods=(8, 32))
    ...     _ = sysprior.potential("share", share, pm.Beta.dist(15, 5))
    ...     idata = sysprior.sample(1000, random_seed=1, progressbar=False)
    >>> round(float(idata.posterior["share"].mean()), 1)
    0.7
    """
    draws = arguments.count(draws, "draws")
    chains = arguments.count(4 if chains is None else chains, "chains")
    model = current_model(model, "sample")
    check_switches(relax=relax)
    sizes = {"draws": draws, "chains": chains, "cores": cores, "progressbar": progressbar or False}
    options = nuts.read_options(options | sizes)
    initvals = options.pop("start", initvals)
    if "step" not in options:
        arguments.refuse_point_masses(model)
        model = nuts.startable(model)
    rng = np.random.default_rng(arguments.root_seed(options["nuts"].pop("seed", random_seed)))
    job = _Job(options, initvals, rng, Plan(quiet=bool(options.get("quiet"))))

    fixed: list[str] = [key for key in ("step", "trace") if key in options]
    fixed += ["return_inferencedata"] * (not options.get("return_inferencedata", True))
    fixed += sorted(set(options.get("idata_kwargs", ())) - _EXTRAS)
    reason = f"the options {fixed} need the model's own variables"
    if not fixed:
        try:
            return job.plan.store(_on_a_copy(job, model, relax))
        except RandomGraphError:
            reason = "its density or a Deterministic is random"
    return _as_it_is(job, model, reason)


@dataclass
class _Job:
    """One call of `sample`. The last three fields say what became of the model's walls."""

    options: dict[str, Any]
    initvals: Any
    rng: np.random.Generator
    plan: Plan
    freed: set[Requirement] = field(default_factory=set)
    relaxed: list[str] = field(default_factory=list)
    why_walls: str = "with these options it is not relaxed"


def _warn_of_plain_blocks() -> None:
    warn(
        "With `initvals`, `step`, `trace` or `return_inferencedata=False`, a conjugate block "
        "is sampled in its own parameters, which is slow, and chains keep the signs and order "
        "of the shocks that they start with. Leave those out, or use `sample_smc`.",
        ConvergenceWarning,
    )


def _as_it_is(job: _Job, model: pm.Model, reason: str) -> Any:
    """Give ``pm.sample`` the model itself, with feasible starts."""
    options, starts = job.options | {"random_seed": int(job.rng.integers(2**31))}, None
    options.setdefault("nuts_sampler", "pymc")
    job.plan.choose("sampler", f"{options['nuts_sampler']}, on the model as it is", reason)
    if has_standard_form(model):
        _warn_of_plain_blocks()
    try:
        own = Evaluator(model)
        points = chain_starts(own, job.initvals, options["chains"], job.rng, job.plan)
        starts = own.values(points)
    except RandomGraphError:
        # PyMC's own samplers take a simulator.
        if model_terms(model).system:
            raise
        options["initvals"] = job.initvals
    if starts and not own.terms.likelihood:
        refuse_flat_directions(own, points)
    job.plan.announce()
    if not options.get("return_inferencedata", True):
        return nuts.sample_model(model, starts, options)
    result = nuts.sample_model(model, starts, options | {"compute_convergence_checks": False})
    groups = result_groups(result)
    nuts.check_convergence(groups, model, options)
    if starts and not own.terms.likelihood:
        flag_drift(own, groups["posterior"])
    if starts and set(starts) <= set(groups["posterior"]):
        points = own.points(groups["posterior"])
        for key, values in weigh_modes(own, points, job.rng).items():
            result.sample_stats[key] = values
        if count := _divergences(groups):
            explain_divergences(own, np.concatenate(points), count, job.freed, set(), job.why_walls)
    return job.plan.store(result)


def _divergences(groups: Groups) -> int:
    return int(np.sum(groups["sample_stats"].get("diverging", 0)))


def _on_a_copy(job: _Job, model: pm.Model, relax: bool) -> Any:
    """Sample the form of the model that suits NUTS, and state the result in the user's terms."""
    options, extras = job.options, job.options.get("idata_kwargs", {})
    model = nuts.with_labels(model, extras.get("coords"), extras.get("dims"))
    names = [x.name for x in arguments.recorded_variables(model, options.get("var_names"))]
    own = base = Evaluator(model)
    arguments.check_size(options["draws"], options["chains"], own.layout.size)
    if (standard := has_standard_form(model)) and job.initvals is not None:
        _warn_of_plain_blocks()
        standard = False
    if standard:
        base = Evaluator(standard_form(model, posterior=True).model)
        job.plan.choose("conjugate blocks", "standard normals", "they whiten the exact posterior")
    record = base.recorder([base.model[x] for x in dict.fromkeys([*own.layout.names, *names])])

    groups = _first_run(job, base, relax)
    points, count = groups["posterior"]["point"].to_numpy(), _divergences(groups)
    # A run that is short was interrupted, and is left as it is.
    finished = points.shape[1] == options["draws"]
    if relax and finished and (edges := edges_in_the_way(base, np.concatenate(points), count)):
        groups = _second_run(job, base, edges, points) or groups
        points, count = groups["posterior"]["point"].to_numpy(), _divergences(groups)
    if standard:
        groups["posterior"]["point"].data = relabelled(base, points, job.rng)
        sizes = weight_statistics(base, groups["posterior"]["point"].to_numpy())
        groups["sample_stats"].update({key: ("chain", x) for key, x in sizes.items()})
    elif modes := weigh_modes(base, points, job.rng):
        groups["sample_stats"].update(modes)
    elif finished:
        groups["posterior"]["point"].data = jumped(base, points, job.rng, job.plan)

    changed = standard or job.freed or "jumps" in job.plan.choices
    for group in {"posterior", "warmup_posterior"} & set(groups):
        values = record(groups[group]["point"].to_numpy())
        statistics = groups[group.replace("posterior", "sample_stats")]
        for key in {"lp", "logp"} & set(statistics) if changed else ():
            statistics[key] = statistics[key].copy(data=own.posterior(own.points(values)))
        if extras.get("include_transformed"):
            inner = [x for x in model.value_vars if x.name not in values]
            values |= own.values(own.points(values), inner)
        groups[group] = make_dataset(values, model).assign_attrs(groups[group].attrs)
    nuts.check_convergence(groups, model, options)
    if not own.terms.likelihood:
        flag_drift(own, groups["posterior"])
    if count:
        rows = np.concatenate(points)
        explain_divergences(base, rows, count, job.freed, set(job.relaxed), job.why_walls)
    return _completed(groups | data_groups(model), model, names, extras)


def _completed(groups: Groups, model: pm.Model, names: list[str], extras: Mapping) -> Any:
    """Add the log densities that were asked for, and drop the variables that were not."""
    for group in ("log_prior", "log_likelihood"):
        if wanted := extras.get(group):
            computed = getattr(pm.stats, f"compute_{group}")(
                make_result(groups),
                var_names=None if wanted is True else wanted,
                model=model,
                progressbar=False,
            )
            groups[group] = result_groups(computed)[group]
    for group in {"posterior", "warmup_posterior"} & set(groups):
        groups[group] = groups[group].drop_vars(set(model.named_vars) - set(names), errors="ignore")
    return make_result(groups)


def _first_run(job: _Job, base: Evaluator, relax: bool) -> Groups:
    """Sample with no wall at the conditions that can be freed, or at bounds that can be relaxed."""
    copy = reparameterize(base)
    job.freed = {x for block in copy.blocks for x in block.requirements}
    if copy.blocks:
        freed = f"partial autocorrelations of {', '.join(copy.twins)}"
        job.plan.choose("parameters", freed, "the system priors imply stationarity")
    smooth = choose_sampler(copy.free, job.options, job.plan)
    starts = chain_starts(base, job.initvals, job.options["chains"], job.rng, job.plan, copy)
    if not base.terms.likelihood:
        refuse_flat_directions(base, copy.to_original(starts))
    if relax and smooth:
        job.why_walls = (
            "the rest of the model does not exist beyond it, or it has no distance to follow"
        )
        walls = [
            copy.free.terms.prior(prior.name)
            for prior in base.terms.system
            if not (prior.is_condition and job.freed >= {*prior.requirements})
        ]
        job.relaxed = [prior.name for prior in relaxable(copy.free, walls, starts)]
    if smooth and copy.blocks and "target_accept" not in job.options["nuts"]:
        rate = _TARGET_ACCEPT if base.terms.likelihood else _TARGET_ACCEPT_WITHOUT_DATA
        job.options["nuts"]["target_accept"] = rate
        job.plan.choose("target_accept", str(rate), "densities narrow towards a unit root")
    try:
        return _run(job, copy, starts, job.relaxed)
    except TooFewInsideError as error:
        warn(
            f"The hard bounds of {job.relaxed} are left as walls: when they were relaxed, {error}. "
            "The posterior may have a mode beyond them. Compare with `sample_smc`.",
            ConvergenceWarning,
        )
    job.relaxed, job.why_walls = [], "too few draws fell inside when it was relaxed"
    job.plan.choose("bounds", "walls", job.why_walls)
    return _run(job, copy, starts, [])


def _second_run(job: _Job, base: Evaluator, edges: list, points: np.ndarray) -> Groups | None:
    """Sample again from where a run ended, with the edges at which it diverged relaxed too."""
    log.warning(
        "The chains reached the edge of determinacy. That run is discarded, and repeated with "
        "the edge relaxed."
    )
    model, bounds = continue_past(base.model, edges)
    copy, before = reparameterize(Evaluator(model)), dict(job.plan.choices)
    # The chains' last points come first. Every tenth before them gives the scale of the margins.
    starts = copy.to_free(np.concatenate(points[:, ::-10].swapaxes(0, 1)))
    names = [x for x in (*job.relaxed, *bounds) if margins_of(copy.free.terms.prior(x))]
    try:
        groups = _run(job, copy, starts, names)
    except TooFewInsideError:
        job.plan.choices, job.why_walls = before, "too few draws fell inside when it was relaxed"
        job.plan.choose("edge of determinacy", "a wall", job.why_walls)
        return None
    job.why_walls = "the solution cannot be continued past every part of that edge"
    job.plan.choose("edge of determinacy", "relaxed", "a first run diverged there")
    return groups


def _run(job: _Job, copy: Reparameterized, starts: np.ndarray, relaxed: list[str]) -> Groups:
    """Run chains from points of the copy, and return draws that are points of the original."""
    options, in_order = job.options, job.initvals is not None
    if relaxed:
        job.plan.choose(
            "bounds", f"relaxed for {', '.join(relaxed)}", "the model goes on past them"
        )
    if relaxed and "target_accept" not in options["nuts"]:
        options = options | {"nuts": options["nuts"] | {"target_accept": _TARGET_ACCEPT_RELAXED}}
        job.plan.choose("target_accept", str(_TARGET_ACCEPT_RELAXED), "relaxed bounds are steep")
    run = functools.partial(run_chains, options, job.plan, job.rng, in_order)
    if relaxed:
        priors = [copy.free.terms.prior(name) for name in relaxed]
        sizes = {"draws": options["draws"], "tune": options.get("tune", 1000)}
        groups = sample_inside(copy.free, priors, starts, run, restart=not in_order, **sizes)
    else:
        groups = run(copy.free, starts)
    for group in {"posterior", "warmup_posterior"} & set(groups):
        groups[group]["point"].data = copy.to_original(groups[group]["point"].to_numpy())
    return groups
