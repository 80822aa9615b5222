"""A graph as a function of a population, in chunks, with a slow path for awkward graphs."""

import logging
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_sysprior._compat.graphs import substitute, widen_constants
from pymc_sysprior.sampling.vectorized.batches import RaggedError
from pymc_sysprior.sampling.vectorized.program import Program, batched_program, prepare

_log = logging.getLogger("pymc.sysprior")

# A chunk is long enough for an average operation to outweigh its call, and short enough for the
# processor's cache. No array in it has more than _MAX_ELEMENTS, unless one point's does.
_MEAN_ELEMENTS = 2**14
_MAX_ELEMENTS = 2**22
_MIN_CHUNK, _MAX_CHUNK = 16, 2**15


class PopulationFunction:
    """Evaluates graphs at many points; inputs and outputs gain a leading axis of points.

    Parameters
    ----------
    inputs, outputs : sequence of Variable
        Shared variables in the graph are read once, now.
    examples : sequence of ndarray
        A few points, one array for each input. They fix the shapes, and the vectorised graph is
        used only if it agrees there with the graph as it was given.
    stabilize : bool
        Whether to rewrite formulas such as ``log(1 + exp(x))`` into their stable forms.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        examples: Sequence[np.ndarray],
        *,
        stabilize: bool = True,
    ) -> None:
        self._dtypes = [x.type.dtype for x in inputs]
        examples = self._typed(examples)
        fixed = [pt.tensor(dtype=x.dtype, shape=x.shape[1:]) for x in examples]
        replacements = dict(zip(inputs, fixed, strict=True)) | _shared_values(outputs, inputs)
        graph = widen_constants(substitute(outputs, replacements))
        self.vectorized, self.chunk = True, _MAX_CHUNK
        self._program: Any = self._vectorize(fixed, graph, examples, stabilize)
        if self._program is None:
            self.vectorized, self.chunk = False, 256
            self._program = _PointByPoint(fixed, graph)
            self._program(*(x[:1] for x in examples))

    @property
    def is_fast(self) -> bool:
        """Whether no Python code runs once for each point."""
        return self.vectorized and not self._program.loops_over_points

    @property
    def is_cheap(self) -> bool:
        """Whether a point takes microseconds: there is no loop, and the arrays are short."""
        return self.is_fast and not self._program.has_loop and self.chunk > _MIN_CHUNK

    def _typed(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.asarray(x, dtype=d) for x, d in zip(arrays, self._dtypes, strict=True)]

    def _vectorize(
        self,
        inputs: list[Variable],
        outputs: list[Variable],
        examples: list[np.ndarray],
        stabilize: bool,
    ) -> Program | None:
        try:
            outputs = prepare(outputs, stabilize=stabilize)
            single = Program(inputs, outputs)
            program = batched_program(inputs, outputs, [True] * len(inputs))
            sizes: list[int] = []
            results = program(*examples, sizes=sizes)
            _compare(single, examples, results)
        except Exception as error:
            # If the fault is the model's, the slow path raises it again.
            _log.debug("The graph does not vectorise, and runs point by point: %s", error)
            return None
        widths = np.array(sizes or [1]) / len(examples[0])
        longest = min(_MAX_ELEMENTS / max(widths.max(), 1), _MAX_CHUNK)
        cached = np.inf if program.has_loop else _MEAN_ELEMENTS / max(widths.mean(), 1)
        self.chunk = max(1, int(min(longest, max(cached, _MIN_CHUNK))))
        return program

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """Return one array for each output. There must be at least one point."""
        count, typed = len(arrays[0]), self._typed(arrays)
        results: list[np.ndarray] = []
        for start in range(0, count, self.chunk):
            rows = slice(start, start + self.chunk)
            try:
                parts = self._program(*(x[rows] for x in typed))
            except RaggedError:
                singles = zip(*(x[rows, None] for x in typed), strict=True)
                outputs = zip(*(self._program(*point) for point in singles), strict=True)
                parts = [np.concatenate(output) for output in outputs]
            results = results or [np.empty((count, *x.shape[1:]), x.dtype) for x in parts]
            for result, part in zip(results, parts, strict=True):
                result[rows] = part
        return results


def _shared_values(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> dict:
    shared = [x for x in graph_inputs(outputs, blockers=inputs) if isinstance(x, SharedVariable)]
    if any(isinstance(x.type, RandomType) for x in shared):
        raise NotImplementedError(
            "The model's log density or one of its Deterministics is itself random (pm.Minibatch, "
            "pm.Simulator, or a `.dist()` used as a value). Write it with named variables and "
            "the full data, or use PyMC's own samplers."
        )
    return {
        x: pt.constant(x.get_value(), dtype=x.dtype)
        if isinstance(x.type, pt.TensorType)
        else x.type.make_constant(x.get_value())
        for x in shared
    }


def _compare(single: Program, examples: list[np.ndarray], results: list[np.ndarray]) -> None:
    """Raise unless the vectorised results match at two points, finite ones if there are any."""
    count = len(examples[0])
    results = [np.broadcast_to(x, (count, *x.shape[1:])) for x in results]
    failures = sum(np.sum(~np.isfinite(x.reshape(count, -1)), axis=1) for x in results)
    for row in np.argsort(failures, kind="stable")[:2]:
        for expected, result in zip(single(*(x[row, ...] for x in examples)), results, strict=True):
            same_shape = np.shape(expected) == result.shape[1:]
            if not (same_shape and np.allclose(result[row], expected, rtol=1e-6, equal_nan=True)):
                raise ValueError("the vectorised graph gives another result")


class _PointByPoint:
    """The graph compiled by PyMC, and called once for each point."""

    def __init__(self, inputs: list[Variable], outputs: list[Variable]) -> None:
        self.__setstate__((inputs, outputs))

    def __getstate__(self) -> tuple:
        return self._graph

    def __setstate__(self, graph: tuple) -> None:
        self._graph, self._lock = graph, threading.Lock()
        self._function: Any = None

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        with self._lock, np.errstate(all="ignore"):
            if self._function is None:
                # A fresh context, so that invalid parameters give −inf whatever `check_bounds` is.
                with pm.Model(model=None), warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Numba will use object mode")
                    self._function = pm.compile(*self._graph, on_unused_input="ignore")
            rows = [self._function(*map(np.array, point)) for point in zip(*arrays, strict=True)]
        return [np.array(parts) for parts in zip(*rows, strict=True)]
