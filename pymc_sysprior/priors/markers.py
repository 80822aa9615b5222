"""Graph nodes that say what a Potential is.

They live in the graph, and not in tags or in a registry, so that a system prior is still one
after the model is cloned, pickled or transformed. None of them survives compilation.
"""

from collections.abc import Iterable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.graphs import Identity, substitute
from pymc_sysprior.marks import Mark


class SystemPriorMarker(Mark):
    """A system prior. Inputs: log density, statistic, argument, lower and upper support bound."""

    __props__ = ("prior_name", "has_density", "soft", "hard")

    def __init__(self, prior_name: str, has_density: bool, soft: bool, hard: bool = False) -> None:
        self.prior_name, self.has_density, self.soft = prior_name, has_density, soft
        self.hard = hard


class AdoptionMarker(Mark):
    """A zero Potential which says that the Potential ``prior_name`` is a system prior."""

    __props__ = ("prior_name",)

    def __init__(self, prior_name: str) -> None:
        self.prior_name = prior_name


class MarginalMarker(Mark):
    """A Potential that is part of the marginal prior."""

    __props__ = ()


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
