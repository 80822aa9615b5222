"""Taking the labelled containers of other libraries apart. Polars is never imported."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.graphs import tensor_of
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
