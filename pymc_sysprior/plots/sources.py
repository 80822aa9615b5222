"""Which draws a plot shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.checks.quantities import parameters_of
from pymc_sysprior.checks.stages import draw_composite, draw_marginal, held_draws, is_composite
from pymc_sysprior.evaluation import CannotDrawError
from pymc_sysprior.priors.terms import model_terms
from pymc_sysprior.sampling.arguments import root_seed

Groups = str | Sequence[str] | None
GROUPS = ("marginal", "prior", "posterior")

_MARGINAL_DRAWS = 20_000
_COMPOSITE_DRAWS = 8000


def optional_model(model: pm.Model | None, caller: str) -> pm.Model | None:
    """Return the given model, or the one in context, or None."""
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        return None
    return current_model(model, caller)


def group_names(groups: Groups, default: Sequence[str], known: Sequence[str] = GROUPS) -> list[str]:
    """Check ``groups=``, and put the names in the order of drawing."""
    names = default if groups is None else [groups] if isinstance(groups, str) else list(groups)
    if not names or any(name not in known for name in names):
        raise ValueError(
            f"`groups` must be one or more of {list(known)}, not {groups!r}."
            if groups is not None
            else "There are no draws to plot. Pass a result, or name `groups` and pass `model=`."
        )
    return [name for name in known if name in names]


def usable_draws(idata: Any, model: pm.Model | None, names: Sequence[str]) -> dict[str, xr.Dataset]:
    """Return the groups of a result, without a wanted ``prior`` that ignores the system priors."""
    held = held_draws(idata)
    if model is None or "prior" not in held or "prior" not in names:
        return held
    statistics = result_groups(idata).get("sample_stats", ())
    if "method" in held["prior"].attrs or "log_normalizer" in statistics:
        # One of our samplers made it, perhaps for a model other than the one in context.
        return held
    read = parameters_of([prior.log_density for prior in model_terms(model).system], model)
    if all(x.name in held["prior"] for x in read) and not is_composite(model, held["prior"]):
        del held["prior"]
    return held


def group_draws(
    name: str,
    held: dict[str, xr.Dataset],
    graphs: Sequence[Variable | None],
    model: pm.Model | None,
    random_seed: Any,
) -> xr.Dataset:
    """Return a group of the result, or else draw from that prior what the graphs need."""
    if name in held:
        return held[name]
    if name == "posterior":
        raise ValueError(
            "The result has no posterior: it lacks that group, or the model had no data. "
            "Pass the result of a fit, or leave 'posterior' out of `groups`."
        )
    prior = "marginal prior" if name == "marginal" else "composite prior"
    if model is None:
        raise TypeError(
            f"The result does not hold the {prior}, and drawing from it needs the model. "
            "Pass `model=`, or call the plot inside the model's `with` block."
        )
    if any(graph is None for graph in graphs):
        raise ValueError(
            f"The {prior} can be drawn only for variables of the model, {list(model.named_vars)}, "
            "and for tensors built from them."
        )
    rng = np.random.default_rng(root_seed(random_seed))
    try:
        if name == "marginal":
            return draw_marginal(model, graphs, _MARGINAL_DRAWS, rng)
        return draw_composite(model, graphs, _COMPOSITE_DRAWS, rng)
    except CannotDrawError as error:
        raise ValueError(
            f"There are no draws from the {prior}, as {error}. Leave {name!r} out of `groups`."
        ) from error
