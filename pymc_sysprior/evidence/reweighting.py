"""Carrying draws to another prior."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sysprior._compat.diagnostics import pareto_k
from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.results import SAMPLE_DIMS, result_groups
from pymc_sysprior.draws import Draws, read_draws
from pymc_sysprior.draws.records import in_model_order
from pymc_sysprior.evidence import weights as w
from pymc_sysprior.evidence.log_terms import FREE_VARIABLES, SYSTEM_PRIORS, total
from pymc_sysprior.evidence.prior_change import (
    Prior,
    new_prior,
    require_same_likelihood,
    wider_support,
)
from pymc_sysprior.exceptions import ReliabilityWarning, warn

# Fewer effective draws give a mean to no better than a tenth of its standard deviation.
_FEWEST_EFFECTIVE = 100


@dataclass(frozen=True, repr=False, eq=False)
class Reweighting:
    """What `reweight` returns. Pass it as ``log_weights`` to `expect` or `weighted_density`.

    Attributes
    ----------
    log_weights : DataArray
        Shaped ``(chain, draw)``; the weights sum to one. They are not smoothed.
    effective_size : float
        (Σw)² / Σw². It ignores serial dependence, which the error from `expect` includes.
    pareto_k : float
        The shape of the weights' tail; above 0.7 they are unreliable. It is −inf for weights that
        take few values, such as those of a hard bound.
    problems : tuple of str
        Why the weights are unreliable, if they are.
    """

    log_weights: xr.DataArray
    effective_size: float
    pareto_k: float
    problems: tuple[str, ...]

    @property
    def reliable(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __repr__(self) -> str:
        verdict = "reliable" if self.reliable else f"unreliable: {'; '.join(self.problems)}"
        return (
            f"Reweighting: effective size {self.effective_size:.0f} of {self.log_weights.size}, "
            f"Pareto k {self.pareto_k:.2f}, {verdict}"
        )


def reweight(
    idata: Any,
    new_model: pm.Model,
    *,
    model: pm.Model | None = None,
    group: str = "posterior",
    check_support: bool = True,
) -> Reweighting:
    """Compute the weights that carry draws to another prior, without sampling again.

    The weight of a draw is the new composite prior over the old one; both normalizers cancel.
    A warning says when the result is unreliable: the effective size is under 100, Pareto k is
    above 0.7, or the new prior is positive where the old one is zero. The weights cannot show
    the last, so it is searched for around the draws and under the new marginal prior.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is not changed.
    new_model : pm.Model
        The same free variables, with other marginal or system priors. It needs no likelihood; if
        it has one, that must be the old one.
    model : pm.Model, optional
        The model that was sampled; by default, the one in context. Posterior draws that were
        saved after `compute_log_terms` do without it, but then supports cannot be compared.
    group : {"posterior", "prior"}
    check_support : bool
        Pass False if you know that the new prior has no mass that matters outside the old one.

    Returns
    -------
    Reweighting
        With ``log_weights``, ``effective_size``, ``pareto_k``, ``reliable`` and ``problems``.

    Examples
    --------
    >>> with pm.Model() as sceptic:
    ...     _ = sysprior.potential("positive", pm.Normal("x"), lower=0)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pm.Normal("x"), observed=0.0)
    ...     idata = sysprior.sample_smc(cores=1, random_seed=1, progressbar=False)
    ...     weights = sysprior.reweight(idata, sceptic)
    >>> weights.reliable, round(sysprior.expect(idata.posterior["x"], weights).mean, 1)
    (True, 0.6)
    """
    if group not in ("posterior", "prior"):
        raise ValueError(f"`group` must be 'posterior' or 'prior', not {group!r}.")
    context = pm.Model.get_context(error_if_none=False)
    if model is None and (context is None or context.root is getattr(new_model, "root", None)):
        draws = read_draws(idata, None, group, strict=True)
        logs, support = _from_saved_terms(draws, result_groups(idata), new_model)
    else:
        draws = read_draws(idata, current_model(model, "reweight"), group, strict=True)
        logs, support = _from_model(draws, new_model, check_support)
    logs = logs + draws.log_weights
    w.check_log_weights(logs, "The ratio of the new prior to the old")
    if logs.max() == -np.inf:
        raise ValueError(
            f"All weights are zero: the new prior rules out every one of the {logs.size} draws. "
            "Sample the new model; `bayes_factor` gives a bound on its support in the data."
        )
    problems = [support] if support and check_support else []
    problems += w.weight_problems(logs, _FEWEST_EFFECTIVE)
    if problems:
        warn(
            f"Reweighting is unreliable: {'; '.join(problems)}. Sample the new model instead.",
            ReliabilityWarning,
        )
    logs = logs - logs.max()
    normalised = draws.label(logs - np.log(np.exp(logs).sum()), "log_weights")
    return Reweighting(normalised, w.weight_size(logs), pareto_k(logs), tuple(problems))


def _from_model(
    draws: Draws, new_model: pm.Model, check_support: bool
) -> tuple[np.ndarray, str | None]:
    old, new = Prior(draws.evaluator), new_prior(new_model, "reweight", draws.evaluator)
    if draws.group == "posterior":
        require_same_likelihood(old.log_likelihood(draws.values), new, draws.values)
    support = wider_support(draws, old, new) if check_support else None
    return new(draws.values) - old(draws.values), support


def _from_saved_terms(
    draws: Draws, groups: dict[str, xr.Dataset], new_model: pm.Model
) -> tuple[np.ndarray, str | None]:
    saved = groups.get("log_prior", xr.Dataset())
    if draws.group != "posterior" or SYSTEM_PRIORS not in saved.attrs:
        raise TypeError(
            "`reweight` needs the prior that the draws were made under. Pass the old model as "
            "`model=`, or use posterior draws that were saved after `compute_log_terms`."
        )
    new, dataset = new_prior(new_model, "reweight", None), draws.dataset
    ordered = in_model_order(dataset, new.evaluator.model, draws.group)
    values = Draws(ordered, new.evaluator.model, draws.group, evaluators=[new.evaluator]).values
    free, system = (json.loads(saved.attrs[key]) for key in (FREE_VARIABLES, SYSTEM_PRIORS))
    if set(free) != set(values) or not set(saved) >= {*free, *system}:
        raise ValueError(
            f"The draws were made with the free variables {free} and the system priors {system}, "
            f"but the new model has {list(values)} and 'log_prior' holds {list(saved)}. Keep all "
            "terms and the same variables, or sample the new model."
        )
    if "log_likelihood" in groups:
        require_same_likelihood(_total_at(groups["log_likelihood"], dataset), new, values)
    unchecked = "without the old model, its support cannot be compared (see `check_support`)"
    return new(values) - _total_at(saved, dataset), unchecked


def _total_at(terms: xr.Dataset, draws: xr.Dataset) -> np.ndarray:
    if not all(terms[dim].equals(draws[dim]) for dim in SAMPLE_DIMS):
        raise ValueError(
            "The saved log terms are for other chains or draws than the group 'posterior'. Select "
            "the same draws in every group."
        )
    return total(terms).transpose(*SAMPLE_DIMS).to_numpy()
