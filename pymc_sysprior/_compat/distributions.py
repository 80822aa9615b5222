"""What a distribution of our own needs from PyMC."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable


class OwnDistribution:
    """A first base class for a random variable, whose methods PyMC then uses."""

    def log_density(self, value: Variable, inputs: Sequence[Variable]) -> Variable:
        """Return the log density of a value."""
        raise NotImplementedError

    def centre(self, inputs: Sequence[Variable]) -> Variable:
        """Return a value in the support. By default it is the first parameter."""
        return inputs[2]

    def transform(self, rv: Variable) -> Any:
        """Return PyMC's transform for the variable, if it needs one."""


_logprob.register(OwnDistribution, lambda op, values, *x, **_: op.log_density(values[0], x))
_support_point.register(OwnDistribution, lambda op, rv, *inputs: op.centre(inputs))
_default_transform.register(OwnDistribution, lambda op, rv: op.transform(rv))


class SymbolicDistribution(OwnDistribution, SymbolicRandomVariable):
    """A random variable that is drawn by a graph. Its first input and output are the generator."""


class MapOfNormals(SymbolicDistribution):
    """One whose draws are a function of standard normals, so that a batch is drawn at once."""

    normals_shape: tuple[int, ...]

    def from_normals(self, normals: Variable, inputs: Sequence[Variable]) -> Variable:
        """Return the value that standard normals stand for."""
        raise NotImplementedError

    def centre(self, inputs: Sequence[Variable]) -> Variable:
        """Return the value at which all normals are zero."""
        return self.from_normals(pt.zeros(self.normals_shape), inputs)


class SupportOnlyRV(OwnDistribution, RandomVariable):
    """A flat prior. Its parameters are an initial value and the bounds that its transform reads."""

    name = "support_only"
    _print_name = ("Flat", "\\operatorname{Flat}")

    @classmethod
    def rng_fn(cls, *arguments: Any) -> np.ndarray:
        raise NotImplementedError("Cannot draw from a variable whose marginal prior is off.")

    def log_density(self, value: Variable, inputs: Sequence[Variable]) -> Variable:
        """Return zero for each element."""
        return pt.zeros_like(value, dtype="float64")


class ImproperRV(SupportOnlyRV):
    """An improper prior that is not flat. Its one parameter is an initial value."""

    @classmethod
    def starting_at(cls, start: np.ndarray) -> Variable:
        """Return a variable of the start's shape."""
        axes = f"({','.join(f'n{axis}' for axis in range(start.ndim))})"
        op, rng = cls(signature=f"{axes}->{axes}", dtype="float64"), np.random.default_rng(0)
        return op.make_node(pytensor.shared(rng), None, pt.constant(start)).outputs[1]

    @classmethod
    def rng_fn(cls, *arguments: Any) -> np.ndarray:
        raise NotImplementedError("Cannot draw from an improper prior.")


def standard_normal(rng: Variable, shape: Sequence[Any]) -> list[Variable]:
    """Return the next generator and the draws. How to ask for both differs between releases."""
    zero, one = pt.constant(0.0, dtype="float64"), pt.constant(1.0, dtype="float64")
    return type(pt.random.normal)(dtype="float64").make_node(rng, tuple(shape), zero, one).outputs


class BoundedRV(OwnDistribution, RandomVariable):
    """A scalar whose distribution is cut to an interval, while its density is left as it was.

    Its parameters are numbers: an initial value, the interval's ends, and then its family's own.
    """

    _print_name = ("Bounded", "\\operatorname{Bounded}")

    def log_mass(self, rv: Variable) -> float:
        """Return the log of what the density integrates to."""
        raise NotImplementedError

    def transform(self, rv: Variable) -> Any:
        """Return PyMC's transform for the interval."""
        ends = [float(x.data) for x in rv.owner.inputs[3:5]]
        bounds = [x if np.isfinite(x) else None for x in ends]
        return Interval(*bounds) if np.isfinite(ends).any() else None
