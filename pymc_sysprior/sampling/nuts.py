"""``pm.sample`` with feasible starts, and without the stationarity wall where that is possible."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.nuts import has_gradient, sample_from
from pymc_sysprior._compat.results import make_result, result_groups
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.priors.terms import model_terms
from pymc_sysprior.sampling import arguments
from pymc_sysprior.sampling.divergences import explain_divergences
from pymc_sysprior.sampling.refusals import refuse_point_masses
from pymc_sysprior.sampling.reparameterization import (
    Reparameterized,
    find_blocks,
    reparameterize,
)
from pymc_sysprior.sampling.starts import pilot_points, starting_points

# Towards a unit root, a density on a share narrows to a ridge at each end of its band. PyMC's 0.8
# leaves the odd divergence there, above all with no data to keep the chain away.
_TARGET_ACCEPT, _TARGET_ACCEPT_WITHOUT_DATA = 0.95, 0.998


def sample(
    draws: int = 1000,
    *,
    chains: int | None = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: Any = True,
    model: pm.Model | None = None,
    initvals: Any = None,
    **options: Any,
) -> Any:
    """Sample the posterior with ``pm.sample``, prepared for system priors.

    Chains start from dispersed points that satisfy every system prior. Where the priors imply that
    an `AR` or `ARMA` is stationary, and its coefficients are free variables or elements of them,
    the sampler works on its partial autocorrelations and never meets the boundary. The posterior
    is the same, and the result holds the model's own variables. The model is not changed.

    Parameters
    ----------
    draws, chains, cores, random_seed, progressbar, model
        As in ``pm.sample``.
    initvals : dict or list of dict, optional
        Starting values, which must satisfy the system priors.
    **options
        Passed on to ``pm.sample``: ``tune``, ``target_accept``, ``nuts_sampler`` and so on. With
        ``step``, ``trace`` or ``return_inferencedata=False`` the parameters stay as they are.
        Where partial autocorrelations are sampled, ``target_accept`` defaults to 0.95, and to 0.998
        in a model with no data.

    Returns
    -------
    InferenceData or DataTree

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
    if options.get("step") is None:
        refuse_point_masses(model)
    rng = np.random.default_rng(arguments.root_seed(random_seed))
    options.update(draws=draws, chains=chains, cores=cores, progressbar=progressbar)
    options["random_seed"] = int(rng.integers(2**31))
    if not model_terms(model).system:
        return pm.sample(model=model, initvals=initvals, **options)

    space = Evaluator(model)
    arguments.check_size(draws, chains, len(space.start))
    groups = find_blocks(model, space.layout)
    walled = {p.name for p in model_terms(model).system if not groups and p.requirements}
    as_arviz = options.get("return_inferencedata", True)
    starts: Any = None
    if initvals is None and model_terms(model).likelihood:
        points = pilot_points(space, chains, rng)
        starts = None if points is None else space.values(points, model.free_RVs)
    if groups and as_arviz and options.get("step") is None and options.get("trace") is None:
        copy = reparameterize(model, space.layout, groups)
        if initvals is None and starts is None:
            # In the copy every point is stationary, however rare that is under the marginal prior.
            starts = _starts(Evaluator(copy.model), None, chains, rng)
        else:
            starts = copy.starts(starts or _starts(space, initvals, chains, rng))
        result = _sample_reparameterized(space, copy, starts, options)
    else:
        result = sample_from(model, starts or _starts(space, initvals, chains, rng), **options)
    if as_arviz:
        explain_divergences(result, space, walled)
    return result


def _starts(
    space: Evaluator, initvals: Any, chains: int, rng: np.random.Generator
) -> Mapping[str, np.ndarray]:
    return space.values(starting_points(space, initvals, chains, rng), space.model.free_RVs)


def _sample_reparameterized(
    space: Evaluator, copy: Reparameterized, starts: Any, options: dict[str, Any]
) -> Any:
    model = space.model
    # These groups must be computed from the user's model, not from the copy.
    extras = dict(options.pop("idata_kwargs", None) or {})
    log_prior, log_likelihood = extras.pop("log_prior", False), extras.pop("log_likelihood", False)
    if extras:
        options["idata_kwargs"] = extras
    # PyMC would write `target_accept` into the user's own dicts.
    nested = {
        key: dict(options[key]) for key in ("nuts", "nuts_sampler_kwargs") if options.get(key)
    }
    options.update(nested)
    if not any("target_accept" in x for x in (options, *nested.values())) and has_gradient(model):
        has_data = bool(model_terms(model).likelihood)
        options["target_accept"] = _TARGET_ACCEPT if has_data else _TARGET_ACCEPT_WITHOUT_DATA
    raw = sample_from(copy.model, starts, **options)

    datasets = result_groups(raw)
    order = [x.name for x in arguments.recorded_variables(model, None)]
    for group, dataset in datasets.items():
        if group.endswith("posterior"):
            names = [name for name in dataset.data_vars if name not in copy.twins.values()]
            names.sort(key=lambda name: order.index(name) if name in order else len(order))
            datasets[group] = dataset[names]
    for prefix in ("", "warmup_"):
        if f"{prefix}sample_stats" in datasets:
            _restate_log_density(
                space, datasets[f"{prefix}posterior"], datasets[f"{prefix}sample_stats"]
            )
    result = make_result(datasets)
    result.attrs.update(raw.attrs)
    for wanted, compute in (
        (log_prior, pm.stats.compute_log_prior),
        (log_likelihood, pm.stats.compute_log_likelihood),
    ):
        if wanted:
            compute(
                result, var_names=None if wanted is True else wanted, model=model, progressbar=False
            )
    return result


def _restate_log_density(space: Evaluator, draws: xr.Dataset, statistics: xr.Dataset) -> None:
    """Replace the log density that the sampler recorded, which is the copy's, by the model's."""
    names = space.layout.names
    for key in {"lp", "logp"} & set(statistics):
        shape = statistics[key].shape
        if set(names) <= set(draws) and 0 not in shape:
            restated = space.posterior(space.points(draws)).reshape(shape)
            statistics[key] = statistics[key].copy(data=restated)
        else:
            del statistics[key]
