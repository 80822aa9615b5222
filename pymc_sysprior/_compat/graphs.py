"""Reading and rebuilding PyTensor graphs, the same way on PyTensor 2 and 3."""

import itertools
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

_WIDER = {"int8": "int64", "int16": "int64", "float16": "float64", "float32": "float64"}


def op_name(node: Apply) -> str:
    """Return the name of the class of what a node does to each element or member of a batch."""
    op = getattr(node.op, "core_op", node.op)
    return type(op.scalar_op if isinstance(op, Elemwise) else op).__name__


def substitute(
    outputs: Sequence[Variable],
    replacements: Mapping[Variable, Variable],
    *,
    skip: tuple[type[Op], ...] = (),
    rule: Callable[[Apply, list[Variable]], Sequence[Variable]] | None = None,
) -> list[Variable]:
    """Rebuild what depends on the replaced variables, and leave the original graph as it is.

    Ops of the types in ``skip`` give way to their first input. ``rule`` is given each other node
    with its new inputs, and returns what replaces the node's outputs, or nothing.
    """
    new = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        inputs = [new.get(x, x) for x in node.inputs]
        results = inputs[:1] if isinstance(node.op, skip) else rule(node, inputs) if rule else ()
        if not results and inputs != list(node.inputs):
            results = rebuild(node, inputs).outputs
        for old, result in zip(node.outputs, results, strict=False):
            new.setdefault(old, result)
    return [new.get(x, x) for x in outputs]


def rebuild(node: Apply, inputs: Sequence[Variable]) -> Apply:
    """Copy a node onto inputs of the same dtypes and numbers of axes."""
    pairs = list(zip(node.inputs, inputs, strict=True))
    if type(node.op) in (Elemwise, DimShuffle) and all(old.type == x.type for old, x in pairs):
        return _same_types(node, inputs)
    return node.clone_with_new_inputs([old.type.filter_variable(x) for old, x in pairs])


def _same_types(node: Apply, inputs: Sequence[Variable]) -> Apply:
    """Apply a node's Op to other inputs. `make_node` would be slow to infer the results' types."""
    return Apply(node.op, inputs, [x.type.make_variable(x.name) for x in node.outputs])


def widen_constants(
    outputs: Sequence[Variable], blockers: Iterable[Variable] = ()
) -> list[Variable]:
    """Do the arithmetic on small literals in 64 bits.

    PyTensor 2 stores 100 and 50 as int8, so their sum overflows and ``pm.Beta.dist(100, 50)`` has
    an infinite log density. It also takes logarithms of such literals in single precision.
    """
    return substitute(outputs, {x: x for x in blockers}, rule=_widen)


def _widen(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    if not isinstance(node.op, Elemwise | DimShuffle):
        pairs = zip(inputs, node.inputs, strict=True)
        cast = [x if x.type == old.type else x.astype(old.type.dtype) for x, old in pairs]
        return () if inputs == list(node.inputs) else rebuild(node, cast).outputs
    for i, x in enumerate(inputs):
        if isinstance(x, Constant) and x.type.dtype in _WIDER:
            inputs[i] = pt.constant(x.data, dtype=_WIDER[x.type.dtype])
    if inputs == list(node.inputs):
        return ()
    # Wider inputs cannot make these results any wider.
    settled = all(x.dtype in ("float64", "bool") for x in node.outputs)
    return (_same_types(node, inputs) if settled else node.op.make_node(*inputs)).outputs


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
    return substitute(outputs, {}, rule=_inline)


def _inline(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    if not isinstance(node.op, OpFromGraph):
        return ()
    stand_ins = [x.type() for x in inputs]
    inner = inline(inner_graph(node.op, stand_ins))
    return substitute(inner, dict(zip(stand_ins, inputs, strict=True)))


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
