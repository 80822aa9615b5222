"""Bayes factors for restrictions and added system priors."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws import Draws, optional_model, read_groups
from pymc_sysprior.draws.estimates import (
    Estimate,
    check_log_weights,
    empty_event_bound,
    log_mean,
    weight_problems,
)
from pymc_sysprior.evidence.marginals import flag_priors_on_data, refuse_improper
from pymc_sysprior.evidence.reweighting import (
    Prior,
    new_prior,
    require_same_likelihood,
    wider_support,
)
from pymc_sysprior.exceptions import ModelWarning, ReliabilityWarning, warn
from pymc_sysprior.priors.operands import check_variables

# The elements of a long vector mix much alike, and each effective size costs a millisecond.
_MOST_COLUMNS = 20
# Likelihoods that differ do so at nearly every draw.
_COMPARED_DRAWS = 1000


@dataclass(frozen=True, repr=False)
class BayesFactor(Estimate):
    """What `bayes_factor` returns: an `Estimate` of the Bayes factor itself, not of its log.

    Attributes
    ----------
    log : Estimate
        The log Bayes factor.
    bound : {None, "upper", "lower"}
        If not None, the value is only a 95% bound of that kind, and its error is NaN.
    log_weights : DataArray
        They carry the posterior draws to the restricted model. `expect` takes them, or this
        whole result, for restricted moments.
    """

    log: Estimate
    bound: str | None
    log_weights: xr.DataArray = field(compare=False)

    def __repr__(self) -> str:
        if self.bound is None:
            return super().__repr__()
        side = "below" if self.bound == "upper" else "above"
        return f"BayesFactor: {side} {self.value:.3g} (a 95% bound)"


def bayes_factor(idata: Any, restriction: Any, *, model: pm.Model | None = None) -> BayesFactor:
    """Estimate the Bayes factor for a restriction, against the model without it.

    If the restriction multiplies the prior by w(θ), the factor is E[w | Y] / E[w]. For a
    condition that is its posterior probability over its prior probability. Above 1, the data
    support it. If it holds at no draw of one group, the result is a bound, with a warning.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The groups ``prior`` (the composite prior) and ``posterior`` of the model without the
        restriction.
    restriction : tensor, callable, str or pm.Model
        An expression of the model's variables, such as ``beta[2] < 1``; a function of a group,
        such as ``lambda draws: draws["share"] > 0.6``; the name of a boolean Deterministic; or
        the model with the added system prior. Booleans are conditions, which must all hold. Real
        values are the log density of an added system prior.
    model : pm.Model, optional
        The model that was sampled; by default, the one in context. A function or a name does
        without it, but then the draws cannot be checked against it.

    Returns
    -------
    BayesFactor
        An `Estimate` that also has ``log``, ``bound`` and ``log_weights``.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x")
    ...     _ = pm.Normal("y", x, 0.1, observed=1.0)
    ...     idata = sysprior.sample_smc(5000, cores=1, random_seed=1, progressbar=False)
    ...     round(sysprior.bayes_factor(idata, x > 0).value, 1)
    2.0
    """
    if (model := optional_model(model, "bayes_factor")) is not None:
        refuse_improper(model)
        flag_priors_on_data(model, restriction if isinstance(restriction, Variable) else None)
    _check_restriction(restriction, model)
    draws = read_groups(idata, model, ["prior", "posterior"], strict=True)
    logs = _log_weights_of(restriction, draws)
    for group, values in logs.items():
        check_log_weights(values, f"In {group!r}, the restriction's log density")
    highest = max(values.max() for values in logs.values())
    if highest == -np.inf:
        raise ValueError(
            "The restriction holds at no prior draw and at no posterior draw, so they set no bound "
            "on its Bayes factor. Sample the restricted model, and compare the `log_evidence`."
        )
    _flag_weights(logs)
    means, bound = {}, None
    for group in logs:
        own = draws[group].log_weights
        logs[group] = values = logs[group] + own - np.log(np.exp(own).mean())
        if values.max() > -np.inf:
            means[group] = log_mean(values)
        else:
            bound = "upper" if group == "posterior" else "lower"
            means[group] = Estimate(highest + np.log(_empty_bound(draws[group], bound)), np.nan)
    log = means["posterior"] - means["prior"]
    with np.errstate(over="ignore"):
        value = float(np.exp(log.value))
    weights = draws["posterior"].label(logs["posterior"], "log_weights")
    return BayesFactor(value, value * log.nse, log, bound, weights)


def _flag_weights(logs: dict[str, np.ndarray]) -> None:
    if all(np.all(values == logs["prior"].flat[0]) for values in logs.values()):
        warn(
            "The restriction changes nothing at any prior or posterior draw, so its Bayes factor "
            "is 1. If the model already has it, pass draws of the model without it.",
            ModelWarning,
        )
    for group, values in logs.items():
        if values.max() > -np.inf and (problems := weight_problems(values)):
            warn(
                f"The Bayes factor is unreliable: in {group!r}, {'; '.join(problems)}. "
                "Take more draws, or sample the restricted model and compare the `log_evidence`.",
                ReliabilityWarning,
            )


def _empty_bound(draws: Draws, bound: str) -> float:
    """Bound the probability of an event with no draws, at the slowest variable's effective size."""
    dataset, shape, group = draws.unweighted().dataset, draws.shape, draws.group
    sizes = [float(np.prod(shape))]
    for variable in dataset.values():
        if variable.shape[:2] == shape and variable.dtype.kind in "iuf":
            columns = np.moveaxis(variable.to_numpy().reshape(*shape, -1), -1, 0)[:_MOST_COLUMNS]
            sizes += [serial_size(x.astype(float)) for x in columns if np.isfinite(x).all()]
    probability = empty_event_bound(min(sizes))
    warn(
        f"The restriction holds at none of the {sizes[0]:.0f} {group} draws, so its {group} "
        f"probability is below {probability:.2g} and the result is only a 95% {bound} bound. For "
        "the value, sample the restricted model and compare the `log_evidence`.",
        ReliabilityWarning,
    )
    return probability


def _check_restriction(restriction: Any, model: pm.Model | None) -> None:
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


def _log_weights_of(restriction: Any, groups: dict[str, Draws]) -> dict[str, np.ndarray]:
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
