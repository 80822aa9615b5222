"""Stacked bars of what each shock or source of news accounts for, by date or by horizon.

The bars are means over the draws, because means add up to the whole and medians do not.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws import parameters_of
from pymc_sysprior.draws.expressions import function_of
from pymc_sysprior.estimation.statistic import labelled
from pymc_sysprior.history.paths import shock_contributions
from pymc_sysprior.history.problem import as_switch
from pymc_sysprior.plots import layout, sources
from pymc_sysprior.sampling.arguments import count
from pymc_sysprior.statistics.arguments import Selector, is_list, select, select_axes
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
    system: System | TensorVariable,
    data: Any = None,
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
    """Plot the mean of `shock_contributions` or of a `revision` as stacked bars, and their sum.

    Parameters
    ----------
    idata : InferenceData, DataTree, Mode or None
        A result. A system of plain numbers needs none.
    system, data, initial_mean, initial_cov, shock_scale
        As in `shock_contributions`. In place of them all, pass the tensor that `revision` or
        `shock_contributions` returns, which may go on over a forecast with assumptions.
    variable : str, int or list, optional
        Each has a panel. By default all.
    shock : str, int, list or mapping, optional
        The shocks or sources that get a colour, or groups such as ``{"Supply": ["cost", "tfp"]}``.
        The others are added up in grey.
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
    options = {"initial_mean": initial_mean, "initial_cov": initial_cov, "shock_scale": shock_scale}
    if isinstance(system, Variable):
        if baseline or any(x is not None for x in (data, *options.values())):
            raise TypeError(
                "A decomposition is plotted as it is. Give the data and options to the function "
                "that computes it, with `initial=True` in place of `baseline`."
            )
        request = _Request(system, None, variable, shock)
    else:
        options["initial"] = as_switch(baseline, "baseline")
        request = _of_system(shock_contributions, system, data, variable, shock, **options)
    source = sources.Source("plot_shock_contributions", idata, group, model, random_seed)
    axes, dates, means = _draw_bars(request, source, draws, date, ax)
    text = "Smoothed variable" if baseline else "Sum of the shocks" if data is not None else "Sum"
    for panel, values in zip(axes.flat, means, strict=True):
        if np.isnan(values).all():
            layout.explain_empty(panel, dates.to_numpy())
        panel.plot(dates, values.sum(axis=-1), color="black", linewidth=1.2, label=text, zorder=3)
        panel.axhline(0, color="black", linewidth=0.6)
    return layout.finish(axes, legend, beside=True)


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

    request = _of_system(fevd, system, horizon, variable, shock)
    source = sources.Source("plot_fevd", idata, group, model, random_seed)
    axes, *_ = _draw_bars(request, source, draws, None, ax)
    for panel in axes.flat:
        panel.set_ylim(0, 1)
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    layout.label_edges(axes, "Periods ahead", "Share of variance")
    return layout.finish(axes, legend, beside=True)


class _Request(NamedTuple):
    """A decomposition, whose last axis has the parts, and what to show of it."""

    parts: TensorVariable
    system: System | None
    variable: Selector
    shock: Shocks


def _of_system(
    statistic: Any, system: System, second: Any, variable: Selector, shock: Shocks, **options: Any
) -> _Request:
    """Decompose the chosen variables by all shocks, those without names too."""
    positions, whole = select_axes(system, variable, None)[0].positions, system.with_all_shocks()
    parts = statistic(whole, second, variable=list(positions), shock=list(whole.shocks), **options)
    single = system.univariate if variable is None else not is_list(variable)
    return _Request(parts, system, 0 if single else None, shock)


