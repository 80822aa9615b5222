"""Dates from the ways in which people write them."""

import calendar
import datetime
import numbers
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.labels.calendars import absent_count, calendar_of, source_of, year_end

# Wide enough for historical statistics and for projections, and far from any count of rows.
FIRST_YEAR, LAST_YEAR = 1200, 2300
# A two-digit year is put in the century in which the table ends at most this far in the future.
_YEARS_AHEAD = 20
# Day 0 of a spreadsheet's date numbers, and their range from 1927 to 2118.
_SERIAL_ORIGIN, _SERIALS = "1899-12-30", (10_000, 80_000)

_YEAR, _GAP = r"(?P<year>\d{4})", r"[\s\-/.:_,]*"
_SHORT_YEAR, _MARK = r"'?(?P<year>\d{4}|\d{2})", r"\s*[\-/.:_ ]\s*"
_NAME = r"(?P<month>[a-z]{3,9})"
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"[t ]\s*(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?:\s*[ap]m)?)\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_FORMS = [
    (kind, re.compile(pattern))
    for kind, pattern in [
        ("year", rf"{_YEAR}(y|-?a1?)?"),
        ("quarter", rf"{_SHORT_YEAR}{_GAP}q(?P<part>0?[1-4])"),
        ("quarter", rf"{_YEAR}{_GAP}(?P<part>iv|i{{1,3}})"),
        ("quarter", rf"q(?P<part>[1-4]){_GAP}{_SHORT_YEAR}"),
        ("quarter", rf"(?P<part>[1-4])q{_GAP}{_SHORT_YEAR}"),
        ("half", rf"{_YEAR}{_GAP}[hs](?P<part>[12])"),
        ("week", rf"{_YEAR}{_GAP}w(?P<part>\d\d?)"),
        ("month", rf"{_YEAR}{_GAP}m(?P<month>\d\d?)"),
        ("month", rf"{_YEAR}{_GAP}{_NAME}"),
        ("month", rf"{_NAME}{_GAP}{_SHORT_YEAR}"),
        ("part", rf"{_YEAR}{_MARK}(?P<part>\d\d?)"),
        ("part", rf"(?P<part>\d\d?){_MARK}{_YEAR}"),
        ("part", rf"{_YEAR}(?P<part>\d\d?)"),
        ("day", rf"{_YEAR}{_MARK}(?P<month>\d\d?|[a-z]{{3,9}}){_MARK}(?P<day>\d\d?)"),
        ("day", rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)"),
        ("day", rf"(?P<day>\d\d?){_GAP}{_NAME}{_GAP}{_SHORT_YEAR}"),
        ("day", rf"{_NAME}{_GAP}(?P<day>\d\d?)(?:st|nd|rd|th)?[\s,\-/]+{_SHORT_YEAR}"),
        ("day or month", rf"(?P<day>\d\d?)[\-/.]\s*(?P<month>\d\d?)[\-/.]\s*{_SHORT_YEAR}"),
    ]
]
_DIGITS = re.compile(r"\s*\d+([.,]\d*)?\s*")
_TICK = pd.Timedelta(microseconds=1)
_STAMPS = (datetime.date, np.datetime64)


def _fields(cell: Any) -> dict[str, Any] | None:
    """Return the kind of date that a text is and its numbers, or None if it is no date."""
    text = str(cell).strip().casefold()
    clock = _CLOCK.search(text)
    text = text[: clock.start()].strip() if clock else text
    for kind, pattern in _FORMS:
        if found := pattern.fullmatch(text):
            fields = {key: _number(value) for key, value in found.groupdict().items()}
            if None not in fields.values() and not 100 <= fields["year"] < FIRST_YEAR:
                time, zone = clock.groups("") if clock else ("", "")
                return fields | {"kind": kind, "clock": time, "zone": zone.upper()}
    return None


def _number(text: str) -> Any:
    if text.isdigit() or text in _ROMAN:
        return _ROMAN.get(text) or int(text)
    return next((i for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(text)), None)


def form_of(cell: Any) -> str | None:
    """Return the kind of date that a text is, such as "year", "quarter" or "month"."""
    return (_fields(cell) or {}).get("kind")


