"""Finding the header, the dates and the rows of a table, however it was kept."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sysprior.labels.cells import is_blank, readings
from pymc_sysprior.labels.containers import from_polars
from pymc_sysprior.labels.dates import FIRST_YEAR, LAST_YEAR, are_dates, is_date, read_dates
from pymc_sysprior.labels.names import Axis, are_words, plain

_TIME = re.compile(
    r"t|obs|yr|qtr|(.*[ _])?(date|time|timestamp|datetime|period|year|quarter|month|week|day)s?"
)
_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'"}
# Statistical offices put up to a screenful of notes above the header.
_TITLE_ROWS = 30


def dated_rows(data: Any, axis: Axis | None, what: str) -> tuple[pd.DataFrame, bool]:
    """Return the rows that hold data, in the order given, and whether the index is their dates."""
    frame = _as_frame(data, axis, what)
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis(_naming_level(frame.columns, axis), axis=1)
    frame = _below_title(frame, axis)
    if not _named(frame.columns, axis):
        frame = _with_dates_down(frame)
        _check_header(frame, what)
    empty = [
        not are_words([x]) and isinstance(x, str) and _blank(c).all() for x, c in frame.items()
    ]
    frame = frame.loc[:, ~np.array(empty, bool)] if any(empty) else frame
    cells, frame = _split_dates(frame, axis, what)
    if cells is None:
        return frame, False
    if not isinstance(cells, pd.PeriodIndex | pd.DatetimeIndex) or cells.hasnans:
        # A row with neither a date nor a number is a blank line, a line of units or a footnote.
        kept = np.array(
            [is_date(x) or not (is_blank(x) or isinstance(x, str)) for x in cells], bool
        )
        for row in np.flatnonzero(~kept):
            kept[row] = any(readings(x) and not is_blank(x) for x in frame.iloc[row])
            if kept[row] and is_blank(cells[row]):
                raise ValueError(
                    f"Row {row} of `{what}` has values but no date. Give it its date, or remove it."
                )
        cells, frame = cells[kept], frame[kept]
    return frame.set_axis(read_dates(cells, what).rename(cells.name)), True


def _blank(column: Any) -> np.ndarray:
    return np.array([is_blank(cell) for cell in column], bool)


def _named(labels: Any, axis: Axis | None) -> bool:
    return axis is not None and axis.shared(list(labels)) > 0


def _is_time(label: Any) -> bool:
    return isinstance(label, str) and bool(_TIME.fullmatch(plain(label)))


def _as_frame(data: Any, axis: Axis | None, what: str) -> pd.DataFrame:
    data = from_polars(data)
    if isinstance(data, xr.Dataset):
        data = {name: array.to_series() for name, array in data.data_vars.items()}
    if isinstance(data, Mapping):
        return _from_columns(data, what)
    if isinstance(data, xr.DataArray):
        return _from_data_array(data, axis, what)
    return data.to_frame() if isinstance(data, pd.Series) else data


def _from_columns(columns: Mapping[Any, Any], what: str) -> pd.DataFrame:
    """Join series on their dates, which each may write in its own way."""
    series = {}
    for name, column in columns.items():
        column = from_polars(column.to_series() if isinstance(column, xr.DataArray) else column)
        if isinstance(column, pd.Series) and are_dates(column.index):
            column = column.set_axis(read_dates(column.index, what))
        series[name] = column
    kinds = {
        x.index.dtype.kind == "M" or x.index.dtype for x in series.values() if hasattr(x, "iloc")
    }
    try:
        if len(kinds) > 1:
            raise ValueError("their dates are of different kinds")
        return pd.DataFrame(series)
    except ValueError as error:
        raise ValueError(
            f"The columns in `{what}` do not make one table: {error}. Join them in a DataFrame "
            "with one row for each date."
        ) from None


def time_dimension(array: xr.DataArray, axis: Axis | None, default: Any) -> Any:
    """Return the dimension whose labels or name say that it is time."""

    def evidence(dim: Any) -> tuple[int, bool]:
        labels = array.indexes.get(dim, [])
        against = _named(labels, axis) + (dim == "variable")
        return 2 * are_dates(labels) + _is_time(dim) - against, dim == default

    return max(array.dims, key=evidence)


def _from_data_array(array: xr.DataArray, axis: Axis | None, what: str) -> pd.DataFrame:
    if array.ndim not in (1, 2):
        raise ValueError(f"`{what}` must have the dimensions (time, variable), not {array.dims}.")
    time = time_dimension(array, axis, default=array.dims[0])
    frame = array.transpose(time, ...).to_pandas()
    frame = frame.to_frame() if array.ndim == 1 else frame
    # Dates and names may be coordinates that are not the index of their dimension.
    for name, labels in array.coords.items():
        if labels.ndim == 1 and labels.dims[0] not in array.indexes:
            if labels.dims[0] == time and are_dates(labels.values):
                frame = frame.set_axis(pd.Index(labels.values, name=name))
            elif labels.dims[0] != time and _named(labels.values, axis):
                frame = frame.set_axis(labels.values.tolist(), axis=1)
    return frame


def _naming_level(columns: pd.MultiIndex, axis: Axis | None) -> pd.Index:
    levels = [columns.get_level_values(i) for i in range(columns.nlevels)]
    return max(levels, key=lambda level: (_named(level, axis), level.nunique()))


def _below_title(frame: pd.DataFrame, axis: Axis | None) -> pd.DataFrame:
    """Take the header from the row that has it, if pandas took a title for it."""
    if _named(frame.columns, axis) or all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame
    # Under a title of one cell, pandas makes an index of all columns but the last.
    flat = frame
    if frame.index.dtype.kind not in "iu":
        flat = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(allow_duplicates=True)
    top = [list(row) for row in flat.head(_TITLE_ROWS).itertuples(index=False)]
    titled = sum(are_words([x]) for x in frame.columns) < flat.shape[1] - 1 or frame.shape[1] == 1
    for i, row in enumerate(top):
        words = [isinstance(x, str) and not readings(x) and not is_date(x) for x in row]
        if any(readings(x) and not is_blank(x) for x in row[1:]):
            break
        if len(row) > 1 and all(words[1:]) and (titled or _named(row, axis)):
            named_later = any(_named(later, axis) for later in top[i + 1 :])
            if _named(row, axis) or not named_later:
                header = ["" if is_blank(x) else x for x in row]
                return flat.iloc[i + 1 :].set_axis(header, axis=1).reset_index(drop=True)
    return frame


def _with_dates_down(frame: pd.DataFrame) -> pd.DataFrame:
    """Transpose a table that has its dates across the top."""
    across = list(frame.columns)
    if len(across) > 2 and not is_date(across[0]) and are_dates(across[1:]):
        return frame.set_index(across[0]).T
    return (
        frame.T if len(across) > 1 and are_dates(across) and not are_dates(frame.index) else frame
    )


def _check_header(frame: pd.DataFrame, what: str) -> None:
    """Refuse the headers that a file gets when it is read with the wrong options."""
    for label in (x for x in frame.columns if isinstance(x, str)):
        for separator, written in _SEPARATORS.items():
            if separator in label and frame.shape[1] == 1:
                raise ValueError(
                    f"`{what}` has the one column {label!r}, so its file was not split into "
                    f"columns. Read it with `sep={written}`, and with `decimal=','` if it has "
                    "decimal commas."
                )
        numeric = readings(label) and not is_blank(label) and not label.strip().isdigit()
        if numeric or (is_date(label) and not label.strip().isdigit() and frame.shape[1] > 1):
            raise ValueError(
                f"The header of `{what}` holds {label!r}, so its first row of data was taken for "
                "the header. Read the file with `header=None`, or with `names=`."
            )


def holds_dates(labels: pd.Index) -> bool:
    """Tell whether labels are dates or years, and not names or row numbers."""
    return are_dates(labels) or (labels.dtype.kind in "iu" and _rank(labels, in_index=False) > 0)


def _rank(cells: pd.Index, in_index: bool) -> int:
    """Say how surely cells are the dates: 0 if they are not."""
    if isinstance(cells, pd.PeriodIndex | pd.DatetimeIndex):
        return 3
    filled = [x for x in cells if not is_blank(x)]
    numbers = np.array([readings(x).get(".", np.nan) for x in filled])
    if np.isnan(numbers).sum() * 2 > len(filled):
        # Text with a year in it counts, so that dates in an unknown form are refused, not ignored.
        dated = [
            is_date(x) or bool(re.search(r"(?<![\d.,])(19|20)\d\d(?![\d.,])", str(x)))
            for x in filled
        ]
        return 3 if sum(dated) * 2 > len(filled) else 0
    numbers = numbers[~np.isnan(numbers)]
    if not len(numbers):
        return 0
    if _is_time(cells.name):
        return 2
    # Years, or fractions of years, under any name: no economic series is so regular.
    gaps = np.diff(np.sort(numbers))
    years = numbers.min() >= FIRST_YEAR and numbers.max() <= LAST_YEAR
    steady = len(gaps) > 1 and any(np.mean(abs(gaps - x) < 0.01) > 0.7 for x in (1, 1 / 4, 1 / 12))
    return int(years and (steady or in_index))


def _split_dates(frame: pd.DataFrame, axis: Axis | None, what: str) -> tuple[Any, pd.DataFrame]:
    """Return the cells that hold the dates, if any do, and the other columns."""
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    # Candidates by their column, which is negative for the index.
    candidates = dict(enumerate(levels, -len(levels)))
    for j, (label, column) in enumerate(frame.items()):
        if frame.shape[1] > 1 and not _named([label], axis):
            candidates[j] = pd.Index(column, name=label, tupleize_cols=False)
    ranks = {j: _rank(cells, j < 0) for j, cells in candidates.items()}
    found = {j: cells for j, cells in candidates.items() if ranks[j]}
    counters = [j for j, cells in candidates.items() if j >= 0 and _counts_rows(cells)]
    cells = None
    if found:
        best = max(found, key=lambda j: (ranks[j], found[j].nunique(), j < 0))
        cells = found[best] if ranks[best] == 3 else _with_parts(candidates, found[best])
        used = [
            j for j, x in candidates.items() if plain(x.name) in ("quarter", "qtr", "month", "day")
        ]
        counters += [j for j in found if ranks[j] == 3 or _is_calendar_part(found[j]) or j == best]
        counters += used
    return cells, frame.iloc[
        :, [j for j in range(frame.shape[1]) if j not in counters]
    ] if counters else frame


def _is_calendar_part(cells: pd.Index) -> bool:
    return plain(cells.name) in ("year", "yr", "t", "obs", "time", "date", "period")


def _counts_rows(cells: pd.Index) -> bool:
    """Recognise the row numbers that `to_csv` and `reset_index` leave behind."""
    unnamed = plain(cells.name) in ("", "unnamed: 0", "index")
    filled = cells.dropna()
    return unnamed and cells.dtype.kind in "iuf" and filled.is_unique and not (filled % 1).any()


def _with_parts(candidates: dict[int, pd.Index], best: pd.Index) -> pd.Index:
    """Join a year with the quarter, or the month and day, in other columns."""
    by_name = {plain(cells.name): cells for cells in candidates.values()}
    year = by_name.get("year", by_name.get("yr"))
    for names, form in [
        (["month", "day"], "{}-{}-{}"),
        (["month"], "{}M{}"),
        (["quarter"], "{}Q{}"),
        (["qtr"], "{}Q{}"),
        (["period"], "{}:{}"),
    ]:
        if year is not None and all(name in by_name for name in names):
            rows = zip(year, *(by_name[name] for name in names), strict=True)
            return pd.Index([_joined(row, form) for row in rows], dtype=object)
    return best


def _joined(parts: tuple[Any, ...], form: str) -> str | None:
    if any(map(is_blank, parts)):
        return None
    texts = [re.sub(r"^[qm](?=\d)|\.0$", "", plain(x)) for x in parts]
    return (form if texts[1].isdigit() else form.replace("M", " ").replace("Q", " ")).format(*texts)
