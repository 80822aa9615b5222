"""Stacked bars of what each shock accounts for, by date or by horizon.

The bars are means over the draws, because means add up to the whole and medians do not.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior.draws import Draws, held_groups, parameters_of, read_point
from pymc_sysprior.draws.expressions import function_of
from pymc_sysprior.history.data import read_data
from pymc_sysprior.history.paths import shock_contributions, smoothed
from pymc_sysprior.history.problem import as_switch
from pymc_sysprior.plots import layout, sources
from pymc_sysprior.sampling.arguments import count
from pymc_sysprior.statistics.arguments import Selection, Selector, select, select_axes
from pymc_sysprior.statistics.responses import fevd
from pymc_sysprior.systems.base import System

Shocks = Selector | Mapping[str, Selector]

_OTHER, _BASELINE = "Other shocks", "Start and intercepts"
# Okabe and Ito's colours, ordered so that neighbours differ in lightness too, and then Paul Tol's.
_COLORS = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442",
    "#332288", "#999933", "#882255", "#44AA99", "#DDCC77",
)  # fmt: skip
_GREYS = {_OTHER: "0.6", _BASELINE: "0.85"}
_HATCHES = (None, "////", "....", "xxxx")
# With more bars than this, the gaps between them would show as stripes.
_SPACED_BARS = 60
# The draws that are held at once. One draw of a large model's contributions takes megabytes.
_CHUNK = 32
_REMEDY = "Select with `variable=`, or build the system for fewer members of a batch."


def plot_shock_contributions(
    idata: Any,
    system: System,
    data: Any,
    *,
    variable: Selector = None,
    shock: Shocks = None,
    date: Any = None,
    baseline: bool = False,
    group: str | None = None,
    draws: int = 1000,
    ax: Any = None,
    legend: bool = True,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
    random_seed: Any = 0,
    model: pm.Model | None = None,
) -> Any:
    """Plot the mean of `shock_contributions` as stacked bars, and their sum as a line.

    Parameters
    ----------
    idata : InferenceData, DataTree or None
        A result. A system of plain numbers needs none.
    system, data, initial_mean, initial_cov, shock_scale
        As in `shock_contributions`.
    variable : str, int or list, optional
        Each has a panel. By default all.
    shock : str, int, list or mapping, optional
        The shocks that get a colour, or groups such as ``{"Supply": ["cost", "technology"]}``. The
        others are added up in grey.
    date : optional
        The dates to show, such as ``slice("2000", None)``.
    baseline : bool, default False
        Whether to add a bar for the path that the first state and the intercepts give. The line is
        then the `smoothed` variable, and otherwise its departure from that path.
    group : {"posterior", "prior", "marginal"}, optional
        By default the result's posterior, or else its prior.
    draws : int
        The most draws to use, evenly spaced.
    ax, legend, random_seed, model
        As in `plot_impulse_response`.

    Returns
    -------
    Axes or ndarray of Axes
        Shaped ``(..., variable)``; the Axes itself for an `AR` or for one named variable.

    Examples
    --------
    >>> var = sysprior.VAR([[[0.5, 0.0], [0.3, 0.5]]], variables=["y", "p"])
    >>> data = np.random.default_rng(0).normal(size=(20, 2))
    >>> sysprior.plot_shock_contributions(None, var, data, variable="p").get_title()
    'p'
    """
    variables, _ = select_axes(system, variable, None)
    names, weights = _shock_groups(system, shock)
    dates = read_data(system, data).dates
    rows = np.arange(len(dates)) if date is None else np.unique(labels.locate(dates, date))
    options = {"initial_mean": initial_mean, "initial_cov": initial_cov, "shock_scale": shock_scale}
    options["variable"] = list(variables.positions)
    whole = system.with_all_shocks()
    parts = shock_contributions(whole, data, shock=list(whole.shocks), **options) @ weights
    if as_switch(baseline, "baseline"):
        rest = smoothed(system, data, **options) - parts.sum(axis=-1)
        names, parts = [*names, _BASELINE], pt.concatenate([parts, rest[..., None]], axis=-1)
    source = sources.Source("plot_shock_contributions", idata, group, model, random_seed)
    means, axes = _panels(
        source, draws, pt.swapaxes(parts[..., rows, :, :], -3, -2), system, variables, ax
    )
    dates = labels.as_timestamps(dates[rows])
    for panel, values in zip(axes.flat, means, strict=True):
        if np.isnan(values).all():
            layout.explain_empty(panel, dates.to_numpy())
        text = "Smoothed variable" if baseline else "Sum of the shocks"
        panel.plot(dates, values.sum(axis=-1), color="black", linewidth=1.2, label=text, zorder=3)
        _stack(panel, dates, values, names)
        panel.axhline(0, color="black", linewidth=0.6)
        layout.format_dates(panel, dates)
    return _finish(axes, legend)


def plot_fevd(
    idata: Any,
    system: System,
    horizon: int = 20,
    *,
    variable: Selector = None,
    shock: Shocks = None,
    group: str | None = None,
    draws: int = 4000,
    ax: Any = None,
    legend: bool = True,
    random_seed: Any = 0,
    model: pm.Model | None = None,
) -> Any:
    """Plot the mean of `fevd` as stacked bars: each shock's share, 1 to ``horizon`` periods ahead.

    Parameters
    ----------
    idata, variable, shock, group, draws, ax, legend, random_seed, model
        As in `plot_shock_contributions`.
    system, horizon
        As in `fevd`.

    Returns
    -------
    Axes or ndarray of Axes
        Shaped ``(..., variable)``; the Axes itself for an `AR` or for one named variable.

    Examples
    --------
    >>> var = sysprior.VAR([[[0.5, 0.0], [0.3, 0.5]]], variables=["y", "p"])
    >>> sysprior.plot_fevd(None, var, 8).shape
    (2,)
    """
    from matplotlib.ticker import PercentFormatter

    variables, _ = select_axes(system, variable, None)
    names, weights = _shock_groups(system, shock)
    whole = system.with_all_shocks()
    shares = fevd(whole, horizon, variable=list(variables.positions), shock=list(whole.shocks))
    source = sources.Source("plot_fevd", idata, group, model, random_seed)
    means, axes = _panels(source, draws, shares @ weights, system, variables, ax)
    horizons = pd.RangeIndex(1, means.shape[1] + 1)
    for panel, values in zip(axes.flat, means, strict=True):
        _stack(panel, horizons, values, names)
        layout.format_dates(panel, horizons)
        panel.set_ylim(0, 1)
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    layout.label_edges(axes, "Periods ahead", "Share of variance")
    return _finish(axes, legend)


def _shock_groups(system: System, shock: Shocks) -> tuple[list[str], np.ndarray]:
    """Return the groups' names, and a column for each with a 1 for its shocks."""
    if not isinstance(shock, Mapping):
        shock = {
            system.shocks[i]: i for i in select(shock, system.shocks, "shock", False).positions
        }
    names, weights = list(map(str, shock)), np.zeros((len(system.all_shocks), len(shock)))
    for column, members in enumerate(shock.values()):
        weights[list(select(members, system.shocks, "shock", False).positions), column] = 1
    uses = weights.sum(axis=1)
    if twice := [name for name, used in zip(system.all_shocks, uses, strict=True) if used > 1]:
        raise ValueError(f"`shock` puts {twice} in several groups, so the bars would not add up.")
    if uses.all():
        return names, weights
    return [*names, _OTHER], np.column_stack([weights, 1 - uses])


