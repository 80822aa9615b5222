"""The mark that names the axes of a statistic."""

from collections.abc import Hashable
from typing import NamedTuple

from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_sysprior._compat.graphs import Identity
from pymc_sysprior.marks.base import Mark


class NamedAxis(NamedTuple):
    """What an axis is called, and its entries' labels if it has any."""

    name: str
    labels: tuple[Hashable, ...] | None = None


class HasAxes(Mark):
    """The value's last axes are these."""

    __props__ = ("axes",)

    def __init__(self, *axes: NamedAxis) -> None:
        self.axes = axes

    def __str__(self) -> str:
        return f"HasAxes({', '.join(axis.name for axis in self.axes)})"


def named_axes(variable: Variable) -> list[NamedAxis | None]:
    """Return what each axis of a statistic is, also after elementwise arithmetic on it."""
    found: list[NamedAxis | None] = [None] * variable.ndim
    pending, seen = [variable], {variable}
    while pending:
        x = pending.pop(0)
        op = x.owner and x.owner.op
        if isinstance(op, HasAxes):
            for i, axis in enumerate(op.axes, x.ndim - len(op.axes)):
                if x.broadcastable[i] == variable.broadcastable[i]:
                    found[i] = found[i] or axis
        elif isinstance(op, Elemwise | Mark | Identity | ViewOp | DeepCopyOp | SpecifyShape):
            inputs = x.owner.inputs if isinstance(op, Elemwise) else x.owner.inputs[:1]
            pending += [y for y in inputs if y not in seen and y.ndim == x.ndim]
            seen.update(inputs)
    return found
