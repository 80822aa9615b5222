"""A graph as a function of a batch of points, on a back end that is checked against PyTensor."""

import logging
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_sysprior._compat.garbage import collected_afterwards
from pymc_sysprior._compat.graphs import substitute, widen_constants
from pymc_sysprior._compat.ops import for_numba, plain_function
from pymc_sysprior._compat.rewrites import fold_shapes
from pymc_sysprior.evaluation.compiled import CompiledGraph, Pointwise
from pymc_sysprior.evaluation.interpreter.blockwise import RaggedError
from pymc_sysprior.evaluation.interpreter.program import Costs, Program, prepare, vectorize
from pymc_sysprior.exceptions import InputWarning, warn

_log = logging.getLogger("pymc.sysprior")

BACKENDS = ("numpy", "compiled")

# A chunk is long enough for an average operation to outweigh its call, and short enough for the
# processor's cache. No array in it has more than _MAX_ELEMENTS, unless one point's does.
_MEAN_ELEMENTS = 2**14
_MAX_ELEMENTS = 2**22
_MIN_CHUNK, _MAX_CHUNK = 16, 2**15
_POINTWISE_CHUNK = 256
# Multiplications. A filter of five states over 400 dates has this many, and takes some 50 µs.
_MOST_CHEAP_WORK = 5e4
# Two points show whether members of a batch get mixed up; each costs a slow evaluation.
_CHECKED_POINTS = 2
# Rewriting reorders the arithmetic, which costs a few digits in an ill-conditioned solve.
_TOLERANCE = 1e-6

Backend = Callable[..., Sequence[np.ndarray]]


class RandomGraphError(NotImplementedError):
    """A graph draws random numbers, so it is no function of the parameters."""


class BatchedFunction:
    """Evaluates graphs at many points; inputs and outputs gain a leading axis of points.

    Parameters
    ----------
    inputs, outputs : sequence of Variable
        Shared variables in the graph are read once, now.
    examples : sequence of ndarray
        A few points, one array for each input. They fix the shapes, and a back end is used only if
        it agrees there with PyTensor's own evaluation of the graph as it was given.
    stabilize : bool
        Whether to rewrite formulas such as ``log(1 + exp(x))`` into their stable forms.
    backend : {"numpy", "compiled"}
        The first choice. If it fails, NumPy is next, and then PyTensor at one point at a time.

    Attributes
    ----------
    backend : {"numpy", "compiled", "pointwise"}
        The one in use.
    is_fast : bool
        Whether no Python code runs once for each point.
    is_cheap : bool
        Whether a point takes microseconds: there is no loop, and arrays and kernels are small.
    """

    @collected_afterwards()
    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        examples: Sequence[np.ndarray],
        *,
        stabilize: bool = True,
        backend: str = "numpy",
    ) -> None:
        self._dtypes = [x.type.dtype for x in inputs]
        examples = self._typed(examples)
        fixed = [pt.tensor(dtype=x.dtype, shape=x.shape[1:]) for x in examples]
        graph = substitute(outputs, dict(zip(inputs, fixed, strict=True)))
        graph = widen_constants(_with_shared_values(graph))
        self._run: Backend = Pointwise(fixed, graph)
        self.backend, self.chunk = "pointwise", _POINTWISE_CHUNK
        self.is_fast = self.is_cheap = False
        try:
            batched = vectorize(fixed, prepare(graph, stabilize=stabilize), [True] * len(fixed))
            program = Program(*batched)
            costs = Costs([], [])
            _check(program(*examples, costs=costs), fixed, graph, examples)
            self._use(program, np.array(costs.sizes or [1]) / len(examples[0]), sum(costs.work))
            if backend == "compiled":
                compiled = CompiledGraph(batched[0], for_numba(batched[1]), mode="NUMBA")
                _check(compiled(*examples), fixed, graph, examples)
                self._run, self.backend = compiled, backend
        except Exception as error:
            text = f"A graph is left to the {self.backend} back end: {error}"
            if backend == "compiled":
                warn(f"`backend='compiled'` could not be followed. {text}", InputWarning)
            _log.debug(text)
        if self.backend == "pointwise":
            # If the fault was the model's, this raises it again.
            self._run(*examples)

    def _use(self, program: Program, widths: np.ndarray, work: float) -> None:
        longest = min(_MAX_ELEMENTS / max(widths.max(), 1), _MAX_CHUNK)
        cached = np.inf if program.has_loop else _MEAN_ELEMENTS / max(widths.mean(), 1)
        self.chunk = max(1, int(min(longest, max(cached, _MIN_CHUNK))))
        self._run, self.backend = program, "numpy"
        self.is_fast = not program.loops_over_points
        is_small = self.chunk > _MIN_CHUNK and work < _MOST_CHEAP_WORK
        self.is_cheap = self.is_fast and not program.has_loop and is_small

    def _typed(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.asarray(x, dtype=d) for x, d in zip(arrays, self._dtypes, strict=True)]

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """Return one array for each output. There must be at least one point."""
        count, typed = len(arrays[0]), self._typed(arrays)
        results: list[np.ndarray] = []
        for start in range(0, count, self.chunk):
            rows = slice(start, start + self.chunk)
            try:
                parts = self._run(*(x[rows] for x in typed))
            except RaggedError:
                singles = zip(*(x[rows, None] for x in typed), strict=True)
                outputs = zip(*(self._run(*point) for point in singles), strict=True)
                parts = [np.concatenate(output) for output in outputs]
            results = results or [np.empty((count, *x.shape[1:]), x.dtype) for x in parts]
            for result, part in zip(results, parts, strict=True):
                result[rows] = part
        return results


