"""Reading and rebuilding PyTensor graphs, the same way on PyTensor 2 and 3."""

import itertools
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node, clone_replace
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.rewriting.basic import register_specialize

_WIDER = {"int8": "int64", "int16": "int64", "float16": "float64", "float32": "float64"}


class Identity(TypeCastingOp):
    """An identity that every back end runs, and whose gradient a subclass may alter.

    It is not a ViewOp, because PyMC removes those when it clones a model. It outlives the rewrites
    that PyMC applies before differentiating, and is removed before code is generated.
    """

    __props__ = ()

    def make_node(self, value: Variable) -> Apply:
        return Apply(self, [value], [value.type()])

    def infer_shape(self, *arguments: Any) -> Any:
        # PyTensor 2 passes the function graph first.
        return arguments[-1]

    def gradient(self, cotangent: Variable) -> Variable:
        """Return the cotangent of the input."""
        return cotangent

    def _pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Variable]) -> list:
        return [self.gradient(cotangents[0])]

    if hasattr(Op, "pullback"):
        pullback = _pullback
    else:
        L_op = _pullback


class Opaque(Identity):
    """Keeps PyTensor's algebraic rewrites from looking into a value, or into its gradient.

    They merge nested products and try to distribute each factor over each sum, which takes many
    seconds on the gradient of a long formula.
    """

    __props__ = ()

    def gradient(self, cotangent: Variable) -> Variable:
        return self(cotangent)


@_vectorize_node.register(Identity)
def _vectorize(op: Identity, node: Apply, value: Variable) -> Apply:
    return op.make_node(value)


@node_rewriter([Identity])
def _remove_identity(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return [node.inputs[0]]


register_specialize(_remove_identity, name="sysprior_remove_identity")


def substitute(
    outputs: Sequence[Variable],
    replacements: Mapping[Variable, Variable],
    *,
    skip: tuple[type[Op], ...] = (),
) -> list[Variable]:
    """Rebuild what depends on the replaced variables, and leave the original graph as it is.

    Ops of the types in ``skip`` give way to their first input.
    """
    new = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        inputs = [new.get(x, x) for x in node.inputs]
        if isinstance(node.op, skip):
            new[node.outputs[0]] = inputs[0]
        elif any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            for old, rebuilt in zip(node.outputs, rebuild(node, inputs).outputs, strict=True):
                new.setdefault(old, rebuilt)
    return [new.get(x, x) for x in outputs]


def rebuild(node: Apply, inputs: Sequence[Variable]) -> Apply:
    """Copy a node onto inputs of the same dtypes and numbers of axes."""
    pairs = list(zip(node.inputs, inputs, strict=True))
    if type(node.op) in (Elemwise, DimShuffle) and all(old.type == x.type for old, x in pairs):
        return _retyped(node, inputs, [x.type for x in node.outputs])
    return node.clone_with_new_inputs([old.type.filter_variable(x) for old, x in pairs])


def _retyped(node: Apply, inputs: Sequence[Variable], types: Sequence[Any]) -> Apply:
    """Apply a node's Op to other inputs. `make_node` is slow to infer the types."""
    pairs = zip(types, node.outputs, strict=True)
    return Apply(node.op, inputs, [kind.make_variable(x.name) for kind, x in pairs])


def widen_constants(
    outputs: Sequence[Variable], blockers: Iterable[Variable] = ()
) -> list[Variable]:
    """Do the arithmetic on small literals in 64 bits.

    PyTensor 2 stores 100 and 50 as int8, so their sum overflows and ``pm.Beta.dist(100, 50)`` has
    an infinite log density. It also takes logarithms of such literals in single precision.
    """
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs, blockers=list(blockers)):
        if isinstance(node.op, Elemwise | DimShuffle):
            inputs = [new[x] if x in new else _widened(x) for x in node.inputs]
            if all(a is b for a, b in zip(inputs, node.inputs, strict=True)):
                continue
            types = [x.type for x in node.outputs]
            # Wider inputs cannot make these any wider.
            settled = all(x.dtype in ("float64", "bool") for x in types)
            wider = _retyped(node, inputs, types) if settled else node.op.make_node(*inputs)
            new.update(zip(node.outputs, wider.outputs, strict=True))
        elif any(x in new for x in node.inputs):
            inputs = [_cast_like(new[x], x) if x in new else x for x in node.inputs]
            new.update(zip(node.outputs, rebuild(node, inputs).outputs, strict=True))
    return [new.get(x, x) for x in outputs]


