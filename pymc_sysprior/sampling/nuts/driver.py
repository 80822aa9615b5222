"""``pm.sample`` with feasible starts, and with no wall at conditions and hard bounds."""

import functools
import logging
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_sysprior._compat import nuts
from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.evaluation import Evaluator, RandomGraphError
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.priors.selection import check_switches
from pymc_sysprior.priors.terms import model_terms
from pymc_sysprior.sampling import arguments
from pymc_sysprior.sampling.arguments import refuse_point_masses
from pymc_sysprior.sampling.conjugate.standard_form import has_standard_form
from pymc_sysprior.sampling.nuts.propriety import flag_drift, refuse_flat_directions
from pymc_sysprior.sampling.nuts.relaxation import Relaxation, margins_of, relaxable
from pymc_sysprior.sampling.nuts.reparameterization import find_blocks, reparameterize
from pymc_sysprior.sampling.nuts.rounds import TooFewInsideError
from pymc_sysprior.sampling.nuts.runs import NutsRunner
from pymc_sysprior.sampling.nuts.walls import continue_past, edges_in_the_way, explain_divergences
from pymc_sysprior.sampling.standard_nuts import sample_standard_form
from pymc_sysprior.sampling.starts import chain_starts, needs_no_starts

_log = logging.getLogger("pymc.sysprior")

# Towards a unit root, a density on a share narrows to a ridge at each end of its band. PyMC's 0.8
# leaves the odd divergence there, above all with no data to keep the chain away.
_TARGET_ACCEPT, _TARGET_ACCEPT_WITHOUT_DATA = 0.95, 0.998
# Outside a relaxed bound the curvature is higher than inside, where most of the tuning happens.
_TARGET_ACCEPT_RELAXED = 0.9
# Draws of NUTS that lie this far apart are about independent.
_THINNING = 10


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

    Under nutpie, 10 to 200 parameters are sampled in coordinates that undo the posterior's
    correlations and skew, which are fitted around its mode.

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
        With relaxed bounds, ``sample_stats`` has the ``kept_share`` of each chain's draws.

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
    if options.get("step") is None:
        refuse_point_masses(model)
        model = nuts.startable(model)
    rng = np.random.default_rng(arguments.root_seed(random_seed))
    options.update(draws=draws, chains=chains, cores=cores, progressbar=progressbar)
    options["random_seed"] = int(rng.integers(2**31))
    run = functools.partial(_sample, initvals=initvals, relax=relax, rng=rng)
    if has_standard_form(model):
        if initvals is None and not _is_bound(options):
            return sample_standard_form(model, run, options, rng)
        warn(
            "With `initvals`, `step`, `trace` or `return_inferencedata=False`, a conjugate block "
            "is sampled in its own parameters, which is slow, and chains keep the signs and order "
            "of the shocks that they start with. Leave those out, or use `sample_smc`.",
            ConvergenceWarning,
        )
    return run(model, None, options)


def _is_bound(options: dict[str, Any]) -> bool:
    """Tell whether the options refer to the model's own variables, and to every draw."""
    as_arviz = options.get("return_inferencedata", True)
    return not as_arviz or any(options.get(key) is not None for key in ("step", "trace"))


