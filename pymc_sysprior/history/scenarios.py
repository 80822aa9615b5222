"""Paths after a sequence of shocks, with some variables held on given paths."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_sysprior.history.assumptions import Keywords, Table, assume
from pymc_sysprior.history.checks import check_assumptions
from pymc_sysprior.history.engine import departure
from pymc_sysprior.history.kalman import Dynamics, with_core
from pymc_sysprior.labels import holds_dates, on_one_calendar
from pymc_sysprior.statistics.arguments import (
    Selector,
    as_horizon,
    drop_axes,
    select_axes,
    whole_axis,
)
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.inputs import (
    as_array,
    as_tensor,
    is_symbolic,
    positions_of,
    with_core_shape,
)


def _read_path(system: System, path: Any, what: str) -> tuple[list[int], TensorVariable]:
    """Return the dates at which a path is not NaN, and its values there."""
    dates = None
    if isinstance(path, Mapping | pd.Series):
        dates = [as_horizon(system, date, f"a date of {what}") for date, _ in path.items()]
        if len(set(dates)) < len(dates):
            raise ValueError(f"`{what}` lists a date twice.")
        path = [value for _, value in path.items()]
    tensor = as_tensor(path, what, axis=-1)
    tensor = with_core_shape(tensor if tensor.ndim else tensor[None], what, ("date",))
    length = as_horizon(system, tensor.type.shape[-1] - 1, what) + 1
    free = np.zeros(length, bool)
    if not is_symbolic(path):
        values = as_array(path, what).reshape(-1, length)
        free = np.isnan(values[0])
        if np.isinf(values).any() or (np.isnan(values) != free).any():
            raise ValueError(f"`{what}` must be finite, or NaN at the same dates throughout.")
    elif isinstance(path, list | tuple):
        free = np.array([isinstance(x, numbers.Real) and x != x for x in path])
    kept = np.flatnonzero(~free)
    return np.array(dates or range(length))[kept].tolist(), tensor[
        ..., kept
    ] if free.any() else tensor


def _by_name(system: System, paths: Any, what: str) -> dict[Any, Any]:
    """Return the path of each shock or variable."""
    kind, names = ("shock", system.shocks) if what == "shocks" else ("variable", system.variables)
    if not (paths is None or isinstance(paths, Mapping | pd.DataFrame)):
        if len(names) > 1:
            raise TypeError(
                f"`{what}` must map {kind}s to their values from date 0, as in "
                f"{{{names[0]!r}: [1, 0.5]}}; got {type(paths).__name__}."
            )
        paths = {names[0]: paths}
    return {
        name: x.to_series() if isinstance(x, xr.DataArray) and x.ndim == 1 else x
        for name, x in (() if paths is None else paths.items())
    }


def _count_dates(steps: int, **arguments: dict[Any, Any]) -> None:
    """Relabel the paths that have dates by their distance from the earliest date of any."""
    dated = {}
    for what, paths in arguments.items():
        for name, path in paths.items():
            index = pd.Index(list(path.keys()) if isinstance(path, Mapping | pd.Series) else [])
            # Whole numbers are years only if they are beyond the horizon.
            if holds_dates(index) and (index.dtype.kind not in "iu" or index.min() >= steps):
                dated[f"{what}[{name!r}]"] = paths, name, index
    rows = on_one_calendar({k: x[2] for k, x in dated.items()}, "shocks and hold") if dated else {}
    for key, (paths, name, _) in dated.items():
        paths[name] = dict(
            zip(rows[key].tolist(), (x for _, x in paths[name].items()), strict=True)
        )


def _as_table(
    paths: dict[Any, tuple[list[int], TensorVariable]], names: tuple[str, ...], kind: str,
    shape: tuple[int, int],
) -> Table:  # fmt: skip
    """Lay out paths, which may have batch axes, with zeros in the other cells."""
    values, stated = pt.constant(np.zeros(shape)), np.zeros(shape, bool)
    columns = positions_of(list(paths), names, kind) if paths else ()
    for column, (dates, path) in zip(columns, paths.values(), strict=True):
        if dates:
            stated[dates, column], places = True, np.zeros(shape[0], int)
            places[dates], own = np.arange(len(dates)), stated & (np.arange(shape[1]) == column)
            values = pt.switch(own, path[..., places][..., None], values)
    return Table(with_core(values, *shape), stated)


def scenario(
    system: System,
    horizon: int,
    *,
    shocks: Any = None,
    hold: Any = None,
    using: Any = None,
    foreseen: Any = False,
    lower: Any = None,
    variable: Selector = None,
) -> TensorVariable:
    """Departure from the baseline after given shocks, with some variables held on given paths.

    It is NaN where the shocks in ``using`` cannot bring about what is held. If that is so at all
    parameter values, as for surprises to which the variable responds with a lag, it is an error.

    Parameters
    ----------
    system : Equations, AR, ARMA, VAR or StateSpace
    horizon : int
        The last date of the result.
    shocks : mapping, optional
        For each shock its values from date 0, in standard deviations. A single number is for date
        0 alone, and a mapping such as ``{4: 1.0}`` for the dates that it names. Values may be
        tensors. If paths here or in ``hold`` have calendar dates, date 0 is the earliest of all.
    hold : mapping, optional
        For each variable its departure from the baseline, in the same form, and NaN where it is
        free.
    using : str, list or mapping, optional
        The shocks that bring ``hold`` about. They move at the dates at which something is held. If
        they outnumber the held values, their sum of squares is the least possible. A mapping from
        each held variable to its own shocks lets those move only while that variable is held.
    foreseen : bool, str or list, default False
        Whether all of this is known at date 0, also what lies beyond ``horizon``; or the shocks
        whose values are. The others are a surprise at each date. Only equations can look ahead.
    lower : mapping, optional
        A floor on the departure, as in `forecast`.
    variable : str, int or list, optional
        A name or index drops the axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Shape ``(..., horizon + 1, variable)``.

    See Also
    --------
    forecast : The same assumptions, on top of data.

    Examples
    --------
    A demand shock, first with the rate held for two periods, and then with the rule at work.

    >>> economy = sysprior.from_equations(
    ...     "gap = 0.8*gap(-1) - rate + demand; rate = gap + policy;",
    ...     variables=["gap", "rate"],
    ...     shocks=["demand", "policy"],
    ... )
    >>> held = {"hold": {"rate": [0, 0]}, "using": "policy"}
    >>> sysprior.scenario(economy, 3, shocks={"demand": 1}, variable="gap", **held).eval()
    array([1.   , 0.8  , 0.32 , 0.128])
    """
    variables, _ = select_axes(system, variable, None)
    steps = as_horizon(system, horizon) + 1
    stated = {"shocks": _by_name(system, shocks, "shocks"), "hold": _by_name(system, hold, "hold")}
    _count_dates(steps, **stated)
    added, held = (
        {name: _read_path(system, x, f"{what}[{name!r}]") for name, x in paths.items()}
        for what, paths in stated.items()
    )
    if using is not None and hold is None and lower is None:
        raise ValueError("`using` names the shocks that bring `hold` about, but nothing is held.")
    count = max([steps, *(max(x) + 1 for x, _ in (*added.values(), *held.values()) if x)])
    conditions = _as_table(held, system.variables, "variable", (count, len(system.variables)))
    sizes = _as_table(added, system.shocks, "shock", (count, len(system.all_shocks)))
    dynamics, given = Dynamics.of(system), Keywords(using=using, foreseen=foreseen, lower=lower)
    assumed = assume(system, dynamics, pd.RangeIndex(count), given, conditions, sizes, "hold")
    check_assumptions(system, dynamics, assumed, lambda x: departure(dynamics, x))
    result = variables.take(departure(dynamics, assumed)[..., :steps, :], -1)
    return drop_axes(system.broadcast(result, 2), whole_axis("horizon", range(steps)), variables)
