"""PyTensor's own evaluation of a graph: in Python, which starts at once, or compiled."""

import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.compile import optdb
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor import add, mul

from pymc_sysprior._compat.graphs import inline

# In Python, PyTensor refuses an Elemwise of more than 32 operands, its output included. The log
# density of a model with that many variables is such a sum.
MOST_OPERANDS = 16


@node_rewriter([add, mul])
def _split_operands(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    if len(node.inputs) <= MOST_OPERANDS:
        return None
    starts = range(0, len(node.inputs), MOST_OPERANDS - 1)
    # Each part is summed in the type of the whole.
    parts = [x.astype(node.outputs[0].dtype) for x in node.inputs]
    total = parts[0]
    for start in starts:
        if rest := parts[start + 1 : start + MOST_OPERANDS]:
            total = node.op(total, *rest)
    return [total]


optdb.register("sysprior_split_operands", in2out(_split_operands), position=100)


def has_loop(outputs: Sequence[Variable]) -> bool:
    """Tell whether a graph holds a loop, which alone repays the seconds that compiling takes."""
    ops = (getattr(node.op, "core_op", node.op) for node in toposort(inline(outputs)))
    return any(
        isinstance(op, Scan) or hasattr(getattr(op, "scalar_op", None), "is_while") for op in ops
    )


class PyTensorFunction:
    """A function that is built at first use, pickles as its graph, and that threads may share.

    An invalid parameter gives −inf, as in PyMC's samplers. Unless it is ``compiled``, the graph is
    run node by node in Python, just as it is written.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], compiled: bool = False
    ) -> None:
        self.__setstate__((None, list(inputs), list(outputs), compiled))

    def __getstate__(self) -> tuple:
        # With the nodes in order before it, pickle need not recurse through a deep graph.
        return list(toposort(self.outputs)), self.inputs, self.outputs, self.compiled

    def __setstate__(self, state: tuple) -> None:
        _, self.inputs, self.outputs, self.compiled = state
        self._lock = threading.RLock()
        self._function: Any = None

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        # Numba would compile the function again for each layout in memory.
        arrays = tuple(np.require(x, requirements=["C", "W"]) for x in arrays)
        with self._lock, np.errstate(all="ignore"):
            if self._function is not None:
                return self._function(*arrays)
            # The functions inside a Scan or an OpFromGraph are built at its first call.
            in_python = {} if self.compiled else {"mode": "FAST_COMPILE", "cxx": ""}
            with pytensor.config.change_flags(**in_python), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Numba will use object mode")
                plain = Mode("py", RewriteDatabaseQuery(include=["sysprior_split_operands"]))
                self._function = self._build(get_mode(None) if self.compiled else plain)
                return self._function(*arrays)

    def _build(self, mode: Mode) -> Any:
        mode = mode.including("local_check_parameter_to_ninf_switch")
        return pytensor.function(self.inputs, self.outputs, mode, on_unused_input="ignore")


class RandomFunction(PyTensorFunction):
    """A function whose graph draws random numbers."""

    def draw(self, rows: Sequence[Sequence], seed: int) -> list[np.ndarray]:
        """Call the function on each row of arguments, and stack what it returns."""
        with self._lock:
            if self._function is None:
                # Building the function seeds its generators.
                self(*rows[0])
            reseed_rngs(find_rng_nodes(self.outputs), seed)
            return [np.array(parts) for parts in zip(*(self(*row) for row in rows), strict=True)]

    def _build(self, mode: Mode) -> Any:
        # A fresh context, so that the result does not depend on a model's `check_bounds`.
        with pm.Model(model=None):
            mode = mode if self.compiled else mode.including("fast_compile", "inline_ofg_expansion")
            return pm.compile(self.inputs, self.outputs, mode=mode, on_unused_input="ignore")