def _with_shared_values(graph: list[Variable]) -> list[Variable]:
    def is_random(graph: list[Variable]) -> bool:
        return any(isinstance(x.type, RandomType) for x in graph_inputs(graph))

    # A transform may read the shape of a random variable, which takes no draw.
    if is_random(graph) and is_random(graph := fold_shapes(graph)):
        raise RandomGraphError(
            "The model's log density or one of its Deterministics is itself random (pm.Minibatch, "
            "pm.Simulator, or a `.dist()` used as a value). Write it with named variables and "
            "the full data, leave it out with `var_names`, or use PyMC's own samplers."
        )
    values = {
        x: pt.constant(x.get_value(), dtype=x.dtype)
        if isinstance(x.type, pt.TensorType)
        else x.type.make_constant(x.get_value())
        for x in graph_inputs(graph)
        if isinstance(x, SharedVariable)
    }
    return substitute(graph, values)


def _check(
    results: Sequence[np.ndarray],
    inputs: list[Variable],
    graph: list[Variable],
    examples: list[np.ndarray],
) -> None:
    """Raise unless PyTensor gives the same results, at points where they are finite if any are."""
    count = len(examples[0])
    results = [np.broadcast_to(x, (count, *x.shape[1:])) for x in results]
    failures = sum(np.sum(~np.isfinite(x.reshape(count, -1)), axis=1) for x in results)
    rows = np.argsort(failures, kind="stable")[:_CHECKED_POINTS]

    def agrees(reference: Backend, row: int) -> bool:
        try:
            expected = reference(*(x[row, ...] for x in examples))
        except np.linalg.LinAlgError:
            # Some of PyTensor's factorisations raise where the batched ones give NaN.
            return bool(np.asarray(failures)[row])
        return all(_close(x[row], y) for x, y in zip(results, expected, strict=True))

    # The graph as it was written is the quicker to run, but it may overflow.
    for stabilize in (False, True):
        reference = plain_function(inputs, graph, stabilize=stabilize)
        if all(agrees(reference, row) for row in rows):
            return
    raise ArithmeticError("the batched evaluation differs from PyTensor's")


def _close(result: np.ndarray, expected: np.ndarray) -> bool:
    if result.shape != np.shape(expected):
        return False
    # An element that is tiny beside the others may be all rounding.
    floor = 1e-3 * _TOLERANCE * np.abs(result[np.isfinite(result)]).max(initial=1e-3)
    return bool(np.allclose(result, expected, rtol=_TOLERANCE, atol=floor, equal_nan=True))
