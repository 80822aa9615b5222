"""Which parameters the system priors moved."""

import contextlib

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.models import is_improper, is_partly_observed, transform_bounds
from pymc_sysprior.checks.measures import Sample, chance_distance, distance
from pymc_sysprior.checks.prior_draws import prior_part
from pymc_sysprior.draws import Draws, element_labels, flat
from pymc_sysprior.draws.expressions import lineage
from pymc_sysprior.evaluation import CannotDrawError, Evaluator
from pymc_sysprior.priors.operands import shape_of
from pymc_sysprior.priors.terms import model_terms

STATISTICS = ("mean", "lower", "upper")

# The Kolmogorov distance of a normal density from itself, shifted by an eighth of its sd.
_MOVED = 0.05
# With these, chance alone stays well below that distance.
_MAX_DRAWS = 8000
# Larger variables, such as latent states, are drawn only if a system prior reads them.
_MAX_ELEMENTS = 200


def parameter_table(
    model: pm.Model,
    marginal: Draws | None,
    composite: Draws | None,
    prob: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Compare each parameter under the marginal and the composite prior.

    ``moved`` is missing where that is unknown, for want of draws.
    """
    read = lineage(model, [prior.log_density for prior in model_terms(model).system])
    groups = {"marginal": marginal, "composite": composite}
    stages = {
        stage: _completed(model, draws.thin(_MAX_DRAWS), read, rng)
        for stage, draws in groups.items()
        if draws is not None
    }
    comparisons = sum(x[0, 0].size for x in stages.get("marginal", {}).values())
    rows = {}
    for rv in model.free_RVs:
        connected = bool(lineage(model, [rv]) & read)
        arrays = {stage: draws[rv.name] for stage, draws in stages.items() if rv.name in draws}
        labels = element_labels(next(iter(arrays.values()))) if arrays else [rv.name]
        columns = {stage: x.to_numpy().reshape(*x.shape[:2], -1) for stage, x in arrays.items()}
        for i, label in enumerate(labels):
            samples = {stage: Sample.of(x[..., i]) for stage, x in columns.items()}
            rows[label] = {"variable": rv.name} | _row(samples, connected, comparisons, prob)
    moments = [f"{stage}_{statistic}" for stage in groups for statistic in STATISTICS]
    table = pd.DataFrame(
        list(rows.values()), list(rows), ["variable", *moments, "distance", "moved"]
    )
    return table.astype({"moved": "boolean"} | dict.fromkeys([*moments, "distance"], float))


def _row(samples: dict[str, Sample], connected: bool, comparisons: int, prob: float) -> dict:
    row: dict[str, object] = {
        f"{stage}_{statistic}": value
        for stage, sample in samples.items()
        for statistic, value in zip(STATISTICS, sample.describe(prob), strict=True)
    }
    if not connected:
        return row | {"distance": 0.0, "moved": False}
    if len(samples) < 2:
        return row
    gap = distance(*samples.values())
    chance = chance_distance(*(x.size for x in samples.values()), comparisons=comparisons)
    return row | {"distance": gap, "moved": gap > max(_MOVED, chance)}


def _is_plain(model: pm.Model, rv: Variable) -> bool:
    """Tell whether drawing a variable forwards is cheap, and gives its prior."""
    constrained = transform_bounds(model.rvs_to_transforms[rv], rv) is None
    if constrained or is_improper(rv) or is_partly_observed(rv):
        return False
    return bool(np.prod(shape_of(rv)) <= _MAX_ELEMENTS)


def _completed(
    model: pm.Model, draws: Draws, read: set[Variable], rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """Add the parameters that no system prior reads, which follow their own priors."""
    held = {rv.name: draws.dataset[rv.name] for rv in model.free_RVs if rv.name in draws.dataset}
    plain = {rv for rv in model.free_RVs if rv.name in held or _is_plain(model, rv)}
    wanted = [rv for rv in model.free_RVs if rv.name not in held and rv not in read]
    wanted = [rv for rv in wanted if lineage(model, [rv]) <= plain]
    if not wanted:
        return held
    part = prior_part(model, wanted)
    evaluator, count = Evaluator(part), int(np.prod(draws.shape))
    missing = [rv for rv in part.free_RVs if rv.name not in held]
    # The table then says that it is not known whether these moved.
    with contextlib.suppress(CannotDrawError):
        drawn = evaluator.simulate(missing, {name: flat(x) for name, x in held.items()}, count, rng)
        held |= {
            name: draws.label(x.reshape(draws.shape + x.shape[1:]), name)
            for name, x in drawn.items()
        }
    return held
