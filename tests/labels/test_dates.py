import datetime

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_array_equal

from pymc_sysprior import InputWarning, labels
from tests.labels.support import FRAME, NAMES, QUARTERS, assert_clean

STARTS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%Y-%m", "%b-%y", "%B %Y"]
STARTS += ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT00:00:00Z", "%d-%b-%Y", "%b %d, %Y", "%Y%m%d", "%Y%m"]
FORMS = {form: QUARTERS.start_time.strftime(form) for form in STARTS}
FORMS |= {form: QUARTERS.strftime(form) for form in ["%YQ%q", "%Y-Q%q", "%Y:%q", "%Y:0%q"]}
FORMS |= {form: QUARTERS.strftime(form) for form in ["Q%q %Y", "%qq%y", "%Y.%q", "%Y%q"]}
FORMS |= {
    "last days": QUARTERS.end_time.strftime("%d/%m/%Y"),
    "dates": QUARTERS.start_time.date,
    "fractions": QUARTERS.year + (QUARTERS.quarter - 1) / 4,
    "day numbers": (QUARTERS.start_time - pd.Timestamp("1899-12-30")).days,
}


@pytest.mark.parametrize("form", FORMS)
def test_quarters_in_every_form(form):
    frame = FRAME.assign(date=list(FORMS[form]))[::-1].reset_index(drop=True)
    assert_clean(frame)
    assert_clean(frame.set_index("date"))
    skipped = labels.read_table(frame.drop(4), NAMES).values
    assert np.flatnonzero(np.isnan(skipped[:, 0])).tolist() == [5]


def dates_of(cells):
    return labels.read_table(pd.Series(1.0, cells)).dates


@pytest.mark.parametrize("form", ["%YM%m", "%Y:%m", "%Y-%m", "%b-%y", "%d/%m/%Y", "%m/%d/%Y"])
def test_months_over_sixty_years(form):
    months = pd.date_range("1959-11", "2019-12", freq="MS")
    assert labels.as_timestamps(dates_of(months.strftime(form)[::-1])).equals(months)


def test_years_under_any_name():
    table = labels.read_table(pd.DataFrame({"rok": [2004, 2003, 2002, 2001], "x": [4, 3, 2, 1]}))
    assert (list(table.dates), list(table.values.flat)) == ([2001, 2002, 2003, 2004], [1, 2, 3, 4])
    assert labels.locate(table.dates, 2003) == labels.locate(table.dates, "2003") == 2
    assert list(labels.extend(table.dates, 2)) == [2005, 2006]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/1990", "01/02/1990", "01/03/1990"], "day or the month first"),
        (["1990Q1", "1990M05"], "not written like"),
        (["1990-02-30", "1990-03-30"], "not in the calendar"),
        (["janv. 1990", "févr. 1990"], "cannot be read"),
        (["1990-01-01", "1990-02-01", "1990-02-15", "1990-03-15", "1990-04-15"], "period twice"),
        (["1990-01-01", "1990-01-11", "1990-01-29", "1990-02-07"], "not evenly spaced"),
    ],
)
def test_dates_that_cannot_be_read(cells, message):
    with pytest.raises(ValueError, match=message):
        dates_of(cells)


def test_weekends_and_holidays_are_not_skipped_but_weeks_are():
    days = pd.bdate_range("2019-12-02", "2020-02-28")
    days = days.drop(pd.to_datetime(["2019-12-24", "2019-12-25", "2019-12-26", "2020-01-01"]))
    assert dates_of(days).equals(days)
    assert dates_of(days.strftime("%d/%m/%Y")).equals(days)
    assert dates_of(days.to_period("D")).equals(days.to_period("D"))
    assert dates_of(days.delete(slice(40, 50))).equals(days)
    assert list(labels.extend(days, 2)) == list(pd.bdate_range("2020-03-02", periods=2))


@pytest.mark.parametrize("freq", ["D", "W-FRI", "2W", "MS", "ME", "QS", "QE", "6MS", "YE", "h"])
def test_a_calendar_is_completed_and_extended(freq):
    dates = pd.date_range("1999-01-01", periods=24, freq=freq)
    read = dates_of(dates[:20].delete([3, 11, 12]))
    assert read.append(labels.extend(read, 4)).equals(dates)


@pytest.mark.parametrize("dates", [QUARTERS, QUARTERS.start_time, QUARTERS.end_time.normalize()])
def test_picking_dates(dates):
    for one in ["1999Q2", "1999:2", "1999-05-17", "1999M04", QUARTERS[3], 3, -7]:
        assert labels.locate(dates, one) == 3
    assert labels.locate(dates, datetime.date(1999, 6, 30)) == 3
    for several in ["1999", 1999, slice("1999Q1", "1999Q4"), slice(2, 6), QUARTERS[2:6]]:
        assert list(labels.locate(dates, several)) == [2, 3, 4, 5]
    assert list(labels.locate(dates, slice("2000Q3", None))) == [8, 9]
    for absent in ["2001Q1", 10, slice("2000Q1", "2001Q1"), "soon"]:
        with pytest.raises(ValueError, match="The dates run from 1998"):
            labels.locate(dates, absent)