def _sample(
    model: pm.Model,
    starts: np.ndarray | None,
    options: dict[str, Any],
    *,
    initvals: Any,
    relax: bool,
    rng: np.random.Generator,
) -> Any:
    draws, chains = options["draws"], options["chains"]
    try:
        evaluator = Evaluator(model)
        plain = initvals is None and starts is None and needs_no_starts(evaluator, rng)
    except RandomGraphError:
        # PyMC's own samplers take a simulator.
        if model_terms(model).system:
            raise
        plain = True
    if plain:
        return pm.sample(model=model, initvals=initvals, **options)

    arguments.check_size(draws, chains, evaluator.layout.size)
    asked = options.get("nuts_sampler")
    preferred = asked or nuts.default_sampler(model, options)
    # Under nutpie the graph of the gradient serves again.
    differentiable = bool(preferred == "nutpie" and evaluator.density) or nuts.has_gradient(model)
    options["nuts_sampler"] = preferred if differentiable or asked else "pymc"
    as_arviz, bound = options.get("return_inferencedata", True), _is_bound(options)
    blocks = [] if bound else find_blocks(model, evaluator.layout)
    copy = reparameterize(model, evaluator.layout, blocks) if blocks else None
    starts = chain_starts(evaluator, copy, initvals, chains, rng) if starts is None else starts
    if not evaluator.terms.likelihood:
        refuse_flat_directions(evaluator, starts)
    freed = {x for block in blocks for x in block.requirements}
    walls = [
        p for p in evaluator.terms.system if not (p.is_condition and freed >= {*p.requirements})
    ]
    may_relax = relax and differentiable and not bound
    relaxed = relaxable(evaluator, walls, starts) if may_relax else []
    if differentiable and (blocks or relaxed) and not nuts.is_set(options, "target_accept"):
        on_blocks = _TARGET_ACCEPT if evaluator.terms.likelihood else _TARGET_ACCEPT_WITHOUT_DATA
        options["target_accept"] = on_blocks if blocks else _TARGET_ACCEPT_RELAXED

    sampler = NutsRunner(evaluator, copy, options, rng, in_order=initvals is not None)
    reason = "the rest of the model does not exist beyond it, or it has no distance to follow"
    reason = reason if may_relax else "with these options it is not relaxed"
    if bound:
        result = nuts.sample_from(model, evaluator.values(starts), in_order=True, **options)
    else:
        try:
            result = sampler.sample(starts, Relaxation(evaluator, relaxed) if relaxed else None)
        except TooFewInsideError as error:
            reason, names = (
                "too few draws fell inside when it was relaxed",
                [p.name for p in relaxed],
            )
            warn(
                f"The hard bounds of {names} are left as walls: when they were relaxed, {error}. "
                "The posterior may have a mode beyond them. Compare with `sample_smc`.",
                ConvergenceWarning,
            )
            result, relaxed = sampler.sample(starts, None), []
    if may_relax and (edges := edges_in_the_way(evaluator, result_groups(result), draws)):
        try:
            result = _past_edges(sampler, result, edges, [p.name for p in relaxed])
            reason = "the solution cannot be continued past every part of that edge"
        except TooFewInsideError:
            reason = "too few draws fell inside when it was relaxed"
    if as_arviz:
        groups = result_groups(result)
        if not evaluator.terms.likelihood:
            flag_drift(evaluator, groups["posterior"])
        explain_divergences(groups, evaluator, freed, {p.name for p in relaxed}, reason)
    return result


def _past_edges(first: NutsRunner, result: Any, edges: list[Variable], relaxed: list[str]) -> Any:
    """Sample again from where a run ended, with the edges at which it diverged relaxed too."""
    _log.warning(
        "The chains diverged at the edge of determinacy. That run is discarded, and repeated with "
        "the edge relaxed."
    )
    own = first.evaluator
    model, bounds = continue_past(own.model, edges)
    evaluator, options = Evaluator(model), dict(first.options)
    blocks = find_blocks(model, evaluator.layout)
    copy = reparameterize(model, evaluator.layout, blocks) if blocks else None
    recorded = arguments.recorded_variables(own.model, options.get("var_names"))
    options["var_names"] = [x.name for x in recorded]
    if not nuts.is_set(options, "target_accept"):
        options["target_accept"] = _TARGET_ACCEPT_RELAXED
    # The chains' last points come first. The earlier ones give the scale of the margins.
    points = own.points(result_groups(result)["posterior"])[:, ::-_THINNING]
    starts = points.swapaxes(0, 1).reshape(-1, own.layout.size)
    priors = [x for name in (*relaxed, *bounds) if margins_of(x := evaluator.terms.prior(name))]
    sampler = NutsRunner(evaluator, copy, options, first.rng, first.in_order)
    return sampler.sample(starts, Relaxation(evaluator, priors))
