"""Running as few of PyTensor's slow rewrites as a log density needs."""

from collections.abc import Sequence

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_sysprior._compat.graphs import rewritten
from pymc_sysprior._compat.ops import BatchedOp

# The Ops whose logarithms, ratios or complements PyTensor has stable forms for.
_OVERFLOWING = {"Exp", "Sigmoid", "Softmax", "LogSumExp", "Erf", "Erfc", "Gamma", "Det", "Prod"}


def stabilized(outputs: Sequence[Variable]) -> list[Variable]:
    """Return a graph with formulas such as ``log(1 + exp(x))`` in the stable forms that PyMC uses.

    That is slow, so it is done only if a value that may overflow enters a formula, other than as a
    plain factor. No rewrite sees through a kernel.
    """
    reached: set[Variable] = set()
    for node in toposort(outputs):
        op = getattr(node.op, "core_op", node.op)
        name = type(op.scalar_op if isinstance(op, Elemwise) else op).__name__
        count = sum(x in reached for x in node.inputs)
        if isinstance(op, Elemwise) and count > (name == "Mul"):
            return rewritten(outputs, ("merge", "canonicalize", "stabilize"))
        if name in _OVERFLOWING or (count and not isinstance(op, BatchedOp)):
            reached.update(node.outputs)
    return list(outputs)
