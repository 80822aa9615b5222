"""Bayes factors for restrictions and added system priors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior.draws import Draws, optional_model, read_groups
from pymc_sysprior.evidence import weights as w
from pymc_sysprior.evidence.data_in_priors import flag_priors_on_data
from pymc_sysprior.evidence.estimates import Estimate
from pymc_sysprior.evidence.marginals import refuse_improper
from pymc_sysprior.evidence.restrictions import check_restriction, log_weights_of
from pymc_sysprior.exceptions import ModelWarning, ReliabilityWarning, warn

# The elements of a long vector mix much alike, and each effective size costs a millisecond.
_MOST_COLUMNS = 20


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
    check_restriction(restriction, model)
    draws = read_groups(idata, model, ["prior", "posterior"], strict=True)
    logs = log_weights_of(restriction, draws)
    for group, values in logs.items():
        w.check_log_weights(values, f"In {group!r}, the restriction's log density")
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
            means[group] = w.log_mean(values)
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
        if values.max() > -np.inf and (problems := w.weight_problems(values)):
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
    probability = w.empty_event_bound(min(sizes))
    warn(
        f"The restriction holds at none of the {sizes[0]:.0f} {group} draws, so its {group} "
        f"probability is below {probability:.2g} and the result is only a 95% {bound} bound. For "
        "the value, sample the restricted model and compare the `log_evidence`.",
        ReliabilityWarning,
    )
    return probability
