"""The calendar behind sorted dates: which are skipped, and which come next."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sysprior.exceptions import InputWarning, warn

# Working days in a row that may be holidays. China's markets close for six at the new year.
LONGEST_HOLIDAY = 6
# Dates that may be skipped for each one given. Annual figures in a monthly table skip 11, and
# beyond that a mistyped year is likelier than a gap.
MOST_SKIPPED = 12
# Frequencies of timestamps that state a fiscal year, and the month in which it ends. "QS-OCT" is
# left out, because pandas infers it for the first days of calendar quarters.
_FISCAL = {"QE-MAR": "MAR", "QE-JUN": "JUN", "QE-SEP": "SEP", "QS-APR": "MAR", "QS-JUL": "JUN"}
# A coordinate holds each entry's long name as an attribute, under this prefix and the entry.
LONG_NAME = "long_name_of_"
_DAY = pd.Timedelta(days=1)


class Calendar(NamedTuple):
    """The periods from each date to the next, and how to count on from a date.

    ``months`` is the length of a period where that is a number of months. A step of zero means
    that two dates lie in one period.
    """

    steps: np.ndarray
    shift: Callable[[Any, int], Any]
    months: int | None = None


def calendar_of(dates: pd.Index) -> Calendar | None:
    """Return the calendar of sorted, distinct dates, or None if they follow none."""
    if isinstance(dates, pd.PeriodIndex):
        if dates.freqstr == "D" and len(dates) > 1 and (daily := calendar_of(dates.to_timestamp())):
            return Calendar(daily.steps, lambda x, n: daily.shift(x.start_time, n).to_period("D"))
        months = {"M": 1, "Q": 3, "Y": 12}.get(dates.freqstr.split("-")[0])
        return Calendar(np.diff(dates.asi8) // dates.freq.n, lambda x, n: x + n, months)
    if not isinstance(dates, pd.DatetimeIndex):
        step = int(np.gcd.reduce(np.diff(dates))) or 1
        return Calendar(np.diff(dates) // step, lambda x, n: x + n * step)
    if len(dates) < 2:
        return dates.freq and Calendar(np.zeros(0, int), lambda x, n: x + n * dates.freq)
    # Days as the clock on the wall shows them, which daylight saving does not stretch.
    gaps = np.diff(dates.tz_localize(None)) / _DAY
    typical = np.sort(gaps)[(len(gaps) - 1) // 2]
    if typical >= 28 and not ((gaps == 28).all() and len(gaps) > 1):
        return _monthly(dates)
    if typical < 1:
        gaps = np.diff(dates.asi8)
        step = (dates[1:] - dates[:-1]).min()
        even = not (gaps % gaps.min()).any()
        return Calendar(gaps // gaps.min(), lambda x, n: x + n * step) if even else None
    if gaps.min() < 2 and typical < 5:
        return _daily(dates)
    # A holiday moves a weekly date by a day or two.
    days = 7 * round(typical / 7) if abs(typical - 7 * round(typical / 7)) <= 1 else round(typical)
    steps = np.round(gaps / days).astype(int)
    if np.abs(gaps - steps * days).max() > (2 if days % 7 == 0 else 0):
        return _daily(dates) if typical < 5 else None
    return Calendar(steps, lambda x, n: x + pd.DateOffset(days=n * days))


def _monthly(dates: pd.DatetimeIndex) -> Calendar:
    gaps = np.diff(dates.year * 12 + dates.month)
    months = int(np.gcd.reduce(gaps)) or 1
    if dates.is_month_end.all():
        return Calendar(gaps // months, lambda x, n: x + pd.offsets.MonthEnd(n * months), months)
    return Calendar(gaps // months, lambda x, n: x + pd.DateOffset(months=n * months), months)


def _daily(dates: pd.DatetimeIndex) -> Calendar:
    """Count working days, unless the data run through whole weekends."""
    seen = set(dates.day_of_week)
    days = set(range(7)) if {5, 6} <= seen else seen if seen & {5, 6} else set(range(5))
    week = [int(day in days) for day in range(7)]
    stamps = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
    steps = np.busday_count(stamps[:-1], stamps[1:], weekmask=week)
    if len(days) < 7:
        steps = np.where(steps <= LONGEST_HOLIDAY + 1, np.minimum(steps, 1), steps)

    def shift(date: pd.Timestamp, count: int) -> pd.Timestamp:
        day = np.datetime64(date.date())
        later = np.busday_offset(day, count, weekmask=week)
        return date + pd.DateOffset(days=int((later - day) / np.timedelta64(1, "D")))

    return Calendar(steps, shift)


def absent_count(dates: pd.DatetimeIndex) -> float:
    """Count the months or else the working days that dates leave out."""
    dates = dates.unique().sort_values()
    found = calendar_of(dates) if len(dates) > 1 else None
    if found is not None and found.months in (1, 3, 6, 12):
        return float(np.abs(found.steps - 1).sum())
    if found is not None and not (np.diff(dates) / _DAY % 7).any():
        return float(np.abs(found.steps - 1).sum())
    days = dates.to_numpy().astype("datetime64[D]")
    return float(np.maximum(np.busday_count(days[:-1], days[1:]) - 1, 0).sum())


def complete(dates: pd.Index, what: str) -> tuple[pd.Index, np.ndarray]:
    """Return sorted, distinct dates with the skipped ones put in, and where the given ones are."""
    if len(dates) < 2:
        return dates, np.arange(len(dates))
    found = calendar_of(dates)
    remedy = "To read the rows as consecutive periods, pass the values without their dates."
    remedy += source_of(dates)
    if found is None:
        raise ValueError(
            f"The dates of `{what}` are not evenly spaced: they start {list(map(str, dates[:4]))}. "
            + remedy
        )
    steps = found.steps
    if (steps == 1).all():
        return dates, np.arange(len(dates))
    worst = int(steps.argmin() if steps.min() == 0 else steps.argmax())
    pair = (
        f"{format_date(dates[worst : worst + 1], 0)} and {format_date(dates[worst + 1 :][:1], 0)}"
    )
    if steps.min() == 0:
        raise ValueError(
            f"`{what}` has one period twice, as {pair}. Keep one row for each.{source_of(dates)}"
        )
    if steps.sum() > (MOST_SKIPPED + 1) * len(dates):
        raise ValueError(
            f"`{what}` has {len(dates)} dates but skips {steps.sum() - len(steps):,}, most of all "
            f"between {pair}. Correct the dates. {remedy}"
        )
    if len(steps) > 2 and (steps > 1).mean() > 0.5:
        warn(
            f"Most rows of `{what}` are several periods apart, as {pair} are, so the dates "
            f"between them count as missing. {remedy}",
            InputWarning,
        )
    filled = [
        found.shift(date, n) if n else date
        for date, step in zip(dates, [*steps, 1], strict=True)
        for n in range(step)
    ]
    return pd.Index(filled, dtype=dates.dtype, name=dates.name), np.cumsum([0, *steps])


def extend(dates: pd.Index, horizon: int) -> pd.Index:
    """Return the ``horizon`` dates after the last. Daily data go on by working days."""
    if horizon == 0:
        return dates[:0]
    if isinstance(dates, pd.RangeIndex) and dates.step == 1:
        return pd.RangeIndex(dates.stop, dates.stop + horizon, name=dates.name)
    found = calendar_of(dates)
    if found is None:
        raise ValueError(
            f"The dates that follow {dates[-1]} are unknown, because the data's have no frequency. "
            "Index the data by periods, as `pd.period_range` gives them."
        )
    later = [found.shift(dates[-1], n) for n in range(1, horizon + 1)]
    return with_calendar(pd.Index(later, dtype=dates.dtype, name=dates.name), calendar_attrs(dates))


def as_periods(dates: pd.Index) -> pd.Index:
    """Return timestamps as the months, quarters or years that they stand for, if they do."""
    if isinstance(dates, pd.DatetimeIndex) and (found := calendar_of(dates)):
        frequency = {1: "M", 3: f"Q-{year_end(dates)}", 12: "Y"}.get(found.months or 0)
        return dates.tz_localize(None).to_period(frequency) if frequency else dates
    return dates


def as_timestamps(dates: pd.Index) -> pd.Index:
    """Return dates that netCDF and Matplotlib take: a period is its first day."""
    if isinstance(dates, pd.PeriodIndex):
        return dates.to_timestamp()
    return dates.tz_localize(None) if isinstance(dates, pd.DatetimeIndex) else dates


def year_end(dates: pd.Index | None) -> str:
    """Return the last month of the years that the dates count, such as "MAR" for fiscal ones."""
    frequency = getattr(dates, "freqstr", None) or ""
    if isinstance(dates, pd.PeriodIndex) and frequency[:2] in ("Q-", "Y-"):
        return frequency[2:]
    return _FISCAL.get(frequency, "DEC")


def calendar_attrs(dates: pd.Index) -> dict[str, str]:
    """Return what `as_timestamps` loses, as text that a coordinate's attributes can hold."""
    if isinstance(dates, pd.PeriodIndex):
        return {"periods": dates.freqstr}
    zone = {"time_zone": str(dates.tz)} if getattr(dates, "tz", None) else {}
    return zone | ({"frequency": dates.freqstr} if year_end(dates) != "DEC" else {})


