"""Taking apart labelled arrays, and labelled draws of one quantity. Polars is never imported."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.labels.cells import as_numbers, is_blank, readings


class Labelled(NamedTuple):
    """Values, and for each axis its labels and its own name, where it has them."""

    values: Any
    labels: list[list[Any] | None]
    dims: list[Any]


def is_polars(value: Any) -> bool:
    """Tell whether a value is a Polars frame or series."""
    return any(kind.__module__.split(".")[0] == "polars" for kind in type(value).__mro__)


def is_labelled(value: Any) -> bool:
    """Tell whether a value is one of the containers that can hold labels."""
    return isinstance(value, pd.Series | pd.DataFrame | xr.DataArray | Mapping) or is_polars(value)


def from_polars(value: Any) -> Any:
    """Return a Polars object as a pandas one, without needing PyArrow. Others pass through."""
    if not is_polars(value):
        return value
    if hasattr(value, "collect"):
        value = value.collect()
    if hasattr(value, "columns"):
        return pd.DataFrame(value.to_dict(as_series=False))
    return pd.Series(value.to_list(), name=value.name or None)


def index_labels(index: pd.Index) -> list[Any] | None:
    """Return the labels of an index, or None for the row numbers that pandas fills in."""
    numbered = isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1
    return None if numbered else list(index)


def unpack(value: Any, what: str) -> Labelled | None:
    """Take a labelled array apart, or return None for anything else."""
    value = from_polars(value)
    if isinstance(value, Variable):
        return _model_variable(value)
    if isinstance(value, xr.DataArray):
        labels = [list(value.indexes[d]) if d in value.indexes else None for d in value.dims]
        return Labelled(value.to_numpy(), labels, list(value.dims))
    if isinstance(value, Mapping):
        entries = np.empty(len(value), object)
        for i, entry in enumerate(value.values()):
            if is_labelled(entry) or (entry.ndim if hasattr(entry, "ndim") else np.ndim(entry)):
                raise TypeError(
                    f"A mapping for `{what}` holds one number for each name. For a matrix, whose "
                    "rows and columns it would leave open, pass a DataFrame or a DataArray."
                )
            entries[i] = entry
        value = pd.Series(entries, pd.Index(list(value), tupleize_cols=False))
    if isinstance(value, pd.Series):
        values = _entries(value.to_frame("value"), what)[:, 0]
        return Labelled(values, [index_labels(value.index)], [value.index.name])
    if not isinstance(value, pd.DataFrame):
        return None
    # Polars has no index and `pd.read_csv` makes none, so the rows' labels are then a column.
    if index_labels(value.index) is None and value.shape[1] > 1 and _are_names(value.iloc[:, 0]):
        value = value.iloc[:, 1:].set_axis(list(value.iloc[:, 0]))
    labels = [index_labels(axis) for axis in value.axes]
    return Labelled(_entries(value, what), labels, [axis.name for axis in value.axes])


def _are_names(column: pd.Series) -> bool:
    cells = [cell for cell in column if not is_blank(cell)]
    return bool(cells) and all(isinstance(cell, str) and not readings(cell) for cell in cells)


def _entries(frame: pd.DataFrame, what: str) -> np.ndarray:
    """Return the cells as numbers, unless some are model variables."""
    cells = frame.to_numpy()
    if cells.dtype == object and any(isinstance(x, Variable) for x in cells.flat):
        return cells
    return as_numbers(frame, what)


def _model_variable(variable: Variable) -> Labelled | None:
    """Return a variable of the model in context with the coords of its dims."""
    model = pm.Model.get_context(error_if_none=False)
    dims = getattr(variable.type, "dims", None)
    if dims is None and model is not None and model.named_vars.get(variable.name) is variable:
        dims = model.named_vars_to_dims.get(variable.name)
    if not dims or len(dims) != variable.ndim:
        return None
    coords = [None if model is None else model.coords.get(dim) for dim in dims]
    labels = [None if x is None else list(x) for x in coords]
    return Labelled(tensor_of(variable), labels, list(dims))


def as_draws(values: Any, what: str) -> xr.DataArray | None:
    """Return labelled draws with the dimensions ``(chain, draw, ...)``, or None for plain ones.

    A table has a row for each draw and a column for each element, unless it calls its axes
    ``chain`` and ``draw``. Rows and stacked samples make one chain.
    """
    values = _indexed(values, what)
    if isinstance(values, pd.Series | pd.DataFrame):
        return _from_rows(values, what)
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
    """Return a table with the numbers of its draws as its index, or else as a DataArray."""
    table = from_polars(table)
    if not isinstance(table, pd.Series | pd.DataFrame):
        return table
    if {x.name for x in table.axes} == set(SAMPLE_DIMS):
        return xr.DataArray(table)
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
    values = _indexed(values, what)
    if isinstance(values, pd.Series | pd.DataFrame):
        index = values.index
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
