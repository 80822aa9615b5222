"""The forms in which a restriction can be given, as log weights of prior and posterior draws."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.evidence.dependence import flag_priors_on_data
from pymc_sysprior.evidence.draws import Draws, read_group
from pymc_sysprior.evidence.following import read_tested_draws
from pymc_sysprior.evidence.prior_change import (
    Prior,
    new_prior,
    require_same_likelihood,
    wider_support,
)
from pymc_sysprior.evidence.weights import check_log_weights
from pymc_sysprior.priors.operands import check_variables

GROUPS = ("prior", "posterior")


def log_weights_of(idata: Any, restriction: Any, model: pm.Model | None) -> list[np.ndarray]:
    """Return the restriction's log density at the prior draws and at the posterior draws."""
    is_model, is_graph = hasattr(restriction, "free_RVs"), isinstance(restriction, Variable)
    if not (is_model or is_graph or isinstance(restriction, str) or callable(restriction)):
        raise TypeError(
            "`restriction` must be an expression of the model's variables, a function of a group "
            f"of draws, a boolean's name, or a model, not {type(restriction).__name__}."
        )
    datasets = [read_group(idata, group) for group in GROUPS]
    if model is None:
        if is_model or is_graph:
            raise TypeError(
                "This `restriction` needs the model that was sampled. Call `bayes_factor` inside "
                "its `with` block, or pass `model=`."
            )
        return [_without_model(restriction, x, g) for x, g in zip(datasets, GROUPS, strict=True)]
    prior = read_tested_draws(idata, model, "prior")
    posterior = read_tested_draws(idata, model, "posterior", prior.space)
    if is_model:
        return _of_model(restriction, prior, posterior)
    if is_graph:
        check_variables(restriction, "restriction", model)
        arrays = [x.evaluate([tensor_of(restriction)])[0] for x in (prior, posterior)]
    else:
        arrays = [_apply(restriction, dataset) for dataset in datasets]
    # As in `potential`, a statistic that is NaN has density zero.
    return [np.where(np.isnan(logs), -np.inf, logs) for logs in map(_as_log_density, arrays)]


def _of_model(new_model: pm.Model, prior: Draws, posterior: Draws) -> list[np.ndarray]:
    if new_model.root is prior.space.model:
        raise ValueError(
            "`restriction` is the model in context. Pass the model without the restriction, "
            "whose draws these are, as `model=`."
        )
    old, new = Prior.of(prior.space), new_prior(new_model, "bayes_factor", prior.space)
    require_same_likelihood(old.log_likelihood(posterior.values), new, posterior.values)
    if problem := wider_support(prior, old, new) or wider_support(posterior, old, new):
        raise ValueError(
            f"`restriction` is no restriction: {problem}. Sample the wider model and restrict "
            "that, or compare the two models' `log_evidence`."
        )
    flag_priors_on_data(new_model.root, stacklevel=5)
    return [new(x.values) - old(x.values) for x in (prior, posterior)]


def _apply(restriction: str | Callable[[xr.Dataset], Any], dataset: xr.Dataset) -> np.ndarray:
    if isinstance(restriction, str):
        if restriction not in dataset or dataset[restriction].dtype.kind == "f":
            raise ValueError(
                f"The draws have no boolean variable {restriction!r}; they have {list(dataset)}. "
                "For a condition, pass a function such as `lambda draws: draws['x'] < 1`."
            )
        result = dataset[restriction]
    else:
        result = restriction(dataset)
    if isinstance(result, xr.DataArray) and set(SAMPLE_DIMS) <= set(result.dims):
        result = result.transpose(*SAMPLE_DIMS, ...)
    array, shape = np.asarray(result), tuple(dataset.sizes[dim] for dim in SAMPLE_DIMS)
    if array.shape[:2] != shape:
        raise ValueError(
            f"`restriction` must give a value for each draw, shaped {shape}, not {array.shape}."
        )
    return array


def _as_log_density(array: np.ndarray) -> np.ndarray:
    """Read conditions, which must all hold, or log densities, which add up."""
    array = array.reshape(*array.shape[:2], -1)
    zero_or_one = bool(np.isin(array, (0, 1)).all())
    if array.dtype.kind in "biu" and zero_or_one:
        return np.where(array.all(axis=-1), 0.0, -np.inf)
    if array.dtype.kind != "f" or (zero_or_one and array.any()):
        raise TypeError(
            "`restriction` must give booleans for a condition, or real log densities. Convert "
            "zeros and ones with `.astype(bool)`."
        )
    return array.sum(axis=-1)


def _without_model(restriction: Any, dataset: xr.Dataset, group: str) -> np.ndarray:
    logs = _as_log_density(_apply(restriction, dataset))
    check_log_weights(logs, f"In {group!r}, the restriction's log density")
    # A comparison with NaN is false, so a missing draw would pass for a violation.
    if holed := [name for name, x in dataset.items() if x.dtype.kind == "f" and x.isnull().any()]:
        for level in (0, 0.5, 1):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                filling = {name: float(dataset[name].quantile(level).fillna(0)) for name in holed}
                other = _as_log_density(_apply(restriction, dataset.fillna(filling)))
            if not np.array_equal(logs, other):
                raise ValueError(
                    f"The restriction reads draws in {group!r} that are NaN, in {holed}. If those "
                    "are statistics that can be undefined, pass the model as `model=`; otherwise "
                    "select the draws that are complete."
                )
    return logs
