"""What a distribution of our own needs from PyMC."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import CircularTransform, IntervalTransform
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_sysprior._compat.models import SupportOnlyRV, components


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


class MapOfNormals(SymbolicDistribution):
    """One whose draws are a function of standard normals, so that a batch is drawn at once."""

    normals_shape: tuple[int, ...]

    def from_normals(self, normals: Variable, inputs: Sequence[Variable]) -> Variable:
        """Return the value that standard normals stand for."""
        raise NotImplementedError

    def transform(self, rv: Variable) -> Any:
        """Return PyMC's transform for the variable, if it needs one."""
        raise NotImplementedError

    def centre(self, inputs: Sequence[Variable]) -> Variable:
        """Return the value at which all normals are zero."""
        return self.from_normals(pt.zeros(self.normals_shape), inputs)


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

    def transform(self, rv: Variable) -> Any:
        """Return PyMC's transform for the variable, if it needs one."""
        raise NotImplementedError

    def log_density(self, value: Variable, inputs: Sequence[Variable]) -> Variable:
        """Return the log density of a value."""
        raise NotImplementedError


_logprob.register(ImproperRV)(_log_density)


@_default_transform.register(MapOfNormals)
@_default_transform.register(ImproperRV)
def _transform(op: MapOfNormals | ImproperRV, rv: Variable) -> Any:
    return op.transform(rv)


def standard_normal(rng: Variable, shape: Sequence[Any]) -> list[Variable]:
    """Return the next generator and the draws. How to ask for both differs between releases."""
    zero, one = pt.constant(0.0, dtype="float64"), pt.constant(1.0, dtype="float64")
    return type(pt.random.normal)(dtype="float64").make_node(rng, tuple(shape), zero, one).outputs


class BoundedRV(RandomVariable):
    """A scalar whose distribution is cut to an interval, while its density is left as it was.

    Its parameters are numbers: an initial value, the interval's ends, and then its family's own.
    """

    def log_density(self, value: Variable, inputs: Sequence[Variable]) -> Variable:
        """Return the log density of a value."""
        raise NotImplementedError

    def log_mass(self, rv: Variable) -> float:
        """Return the log of what the density integrates to."""
        raise NotImplementedError

    def centre(self, inputs: Sequence[Variable]) -> Variable:
        """Return the initial value."""
        return inputs[2]

    def transform(self, rv: Variable) -> Any:
        """Return PyMC's transform for the interval."""
        ends = [float(x.data) for x in rv.owner.inputs[3:5]]
        return (
            Interval(*(x if np.isfinite(x) else None for x in ends))
            if np.isfinite(ends).any()
            else None
        )


_logprob.register(BoundedRV)(_log_density)
_support_point.register(BoundedRV)(_centre)
_default_transform.register(BoundedRV)(_transform)


# Distributions and transforms whose constants are right.
_STANDARD_MODULES = (
    "pytensor.tensor.random.basic",
    "pymc.distributions.continuous",
    "pymc.distributions.discrete",
)
_STANDARD_FAMILIES = (
    *(pm.MvNormal, pm.MvStudentT, pm.Dirichlet, pm.ZeroSumNormal, pm.StickBreakingWeights),
    *(pm.Truncated, pm.Mixture, pm.RandomWalk, pm.AR),
)
_STANDARD_TRANSFORMS = (
    *(type(x) for x in (None, transforms.log, transforms.logodds, transforms.simplex)),
    *(transforms.Ordered, transforms.ZeroSumTransform, transforms.Interval),
    *(IntervalTransform, CircularTransform),
)


def has_constant(rv: Variable, model: pm.Model) -> bool:
    """Tell whether a variable's log density and Jacobian are known to integrate to its mass."""
    if isinstance(rv.owner.op, MapOfNormals | BoundedRV):
        return True
    transform = model.rvs_to_transforms[rv]
    steps = getattr(transform, "transform_list", [transform])
    ops = [x.owner.op for x in components(rv, model)]
    return all(type(step) in _STANDARD_TRANSFORMS for step in steps) and all(
        type(op).__module__ in _STANDARD_MODULES or isinstance(op, _STANDARD_FAMILIES) for op in ops
    )


def log_known_mass(model: pm.Model) -> float:
    """Return the log of what the densities of the variables that `has_constant` integrate to."""
    return sum(x.owner.op.log_mass(x) for x in model.free_RVs if isinstance(x.owner.op, BoundedRV))
