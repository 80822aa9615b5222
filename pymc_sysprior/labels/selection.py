"""Picking dates by label, and laying values out on them."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.labels.calendars import as_periods, format_date
from pymc_sysprior.labels.cells import as_numbers
from pymc_sysprior.labels.containers import from_polars, is_labelled
from pymc_sysprior.labels.dates import FIRST_YEAR, instants_of, is_date, read_dates
from pymc_sysprior.labels.frames import dated_rows
from pymc_sysprior.labels.names import Axis, find, plain


def locate(dates: pd.Index, selector: Any, what: str = "date") -> int | np.ndarray:
    """Return the position of one date, or an array of positions for anything that can be several.

    A selector is a date in any form that a table may have, a longer span such as a year, a slice
    of dates with both ends included, a position, or a list of those.
    """
    if dates.dtype == object or pd.api.types.is_string_dtype(dates):
        dates = read_dates(dates, what)
    if isinstance(selector, slice):
        return _between(dates, selector, what)
    if isinstance(selector, set | frozenset) or np.ndim(selector) > 0:
        entries = list(selector)
        if entries and all(isinstance(x, bool | np.bool_) for x in entries):
            if len(entries) == len(dates):
                return np.flatnonzero(entries)
            raise ValueError(f"A mask for `{what}` needs {len(dates)} entries, not {len(entries)}.")
        if not entries:
            raise ValueError(f"The list of dates in `{what}` is empty.")
        return np.concatenate([np.atleast_1d(locate(dates, x, what)) for x in entries])
    if isinstance(selector, xr.DataArray | np.ndarray):
        selector = np.asarray(selector)[()]
    if _is_position(dates, selector):
        return int(selector) % len(dates)
    if _is_count(dates, selector):
        rows, single = np.flatnonzero([date == selector for date in dates]), True
    else:
        start, end, starts, ends = _instants(as_periods(dates), selector, what, dates)
        rows = np.flatnonzero((starts <= end) & (ends >= start))
        # A label is one date if it lies within a row's period, or is that period.
        step = (
            np.diff(starts.unique().sort_values()).min()
            if starts.nunique() > 1
            else pd.Timedelta(minutes=1)
        )
        single = len(rows) == 1 and (
            (starts[rows[0]] <= start and end <= ends[rows[0]])
            or (starts[rows[0]] == start and end - start <= 1.1 * step)
        )
    if not len(rows):
        raise ValueError(f"There is no date {selector!r} for `{what}`. {_extent(dates)}")
    return int(rows[0]) if single else rows


def _extent(dates: pd.Index) -> str:
    if isinstance(dates, pd.RangeIndex) and dates.start < FIRST_YEAR:
        return f"The data have no dates, so their rows are numbered {dates[0]} to {dates[-1]}."
    return f"The dates run from {format_date(dates, 0)} to {format_date(dates, -1)}."


def _is_position(dates: pd.Index, selector: Any) -> bool:
    """Where the dates are themselves small whole numbers, only a negative one is a position."""
    if not isinstance(selector, numbers.Integral) or isinstance(selector, bool):
        return False
    counted = dates.dtype.kind in "iu" and dates[0] < FIRST_YEAR
    return -len(dates) <= int(selector) < (0 if counted else len(dates))


def _is_count(dates: pd.Index, selector: Any) -> bool:
    """Tell whether a selector can only be compared with dates that are whole numbers."""
    number = isinstance(selector, numbers.Real) and not isinstance(selector, bool)
    return dates.dtype.kind in "iu" and (number or (dates[0] < FIRST_YEAR and is_date(selector)))


def _between(dates: pd.Index, ends: slice, what: str) -> np.ndarray:
    first = 0 if ends.start is None else _end_of_slice(dates, ends.start, what, last=False)
    if isinstance(ends.stop, numbers.Integral) and int(ends.stop) <= len(dates) and _by_row(dates):
        rows = np.arange(len(dates))[first : ends.stop : ends.step]
    else:
        last = len(dates) - 1 if ends.stop is None else _end_of_slice(dates, ends.stop, what, True)
        rows = np.arange(first, last + 1)[:: ends.step]
    if not len(rows):
        raise ValueError(f"`{what}` has no date from {ends.start!r} to {ends.stop!r}.")
    return rows


def _end_of_slice(dates: pd.Index, label: Any, what: str, last: bool) -> int:
    """Return the row at which pandas would end a slice. It must not lie beyond the dates."""
    if isinstance(label, numbers.Real) or _is_count(dates, label):
        return int((np.max if last else np.min)(locate(dates, label, what)))
    # In a slice, pandas takes "2005" for the calendar year, also among fiscal years.
    year = isinstance(dates, pd.PeriodIndex) and isinstance(label, str) and len(label) == 4
    like = dates.to_timestamp() if year and label.isdigit() else dates
    start, end, starts, ends = _instants(dates, label, what, like)
    if end < starts[0] or start > ends[-1]:
        locate(dates, label, what)
    return int((starts <= end).sum() - 1 if last else (ends < start).sum())


def _by_row(dates: pd.Index) -> bool:
    """Tell whether small whole numbers count rows, so that a slice of them is Python's."""
    return dates.dtype.kind not in "iu" or not 0 < dates[0] < FIRST_YEAR