def test_values_are_laid_out_by_date_and_name():
    expected = np.full((3, 2), np.nan)
    expected[:2, 1] = [1, 2]
    path = pd.Series([2, 1], ["1998Q4", "1998Q3"])
    for value in [
        {"Rate": [1, 2]},
        {"rate": path},
        {"rate": path.to_dict()},
        {"1998Q3": {"rate": 1}, "1998Q4": {"rate": 2}},
        {"1998": {"rate": [1, 2]}},
        path.to_frame("rate"),
        path.rename("rate").reset_index(),
        expected,
    ]:
        assert_array_equal(labels.lay_out(value, QUARTERS[:3], NAMES, "x"), expected)
    scale = labels.lay_out({"1998": pt.constant(5.0)}, QUARTERS[:3], NAMES, "x", fill=1)
    assert_array_equal(scale.eval(mode="FAST_COMPILE"), [[5, 5], [5, 5], [1, 1]])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"gap": 1}, "names 'gap'"),
        ({"rate": {"2005Q1": 1}}, "no date '2005Q1'"),
        ({"rate": np.ones(11)}, "11 values"),
        ({"1999": 1, "1999Q2": 2}, "twice for 1999Q2"),
    ],
)
def test_values_that_have_no_place(value, message):
    with pytest.raises(ValueError, match=message):
        labels.lay_out(value, QUARTERS, NAMES, "x")


def test_dots_may_have_the_month_first():
    months = pd.date_range("1990-01", periods=30, freq="MS")
    assert dates_of(months.strftime("%m.%d.%Y")).equals(months)
    with pytest.warns(InputWarning, match="day is taken to be first"):
        assert dates_of(months[:3].strftime("%d.%m.%Y")).equals(months[:3])


HOURS = pd.date_range("2005-10-29", periods=72, freq="h", tz="Europe/Prague")
YEARS = ["2005", slice("2004", "2005")]
PERIODS = [*YEARS, "2005Q2", "2005-Q3", "2Q05", slice("2005Q2", "2006Q1")]
TIMES = ["2005-10-29 14:00", "2005-10-30T01:00Z", "2005-10-31 09:00-05:00", "2005-10-29 14"]


@pytest.mark.parametrize(
    ("dates", "selectors"),
    [
        (pd.period_range("2003Q1", periods=20, freq="Q-MAR"), PERIODS),
        (pd.period_range("2003Q1", periods=20, freq="Q-SEP"), PERIODS),
        (pd.period_range("2003-01", periods=60, freq="M"), PERIODS),
        (pd.period_range("2002", periods=8, freq="Y-JUN"), YEARS),
        (pd.date_range("2003", periods=60, freq="MS"), [*YEARS, slice("2005-02-15", "2005-06")]),
        (pd.bdate_range("2005", periods=60), ["2005-02", slice("2005-01-08", "2005-01-16")]),
        (HOURS, [*TIMES, "2005-10-30", HOURS[27].tz_convert("UTC"), slice("2005-10-30", None)]),
        (pd.date_range("2005-10", periods=9, tz="Asia/Tokyo"), ["2005-10-03T15:00Z", "2005-10-05"]),
    ],
)
def test_text_means_what_it_means_to_pandas(dates, selectors):
    rows = pd.Series(range(len(dates)), dates)
    stored = labels.with_calendar(labels.as_timestamps(dates), labels.calendar_attrs(dates))
    for selector in selectors:
        expected = np.asarray(rows.loc[selector])
        for index in (dates_of(dates), stored):
            assert np.asarray(labels.locate(index, selector)).tolist() == expected.tolist(), (
                selector
            )


@pytest.mark.parametrize(("freq", "month"), [("QE-MAR", "2004-09"), ("QS", "2005-04")])
def test_quarters_of_timestamps_are_fiscal_only_if_their_frequency_says_so(freq, month):
    dates = dates_of(pd.date_range("2003", periods=20, freq=freq))
    for index in (dates, labels.extend(dates[:4], 16)):
        assert str(index[labels.locate(index, "2005Q2")]).startswith(month)


def test_a_day_or_month_first_is_read_as_pandas_does_with_a_warning():
    days = pd.date_range("2005", periods=365)
    for text in ("02/03/2005", "2.3.2005"):
        with pytest.warns(InputWarning, match="month first"):
            assert labels.locate(days, text) == days.get_loc("2005-02-03")
    assert labels.locate(days, "13.3.2005") == days.get_loc("2005-03-13")


def test_times_with_offsets_go_through_a_change_of_the_clock():
    assert (dates_of(HOURS.astype(str)) == HOURS).all()
