"""A graph as a function of a batch of points, run as steps and checked against PyTensor."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_sysprior._compat.functions import PyTensorFunction
from pymc_sysprior._compat.graphs import (
    fold_shapes,
    substitute,
    widen_constants,
    without_dims,
)
from pymc_sysprior._compat.ops import Identity, evaluate, fold_constants
from pymc_sysprior._compat.stability import stabilized
from pymc_sysprior.kernels.runner.program import Program
from pymc_sysprior.kernels.runner.tracing import trace
from pymc_sysprior.marks import Mark

# Two points show whether members of a batch get mixed up; each costs a slow evaluation.
_CHECKED_POINTS = 2
# Rewriting reorders the arithmetic, which costs a few digits in an ill-conditioned solve.
_TOLERANCE, _SINGLE_TOLERANCE = 1e-6, 1e-3


class RandomGraphError(NotImplementedError):
    """A graph draws random numbers, so it is no function of the parameters."""


class Translation:
    """A graph and its `Program`.

    The examples, one array for each input, fix the shapes. If the steps do not agree there with
    PyTensor's evaluation of the graph as it was given, the whole graph is left to PyTensor.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        examples: Sequence[np.ndarray],
    ) -> None:
        self._examples = [
            np.asarray(x, y.type.dtype) for x, y in zip(examples, inputs, strict=True)
        ]
        self._inputs = [pt.tensor(dtype=x.dtype, shape=x.shape[1:]) for x in self._examples]
        self.dtypes = [x.type.dtype for x in outputs]
        # Slots are real, so a complex result travels as pairs of numbers.
        outputs = [pt.stack([x.real, x.imag], -1) if "complex" in x.dtype else x for x in outputs]
        fixed = dict(zip(inputs, self._inputs, strict=True))
        given = _not_random(without_dims(substitute(outputs, fixed, skip=(Mark, Identity))))
        self._given = fold_constants(widen_constants(given))
        self._failure: str | None = None
        try:
            self._stable = stabilized(self._given)
            self.program = self.trace()
            self._check(self.program(_as_points(self._examples)))
        except Exception as error:
            self._failure = f"a fault in translating its graph ({error!r:.200})"
            # If the fault was the model's, this raises it again.
            self.program = self.trace()

    def trace(self) -> Program:
        """Return the program for the present values of the shared variables."""
        if self._failure is None:
            return trace(self._inputs, self._stable, lambda: self._by_pytensor(self._stable, 0))
        graph, example = _with_shared_values(self._given), [x[0] for x in self._examples]
        shapes = PyTensorFunction(self._inputs, graph, compiled=True)
        return trace(self._inputs, graph, lambda: shapes(*example), self._failure)

    def _by_pytensor(self, graph: Sequence[Variable], row: int) -> list[np.ndarray]:
        pairs = zip(self._inputs, self._examples, strict=True)
        return evaluate(graph, {x: values[row, ...] for x, values in pairs})

    def _check(self, results: Sequence[np.ndarray]) -> None:
        """Raise unless PyTensor gives these results, at points where they are finite if any are."""
        failures = sum(np.sum(~np.isfinite(x.reshape(len(x), -1)), axis=1) for x in results)
        rows = np.argsort(failures, kind="stable")[:_CHECKED_POINTS]
        is_single = any(
            x.owner and getattr(x, "dtype", "") in ("float32", "complex64")
            for x in ancestors(self._given)
        )
        tolerance = _SINGLE_TOLERANCE if is_single else _TOLERANCE

        def agrees(graph: Sequence[Variable], row: int) -> bool:
            try:
                expected = self._by_pytensor(graph, row)
            except np.linalg.LinAlgError:
                # Some of PyTensor's factorisations raise where the steps give NaN.
                return bool(np.asarray(failures)[row])
            return all(_close(x[row], y, tolerance) for x, y in zip(results, expected, strict=True))

        # The graph as it was written may overflow where its stable form does not.
        for graph in (self._given, self._stable):
            if all(agrees(graph, row) for row in rows):
                return
        raise ArithmeticError("the steps differ from PyTensor's evaluation")


class BatchedFunction:
    """Evaluates graphs at many points; inputs and outputs gain a leading axis of points.

    It takes the arguments of `Translation`. Shared variables in the graph are read once, now.

    Attributes
    ----------
    chunk : int
        How many points are evaluated at once.
    is_fast : bool
        Whether no Python code runs once for each point.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        examples: Sequence[np.ndarray],
    ) -> None:
        self._adopt(Translation(inputs, outputs, examples))

    @classmethod
    def of(cls, translation: Translation) -> "BatchedFunction":
        """Return the function of a graph that is translated already."""
        function = cls.__new__(cls)
        function._adopt(translation)
        return function

    def _adopt(self, translation: Translation) -> None:
        self.program, self._dtypes = translation.program, translation.dtypes
        self.chunk = self.program.lanes
        self.is_fast = all(x.is_batched for x in self.program.fallbacks)

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """Return one array for each output, given one for each input."""
        return self.at(_as_points(arrays))

    def at(self, points: np.ndarray) -> list[np.ndarray]:
        """Like calling the function, with the flattened inputs side by side in one table."""
        with np.errstate(invalid="ignore"):
            return [
                (x.view(complex)[..., 0] if "complex" in dtype else x).astype(dtype, copy=False)
                for x, dtype in zip(self.program(points), self._dtypes, strict=True)
            ]


def _as_points(arrays: Sequence[np.ndarray]) -> np.ndarray:
    flat = [np.reshape(x, (len(x), math.prod(np.shape(x)[1:]))) for x in arrays]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)


def _not_random(graph: list[Variable]) -> list[Variable]:
    def is_random(graph: list[Variable]) -> bool:
        return any(isinstance(x.type, RandomType) for x in graph_inputs(graph))

    # A transform may read the shape of a random variable, which takes no draw.
    if is_random(graph) and is_random(graph := fold_shapes(graph)):
        raise RandomGraphError(
            "The model's log density or one of its Deterministics is itself random (pm.Minibatch, "
            "pm.Simulator, or a `.dist()` used as a value). Write it with named variables and "
            "the full data, leave it out with `var_names`, or use PyMC's own samplers."
        )
    return graph


def _with_shared_values(graph: list[Variable]) -> list[Variable]:
    shared = [x for x in graph_inputs(graph) if isinstance(x, SharedVariable)]
    return substitute(graph, {x: x.type.make_constant(x.get_value()) for x in shared})


def _close(result: np.ndarray, expected: np.ndarray, tolerance: float) -> bool:
    if result.shape != np.shape(expected):
        return False
    # An element that is tiny beside the others may be all rounding.
    floor = 1e-3 * tolerance * np.abs(result[np.isfinite(result)]).max(initial=1e-3)
    return bool(np.allclose(result, expected, rtol=tolerance, atol=floor, equal_nan=True))
