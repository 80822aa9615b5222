"""The forms in which a restriction can be given, as log weights of prior and posterior draws."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws import Draws
from pymc_sysprior.evidence.data_in_priors import flag_priors_on_data
from pymc_sysprior.evidence.prior_change import (
    Prior,
    new_prior,
    require_same_likelihood,
    wider_support,
)
from pymc_sysprior.evidence.weights import check_log_weights
from pymc_sysprior.priors.operands import check_variables

# Likelihoods that differ do so at nearly every draw.
_COMPARED_DRAWS = 1000


def check_restriction(restriction: Any, model: pm.Model | None) -> None:
    """Refuse what is no restriction, or one that needs a model if there is none."""
    needs_model = hasattr(restriction, "free_RVs") or isinstance(restriction, Variable)
    if not (needs_model or isinstance(restriction, str) or callable(restriction)):
        raise TypeError(
            "`restriction` must be an expression of the model's variables, a function of a group "
            f"of draws, a boolean's name, or a model, not {type(restriction).__name__}."
        )
    if needs_model and model is None:
        raise TypeError(
            "This `restriction` needs the model that was sampled. Call `bayes_factor` inside "
            "its `with` block, or pass `model=`."
        )


def log_weights_of(restriction: Any, groups: dict[str, Draws]) -> dict[str, np.ndarray]:
    """Return the restriction's log density at the prior draws and at the posterior draws."""
    if hasattr(restriction, "free_RVs"):
        return _of_model(restriction, groups["prior"], groups["posterior"])
    return {group: _at_draws(restriction, draws) for group, draws in groups.items()}


def _at_draws(restriction: Any, draws: Draws) -> np.ndarray:
    if draws.model is None:
        return _without_model(restriction, draws.dataset, draws.group)
    if isinstance(restriction, Variable):
        check_variables(restriction, "restriction", draws.model)
        logs = _as_log_density(draws.evaluator.evaluate([restriction], draws.points)[0])
    else:
        logs = _as_log_density(_apply(restriction, draws.dataset))
    # As in `potential`, a statistic that is NaN has density zero.
    return np.where(np.isnan(logs), -np.inf, logs)


def _of_model(new_model: pm.Model, prior: Draws, posterior: Draws) -> dict[str, np.ndarray]:
    if new_model.root is prior.model:
        raise ValueError(
            "`restriction` is the model in context. Pass the model without the restriction, "
            "whose draws these are, as `model=`."
        )
    old, new = Prior(prior.evaluator), new_prior(new_model, "bayes_factor", prior.evaluator)
    every = max(1, int(np.prod(posterior.shape)) // _COMPARED_DRAWS)
    some = {name: x[:, ::every] for name, x in posterior.values.items()}
    require_same_likelihood(old.log_likelihood(some), new, some)
    if problem := wider_support(prior, old, new) or wider_support(posterior, old, new):
        raise ValueError(
            f"`restriction` is no restriction: {problem}. Sample the wider model and restrict "
            "that, or compare the two models' `log_evidence`."
        )
    flag_priors_on_data(new_model.root)
    return {x.group: new(x.values) - old(x.values) for x in (prior, posterior)}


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
            # The restriction has been applied to the real draws, and has warned of those.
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
