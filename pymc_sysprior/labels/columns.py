"""Which columns of a table are its dates.

Every column is left as a series, or taken as the dates, or skipped because it only repeats them or
counts the rows. Its contents decide. Its name settles only what the contents leave in doubt, and
any doubt that remains is reported.
"""

import re
from contextlib import suppress
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.labels.calendars import as_timestamps, calendar_of
from pymc_sysprior.labels.cells import is_blank, readings
from pymc_sysprior.labels.dates import FIRST_YEAR, LAST_YEAR, are_dates, is_date, read_dates
from pymc_sysprior.labels.names import Axis, are_words, is_unnamed, plain

_TIME = re.compile(
    r"((.*[ _]|sas)?date|(time[ _])?period|time|timestamp|datetime|year|yr|quarter|qtr|month|week"
    r"|day)s?"
)
# The names of the columns that complete a year, and how they are written after it.
_PARTS = [
    (("month", "day"), "-"),
    (("month",), "M"),
    (("quarter",), "Q"),
    (("qtr",), "Q"),
    (("period",), ":"),
]
# Numbers are regular enough to be dates if this share of them follow each other without a gap.
_REGULAR = 0.7


class _Sign(IntEnum):
    """What shows that a column holds dates, from the weakest sign to the strongest."""

    NONE = 0
    COUNTER = 1
    NAME = 2
    NUMBERS = 3
    NUMBERS_AND_NAME = 4
    DATES = 5


def is_time(label: Any) -> bool:
    """Tell whether a name is a word for time."""
    return bool(_TIME.fullmatch(plain(label)))


def holds_dates(labels: pd.Index) -> bool:
    """Tell whether labels are dates or years, and not names or row numbers."""
    return are_dates(labels) or _sign(labels, in_index=True)[0] >= _Sign.NUMBERS


def split_dates(
    frame: pd.DataFrame, axis: Axis | None, what: str
) -> tuple[pd.Index | None, pd.DataFrame]:
    """Return the cells that hold the dates, if any do, and the series."""
    depth = frame.index.nlevels
    # The levels of the index have negative keys, and the columns their positions.
    columns = {i - depth: frame.index.get_level_values(i) for i in range(depth)}
    for j, (label, column) in enumerate(frame.items()):
        columns[j] = pd.Index(column, name=label, tupleize_cols=False)
    asked = [j for j, x in columns.items() if j >= 0 and axis and axis.shared([x.name])]
    asked += [0] * (frame.shape[1] == 1)
    free = {j: cells for j, cells in columns.items() if j not in asked}
    skipped = _join_parts(free)
    signs = {j: _sign(cells, j < 0) for j, cells in free.items()}

    def merit(j: int) -> tuple[Any, ...]:
        count = free[j].nunique()
        return count > 1, signs[j][0], j < 0 and free[j].dropna().is_unique, count

    numbering = [j for j in free if signs[j][0] == _Sign.COUNTER and not _counts_time(free[j].name)]
    best = max((j for j in free if signs[j][0] and j not in numbering), key=merit, default=None)
    for j, (sign, certain) in signs.items():
        taken = j == best or sign == _Sign.COUNTER
        if not taken and (
            best is None or not _is_redundant(free, j, best, (sign, signs[best][0]), what)
        ):
            continue
        skipped.append(j)
        if not certain and j >= 0:
            warn(
                f"The column {free[j].name!r} of `{what}` looks like dates or row numbers, so "
                "it is not read as a series. Call it 'date' or drop it. If it is a series, "
                "rename it and index the table by dates.",
                InputWarning,
            )
    series = frame.iloc[:, [j for j in range(frame.shape[1]) if j not in skipped]]
    if best is None:
        return None, series
    # `index_col=0` makes the first series the index, if the dates come later.
    for j in reversed(range(-depth, 0)):
        if j not in skipped and are_words([columns[j].name]):
            series = series.copy()
            series.insert(0, columns[j].name, columns[j].to_numpy(), allow_duplicates=True)
    return free[best], series


def _counts_time(name: Any) -> bool:
    return is_time(name) or plain(name) in ("t", "obs")


def _sign(cells: pd.Index, in_index: bool) -> tuple[_Sign, bool]:
    """Return what shows that cells are dates, and whether they then cannot be a series."""
    if isinstance(cells, pd.PeriodIndex | pd.DatetimeIndex):
        return _Sign.DATES, True
    if cells.dtype.kind in "iuf":
        return _sign_of_numbers(cells.dropna().to_numpy(dtype=float), cells.name, in_index)
    filled = [x for x in cells if not is_blank(x) and re.search(r"\d", str(x))]
    numbers = [next(iter(found.values())) for x in filled if (found := readings(x))]
    others = [x for x in filled if not readings(x)]
    if 2 * sum(map(is_date, others)) > len(filled):
        return _Sign.DATES, True
    # Text with a year in it counts, so that dates in an unknown form are refused, not ignored.
    years = sum(bool(re.search(r"(?<![\d.,])(19|20)\d\d(?![\d.,])", str(x))) for x in others)
    if 2 * years > len(cells) or (len(others) > len(numbers) and is_time(cells.name)):
        return _Sign.NAME, True
    return _sign_of_numbers(np.array(numbers), cells.name, in_index)