def _panels(
    source: sources.Source,
    limit: int,
    parts: TensorVariable,
    system: System,
    variables: Selection,
    ax: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of ``(..., variable, bar, part)`` for each panel, and the titled axes."""
    total, used, drawn, draws = _sums(source, limit, parts)
    shape = total.shape[: -3 if variables.dropped else -2]
    layout.check_panels(ax, shape, _REMEDY)
    if not used.any():
        raise ValueError(
            "The decomposition is NaN at every draw, so there is nothing to plot. The system has "
            "no unique stable solution there, or its shocks cannot produce the data."
        )
    batch = sources.batch_labels(parts, total.shape[:-3], draws)
    titles = itertools.product(*batch, [system.variables[i] for i in variables.positions])
    means = np.where(used > 0, total / np.maximum(used, 1), np.nan).reshape(-1, *total.shape[-2:])
    axes = layout.panels(ax, shape)
    for panel, title, share in zip(axes.flat, titles, used.max(axis=-2).flat, strict=True):
        text = ", ".join(title[: -1 if system.univariate else None])
        panel.set_title(layout.Style(text, None, "").label_for(share / drawn), fontsize="medium")
    return means, axes


def _sums(source: sources.Source, limit: int, parts: TensorVariable) -> tuple[Any, Any, int, Draws]:
    """Return each bar's sum over the draws at which it exists, their number, and that of all."""
    group, limit = source.groups, count(limit, "draws")
    if not (group is None or isinstance(group, str)):
        raise ValueError(f"`group` must be one of {list(sources.GROUPS)}, not {group!r}.")
    draws: Any = read_point(None, None)
    if parameters_of([parts], None):
        group = group or (None if source.idata is None else held_groups(source.idata)[0])
        [draws] = sources.gather(source._replace(groups=group), [parts]).values()
    function, arrays = function_of([parts], draws.thin(limit).dataset, draws.model)
    total, used, drawn = 0, 0, len(arrays[0])
    for start in range(0, drawn, _CHUNK):
        [values] = function(*(x[start : start + _CHUNK] for x in arrays))
        finite = np.isfinite(values).all(axis=-1, keepdims=True)
        total, used = total + np.where(finite, values, 0).sum(axis=0), used + finite.sum(axis=0)
    return total, used, drawn, draws


def _stack(ax: Any, dates: pd.Index, values: np.ndarray, names: Sequence[str]) -> None:
    """Pile positive parts up from zero, and negative ones down."""
    from matplotlib.dates import date2num

    x = date2num(dates) if isinstance(dates, pd.DatetimeIndex) else dates.to_numpy(float)
    gaps = np.diff(x) if len(x) > 1 else np.ones(1)
    # Months and quarters differ in length, but dates that were picked leave real gaps.
    widths = np.minimum(np.append(gaps, gaps[-1]), 1.1 * gaps.min())
    widths = widths if len(x) > _SPACED_BARS else np.full(len(x), 0.85 * gaps.min())
    values = np.nan_to_num(values)
    above, below = np.zeros(len(x)), np.zeros(len(x))
    for position, (name, heights) in enumerate(zip(names, values.T, strict=True)):
        turn, index = divmod(position, len(_COLORS))
        style = {"color": _GREYS.get(name, _COLORS[index]), "hatch": _HATCHES[turn % len(_HATCHES)]}
        bottom, left = np.where(heights >= 0, above, below), x - widths.min() / 2
        bars = ax.bar(left, heights, widths, bottom, align="edge", linewidth=0, label=name, **style)
        for bar in bars:
            # Or the axis would end at the foot of the outermost bar, with no margin.
            bar.sticky_edges.y.clear()
        above, below = above + np.maximum(heights, 0), below + np.minimum(heights, 0)


def _finish(axes: np.ndarray, legend: bool) -> Any:
    """Put the legend beside a single panel, since the bars leave no room in it."""
    if legend and axes.size == 1:
        axes.flat[0].legend(
            frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
        )
    return layout.finish(axes, legend and axes.size > 1)
