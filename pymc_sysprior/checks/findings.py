"""The rows, warnings and notes of `summary` for one system prior, conflicts included."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import ndtri

from pymc_sysprior.checks.measures import (
    STATISTICS,
    Sample,
    by_element,
    chance_distance,
    moments,
    surprise,
)
from pymc_sysprior.checks.report import STAGES, interval_text, names_text, share_text
from pymc_sysprior.checks.stated import Stated, stated_elements
from pymc_sysprior.draws import Draws, element_labels, flat
from pymc_sysprior.priors.terms import SystemPrior
from pymc_sysprior.sampling.smc.metropolis import Metropolis
from pymc_sysprior.sampling.smc.particles import Stage, mutate

# With more than this outside them, soft bounds no longer say what their reader would think.
_OUTSIDE_SOFT_BOUNDS = 0.25
# A vector that is far in every element would otherwise bury the table in warnings.
_SPELLED_OUT = 3
_LEVEL = 0.05

# The sd of the distance from a bound, over its mean: 0.76 for a normal density cut off at its
# mode, and tending to 1 as the mode moves out of bounds.
_PILED_UP = 0.8
# A third of a smaller share would be under three of the 400 particles.
_LEAST_TESTABLE_SHARE = 0.02
# In more dimensions, or with more rounds, the moves would cost as much as a fit.
_MAX_RELEASED_SIZE = 100
_RELEASE_ROUNDS = 10


@dataclass(frozen=True)
class Context:
    """What all system priors are checked against.

    ``stages`` holds those of ``marginal``, ``composite`` and ``posterior`` that exist, and
    ``anchor`` some draws in any case. ``attempt`` runs a slow step, or gives None after Ctrl-C.
    """

    model: pm.Model
    stages: dict[str, Draws]
    anchor: Draws
    prob: float
    tolerance: float
    rng: np.random.Generator
    attempt: Callable[..., Any]


@dataclass
class Findings:
    """Numbers and printed cells by element, and sentences."""

    rows: dict[str, dict[str, Any]] = field(default_factory=dict)
    cells: dict[str, dict[str, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Element:
    label: str
    stated: Stated
    samples: dict[str, Sample]


def examine(prior: SystemPrior, context: Context, admitted: np.ndarray | None) -> Findings:
    """Check a system prior. ``admitted`` says which marginal draws it gives a positive density."""
    found, elements = Findings(), _elements(prior, context)
    boolean = prior.statistic is not None and prior.statistic.dtype == "bool"
    feasible = np.nan if admitted is None else float(admitted.mean())
    shares = [feasible] if len(elements) == 1 else _element_shares(prior, elements, context)
    for element, share in zip(elements, shares, strict=True):
        found.rows[element.label] = row = _row(element, context.prob) | {"feasible": share}
        found.cells[element.label] = _cells(element, row, context, boolean)
    _check_distance(found, prior, elements, context)
    if "posterior" in context.stages:
        if prior.statistic is None or (boolean and prior.is_indicator):
            _check_condition(found, prior, context, feasible)
        else:
            _check_conflict(found, prior, elements)
    _add_notes(found, prior, elements, admitted)
    return found


def _elements(prior: SystemPrior, context: Context) -> list[_Element]:
    if prior.statistic is None:
        return [_Element(prior.name, stated_elements(prior, np.zeros(1), context.model)[0], {})]

    def values(draws: Draws) -> xr.DataArray:
        return draws.label(draws.evaluate([prior.statistic])[0], prior.name)

    arrays = {stage: values(draws) for stage, draws in context.stages.items()}
    known = [arrays[stage] for stage, draws in context.stages.items() if draws is context.anchor]
    anchor = known[0] if known else values(context.anchor)
    stated = stated_elements(prior, flat(anchor), context.model)
    samples = by_element(arrays) if arrays else [{} for _ in stated]
    return list(map(_Element, element_labels(anchor), stated, samples))


def _element_shares(prior: SystemPrior, elements: list[_Element], context: Context) -> list[float]:
    """Return the share of the marginal prior that each element's own support admits."""
    if "marginal" not in context.stages:
        return [np.nan] * len(elements)
    graphs = [prior.argument, prior.lower, prior.upper]
    # With the draws last, the bounds broadcast against the statistic.
    x, low, high = (
        np.moveaxis(x, (0, 1), (-2, -1)) for x in context.stages["marginal"].evaluate(graphs)
    )
    shares = ((x >= low) & (x <= high)).mean(axis=(-2, -1)).ravel().tolist()
    for i, element in enumerate(elements):
        table, sample = element.stated.table, element.samples["marginal"]
        if table is not None and len(sample.values):
            shares[i] = min(shares[i], sample.defined * table.admits(sample.values).mean())
    return shares


