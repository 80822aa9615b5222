"""Spectra and impulse responses."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_sysprior.plots import layout, sources
from pymc_sysprior.sampling.arguments import count
from pymc_sysprior.statistics.arguments import Selector, as_band, select_axes
from pymc_sysprior.statistics.moments import variance
from pymc_sysprior.statistics.responses import impulse_response
from pymc_sysprior.statistics.spectrum import spectral_density
from pymc_sysprior.systems.base import System

_FREQUENCIES = 240
_BAND = "band of periods"
# A posterior that fills less than one part in so many of its panel cannot be read.
_CROWDED = 5
_REMEDY = "Select with `variable=` or `shock=`, or build the system for fewer members of a batch."


class _Request(NamedTuple):
    """The arguments that the plots of spectra and of responses share."""

    source: sources.Source
    prob: Any
    paths: int
    draws: int
    ax: Any
    label: str | None
    color: Any


def plot_spectrum(
    idata: Any,
    system: System,
    periods: Any = (8, 32),
    *,
    variable: Selector = None,
    shock: Selector = None,
    normalize: bool = False,
    log: bool = True,
    max_period: float | None = None,
    groups: sources.Groups = None,
    prob: Any = (0.68, 0.9),
    paths: int = 0,
    draws: int = 4000,
    ax: Any = None,
    label: str | None = None,
    color: Any = None,
    legend: bool = True,
    random_seed: Any = 0,
    model: pm.Model | None = None,
) -> Any:
    """Plot the median and quantiles of `spectral_density` against the period.

    Draws that are not stationary have no spectrum. The legend gives the share that remains.

    Parameters
    ----------
    idata : InferenceData, DataTree, Mode or None
        A result.
    system : AR, ARMA, VAR or StateSpace
        Built from the model's variables. It need not have had a prior.
    periods : pair of float or None
        The band to shade.
    variable, shock : str, int or list, optional
        As in `spectral_density`. Each variable has a panel.
    normalize : bool
        Divide each draw's spectrum by its variance, which leaves its shape alone to be seen.
    log : bool
        Whether the vertical axis is logarithmic.
    max_period : float, optional
        By default four times the band's longest finite period, and at least 64.
    groups, prob, paths, draws, ax, label, color, legend, random_seed, model
        As in `plot_impulse_response`.

    Returns
    -------
    Axes or ndarray of Axes
        Shaped ``(..., variable)``; the Axes itself for an `AR` or for one named variable.

    Examples
    --------
    >>> with pm.Model():
    ...     cycle = sysprior.AR([pm.Uniform("rho", 0, 0.9)])
    ...     ax = sysprior.plot_spectrum(None, cycle, groups="marginal")
    >>> ax.get_xlabel()
    'Period'
    """
    variables, _ = select_axes(system, variable, shock)
    if periods is not None:
        as_band(periods)
    band = [] if periods is None else np.asarray(periods, dtype=float).tolist()
    edges = [edge for edge in band if np.isfinite(edge)]
    longest = 4 * max([16, *edges]) if max_period is None else max_period
    if not 2 < longest < np.inf:
        raise ValueError(f"`max_period` must be finite and above 2, not {max_period!r}.")
    grid = np.geomspace(2, longest, _FREQUENCIES)
    curves = spectral_density(system, 2 * np.pi / grid, variable=variable, shock=shock)
    if normalize:
        total = variance(system, variable=variable)
        curves = curves / (total[..., None] if variables.dropped else total[..., None, :])
    source = sources.Source("plot_spectrum", idata, groups, model, random_seed)
    request = _Request(source, prob, paths, draws, ax, label, color)
    axes, titles = _draw_fans(request, curves, grid, system, [variables], "stationary")
    for panel, title in zip(axes.flat, titles, strict=True):
        _period_axis(panel, band, longest)
        panel.set_yscale("log" if log else "linear")
        layout.entitle(panel, ", ".join(title[: -1 if system.univariate else None]))
    layout.label_edges(axes, "Period", "Spectral density" + (" / variance" if normalize else ""))
    return layout.finish(axes, legend)


def plot_impulse_response(
    idata: Any,
    system: System,
    horizon: int = 20,
    cumulative: bool = False,
    *,
    variable: Selector = None,
    shock: Selector = None,
    groups: sources.Groups = None,
    prob: Any = (0.68, 0.9),
    paths: int = 0,
    draws: int = 4000,
    ax: Any = None,
    label: str | None = None,
    color: Any = None,
    legend: bool = True,
    random_seed: Any = 0,
    model: pm.Model | None = None,
) -> Any:
    """Plot the median and quantiles of `impulse_response`: variables in rows, shocks in columns.

    Beside the posterior, a prior that is far wider is cut off by the vertical axis.

    Parameters
    ----------
    idata : InferenceData, DataTree, Mode or None
        A result.
    system : AR, ARMA, VAR or StateSpace
        Built from the model's variables. It need not have had a prior.
    horizon, cumulative, variable, shock
        As in `impulse_response`.
    groups : str or list of str, optional
        Among ``"marginal"``, ``"prior"`` (the composite prior) and ``"posterior"``. By default,
        those in the result. A prior that it lacks is drawn from the model.
    prob : float or list of float
        The probability in each band, which is central and pointwise.
    paths : int
        How many single draws to add as thin lines.
    draws : int
        The most draws of a group to use, evenly spaced.
    ax : Axes or array of Axes, optional
    label, color : optional
        Set this run apart from others on the same axes.
    legend : bool
    random_seed : int or numpy.random.Generator
        For the priors that have to be drawn.
    model : pm.Model, optional
        By default, the model in context. Groups that the result holds need none.

    Returns
    -------
    Axes or ndarray of Axes
        Shaped ``(..., variable, shock)``, less the axes that `impulse_response` drops.

    Examples
    --------
    >>> with pm.Model():
    ...     var = sysprior.VAR(pm.Normal("coefs", 0, 0.3, shape=(1, 2, 2)), variables=["y", "p"])
    ...     axes = sysprior.plot_impulse_response(None, var, 8, groups="marginal")
    >>> axes.shape, axes[1, 0].get_title()
    ((2, 2), 'y → p')
    """
    variables, shocks = select_axes(system, variable, shock)
    curves = impulse_response(system, horizon, cumulative, variable=variable, shock=shock)
    source = sources.Source("plot_impulse_response", idata, groups, model, random_seed)
    request = _Request(source, prob, paths, draws, ax, label, color)
    grid = np.arange(int(horizon) + 1)
    axes, titles = _draw_fans(request, curves, grid, system, [variables, shocks], "defined")
    for panel, (*member, row, column) in zip(axes.flat, titles, strict=True):
        layout.entitle(panel, ", ".join(member + [f"{column} → {row}"] * (not system.univariate)))
        panel.axhline(0, color="black", linewidth=0.6, zorder=1)
        panel.set_xmargin(0)
        panel.locator_params(axis="x", integer=True, steps=[1, 2, 4, 5, 10])
    layout.label_edges(axes, "Horizon", "Cumulative response" if cumulative else "Response")
    return layout.finish(axes, legend)


def _draw_fans(
    request: _Request, curves: Any, grid: np.ndarray, system: System, last: list, word: str
) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Draw curves shaped ``(*batch, grid, *last)``; return the axes and each panel's labels.

    ``last`` are the selections along the last axes, and ``word`` says what a finite curve is. For
    responses, the vertical axis keeps the posterior legible beside the priors.
    """
    kept = [x for x in last if not x.dropped]
    levels, limit = layout.probabilities(request.prob), count(request.draws, "draws")
    paths = request.paths and count(request.paths, "paths")
    groups = sources.gather(request.source, [curves])
    values = {}
    for name, draws in groups.items():
        array = np.concatenate(draws.thin(limit).evaluate([curves])[0])
        values[name] = array = np.moveaxis(array, -1 - len(kept), -1)
        shape = array.shape[1:-1]
        if not np.isfinite(array).all(axis=-1).any():
            raise ValueError(
                f"None of the {len(array)} draws in {name!r} is {word}, so there is nothing to "
                "plot. For a system with a unit root, build one of its stationary block."
            )
    batch = sources.batch_labels(curves, shape[: len(shape) - len(kept)], draws)

    axes = layout.panels(request.ax, shape, _REMEDY, request.color)
    for name, style in layout.styles(groups, request.label, request.color, axes.flat[0]).items():
        array = values[name].reshape(len(values[name]), axes.size, len(grid))
        finite = np.isfinite(array).all(axis=-1)
        text = style.label_for(finite.mean(), word)
        for i, panel in enumerate(axes.flat):
            layout.fan(panel, grid, array[finite[:, i], i], levels, paths, style, text)
    if len(last) > 1 and len(groups) > 1 and "posterior" in groups:
        curves_by_panel = values["posterior"].reshape(-1, axes.size, len(grid)).swapaxes(0, 1)
        for panel, rows in zip(axes.flat, curves_by_panel, strict=True):
            _focus(panel, rows[np.isfinite(rows).all(axis=-1)], levels[0])
    long = {name: text.replace("$", r"\$") for name, text in system.long_names.items()}
    names = [[long.get(name, name) for name in x.axis.labels] for x in last]
    return axes, list(itertools.product(*batch, *names))


