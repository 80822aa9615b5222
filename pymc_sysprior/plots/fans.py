"""Fans of pointwise quantiles, for curves that depend on a model's parameters."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_sysprior.draws import Draws
from pymc_sysprior.plots import layout, sources
from pymc_sysprior.plots.layout import Style
from pymc_sysprior.sampling.arguments import count

# A posterior that fills less than one part in so many of its panel cannot be read.
_CROWDED = 5
_REMEDY = "Select with `variable=` or `shock=`, or build the system for fewer members of a batch."
# Of one band. Narrower bands lie on top of wider ones, and so look darker.
OPACITY = 0.17


class Request(NamedTuple):
    """The arguments that the plots of spectra and of responses share."""

    source: sources.Source
    prob: Any
    paths: int
    draws: int
    ax: Any
    label: str | None
    color: Any


def draw_fans(
    request: Request, curves: Variable, grid: np.ndarray, kept: list, word: str, focus: bool = False
) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Draw curves shaped ``(*batch, grid, *kept)``; return the axes and each panel's labels.

    ``kept`` holds the labels along each last axis, and ``word`` says what a finite curve is. With
    ``focus``, the vertical axis keeps the posterior legible beside the priors.
    """
    levels, limit = layout.probabilities(request.prob), count(request.draws, "draws")
    paths = request.paths and count(request.paths, "paths")
    layout.check_color(request.color)
    groups = sources.gather(request.source, [curves])
    values, names = {}, list(groups)
    for name, draws in groups.items():
        array = np.concatenate(draws.thin(limit).evaluate([curves])[0])
        values[name] = array = np.moveaxis(array, -1 - len(kept), -1)
        shape = array.shape[1:-1]
        layout.check_panels(request.ax, shape, _REMEDY)
        if not np.isfinite(array).all(axis=-1).any():
            raise ValueError(
                f"None of the {len(array)} draws in {name!r} is {word}, so there is nothing to "
                "plot. For a system with a unit root, build one of its stationary block."
            )
    batch = batch_labels(curves, shape[: len(shape) - len(kept)], draws)

    axes = layout.panels(request.ax, shape)
    for name, style in layout.styles(names, request.label, request.color, axes.flat[0]).items():
        array = values[name].reshape(len(values[name]), axes.size, len(grid))
        finite = np.isfinite(array).all(axis=-1)
        text = style.label_for(finite.mean(), word)
        for i, panel in enumerate(axes.flat):
            fan(panel, grid, array[finite[:, i], i], levels, paths, style, text)
    if focus and len(names) > 1 and "posterior" in names:
        curves_by_panel = values["posterior"].reshape(-1, axes.size, len(grid)).swapaxes(0, 1)
        for panel, rows in zip(axes.flat, curves_by_panel, strict=True):
            _focus(panel, rows[np.isfinite(rows).all(axis=-1)], levels[0])
    return axes, list(itertools.product(*batch, *kept))


def _focus(ax: Any, rows: np.ndarray, level: float) -> None:
    """Cut off a prior whose explosive draws would flatten the posterior to a line."""
    if len(rows):
        band = np.quantile(rows, [(1 - level) / 2, (1 + level) / 2], axis=0)
        (bottom, top), low, high = ax.get_ylim(), band.min(initial=0), band.max(initial=0)
        if 0 < _CROWDED * (span := high - low) < top - bottom:
            ax.set_ylim(max(bottom, low - span), min(top, high + span), auto=None)


def batch_labels(curves: Variable, shape: tuple[int, ...], draws: Draws) -> list[list[str]]:
    """Label batch axes as the parameters are labelled, where that leaves no doubt."""
    own = [draws.dataset[dim].to_numpy() for dim in draws.batch_dims(curves, shape)]
    return [list(map(str, entries)) for entries in own or map(range, shape)]


def fan(
    ax: Any, x: np.ndarray, rows: np.ndarray, levels: list, paths: int, style: Style, text: str
) -> None:
    """Draw the rows' median and central bands, and a few of the rows themselves."""
    line = {"color": style.color, "linestyle": style.linestyle, "linewidth": 1.6, "label": text}
    if not len(rows):
        ax.plot([], [], **line)
        return
    for level in levels:
        low, high = np.quantile(rows, [(1 - level) / 2, (1 + level) / 2], axis=0)
        ax.fill_between(x, low, high, color=style.color, alpha=OPACITY, linewidth=0)
    if shown := min(paths, len(rows)):
        chosen = rows[np.arange(shown) * len(rows) // shown]
        ax.plot(x, chosen.T, color=style.color, linewidth=0.5, alpha=0.35)
    ax.plot(x, np.median(rows, axis=0), marker="o" if len(x) == 1 else None, zorder=3, **line)
