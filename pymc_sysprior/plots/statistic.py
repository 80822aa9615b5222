"""The densities of a statistic, from the stated one to the posterior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.models import current_model
from pymc_sysprior.checks.stated import Stated, stated_elements
from pymc_sysprior.draws import Draws, element_labels, flat, optional_model
from pymc_sysprior.draws.expressions import base_name
from pymc_sysprior.estimation.statistic import labelled
from pymc_sysprior.evidence.smoothing import weighted_density
from pymc_sysprior.plots import layout, sources
from pymc_sysprior.plots.layout import Style
from pymc_sysprior.priors.terms import SystemPrior, model_terms

_GROUPS = ("stated", *sources.GROUPS)
_POINTS = 400


def plot_statistic(
    idata: Any,
    statistic: Any,
    *,
    groups: sources.Groups = None,
    coords: Mapping[str, Any] | None = None,
    limits: tuple[float, float] | None = None,
    smoothing: float = 1.5,
    ax: Any = None,
    label: str | None = None,
    color: Any = None,
    legend: bool = True,
    random_seed: Any = 0,
    model: pm.Model | None = None,
) -> Any:
    """Plot a statistic as stated, under the marginal and the composite prior, and a posteriori.

    Draws at which the statistic is NaN are left out, and the legend gives the share that remains.
    Bounds stated without a density are vertical lines. Whole numbers and booleans are shown as
    probabilities.

    Parameters
    ----------
    idata : InferenceData, DataTree, Mode or None
        A result. A composite prior that it lacks is drawn from the model.
    statistic : str or tensor
        A variable's name, an element such as ``"phi[0]"``, or any tensor built from the model's
        variables. It need not have had a prior.
    groups : str or list of str, optional
        Among ``"stated"``, ``"marginal"``, ``"prior"`` (the composite prior) and ``"posterior"``.
        By default, all that exist; without a model, those in the result.
    coords : dict, optional
        Selects elements by label. Each element has a panel.
    limits : (low, high), optional
        The range shown. By default the far tails of the marginal prior are cut off.
    smoothing : float
        Multiplies the bandwidth of `weighted_density`.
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
        Shaped like the statistic.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x")
    ...     _ = sysprior.potential("square", x**2, pm.Gamma.dist(4, 2))
    ...     ax = sysprior.plot_statistic(None, "square")
    >>> ax.get_legend_handles_labels()[1]
    ['Stated', 'Marginal prior', 'Composite prior']
    """
    names = sources.group_names(groups, _GROUPS, _GROUPS)
    if groups is not None and "stated" in names:
        model = current_model(model, "plot_statistic")
    if not 0 < smoothing < np.inf:
        raise ValueError(f"`smoothing` must be positive, not {smoothing!r}.")
    if limits is not None and not (np.shape(limits) == (2,) and 0 < np.diff(limits)[0] < np.inf):
        raise ValueError(f"`limits` must be a finite (low, high), not {limits!r}.")
    prior = _system_prior(statistic, optional_model(model, "plot_statistic"))
    if groups is not None and "stated" in names and prior is None:
        raise ValueError("Nothing is stated for that statistic. Leave 'stated' out of `groups`.")

    # The stated density alone still needs some values of the statistic to start from.
    wanted = [name for name in names if name != "stated"]
    wanted = wanted or (["prior"] if idata is None else sources.held(idata, [])[-1:])
    chosen = None if groups is None else wanted
    source = sources.Source("plot_statistic", idata, chosen, model, random_seed)
    draws = sources.gather(source, [statistic], all_by_default=True)
    values = {name: _select(_values(x, statistic, prior), coords) for name, x in draws.items()}
    template = list(values.values())[-1]
    stated: list[Stated | None] = [None] * len(element_labels(template))
    if prior is not None and "stated" in names:
        stated = _stated(prior, list(draws.values())[-1], statistic, coords)
        if groups is not None and not any(map(_can_be_shown, stated)):
            raise ValueError(f"The stated distribution is not defined: {stated[0].reason}.")  # type: ignore[union-attr]

    axes = layout.panels(ax, template.shape[2:], "Select elements with `coords`.", color)
    shown = [name for name in names if name in values or (name == "stated" and any(stated))]
    styles = layout.styles({name: draws.get(name) for name in shown}, label, color, axes.flat[0])
    columns = {n: flat(x).reshape(-1, axes.size) for n, x in values.items() if n in names}
    for i, (panel, text) in enumerate(zip(axes.flat, element_labels(template), strict=True)):
        own = {name: x[:, i] for name, x in columns.items()}
        _draw(panel, own, stated[i], styles, limits, smoothing)
        panel.set_xlabel(sources.long_label(text, draws))
        # Above the curves there is room for the legend.
        panel.set_ymargin(0.07 * len(styles) if legend and axes.size == 1 else 0.05)
    return layout.finish(axes, legend)


def _system_prior(statistic: Any, model: pm.Model | None) -> SystemPrior | None:
    if model is None:
        return None
    for prior in model_terms(model).system:
        if isinstance(statistic, str):
            found = base_name(statistic, model.named_vars) == prior.name
        else:
            found = statistic is prior.statistic or getattr(statistic, "name", 0) == prior.name
        if found and prior.statistic is not None:
            return prior
    return None


def _values(draws: Draws, statistic: Any, prior: SystemPrior | None) -> xr.DataArray:
    """Return the draws. A tensor that the model does not record brings its own labels."""
    values = draws.values_of(statistic)
    if prior is not None or not isinstance(statistic, Variable) or values.name in draws.dataset:
        return values
    return labelled(values.to_numpy(), statistic, draws)


def _select(values: xr.DataArray, coords: Mapping[str, Any] | None) -> xr.DataArray:
    if not coords:
        return values
    # An axis that has labels of its own can still be selected by position.
    for axis, dim in enumerate(values.dims[2:]):
        if (plain := f"{values.name}_dim_{axis}") in coords and plain != dim:
            values = values.rename({dim: plain}).assign_coords({plain: range(values.sizes[dim])})
    own = {dim: values[dim].to_numpy().tolist()[:20] for dim in values.dims[2:]}
    try:
        if set(coords) <= set(own):
            kept = values.sel({dim: np.atleast_1d(at) for dim, at in coords.items()})
            if all(np.ndim(at) == 0 for at in coords.values()) and kept[0, 0].size == 1:
                return values.sel(coords).rename(element_labels(kept)[0])
            return kept
    except KeyError:
        pass
    raise ValueError(f"`coords` {dict(coords)} selects no element. The statistic has {own}.")


def _stated(prior: SystemPrior, draws: Draws, statistic: Any, coords: Any) -> list:
    """Return what is stated for the elements that are shown."""
    whole = draws.values_of(prior.name)
    elements = stated_elements(prior, flat(whole), draws.model)
    first = whole[:1, :1]
    positions = first.copy(data=np.arange(first.size).reshape(first.shape)).to_dataset()
    name = statistic if isinstance(statistic, str) else prior.name
    chosen = Draws(positions, None, "stated").values_of(name)
    return [elements[i] for i in _select(chosen, coords).to_numpy().ravel()]


def _bounds(stated: Stated | None) -> list[float]:
    if stated is None or stated.table is not None or not stated.bounds_only:
        return []
    return [bound for bound in (stated.lower, stated.upper) if np.isfinite(bound)]


def _can_be_shown(stated: Stated | None) -> bool:
    return stated is not None and (stated.table is not None or bool(_bounds(stated)))


def _window(draws: dict[str, np.ndarray], stated: Stated | None) -> tuple[float, float]:
    """Cover all groups but the marginal prior, and of that as much as leaves the others legible."""

    def span(low: float, first: float, third: float, high: float) -> list[float]:
        fence = 4 * (third - first) or np.inf
        return [max(low, first - fence), min(high, third + fence)]

    levels = [0.001, 0.25, 0.75, 0.999]
    spans = {name: span(*np.quantile(x, levels)) for name, x in draws.items() if len(x)}
    if stated is not None and stated.table is not None:
        spans["stated"] = span(*stated.table.quantile(levels))
    marginal = spans.pop("marginal", [])
    ends = [end for pair in spans.values() for end in pair] or marginal or [0.0]
    low, high = min(ends), max(ends)
    reach = np.clip(
        [*marginal, *_bounds(stated)], low - 1.5 * (high - low), high + 1.5 * (high - low)
    )
    low, high = min([low, *reach]), max([high, *reach])
    margin = 0.03 * (high - low) or 0.5
    return low - margin, high + margin


def _draw(
    ax: Any,
    draws: dict[str, np.ndarray],
    stated: Stated | None,
    styles: dict,
    limits: Any,
    smoothing: float,
) -> None:
    discrete = any(x.dtype.kind != "f" for x in draws.values())
    discrete |= bool(stated and stated.table and stated.table.discrete)
    finite = {name: x[np.isfinite(x)].astype(float) for name, x in draws.items()}
    low, high = _window(finite, stated) if limits is None else limits
    if discrete and limits is None and all(np.isin(x, (0, 1)).all() for x in finite.values()):
        low, high = 0, 1
    if stated is not None:
        _draw_stated(ax, stated, styles["stated"], low, high)
    for order, (name, x) in enumerate(finite.items()):
        style = styles[name]
        line = {"color": style.color, "label": style.label_for(len(x) / len(draws[name]))}
        if discrete:
            points, counts = np.unique(x[(x >= low) & (x <= high)], return_counts=True)
            width = 0.8 / len(finite)
            ax.bar(points - 0.4 + (order + 0.5) * width, counts / len(x), width, **line)
        elif not len(x) or x.min() >= high or x.max() <= low:
            ax.plot([], [], linestyle=style.linestyle, **line)
        elif np.ptp(np.quantile(x, [0.1, 0.9], method="inverted_cdf")) == 0:
            ax.axvline(np.median(x), linestyle=style.linestyle, **line)
        else:
            # The curve ends with the draws: a drop to zero would look like a bound.
            ends = max(low, x.min()), min(high, x.max())
            density = weighted_density(x, limits=ends, points=_POINTS, smoothing=smoothing)
            grid = density[density.dims[0]].to_numpy()
            ax.plot(grid, density.to_numpy(), linestyle=style.linestyle, linewidth=1.6, **line)
            area = ax.fill_between(grid, density.to_numpy(), color=style.color, alpha=0.12, lw=0)
            area.sticky_edges.y.append(0)
    ax.set_ylabel("Probability" if discrete else "Density")
    if discrete:
        ax.xaxis.get_major_locator().set_params(integer=True)
    if limits is not None:
        ax.set_xlim(low, high)


def _draw_stated(ax: Any, stated: Stated, style: Style, low: float, high: float) -> None:
    line = {"color": style.color, "linestyle": style.linestyle, "linewidth": 1.6, "zorder": 3}
    table = stated.table
    if table is None:
        for i, bound in enumerate(_bounds(stated)):
            ax.axvline(bound, label=None if i else f"{style.label} bound", **line)
    elif table.discrete:
        inside = (table.points >= low) & (table.points <= high)
        line |= {"linestyle": "none", "marker": "o", "markersize": 4}
        ax.plot(table.points[inside], table.density[inside], label=style.label, **line)
    else:
        # Means over cells stay finite where the density has a pole.
        edges = np.linspace(low, high, _POINTS + 1)
        heights = np.diff(table.cdf(edges)) / np.diff(edges)
        ax.plot((edges[1:] + edges[:-1]) / 2, heights, label=style.label, **line)