def _focus(ax: Any, rows: np.ndarray, level: float) -> None:
    """Cut off a prior whose explosive draws would flatten the posterior to a line."""
    if len(rows):
        band = np.quantile(rows, [(1 - level) / 2, (1 + level) / 2], axis=0)
        (bottom, top), low, high = ax.get_ylim(), band.min(initial=0), band.max(initial=0)
        if 0 < _CROWDED * (span := high - low) < top - bottom:
            ax.set_ylim(max(bottom, low - span), min(top, high + span), auto=None)


def _period_axis(ax: Any, band: list[float], longest: float) -> None:
    """Put periods on a logarithmic axis, and shade the band unless it is shaded already."""
    ax.set_xscale("log")
    edges = [edge for edge in band if edge <= longest]
    powers = 2.0 ** np.arange(1, int(np.log2(longest)) + 1, 1 + (longest > 512))
    ticks = edges + [x for x in powers if all(abs(np.log2(x / edge)) > 0.6 for edge in edges)]
    ax.set_xticks(sorted(ticks), [f"{x:g}" for x in sorted(ticks)])
    ax.set_xticks([], minor=True)
    ax.set_xlim(2, longest)
    name = f"{_BAND} {band}"
    if edges and not any(patch.get_gid() == name for patch in ax.patches):
        ax.axvspan(band[0], min(band[1], longest), color="0.92", linewidth=0, zorder=0, gid=name)
