"""Dates along the horizontal axis."""

from typing import Any

import pandas as pd

# A year's label takes a third of an inch, and this leaves as much again between labels.
_TICKS_PER_INCH = 1.5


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
