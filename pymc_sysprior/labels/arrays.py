"""Putting a labelled array in the order of named axes."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.labels.containers import Labelled, is_labelled, is_polars, unpack
from pymc_sysprior.labels.dates import are_dates
from pymc_sysprior.labels.names import Axis, find, in_place, plain
from pymc_sysprior.labels.selection import locate

# Names of a dimension that say it is the rows of a square matrix.
_ROWS = {"equation", "equations", "response"}


def align(
    value: Any,
    axes: Sequence[Axis | Iterable[Any] | None],
    what: str,
    fill: float | None = None,
    *,
    broadcast: bool = False,
) -> Any:
    """Return a labelled array without labels, with its last axes as ``axes`` name them.

    Parameters
    ----------
    value
        A Series, DataFrame, DataArray, Polars frame, mapping or model variable with dims, or a
        list of those. Anything else is returned as it is.
    axes
        For each of the last axes an `Axis`, its names, or None. Earlier axes are a batch.
    what
        The argument's name, for messages.
    fill
        The value for names that the labels leave out. By default that is an error.
    broadcast
        Whether the value may lack axes. It then gets them with length one.
    """
    wanted = [
        x if isinstance(x, Axis) else Axis("axis", None if x is None else tuple(x)) for x in axes
    ]
    if isinstance(value, list | tuple) and _holds_labels(value):
        return [align(x, wanted[1:] or wanted, what, fill, broadcast=broadcast) for x in value]
    array = unpack(value, what)
    if array is None or not wanted:
        has_axes = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        for axis in wanted if has_axes else []:
            axis.ordered_by_plain_input |= not axis.aliases
        return value if array is None else array.values
    if len(wanted) == 1 and len(array.labels) == 2:
        array = _as_vector(array, wanted[0], is_polars(value))
    if not array.labels:
        return array.values
    if not broadcast:
        wanted = wanted[-len(array.labels) :]
    array = _arranged(array, wanted, what)
    first, values = len(array.labels) - len(wanted), array.values
    orders = [
        _order(labels, axis, what, fill is not None, value)
        for labels, axis in zip(array.labels[first:], wanted, strict=True)
    ]
    if len(wanted) > 1 and wanted[-1] is wanted[-2]:
        orders[-2:] = _square_orders(array, orders[-2:], what)
    for position, order in enumerate(orders, first):
        if order is not None:
            values = _take(values, order, position, fill)
    return values


def _holds_labels(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_labels, value))
    return is_labelled(value)


def _as_vector(array: Labelled, axis: Axis, polars: bool) -> Labelled:
    """Read one labelled column as a vector, and one row too where there is no Series."""
    if isinstance(array.values, Variable):
        return array
    (rows, columns), shape = array.labels, array.values.shape
    if shape[1] == 1 and rows is not None and axis.shared(rows):
        return Labelled(array.values[:, 0], [rows], array.dims[:1])
    if shape[0] == 1 and polars:
        return Labelled(array.values[0], [columns], array.dims[1:])
    return array


def _evidence(labels: list[Any] | None, dim: Any, axes: list[Axis], target: int) -> float:
    """Say how strongly an axis of the input claims to be one of the wanted axes."""
    axis = axes[target]
    if plain(dim) in _ROWS and axis in axes[target + 1 :]:
        return 3
    by_name = dim is not None and plain(dim).removesuffix("s") == plain(axis.meaning).removesuffix(
        "s"
    )
    by_dates = labels is not None and axis.names and are_dates(labels) and are_dates(axis.names)
    return by_name + (1 if by_dates else axis.shared(labels or []))


def _arranged(array: Labelled, axes: list[Axis], what: str) -> Labelled:
    """Transpose an array whose labels say so, and give it the axes that it lacks."""
    ndim, count = len(array.labels), len(axes)
    scores = [
        [_evidence(labels, dim, axes, target) for target in range(count)]
        for labels, dim in zip(array.labels, array.dims, strict=True)
    ]

    def total(sources: Sequence[int]) -> float:
        return sum(scores[s][t] for t, s in enumerate(sources[-count:]) if s >= 0)

    # Negative numbers stand for new axes. Of equally good orders the first is closest to the given.
    given = tuple(range(min(ndim - count, 0), ndim))
    best = given
    if total(given) < sum(max(row) for row in scores):
        best = max(itertools.permutations(given), key=total)
    moved = [s for s, before in zip(best, given, strict=True) if s != before and s >= 0]
    if any(array.labels[s] is None and array.dims[s] is None for s in moved):
        warn(
            f"`{what}` is read as ({', '.join(axis.meaning for axis in axes)}), though its labels "
            "suggest that it is transposed. Label both its rows and its columns.",
            InputWarning,
        )
        best = given
    if best == tuple(range(ndim)):
        return array
    values = array.values.transpose([s for s in best if s >= 0])
    values = values[tuple(None if s < 0 else slice(None) for s in best)]
    return Labelled(
        values, *([x[s] if s >= 0 else None for s in best] for x in (array.labels, array.dims))
    )


def _order(
    labels: list[Any] | None, axis: Axis, what: str, partial: bool, value: Any
) -> list[int | None] | None:
    """Return the position of each entry's label, or None to keep the order."""
    if labels is None:
        return None
    if axis.meaning == "lag" and axis.names is None:
        return _lag_order(labels, what)
    if tuple(labels) == axis.names:
        return None
    if axis.names and are_dates(axis.names) and are_dates(labels):
        dates = pd.Index(axis.names)
        rows = np.atleast_1d(locate(dates, labels, what))
        if len(rows) != len(labels):
            raise ValueError(
                f"`{what}` is labelled {labels[:4]}, which are longer periods than the dates, such "
                f"as {axis.names[0]}. Give a value for each date."
            )
        labels = [axis.names[i] for i in rows]
    names = axis.known_as(labels)
    if names is None:
        if isinstance(value, Mapping) and (axis.given or partial):
            known = f"the {axis.meaning} names are {list(axis.names or ())}"
            raise ValueError(
                f"`{what}` is for {labels}, but {known if axis.names else 'its axis has no names'}."
            )
        # A model's coords often describe an axis in other words, and are no data to rename.
        axis.take_in_order(labels, what, quiet=isinstance(value, Variable))
        return None
    order = find(labels, names, what)
    unknown = [label for i, label in enumerate(labels) if i not in order]
    if in_place(order, len(labels)) and not (unknown and isinstance(value, Mapping)):
        if unknown:
            axis.take_in_order(labels, what, quiet=isinstance(value, Variable))
        return None
    if unknown or (None in order and not partial):
        absent = [name for name, i in zip(names, order, strict=True) if i is None]
        problem = f"the unknown labels {unknown}" if unknown else f"no labels {absent}"
        raise ValueError(f"`{what}` has {problem}. The {axis.meaning} names are {list(names)}.")
    if names is not axis.names and axis.ordered_by_plain_input:
        raise ValueError(
            f"`{what}` is labelled {labels}, but an earlier input {list(names)}, and nothing says "
            f"which of these is the order of the {axis.meaning} axis. Name its entries, or put the "
            "labels in one order."
        )
    return order


