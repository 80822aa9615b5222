"""The joint density of two quantities."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sysprior._compat.ops import Identity
from pymc_sysprior.draws import Draws, element_labels, flat, optional_model
from pymc_sysprior.draws.expressions import graph_of
from pymc_sysprior.evidence.smoothing import density_in
from pymc_sysprior.plots import layout, sources
from pymc_sysprior.plots.layout import Style
from pymc_sysprior.priors.terms import model_terms
from pymc_sysprior.statistics.stationarity import ARStationarity
from pymc_sysprior.systems.base import System

_CORNERS = np.array([[-2.0, -1.0], [2.0, -1.0], [0.0, 1.0]])
# The slanted sides of the triangle are where the product with these is 1.
_NORMALS = np.array([[1.0, 1.0], [-1.0, 1.0]])
# More dots than these hide each other, and make a vector file slow to open.
_SCATTERED = 3000
_OUTLINE = "stationarity triangle"


def plot_joint(
    idata: Any,
    x: Any,
    y: Any = None,
    *,
    groups: sources.Groups = None,
    triangle: bool | None = None,
    kind: str = "density",
    prob: Any = (0.25, 0.5, 0.75, 0.95),
    smoothing: float = 1.5,
    ax: Any = None,
    label: str | None = None,
    color: Any = None,
    legend: bool = True,
    random_seed: Any = 0,
    model: pm.Model | None = None,
) -> Any:
    """Plot the joint density of two parameters or statistics.

    Draws at which either is NaN are left out, and the legend gives the share that remains.

    Parameters
    ----------
    idata : InferenceData, DataTree, Mode or None
        A result.
    x, y : str or tensor
        A variable's name, an element such as ``"phi[0]"``, or any tensor built from the model's
        variables. Without ``y``, ``x`` has two elements, or is an `AR` or `ARMA` with two lags.
    groups : str or list of str, optional
        Among ``"marginal"``, ``"prior"`` (the composite prior) and ``"posterior"``. By default,
        those in the result. A prior that it lacks is drawn from the model.
    triangle : bool, optional
        Outline the region in which an AR(2) is stationary. By default if ``x`` is such a system,
        or its coefficients in one of the model's system priors.
    kind : {"density", "scatter"}
        Regions of highest density, or up to 3,000 of the draws.
    prob : float or list of float
        The probability in each region.
    smoothing : float
        Multiplies the bandwidth of `weighted_density`.
    ax : Axes, optional
    label, color : optional
        Set this run apart from others on the same axes.
    legend : bool
    random_seed : int or numpy.random.Generator
        For the priors that have to be drawn.
    model : pm.Model, optional
        By default, the model in context. Groups that the result holds need none.

    Returns
    -------
    Axes

    Examples
    --------
    >>> with pm.Model():
    ...     cycle = sysprior.AR(pm.Normal("phi", 0, 2**0.5, shape=2))
    ...     _ = sysprior.potential("stationary", sysprior.is_stationary(cycle))
    ...     ax = sysprior.plot_joint(None, cycle, groups=["marginal", "prior"])
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('phi[0]', 'phi[1]')
    """
    levels = layout.probabilities(prob)
    if kind not in ("density", "scatter") or not levels:
        raise ValueError(f"`kind` must be 'density', with a `prob`, or 'scatter', not {kind!r}.")
    is_system = isinstance(x, System)
    quantities = [_coefficients(x, y)] if is_system else [x] if y is None else [x, y]
    found = sources.gather(
        sources.Source("plot_joint", idata, groups, model, random_seed), quantities
    )
    model = optional_model(model, "plot_joint")
    graphs = [graph_of(quantity, model) for quantity in quantities]
    if triangle is None:
        triangle = is_system or (y is None and _is_autoregressive(graphs[0], model))
    pairs = {}
    for name, draws in found.items():
        pairs[name], labels = _pair(quantities, draws)
    if is_system and graphs[0].name is None:  # type: ignore[union-attr]
        labels = [_entry_name(graphs[0], lag) for lag in range(2)]
    finite = {name: pair[np.isfinite(pair).all(axis=1)] for name, pair in pairs.items()}
    smooth = [name for name, draws in found.items() if kind == "density" and not draws.is_point]
    densities = {name: _density(name, finite[name], triangle, smoothing) for name in smooth}

    axes = layout.panels(ax, (), color=color)
    panel = axes.flat[0]
    outline = _outline(panel) if triangle else None
    for name, style in layout.styles(found, label, color, panel).items():
        text = style.label_for(len(finite[name]) / len(pairs[name]))
        if name not in smooth:
            _scatter(panel, finite[name], style, text)
        else:
            clip = outline if _stationary(finite[name]).all() else None
            _contours(panel, densities[name], finite[name], levels, style, clip)
            panel.plot([], [], color=style.color, linestyle=style.linestyle, label=text)
    panel.set(
        xlabel=sources.long_label(labels[0], found), ylabel=sources.long_label(labels[1], found)
    )
    panel.autoscale_view()
    return layout.finish(axes, legend)


def _coefficients(system: System, y: Any) -> Any:
    phi = system.ar_coefficients
    if y is not None or phi is None or phi.ndim != 1 or system.order != 2:
        raise ValueError(
            f"A system stands for `x` and `y` only if it is one AR or ARMA with two lags, not "
            f"{system!r}. Pass two coefficients or statistics."
        )
    return phi


def _unwrapped(graph: Any) -> Any:
    while graph.owner is not None and graph.name is None and isinstance(graph.owner.op, Identity):
        graph = graph.owner.inputs[0]
    return graph


def _entry_name(stacked: Any, lag: int) -> str:
    entries = stacked.owner.inputs
    named = len(entries) == 2 and all(entry.ndim == 0 and entry.name for entry in entries)
    return entries[lag].name if named else rf"$\phi_{lag + 1}$"


def _is_autoregressive(graph: Any, model: pm.Model | None) -> bool:
    if model is None or graph is None or graph.name is None:
        return False
    required = [x for prior in model_terms(model).system for x in prior.requirements]
    found = [x.operands[0] for x in required if isinstance(x.condition, ARStationarity)]
    names = {_unwrapped(phi).name for phi in found if phi.ndim == 1}
    return graph.name in names


def _pair(quantities: list, draws: Draws) -> tuple[np.ndarray, list[str]]:
    values = [draws.values_of(quantity) for quantity in quantities]
    labels = [text for x in values for text in element_labels(x)]
    if len(labels) != 2:
        raise ValueError(
            f"`x` and `y` must have two elements between them, but have {labels[:10]}. "
            "Name single elements, as in `plot_joint(idata, 'phi[0]', 'sigma')`."
        )
    return np.column_stack([flat(x).reshape(-1, 2 // len(values)) for x in values]), labels


def _stationary(pairs: np.ndarray) -> np.ndarray:
    return np.all(pairs @ _NORMALS.T <= 1, axis=-1) & (pairs[..., 1] >= -1)


def _density(name: str, pair: np.ndarray, triangle: bool, smoothing: float) -> xr.DataArray:
    if len(pair) < 20 or np.ptp(np.quantile(pair, [0.1, 0.9], axis=0), axis=0).min() == 0:
        raise ValueError(
            f"The {len(pair)} draws in {name!r} at which both quantities are defined are too few, "
            "or too much alike, for a density. Use `kind='scatter'`."
        )
    region = _stationary if triangle and _stationary(pair).all() else None
    return density_in(region, (pair[:, 0], pair[:, 1]), None, None, 200, smoothing)


def _contours(
    ax: Any, density: xr.DataArray, pair: np.ndarray, levels: list[float], style: Style, clip: Any
) -> None:
    from matplotlib.colors import to_rgba

    # The density exceeds its own quantile 1 − p, among the draws, with probability p.
    at = {dim: xr.DataArray(pair[:, i]) for i, dim in enumerate("xy")}
    heights = density.interp(at).fillna(0).to_numpy()
    floor = 1e-6 * heights.max()
    cuts = np.unique(np.quantile(heights, 1 - np.array(levels)).clip(min=floor))
    arrays = density["x"].to_numpy(), density["y"].to_numpy(), density.to_numpy().T
    shades = [to_rgba(style.color, alpha) for alpha in np.linspace(0.15, 0.75, len(cuts))]
    limits = ax.dataLim.frozen(), ax.ignore_existing_data_limits
    filled = ax.contourf(*arrays, [*cuts, 2 * arrays[2].max()], colors=shades)
    edge = ax.contour(
        *arrays, cuts[:1], colors=[style.color], linewidths=0.9, linestyles=[style.linestyle]
    )
    for artist in (filled, edge):
        artist.sticky_edges.x.clear()
        artist.sticky_edges.y.clear()
        if clip is not None:
            artist.set_clip_path(clip)
    # The axes are to fit the regions, not the whole grid.
    ax.dataLim.set_points(limits[0].get_points())
    ax.ignore_existing_data_limits = limits[1]
    ax.update_datalim(pair[heights >= cuts[0]])


def _scatter(ax: Any, pair: np.ndarray, style: Style, text: str) -> None:
    count = min(len(pair), _SCATTERED)
    shown = pair[np.arange(count) * len(pair) // max(count, 1)]
    dots = {"color": style.color, "linestyle": "none", "marker": "o", "markeredgewidth": 0}
    size = {"markersize": 2.2, "alpha": 0.3, "rasterized": True} if count > 1 else {"zorder": 4}
    ax.plot(*shown.T, **size, **dots)
    ax.plot([], [], markersize=5, label=text, **dots)


def _outline(ax: Any) -> Any:
    from matplotlib.patches import Polygon

    drawn = [patch for patch in ax.patches if patch.get_gid() == _OUTLINE]
    line: dict[str, Any] = {"fill": False, "edgecolor": "black", "linewidth": 1, "zorder": 3}
    return drawn[0] if drawn else ax.add_patch(Polygon(_CORNERS, gid=_OUTLINE, **line))
