"""Graphs that PyTensor itself compiles and runs: the compiled back end, and the last resort."""

import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort


class CompiledGraph:
    """A PyTensor function that pickles as its graph, and that threads may share."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], mode: Any = None
    ) -> None:
        self.__setstate__((None, list(inputs), list(outputs), mode))

    def __getstate__(self) -> tuple:
        # With the nodes in order before it, pickle need not recurse through a deep graph.
        return list(toposort(self._outputs)), self._inputs, self._outputs, self._mode

    def __setstate__(self, state: tuple) -> None:
        _, self._inputs, self._outputs, self._mode = state
        self._lock = threading.RLock()
        self._function: Any = None

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        # Numba would compile the function again for each layout in memory.
        arrays = tuple(np.require(x, requirements=["C", "W"]) for x in arrays)
        with self._lock, np.errstate(all="ignore"):
            return self._compiled()(*arrays)

    def for_each(self, rows: Sequence[Sequence], seed: int | None = None) -> list[np.ndarray]:
        """Call the function on each row of arguments, and stack what it returns."""
        with self._lock, np.errstate(all="ignore"):
            function = self._compiled()
            if seed is not None:
                reseed_rngs(find_rng_nodes(self._outputs), seed)
            results = [function(*map(np.array, row)) for row in rows]
        return [np.array(parts) for parts in zip(*results, strict=True)]

    def _compiled(self) -> Any:
        if self._function is None:
            # A fresh context, so that invalid parameters give −inf whatever `check_bounds` is.
            with pm.Model(model=None), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Numba will use object mode")
                self._function = pm.compile(
                    self._inputs, self._outputs, mode=self._mode, on_unused_input="ignore"
                )
        return self._function


class Pointwise(CompiledGraph):
    """A graph that is called once for each point."""

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        return self.for_each(list(zip(*arrays, strict=True)))
