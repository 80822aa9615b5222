"""A small table, and its reading."""

import io

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from pymc_sysprior import labels

NAMES = ["output", "rate"]
QUARTERS = pd.period_range("1998Q3", periods=10, freq="Q")
VALUES = np.random.default_rng(0).normal(size=(10, 2)).round(2)
FRAME = pd.DataFrame(VALUES, QUARTERS, NAMES)


def read_csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def assert_clean(data, names=NAMES):
    """Require the values of FRAME, on dates that stand for its quarters."""
    table = labels.read_table(data, names)
    assert_array_equal(table.values, VALUES)
    assert [labels.locate(table.dates, str(x)) for x in QUARTERS] == list(range(10))
