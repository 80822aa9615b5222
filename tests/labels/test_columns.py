"""Nothing that might be a series or a date is dropped or reread in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pymc_sysprior import InputWarning, labels
from tests.labels.support import FRAME, NAMES, QUARTERS, VALUES, assert_clean, read_csv

WORDS = ["T", "t", "G", "obs", "index", "time", "date", "day", "month", "year", "quarter", "yr"]
WORDS += ["period", "10 year", "working days", "part time", "level_0", "r", "GDP, real", "M2"]
WORDS += ["Q", "week", "Date of issue", "unit", "transform", "y.1", "3 month", "qtr", "π"]
DATE_NAMES = ["date", "DATE", "", "quarter", "Datum", "period", "observation_date", "TIME", "t"]
DATES = [
    lambda x: x.astype(str),
    lambda x: x.strftime("%Y:%q"),
    lambda x: x.year + (x.quarter - 1) / 4,
    lambda x: 10 * x.year + x.quarter,
    lambda x: 100 * x.year + x.quarter,
    lambda x: x.start_time.strftime("%m/%d/%Y"),
    lambda x: x.start_time.strftime("%m.%d.%Y"),
    lambda x: x.end_time.strftime("%d.%m.%Y"),
    lambda x: x.start_time.strftime("%b-%y"),
    lambda x: (x.start_time - pd.Timestamp("1899-12-30")).days,
]
# Each writes a number as a spreadsheet may. The first few need no message.
CELLS = [
    "{:.2f}".format,
    "{:,.2f}".format,
    "{:.8E}".format,
    " {:+.2f} ".format,
    lambda x: f"{x:,.2f}".translate(str.maketrans(",.-", ".,−")),
    lambda x: f"{x:,.2f}".replace(",", "\u00a0"),
    "{:.2f}%".format,
    "{:.2f} %".format,
    "${:,.2f}".format,
    "{:.2f} €".format,
    "CHF {:.2f}".format,
    "{:.2f} million".format,
    "'{:.2f}".format,
    lambda x: f"({-x:.2f})" if x < 0 else f"{x:.2f}",
    lambda x: f"{-x:.2f}-" if x < 0 else f"{x:.2f}",
]


def random_table(rng):
    """Return a table as it is read from a file, with its dates, series and name of the dates."""
    dates = pd.period_range(
        f"{rng.integers(1960, 2010)}Q{rng.integers(1, 5)}", periods=14, freq="Q"
    )
    draws = [
        lambda: rng.normal(size=14).round(2),
        lambda: rng.integers(3, 25, 14).astype(float),
        lambda: 1900 + rng.integers(1, 30, 14).cumsum(dtype=float),
        lambda: 30_000 + rng.integers(-50, 400, 14).cumsum(dtype=float),
    ]
    date_name = str(rng.choice(DATE_NAMES))
    names = [str(x) for x in rng.choice(WORDS, 3, replace=False) if x != date_name]
    names = list({x.casefold(): x for x in names if x.casefold() != date_name.casefold()}.values())
    series = {name: draws[rng.integers(4)]() for name in names}
    forms = [CELLS[rng.integers(len(CELLS)) * (rng.random() < 0.3)] for _ in names]
    table = pd.DataFrame({k: map(f, series[k]) for k, f in zip(names, forms, strict=True)})
    position = rng.choice([0, 0, len(names)])
    table.insert(position, date_name, DATES[rng.integers(len(DATES))](dates))
    text = table[:: rng.choice([1, -1])].to_csv(index=False)
    title = str(rng.choice(["", "", "," * len(names) + "\n", "Table 1" + "," * len(names) + "\n"]))
    index = 0 if not title and rng.random() < 0.3 else None
    return read_csv(title + text, index_col=index), dates, series, date_name


@pytest.mark.parametrize("by_name", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_any_names_and_formats_give_the_clean_table_or_a_message_with_the_column(by_name):
    rng, silent = np.random.default_rng(by_name), 0
    for _ in range(150):
        frame, dates, series, date_name = random_table(rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            try:
                table = labels.read_table(frame, list(series) if by_name else None)
                messages = [str(x.message) for x in caught]
            except ValueError as error:
                messages = [str(error)]
        for message in messages:
            assert any(repr(x) in message for x in [*series, date_name]), (message, frame)
        if not messages:
            silent += 1
            assert table.columns == tuple(series), frame
            assert_array_equal(table.values, np.column_stack(list(series.values())))
            assert labels.locate(table.dates, list(dates)).tolist() == list(range(len(table.dates)))
    # A reader that refused everything would pass too.
    assert silent > 75


@pytest.mark.parametrize("name", ["T", "obs", "index", "10 year", "month", "time"])
def test_a_series_may_have_a_name_for_time(name):
    frame = FRAME.rename(columns={"output": name})
    assert labels.read_table(frame).columns == (name, "rate")
    if name not in ("month", "time"):
        assert_array_equal(labels.read_table(frame.reset_index(drop=True)).values, VALUES)


def test_counters_and_copies_of_the_dates_are_skipped():
    frame = FRAME.assign(t=range(1, 11), year=QUARTERS.year, country="CZ", updated="2020-05-04")
    assert_clean(frame.assign(date=QUARTERS.end_time.strftime("%d/%m/%Y")), None)
    assert_clean(FRAME.assign(quarter=QUARTERS.quarter), None)
    assert labels.read_table(FRAME.assign(trend=range(10))).columns == (*NAMES, "trend")
    undated = FRAME.reset_index(drop=True).assign(t=range(1, 11))[::-1]
    assert_array_equal(labels.read_table(undated).values, VALUES)


@pytest.mark.parametrize(
    "column",
    [
        {"crisis": ["yes", "no"] * 5},
        {"trend": QUARTERS.year + (QUARTERS.quarter - 1) / 4 + 0.25},
        {"index": [100, 101, 102, 103, 104, 105, 107, 108, 109, 110]},
        {"released": (QUARTERS + 2).astype(str)},
    ],
)
def test_a_column_in_doubt_is_used_or_named(column):
    [name] = column
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = labels.read_table(FRAME.assign(**column))
    assert (name in table.columns) != any(repr(name) in str(x.message) for x in caught)
    assert_array_equal(table.values[:, :2], VALUES)


@pytest.mark.parametrize("form", ["{:.2f}%", "${:.2f}", "{:.2f} bn"])
def test_a_column_with_units_is_named(form):
    with pytest.raises(ValueError, match="column 'rate'"):
        labels.read_table(FRAME.assign(rate=FRAME["rate"].map(form.format)))


def test_points_between_thousands_are_not_taken_for_decimal_points():
    text = "date;rate;level\n1990Q1;0,5;1.500\n1990Q2;0,25;1.520\n"
    with pytest.warns(InputWarning, match="column 'level'"):
        labels.read_table(read_csv(text, sep=";"))
    with pytest.raises(ValueError, match="column 'level'"):
        labels.read_table(read_csv(text, sep=";", decimal=","))


def test_a_header_with_a_gap_below_a_blank_row():
    rows = [
        [100 * q.year + q.quarter, *x, np.nan, q.year + (q.quarter - 1) / 4]
        for q, x in zip(QUARTERS, VALUES, strict=True)
    ]
    blank = [f"Unnamed: {i}" for i in range(5)]
    frame = pd.DataFrame([["DATES", *NAMES, np.nan, "Date"], *rows], columns=blank)
    assert labels.read_table(frame).columns == tuple(NAMES)
    assert_clean(frame, None)


def test_two_sets_of_dates_are_named():
    months = pd.period_range("1998-07", periods=30, freq="M")
    sides = [FRAME["output"].rename_axis("q"), pd.Series(1.0, months, name="rate").rename_axis("m")]
    text = pd.concat([x.reset_index() for x in sides], axis=1).to_csv(index=False)
    with pytest.raises(ValueError, match="two sets of dates that disagree, 'm' and 'q'"):
        labels.read_table(read_csv(text), ["output"])
    with pytest.warns(InputWarning, match="'m' and 'q'"):
        labels.read_table(read_csv(text, index_col="m"), ["rate"])


@pytest.mark.parametrize("halves", [(".1", ".2"), (".0", ".5"), (":1", ":2"), ("-S1", "-S2")])
def test_halves_of_years_have_no_gaps(halves):
    text = "".join(f"{year}{half},1\n" for year in range(1990, 1995) for half in halves)
    dates = labels.read_table(read_csv("date,x\n" + text)).dates
    assert dates.equals(pd.date_range("1990", periods=10, freq="6MS"))
    assert labels.locate(dates, "1991H2") == labels.locate(dates, "1991:2") == 3


def test_years_of_two_digits_go_through_2000():
    table = labels.read_table(read_csv("year,x\n98,1\n99,2\n00,3\n01,4\n"))
    assert list(table.dates) == [1998, 1999, 2000, 2001]


@pytest.mark.parametrize("name", ["10", "OBS_VALUE"])
def test_only_a_column_without_a_name_is_taken_for_row_numbers(name):
    assert labels.read_table(FRAME.assign(**{name: range(10)})).columns == (*NAMES, name)


def test_thirds_of_years_are_refused():
    text = "".join(f"{year}.{third},1\n" for year in range(1990, 1995) for third in (1, 2, 3))
    with pytest.raises(ValueError, match=r"a year of 3 periods.*column 'date'"):
        labels.read_table(read_csv("date,x\n" + text))


def lines(form):
    pairs = zip(QUARTERS, VALUES, strict=True)
    return "".join(f"{form(date)},{x},{y}\n" for date, (x, y) in pairs)


FRED = lines(lambda x: f"{x.month}/1/{x.year}") + ",,\n"
ONS = "Title,Gross product,Bank Rate\nCDID,output,rate\nPreUnit,£,\nUnit,1000,%\n"
ONS += "Release date,30-09-2020,30-09-2020\nImportant notes,,\n1999,5,6\n2000,7,8\n"
ONS += lines(lambda x: f"{x.year} Q{x.quarter}")
DOWNLOADS = {
    "FRED-MD": "sasdate,output,rate\nTransform:,5,2\n" + FRED,
    "FRED-QD": "sasdate,output,rate\nfactors,0,1\ntransform,5,2\n" + FRED,
    "ONS": ONS,
    "ONS with months of one series": ONS + "2000 JAN,,3\n2000 FEB,,4\n",
}


@pytest.mark.parametrize("index", [None, 0])
@pytest.mark.parametrize("names", [NAMES, None])
@pytest.mark.parametrize("name", DOWNLOADS)
def test_official_downloads(name, names, index):
    assert_clean(read_csv(DOWNLOADS[name], index_col=index), names)


def test_a_choice_between_the_quarters_and_months_of_the_ons_is_reported():
    with pytest.warns(InputWarning, match="months are used"):
        table = labels.read_table(read_csv(DOWNLOADS["ONS with months of one series"]), ["rate"])
    assert table.values.tolist() == [[3], [4]]


@pytest.mark.parametrize("suffix", ["", ": A label"])
def test_sdmx_of_one_series(suffix):
    columns = {"DATAFLOW": "ESTAT:GDP(1.0)", "LAST UPDATE": "12/03/24 23:00:00", "geo": "CZ"}
    columns |= {"TIME_PERIOD" + suffix: QUARTERS.strftime("%Y-Q%q"), "DECIMALS": 2}
    frame = pd.DataFrame(columns | {"OBS_VALUE" + suffix: VALUES[:, 0], "FLAG": ["p", None] * 5})
    for names in (["gdp"], None):
        table = labels.read_table(frame, names)
        assert table.dates.equals(QUARTERS)
        assert_array_equal(table.values, VALUES[:, :1])
    with pytest.raises(ValueError, match=r"several series, which differ in \['geo'\]"):
        labels.read_table(pd.concat([frame, frame.assign(geo="SK")]))


def test_dates_across_the_top_after_several_columns_of_names():
    frame = FRAME.T.rename(columns=str).rename_axis("series").reset_index()
    frame.insert(0, "country", "CZ")
    assert_clean(frame)
    assert_clean(frame, None)
