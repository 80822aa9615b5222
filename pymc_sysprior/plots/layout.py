"""Panels, colours, fans, legends and axes of dates. No setting of Matplotlib is changed."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sysprior import labels

MAX_PANELS = 400
# Of one band. Narrower bands lie on top of wider ones, and so look darker.
OPACITY = 0.17

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
_PALETTE = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_GROUPS = {
    "stated": ("Stated", "#000000", ":"),
    "marginal": ("Marginal prior", "#7F7F7F", "-."),
    "prior": ("Composite prior", _PALETTE[0], "--"),
    "posterior": ("Posterior", _PALETTE[1], "-"),
}
# A year's label takes a third of an inch, and this leaves as much again between labels.
_TICKS_PER_INCH = 1.5
_LETTERS_PER_INCH = 11


@dataclass(frozen=True)
class Style:
    """How one group is drawn."""

    label: str
    color: Any
    linestyle: str

    def label_for(self, defined: float, word: str = "defined") -> str:
        """Return the label, with the share of the draws shown."""
        return with_share(self.label, defined, word)


def with_share(text: str, defined: float, word: str = "defined") -> str:
    """Add the share of the draws shown, if that is not all."""
    share = ">99%" if defined > 0.99 else "<1%" if 0 < defined < 0.01 else f"{defined:.0%}"
    return text if defined == 1 else f"{text} ({share} {word})"


def styles(groups: Mapping[str, Any], label: str | None, color: Any, axes: Any) -> dict[str, Style]:
    """Tell groups of draws apart by colour, or, with a label or colour given, by dashes alone."""
    from matplotlib.colors import to_hex

    if color is None and label is not None:
        used = {to_hex(line.get_color()) for line in axes.get_lines()}
        color = next((c for c in _PALETTE if c.lower() not in used), _PALETTE[0])
    chosen = {}
    for group, draws in groups.items():
        text, own_color, linestyle = _GROUPS[group]
        if draws is not None and draws.is_point:
            text = "Mode" if draws.dataset else "Calibration"
        if label is not None:
            text = label if len(groups) == 1 else f"{label}, {text.lower()}"
        linestyle = "-" if len(groups) == 1 else linestyle
        chosen[group] = Style(text, own_color if color is None else color, linestyle)
    return chosen


def at_dates(array: Any, date: Any) -> Any:
    """Keep the dates that ``date=`` selects, in their order."""
    if date is None:
        return array
    dates = labels.with_calendar(array.get_index("time"), array["time"].attrs)
    return array.isel(time=np.unique(labels.locate(dates, date)))


def members(array: xr.DataArray, but: Sequence[str] = ()) -> list[dict[Any, int]]:
    """Return the position of each panel along the array's dimensions, but for some."""
    sizes = {dim: size for dim, size in array.sizes.items() if dim not in but}
    return [dict(zip(sizes, index, strict=True)) for index in np.ndindex(*sizes.values())]


def title(member: xr.DataArray, dims: Iterable[Any]) -> str:
    """Name a member by its coordinates, with long names where they have any."""
    coords = [member[dim] for dim in dims if dim in member.coords]
    texts = [x.attrs.get(labels.LONG_NAME + str(x.item())) or x.item() for x in coords]
    return ", ".join(map(str, texts)).replace("$", r"\$")


def entitle(ax: Any, text: str) -> None:
    """Set a title, in lines that fit the panel."""
    inches = ax.get_position().width * ax.figure.get_figwidth()
    if text:
        ax.set_title(textwrap.fill(text, int(_LETTERS_PER_INCH * inches) + 8), fontsize="medium")


