"""Data as a system's statistics take them."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.labels.calendars import as_periods
from pymc_sysprior.statistics.arguments import check_size
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.inputs import as_array, as_tensor, axis_of, is_symbolic, with_core_shape


class Data(NamedTuple):
    """Observations with one row for each date, oldest first.

    Attributes
    ----------
    tensor : TensorVariable
        Shaped ``(..., time, variable)``, with NaN for a missing value.
    dates : pandas.Index
        A RangeIndex if the data have none.
    values : ndarray or None
        The numbers in ``tensor``, unless it is symbolic.
    """

    tensor: TensorVariable
    dates: pd.Index
    values: np.ndarray | None

    @property
    def span(self) -> slice:
        """The rows without the blank ones at either end, which even an AR or VAR allows."""
        return slice(0, len(self.dates)) if self.values is None else labels.span_of(self.values)


def read_data(system: System, data: Any, *, fewest: int = 1) -> Data:
    """Read observations of a system's observed variables, which need at least ``fewest`` dates."""
    variable = axis_of(system, "variable", system.observed)
    variable.excluded = tuple(x for x in system.variables if x not in system.observed)
    variable.related = getattr(system, "states", ())
    batch_ndim = system.broadcast(pt.zeros(1), 1).ndim - 1
    if isinstance(data, Constant):
        data = data.data
    dates = None
    if is_symbolic(list(data.values()) if isinstance(data, Mapping) else data):
        data, dates = labels.read_symbolic(data, None if system.univariate else variable)
    elif labels.is_labelled(data) or isinstance(data, xr.Dataset):
        data, dates = _from_table(system, data, variable, batch_ndim)
    tensor = _shaped(system, as_tensor(data, "data"), variable, batch_ndim)
    values = None
    if not is_symbolic(data):
        values = as_array(data, "data").reshape(tensor.type.shape)
        tensor = pt.constant(values)
    result = Data(tensor, _row_numbers(tensor) if dates is None else dates, values)
    if values is not None:
        columns = variable.names or ()
        labels.check_values(labels.Table(values, result.dates, columns), "data")
    count = len(result.dates)
    if count < fewest and (values is not None or count):
        raise ValueError(f"`data` needs at least {fewest} dates, along its time axis; got {count}.")
    check_size(system, len(result.dates), "data")
    return result


def _from_table(
    system: System, data: Any, variable: labels.Axis, batch_ndim: int
) -> tuple[np.ndarray, pd.Index]:
    """Return values in the layout of a plain array: time last for an AR or ARMA."""
    if not system.univariate:
        return labels.read_table(data, variable)[:2]
    if isinstance(data, xr.DataArray) and data.ndim > 1:
        data = data.transpose(..., data.dims[-1], data.dims[-2])
    columns: labels.Axis | None = variable
    if batch_ndim and "y" not in list(getattr(data, "columns", ())):
        columns = getattr(system, "axes", {}).get("member")
    values, dates, _ = labels.read_table(data, columns)
    values = np.swapaxes(values, -1, -2)
    return values[0] if values.shape[:-1] == (1,) else values, dates


def _shaped(
    system: System, tensor: TensorVariable, variable: labels.Axis, batch_ndim: int
) -> TensorVariable:
    names = list(variable.names or ())
    if system.univariate and tensor.ndim > batch_ndim + 1:
        raise ValueError(
            f"`data` has {tensor.ndim} axes, but must be one series for each member of the "
            "system's batch, with time last. Pass a vector for a single AR or ARMA."
        )
    if system.univariate or (len(names) == 1 and tensor.ndim == 1):
        tensor = tensor[..., None]
    tensor = with_core_shape(tensor, "data", ("variable",))
    if tensor.ndim < 2 or tensor.type.shape[-1] != len(names):
        raise ValueError(
            f"`data` must have shape (time, variable) with a column for each of {names}, got "
            f"{tensor.type.shape}."
        )
    return tensor


def _row_numbers(tensor: TensorVariable) -> pd.RangeIndex:
    """Number the rows that the data have now: none, if they are an input of a function."""
    if tensor.type.shape[-2] is not None:
        return pd.RangeIndex(tensor.type.shape[-2])
    try:
        return pd.RangeIndex(int(evaluate([tensor.shape[-2]])[0]))
    except MissingInputError:
        return pd.RangeIndex(0)


def shift_between(dates: pd.Index, others: pd.Index, what: str) -> int:
    """Return by how many rows the others start later. Rows without dates start together."""
    if any(isinstance(x, pd.RangeIndex) and x.start == 0 for x in (dates, others)):
        return 0
    both = {"earlier data": as_periods(dates), what: as_periods(others)}
    with contextlib.suppress(ValueError):
        own, other = labels.on_one_calendar(both, what).values()
        if all((np.diff(x) == 1).all() for x in (own, other)):
            return int(other[0] - own[0])
    raise ValueError(
        f"`{what}` must have the frequency and the kind of dates of the earlier data, which start "
        f"with {[str(x) for x in dates[:2]]}; its first dates are {[str(x) for x in others[:2]]}."
    )
