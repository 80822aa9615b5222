"""Draws of one quantity, and which draw each is."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.labels.cells import as_numbers
from pymc_sysprior.labels.containers import from_polars, index_labels


def as_draws(values: Any, what: str) -> xr.DataArray | None:
    """Return labelled draws with the dimensions ``(chain, draw, ...)``, or None for plain ones.

    A table has a row for each draw and a column for each element, unless it calls its axes
    ``chain`` and ``draw``. Rows and stacked samples make one chain.
    """
    values = from_polars(values)
    if isinstance(values, pd.DataFrame) and {x.name for x in values.axes} == set(SAMPLE_DIMS):
        values = xr.DataArray(values)
    if isinstance(values, pd.Series | pd.DataFrame):
        return _from_rows(_indexed(values, what), what)
    if not isinstance(values, xr.DataArray):
        return None
    if "sample" in values.dims and "draw" not in values.dims:
        values = values.drop_vars(["sample", *SAMPLE_DIMS], errors="ignore").rename(sample="draw")
    if "draw" not in values.dims:
        raise ValueError(f"`{what}` has dimensions {values.dims}, and needs 'chain' and 'draw'.")
    if "chain" not in values.dims:
        values = values.drop_vars("chain", errors="ignore").expand_dims("chain")
    return values.transpose(*SAMPLE_DIMS, ...)


def _indexed(table: Any, what: str) -> Any:
    """Move columns that number the draws into the index."""
    if isinstance(table, pd.DataFrame) and (keys := [x for x in SAMPLE_DIMS if x in table]):
        table = table.set_index(keys)
    levels = table.index.names
    if "draw" in levels and (others := [x for x in levels if x not in SAMPLE_DIMS]):
        raise ValueError(
            f"`{what}` has several rows for each draw, one for each {others[0]!r}. Give each a "
            f"column with `.unstack({others[0]!r})`."
        )
    return table


def _from_rows(table: Any, what: str) -> xr.DataArray:
    frame = table.to_frame() if table.ndim == 1 else table
    events = all(dtype.name == "bool" for dtype in frame.dtypes)
    array = frame.to_numpy() if events else as_numbers(frame, what)
    if table.ndim == 1:
        return xr.DataArray(array[None, :, 0], dims=SAMPLE_DIMS)
    columns = pd.Index(list(frame.columns), tupleize_cols=False)
    return xr.DataArray(array[None], {"column": columns}, (*SAMPLE_DIMS, "column"))


def _keys(values: Any, what: str) -> pd.Index | None:
    """Return a label for each draw, in the order of `as_draws`."""
    values = from_polars(values)
    if isinstance(values, pd.DataFrame) and {x.name for x in values.axes} == set(SAMPLE_DIMS):
        values = xr.DataArray(values)
    if isinstance(values, pd.Series | pd.DataFrame):
        index = _indexed(values, what).index
    elif not isinstance(values, xr.DataArray):
        return None
    elif "draw" not in values.dims:
        index = values.indexes.get("sample")
    elif not set(SAMPLE_DIMS) & set(values.indexes):
        return None
    else:
        axes = [values.get_index(dim) for dim in SAMPLE_DIMS if dim in values.dims]
        index = pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
    if index is not None and set(index.names) == set(SAMPLE_DIMS):
        return index.reorder_levels(SAMPLE_DIMS)
    return index


def order_of_draws(values: Any, reference: Any, what: str) -> np.ndarray | None:
    """Return where each draw of ``reference`` is among the flattened draws of ``values``.

    It is None unless both label their draws.
    """
    own, wanted = _keys(values, what), _keys(reference, "values")
    if own is None or wanted is None or own.nlevels != wanted.nlevels or len(own) != len(wanted):
        return None
    if own.equals(wanted):
        return np.arange(len(own))
    if own.is_unique and wanted.is_unique and (order := own.get_indexer(wanted)).min() >= 0:
        return order
    rows = [x for x in (values, reference) if not isinstance(x, xr.DataArray)]
    if any(index_labels(from_polars(x).index) is None for x in rows):
        return None
    raise ValueError(
        f"The values and `{what}` label their draws differently, so they belong to different "
        "draws. Select the same draws from both."
    )
