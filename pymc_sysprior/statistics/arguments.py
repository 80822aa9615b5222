"""Arguments that statistics have in common: selections, horizons, frequencies and bands."""

import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.marks import HasAxes, NamedAxis
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.inputs import as_array, is_list, positions_of

# A larger request is a slip, and is refused before it exhausts memory: the values take 400 MB.
MAX_HORIZON = MAX_FREQUENCIES = 100_000
MAX_VALUES = 50_000_000
# π in single precision, or to six decimals, lies just above π.
_HIGHEST_FREQUENCY = math.pi * (1 + 1e-6)

Selector = str | int | Sequence[str | int] | None


class Selection(NamedTuple):
    """Positions along an axis of this length, whether the result drops the axis, and its name."""

    positions: tuple[int, ...]
    length: int
    dropped: bool
    axis: NamedAxis | None = None

    def take(self, tensor: TensorVariable, axis: int) -> TensorVariable:
        """Select along a negative axis, and keep it."""
        first, count, rest = self.positions[0], len(self.positions), (slice(None),) * (-axis - 1)
        if self.positions == tuple(range(self.length)):
            return tensor
        if self.positions == tuple(range(first, first + count)):
            taken = tensor[(..., slice(first, first + count), *rest)]
        else:
            taken = tensor[(..., np.array(self.positions), *rest)]
        shape = list(tensor.type.shape)
        shape[axis] = count
        return taken if taken.type.shape == tuple(shape) else pt.specify_shape(taken, shape)


def select(selector: Selector, names: tuple[str, ...], kind: str, dropped: bool) -> Selection:
    """Resolve a name, an index or a list of them."""
    if selector is None:
        return whole_axis(kind, names, dropped)
    positions = positions_of(selector, names, kind)
    axis = NamedAxis(kind, tuple(names[i] for i in positions))
    return Selection(positions, len(names), not is_list(selector), axis)


def whole_axis(name: str, labels: Iterable[Any], dropped: bool = False) -> Selection:
    """Describe an axis from which nothing is selected, such as the horizons."""
    labels = tuple(labels)
    return Selection(tuple(range(len(labels))), len(labels), dropped, NamedAxis(name, labels))


def renamed(selection: Selection, name: str) -> Selection:
    """Give a second axis of the same entries a name of its own."""
    return selection._replace(axis=selection.axis and selection.axis._replace(name=name))


def check_system(system: Any) -> None:
    """Refuse anything but a system as the first argument."""
    if not isinstance(system, System):
        raise TypeError(
            f"The first argument must be a system, got {type(system).__name__}. "
            "Wrap the coefficients in AR, ARMA, VAR or StateSpace, or use `from_equations`."
        )


def select_axes(system: System, variable: Selector, shock: Selector) -> tuple[Selection, Selection]:
    """Resolve ``variable=`` and ``shock=``. By default the shocks are those with names."""
    check_system(system)
    shocks = select(shock, system.shocks, "shock", system.univariate)
    variables = select(variable, system.variables, "variable", system.univariate)
    shocks = shocks._replace(length=len(system.all_shocks))
    return with_long_names(system, variables), with_long_names(system, shocks)


def with_long_names(system: System, selection: Selection) -> Selection:
    """Let an axis carry the system's long names into results and plots."""
    long_names, axis = tuple(system.long_names.items()), selection.axis
    return selection._replace(axis=axis and axis._replace(long_names=long_names))


def summed_axes(system: System, variable: Selector, shock: Selector) -> tuple[Selection, Selection]:
    """Do the same for a sum over shocks, which by default counts those without names too."""
    variables, shocks = select_axes(system, variable, shock)
    every = select(None, system.all_shocks, "shock", system.univariate)
    return variables, every if shock is None else shocks


def drop_axes(tensor: TensorVariable, *selections: Selection | None) -> TensorVariable:
    """Drop those of the last axes for which a single entry was asked, and name the rest."""
    axes = [i - len(selections) for i, one in enumerate(selections) if one and one.dropped]
    tensor = pt.squeeze(tensor, axes) if axes else tensor
    kept = [one and one.axis for one in selections if not (one and one.dropped)]
    named = list(itertools.takewhile(bool, reversed(kept)))[::-1]
    return HasAxes(*named)(tensor) if named else tensor  # type: ignore[arg-type]