def is_date(cell: Any) -> bool:
    """Tell whether a cell is a date, or text in the form of one."""
    if isinstance(cell, str):
        return _fields(cell) is not None
    return isinstance(cell, (pd.Period, *_STAMPS)) and not pd.isna(cell)


def are_dates(labels: Iterable[Any]) -> bool:
    """Tell whether there are labels, and all are dates."""
    labels = list(labels)
    return bool(labels) and all(map(is_date, labels))


def read_dates(cells: Iterable[Any], what: str, like: pd.Index | None = None) -> pd.Index:
    """Return periods, timestamps or whole numbers, in the order given.

    ``like`` are the dates to which the cells refer, if any. They say whether 1990:2 is a quarter or
    a month, which the other cells decide otherwise, and when a fiscal year ends.
    """
    if isinstance(cells, pd.PeriodIndex | pd.DatetimeIndex):
        return cells
    source, cells = source_of(cells), list(cells)
    if all(isinstance(x, pd.Period) for x in cells) and len({x.freq for x in cells}) == 1:
        return pd.PeriodIndex(cells)
    if all(isinstance(x, _STAMPS) for x in cells):
        return _in_one_zone([pd.Timestamp(x) for x in cells], like)
    try:
        if all(isinstance(x, numbers.Real) or _DIGITS.fullmatch(str(x)) for x in cells):
            values = np.array([float(str(x).replace(",", ".")) for x in cells])
            dates = _from_numbers(values, what, like)
        else:
            dates = _from_text(cells, what, like)
    except ValueError as error:
        raise ValueError(f"{error}{source}") from None
    fiscal = isinstance(like, pd.PeriodIndex) and like.freqstr.startswith("Y")
    if fiscal and dates.dtype.kind in "iu" and dates.min() >= FIRST_YEAR:
        return pd.PeriodIndex.from_ordinals(dates - 1970, freq=f"Y-{year_end(like)}")
    return dates


def _in_one_zone(stamps: list[pd.Timestamp], like: pd.Index | None) -> pd.DatetimeIndex:
    """Keep the time zone where it matters: in times of day, and for dates that have one."""
    local = pd.DatetimeIndex([x.tz_localize(None) for x in stamps])
    zones = {str(x.tz): x.tz for x in stamps}
    if "None" in zones or not (getattr(like, "tz", None) or len(set(local.time)) > 1):
        return local
    return pd.to_datetime(stamps, utc=True).tz_convert(stamps[0].tz if len(zones) == 1 else "UTC")


def instants_of(date: Any, what: str, like: pd.Index) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """Return the first and last instant that one date covers, or None if it is not a date.

    Text means what it does to ``like`` in pandas. It is a span as long as its last field.
    """
    fields = _fields(date) if isinstance(date, str) else None
    if fields is None and not (is_date(date) or isinstance(date, numbers.Real)):
        return _by_pandas(date) if isinstance(date, str) else None
    kind = fields["kind"] if fields else None
    if (
        fields
        and kind == "day or month"
        and fields["day"] <= 12 >= fields["month"] != fields["day"]
    ):
        warn(
            f"{date!r} in `{what}` is read with the month first, as pandas reads it. Write it as "
            "1990-01-31 to leave no doubt.",
            InputWarning,
        )
        date = re.sub(
            r"(\d+)\D+(\d+)\D+", rf"\2 {_MONTHS.split()[fields['day'] - 1]} ", date, count=1
        )
    label = read_dates([date], what, like)
    if label.dtype.kind in "iu":
        if not FIRST_YEAR <= label[0] < 10_000:
            return None
        label = pd.PeriodIndex.from_ordinals(label - 1970, freq="Y")
    if isinstance(label, pd.PeriodIndex):
        return label[0].start_time, label[0].end_time
    start, clock = label[0], fields["clock"] if fields else ""
    if clock or start != start.normalize() or (start.tz and not fields):
        length = pd.Timedelta(seconds=60 if clock.count(":") == 1 else 1) if clock else _TICK
        return start, start + (_TICK if "." in clock else length) - _TICK
    length = {"half": {"months": 6}, "week": {"days": 7}}.get(kind or "", {"days": 1})
    return start, start + pd.DateOffset(**length) - _TICK


