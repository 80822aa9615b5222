"""Which conditions a prior on a statistic implies, by following NaN through its graph."""

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.graph.traversal import graph_inputs
from pytensor.graph.utils import MissingInputError
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_sysprior._compat.ops import INDEXING_OPS, Identity, evaluate
from pymc_sysprior.marks.base import Mark, Requirement, Requires

_KEEP_NAN = (
    *(ps.Add, ps.Sub, ps.Mul, ps.TrueDiv, ps.Neg, ps.Abs, ps.Reciprocal, ps.Sqr, ps.Sqrt),
    *(ps.Log, ps.Log2, ps.Log10, ps.Log1p, ps.Exp, ps.Expm1, ps.Tanh, ps.ArcTanh),
    *(ps.Identity, ps.Cast),
)
_FALSE_AT_NAN = (ps.LT, ps.LE, ps.GT, ps.GE, ps.EQ)
_KEEP_FALSE = (ps.AND, ps.Identity, ps.Cast)
_REARRANGE = (DimShuffle, Reshape, SpecifyShape, ViewOp, DeepCopyOp, CheckAndRaise, Identity, Mark)


def implied_requirements(statistic: Variable) -> list[Requirement]:
    """Return the conditions that a prior on the statistic implies.

    If one fails for any member of its batch, at least one element of the statistic is NaN, or
    False if it is boolean. Only operations known to keep that property are followed, so the list
    may be incomplete but holds nothing else.
    """
    # A state is a variable, and whether all of its elements must be undefined or just one. The
    # dicts serve as ordered sets.
    found: dict[tuple[Variable, bool], dict[Requirement, None]] = {}
    pending = [(statistic, False)]
    while pending:
        variable, everywhere = pending[-1]
        sources = _sources(variable, everywhere)
        if unvisited := [source for source in sources if source not in found]:
            pending += unvisited
            continue
        node, inherited = variable.owner, [x for source in sources for x in found[source]]
        if node is not None and isinstance(node.op, Requires):
            own = Requirement(node.op.condition, tuple(node.inputs[1:]))
            single = own.operands[0].ndim == own.condition.core_ndim
            inherited = [own] * (single or not everywhere) + inherited
        elif everywhere and sources and isinstance(node.op, Join | MakeVector):
            inherited = [x for x in inherited if all(x in found[source] for source in sources)]
        found[pending.pop()] = dict.fromkeys(inherited)
    return list(found[statistic, False])


def _kind(variable: Variable) -> str:
    return np.dtype(getattr(variable.type, "dtype", object)).kind


def _sources(variable: Variable, everywhere: bool) -> list[tuple[Variable, bool]]:
    """List the inputs that hand their NaN or False on to the variable."""
    node, kind = variable.owner, _kind(variable)
    if node is None or kind not in "fb" or 0 in getattr(variable.type, "shape", ()):
        return []
    op, inputs = node.op, node.inputs
    if isinstance(op, Elemwise):
        return [(x, everywhere) for x in _elementwise_sources(op.scalar_op, inputs, kind)]
    if isinstance(op, INDEXING_OPS):
        return [(inputs[0], True)] if _selects_something(variable) else []
    if isinstance(op, Join | MakeVector):
        parts = [x for x in inputs if x.ndim == variable.ndim] if isinstance(op, Join) else inputs
        same_kind = [(x, everywhere) for x in parts if _kind(x) == kind]
        return [] if everywhere and len(same_kind) < len(parts) else same_kind
    if isinstance(op, CAReduce):
        passes = isinstance(op.scalar_op, ps.AND if kind == "b" else ps.Add | ps.Mul)
    else:
        passes = isinstance(op, _REARRANGE) or (isinstance(op, CumOp) and kind == "f")
    return [(inputs[0], everywhere)] if passes and _kind(inputs[0]) == kind else []


def _elementwise_sources(op: ps.ScalarOp, inputs: list[Variable], kind: str) -> list[Variable]:
    if isinstance(op, ps.Second):
        # This is how PyTensor broadcasts.
        return inputs[1:] * (0 not in inputs[0].type.shape)
    floats = [x for x in inputs if _kind(x) == "f"]
    # PyTensor simplifies x − x, x / x, x == x, 0 · x, 0 / x and x⁰ to constants, losing the NaN.
    cancels = isinstance(op, (ps.Sub, ps.TrueDiv, *_FALSE_AT_NAN))
    if cancels and equal_computations(inputs[:1], inputs[1:]):
        return []
    if isinstance(op, ps.Mul | ps.TrueDiv | ps.Pow):
        fixed = [_fixed_value(x) for x in inputs]
        if any(value is not None and not value.all() for value in fixed):
            return []
        if isinstance(op, ps.Pow):
            return [x for x in floats if x is inputs[0] and fixed[1] is not None]
    if kind == "f":
        return floats if isinstance(op, _KEEP_NAN) else []
    if isinstance(op, _KEEP_FALSE):
        return [x for x in inputs if _kind(x) == "b"]
    return floats if isinstance(op, _FALSE_AT_NAN) else []


def _fixed_value(variable: Variable) -> np.ndarray | None:
    """Evaluate a variable that depends on constants alone."""
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    if all(isinstance(x, Constant) for x in graph_inputs([variable])):
        return evaluate([variable])[0]
    return None


def _selects_something(indexed: Variable) -> bool:
    """Tell whether an indexing result has an element whatever the parameters are."""
    if None not in indexed.type.shape:
        return True
    if not all(isinstance(x, Constant) for x in graph_inputs(indexed.owner.inputs[1:])):
        return False
    try:
        return bool(evaluate([indexed.shape])[0].all())
    except MissingInputError:
        return False