def _draw_bars(
    request: _Request, source: sources.Source, limit: int, date: Any, ax: Any
) -> tuple[np.ndarray, pd.Index, np.ndarray]:
    """Draw the bars; return the axes, the bars' dates or horizons, and each panel's means."""
    total, used = _sums(source, limit, request.parts)
    along = next((x for x in ("time", "horizon") if x in total.dims), None)
    if along is None or total.dims[-1] not in ("shock", "source"):
        raise TypeError(
            "Pass a system and its data, or the result of `revision` or `shock_contributions` "
            f"with its dates and all of its parts. This tensor has the axes {total.dims}."
        )
    both = layout.at_dates(xr.Dataset({"mean": total / used, "share": used}), date)
    if request.variable is not None:
        chosen = select(request.variable, tuple(both.indexes.get("variable", ())), "variable", True)
        both = both.isel(variable=chosen.positions[0] if chosen.dropped else list(chosen.positions))
    if not both["share"].any():
        raise ValueError(
            "The decomposition is NaN at every draw, so there is nothing to plot. The system has "
            "no unique stable solution there, or its shocks cannot produce the data."
        )
    names, weights = _groups(total[total.dims[-1]], request)
    shares = both["share"].max(along)
    axes, dates = layout.panels(ax, shares.shape, _REMEDY), both.get_index(along)
    means = both["mean"].transpose(*shares.dims, along, ...).to_numpy() @ weights
    means = means.reshape(axes.size, len(dates), -1)
    named = "variable" in shares.coords and not getattr(request.system, "univariate", False)
    for panel, values, at in zip(axes.flat, means, layout.members(shares), strict=True):
        title = layout.title(
            shares.isel(at), [*(x for x in at if x != "variable"), *["variable"] * named]
        )
        layout.entitle(panel, layout.with_share(title, float(shares.isel(at))))
        _stack(panel, dates, values, names)
        layout.format_dates(panel, dates)
    return axes, dates, means


def _groups(parts: xr.DataArray, request: _Request) -> tuple[list[str], np.ndarray]:
    """Return the name of each colour, and a column for each with a 1 for its parts."""
    every, shock = parts.to_numpy().tolist(), request.shock
    start = parts.name == "shock" and every[-1] == "initial"
    known = tuple(every[: len(every) - start]) if request.system is None else request.system.shocks
    if not isinstance(shock, Mapping):
        positions = select(shock, known, str(parts.name), False).positions
        groups: list = [(layout.title(parts[i], [parts.name]), i) for i in positions]
    else:
        groups = [(str(name), members) for name, members in shock.items()]
    weights = np.zeros((len(every), len(groups) + 2))
    for column, (_, members) in enumerate(groups):
        weights[list(select(members, known, str(parts.name), False).positions), column] = 1
    if twice := [name for name, used in zip(every, weights.sum(axis=1), strict=True) if used > 1]:
        raise ValueError(f"`shock` puts {twice} in several groups, so the bars would not add up.")
    weights[-1, -1] = start and len(known) < len(every)
    weights[:, -2] = 1 - weights.sum(axis=1)
    names, kept = [*(name for name, _ in groups), _OTHER, _BASELINE], weights.any(axis=0)
    return list(itertools.compress(names, kept)), weights[:, kept]


def _sums(source: sources.Source, limit: int, parts: TensorVariable) -> list[xr.DataArray]:
    """Return the parts' sum over the draws at which a bar exists, and their share, per draw."""
    group, limit = source.groups, count(limit, "draws")
    if not (group is None or isinstance(group, str)):
        raise ValueError(f"`group` must be one of {list(sources.GROUPS)}, not {group!r}.")
    if not parameters_of([parts], None):
        source, group = source._replace(idata=None), None
    group = group or next(iter(sources.held(source.idata, [parts])), None)
    [draws] = sources.gather(source._replace(groups=group), [parts]).values()
    function, arrays = function_of([parts], draws.thin(limit).dataset, draws.model)
    total, used, drawn = np.zeros(()), np.zeros(()), len(arrays[0])
    for start in range(0, drawn, _CHUNK):
        [values] = function(*(x[start : start + _CHUNK] for x in arrays))
        finite = np.isfinite(values).all(axis=-1, keepdims=True)
        total, used = total + np.where(finite, values, 0).sum(axis=0), used + finite.sum(axis=0)
    one = replace(draws, dataset=draws.dataset.isel(chain=[0], draw=[0]))
    sums = labelled(total[None, None] / drawn, parts, one)[0, 0].drop_vars(SAMPLE_DIMS)
    return [sums, sums[..., 0].drop_vars(sums.dims[-1:]).copy(data=np.squeeze(used, -1) / drawn)]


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