def _row(element: _Element, prob: float) -> dict[str, Any]:
    row = moments(element.samples | {"stated": element.stated.table}, STAGES, prob)
    marginal = element.samples.get("marginal")
    shares = {"defined": np.nan if marginal is None else marginal.defined, "feasible": np.nan}
    return row | shares | {"distance": np.nan, "far": False, "p_value": np.nan, "conflict": False}


def _cells(element: _Element, row: dict, context: Context, boolean: bool) -> dict[str, str]:
    cells = {}
    for stage, title in STAGES.items():
        mean, lower, upper = (row[f"{stage}_{statistic}"] for statistic in STATISTICS)
        if boolean and not np.isnan(mean):
            cells[title] = f"{share_text(mean)} true"
        elif stage != "posterior" or stage in context.stages:
            cells[title] = interval_text(mean, lower, upper)
    stated = element.stated
    if stated.bounds_only:
        ends = [("≥", stated.lower), ("≤", stated.upper)]
        text = ", ".join(f"{sign} {end:z.3g}" for sign, end in ends if np.isfinite(end))
        cells["stated"] = text + " (soft)" * stated.soft if text else "no fixed bound"
    elif boolean and stated.lower == 1:
        cells["stated"] = "true"
    return cells | {"feasible": share_text(row["feasible"])}


def _spell_out(found: Findings, sentences: dict[str, str], summary: str) -> None:
    """Warn about the first few elements in full, and list the others."""
    found.warnings += list(sentences.values())[:_SPELLED_OUT]
    if rest := list(sentences)[_SPELLED_OUT:]:
        found.warnings.append(f"{summary} {names_text(rest)} too.")


def _check_distance(
    found: Findings, prior: SystemPrior, elements: list[_Element], context: Context
) -> None:
    sentences = {}
    for element in elements:
        label, stated, sample = element.label, element.stated, element.samples.get("composite")
        row, cells = found.rows[label], found.cells[label]
        if sample is not None and stated.table is not None:
            row["distance"] = gap = stated.table.distance(sample.values)
            chance = chance_distance(sample.size, comparisons=len(elements))
            row["far"] = gap > max(context.tolerance, chance)
            remedy = f"`calibrate({prior.name!r})` corrects that."
            if prior.calibration:
                remedy = "It was calibrated, so that is out of reach or the model has changed."
            elif stated.joint or stated.table.discrete:
                remedy = "The other priors pull on the statistic too."
            text = (
                f"{cells['composite prior']} against {cells['stated']}, at Kolmogorov distance "
                f"{gap:.2f}. {remedy}"
            )
        elif sample is not None and stated.soft and stated.bounds_only:
            outside = np.mean((sample.values < stated.lower) | (sample.values > stated.upper))
            row["far"] = bool(outside > _OUTSIDE_SOFT_BOUNDS)
            text = f"{outside:.0%} of it lies outside the soft bounds. Lower `softness`."
        if row["far"]:
            sentences[label] = f"The composite prior of {label} is far from the stated one: {text}"
    _spell_out(found, sentences, "The composite prior is far from the stated one for")


def _check_conflict(found: Findings, prior: SystemPrior, elements: list[_Element]) -> None:
    sentences, others = {}, []
    for element in elements:
        label, samples = element.label, element.samples
        if "composite" not in samples:
            continue
        row, cells = found.rows[label], found.cells[label]
        shift, two_sided = surprise(samples["composite"], samples["posterior"])
        row["p_value"] = _against_bounds(element.stated, shift, two_sided)
        level = _LEVEL / len(elements)
        if not row["p_value"] < level or not _is_to_blame(
            element.stated, samples["composite"], samples["posterior"], shift
        ):
            others += [label] if min(row["p_value"], two_sided) < level else []
            continue
        row["conflict"] = True
        chance = "p < 0.001" if row["p_value"] < 0.001 else f"p = {row['p_value']:.2g}"
        sentences[label] = (
            f"The data conflict with the prior on {label}: they move it from "
            f"{cells['composite prior']} to {cells['posterior']}, further than data drawn from "
            f"the prior would ({chance}). Compare with a fit that lacks {prior.name!r}."
        )
    _spell_out(found, sentences, "The data conflict with the prior on")
    if others:
        found.notes.append(
            f"The posterior of {names_text(others)} lies in the tail of the composite prior, but "
            "not against what was stated. Look at the other priors."
        )


