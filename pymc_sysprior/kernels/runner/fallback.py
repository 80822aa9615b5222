"""PyTensor's own function, for the parts of a graph that the runner does not know."""

import functools
from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_sysprior._compat.functions import PyTensorFunction, has_loop
from pymc_sysprior.kernels.runner.rules import core_op


def operation_name(node: Apply) -> str:
    """Return what a user would know a node's operation by."""
    op = core_op(node)
    is_library = type(op).__module__.startswith(("pytensor.", "pymc."))
    return type(getattr(op, "scalar_op", op)).__name__ if is_library else str(op)


class Fallback:
    """Evaluates a graph, and pulls cotangents back through it, for arrays with the points first.

    Attributes
    ----------
    cause : str
        The operation that the runner does not know, or another reason.
    is_batched : bool
        Whether one call of NumPy or SciPy takes all points.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        shapes: Sequence[tuple[int, ...]],
        cause: str,
        compiled: bool = False,
    ) -> None:
        self.cause, self._shapes, nodes = cause, shapes, list(toposort(outputs))
        self.is_batched = bool(inputs) and not compiled and all(map(_takes_batches, nodes))
        if self.is_batched:
            batches = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs}
            inputs, outputs = list(batches.values()), vectorize_graph(list(outputs), batches)
        self._function = PyTensorFunction(inputs, outputs, compiled or has_loop(outputs))
        # A library's solver raises where a matrix equation has no solution. Any other operation
        # may run the user's code, whose exceptions are the user's to see.
        libraries = ("pytensor.", "pymc.", "gEconpy.", "pymc_extras.")
        modules = [(type(op := core_op(x)).__module__, type(op).__name__) for x in nodes]
        self._may_fail = all(x.startswith(libraries) and n != "FromFunctionOp" for x, n in modules)

    @functools.cached_property
    def _adjoint(self) -> PyTensorFunction | None:
        inputs, outputs = self._function.inputs, self._function.outputs
        bars = {
            y: y.type() if y.dtype.startswith("float") else pt.tensor(shape=y.type.shape)
            for y in outputs
        }
        cost = pt.add(0.0, *((y * bar).sum() for y, bar in bars.items()))
        real = [x for x in inputs if x.dtype.startswith("float")]
        try:
            found = iter(pytensor.grad(cost, real, disconnected_inputs="ignore") if real else ())
        except (NotImplementedError, NullTypeGradError):
            return None
        gradients = [next(found) if x in real else x.zeros_like("float64") for x in inputs]
        compiled = self._function.compiled or has_loop(gradients)
        return PyTensorFunction([*inputs, *(bars[y] for y in outputs)], gradients, compiled)

    @property
    def has_gradient(self) -> bool:
        """Whether PyTensor can differentiate the graph."""
        return self._adjoint is not None

    def __call__(self, *arrays: np.ndarray, count: int) -> list[np.ndarray]:
        return self._run(self._function, arrays, count, self._shapes)

    def pull_back(self, arrays: Sequence[np.ndarray], bars: Sequence[np.ndarray]) -> list:
        """Return the cotangents of the inputs, which are zero at points whose own bars are."""
        assert self._adjoint is not None
        results = [np.zeros(x.shape) for x in arrays]
        rows = np.flatnonzero(sum(x.reshape(len(x), -1).any(axis=1) for x in bars))
        if rows.size:
            given, shapes = [x[rows] for x in (*arrays, *bars)], [x.shape[1:] for x in arrays]
            parts = self._run(self._adjoint, given, rows.size, shapes)
            for result, part in zip(results, parts, strict=True):
                result[rows] = part
        return results

    def _run(
        self, function: PyTensorFunction, arrays: Sequence[np.ndarray], count: int, shapes: Sequence
    ) -> list[np.ndarray]:
        with np.errstate(invalid="ignore"):
            arrays = [x.astype(y.dtype) for x, y in zip(arrays, function.inputs, strict=True)]
        results = [np.full((count, *shape), np.nan) for shape in shapes]
        singles = [slice(i, i + 1) if self.is_batched else i for i in range(count)]
        for attempt in ([slice(None)], singles) if self.is_batched else (singles,):
            failed = False
            for rows in attempt:
                try:
                    parts = function(*(x[rows, ...] for x in arrays))
                except np.linalg.LinAlgError:
                    if not self._may_fail:
                        raise
                    failed = True
                else:
                    for result, part in zip(results, parts, strict=True):
                        result[rows] = part
            if not failed:
                break
        return results


def _takes_batches(node: Apply) -> bool:
    return isinstance(node.op, Elemwise) or getattr(core_op(node), "gufunc_spec", None) is not None