def _lag_order(labels: list[Any], what: str) -> list[int | None] | None:
    """Sort labels such as 2, 1 or L2, L1 by their number."""
    parts = [re.fullmatch(r"(.*?)(\d+)(\D*)", plain(label)) for label in labels]
    numbered = [part for part in parts if part]
    if len({(part[1], part[3]) for part in numbered}) != 1:
        return None
    lags = np.array([int(part[2]) for part in numbered])
    if len(numbered) == len(labels) and (np.diff(np.sort(lags)) == 1).all():
        return None if (np.diff(lags) == 1).all() else np.argsort(lags).tolist()
    if any(isinstance(label, str) for label in labels) or lags.min() == 1:
        warn(
            f"`{what}` is labelled {labels}, but is read as lags 1 to {len(labels)}. Give every "
            "lag, with zero for those left out, and nothing else.",
            InputWarning,
        )
    return None


def _square_orders(array: Labelled, orders: list[Any], what: str) -> list[Any]:
    """Settle the order of a square matrix's unlabelled side, if its other side is reordered."""
    if None not in array.labels[-2:] or orders == [None, None]:
        return orders
    values = array.values
    numeric = isinstance(values, np.ndarray) and values.dtype != object
    if numeric and values.shape[-1] == values.shape[-2] and np.allclose(values, values.mT, atol=0):
        return [orders[0] or orders[1]] * 2
    raise ValueError(
        f"`{what}` has labels in another order than the names on just one side, which leaves the "
        "order of the other side open. Label both its rows and its columns."
    )


def _take(values: Any, order: list[int | None], axis: int, fill: float | None) -> Any:
    positions = np.array([i or 0 for i in order])
    absent = np.array([i is None for i in order]).reshape(-1, *[1] * (values.ndim - axis - 1))
    taken = values.take(positions, axis=axis)
    if not absent.any():
        return taken
    return (pt.switch if isinstance(values, Variable) else np.where)(absent, fill, taken)
