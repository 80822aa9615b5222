"""Graph nodes that say what a Potential is.

They live in the graph, and not in tags or in a registry, so that a system prior is still one
after the model is cloned, pickled or transformed. None of them survives compilation.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.graphs import Identity, substitute
from pymc_sysprior._compat.ops import BatchedOp, remove_when_compiling


class Marker(BatchedOp):
    """Identity on its first input. Further inputs only keep their graphs within reach."""

    __props__: tuple[str, ...] = ()
    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Sequence[list]) -> None:
        storage[0][0] = inputs[0]

    def output_shapes(self, node: Apply, input_shapes: Sequence[tuple]) -> list[tuple]:
        return [input_shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[position == 0] for position in range(len(node.inputs))]

    def gradients(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


class SystemPriorMarker(Marker):
    """A system prior. Inputs: log density, statistic, argument, lower and upper support bound."""

    __props__ = ("prior_name", "has_density", "soft", "hard")

    def __init__(self, prior_name: str, has_density: bool, soft: bool, hard: bool = False) -> None:
        self.prior_name, self.has_density, self.soft = prior_name, has_density, soft
        self.hard = hard


class AdoptionMarker(Marker):
    """A zero Potential which says that the Potential ``prior_name`` is a system prior."""

    __props__ = ("prior_name",)

    def __init__(self, prior_name: str) -> None:
        self.prior_name = prior_name


class MarginalMarker(Marker):
    """A Potential that is part of the marginal prior."""

    __props__ = ()


remove_when_compiling(Marker)


class FiniteGradient(Identity):
    """Identity whose gradient is zero where it would be NaN or infinite."""

    __props__ = ()

    def gradient(self, cotangent: Variable) -> Variable:
        return pt.switch(pt.abs(cotangent) < np.inf, cotangent, 0)


def nearest(graph: Variable, named: Iterable[Variable]) -> list[Variable]:
    """Return the named variables that a graph reads directly."""
    named = set(named)
    return [x for x in ancestors([graph], blockers=named) if x in named]


def guard_gradient(graph: Variable, named: Iterable[Variable]) -> Variable:
    """Keep a NaN inside the graph from reaching the gradients of the named variables.

    Where a statistic is NaN its density is a constant −inf, yet the chain rule gives 0 · NaN.
    """
    return substitute([graph], {x: guarded(x) for x in nearest(graph, named)})[0]


def guarded(variable: Variable) -> Variable:
    """Pass a computed, real-valued tensor through `FiniteGradient`."""
    real = isinstance(variable.type, pt.TensorType) and variable.dtype.startswith("float")
    return FiniteGradient()(variable) if real and variable.owner is not None else variable
