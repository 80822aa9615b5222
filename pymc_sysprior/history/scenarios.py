"""Paths after a sequence of shocks, with some variables held on given paths."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.responses import accumulate
from pymc_sysprior.labels import holds_dates, on_one_calendar
from pymc_sysprior.statistics.arguments import (
    MAX_VALUES,
    Selector,
    as_horizon,
    drop_axes,
    select,
    select_axes,
    whole_axis,
)
from pymc_sysprior.statistics.guards import NAN
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.equations import Equations
from pymc_sysprior.systems.inputs import as_array, as_tensor, is_symbolic, with_core_shape

# A response below this fraction of the shock's largest is the solver's rounding error.
_NO_RESPONSE = 1e-12


class _Cells(NamedTuple):
    """Values ``(..., cell)`` at some dates of some variables or shocks."""

    dates: np.ndarray
    columns: np.ndarray
    values: TensorVariable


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


def _read_cells(system: System, paths: dict[Any, Any], what: str, kind: str) -> _Cells | None:
    names = system.shocks if kind == "shock" else system.variables
    chosen = select(list(paths), names, kind, False).positions if len(list(paths)) else ()
    cells, parts = [], []
    for column, name in zip(chosen, paths, strict=True):
        dates, values = _read_path(system, paths[name], f"{what}[{name!r}]")
        cells += [(date, column) for date in dates]
        parts += [values] * bool(dates)
    if not cells:
        return None
    if batched := [pt.zeros_like(x[..., :1]) for x in parts if x.ndim > 1]:
        parts = [x + sum(batched[1:], batched[0]) for x in parts]
    joined = with_core_shape(pt.concatenate(parts, axis=-1), what, ("date",))
    all_dates, columns = np.transpose(cells)
    return _Cells(all_dates, columns, joined)


def _instruments(system: System, held: _Cells, using: Any, foreseen: bool) -> np.ndarray:
    """Return the dates and the shocks that are free to move."""
    if using is None:
        raise ValueError(
            f"`hold` needs `using`: the shocks that bring it about, among {list(system.shocks)}."
        )
    if isinstance(using, Mapping):
        variables = select(list(using), system.variables, "variable", False).positions
        if set(variables) != set(held.columns):
            names = [system.variables[i] for i in np.unique(held.columns)]
            raise ValueError(f"`using` must name shocks for just the held variables, {names}.")
        own = dict(zip(variables, using.values(), strict=True))
    else:
        own = dict.fromkeys(held.columns, using)
    shocks = {i: select(x, system.shocks, "shock", False).positions for i, x in own.items()}
    cells = {(date, j) for date, i in zip(held.dates, held.columns, strict=True) for j in shocks[i]}
    free = np.transpose(sorted(cells))
    # A foreseen shock acts on all dates, so then only the totals must suffice.
    counts = [np.bincount(x * (not foreseen)) for x in (held.dates, free[0])]
    if (short := np.flatnonzero(counts[0] > counts[1])).size:
        where = "" if foreseen else f" at date {short[0]}"
        raise ValueError(
            f"`hold` fixes {counts[0][short[0]]} values{where}, but `using` frees only "
            f"{counts[1][short[0]]}. Name a shock for each held variable."
        )
    return free


def _simulate(system: System, shocks: TensorVariable, dates: int, foreseen: bool) -> TensorVariable:
    """Turn paths of shocks ``(paths × dates, shock)`` into ``(paths × dates, variable)``."""
    transition, impact, design = system.companion
    if foreseen and isinstance(system, Equations):
        carried, impact = system.foresight
        forcing = accumulate(carried, product(shocks, impact.mT), dates, backwards=True)
        forcing = forcing[..., : system.n_states]
    else:
        forcing = product(shocks, impact.mT)
    return product(accumulate(transition, forcing, dates), design.mT)


def _spread(system: System, cells: _Cells, dates: int) -> TensorVariable:
    """Return the path ``(date, shock)`` that is zero but for the cells."""
    on_dates = pt.constant((np.arange(dates)[:, None] == cells.dates).astype(float))
    return product(
        on_dates, cells.values[..., None] * np.eye(len(system.all_shocks))[cells.columns]
    )


def _holding_shocks(
    system: System, held: _Cells, free: np.ndarray, gaps: TensorVariable, foreseen: bool
) -> TensorVariable:
    """Return the smallest values of the free shocks that close the gaps."""
    dates, count = int(held.dates.max()) + 1, free.shape[1]
    units = np.zeros((count, dates, len(system.all_shocks)))
    units[np.arange(count), free[0], free[1]] = 1
    paths = _simulate(system, pt.constant(units.reshape(count * dates, -1)), dates, foreseen)
    effects = paths[..., held.dates[:, None] + dates * np.arange(count), held.columns[:, None]]
    effects = with_core_shape(effects, "hold", ("held", "shock"))
    # A surprise is chosen for the values held at its own date, with no thought of later ones.
    aims = effects if foreseen else effects * (held.dates[:, None] == free[0])
    largest = abs(paths).max(axis=(-2, -1))[..., None]
    reached = abs(aims).max(axis=-1) > np.float64(_NO_RESPONSE) * largest
    gaps = pt.switch(reached, gaps, NAN)[..., None]
    if count == len(held.dates):
        return solve(effects, gaps)[..., 0]
    return product(aims.mT, solve(product(effects, aims.mT), gaps))[..., 0]


def scenario(
    system: System,
    horizon: int,
    *,
    shocks: Any = None,
    hold: Any = None,
    using: Any = None,
    foreseen: bool = False,
    variable: Selector = None,
) -> TensorVariable:
    """Departure from the baseline after given shocks, with some variables held on given paths.

    It is NaN where the shocks in ``using`` cannot bring about what is held: for example, if they
    are surprises and the held variable responds to them only with a lag.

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
    foreseen : bool, default False
        Whether all of this is known at date 0, also what lies beyond ``horizon``. Otherwise each
        date's shocks are a surprise. Only a system of equations can look ahead.
    variable : str, int or list, optional
        A name or index drops the axis; a list keeps it.

    Returns
    -------
    TensorVariable
        Shape ``(..., horizon + 1, variable)``.

    See Also
    --------
    impulse_response, from_equations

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
    if not isinstance(foreseen, bool | np.bool_):
        raise TypeError(f"`foreseen` must be True or False, got {foreseen!r}.")
    if foreseen and not isinstance(system, Equations):
        raise ValueError(
            f"A {type(system).__name__} has no expectations, so nothing can be foreseen in it. "
            "Write it with `from_equations`, or leave `foreseen` out."
        )
    paths = {"shocks": _by_name(system, shocks, "shocks"), "hold": _by_name(system, hold, "hold")}
    _count_dates(steps, **paths)
    given = _read_cells(system, paths["shocks"], "shocks", "shock")
    held = _read_cells(system, paths["hold"], "hold", "variable")
    if using is not None and hold is None:
        raise ValueError("`using` names the shocks that bring `hold` about, but nothing is held.")
    dates = max([steps, *(int(x.dates.max()) + 1 for x in (given, held) if x is not None)])
    path = pt.constant(np.zeros((dates, len(system.all_shocks))))
    if given is not None:
        _check_size(dates * len(given.dates))
        path = _spread(system, given, dates)
    if held is not None:
        free = _instruments(system, held, using, bool(foreseen))
        _check_size(dates * free.shape[1] * max(system.n_states, len(system.all_shocks)))
        gaps = held.values - _simulate(system, path, dates, foreseen)[..., held.dates, held.columns]
        sizes = _holding_shocks(system, held, free, gaps, foreseen)
        path = path + _spread(system, _Cells(free[0], free[1], sizes), dates)
    result = variables.take(_simulate(system, path, dates, foreseen)[..., :steps, :], -1)
    return drop_axes(
        system.broadcast(result, 2), whole_axis("horizon", range(result.type.shape[-2])), variables
    )


def _check_size(count: int) -> None:
    if count > MAX_VALUES:
        raise ValueError(
            f"The scenario takes {count:,} values for each system; the limit is {MAX_VALUES:,}. "
            "Give shocks and held values for fewer dates."
        )