def check_size(system: System, count: int, name: str, columns: int = 1) -> None:
    """Refuse a result that would not fit in memory."""
    width = len(system.variables) * max(len(system.variables), len(system.all_shocks), columns)
    if count * width > MAX_VALUES:
        raise ValueError(
            f"`{name}` asks for {count * width:,} values for each system; the limit is "
            f"{MAX_VALUES:,}. Ask for at most {MAX_VALUES // width - 1:,}."
        )


def as_horizon(system: System, value: Any, name: str = "horizon", minimum: int = 0) -> int:
    """Check a number of periods."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a whole number of periods, got {value!r}.")
    if not value <= MAX_HORIZON and value == value:
        raise ValueError(
            f"`{name}` is {value:,}; the limit is {MAX_HORIZON:,} periods. "
            "For an infinite horizon use `long_run_response` or `variance`."
        )
    if not (minimum <= float(value) and float(value).is_integer()):
        raise ValueError(f"`{name}` must be a whole number of at least {minimum}, got {value}.")
    check_size(system, int(float(value)) + 1, name)
    return int(float(value))


def as_flag(cumulative: Any) -> bool:
    """Check ``cumulative``, where a name passed by position would count as true."""
    if not (isinstance(cumulative, numbers.Integral | np.bool_) and cumulative in (0, 1)):
        raise TypeError(
            f"`cumulative` must be True or False, got {cumulative!r}. "
            "Select with the keywords `variable=` and `shock=`."
        )
    return bool(cumulative)


def as_lags(system: System, lags: Any) -> np.ndarray:
    """Return 0, 1, … up to a number of lags, or the lags of a list."""
    if not isinstance(lags, range) and np.ndim(lags) == 0:
        return np.arange(as_horizon(system, lags, "lags") + 1)
    if not 0 < len(lags) <= MAX_HORIZON + 1:
        raise ValueError(f"`lags` must list between 1 and {MAX_HORIZON + 1:,} lags.")
    return np.array([as_horizon(system, lag, "lags") for lag in lags])


def as_frequencies(system: System, frequencies: Any) -> tuple[np.ndarray, Selection]:
    """Return a vector of frequencies and their axis, which a single number drops."""
    count = len(frequencies) if isinstance(frequencies, range) else getattr(frequencies, "size", 0)
    if not (isinstance(count, int) and count > MAX_FREQUENCIES):
        values = as_array(frequencies, "frequencies")
        count = values.size
    if count > MAX_FREQUENCIES:
        raise ValueError(f"Got {count:,} frequencies; the limit is {MAX_FREQUENCIES:,}.")
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"`frequencies` must be a number or a vector, got shape {values.shape}.")
    if (outside := ~(np.abs(values) <= _HIGHEST_FREQUENCY)).any():
        raise ValueError(
            f"`frequencies` are radians per period, between −π and π; got {values[outside][0]}. "
            "A cycle of τ periods has frequency 2π/τ."
        )
    check_size(system, values.size, "frequencies")
    return np.atleast_1d(values), whole_axis("frequency", values.ravel().tolist(), values.ndim == 0)


def as_band(periods: Any) -> tuple[float, float]:
    """Convert the shortest and longest period to the lowest and highest frequency."""
    values = as_array(periods, "periods")
    if values.shape != (2,) or np.isnan(values).any():
        raise ValueError(f"`periods` must be a pair (shortest, longest), got {periods!r}.")
    shortest, longest = values.tolist()
    if shortest > longest:
        raise ValueError(
            "The band is reversed. `periods` is (shortest, longest): "
            f"pass ({longest:g}, {shortest:g})."
        )
    if shortest == longest:
        raise ValueError(
            f"The band ({shortest:g}, {longest:g}) is empty. Widen it, or use `spectral_density` "
            "for a single frequency."
        )
    if shortest < 2:
        raise ValueError(
            f"No cycle is shorter than 2 periods, but the band starts at {shortest:g}. "
            "`periods` are lengths of cycles, not frequencies."
        )
    return 2 * math.pi / longest, 2 * math.pi / shortest
