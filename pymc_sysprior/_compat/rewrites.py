"""Running as few of PyTensor's slow rewrites as a log density needs."""

import functools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting import subtensor

from pymc_sysprior._compat.graphs import Identity, rebuild
from pymc_sysprior._compat.ops import BatchedOp

# The Ops whose logarithms, ratios or complements PyTensor has stable forms for.
_OVERFLOWING = {"Exp", "Sigmoid", "Softmax", "Erf", "Erfc", "Gamma", "Det", "Prod"}
# The Ops that vectorise only once the shapes and dims around them are resolved.
_SHAPE_BOUND = {"Scan", "TensorFromXTensor"}


def simplify(outputs: Sequence[Variable], *, stabilize: bool = True) -> list[Variable]:
    """Return a copy of a log-density graph with its formulas made stable.

    An invalid parameter gives −inf in place of an exception, as in PyMC's samplers. Stabilising
    is slow, so it is skipped where no formula can overflow. A stable graph's gradient needs none.
    """
    outputs = _without_checks(outputs)
    names = {_name(node) for node in toposort(outputs)}
    if "MakeSlice" in names:
        # Only PyTensor 2 has this Op. It vectorises x[:, i] over i once that reads x.T[i].T.
        outputs = _rewritten(outputs, [], in2out(subtensor.local_replace_AdvancedSubtensor))
    if names & _SHAPE_BOUND or (stabilize and _may_stabilize(outputs)):
        tags = ("merge", "lower_xtensor", "ShapeOpt", "canonicalize", "stabilize")
        return _rewritten(outputs, tags)
    return _merged(outputs)


def _name(node: Apply) -> str:
    op = getattr(node.op, "core_op", node.op)
    return type(op.scalar_op if isinstance(op, Elemwise) else op).__name__


def _may_stabilize(outputs: Sequence[Variable]) -> bool:
    """Tell whether a value that may overflow enters a formula, other than as a plain factor.

    A scale that only multiplies a matrix does not, and no rewrite sees through a kernel.
    """
    reached: set[Variable] = set()
    for node in toposort(outputs):
        count, name = sum(x in reached for x in node.inputs), _name(node)
        if isinstance(node.op, Elemwise) and count > (name == "Mul"):
            return True
        if name in _OVERFLOWING or (count and not isinstance(node.op, BatchedOp)):
            reached.update(node.outputs)
    return False


def _merged(outputs: Sequence[Variable]) -> list[Variable]:
    """Compute equal expressions once. PyTensor's merging first copies and indexes the graph."""
    new: dict[Variable, Variable] = {}
    seen: dict[Any, Any] = {}
    for node in toposort(outputs):
        for x in node.inputs:
            if isinstance(x, pt.TensorConstant) and x not in new:
                new[x] = seen.setdefault((x.type, x.data.shape, x.data.tobytes()), x)
        inputs = [new.get(x, x) for x in node.inputs]
        if (key := (node.op, *inputs)) not in seen:
            same = all(a is b for a, b in zip(inputs, node.inputs, strict=True))
            seen[key] = node if same else rebuild(node, inputs)
        new.update(zip(node.outputs, seen[key].outputs, strict=True))
    return [new.get(x, x) for x in outputs]


def _without_checks(outputs: Sequence[Variable]) -> list[Variable]:
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        op, inputs = node.op, [new.get(x, x) for x in node.inputs]
        if isinstance(op, Identity | ViewOp):
            new[node.outputs[0]] = inputs[0]
        elif isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            valid = functools.reduce(pt.and_, [pt.as_tensor(x).astype(bool) for x in inputs[1:]])
            new[node.outputs[0]] = pt.switch(valid, inputs[0], -np.inf).astype(inputs[0].dtype)
        elif any(x in new for x in node.inputs):
            new.update(zip(node.outputs, rebuild(node, inputs).outputs, strict=True))
    return [new.get(x, x) for x in outputs]


def differentiable(output: Variable) -> Variable:
    """Return a copy of a log-density graph in the stable form that PyMC differentiates."""
    return _rewritten([output], ("lower_xtensor", "canonicalize", "stabilize"))[0]


def fold_shapes(outputs: Sequence[Variable]) -> list[Variable]:
    """Return a copy of a graph that finds shapes without computing their tensors."""
    return _rewritten(outputs, ("ShapeOpt", "canonicalize"))


def _rewritten(
    outputs: Sequence[Variable], include: Sequence[str], custom: Any = None
) -> list[Variable]:
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    if "pytensor.xtensor" not in sys.modules:
        # On PyTensor 2, asking for a tag creates it, and `import pymc.dims` would then fail.
        include = [tag for tag in include if tag != "lower_xtensor"]
    # Without a compiler, constants are folded by NumPy.
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        rewrite_graph(graph, include=include, custom_rewrite=custom)
    return list(graph.outputs)
