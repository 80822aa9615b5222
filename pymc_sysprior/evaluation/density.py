"""A log density with its gradient as machine code, for samplers that take a point at a time."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_sysprior._compat.garbage import collected_afterwards
from pymc_sysprior._compat.graphs import substitute, tensor_of
from pymc_sysprior._compat.rewrites import differentiable
from pymc_sysprior.evaluation.points import Layout


class BoundDensity(NamedTuple):
    """Maps a point to the log density and its gradient. The first is −inf unless both are finite.

    ``function`` is Numba's, and takes the point followed by ``values``.
    """

    function: Any
    values: tuple[np.ndarray, ...]

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.function(np.array(point, float, order="C"), *self.values)
        return float(value), gradient


class CompiledDensity:
    """The graph of a scalar in the variables of a layout, which is compiled at first use.

    Creating it raises ``NotImplementedError`` or ``NullTypeGradError`` if there is no gradient,
    and the former too if the graph reads a shared variable that is not a dense array.
    """

    @collected_afterwards()
    def __init__(
        self, layout: Layout, inputs: Sequence[Variable], graph: Variable, check_bounds: bool
    ) -> None:
        self._point = pt.dvector("point", shape=(layout.size,))
        self._check_bounds = check_bounds
        parts = [
            self._point[columns].reshape(shape) if shape else self._point[columns.start]
            for columns, shape in zip(layout.slices, layout.shapes, strict=True)
        ]
        value = differentiable(graph)
        shared = [x for x in graph_inputs([value]) if isinstance(x, SharedVariable)]
        if any(type(x.type) is not pt.TensorType for x in shared):
            raise NotImplementedError("Only dense arrays can be passed to machine code.")
        slopes = pytensor.grad(value, list(inputs), disconnected_inputs="ignore")
        gradient = pt.concatenate([tensor_of(x).ravel() for x in slopes])
        typed = {
            x: x.type.filter_variable(part.astype(x.dtype))
            for x, part in zip(inputs, parts, strict=True)
        }
        value, gradient = (x.astype("float64") for x in (value, gradient))
        finite = pt.abs(value) + pt.abs(gradient).sum() < np.inf
        self._outputs = substitute([pt.switch(finite, value, -np.inf), gradient], typed)

    @functools.cached_property
    @collected_afterwards()
    def _function(self) -> Any:
        with pm.Model(model=None, check_bounds=self._check_bounds):
            return pm.compile([self._point], self._outputs, mode="NUMBA", on_unused_input="ignore")

    def bind(self) -> BoundDensity:
        """Return the function at the present values of the shared variables."""
        values = (np.array(x.get_value(), order="C") for x in self._function.get_shared())
        return BoundDensity(self._function.vm.jit_fn, tuple(values))
