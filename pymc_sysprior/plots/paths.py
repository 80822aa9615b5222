"""Fan charts over history and forecast."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws.group import resample_indices
from pymc_sysprior.plots import layout
from pymc_sysprior.sampling.arguments import count

_ARRAYS = {"variable": "variables", "state": "states", "shock": "shocks"}
_REMEDY = "Name the variables to plot."
_FUTURE = "dates after the data"
# The arrays of `sample_paths` that are drawn over the paths, with their names and looks.
_MARKS: dict[str, tuple[str, dict[str, Any]]] = {
    "data": ("Data", {"linewidth": 1.6, "marker": "o", "markersize": 3}),
    "assumed": ("Assumed", {"linestyle": "none", "marker": "o", "markersize": 5, "mfc": "white"}),
    "lower": ("Floor", {"linestyle": ":", "linewidth": 1.4}),
}


class _Panel(NamedTuple):
    """The draws that have a path, as rows, their share of all, and what is drawn over them."""

    title: str
    time: xr.DataArray
    rows: np.ndarray
    share: float
    marks: dict[str, xr.DataArray]


def plot_paths(
    paths: xr.Dataset | xr.DataArray | dict[str, Any],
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

    Values that were assumed are circles, and a floor is a dotted line.

    Parameters
    ----------
    paths : Dataset, DataArray or dict
        The result of `sample_paths`; or any draws with a dimension ``time``, such as
        ``paths["variables"].diff("time")`` or `evaluate` of `smoothed`. In a dict by label, the
        first is the baseline, and the medians of the others are drawn beside it.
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
    runs = dict(paths) if isinstance(paths, dict) else {label: paths}
    asked = {"variable": variable, "state": state, "shock": shock}
    asked = {kind: x for kind, x in asked.items() if x is not None}
    if not runs or (isinstance(paths, dict) and label is not None):
        raise ValueError("A dict of `paths` needs a baseline, and its keys take `label`'s place.")
    panels = {name: _panels(run, asked, date) for name, run in runs.items()}
    first = next(iter(panels.values()))
    if any([x.title for x in own] != [x.title for x in first] for own in panels.values()):
        raise ValueError(f"The alternatives in `paths` have different variables. {_REMEDY}")

    single = len(first) == 1 and not any(np.ndim(x) for x in asked.values())
    axes = layout.panels(ax, () if single else (len(first),), _REMEDY, color)
    for position, (name, own) in enumerate(panels.items()):
        # An alternative is its median alone, which leaves the baseline's bands legible.
        text = name if position or name is None or len(runs) == 1 else None
        style = layout.styles({"posterior": None}, text, None if position else color, axes.flat[0])
        line = replace(style["posterior"], linestyle="--" if position else "-")
        line = replace(line, label=str(name or ("Median" if len(own[0].rows) > 1 else "Path")))
        for one, panel in zip(axes.flat, own, strict=True):
            _draw(one, panel, [] if position else levels, 0 if position else lines, line)
        if not position:
            bands = levels if label is None and len(first[0].rows) > 1 else [], line.color
    _add_keys(axes, *bands)
    return layout.finish(axes, legend)


def _panels(paths: Any, asked: dict[str, Any], date: Any) -> list[_Panel]:
    """Return a panel for each series that was asked for, and each member of a batch."""
    if not isinstance(paths, xr.Dataset | xr.DataArray) or "time" not in paths.dims:
        raise TypeError(
            "`paths` must be the result of `sample_paths`, a DataArray of draws with a dimension "
            f"'time', or a dict of those; got {type(paths).__name__}."
        )
    panels = []
    for name, draws, marks in _choose(layout.at_dates(paths, date), asked):
        for at in layout.members(draws, but=(*SAMPLE_DIMS, "time", "sample")):
            one = draws.isel(at)
            title = ", ".join(filter(None, [layout.title(one, at), name]))
            own = {key: x.isel(at, missing_dims="ignore") for key, x in marks.items()}
            panels.append(_Panel(title, one["time"], *_complete_rows(one), own))
    if not any(panel.share for panel in panels):
        raise ValueError(
            f"No draw of {panels[0].title or 'the paths'!r} is finite, so there is nothing to "
            "plot. The data say nothing about the level of a unit root that no observed variable "
            "has."
        )
    return panels


def _choose(paths: xr.Dataset | xr.DataArray, asked: dict[str, Any]) -> list[tuple[str, Any, dict]]:
    """Return the title, the draws and the marks of each series that was asked for, in order."""
    if isinstance(paths, xr.DataArray):
        arrays, marks = {kind: paths for kind in _ARRAYS if kind in paths.coords}, {}
        if not asked:
            named = layout.title(paths, [kind for kind in arrays if paths[kind].ndim == 0])
            return [(named or ("" if arrays else str(paths.name or "")), paths, {})]
    else:
        arrays = {kind: paths[key] for kind, key in _ARRAYS.items() if key in paths}
        marks = {key: paths[key] for key in _MARKS if key in paths}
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
            own = {key: x.sel(at) for key, x in marks.items() if found == "variable"}
            title = layout.title(draws := arrays[found].sel(at), [found])
            chosen.append(
                (f"{title} shock" if found == "shock" and title == name else title, draws, own)
            )
    if not chosen:
        raise ValueError(f"There is nothing to plot. {_REMEDY}")
    return chosen


def _complete_rows(draws: xr.DataArray) -> tuple[np.ndarray, float]:
    """Return the draws that have a path, as rows of equal weight, and their share."""
    draws = draws.transpose(..., "time")
    rows = draws.to_numpy().reshape(-1, draws.sizes["time"]).astype(float)
    if "log_weights" in draws.coords:
        weights = draws["log_weights"].transpose(*draws.dims[:-1]).to_numpy()
        rows = rows[resample_indices(weights, len(rows))]
    finite = np.isfinite(rows)
    complete = finite[:, finite.any(axis=0)].all(axis=1) & finite.any()
    return rows[complete], float(complete.mean())


def _draw(ax: Any, panel: _Panel, levels: list[float], lines: int, style: layout.Style) -> None:
    """Draw one run in one panel. What all runs share is drawn once."""
    x, rows, drawn = panel.time.to_numpy(), panel.rows, {a.get_gid() for a in ax.get_children()}
    if panel.share:
        layout.fan(ax, x, rows, levels, lines, style, style.label_for(panel.share))
    else:
        layout.explain_empty(ax, x)
    future = panel.time["future"].to_numpy() if "future" in panel.time.coords else np.zeros(0, bool)
    if future.any() and not future.all() and _FUTURE not in drawn:
        ax.axvspan(x[~future][-1], x[-1], color="0.95", linewidth=0, zorder=0, gid=_FUTURE)
    for key, values in panel.marks.items():
        name, look = _MARKS[key]
        if values.isnull().all() or (key == "data" and name in drawn):
            continue
        seen = np.pad(values.notnull().to_numpy(), 1)
        # An observation that has no neighbour is no part of a line, and needs a dot.
        alone = (
            {"markevery": (seen[1:-1] & ~seen[:-2] & ~seen[2:]).tolist()} if key == "data" else {}
        )
        look = look | ({"markeredgecolor": style.color} if key == "assumed" else alone)
        ax.plot(x, values.to_numpy(), color="black", zorder=4, gid=name, **look)
    if rows.size and np.nanmin(median := np.median(rows, axis=0)) < 0 < np.nanmax(median):
        ax.axhline(0, color="black", linewidth=0.6, zorder=1)
    layout.entitle(ax, panel.title)
    layout.format_dates(ax, panel.time.to_index())


def _add_keys(axes: np.ndarray, levels: list[float], color: Any) -> None:
    """Put the legend's entries for the bands and the marks on the first panel, which it reads."""
    first, drawn = axes.flat[0], {line.get_gid() for ax in axes.flat for line in ax.get_lines()}
    present = first.get_legend_handles_labels()[1]
    for depth, level in reversed(list(enumerate(levels, 1))):
        if (text := f"{100 * level:g}% band") not in present:
            alpha = 1 - (1 - layout.OPACITY) ** depth
            first.fill_between([], [], [], color=color, alpha=alpha, linewidth=0, label=text)
    for name, look in _MARKS.values():
        if name in drawn and name not in present:
            first.plot([], [], color="black", label=name, **look)
