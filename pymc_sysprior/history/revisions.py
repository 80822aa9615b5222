"""How history and the forecast change from one table of data to the next, and why."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior.history import checks
from pymc_sysprior.history.assumptions import Keywords
from pymc_sysprior.history.data import read_data, shift_between
from pymc_sysprior.history.kalman import Filter, Matrices, take, with_core, zeros
from pymc_sysprior.history.paths import variable_or_state
from pymc_sysprior.history.problem import Problem, time_axis, with_data
from pymc_sysprior.labels.calendars import as_periods
from pymc_sysprior.statistics.arguments import Selector, check_size, whole_axis, with_long_names
from pymc_sysprior.statistics.guards import finite
from pymc_sysprior.systems.base import System


def revision(
    system: System,
    old: Any,
    new: Any,
    horizon: int = 0,
    *,
    by: str = "series",
    variable: Selector = None,
    state: Selector = None,
    date: Any = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
    exogenous: Any = None,
) -> TensorVariable:
    """The change in `smoothed` history and the `forecast` from one table to another, by source.

    The sources add up to the change. A revised value counts with its revision. A new one counts
    with its news, which is how far it lies from what the revised table leads one to expect.

    Parameters
    ----------
    system, initial_mean, initial_cov, shock_scale, exogenous
        As for `forecast`.
    old, new : table or array
        They are matched by date, and without dates they start together.
    horizon : int, default 0
        The number of dates after the last row of either.
    by : {"series", "release"}
        The sources are the observed series, or else the values that differ, with labels such as
        ``"gdp 2024Q3"``, ``"gdp 2024Q2 (revised)"`` and ``"gdp 1990Q1 (removed)"``.
    variable, state, date
        As for `smoothed`.

    Returns
    -------
    TensorVariable
        Shape ``(..., time, variable, source)``.

    References
    ----------
    Bańbura and Modugno (2014), Journal of Applied Econometrics 29(1).

    Examples
    --------
    >>> news = sysprior.revision(sysprior.AR([0.5]), [1.0, 4.0], [1.0, 6.0, 2.0], 1, by="release")
    >>> sysprior.evaluate(None, news).isel(time=-1).to_series().to_dict()
    {'y 2': -0.5, 'y 1 (revised)': 0.5}
    """
    axis = variable_or_state(system, variable, state)
    if by not in ("series", "release"):
        raise ValueError(f"`by` must be 'series' or 'release', got {by!r}.")
    dates, before, after = _side_by_side(system, old, new)
    given = Keywords(initial_mean, initial_cov, shock_scale, exogenous)
    problem = Problem(system, pd.DataFrame(after, dates, list(system.observed)), given, horizon)
    subject, periods = problem.filter, as_periods(dates)
    earlier = with_data(subject, before, dates)
    if earlier.outline.blank != subject.outline.blank:
        raise ValueError("An AR or VAR takes its first dates as given. Start both tables together.")
    problem.check()
    checks.check_start(earlier, before)

    # Values are removed, then revised, and then added. Each step is linear in its surprises.
    was, now = ~np.isnan(before), ~np.isnan(after)

    def surprises(values: np.ndarray) -> TensorVariable:
        known = subject._replace(data=pt.constant(np.where(was & now, values, np.nan)))
        paths = known.history()
        return np.nan_to_num(values) - take(paths.signal + paths.noise, subject.outline.rows, -1)

    steps = [
        ("", now & ~was, now, surprises(after)),
        (" (revised)", was & now & (before != after), was & now, np.nan_to_num(after - before)),
        (" (removed)", was & ~now, was, -surprises(before)),
    ]
    steps = [step for step in steps if step[1].any()]
    if not steps and by == "release":
        raise ValueError("`old` and `new` hold the same values, so there is no release to list.")
    parts, names = [], []
    for suffix, cells, present, sizes in steps or [("", now, now, zeros(*now.shape))]:
        sources = np.eye(now.shape[1], dtype=bool)[:, None, :] & cells
        if by == "release":
            rows, columns = np.nonzero(cells)
            check_size(system, len(dates) + horizon, "by", len(rows))
            sources = sources[columns] & (np.arange(len(dates)) == rows[:, None])[..., None]
            names += [
                f"{system.observed[j]} {labels.format_date(periods, t)}{suffix}"
                for t, j in zip(rows, columns, strict=True)
            ]
        # An infinite observation voids the result, whereas NaN would count as missing.
        sizes = pt.switch(finite(sizes), sizes, np.inf)[..., None, :, :]
        data = with_core(pt.switch(sources, sizes, np.where(present, 0, np.nan)), *now.shape)
        paths = _without_constants(subject, data).history(problem.horizon)
        parts.append(pt.moveaxis(paths.signal if state is None else paths.states, -3, -1))
    total = pt.concatenate(parts, axis=-1) if names else sum(parts[1:], parts[0])
    source = with_long_names(system, whole_axis("source", names or system.observed))
    return problem.finish(total, time_axis(problem.assumed.dates, date), axis, source)


def _side_by_side(system: System, old: Any, new: Any) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Return the dates of both tables together, and each one's values on them."""
    tables = [read_data(system, x) for x in (old, new)]
    if any(x.values is None or x.values.ndim > 2 for x in tables):
        raise ValueError("`old` and `new` must each be one table of numbers, and not a tensor.")
    shift = shift_between(tables[0].dates, tables[1].dates, "new")
    starts = max(-shift, 0), max(shift, 0)
    count = max(start + len(x.dates) for start, x in zip(starts, tables, strict=True))
    values = np.full((2, count, len(system.observed)), np.nan)
    for own, start, table in zip(values, starts, tables, strict=True):
        own[start : start + len(table.dates)] = table.values
    first = [x.dates for start, x in zip(starts, tables, strict=True) if not start]
    dates = max(first, key=lambda x: (labels.holds_dates(x), len(x)))
    return dates.append(labels.extend(dates, count - len(dates))), values[0], values[1]


def _without_constants(subject: Filter, data: TensorVariable) -> Filter:
    """Return the filter of changes in the data, whose last batch axis is the source."""
    given = Matrices(*(x[..., None, :, :] if x.ndim > 2 else x for x in subject.matrices))
    count, n = given.design.type.shape[-2:]
    given = given._replace(
        intercept=zeros(1, n), offset=zeros(1, count), mean=zeros(1, n), regressors=zeros(0, 0)
    )
    return Filter(subject.outline, given, data)
