"""Fan charts over history and forecast."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_sysprior import labels
from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws.group import resample_indices
from pymc_sysprior.plots import layout
from pymc_sysprior.sampling.arguments import count

_ARRAYS = {"variable": "variables", "state": "states", "shock": "shocks"}
_REMEDY = "Name the variables to plot."
_DATA, _FUTURE = "Data", "dates after the data"


class _Series(NamedTuple):
    """Draws with time and any axes of a batch, and the observations if there are any."""

    title: str
    draws: xr.DataArray
    data: xr.DataArray | None = None


def plot_paths(
    paths: xr.Dataset | xr.DataArray,
    variable: Any = None,
    *,
    state: Any = None,
    shock: Any = None,
    date: Any = None,
    prob: Any = (0.68, 0.9),
    lines: int = 0,
    ax: Any = None,
    label: str | None = None,
    color: Any = None,
    legend: bool = True,
) -> Any:
    """Plot the median and quantiles of paths against the date, with the data in black.

    Parameters
    ----------
    paths : Dataset or DataArray
        The result of `sample_paths`; or any draws with a dimension ``time``, such as
        ``paths["variables"].diff("time")`` or `evaluate` of `smoothed`.
    variable : str or list of str, optional
        Each has a panel. A name that is no variable's is looked up among the states, and then among
        the shocks. By default all variables.
    state, shock : str or list of str, optional
        For states and shocks that have a variable's name.
    date : optional
        The dates to show, such as ``slice("2000", None)``.
    prob : float or list of float
        The probability in each band, which is central and pointwise.
    lines : int
        How many single paths to add as thin lines.
    ax : Axes or array of Axes, optional
    label, color : optional
        Set this run apart from others on the same axes.
    legend : bool

    Returns
    -------
    Axes or ndarray of Axes
        The Axes itself for one name.

    Examples
    --------
    >>> with pm.Model():
    ...     walk = sysprior.StateSpace([[1.0]], [[pm.HalfNormal("sd")]], variables=["level"])
    ...     _ = sysprior.likelihood("y", walk, [1.0, np.nan, 3.0])
    ...     idata = sysprior.sample_prior_predictive(50, random_seed=1)
    ...     paths = sysprior.sample_paths(idata, horizon=2, group="prior", random_seed=1)
    >>> sysprior.plot_paths(paths, "level").get_title()
    'level'
    """
    levels, lines = layout.probabilities(prob), lines and count(lines, "lines")
    layout.check_color(color)
    if not isinstance(paths, xr.Dataset | xr.DataArray) or "time" not in paths.dims:
        raise TypeError(
            "`paths` must be the result of `sample_paths`, or a DataArray of draws with a "
            f"dimension 'time'; got {type(paths).__name__}."
        )
    if date is not None:
        rows = labels.locate(
            labels.with_calendar(paths.get_index("time"), paths["time"].attrs), date
        )
        paths = paths.isel(time=np.unique(rows))
    asked = {"variable": variable, "state": state, "shock": shock}
    chosen = _choose(paths, {kind: x for kind, x in asked.items() if x is not None})
    panels = [panel for series in chosen for panel in _members(series)]
    single = len(panels) == 1 and not any(np.ndim(x) for x in asked.values())
    layout.check_panels(ax, () if single else (len(panels),), _REMEDY)
    rows_of = [_complete_rows(panel) for panel in panels]
    if not any(share for _, share in rows_of):
        raise ValueError(
            f"No draw of {panels[0].title or 'the paths'!r} is finite, so there is nothing to "
            "plot. The data say nothing about the level of a unit root that no observed variable "
            "has."
        )

    axes = layout.panels(ax, () if single else (len(panels),))
    style = layout.styles(["posterior"], label, color, axes.flat[0])["posterior"]
    style = replace(style, label=label or "Median")
    dates = paths.get_index("time")
    x = dates.to_numpy()
    for one, panel, (rows, share) in zip(axes.flat, panels, rows_of, strict=True):
        if share:
            layout.fan(one, x, rows, levels, lines, style, style.label_for(share))
        else:
            layout.explain_empty(one, x)
        _mark_future(one, x, paths)
        _draw_data(one, x, panel.data)
        if rows.size and np.nanmin(median := np.median(rows, axis=0)) < 0 < np.nanmax(median):
            one.axhline(0, color="black", linewidth=0.6, zorder=1)
        one.set_title(panel.title, fontsize="medium")
        layout.format_dates(one, dates)
    _add_keys(axes, x, [] if label else levels, style.color)
    return layout.finish(axes, legend)


def _choose(paths: xr.Dataset | xr.DataArray, asked: dict[str, Any]) -> list[_Series]:
    """Return the series that were asked for, in order."""
    if isinstance(paths, xr.DataArray):
        arrays, data = {kind: paths for kind in _ARRAYS if kind in paths.coords}, None
        if not asked:
            named = [str(paths[kind].item()) for kind in arrays if paths[kind].ndim == 0]
            return [_Series(", ".join(named) or ("" if arrays else str(paths.name or "")), paths)]
    else:
        arrays = {kind: paths[key] for kind, key in _ARRAYS.items() if key in paths}
        data = paths.get("data")
    known = {kind: np.atleast_1d(array[kind]).tolist() for kind, array in arrays.items()}
    chosen = []
    for kind, names in (asked or {"variable": known.get("variable", [])}).items():
        for name in np.atleast_1d(np.asarray(names, dtype=object)):
            kinds = list(_ARRAYS) if kind == "variable" else [kind]
            found = next((x for x in kinds if name in known.get(x, ())), None)
            if found is None:
                listing = "; ".join(f"{x}s {names}" for x, names in known.items()) or "no names"
                raise ValueError(f"The paths have no {kind} {name!r}. They have {listing}.")
            at = {found: name} if found in arrays[found].dims else {}
            seen = data.sel(at) if data is not None and found == "variable" else None
            title = f"{name} shock" if found == "shock" else str(name)
            chosen.append(_Series(title, arrays[found].sel(at), seen))
    if not chosen:
        raise ValueError(f"There is nothing to plot. {_REMEDY}")
    return chosen


def _members(series: _Series) -> list[_Series]:
    """Split a series along any further dimensions."""
    draws = series.draws
    dims = [dim for dim in draws.dims if dim not in (*SAMPLE_DIMS, "time", "sample")]
    members = []
    for index in itertools.product(*(range(draws.sizes[dim]) for dim in dims)):
        at = dict(zip(dims, index, strict=True))
        parts = [*(str(draws.get_index(dim)[i]) for dim, i in at.items()), series.title]
        data = None if series.data is None else series.data.isel(at)
        members.append(_Series(", ".join(filter(None, parts)), draws.isel(at), data))
    return members


def _complete_rows(series: _Series) -> tuple[np.ndarray, float]:
    """Return the draws that have a path, as rows of equal weight, and their share."""
    draws = series.draws.transpose(..., "time")
    rows = draws.to_numpy().reshape(-1, draws.sizes["time"]).astype(float)
    if "log_weights" in draws.coords:
        weights = draws["log_weights"].transpose(*draws.dims[:-1]).to_numpy()
        rows = rows[resample_indices(weights, len(rows))]
    finite = np.isfinite(rows)
    complete = finite[:, finite.any(axis=0)].all(axis=1) & finite.any()
    return rows[complete], float(complete.mean())


def _mark_future(ax: Any, x: np.ndarray, paths: xr.Dataset | xr.DataArray) -> None:
    future = paths["future"].to_numpy() if "future" in paths.coords else np.zeros(0, bool)
    if future.any() and not future.all() and all(p.get_gid() != _FUTURE for p in ax.patches):
        ax.axvspan(x[~future][-1], x[-1], color="0.95", linewidth=0, zorder=0, gid=_FUTURE)


def _draw_data(ax: Any, x: np.ndarray, data: xr.DataArray | None) -> None:
    """Draw the observations once, with a dot for each that has no neighbour."""
    if data is None or data.isnull().all() or _has_data(ax):
        return
    seen = np.pad(data.notnull().to_numpy(), 1)
    alone = (seen[1:-1] & ~seen[:-2] & ~seen[2:]).tolist()
    style = {"color": "black", "linewidth": 1.6, "markersize": 3, "zorder": 4, "gid": _DATA}
    ax.plot(x, data.to_numpy(), marker="o", markevery=alone, **style)


def _has_data(ax: Any) -> bool:
    return any(line.get_gid() == _DATA for line in ax.get_lines())


def _add_keys(axes: np.ndarray, x: np.ndarray, levels: list[float], color: Any) -> None:
    """Put the legend's entries for the bands and the data on the first panel, which it reads."""
    first = axes.flat[0]
    present = first.get_legend_handles_labels()[1]
    for depth, level in reversed(list(enumerate(levels, 1))):
        if (text := f"{100 * level:g}% band") not in present:
            alpha = 1 - (1 - layout.OPACITY) ** depth
            first.fill_between(x[:0], [], [], color=color, alpha=alpha, linewidth=0, label=text)
    if _DATA not in present and any(map(_has_data, axes.flat)):
        first.plot(x[:0], [], color="black", linewidth=1.6, label=_DATA)