def _sign_of_numbers(numbers: np.ndarray, name: Any, in_index: bool) -> tuple[_Sign, bool]:
    if not len(numbers) or not np.isfinite(numbers).all():
        return _Sign.NONE, True
    named, unnamed, distinct = is_time(name), is_unnamed(name), np.unique(numbers)
    gaps, whole = np.diff(distinct), not (numbers % 1).any()
    once, even = len(distinct) == len(numbers), len(set(gaps)) <= 1
    years = distinct[0] >= FIRST_YEAR and distinct[-1] <= LAST_YEAR
    share = _regularity(distinct) if distinct[0] >= FIRST_YEAR else 0.0
    if named and share > _REGULAR:
        return _Sign.NUMBERS_AND_NAME, True
    # Evenly spaced numbers that are no years are likelier to be a trend or row numbers.
    regular = once and len(gaps) > 1 and share > _REGULAR and (years or not even)
    if regular or (years and in_index and whole):
        return _Sign.NUMBERS, unnamed or (years and share == 1)
    counts = whole and once and (even or np.mean(gaps == 1) > _REGULAR)
    left_by_pandas = unnamed or plain(name) in ("index", "level_0")
    if counts and (_counts_time(name) or left_by_pandas):
        return _Sign.COUNTER, unnamed or named or (even and len(gaps) > 1)
    return _Sign.NAME if named else _Sign.NONE, True


def _regularity(numbers: np.ndarray) -> float:
    """Return the share of sorted numbers that, read as dates, are one period before the next."""
    try:
        dates = read_dates(numbers, "")
    except ValueError:
        return 0.0
    if dates.dtype.kind in "iu":
        steps = np.diff(dates) if dates[-1] <= LAST_YEAR else np.zeros(1)
    else:
        found = calendar_of(dates.unique().sort_values()) if len(dates) > 1 else None
        steps = found.steps if found else np.zeros(len(dates) - 1)
    return float(np.mean(steps == 1)) if len(steps) else 1.0


def _is_redundant(
    columns: dict[int, pd.Index], j: int, best: int, signs: tuple[_Sign, _Sign], what: str
) -> bool:
    """Tell whether a column is a second set of dates. Refuse one that competes with the first."""
    own, chosen = columns[j], columns[best]
    part = {"qtr": "quarter"}.get(plain(own.name), plain(own.name))
    is_part = part in ("quarter", "month", "day") and own.dtype.kind in "iuf"
    if signs[0] < _Sign.NUMBERS and not is_part:
        return False
    present = [
        np.array([is_date(x) or (bool(readings(x)) and not is_blank(x)) for x in cells], bool)
        for cells in (own, chosen)
    ]
    both = present[0] & present[1]
    with suppress(ValueError):
        dates = read_dates(chosen[both], what)
        if signs[0] < _Sign.NUMBERS:
            return np.array_equal(own[both], getattr(dates, part, ()))
        other = read_dates(own[both], what)
        # A date that repeats, such as that of the download, cannot be the time of any series.
        if not other.is_unique or (_in_step(dates, other) and (both == present[0]).all()):
            return True
    if signs[0] <= _Sign.NUMBERS and (signs[0] < signs[1] or j < 0):
        return False
    text = (
        f"`{what}` has two sets of dates that disagree, {chosen.name or 'its index'!r} and "
        f"{own.name or 'its index'!r}."
    )
    if best < 0 <= j:
        warn(f"{text} The first is used. Drop the one that you do not mean.", InputWarning)
        return True
    raise ValueError(f"{text} Keep one of them, and the series that it dates.")


def _in_step(first: pd.Index, second: pd.Index) -> bool:
    """Tell whether both dates of each row come before both dates of the next row."""
    stamps = np.array([_as_days(x) for x in (first, second)])
    stamps = stamps[:, stamps[0].argsort()]
    return bool((stamps.max(axis=0)[:-1] < stamps.min(axis=0)[1:]).all())


def _as_days(dates: pd.Index) -> np.ndarray:
    if dates.dtype.kind in "iu":
        return (dates.to_numpy() - 1970).astype("datetime64[Y]").astype("datetime64[s]")
    return as_timestamps(dates).to_numpy().astype("datetime64[s]")


def _join_parts(columns: dict[int, pd.Index]) -> list[int]:
    """Join a year with the quarter, or the month and day, and return the keys of those parts."""
    keys = {plain(cells.name): j for j, cells in columns.items()}
    year = keys.get("year", keys.get("yr"))
    for names, mark in _PARTS:
        if year is not None and all(name in keys for name in names):
            parts = [keys[name] for name in names]
            rows = zip(*(columns[j] for j in (year, *parts)), strict=True)
            joined = [_joined(row, mark) for row in rows]
            if 2 * sum(map(is_date, joined)) > sum(x is not None for x in joined):
                name = ", ".join(str(columns[j].name) for j in (year, *parts))
                columns[year] = pd.Index(joined, dtype=object, name=name)
                for j in parts:
                    del columns[j]
                return parts
    return []


def _joined(parts: tuple[Any, ...], mark: str) -> str | None:
    if any(map(is_blank, parts)):
        return None
    texts = [plain(x).removesuffix(".0") for x in parts]
    return (mark if texts[1].isdigit() else " ").join(texts)
