"""What a distribution of our own needs from PyMC."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable


class SymbolicDistribution(SymbolicRandomVariable):
    """A random variable that is drawn by a graph. Its first input and output are the generator."""

    def log_density(self, value: Variable, inputs: Sequence[Variable]) -> Variable:
        """Return the log density of a value."""
        raise NotImplementedError

    def centre(self, inputs: Sequence[Variable]) -> Variable:
        """Return a value in the support."""
        raise NotImplementedError


@_logprob.register(SymbolicDistribution)
def _log_density(op: SymbolicDistribution, values: Sequence, *inputs: Any, **kwargs: Any) -> Any:
    return op.log_density(values[0], inputs)


@_support_point.register(SymbolicDistribution)
def _centre(op: SymbolicDistribution, rv: Variable, *inputs: Any) -> Any:
    return op.centre(inputs)


def standard_normal(rng: Variable, shape: Sequence[Any]) -> list[Variable]:
    """Return the next generator and the draws. How to ask for both differs between releases."""
    zero, one = pt.constant(0.0, dtype="float64"), pt.constant(1.0, dtype="float64")
    return type(pt.random.normal)(dtype="float64").make_node(rng, tuple(shape), zero, one).outputs
