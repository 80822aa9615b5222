"""Reading a result, and deciding whether its draws belong to a model."""

import contextlib
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sysprior._compat.models import current_model, has_point_mass, is_partly_observed
from pymc_sysprior._compat.results import SAMPLE_DIMS, result_groups
from pymc_sysprior.draws import records
from pymc_sysprior.draws.expressions import POINT, lineage
from pymc_sysprior.draws.group import Draws, ForeignDrawsError
from pymc_sysprior.draws.proposals import CannotFitError, disagreement, mismatch
from pymc_sysprior.evaluation import Evaluator, RandomGraphError
from pymc_sysprior.exceptions import ConvergenceWarning, InputWarning, warn
from pymc_sysprior.priors.selection import submodel
from pymc_sysprior.priors.terms import model_terms

# Enough to notice a mean that is off by a quarter of a standard deviation, and cheap beside a fit.
_CHECKED_DRAWS = 2000
# Fixed, so that the same draws get the same verdict, and unusual, so that they were not made with
# it: proposals that repeat the draws' own noise would fail the test.
_SEED = 0x5EED_D4A3_91C7

# A normal density of more coordinates takes minutes to fit, and fits too poorly to show anything.
_MOST_COORDINATES = 1000
# What `_compare` has said, by `records.fingerprint`. A figure reads one result for every panel.
_VERDICTS: weakref.WeakKeyDictionary[pm.Model, dict] = weakref.WeakKeyDictionary()

_SOURCES = {
    "posterior": "`sample` and `sample_smc` return it.",
    "prior": "`sample_smc` returns it; after `sample`, add the draws of `sample_prior_predictive`.",
}
_CAUSES = {
    "posterior": "They belong to another model, are an approximation, or have not converged. "
    "Pass the model that they were sampled from, or sample again.",
    "prior": "They belong to another model, or come from `pm.sample_prior_predictive`, which "
    "ignores system priors. Draw them with sysprior's `sample_prior_predictive`.",
}


def optional_model(model: pm.Model | None, caller: str) -> pm.Model | None:
    """Return the given model, or the one in context, or None."""
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        return None
    return current_model(model, caller)


def read_draws(
    idata: Any, model: pm.Model | None, group: str = "posterior", *, strict: bool = False
) -> Draws:
    """Read one group of a result, as `read_groups` does."""
    return read_groups(idata, model, [group], strict=strict)[group]


def read_point(idata: Any, model: pm.Model | None, count: int = 1) -> Draws | None:
    """Return a `Mode`, or None for a calibrated system, as one chain of ``count`` equal draws.

    The result is None for anything else, which `read_draws` then reads.
    """
    point = {} if idata is None else getattr(idata, "point", None)
    if not isinstance(point, dict):
        return None
    coords = {"chain": [0], "draw": np.arange(count)}
    empty = Draws(xr.Dataset(coords=coords, attrs={POINT: 1}), model, "posterior")
    arrays = {
        name: empty.label(np.broadcast_to(x, (1, count, *np.shape(x))), name)
        for name, x in point.items()
    }
    return Draws(empty.dataset.assign(arrays), model, "posterior")


def read_groups(
    idata: Any,
    model: pm.Model | None,
    names: Sequence[str],
    *,
    strict: bool = False,
    redraw_prior: bool = False,
) -> dict[str, Draws]:
    """Read groups of a result as draws of a model. Neither is changed.

    Draws are foreign if what the result records contradicts the model, or if they do not follow
    the model although their sampler seems to have converged. If it has not, there is a warning.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pm.Model or None
    names : list of str
        The groups.
    strict : bool
        For estimates that are wrong unless the draws follow the model. All draws are checked, they
        must hold every free variable, and any that do not follow the model are refused.
    redraw_prior : bool
        For callers that can draw the prior themselves. A foreign ``prior`` is left out, with a
        warning, if it may be PyMC's, which ignores system priors.

    Raises
    ------
    ForeignDrawsError
    """
    groups, read = result_groups(idata), {}
    evaluators: list[Evaluator] = []
    for name in names:
        dataset = records.in_model_order(_dataset(groups, name), model, name)
        statistics = groups.get("sample_stats" + "_prior" * (name == "prior"), xr.Dataset())
        draws = Draws(dataset, model, name, records.log_weights(statistics, dataset), evaluators)
        try:
            _check(draws, groups, statistics, strict)
        except ForeignDrawsError:
            ours = "method" in dataset.attrs or "log_normalizer" in groups.get("sample_stats", ())
            if not redraw_prior or name != "prior" or (ours and "posterior" not in read):
                raise
            warn(
                "The result's `prior` group does not follow this model's system priors, and is "
                "left aside. `pm.sample_prior_predictive` ignores them: use "
                "`sysprior.sample_prior_predictive`.",
                InputWarning,
            )
        else:
            read[name] = draws
    for draws in read.values():
        for text in draws.warnings:
            warn(text, ConvergenceWarning)
    return read


