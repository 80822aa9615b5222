import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from pymc_sysprior import InputWarning, labels
from tests.labels.support import FRAME, NAMES, QUARTERS, VALUES, assert_clean, read_csv

FLIPPED = FRAME.iloc[::-1, ::-1]
STAMPED = FLIPPED.to_timestamp().rename_axis(index="time", columns="series")
CSV = FLIPPED.rename_axis("quarter").to_csv()
TABLES = {
    "flipped": FLIPPED,
    "shuffled": FRAME.sample(frac=1, random_state=0),
    "capitals and spaces": FLIPPED.rename(columns=lambda x: f" {x.upper()} "),
    "further columns": FLIPPED.assign(note="text", other=1.0),
    "dates in a column": FLIPPED.reset_index(),
    "time zone": STAMPED.tz_localize("Europe/Prague"),
    "panel of one country": pd.concat({"CZ": FLIPPED}),
    "two header rows": pd.concat({"CZ": FLIPPED}, axis=1),
    "year and quarter": FLIPPED.assign(
        year=FLIPPED.index.year, quarter=FLIPPED.index.quarter
    ).reset_index(drop=True),
    "dates across": FLIPPED.T,
    "nullable": FLIPPED.astype("Float64"),
    "xarray": xr.DataArray(STAMPED),
    "xarray transposed": xr.DataArray(STAMPED).T,
    "dataset": xr.Dataset(STAMPED),
    "mapping": {"rate": FLIPPED["rate"], "output": FRAME["output"].rename(str)},
    "polars": pl.read_csv(CSV.encode()),
    "polars dates": pl.read_csv(STAMPED.to_csv().encode(), try_parse_dates=True).lazy(),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_labelled_table_is_the_clean_one(name):
    assert_clean(TABLES[name])


FILES = {
    "plain": CSV,
    "byte-order mark": "\ufeff" + CSV,
    "empty rows": CSV.replace("\n", "\n,,\n", 3) + ",,\n\n,,\n",
    "empty column": CSV.replace("\n", ",\n"),
    "title": "National accounts\n" + CSV,
    "padded title": "National accounts,,\n,,\n" + CSV,
    "units": CSV.replace("\n", "\n,percent,index\n", 1),
    "footnote": CSV + "Source: the 2020 release,,\n",
    "spaces": CSV.replace(",", " , "),
    "row numbers": FLIPPED.reset_index().to_csv(),
    "decimal commas": FLIPPED.to_csv(decimal=","),
    "minus signs": CSV.replace("-", "−"),
}


@pytest.mark.parametrize("names", [NAMES, None])
@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(name, names):
    frame = read_csv(FILES[name])
    if names is None:
        assert_array_equal(labels.read_table(frame).values, VALUES[:, ::-1])
    else:
        assert_clean(frame)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (read_csv(FRAME.to_csv(sep=";")), "sep=';'"),
        (read_csv(FRAME.to_csv(sep=";", decimal=",")), "sep=';'"),
        (read_csv(FRAME.to_csv(sep="\t")), r"sep='\\t'"),
        (read_csv(FRAME.to_csv(header=False)), "header=None"),
        (read_csv(CSV + "Total,1,2\n"), "date 'Total'"),
        (read_csv(CSV + ",1,2\n"), "Row 10 .* no date"),
        (read_csv(CSV + "2001Q1,1.5%,2\n"), "'1.5%' in row 2001Q1, column 'rate'"),
        (read_csv(CSV + '2001Q1,"1,5",2\n'), "another decimal mark"),
        (pd.DataFrame({"output": ["1,234", "2,345"], "rate": 1}), "1234 or 1.234"),
        (pd.concat([FRAME, FRAME[-1:]]), "2000Q4 twice"),
        (FRAME.assign(rate=np.inf), "infinite value, in row 1998Q3, column 'rate'"),
        (FRAME.rename(columns={"rate": "r"}), r"no columns \['rate'\]"),
        (FRAME.set_axis(["Rate", "RATE"], axis=1), "more than one label for 'rate'"),
        (FRAME[:0], "empty"),
        (FRAME.rename(index={QUARTERS[-1]: pd.Period("2200Q4")}), "between 2000Q3 and 2200Q4"),
    ],
)
def test_what_cannot_be_read_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        labels.read_table(data, NAMES)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.5", ".", "#N/A", " 2 "], [1.5, np.nan, np.nan, 2]),
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["1.234,5", "1.234"], [1234.5, 1234]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["1\u00a0234,5", "1,5E-1"], [1234.5, 0.15]),
    ],
)
def test_numbers_in_text(cells, expected):
    assert_array_equal(labels.read_table(pd.Series(cells)).values[:, 0], expected)


def test_a_skipped_date_is_missing_and_blank_ends_are_kept():
    table = labels.read_table(FRAME.drop(QUARTERS[3]), NAMES)
    assert table.dates.equals(QUARTERS)
    assert_array_equal(table.values, np.where(np.arange(10)[:, None] == 3, np.nan, VALUES))
    table = labels.read_table(FRAME[1:-2].reindex(QUARTERS), NAMES)
    assert table.dates.equals(QUARTERS)
    assert table.span == slice(1, 8)


def test_other_names_are_positional_with_a_warning_if_the_user_chose_both():
    other = FRAME.set_axis(["a", "b"], axis=1)
    with pytest.warns(InputWarning, match="order given"):
        assert_clean(other)
    assert_clean(other, labels.Axis("variable", ("y0", "y1"), given=False))
    assert_clean(pd.DataFrame(VALUES, QUARTERS))


def test_an_exact_name_goes_before_a_loose_one():
    assert_clean(FRAME.set_axis(["y", "Y"], axis=1).iloc[:, ::-1], ["y", "Y"])
    with pytest.raises(ValueError, match="could mean"):
        labels.read_table(FRAME.set_axis([" y", "x"], axis=1), ["y", "Y"])


def test_rows_out_of_order_without_dates_get_a_warning():
    with pytest.warns(InputWarning, match="no dates"):
        labels.read_table(FRAME.reset_index(drop=True)[::-1], NAMES)
