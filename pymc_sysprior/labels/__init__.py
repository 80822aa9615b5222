"""The one reader of labelled input: pandas, xarray, Polars and mappings.

A labelled input gives the same result as the clean one or, where it is ambiguous, an error that
names the cause. It is never read by position against its labels.
"""

from pymc_sysprior.labels.arrays import align
from pymc_sysprior.labels.calendars import as_timestamps, extend, format_date
from pymc_sysprior.labels.containers import is_labelled, unpack
from pymc_sysprior.labels.names import Axis, match, plain
from pymc_sysprior.labels.samples import as_draws, order_of_draws
from pymc_sysprior.labels.selection import lay_out, locate
from pymc_sysprior.labels.tables import Table, check_values, read_symbolic, read_table, span_of

__all__ = [
    "Axis",
    "Table",
    "align",
    "as_draws",
    "as_timestamps",
    "check_values",
    "extend",
    "format_date",
    "is_labelled",
    "lay_out",
    "locate",
    "match",
    "order_of_draws",
    "plain",
    "read_symbolic",
    "read_table",
    "span_of",
    "unpack",
]