def held_groups(idata: Any) -> list[str]:
    """Return those of ``posterior`` and ``prior`` that a result has."""
    groups = result_groups(idata)
    held: list[str] = [name for name in ("posterior", "prior") if name in groups]
    if not held:
        raise ValueError(
            f"The result has neither a `prior` nor a `posterior` group, only {list(groups)}."
        )
    # Without data a sampler returns the composite prior twice, and that is no posterior.
    return ["prior"] if len(held) == 2 and groups["prior"].equals(groups["posterior"]) else held


def _dataset(groups: Mapping[str, xr.Dataset], name: str) -> xr.Dataset:
    if name not in groups:
        raise ValueError(
            f"The result has no group {name!r}; it has {list(groups)}. {_SOURCES.get(name, '')}"
        )
    if not all(groups[name].sizes.get(dim) for dim in SAMPLE_DIMS):
        raise ValueError(
            f"The group {name!r} needs draws along 'chain' and 'draw', but its dimensions are "
            f"{dict(groups[name].sizes)}. Select chains with a list, as in `sel(chain=[0])`."
        )
    return groups[name].transpose(*SAMPLE_DIMS, ...)


def _check(
    draws: Draws, groups: Mapping[str, xr.Dataset], statistics: xr.Dataset, strict: bool
) -> None:
    """Refuse foreign draws, and add to the warnings of those that have not converged."""
    group, problem = draws.group, None
    if draws.model is not None and group == "posterior":
        records.check_data(draws.model, groups)
    checked = draws if strict else draws.thin(_CHECKED_DRAWS)
    doubt = None if strict else disagreement(checked)
    if draws.model is not None and strict:
        problem = _compare(draws, statistics, strict)
    elif draws.model is not None:
        known, key = _VERDICTS.setdefault(draws.model, {}), records.fingerprint(checked, statistics)
        if key not in known and (part := _testable_part(checked)) is not None:
            # A model with minibatches or a simulator has no density to compare with.
            with contextlib.suppress(RandomGraphError):
                known[key] = _compare(part, statistics, strict)
        problem = known.get(key)
    if problem is not None:
        what = "posterior" if group == "posterior" else "composite prior"
        text = f"The draws in {group!r} do not follow the model's {what}: {problem}."
        excuse = None if strict else doubt or records.sampler_trouble(draws, groups)
        if excuse is None:
            raise ForeignDrawsError(f"{text} {_CAUSES.get(group, '')}")
        draws.warnings.append(f"{text} They may not have converged, as {excuse}. Sample again.")
    elif doubt is not None:
        draws.warnings.append(
            f"The draws in {group!r} have not converged: {doubt}. Take more draws, or "
            "reparameterise."
        )


def _testable_part(draws: Draws) -> Draws | None:
    """Return the draws with as much of their model as they can be compared with."""
    model: pm.Model = draws.model
    held = {rv for rv in model.free_RVs if rv.name in draws.dataset}
    if draws.group != "posterior":
        held = {rv for rv in held if not is_partly_observed(rv)}
    if held and len(held) == len(model.free_RVs):
        return draws
    # In the prior, a parameter that no other term reads integrates out.
    potentials = [x for prior in model_terms(model).system for x in prior.potentials]
    wanted = potentials + [rv for rv in held if lineage(model, [rv]) <= held]
    if draws.group == "posterior" or not set() < lineage(model, wanted) <= held:
        return None
    return Draws(draws.dataset, submodel(model, wanted), draws.group, draws.recorded_log_weights)


def _compare(draws: Draws, statistics: xr.Dataset, strict: bool) -> str | None:
    """Raise if the records contradict the model; describe how the draws depart from it."""
    records.check_support(draws)
    records.check_deterministics(draws)
    evaluator, model = draws.evaluator, draws.evaluator.model
    # The draws of a vague prior are held at the edge of the floats, which is a point mass too.
    if evaluator.is_censored(draws.points).any():
        return None
    if records.check_lp(draws, statistics) and not strict:
        return None
    too_large = evaluator.layout.size > _MOST_COORDINATES
    if too_large or any(has_point_mass(rv, model) for rv in model.free_RVs):
        return None
    even, rng = draws.unweighted(), np.random.default_rng(_SEED)
    try:
        return mismatch(even.points, even.log_density, even.target, evaluator.layout.discrete, rng)
    except CannotFitError:
        # So few or so alike draws show nothing about the model.
        return None
