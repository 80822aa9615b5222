"""The one reader of labelled input: pandas, xarray, Polars and mappings.

A labelled input gives the same result as the clean one or, where it is ambiguous, an error that
names the cause. It is never read by position against its labels.
"""
# ruff: noqa: F401

from pymc_sysprior.labels.arrays import align
from pymc_sysprior.labels.calendars import (
    LONG_NAME,
    as_coordinate,
    as_timestamps,
    calendar_attrs,
    extend,
    format_date,
    with_calendar,
)
from pymc_sysprior.labels.columns import holds_dates
from pymc_sysprior.labels.containers import as_draws, is_labelled, order_of_draws, unpack
from pymc_sysprior.labels.names import Axis, plain
from pymc_sysprior.labels.selection import lay_out, locate
from pymc_sysprior.labels.tables import (
    Table,
    check_values,
    on_one_calendar,
    read_symbolic,
    read_table,
    span_of,
)