def _check_condition(found: Findings, prior: SystemPrior, context: Context, share: float) -> None:
    """Check a boolean statistic, or a marked Potential that is zero or −inf at the draws."""
    posterior = context.stages["posterior"]
    flat_inside = np.ptp(posterior.evaluate([prior.log_density])[0]) == 0
    step = f"the test of {prior.name}", _share_if_released, posterior, prior, share, context.rng
    freed = context.attempt(*step) if flat_inside else None
    if freed is None:
        found.notes.append(
            f"Whether the data conflict with {prior.name} was not tested. `bayes_factor` tells."
        )
    elif freed < min(_LEVEL, share / 3):
        for row in found.rows.values():
            row["conflict"] = True
        found.warnings.append(
            f"The data conflict with {prior.name}: without it, it would hold in about "
            f"{share_text(freed)} of the posterior, against {share_text(share)} of the "
            "marginal prior."
        )


def _add_notes(
    found: Findings, prior: SystemPrior, elements: list[_Element], admitted: np.ndarray | None
) -> None:
    name, stated, rows = prior.name, elements[0].stated, found.rows
    if found.cells[elements[0].label]["stated"] == "not defined":
        found.notes.append(f"No stated distribution is defined for {name}, as {stated.reason}.")
    if prior.calibration:
        found.notes.append(f"{name} is calibrated; the stated density is shown as it was given.")
    if (defined := min(row["defined"] for row in rows.values())) < 1:
        found.notes.append(
            f"{name} is NaN in {share_text(1 - defined)} of the marginal prior. That column "
            "describes the rest."
        )
    if admitted is not None and not admitted.any():
        found.notes.append(
            f"None of {len(admitted):,} draws from the marginal prior is feasible for {name}. The "
            f"share is below {share_text(3 / len(admitted))}; `log_normalizer` estimates it."
        )
    elif admitted is not None and len(rows) > 1 and not admitted.all():
        found.notes.append(
            f"All elements of {name} together are feasible in {share_text(admitted.mean())} of "
            "the marginal prior."
        )


def _against_bounds(stated: Stated, shift: float, two_sided: float) -> float:
    """Return the p-value of a shift, of which only one towards a lone bound counts against it."""
    if not stated.bounds_only or np.isfinite(stated.lower) == np.isfinite(stated.upper):
        return two_sided
    towards = (shift < 0) == np.isfinite(stated.lower)
    return two_sided / 2 if towards else 1 - two_sided / 2


def _is_to_blame(stated: Stated, composite: Sample, posterior: Sample, shift: float) -> bool:
    """Tell whether a surprising shift runs against what was stated, or against other priors."""
    inside = posterior.values - stated.lower if shift < 0 else stated.upper - posterior.values
    if np.isfinite(inside).all() and inside.std() > _PILED_UP * inside.mean():
        return True
    if stated.table is None:
        return not stated.bounds_only
    levels = stated.table.cdf([np.median(composite.values), np.median(posterior.values)])
    before, after = ndtri(levels.clip(1e-9, 1 - 1e-9))
    return bool(abs(after) - abs(before) > 0.3 * abs(shift) or abs(after) > 2)


def _share_if_released(
    draws: Draws, prior: SystemPrior, feasible: float, rng: np.random.Generator
) -> float | None:
    """Let posterior draws move without a condition, and return the share that still meets it.

    A condition is true at every draw, so the draws alone cannot show that the data oppose it. The
    moves start where it holds, and too few of them err towards no conflict. None if ``feasible``,
    its share of the marginal prior, is too small to compare with, or the model too large.
    """
    evaluator, terms = draws.evaluator, draws.evaluator.terms
    rows = draws.points.reshape(-1, evaluator.layout.size)
    count = max(400, 20 * rows.shape[1])
    too_few = len(rows) < max(100, 5 * rows.shape[1])
    if not feasible >= _LEAST_TESTABLE_SHARE or rows.shape[1] > _MAX_RELEASED_SIZE or too_few:
        return None
    others = [other.potentials[0] for other in terms.system if other.name != prior.name]
    densities = [evaluator.log_density(part) for part in (others, terms.likelihood) if part]
    stage = Stage((evaluator.marginal, *densities))
    particles = stage.evaluate(np.ascontiguousarray(rows[np.arange(count) * len(rows) // count].T))
    holds = evaluator.log_density([prior.potentials[0]])
    share = 1.0
    move = Metropolis(particles, evaluator.layout.discrete)
    for _ in range(_RELEASE_ROUNDS):
        particles, _ = mutate(move, particles, stage, rng, autocorrelation=0.05, max_sweeps=15)
        before, share = share, float(np.mean(holds(particles.points) > -np.inf))
        if share < min(_LEVEL, feasible / 3) / 5 or share > 0.97 * before:
            break
    return share
