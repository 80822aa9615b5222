"""Each parameter from its marginal prior to its posterior, and whether system priors moved it."""

import contextlib

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.printing import str_for_dist
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.models import is_improper, is_partly_observed, transform_bounds
from pymc_sysprior.checks.measures import by_element, chance_distance, distance, moments
from pymc_sysprior.checks.prior_draws import prior_part
from pymc_sysprior.checks.report import STAGES
from pymc_sysprior.draws import Draws, element_labels, flat
from pymc_sysprior.draws.expressions import lineage
from pymc_sysprior.evaluation import CannotDrawError, Evaluator
from pymc_sysprior.priors.operands import shape_of
from pymc_sysprior.priors.terms import model_terms

# The Kolmogorov distance of a normal density from itself, shifted by an eighth of its sd.
_MOVED = 0.05
_UNMOVED = {"distance": 0.0, "moved": False}
# With these, chance alone stays well below that distance.
_MAX_DRAWS = 8000
# Larger variables, such as latent states, are drawn only if a system prior reads them.
_MAX_ELEMENTS = 200


def parameter_draws(
    model: pm.Model, stages: dict[str, Draws], rng: np.random.Generator
) -> dict[str, dict[str, xr.DataArray]]:
    """Return the draws of the free variables at each stage, as far as they can be had."""
    read = lineage(model, [prior.log_density for prior in model_terms(model).system])
    found = {}
    for stage, draws in stages.items():
        draws = draws if stage == "posterior" else draws.thin(_MAX_DRAWS)
        held = {x.name: draws.dataset[x.name] for x in model.free_RVs if x.name in draws.dataset}
        found[stage] = held if stage == "posterior" else _completed(model, draws, held, read, rng)
    return found


def parameter_table(
    model: pm.Model, stages: dict[str, dict[str, xr.DataArray]], prob: float
) -> pd.DataFrame:
    """Describe each parameter at each stage. ``moved`` is missing for want of draws."""
    read = lineage(model, [prior.log_density for prior in model_terms(model).system])
    comparisons = sum(x[0, 0].size for x in stages.get("marginal", {}).values())
    rows = {}
    for rv in model.free_RVs:
        connected = bool(lineage(model, [rv]) & read)
        arrays = {stage: draws[rv.name] for stage, draws in stages.items() if rv.name in draws}
        if list(arrays) == ["posterior"] and arrays["posterior"][0, 0].size > _MAX_ELEMENTS:
            arrays = {}
        labels = element_labels(next(iter(arrays.values()))) if arrays else [rv.name]
        about = {"variable": rv.name, "long_name": getattr(rv.tag, "long_name", "") or ""}
        about["family"] = _family(rv)
        for label, samples in zip(labels, by_element(arrays), strict=False):
            row = about | moments(samples, list(STAGES)[1:], prob)
            row |= {"distance": np.nan, "moved": None} if connected else _UNMOVED
            if connected and {"marginal", "composite"} <= set(samples):
                pair = samples["marginal"], samples["composite"]
                chance = chance_distance(*(x.size for x in pair), comparisons=comparisons)
                row |= {"distance": (gap := distance(*pair)), "moved": gap > max(_MOVED, chance)}
            rows[label] = row
    return pd.DataFrame.from_dict(rows, orient="index").astype({"moved": "boolean"})


def _family(rv: Variable) -> str:
    """Name a prior's distribution as PyMC prints it."""
    printed = str_for_dist(tensor_of(rv), include_params=False).rpartition("~")[2].strip()
    return getattr(rv.tag, "family", printed)


def _is_plain(model: pm.Model, rv: Variable) -> bool:
    """Tell whether drawing a variable forwards is cheap, and gives its prior."""
    constrained = transform_bounds(model.rvs_to_transforms[rv], rv) is None
    if constrained or is_improper(rv) or is_partly_observed(rv):
        return False
    return bool(np.prod(shape_of(rv)) <= _MAX_ELEMENTS)


def _completed(
    model: pm.Model, draws: Draws, held: dict, read: set[Variable], rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """Add the parameters that no system prior reads, which follow their own priors."""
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
