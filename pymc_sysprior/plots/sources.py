"""Which draws a plot shows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_sysprior.checks.prior_draws import draw_composite, draw_marginal
from pymc_sysprior.draws import (
    Draws,
    ForeignDrawsError,
    held_groups,
    optional_model,
    parameters_of,
    read_groups,
    read_point,
)
from pymc_sysprior.draws.expressions import base_name, graph_of
from pymc_sysprior.evaluation import CannotDrawError
from pymc_sysprior.sampling.arguments import root_seed

Groups = str | Sequence[str] | None
GROUPS = ("marginal", "prior", "posterior")

# Enough for a smooth curve; the marginal prior loses those draws at which a statistic is NaN.
_MARGINAL_DRAWS, _COMPOSITE_DRAWS = 20_000, 8000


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


class Source(NamedTuple):
    """The arguments of a plot that say where its draws come from."""

    caller: str
    idata: Any
    groups: Groups
    model: pm.Model | None
    random_seed: Any


def held(idata: Any, graphs: Sequence[Any]) -> list[str]:
    """Return the groups at hand. A mode or a calibration takes the posterior's place."""
    if idata is None:
        return [] if any(x is None or parameters_of([x], None) for x in graphs) else ["posterior"]
    return ["posterior"] if read_point(idata, None) else held_groups(idata)


def gather(
    source: Source, quantities: Sequence[Any], all_by_default: bool = False
) -> dict[str, Draws]:
    """Return the groups of a result, and draw from the other priors what the quantities need.

    The quantities are names or tensors. Without ``groups``, those in the result are returned, or
    with ``all_by_default`` all that can be had.
    """
    caller, idata, groups, model, random_seed = source
    in_context, model = model is None, optional_model(model, caller)
    graphs = [graph_of(quantity, model) for quantity in quantities]
    given = held(idata, graphs)
    drawable = model is not None and all(graph is not None for graph in graphs)
    every = groups is None and all_by_default and model is not None and (drawable or not given)
    every &= idata is not None or not given
    names = group_names(groups, [*given, *(["marginal", "prior"] if every else [])])
    wanted = [name for name in given if name in names]
    try:
        if wanted and (point := read_point(idata, model)):
            found = {"posterior": point}
        else:
            found = read_groups(idata, model, wanted, redraw_prior=True) if wanted else {}
    except ForeignDrawsError:
        # The model in context need not be the result's, if the plot takes nothing from it.
        if not in_context or len(wanted) < len(names):
            raise
        found = read_groups(idata, None, wanted)
        texts = [x for x in quantities if isinstance(x, str)]
        if any(base_name(x, y.dataset) not in y.dataset for x in texts for y in found.values()):
            raise
    for name in [name for name in names if name not in found]:
        _require_drawable(name, quantities, drawable, model)
        rng = np.random.default_rng(root_seed(random_seed))
        try:
            if name == "marginal":
                found[name] = draw_marginal(model, graphs, _MARGINAL_DRAWS, rng)
            else:
                found[name] = draw_composite(model, graphs, _COMPOSITE_DRAWS, rng)
        except CannotDrawError as error:
            if not (every and found):
                raise ValueError(
                    f"There are no draws from the {_title(name)}, as {error}. Leave {name!r} out "
                    "of `groups`."
                ) from error
    return {name: found[name].unweighted() for name in names if name in found}


def long_label(name: str, groups: dict[str, Draws]) -> str:
    """Return a parameter's long name if the model has one for it, and otherwise its name."""
    known = getattr(next(iter(groups.values())).model, "named_vars", {})
    return getattr(known[name].tag, "long_name", "") or name if name in known else name


def batch_labels(curves: Any, shape: tuple[int, ...], draws: Draws) -> list[list[str]]:
    """Label batch axes as the parameters are labelled, where that leaves no doubt."""
    own = [draws.dataset[dim].to_numpy() for dim in draws.batch_dims(curves, shape)]
    return [list(map(str, entries)) for entries in own or map(range, shape)]


def _title(name: str) -> str:
    return "marginal prior" if name == "marginal" else "composite prior"


def _require_drawable(
    name: str, quantities: Sequence[Any], drawable: bool, model: pm.Model | None
) -> None:
    if name == "posterior":
        raise ValueError(
            "The result has no posterior: it lacks that group, or the model had no data. "
            "Pass the result of a fit, or leave 'posterior' out of `groups`."
        )
    if model is None:
        raise TypeError(
            f"The result does not hold the {_title(name)}, and drawing from it needs the model. "
            "Pass `model=`, or call the plot inside the model's `with` block."
        )
    if not drawable:
        unknown = next(x for x in quantities if graph_of(x, model) is None)
        raise ValueError(
            f"There is no variable {unknown!r}. The {_title(name)} can be drawn only for variables "
            f"of the model, {list(model.named_vars)}, and for tensors built from them."
        )
