"""The parameters and combinations about which the data say nothing, and the priors that hold them.

Along such a direction no term of the likelihood changes, so it is in the null space of the terms'
slopes (Rothenberg 1971). That is a local property, and it is required at each of several draws.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.sparse.csgraph import connected_components

from pymc_sysprior._compat.results import make_dataset
from pymc_sysprior.checks.report import names_text
from pymc_sysprior.draws import element_labels, flat
from pymc_sysprior.draws.expressions import lineage
from pymc_sysprior.evaluation import Evaluator, PointFunction, RandomGraphError
from pymc_sysprior.sampling.constraints import joined, margins_of

# Each parameter costs four likelihoods at each draw that is examined.
MAX_PARAMETERS = 200
# So many draws give the parameters' spreads, and so many of those are examined.
_DRAWS, _EXAMINED = 100, 6
# Differences of the fourth order, over steps of a thousandth of the spread.
_STEP, _WEIGHTS = 1e-3, {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
# A slope is zero if it is so small beside the slopes that cancel in it, or beside the rounding of
# its term. It never is above the third number, at which data would start to move a posterior.
_CANCELLED, _ROUNDING, _NOTICEABLE = 1e-6, 1e-8, 0.01
# A direction of length one moves a parameter, or a statistic, if it has this much of it.
_INVOLVED = 3e-4
# How a term and the sum of terms are written, by the power of the parameters in them.
_FORMS = {0: ("{x}^{c}", " * "), 1: ("{c}*{x}", " + "), 2: ("{c}*{x}^2", " + ")}


class _Local(NamedTuple):
    """What is found at one draw, for all elements of the free variables."""

    values: np.ndarray
    spreads: np.ndarray
    # The projection on the directions that leave the likelihood alone, in units of the spreads.
    flat: np.ndarray
    # Whether each system prior changes with each element, along those directions.
    held: np.ndarray
    # With as many informed directions as terms, more terms might have informed more.
    too_few_terms: bool


def identify(
    model: pm.Model, draws: Mapping[str, xr.DataArray], rng: np.random.Generator
) -> tuple[pd.DataFrame, list[str]]:
    """Return ``identified`` and ``held_by`` for each element that can be judged, and sentences.

    Integers cannot be, nor the parameters of other parameters' priors, which the data reach only
    through those. Variables without draws are taken near their initial values.
    """
    evaluator, table = Evaluator(model), pd.DataFrame(columns=["identified", "held_by"])
    layout, terms = evaluator.layout, evaluator.terms
    parents = set().union(*(lineage(model, [rv]) - {rv} for rv in model.free_RVs))
    judged = [rv for rv in model.free_RVs if rv not in parents and rv.dtype.startswith("float")]
    columns = np.array([rv in judged for rv in model.free_RVs])[layout.owners]
    if not 0 < columns.sum() <= MAX_PARAMETERS:
        return table, [f"Identification is checked for 1 to {MAX_PARAMETERS} real parameters."]
    noise = rng.normal(0, 0.3, (_DRAWS, layout.size)) * ~layout.discrete
    values = evaluator.values(evaluator.start + noise)
    dataset = make_dataset({x.name: values[x.name][None] for x in judged}, model)
    names = np.array([x for rv in judged for x in element_labels(dataset[rv.name])])
    values |= {k: flat(x)[np.arange(_DRAWS) * len(flat(x)) // _DRAWS] for k, x in draws.items()}
    points = evaluator.points(values)
    steps = np.diag(np.subtract(*np.nanquantile(points, [0.75, 0.25], axis=0)))[columns]

    priors = [
        x.log_density if x.statistic is None else x.statistic.astype(float) for x in terms.system
    ]
    # A condition has no slope, but its distance from failing has.
    priors = [
        joined([graph, *margins_of(x, smooth=False)]) if x.is_indicator else graph
        for graph, x in zip(priors, terms.system, strict=True)
    ]
    try:
        likelihood = model.logp(list(terms.likelihood), jacobian=False, sum=False)
        functions = [evaluator.function(graphs) for graphs in (likelihood, judged, priors)]
    except (RandomGraphError, NotImplementedError):
        return table, ["Identification was not checked, as the likelihood has no fixed density."]
    found: list[_Local] = []
    for point in points[rng.permutation(_DRAWS)[: 4 * _EXAMINED]]:
        found += filter(None, [_examine(functions, point, steps)])
        if len(found) == _EXAMINED or (found and not found[-1].flat.any()):
            return _verdicts(found, names, np.array([prior.name for prior in terms.system]))
    return table, ["Identification was not checked, as the likelihood is zero near most draws."]


def _slopes(function: PointFunction, point: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    """Return the slopes of each output along the steps, shaped ``(element, step)``."""
    parts = [
        [weight / _STEP * x for x in function(point + offset * _STEP * steps)]
        for offset, weight in _WEIGHTS.items()
    ]
    with np.errstate(invalid="ignore"):
        return [np.sum(x, axis=0).reshape(len(steps), -1).T for x in zip(*parts, strict=True)]


def _examine(functions: list[PointFunction], point: np.ndarray, steps: np.ndarray) -> _Local | None:
    """Find the flat directions at a point, or return None if the likelihood is zero near it."""
    scores, moves, pulls = (_slopes(function, point, steps) for function in functions)
    terms, values, statistics = (function(point) for function in functions)
    rows = np.vstack(scores) / (1 + np.abs(np.concatenate(terms, axis=None)))[:, None]
    if not np.isfinite(rows).all():
        return None
    rows = np.unique(rows[np.abs(rows).max(axis=1) > _ROUNDING], axis=0)
    zero = _CANCELLED * np.linalg.norm(rows, axis=0) + _ROUNDING * np.sqrt(1 + len(rows))
    zero = np.minimum(zero, _NOTICEABLE)
    _, singular, right = np.linalg.svd(np.vstack([rows / zero, 0 * np.diag(zero)]), False)
    null = right[singular < 1].T / zero[:, None]

    spreads = np.linalg.norm(np.vstack(moves), axis=1)
    basis, factor = np.linalg.qr(np.vstack(moves) @ null / (spreads[:, None] + 1e-300))
    # For each element, the flat direction that moves it most, in terms of the steps.
    directions = null @ np.linalg.pinv(factor) @ basis.T
    directions /= np.linalg.norm(directions, axis=0) + 1e-300
    held = []
    for pull, size in zip(pulls, statistics, strict=True):
        least = _INVOLVED * np.linalg.norm(pull, axis=1) + _ROUNDING * np.abs(size).ravel()
        with np.errstate(invalid="ignore"):
            held.append((np.abs(pull @ directions) > least[:, None]).any(axis=0))
    few = bool(np.sum(singular >= 1) == len(rows))
    return _Local(np.concatenate(values, axis=None), spreads, basis @ basis.T, np.array(held), few)


def _verdicts(
    found: list[_Local], names: np.ndarray, priors: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """Group the elements that move together along flat directions, and describe each group."""
    linked = np.all([np.abs(x.flat) > _INVOLVED**2 for x in found], axis=0)
    held, groups = np.any([x.held for x in found], axis=0), connected_components(linked)[1]
    table = pd.DataFrame({"identified": ~np.diag(linked), "held_by": ""}, names, dtype=object)
    # Parameters that are each unknown share one sentence if the same priors hold them.
    alone: dict[str, list[str]] = {}
    notes = []
    for group in dict.fromkeys(groups[np.diag(linked)]):
        own = np.flatnonzero(groups == group)
        listed, holders = names_text(list(names[own])), list(priors[held[:, own].any(axis=1)])
        known = len(own) - min(round(x.flat[own, own].sum()) for x in found)
        formula = _formula(found, own, names) if known == 1 else ""
        table.loc[names[own], "held_by"] = ", ".join(holders)
        source = f"Held by: {names_text(holders) or 'the marginal priors alone'}."
        if not known:
            alone.setdefault(source, []).extend(names[own])
        elif formula or not any(x.too_few_terms for x in found):
            what = formula or f"{known} combination{'s' * (known > 1)} of them"
            notes.append(f"The data cannot tell {listed} apart, and speak only of {what}. {source}")
        else:
            table = table.drop(names[own])
            notes.append(f"The likelihood has too few terms to show if it tells {listed} apart.")
    first = [f"The data say nothing about {names_text(x)}. {source}" for source, x in alone.items()]
    # A variable without draws has one row in the summary, for all of its elements.
    whole = table.groupby(lambda x: x.partition("[")[0]).agg(
        {"identified": "min", "held_by": "max"}
    )
    return table.combine_first(whole), first + notes


def _formula(found: list[_Local], own: np.ndarray, names: np.ndarray) -> str:
    """Write the one known combination of some elements, if it is a product or a weighted sum."""
    normals = np.array(
        [np.linalg.eigh(x.flat[own][:, own])[1][:, 0] / x.spreads[own] for x in found]
    )
    for power, (term, joint) in _FORMS.items():
        weights = normals * np.array([x.values[own] for x in found]) ** (1 - power)
        weights /= weights[:, :1]
        if np.allclose(weights, weights[0], rtol=1e-3, atol=0):
            parts = [
                term.format(x=x, c=f"{c:.3g}") for x, c in zip(names[own], weights[0], strict=True)
            ]
            return joint.join(x.removeprefix("1*").removesuffix("^1") for x in parts)
    return ""
