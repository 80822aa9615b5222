"""Carrying draws to another prior, and finding out whether that reaches beyond the old one."""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sysprior._compat.diagnostics import pareto_k
from pymc_sysprior._compat.models import current_model, is_partly_observed
from pymc_sysprior._compat.results import SAMPLE_DIMS, result_groups
from pymc_sysprior.draws import Draws, read_draws
from pymc_sysprior.draws.estimates import check_log_weights, weight_problems, weight_size
from pymc_sysprior.draws.records import in_model_order
from pymc_sysprior.evaluation import CannotDrawError, Evaluator
from pymc_sysprior.evidence.log_terms import FREE_VARIABLES, SYSTEM_PRIORS, total
from pymc_sysprior.exceptions import ReliabilityWarning, warn

# Fewer effective draws give a mean to no better than a tenth of its standard deviation.
_FEWEST_EFFECTIVE = 100
# They find a region that holds a thousandth of the new marginal prior.
_PROBES = 4000
# Probes lie around the draws, at these multiples of their spread.
_DISTANCES = (0.3, 1.0, 3.0, 10.0)
# Rounding can make a density zero at the odd probe.
_FEWEST_OUTSIDE = 3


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
    check_log_weights(logs, "The ratio of the new prior to the old")
    if logs.max() == -np.inf:
        raise ValueError(
            f"All weights are zero: the new prior rules out every one of the {logs.size} draws. "
            "Sample the new model; `bayes_factor` gives a bound on its support in the data."
        )
    problems = [support] if support and check_support else []
    problems += weight_problems(logs, _FEWEST_EFFECTIVE)
    if problems:
        warn(
            f"Reweighting is unreliable: {'; '.join(problems)}. Sample the new model instead.",
            ReliabilityWarning,
        )
    logs = logs - logs.max()
    normalised = draws.label(logs - np.log(np.exp(logs).sum()), "log_weights")
    return Reweighting(normalised, weight_size(logs), pareto_k(logs), tuple(problems))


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


class Prior:
    """A model's composite prior, not normalised, as a density of its variables."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.log_density = evaluator.marginal_density(jacobian=False) + evaluator.system

    def __call__(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the log density at ``(chain, draw, ...)`` values."""
        return self.log_density(self.evaluator.points(values))

    def log_likelihood(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the model's log likelihood where its prior is positive, and −inf elsewhere."""
        points = self.evaluator.points(values)
        points[self.log_density(points) == -np.inf] = np.nan
        return self.evaluator.likelihood(points)


def _signature(evaluator: Evaluator) -> dict[str, tuple]:
    examples = evaluator.values(evaluator.examples).values()
    return {
        name: (x.shape[1:], "real" if x.dtype.kind == "f" else "integer")
        for name, x in zip(evaluator.layout.names, examples, strict=True)
    }


def new_prior(new_model: pm.Model, caller: str, old: Evaluator | None) -> Prior:
    """Return the prior of a model that has the same parameters as the old one."""
    if not hasattr(new_model, "free_RVs"):
        raise TypeError(f"`{caller}` needs the new prior as a pm.Model, not {new_model!r}.")
    evaluator = Evaluator(current_model(new_model, caller))
    if old is None:
        return Prior(evaluator)
    if (before := _signature(old)) != (after := _signature(evaluator)):
        names = sorted(name for name in before | after if before.get(name) != after.get(name))
        raise ValueError(
            f"The two models differ in the free variables {names}: "
            f"{[before.get(n) for n in names]} against {[after.get(n) for n in names]}. Draws "
            "carry over only between the same names, shapes and types. Sample the new model."
        )
    dims = {dim for name in before for dim in old.model.named_vars_to_dims.get(name, ())}
    for dim in dims & set(evaluator.model.coords):
        labels = [list(x.model.coords[dim] or ()) for x in (old, evaluator)]
        if any(a != b and a in labels[1] for a, b in zip(*labels, strict=False)):
            raise ValueError(
                f"The two models order {dim!r} differently: {labels[0][:8]} against "
                f"{labels[1][:8]}. Give the new model the `coords` of the old one."
            )
    return Prior(evaluator)


def require_same_likelihood(old: np.ndarray, new: Prior, values: Mapping[str, np.ndarray]) -> None:
    """Refuse a new model whose likelihood, if it has one, is not that of the draws."""
    if not new.evaluator.terms.likelihood:
        return
    allowed = new(values) > -np.inf
    if not np.allclose(new.log_likelihood(values)[allowed], old[allowed], rtol=1e-6, atol=1e-6):
        raise ValueError(
            "The new model has another likelihood or other data than the draws. Only the prior "
            "may change: correct the new model, or leave its observed variables out."
        )


def _probes(new: Prior, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return points of the new model: around the draws, and from its marginal prior."""
    rng, evaluator = np.random.default_rng(0), new.evaluator
    rows = evaluator.points(values).reshape(-1, len(evaluator.start))
    rows = rows[~np.isnan(rows).any(axis=1)]
    rows = rows if len(rows) else evaluator.examples
    centres, first, second = rows[rng.integers(len(rows), size=(3, _PROBES))]
    noise = rng.standard_normal(centres.shape)
    # Half of the probes follow the draws' correlations. The others move one coordinate alone.
    along = rng.integers(rows.shape[1], size=(_PROBES, 1)) == np.arange(rows.shape[1])
    single = along * noise * (rows.std(axis=0) + evaluator.layout.discrete)
    steps = np.where(rng.random((_PROBES, 1)) < 0.5, first - second, single)
    near = centres + rng.choice(_DISTANCES, (_PROBES, 1)) * steps
    probes = [np.where(evaluator.layout.discrete, np.round(near), near)]
    # An improper prior has no draws, nor has the missing part of an observed vector.
    if not any(map(is_partly_observed, evaluator.model.free_RVs)):
        with contextlib.suppress(CannotDrawError):
            probes.append(evaluator.draw_marginal(_PROBES, rng))
    return np.vstack(probes)


def wider_support(draws: Draws, old: Prior, new: Prior) -> str | None:
    """Describe where the new prior is positive and the old one is zero, if a search finds that."""
    probes = _probes(new, draws.values)

    def values_at(points: np.ndarray) -> dict[str, np.ndarray]:
        return new.evaluator.values(points[None], new.evaluator.model.free_RVs)

    # Few probes are outside the old prior, so the new one is evaluated at those alone.
    probes = probes[~np.isnan(probes).any(axis=1)]
    probes = probes[old(values_at(probes))[0] == -np.inf]
    probes = probes[np.isfinite(new.log_density(probes))] if len(probes) else probes
    if not len(probes):
        return None
    # Far out, a transform rounds to the edge of its range, where the two models cannot be compared.
    outside = np.isfinite(new(values := values_at(probes)))
    if outside.sum() < _FEWEST_OUTSIDE:
        return None
    first = np.argmax(outside[0])
    with np.printoptions(precision=3, threshold=6):
        place = ", ".join(
            f"{name} = {np.array(x[0, first], ndmin=1)}" for name, x in list(values.items())[:4]
        )
    return (
        "the new prior has a wider support than the old one, so no draw can represent part of it "
        f"(such as {place})"
    )