def _by_pandas(text: str) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """Read the rarer forms that pandas knows, such as "2020-03-01 14", if they state a year."""
    with suppress(ValueError):
        if str((period := pd.Period(text)).year) in text:
            zone = pd.Timestamp(text).tz
            return period.start_time.tz_localize(zone), period.end_time.tz_localize(zone)
    return None


def _from_numbers(values: np.ndarray, what: str, like: pd.Index | None) -> pd.Index:
    """Read 1990, 1990.25, 1990.2, 19902, 199004, 19900401, or a spreadsheet's day numbers."""
    years, rest = np.divmod(values, 1)
    if not rest.any():
        for digits, last in [(1, 4), (2, 12), (4, 1231)]:
            year, part = np.divmod(values, 10**digits)
            if ((year >= FIRST_YEAR) & (year <= LAST_YEAR) & (part >= 1) & (part <= last)).all():
                return _from_text([f"{x:.0f}" for x in values], what, like)
        if ((values >= _SERIALS[0]) & (values <= _SERIALS[1])).all():
            return pd.to_datetime(values, unit="D", origin=_SERIAL_ORIGIN)
        if len(values) < 100 and values.max() == 99 and 99 in np.abs(np.diff(values)):
            return pd.Index(_with_century(values).astype(np.int64))
        return pd.Index(values.astype(np.int64))
    # A year's fraction, rounded to two digits at worst; or the quarter or month after the point.
    for scale, first, count in [(4, 0, 4), (10, 1, 4), (12, 0, 12), (100, 1, 12)]:
        part = np.round(rest * scale)
        exact = np.abs(rest - part / scale).max() < (0.004 if scale == 12 else 1e-6)
        if (
            exact
            and first <= part.min() <= part.max() < first + count
            and years.min() >= FIRST_YEAR
        ):
            # 1990.0 and 1990.5 are halves of years, which only their months can show.
            halves = scale == 4 and len(part) > 2 and not (part % 2).any()
            mark = "." if scale == 10 else ".0" if scale == 100 else "Q" if scale == 4 else "M"
            mark, part = ("M", 3 * part) if halves else (mark, part)
            texts = [f"{y:.0f}{mark}{p - first + 1:.0f}" for y, p in zip(years, part, strict=True)]
            return _from_text([re.sub(r"\.0(\d\d)", r".\1", x) for x in texts], what, like)
    raise ValueError(
        f"The dates of `{what}`, such as {values[rest > 0][0]}, are neither quarters nor months. "
        "Write them as 1990Q1, 1990M01 or 1990-01-31."
    )


def _periods(years: Any, parts: Any, frequency: str) -> pd.PeriodIndex:
    per_year = 12 if frequency == "M" else 4
    ordinals = (np.asarray(years, int) - 1970) * per_year + np.asarray(parts, int) - 1
    return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)


