"""Finding the header, the dates and the rows of a table, however it was kept."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.labels.cells import is_blank, is_number, is_text, looks_numeric
from pymc_sysprior.labels.columns import holds_dates, is_time, split_dates
from pymc_sysprior.labels.containers import from_polars
from pymc_sysprior.labels.dates import are_dates, form_of, is_date, read_dates
from pymc_sysprior.labels.names import Axis, are_words, is_unnamed, plain

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'"}
# Statistical offices put up to a screenful of notes above the header.
_TITLE_ROWS = 30
# The rows that FRED-MD, FRED-QD and the ONS put below the header. They may hold numbers.
_CODES = {"transform", "factors", "cdid", "source dataset id", "preunit", "unit", "important notes"}
# The frequencies that an ONS download stacks in one column, from the highest.
_STACKED = ("month", "quarter", "year")


def dated_rows(
    data: Any, axis: Axis | None, what: str, like: pd.Index | None = None
) -> tuple[pd.DataFrame, bool]:
    """Return the rows that hold data, in the order given, and whether the index is their dates.

    Dates that are text are read on the calendar of ``like``.
    """
    frame = _as_frame(data, axis, what, like)
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis(_naming_level(frame.columns, axis), axis=1)
    frame = _without_sdmx_codes(_below_title(frame, axis), axis, what)
    if not _named(frame.columns, axis):
        frame = _with_dates_down(frame, axis)
        _check_header(frame, what)
    empty = [is_unnamed(x) and all(map(is_blank, column)) for x, column in frame.items()]
    frame = frame.loc[:, ~np.array(empty, bool)] if any(empty) else frame
    cells, frame = split_dates(frame, axis, what)
    if cells is None:
        return frame, False
    if not isinstance(cells, pd.PeriodIndex | pd.DatetimeIndex) or cells.hasnans:
        kept = _rows_of_data(cells, frame, what)
        if "cdid" in map(plain, [cells.name, *cells[~kept]]):
            kept &= _highest_frequency(cells, frame, axis, what)
        cells, frame = cells[kept], frame[kept]
    return frame.set_axis(read_dates(cells, what, like).rename(cells.name)), True


def _named(labels: Any, axis: Axis | None) -> bool:
    return axis is not None and axis.shared(list(labels)) > 0


def _rows_of_data(cells: pd.Index, frame: pd.DataFrame, what: str) -> np.ndarray:
    """Leave out blank lines, units, codes and footnotes. A row with values needs a date."""
    kept = np.array([is_date(x) or is_number(x) for x in cells], bool)
    first = kept.argmax()
    for row in np.flatnonzero(~kept):
        label, values = cells[row], frame.iloc[row]
        if row < first and plain(label).removesuffix(":") in _CODES:
            continue
        # A row such as "2020Q1*, 1.5p" is data, which are then refused.
        marked = is_blank(label) or re.fullmatch(r".{0,6}\d\d.{0,10}", str(label))
        kept[row] = any(map(looks_numeric if marked else is_number, values))
        if kept[row] and is_blank(label):
            raise ValueError(
                f"Row {row} of `{what}` has values but no date in {cells.name or 'the index'!r}. "
                "Give it its date, or remove it."
            )
    return kept


def _highest_frequency(
    cells: pd.Index, frame: pd.DataFrame, axis: Axis | None, what: str
) -> np.ndarray:
    """Choose the rows of an ONS download, whose years and quarters summarise its months."""
    series = frame.loc[:, [_named([x], axis) or not _named(frame, axis) for x in frame]]
    forms, filled = np.array([form_of(x) or "" for x in cells]), series.map(is_number).to_numpy()
    found = [form for form in _STACKED if filled[forms == form].any(axis=0).all()]
    if not found:
        return np.ones(len(cells), bool)
    if found[:2] == ["month", "quarter"]:
        warn(
            f"`{what}` has both quarters and months in {cells.name or 'the index'!r}, and the "
            "months are used. To choose, keep just the rows of one frequency.",
            InputWarning,
        )
    return (forms == found[0]) | ~np.isin(forms, _STACKED)


def _without_sdmx_codes(frame: pd.DataFrame, axis: Axis | None, what: str) -> pd.DataFrame:
    """Keep the dates and values of an SDMX-CSV file. Its other columns describe the series."""
    codes = [plain(x).partition(":")[0] for x in frame.columns]
    others = frame.loc[:, [code not in ("time_period", "obs_value") for code in codes]]
    dated = "time_period" in [*codes, *map(plain, frame.index.names)]
    if "obs_value" not in codes or not dated or _named(others.columns, axis):
        return frame
    frame = frame.drop(columns=others.columns)
    dates = frame.filter(regex="(?i)time_period").squeeze(axis=1)
    if dates.ndim == 1 and dates.dropna().duplicated().any():
        raise ValueError(
            f"`{what}` holds several series, which differ in "
            f"{[x for x, column in others.items() if column.nunique() > 1]}. Keep one, or give "
            "each a column with `.pivot(index='TIME_PERIOD', columns=..., values='OBS_VALUE')`."
        )
    return frame.rename(columns=lambda x: x.partition(":")[0])


def _as_frame(data: Any, axis: Axis | None, what: str, like: pd.Index | None) -> pd.DataFrame:
    data = from_polars(data)
    if isinstance(data, xr.Dataset):
        data = {name: array.to_series() for name, array in data.data_vars.items()}
    if isinstance(data, Mapping):
        return _from_columns(data, what, like)
    if isinstance(data, xr.DataArray):
        return _from_data_array(data, axis, what)
    return data.to_frame() if isinstance(data, pd.Series) else data


def _from_columns(columns: Mapping[Any, Any], what: str, like: pd.Index | None) -> pd.DataFrame:
    """Join series on their dates, which each may write in its own way."""
    series = {}
    for name, column in columns.items():
        column = from_polars(column.to_series() if isinstance(column, xr.DataArray) else column)
        if isinstance(column, pd.Series) and are_dates(column.index):
            column = column.set_axis(read_dates(column.index, what, like))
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
        return 2 * are_dates(labels) + (is_time(dim) or dim == "t") - against, dim == default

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
    header, best = None, _naming_merit(frame.columns, axis)
    if flat.shape[1] > frame.shape[1] and not any(frame.index.names) and frame.shape[1] == 1:
        best = (False, 0)
    for i, row in enumerate(flat.head(_TITLE_ROWS).itertuples(index=False)):
        numeric = [looks_numeric(x) or is_date(x) for x in row]
        if is_number(row[0]) or is_date(row[0]) or (sum(numeric) > 1 and not _named(row, axis)):
            break
        if not any(map(is_number, row)) and (merit := _naming_merit(row, axis)) > best:
            header, best = i, merit
    if header is None or flat.shape[1] < 2:
        return frame
    names = ["" if is_blank(x) else x for x in flat.iloc[header]]
    return flat.iloc[header + 1 :].set_axis(names, axis=1).reset_index(drop=True)


def _naming_merit(row: Any, axis: Axis | None) -> tuple[bool, int]:
    """Rank a row as a header: by the names that are sought, and then by its distinct words."""
    words = [x for x in list(row)[len(row) > 1 :] if are_words([x]) and not is_blank(x)]
    # pandas makes a repeated name distinct by adding ".1".
    return _named(row, axis), len({re.sub(r"\.\d+$", "", x) for x in words})


def _with_dates_down(frame: pd.DataFrame, axis: Axis | None) -> pd.DataFrame:
    """Transpose a table that has its dates across the top, after any columns of names."""
    start = next((j for j, x in enumerate(frame.columns) if is_date(x) or is_date(str(x))), 0)
    names = [frame.index, *(pd.Index(frame.iloc[:, j]) for j in range(start))]
    across = frame.columns[start:]
    if len(across) < 2 or not holds_dates(pd.Index(list(across))) or any(map(holds_dates, names)):
        return frame
    names = [x for x in names if is_text(x)]
    if not names and len(frame) > len(across):
        return frame
    best = max(names, key=lambda x: (_named(x, axis), x.nunique()), default=frame.index)
    return frame.iloc[:, start:].set_axis(best).T


def _check_header(frame: pd.DataFrame, what: str) -> None:
    """Refuse the headers that a file gets when it is read with the wrong options."""
    labels = [x for x in frame.columns if isinstance(x, str)]
    # Whole numbers may be names, unless there is nothing else and they are not 0, 1, 2.
    numbered = all(map(is_number, labels)) and labels != [str(i) for i in range(len(labels))]
    for label in labels:
        for separator, written in _SEPARATORS.items():
            if separator in label and frame.shape[1] == 1:
                raise ValueError(
                    f"`{what}` has the one column {label!r}, so its file was not split into "
                    f"columns. Read it with `sep={written}`, and with `decimal=','` if it has "
                    "decimal commas."
                )
        suspect = is_number(label) or (is_date(label) and frame.shape[1] > 1)
        if label.strip().isdigit():
            suspect = numbered and isinstance(frame.index, pd.RangeIndex)
        if suspect:
            raise ValueError(
                f"The header of `{what}` holds {label!r}, so its first row of data was taken for "
                "the header. Read the file with `header=None`, or with `names=`."
            )
