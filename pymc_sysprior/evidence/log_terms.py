"""The terms of the log density at every draw."""

import json
from collections.abc import Sequence
from typing import Any

import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.results import SAMPLE_DIMS, make_dataset, make_result, result_groups
from pymc_sysprior.draws import Draws, read_draws

# Attributes of `log_prior` that PyMC's own, which omits Potentials, does not have. They are lists
# of names in JSON, since netCDF does not return a list as it was saved.
FREE_VARIABLES, SYSTEM_PRIORS = "free_variables", "system_priors"


def log_prior_terms(draws: Draws) -> xr.Dataset:
    """Return the log density of each free variable and each system prior, by name."""
    terms = draws.evaluator.terms
    marginal = _labelled(draws, terms.marginal)
    system = draws.evaluator.log_terms([x.potentials[0] for x in terms.system], draws.points)
    for prior, values in zip(terms.system, system, strict=True):
        marginal[prior.name] = draws.label(values.reshape(*draws.shape, -1).sum(-1), prior.name)
    names = {FREE_VARIABLES: list(draws.values), SYSTEM_PRIORS: [x.name for x in terms.system]}
    return marginal.assign_attrs({key: json.dumps(value) for key, value in names.items()})


def total(terms: xr.Dataset) -> xr.DataArray:
    """Sum a group of log terms at each draw."""
    return sum(x.sum(set(x.dims) - set(SAMPLE_DIMS), skipna=False) for x in terms.values())


def _labelled(draws: Draws, terms: Sequence[Variable]) -> xr.Dataset:
    model = draws.evaluator.model
    dataset = make_dataset({}, model).assign_coords({d: draws.dataset[d] for d in SAMPLE_DIMS})
    for term, values in zip(terms, draws.evaluator.log_terms(terms, draws.points), strict=True):
        # A multivariate density has no entry for each element of its last axes.
        own = [*(model.named_vars_to_dims.get(term.name) or ()), *[None] * values.ndim]
        dims = [dim or f"{term.name}_dim_{i}" for i, dim in enumerate(own[: values.ndim - 2])]
        dataset[term.name] = ([*SAMPLE_DIMS, *dims], values)
    coords = coords_and_dims_for_inferencedata(model)[0]
    unlabelled = {dim: size for dim, size in dataset.sizes.items() if dim not in SAMPLE_DIMS}
    return dataset.assign_coords({d: coords.get(d, range(n)) for d, n in unlabelled.items()})


def _without_empty_dates(terms: xr.Dataset, name: str) -> xr.Dataset:
    """Drop the dates at which a system counts no observation. Their constant terms break LOO."""
    own, others = terms[name], terms.drop_vars(name)
    time = own.dims[-1]
    own = own.isel({time: (own != 0).any(own.dims[:-1]).to_numpy()})
    if own.shape == terms[name].shape:
        return terms
    if any(time in x.dims for x in others.values()):
        return terms.assign({name: own.rename({time: f"{name}_{time}"})})
    return others.drop_vars(time).assign({name: own})[list(terms)]


def compute_log_terms(idata: Any, *, model: pm.Model | None = None) -> Any:
    """Evaluate the marginal priors, the system priors and the likelihood at every posterior draw.

    PyMC's `compute_log_prior` omits Potentials, so ArviZ's power-scaling checks would miss the
    system priors. All terms here add up to ``model.logp(jacobian=False)``; log Z is not taken out.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With the group ``posterior``. It is not changed.
    model : pm.Model, optional
        The model that was sampled; by default, the one in context.

    Returns
    -------
    InferenceData or DataTree
        The groups of ``idata`` and two more. ``log_prior`` holds each free variable and each
        system prior under its name. ``log_likelihood``, if there is one, holds each observed
        variable, observation by observation, and each unmarked Potential. A `likelihood` leaves
        out the dates that are blank or that it conditions on.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x")
    ...     _ = sysprior.potential("square", x**2, pm.Exponential.dist(1))
    ...     _ = pm.Normal("y", x, observed=[0.3, 0.1])
    ...     idata = sysprior.sample_smc(200, cores=1, random_seed=1, progressbar=False)
    ...     idata = sysprior.compute_log_terms(idata)
    >>> list(idata.log_prior.data_vars), idata.log_likelihood["y"].shape
    (['x', 'square'], (4, 200, 2))
    """
    draws = read_draws(idata, current_model(model, "compute_log_terms"))
    groups = {name: dataset.copy() for name, dataset in result_groups(idata).items()}
    groups["log_prior"] = log_prior_terms(draws)
    if likelihood := draws.evaluator.terms.likelihood:
        terms = _labelled(draws, likelihood)
        for rv in draws.evaluator.model.observed_RVs:
            if hasattr(rv.owner.op, "counted"):
                terms = _without_empty_dates(terms, rv.name)
        groups["log_likelihood"] = terms
    result = make_result(groups)
    result.attrs = dict(idata.attrs)
    return result