def with_calendar(dates: pd.Index, attrs: Mapping[Any, Any]) -> pd.Index:
    """Undo `as_timestamps`, given the `calendar_attrs` of the original dates."""
    if not isinstance(dates, pd.DatetimeIndex):
        return dates
    # The dates may have been resampled or thinned since, and then stay as they are.
    with suppress(ValueError, LookupError):
        if "periods" in attrs and (periods := dates.to_period(attrs["periods"])).is_unique:
            return periods
        if "time_zone" in attrs and dates.tz is None:
            dates = dates.tz_localize(attrs["time_zone"], ambiguous="infer")
        if "frequency" in attrs:
            dates = pd.DatetimeIndex(dates, freq=attrs["frequency"])
    return dates


def as_coordinate(dim: str, entries: pd.Index, long_names: Any = ()) -> tuple[str, Any, dict]:
    """Return labels as xarray takes them. Attributes keep their calendar, or their long names."""
    attrs = {LONG_NAME + name: text for name, text in dict(long_names).items() if name in entries}
    return dim, as_timestamps(entries).to_numpy(), calendar_attrs(entries) | attrs


def source_of(dates: Any) -> str:
    """Return a sentence for messages that names the column from which dates were taken."""
    name = getattr(dates, "name", None)
    return f" The dates were taken from the column {name!r}." if name else ""


def format_date(dates: pd.Index, position: int) -> str:
    """Write a date as the user did."""
    return str(dates[position]).removesuffix(" 00:00:00")
