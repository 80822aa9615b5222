"""Conversion and checking of what users pass to systems and statistics."""

import dataclasses
import numbers
import reprlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.kernels.factors import ASYMMETRY, NEGATIVE_VARIANCE
from pymc_sysprior.labels import Axis, align


def is_symbolic(value: Any) -> bool:
    """Tell whether a value is a PyTensor variable or a nested list that holds one."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, Variable)


def as_array(value: Any, name: str) -> np.ndarray:
    """Convert numbers to a float64 array, with NaN for what is masked or missing."""
    if isinstance(value, Constant):
        value = value.data
    if is_symbolic(value):
        raise TypeError(f"`{name}` must be plain numbers, not model variables.")
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        if isinstance(value, pd.DataFrame | pd.Series):
            value = value.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.ma.filled(np.ma.array(value, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be a rectangular array of real numbers, got {reprlib.repr(value)}."
        ) from None


def as_tensor(value: Any, name: str, axis: int = 0) -> TensorVariable:
    """Convert to a tensor. A list that holds variables is stacked along ``axis``."""
    if isinstance(value, Variable):
        tensor = tensor_of(value)
        if tensor.dtype.startswith("complex"):
            raise TypeError(f"`{name}` must be real, got dtype {tensor.dtype}.")
        return tensor
    if not is_symbolic(value):
        return pt.constant(as_array(value, name))
    entries = [as_tensor(entry, name) for entry in value]
    if len({entry.broadcastable for entry in entries}) > 1:
        if axis == 0 and len({entry.ndim for entry in entries}) > 1:
            raise ValueError(f"The entries of `{name}` must have equally many axes.")
        if axis != 0:
            entries = list(pt.broadcast_arrays(*entries))
    return pt.stack(entries, axis=axis if entries[0].ndim else 0)


def with_core_shape(tensor: TensorVariable, name: str, axes: tuple[str, ...]) -> TensorVariable:
    """Return the tensor in float64, with the lengths of its last axes known to PyTensor."""
    layout = f"({', '.join(axes)})"
    if tensor.ndim < len(axes):
        raise ValueError(f"`{name}` must have shape {layout}, got {tensor.ndim} axes.")
    batch_ndim = tensor.ndim - len(axes)
    core = list(tensor.type.shape[batch_ndim:])
    if unknown := [axis for axis, length in enumerate(core) if length is None]:
        try:
            lengths = evaluate([tensor.shape[batch_ndim + axis] for axis in unknown])
        except MissingInputError:
            raise ValueError(
                f"The shape {layout} of `{name}` must be known when the system is built. "
                "Declare it, for example with `pt.specify_shape`."
            ) from None
        for axis, length in zip(unknown, lengths, strict=True):
            core[axis] = int(length)
        tensor = pt.specify_shape(tensor, [None] * batch_ndim + core)
    if 0 in core:
        raise ValueError(f"`{name}` is empty: its shape {layout} is {tuple(core)}.")
    return tensor.astype("float64")


def _as_axis(axis: Axis | tuple[str, Any]) -> Axis:
    if isinstance(axis, Axis):
        return axis
    meaning, entries = axis
    if entries is None or isinstance(entries, int):
        return Axis(meaning, given=False, length=entries)
    return Axis(meaning, tuple(entries), length=len(entries))


def as_shaped(value: Any, name: str, *core: Axis | tuple[str, Any]) -> TensorVariable:
    """Convert to a tensor with these last axes, in the order of their names if it is labelled.

    An axis may be given as its meaning with its length, its names or None. An `Axis` of unknown
    length takes the value's.
    """
    distinct = {axis: _as_axis(axis) for axis in core}
    axes = [distinct[axis] for axis in core]
    meanings = tuple(axis.meaning for axis in axes)
    tensor = with_core_shape(as_tensor(align(value, axes, name), name), name, meanings)
    found = tensor.type.shape[-len(axes) :]
    for axis, actual in zip(axes, found, strict=True):
        axis.length = axis.length or actual
    expected = tuple(axis.length for axis in axes)
    if found != expected:
        hint = " Earlier axes are a batch; nothing may vary over time." * (tensor.ndim > len(axes))
        raise ValueError(
            f"`{name}` must have shape ({', '.join(meanings)}) = {expected}, got {found}.{hint}"
        )
    return tensor


def as_covariance(value: Any, name: str, axis: Axis | str, entries: Any = None) -> TensorVariable:
    """Convert to a square matrix; plain numbers must form a covariance matrix.

    ``axis`` is an `Axis`, or a meaning that is followed by a length or by names.
    """
    side = _as_axis(axis if isinstance(axis, Axis) else (axis, entries))
    tensor = as_shaped(value, name, side, side)
    if isinstance(tensor, Constant) and tensor.ndim == 2 and np.isfinite(tensor.data).all():
        scale = np.sqrt(np.abs(np.diag(tensor.data)))
        scale[scale == 0] = 1
        scaled = tensor.data / scale / scale[:, None]
        asymmetric = np.abs(scaled - scaled.T).max() > ASYMMETRY
        if asymmetric or np.linalg.eigvalsh(scaled)[0] < -NEGATIVE_VARIANCE:
            raise ValueError(
                f"`{name}` must be a covariance matrix: symmetric and positive semidefinite. "
                "If it is a Cholesky factor L, pass L @ L.T."
            )
    return tensor


def named_axis(meaning: str, names: Iterable[str] | None) -> Axis:
    """Return the axis of a system's variables, shocks or states, with the user's names if any."""
    if names is None:
        return Axis(meaning, given=False)
    given = (names,) if isinstance(names, str) else tuple(names)
    if isinstance(names, set | frozenset) or not all(isinstance(x, str) for x in given):
        raise TypeError(f"`{meaning}s` must be a list of strings, got {names!r}.")
    if len(set(given)) != len(given):
        raise ValueError(f"The names in `{meaning}s` must differ, got {list(given)}.")
    return Axis(meaning, tuple(map(str, given)))


def settle_names(axis: Axis, prefix: str) -> tuple[str, ...]:
    """Return the names of an axis whose length is now known: the user's, or else numbered."""
    count, name = axis.length or 0, f"{axis.meaning}s"
    if axis.names is None:
        axis.names = numbered(prefix, count)
    if len(axis.names) != count:
        raise ValueError(f"The system has {count} {name}, but `{name}` lists {len(axis.names)}.")
    return axis.names