def _from_text(cells: list[Any], what: str, like: pd.Index | None) -> pd.Index:
    def refuse(row: int, reason: str) -> ValueError:
        return ValueError(
            f"`{what}` has the date {cells[row]!r}, which {reason}. Write all dates in one form, "
            "such as 1990Q1, 1990M01 or 1990-01-31."
        )

    rows: list[Any] = [_fields(cell) for cell in cells]
    if None in rows:
        raise refuse(rows.index(None), "cannot be read")
    fields = pd.DataFrame(rows)
    kind = fields["kind"][0]
    if (other := fields["kind"] != kind).any():
        raise refuse(other.argmax(), f"is not written like {cells[0]!r}")
    years = fields["year"] = _with_century(fields["year"].to_numpy())
    if kind == "year":
        return pd.Index(years)
    if kind.startswith("day"):
        days = _days(fields, either_way=kind != "day", example=cells[0], what=what)
        if days.hasnans:
            raise refuse(days.isna().argmax(), "is not in the calendar")
        zones = zip(days, fields["zone"], strict=True)
        return _in_one_zone([pd.Timestamp(f"{x} {z}") if z else x for x, z in zones], like)
    parts = fields["month" if kind == "month" else "part"].to_numpy()
    if (wrong := (parts < 1) | (parts > (53 if kind == "week" else 12))).any():
        raise refuse(wrong.argmax(), "is not in the calendar")
    if kind == "week":
        mondays = map(datetime.date.fromisocalendar, years, parts, [1] * len(years))
        return pd.DatetimeIndex(list(mondays))
    if kind == "part":
        kind = _kind_of_part(years, parts, str(cells[0]), like)
        counted = set(parts) == set(range(1, parts.max() + 1)) and len(set(years)) > 2
        if counted and like is None and parts.max() not in (1, 2, 4, 12):
            raise refuse(parts.argmax(), f"ends a year of {parts.max()} periods, not 2, 4 or 12")
    if kind == "quarter":
        return _periods(years, parts, f"Q-{year_end(like)}")
    months = _periods(years, 6 * parts - 5 if kind == "half" else parts, "M")
    # Quarterly data are often dated by one month of each quarter.
    spaced = len(months) > 1 and np.gcd.reduce(np.diff(months.asi8)) in (3, 6, 12)
    return months.to_timestamp() if spaced or kind == "half" else months


def _kind_of_part(years: np.ndarray, parts: np.ndarray, first: str, like: pd.Index | None) -> str:
    """Say what the 2 in 1990:2 counts."""
    months = None if like is None else getattr(calendar_of(like), "months", None)
    padded = re.search(r"(^|\D)0\d(\D|$)|^\d{6}$", first) and ":" not in first
    # As a label for other dates, 1990-02 is February, as it is to pandas.
    as_in_pandas = like is not None and re.search(r"[\-/]", first) and (padded or months != 3)
    if parts.max() > 4 or months == 1 or as_in_pandas:
        return "month"
    if months == 6 and parts.max() <= 2:
        return "half"
    if len(set(years)) > 1 and len(set(parts)) > 1:
        return "half" if parts.max() == 2 and len(years) > 2 and months != 3 else "quarter"
    return "month" if padded or (len(set(years)) > 1 and months != 3) else "quarter"


def _with_century(years: np.ndarray) -> np.ndarray:
    """Complete two-digit years so that neighbouring rows are close, across 2000 too."""
    if years.max() >= 100:
        return np.where(
            years < 100, years + 100 * np.round((years.max() - years) / 100), years
        ).astype(int)
    years = np.unwrap(years, period=100)
    latest = datetime.date.today().year + _YEARS_AHEAD
    return years + (latest - years.max()) // 100 * 100


def _days(fields: pd.DataFrame, either_way: bool, example: Any, what: str) -> pd.DatetimeIndex:
    """Return timestamps. 01/04/1990 is read in the way that leaves the calendar more complete."""

    def read(day: str, month: str) -> pd.DatetimeIndex:
        columns = zip(fields["year"], fields[month], fields[day], fields["clock"], strict=True)
        return pd.DatetimeIndex(
            [
                pd.Timestamp(f"{y}-{m:02}-{d:02} {clock}")
                if 1 <= m <= 12 and 1 <= d <= calendar.monthrange(y, m)[1]
                else pd.NaT
                for y, m, d, clock in columns
            ]
        )

    day_first = read("day", "month")
    if not either_way or day_first.equals(month_first := read("month", "day")):
        return day_first
    faults = [(x.isna().sum(), absent_count(x.dropna())) for x in (day_first, month_first)]
    if faults[0] == faults[1] and not day_first.hasnans:
        text = (
            f"The dates of `{what}`, such as {example!r}, can be read with the day or the month "
            "first. Write them as 1990-01-31, or convert them with `pd.to_datetime(dates, "
            "dayfirst=...)`."
        )
        if not re.match(r"\s*\d+\.", example):
            raise ValueError(text)
        warn(f"{text} The day is taken to be first, as is usual with dots.", InputWarning)
    return day_first if faults[0] <= faults[1] else month_first
