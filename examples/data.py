"""Quarterly US series for the examples.

They come from statsmodels' ``macrodata`` (1959 to 2009, public domain), which Skipper Seabold
compiled from FRED and the Bureau of Labor Statistics.
"""

import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata
from statsmodels.tsa.filters.hp_filter import hpfilter


def _table():
    table = macrodata.load_pandas().data
    return table.set_axis(pd.period_range("1959Q1", periods=len(table), freq="Q", name="quarter"))


def log_gdp():
    """Return 100 times the log of real GDP, as a Series from 1959Q1 to 2009Q3."""
    return 100 * np.log(_table()["realgdp"]).rename("gdp")


def gdp_cycle():
    """Return the Hodrick–Prescott (λ = 1600) cycle of `log_gdp`, as an array of 203 values."""
    return np.asarray(hpfilter(log_gdp().to_numpy(), 1600)[0])


def us_series(start="1959Q2", end="2007Q4"):
    """Return a DataFrame, in percent. By default it ends before interest rates reached zero.

    ``growth`` (real GDP), ``inflation`` (consumer prices) and ``rate`` (three-month Treasury bills)
    are annual rates. ``gap`` is `gdp_cycle`.
    """
    table = _table()
    series = {
        "growth": 4 * log_gdp().diff(),
        "gap": gdp_cycle(),
        "inflation": table["infl"],
        "rate": table["tbilrate"],
    }
    # The first quarter has no rates of change.
    return pd.DataFrame(series).iloc[1:].loc[start:end]


def us_levels(end="2007Q4"):
    """Return ``output``, ``prices`` and ``money`` (M1) as 100 times logs, and the bill ``rate``."""
    table = _table().loc[:end]
    logs = 100 * np.log(table[["realgdp", "cpi", "m1"]])
    return logs.set_axis(["output", "prices", "money"], axis=1).assign(rate=table["tbilrate"])