def _instants(
    dates: pd.Index, label: Any, what: str, like: pd.Index
) -> tuple[pd.Timestamp, pd.Timestamp, pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return the first and last instants of a label, and those of each date, on one clock."""
    span = None if isinstance(label, bool) else instants_of(label, what, like)
    if span is None:
        raise ValueError(
            f"{label!r} in `{what}` is not a date. Write one such as '2009Q2' or '2009-06-30'. "
            + _extent(like)
        )
    if isinstance(dates, pd.DatetimeIndex) and not dates.is_normalized:
        dates = dates.tz_convert(span[0].tz) if span[0].tz and dates.tz else dates
        starts = ends = dates.tz_localize(None)
    else:
        if span[0].tz and (zone := getattr(like, "tz", None)):
            span = span[0].tz_convert(zone), span[1].tz_convert(zone)
        if isinstance(dates, pd.DatetimeIndex):
            dates = dates.tz_localize(None).to_period("D")
        elif not isinstance(dates, pd.PeriodIndex):
            dates = pd.PeriodIndex.from_ordinals(dates - 1970, freq="Y")
        starts, ends = dates.start_time, dates.end_time
    return span[0].tz_localize(None), span[1].tz_localize(None), starts, ends


def lay_out(
    value: Any, dates: pd.Index, names: Sequence[str], what: str, fill: float = np.nan,
    first: int = 0,
) -> Any:  # fmt: skip
    """Return values that are stated for some dates and names as a ``(date, name)`` array.

    The result is a tensor if any value is symbolic. ``value`` is one of:

    - a mapping from names to a number, a path from the first date, a Series, or a mapping by date;
    - a mapping from dates to a number for all names, a path, or a mapping by name;
    - a table with some of the names and dates, in which an empty cell states nothing;
    - an array shaped ``(date, name)`` from the first date, or a path for all names.

    The row ``first`` counts as the first date. Earlier ones are reached only by naming them.
    """
    result = np.full((len(dates), len(names)), fill, dtype=float)
    stated, symbolic = np.zeros(result.shape, bool), []
    for rows, column, entry in _statements(value, dates, list(names), what, first):
        if not isinstance(entry, Variable):
            rows, entry = rows[~np.isnan(entry)], entry[~np.isnan(entry)]
        if stated[rows, column].any() or len(set(rows)) < len(rows):
            twice = next(i for i in rows if stated[i, column] or (rows == i).sum() > 1)
            raise ValueError(
                f"`{what}` states {names[column]!r} twice for {format_date(dates, twice)}."
            )
        stated[rows, column] = True
        if isinstance(entry, Variable):
            symbolic.append((rows, column, entry))
        else:
            result[rows, column] = entry
    tensor = pt.constant(result)
    for rows, column, entry in symbolic:
        tensor = pt.set_subtensor(tensor[rows, column], entry)
    return tensor if symbolic else result


def _statements(
    value: Any, dates: pd.Index, names: list[str], what: str, first: int
) -> Iterator[tuple[np.ndarray, int, Any]]:
    """Yield rows, a column, and the values there."""
    value = from_polars(value)
    if (
        isinstance(value, pd.Series)
        and value.index.size
        and Axis("", (*names,)).shared(value.index)
    ):
        value = dict(value.items())
    if isinstance(value, Mapping):
        keys = set(map(plain, names))
        for key, entry in value.items():
            if isinstance(key, str) and (plain(key) in keys or not is_date(key)):
                column = _column(key, names, what)
                for rows, path in _path(entry, dates, None, what, first):
                    yield rows, column, path
                continue
            rows = _named_rows(dates, key, what, first)
            by_name = isinstance(entry, Mapping | pd.Series)
            for name, one in entry.items() if by_name else [(name, entry) for name in names]:
                for at, path in _path(one, dates, rows, what, first):
                    yield at, _column(name, names, what), path
    elif is_labelled(value) or isinstance(value, xr.Dataset):
        frame, dated = dated_rows(value, Axis("", (*names,)), what, dates)
        rows = _table_rows(frame, dated, dates, what, first)
        one_path = getattr(value, "ndim", 2) == 1 and plain(frame.columns[0]) not in map(
            plain, names
        )
        labels = names if isinstance(frame.columns, pd.RangeIndex) else frame.columns
        for j, path in enumerate(as_numbers(frame, what).T):
            for column in range(len(names)) if one_path else [_column(labels[j], names, what)]:
                yield rows, column, path
    else:
        array = _as_values(value, what)
        if array.ndim == 2 and (width := _length(array, 1)) != len(names):
            raise ValueError(f"`{what}` has {width} columns, and needs one for each of {names}.")
        for column in range(len(names)):
            for rows, path in _path(
                array[:, column] if array.ndim == 2 else array, dates, None, what, first
            ):
                yield rows, column, path


def _column(label: Any, names: list[str], what: str) -> int:
    found = find([label], names, what)
    if 0 not in found:
        raise ValueError(f"`{what}` names {label!r}, which is no date and none of {names}.")
    return found.index(0)


def _named_rows(dates: pd.Index, key: Any, what: str, first: int) -> np.ndarray:
    """Positions count from the row ``first``, and a span that reaches it starts there."""
    if first < len(dates) and (_is_position(dates, key) or _is_position(dates[first:], key)):
        return first + np.atleast_1d(locate(dates[first:], key, what))
    rows = np.atleast_1d(locate(dates, key, what))
    return rows[rows >= first] if rows.max() >= first else rows


def _table_rows(
    frame: pd.DataFrame, dated: bool, dates: pd.Index, what: str, first: int
) -> np.ndarray:
    if not dated:
        # Without dates, row numbers are labels, unless they just count from 0.
        numbered = dates.dtype.kind in "iu" and frame.index.isin(dates).all()
        if numbered and not frame.index.equals(pd.RangeIndex(len(frame))):
            return dates.get_indexer(frame.index)
        return _first_rows(len(frame), dates, what, first)
    rows = np.atleast_1d(locate(dates, list(frame.index), what))
    if len(rows) != len(frame):
        raise ValueError(
            f"The dates of `{what}` are longer periods than the data's. {_extent(dates)}"
        )
    return rows


def _first_rows(count: int, dates: pd.Index, what: str, first: int) -> np.ndarray:
    if count and first == len(dates):
        raise ValueError(f"Undated values of `{what}` are forecasts, and need a `horizon`.")
    if count > len(dates) - first:
        raise ValueError(f"`{what}` has a path of {count} values, for {len(dates) - first} dates.")
    return first + np.arange(count)


def _path(
    value: Any, dates: pd.Index, rows: np.ndarray | None, what: str, first: int
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield rows and values of one name: at given rows, at the value's own, or from the first."""
    if isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _path(entry, dates, _named_rows(dates, key, what, first), what, first)
        return
    if is_labelled(value) and getattr(value, "ndim", 1) > 0:
        frame, dated = dated_rows(value, None, what, dates)
        if frame.shape[1] != 1:
            raise ValueError(f"A path in `{what}` must be one column, not {list(frame.columns)}.")
        rows = _table_rows(frame, dated, dates, what, first) if dated or rows is None else rows
        value = as_numbers(frame, what)[:, 0]
    array = _as_values(value, what)
    if array.ndim > 1:
        raise ValueError(f"A path in `{what}` must be a number or a vector, not {array.ndim} axes.")
    if array.ndim == 0:
        rows = _first_rows(len(dates) - first or 1, dates, what, first) if rows is None else rows
        yield rows, array if isinstance(array, Variable) else np.full(len(rows), array)
        return
    length = _length(array, 0)
    rows = _first_rows(length, dates, what, first) if rows is None else rows
    if length != len(rows):
        raise ValueError(f"`{what}` has {length} values for {len(rows)} dates.")
    yield rows, array


def _as_values(value: Any, what: str) -> Any:
    if isinstance(value, Variable):
        return tensor_of(value)
    if isinstance(value, list | tuple):
        entries = [np.array(np.nan) if x is None else _as_values(x, what) for x in value]
        if any(isinstance(x, Variable) for x in entries):
            return pt.stack(entries)
    try:
        return np.ma.filled(np.ma.array(value, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"`{what}` must hold numbers, got {value!r}.") from None


def _length(array: Any, axis: int) -> int:
    if not isinstance(array, Variable):
        return array.shape[axis]
    return array.type.shape[axis] or int(evaluate([array.shape[axis]])[0])
