"""The mark that names the axes of a statistic."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import SpecifyShape

from pymc_sysprior._compat.ops import INDEXING_OPS, Identity, constant_index
from pymc_sysprior.marks.base import Mark


class NamedAxis(NamedTuple):
    """What an axis is called, and its entries' labels and long names if it has any."""

    name: str
    labels: tuple[Hashable, ...] | None = None
    long_names: tuple[tuple[str, str], ...] = ()


class HasAxes(Mark):
    """The value's last axes are these."""

    __props__ = ("axes",)

    def __init__(self, *axes: NamedAxis) -> None:
        self.axes = axes

    def __str__(self) -> str:
        return f"HasAxes({', '.join(axis.name for axis in self.axes)})"


Axes = list[NamedAxis | None]
_SAME_SHAPE = (Mark, Identity, ViewOp, DeepCopyOp, SpecifyShape, CumOp)


def named_axes(variable: Variable, stated: Callable[[Variable], Axes] | None = None) -> Axes:
    """Return what each axis of a statistic is, also after arithmetic, indexing and sums.

    ``stated`` gives the axes of variables that have names of their own, and nothing for others.
    """
    found: dict[Variable, Axes] = {}

    def axes_of(x: Variable) -> Axes:
        return found.get(x) or (stated and stated(x)) or [None] * getattr(x, "ndim", 0)

    for node in toposort([variable]):
        for output in node.outputs:
            axes = (stated and stated(output)) or _follow(node, [*map(axes_of, node.inputs)])
            if axes and len(axes) == output.ndim:
                found[output] = axes
    return axes_of(variable)


def _follow(node: Apply, inputs: list[Axes]) -> Axes:
    """Return the axes of a node's result, or nothing if they are unknown."""
    op = node.op
    if isinstance(op, HasAxes):
        return [*inputs[0][: -len(op.axes) or None], *op.axes]
    if not any(map(any, inputs)):
        return []
    if isinstance(op, _SAME_SHAPE):
        return inputs[0]
    if isinstance(op, DimShuffle):
        return [None if i == "x" else inputs[0][i] for i in op.new_order]
    if isinstance(op, CAReduce):
        return [x for i, x in enumerate(inputs[0]) if op.axis is not None and i not in op.axis]
    if isinstance(op, INDEXING_OPS):
        return _indexed(inputs[0], constant_index(node))
    if isinstance(op, Elemwise):
        pairs = list(zip(node.inputs, inputs, strict=True))
        return [
            _common({axes[i] for x, axes in pairs if x.broadcastable[i] == single} - {None})
            for i, single in enumerate(node.outputs[0].broadcastable)
        ]
    return []


def _common(axes: set[Any]) -> NamedAxis | None:
    """Return what operands agree on. A difference of two horizons is at neither of them."""
    if len({axis.name for axis in axes}) != 1:
        return None
    return axes.pop() if len(axes) == 1 else NamedAxis(axes.pop().name)


def _indexed(axes: Axes, index: list[Any] | None) -> Axes:
    if index is None:
        return []
    places = [i for i, entry in enumerate(index) if not isinstance(entry, slice)]
    ranks = sum(np.ndim(index[i]) for i in places)
    # NumPy pairs several vectors, and moves one to the front if a slice parts it from a number.
    if ranks > 1 or (ranks and places[-1] - places[0] >= len(places)):
        return []
    result: Axes = []
    for axis, entry in zip(axes, [*index, *[slice(None)] * len(axes)], strict=False):
        if isinstance(entry, slice) or np.ndim(entry):
            if axis and axis.labels:
                axis = axis._replace(labels=_taken(axis.labels, entry))
            result.append(axis)
    return result


def _taken(labels: tuple[Hashable, ...], entry: Any) -> tuple[Hashable, ...] | None:
    try:
        return tuple(labels[i] for i in np.arange(len(labels))[entry])
    except IndexError:
        # The data have grown since the axis was labelled, or PyTensor will report the index.
        return None