def panels(ax: Any, shape: tuple[int, ...], remedy: str = "", color: Any = None) -> np.ndarray:
    """Return the caller's axes, or those of a new figure, as an array of the given shape.

    The colour is checked here, as Matplotlib would refuse it only once half of a figure is drawn.
    """
    from matplotlib.axes import Axes
    from matplotlib.colors import is_color_like

    if color is not None and not is_color_like(color):
        raise ValueError(f"`color` must be one Matplotlib colour, not {color!r}.")
    if (count := math.prod(shape)) > MAX_PANELS:
        raise ValueError(f"The plot would have {count} panels; the limit is {MAX_PANELS}. {remedy}")
    if ax is not None:
        given = np.asarray(ax, dtype=object)
        if not all(isinstance(one, Axes) for one in given.flat):
            raise TypeError(f"`ax` must be Matplotlib Axes or an array of them, not {ax!r}.")
        transposed = given.squeeze().ndim == len(shape) == 2 and given.squeeze().shape != shape
        if given.size != count or transposed:
            raise ValueError(
                f"The plot needs axes of shape {shape}, {count} in all, but `ax` has shape "
                f"{given.shape}. {remedy}".rstrip()
            )
        return given.reshape(shape)
    import matplotlib.pyplot as plt

    columns = shape[-1] if len(shape) > 1 else count if count < 4 else math.ceil(count**0.5)
    rows = math.ceil(count / columns)
    size = (5.5, 3.6) if count == 1 else (0.6 + 2.8 * columns, 0.8 + 2.1 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = np.empty(count, dtype=object)
    for position in range(count):
        axes[position] = figure.add_subplot(rows, columns, position + 1)
        axes[position].spines[["top", "right"]].set_visible(False)
    figure.set_gid(__name__)
    return axes.reshape(shape)


def label_edges(axes: np.ndarray, xlabel: str, ylabel: str) -> None:
    """Label the lowest panel of each column, and the first of each row."""
    corners = np.round([ax.get_position(original=True).p0 for ax in axes.flat], 2)
    for ax, (left, bottom) in zip(axes.flat, corners, strict=True):
        if not np.any((corners[:, 0] == left) & (corners[:, 1] < bottom)):
            ax.set_xlabel(xlabel)
        if not np.any((corners[:, 1] == bottom) & (corners[:, 0] < left)):
            ax.set_ylabel(ylabel)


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


def explain_empty(ax: Any, x: np.ndarray) -> None:
    """Say why a panel has no path, and give it the dates of the others."""
    ax.plot(x, np.zeros(len(x)), linestyle="none")
    text = "No path: the data say\nnothing about its level"
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", fontsize="small")
    ax.set_yticks([])


def finish(axes: np.ndarray, legend: bool, beside: bool = False) -> Any:
    """Add the legend; return the array of axes, or its one member if it has no axis.

    The legend of a single panel may go ``beside`` it, as bars leave no room in it.
    """
    first = axes.flat[0]
    handles, texts = first.get_legend_handles_labels()
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside and axes.size == 1 else {}
    figure = first.figure
    if legend and axes.size > 1 and figure.get_gid() == __name__:
        figure.legends.clear()
        columns = min(len(texts), 2 if figure.get_figwidth() < 8 else 4)
        figure.legend(handles, texts, loc="outside upper center", ncols=columns, frameon=False)
    elif legend:
        first.legend(handles, texts, frameon=False, fontsize="small", handlelength=1.6, **place)
    return axes[()]


def probabilities(prob: Any) -> list[float]:
    """Check ``prob=``, and return it from the largest to the smallest."""
    try:
        values = np.unique(np.asarray(prob, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.all((values > 0) & (values < 1)):
        raise ValueError(f"`prob` must be one or more numbers between 0 and 1, not {prob!r}.")
    return values[::-1].tolist()


def format_dates(ax: Any, dates: pd.Index) -> None:
    """Put ticks at round dates, as many as the panel has room for."""
    from matplotlib.dates import YEARLY, AutoDateLocator, ConciseDateFormatter

    ax.set_xmargin(0)
    inches = ax.get_position().width * ax.figure.get_figwidth()
    most = max(5, round(_TICKS_PER_INCH * inches))
    if not isinstance(dates, pd.DatetimeIndex):
        ax.locator_params(axis="x", integer=True, nbins=most, steps=[1, 2, 5, 10])
        return
    locator = AutoDateLocator(minticks=2, maxticks=most)
    locator.intervald[YEARLY] = [1, 2, 5, 10, 20, 50, 100, 200, 500]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