def _widened(x: Variable) -> Variable:
    if isinstance(x, Constant) and x.type.dtype in _WIDER:
        return pt.constant(x.data, dtype=_WIDER[x.type.dtype])
    return x


def _cast_like(new: Variable, old: Variable) -> Variable:
    return new if new.type == old.type else new.astype(old.type.dtype)


def rewritten(outputs: Sequence[Variable], include: Sequence[str]) -> list[Variable]:
    """Return a copy of a graph after PyTensor's rewrites with these tags."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    # Without a compiler, constants are folded by NumPy.
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        rewrite_graph(graph, include=include)
    return list(graph.outputs)


def without_dims(outputs: Sequence[Variable]) -> list[Variable]:
    """Return a graph in which the operations of ``pymc.dims`` have become those on tensors."""
    # On PyTensor 2, asking for the tag creates it, and `import pymc.dims` would then fail.
    if "pytensor.xtensor" in sys.modules and any(
        hasattr(x.type, "dims") for x in ancestors(outputs)
    ):
        return rewritten(outputs, ["lower_xtensor"])
    return list(outputs)


def fold_shapes(outputs: Sequence[Variable]) -> list[Variable]:
    """Return a copy of a graph that finds shapes without computing their tensors."""
    return rewritten(outputs, ("ShapeOpt", "canonicalize"))


def tensor_of(variable: Any) -> Variable:
    """Convert to a tensor; a variable from ``pymc.dims`` loses its labels."""
    if isinstance(variable, Variable) and hasattr(variable.type, "dims"):
        return variable.values
    return pt.as_tensor_variable(variable)


def inner_graph(op: Op, inputs: Sequence[Variable]) -> list[Variable]:
    """Return the outputs of the graph inside a Scan or an OpFromGraph, built on new inputs."""
    if hasattr(op.fgraph, "bind"):
        # PyTensor 3 freezes inner graphs.
        return op.fgraph.bind(list(inputs))
    return clone_replace(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))


def inline(outputs: Sequence[Variable]) -> list[Variable]:
    """Replace every OpFromGraph by the graph inside it."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        if isinstance(node.op, OpFromGraph):
            stand_ins = [x.type() for x in inputs]
            inner = inline(inner_graph(node.op, stand_ins))
            results = substitute(inner, dict(zip(stand_ins, inputs, strict=True)))
            new.update(zip(node.outputs, results, strict=True))
        elif any(x in new for x in node.inputs):
            new.update(zip(node.outputs, rebuild(node, inputs).outputs, strict=True))
    return [new.get(x, x) for x in outputs]


@dataclass(frozen=True)
class LoopLayout:
    """How a Scan orders its inputs, and which rows of its histories step t reads and writes."""

    counts: tuple[int, ...]
    reads: tuple[tuple[int, ...], ...]
    writes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, op: Op) -> "LoopLayout":
        """Read the layout of a Scan with a fixed number of steps."""
        info = op.info
        if info.as_while:
            raise NotImplementedError("A Scan that stops on a condition has no fixed length.")
        reads = (*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices)
        writes = (*info.mit_mot_out_slices, *[(0,)] * (len(reads) - info.n_mit_mot))
        return cls(
            (info.n_seqs, len(reads), info.n_untraced_sit_sot, info.n_nit_sot, info.n_non_seqs),
            tuple(tuple(tap - min(taps) for tap in taps) for taps in reads),
            tuple(tuple(tap - min(r) for tap in w) for r, w in zip(reads, writes, strict=True)),
        )

    def split(self, inputs: Sequence[Any]) -> list[Any]:
        """Return steps, sequences, histories, carried values, output lengths and constants."""
        ends = list(itertools.accumulate(self.counts, initial=1))
        return [inputs[0], *(inputs[a:b] for a, b in itertools.pairwise(ends))]