def axis_of(system: Any, meaning: str, names: tuple[str, ...]) -> Axis:
    """Return a copy of a system's axis with these names, to which labelled input is aligned."""
    known = getattr(system, "axes", {}).get(meaning)
    if known is None or known.names != names:
        return Axis(meaning, names, length=len(names))
    return dataclasses.replace(known, meaning=meaning, ordered_by_plain_input=False)


def positions_of(selector: Any, names: Sequence[str], kind: str) -> tuple[int, ...]:
    """Resolve a name, an index or a list of them."""
    known = list(names)
    if isinstance(selector, set | frozenset):
        raise TypeError(f"The {kind}s must be a list, since their order matters, not a set.")
    entries: list[Any] = list(selector) if is_list(selector) else [selector]
    positions = []
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, str | numbers.Integral):
            raise TypeError(f"Select a {kind} by name or index, among {known}; got {entry!r}.")
        indices = range(-len(known), len(known))
        if not (entry in known if isinstance(entry, str) else int(entry) in indices):
            raise ValueError(f"Unknown {kind} {entry!r}. The system's {kind}s are {known}.")
        positions.append(known.index(entry) if isinstance(entry, str) else int(entry) % len(known))
    if not positions:
        raise ValueError(f"The list of {kind}s is empty. Choose among {known}.")
    if len(set(positions)) < len(positions):
        raise ValueError(f"The list of {kind}s names one of them twice: {entries}.")
    return tuple(positions)


def is_list(selector: Any) -> bool:
    """Tell a selection of several entries, which keeps its axis, from that of one."""
    several = isinstance(selector, Iterable) and not isinstance(selector, str | bytes)
    return several and getattr(selector, "ndim", 1) > 0


def numbered(prefix: str, count: int) -> tuple[str, ...]:
    """Return default names."""
    return tuple(f"{prefix}{i}" for i in range(count))
