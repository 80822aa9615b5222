"""Reading a table of time series."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.labels.arrays import align
from pymc_sysprior.labels.calendars import complete, format_date, source_of
from pymc_sysprior.labels.cells import as_numbers, is_number, is_text
from pymc_sysprior.labels.columns import holds_dates
from pymc_sysprior.labels.containers import is_labelled, unpack
from pymc_sysprior.labels.dates import read_dates
from pymc_sysprior.labels.frames import dated_rows, time_dimension
from pymc_sysprior.labels.names import Axis, find, in_place, plain


class Table(NamedTuple):
    """Time series with one row for each date, oldest first, and NaN for a missing value.

    Attributes
    ----------
    values : ndarray
        Shaped ``(time, variable)``, after any further dimensions of a DataArray.
    dates : pandas.Index
        Periods, timestamps or whole numbers; a RangeIndex from zero if the data have no dates.
    columns : tuple
        The labels that the columns had.
    """

    values: np.ndarray
    dates: pd.Index
    columns: tuple[Any, ...]

    @property
    def span(self) -> slice:
        """The rows from the first to the last that holds a value."""
        return span_of(self.values)


def span_of(values: np.ndarray) -> slice:
    """Return the rows of ``(..., time, variable)`` from the first to the last with a value."""
    rows = np.nonzero(~np.isnan(values))[-2]
    return slice(int(rows.min()), int(rows.max()) + 1) if len(rows) else slice(0, 0)


def read_table(
    data: Any,
    names: Axis | Iterable[str] | None = None,
    *,
    what: str = "data",
    like: pd.Index | None = None,
) -> Table:
    """Read time series from a DataFrame, Series, DataArray, Polars frame, mapping or array.

    Parameters
    ----------
    data
        Dates may be in the index or in a column, as periods, timestamps or text.
    names
        The columns to take. By default all that hold numbers.
    what
        The argument's name, for messages.
    like
        Dates on whose calendar those that are text are read, such as fiscal quarters.
    """
    axis = None
    if names is not None:
        axis = (
            dataclasses.replace(names) if isinstance(names, Axis) else Axis("variable", (*names,))
        )
    if not (is_labelled(data) or isinstance(data, xr.Dataset)):
        data = _from_array(data, what)
    if isinstance(data, xr.DataArray) and data.ndim > 2:
        return _read_batch(data, axis, what)
    frame, dated = dated_rows(data, axis, what, like)
    frame = _columns(frame, axis, what)
    if frame.empty:
        raise ValueError(f"`{what}` is empty: it has {len(frame)} rows of {frame.shape[1]} series.")
    if dated:
        if (twice := frame.index.duplicated()).any():
            raise ValueError(
                f"`{what}` has the date {format_date(frame.index, twice.argmax())} twice. Keep one "
                f"row for each date, with a column for each variable.{source_of(frame.index)}"
            )
        frame = frame.sort_index()
        dates, rows = complete(frame.index, what)
    else:
        _check_row_numbers(frame.index, what)
        dates, rows = pd.RangeIndex(len(frame)), np.arange(len(frame))
    values = np.full((len(dates), frame.shape[1]), np.nan)
    values[rows] = as_numbers(frame, what)
    table = Table(values, dates, tuple(frame.columns))
    check_values(table, what)
    return table


def on_one_calendar(labels: Mapping[str, Any], what: str) -> dict[str, np.ndarray]:
    """Return the positions of several sets of dates, counted from the earliest of them all."""
    numbered = {key: pd.Series(np.arange(len(x)), x) for key, x in labels.items()}
    for key, series in numbered.items():
        if series.index.has_duplicates:
            raise ValueError(f"`{key}` lists a date twice.")
    # Sorting puts the NaN of the dates that a set lacks last.
    order = np.argsort(read_table(numbered, list(labels), what=what).values, axis=0)
    return {key: order[: len(x), j] for j, (key, x) in enumerate(labels.items())}


def _read_batch(array: xr.DataArray, axis: Axis | None, what: str) -> Table:
    """Read a table for each entry of the first dimension that is neither time nor variable."""
    time = time_dimension(array, axis, default=array.dims[-2])
    others = [dim for dim in array.dims if dim != time]
    named = [dim for dim in others if axis and axis.shared(list(array.indexes.get(dim, [])))]
    batch = next(dim for dim in others if dim != (named or others)[-1])
    array = array.transpose(batch, ..., time, (named or others)[-1])
    tables = [read_table(member, axis, what=what) for member in array]
    return tables[0]._replace(values=np.stack([table.values for table in tables]))


def read_symbolic(data: Any, axis: Axis | None, what: str = "data") -> tuple[Any, pd.Index | None]:
    """Return symbolic data with their columns in order, and the dates in their coords if any.

    Without an axis of variables, time is the last axis. Rows are never moved or put in, since
    `pm.set_data` may replace them.
    """
    if isinstance(data, Mapping):
        columns = list(data.values())
        if axis is None:
            return columns[0] if len(columns) == 1 else columns, None
        order = _columns(pd.DataFrame([range(len(data))], columns=list(data)), axis, what)
        return pt.stack([columns[j] for j in order.iloc[0]], axis=-1), None
    array = unpack(data, what)
    if array is None:
        return data, None
    stamps = [x for x in array.labels if x is not None and holds_dates(pd.Index(x))]
    dates = read_dates(stamps[-1], what) if stamps else None
    if dates is not None:
        ordered = dates.is_monotonic_increasing and dates.is_unique
        if not ordered or len(complete(dates, what)[0]) > len(dates):
            raise ValueError(
                f"The dates in the coords of `{what}` must run from oldest to newest, with none "
                "skipped or given twice. Put them so, or pass the table itself in place of pm.Data."
            )
    time = Axis("time", tuple(stamps[-1]) if stamps else None, given=False)
    if axis is None or len(array.labels) == 1:
        return align(data, [time], what), dates
    return align(data, [time, axis], what), dates


def _from_array(data: Any, what: str) -> pd.DataFrame:
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    try:
        if data is None or isinstance(data, str) or np.iscomplexobj(data):
            raise TypeError
        array = np.ma.filled(np.ma.array(data, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            f"`{what}` must be a table or a rectangular array of real numbers, got "
            f"{type(data).__name__}. Read a file with `pd.read_csv` first."
        ) from None
    if array.ndim not in (1, 2):
        raise ValueError(f"`{what}` must have shape (time, variable), got {array.shape}.")
    return pd.DataFrame(array)


def _columns(frame: pd.DataFrame, axis: Axis | None, what: str) -> pd.DataFrame:
    """Take the columns by name or, if they share no name, all those with numbers."""
    labels = list(frame.columns)
    names = None if axis is None else axis.known_as(labels)
    found = find(labels, names or (), what)
    # Aliases are no demand on the data, so long as the data do not contradict them.
    if axis and names and not (names is not axis.names and in_place(found, len(labels))):
        if absent := [name for name, i in zip(names, found, strict=True) if i is None]:
            raise ValueError(f"`{what}` has no columns {absent}; its columns are {labels}.")
        if twice := [labels[i] for i in found if i is not None and f"{labels[i]}.1" in labels]:
            warn(
                f"`{what}` has the columns {twice[0]!r} and '{twice[0]}.1', as pandas calls a name "
                "that a file has twice. The first is used. Drop the one you do not mean.",
                InputWarning,
            )
        known = set(map(plain, axis.excluded + axis.related))
        if unused := [
            label
            for j, (label, column) in enumerate(frame.items())
            if j not in found and plain(label) in known and any(map(is_number, column))
        ]:
            warn(
                f"The columns {unused} of `{what}` are not used, because the system observes only "
                f"{list(names)}. To use them, make them observed variables, with NaN where they "
                "have no value. Otherwise drop them.",
                InputWarning,
            )
        return frame.iloc[:, found]
    words = [j for j, (_, column) in enumerate(frame.items()) if is_text(column)]
    if len(words) < len(labels):
        # One word throughout, such as a country's name, cannot be a series.
        varied = [j for j in words if frame.iloc[:, j].nunique(dropna=False) > 1]
        if varied:
            warn(
                f"The columns {[labels[j] for j in varied]} of `{what}` hold text, and are left "
                "out. Convert them to numbers if they are series, or else drop them.",
                InputWarning,
            )
        frame = frame.iloc[:, [j for j in range(len(labels)) if j not in words]]
    if axis is not None and axis.names is not None:
        if frame.shape[1] != len(axis.names):
            as_numbers(frame, what)
            raise ValueError(
                f"`{what}` must have shape (time, variable) with a column for each of "
                f"{list(axis.names)}, but has the columns {labels}."
            )
        axis.take_in_order(list(frame.columns), what)
    return frame


def _check_row_numbers(index: pd.Index, what: str) -> None:
    """Warn of an index that holds no dates but shows that the rows may be out of order."""
    if index.dtype.kind in "iuf":
        steps = np.diff(index.to_numpy(dtype=float))
        if len(steps) == 0 or (steps[0] > 0 and np.allclose(steps, steps[0])):
            return
    warn(
        f"`{what}` has no dates, and its rows are labelled {list(index[:4])} and so on. They are "
        "read as consecutive periods, oldest first. Give them dates or, if that is right, call "
        "`.reset_index(drop=True)`.",
        InputWarning,
    )


def check_values(table: Table, what: str) -> None:
    """Refuse infinite values."""
    for *_, row, column in np.argwhere(np.isinf(table.values))[:1]:
        raise ValueError(
            f"`{what}` holds an infinite value, in row {format_date(table.dates, row)}, column "
            f"{table.columns[column]!r}. Use NaN for a missing one."
        )
