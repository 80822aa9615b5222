"""What a custom Op needs from PyTensor 2 and 3: gradients, shapes, vectorisation, back ends."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import SharedVariable, optdb
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import add, mul, or_, subtensor
from pytensor.tensor.rewriting.basic import register_canonicalize
from pytensor.tensor.rewriting.shape import ShapeFeature
from pytensor.tensor.shape import Shape, Shape_i

# PyTensor 2 has a separate Op for indexing with one vector.
INDEXING_OPS = tuple(
    getattr(subtensor, name)
    for name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    if name in vars(subtensor)
)


class BatchedOp(Op):
    """An Op that accepts leading batch axes itself, so that vectorising it needs no Blockwise.

    Subclasses define ``gradients`` and ``output_shapes``.
    """

    def gradients(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Return the cotangents of the inputs."""
        raise NotImplementedError

    def output_shapes(self, node: Apply, input_shapes: Sequence[tuple]) -> list[tuple]:
        """Return the symbolic shapes of the outputs."""
        raise NotImplementedError

    def work(self, *inputs: np.ndarray) -> float:
        """Return a rough count of the multiplications for one member of a batch."""
        return 0.0

    def _pullback(self, *arguments: Any) -> list[Variable]:
        return self.gradients(*arguments)

    if hasattr(Op, "pullback"):
        pullback = _pullback
    else:
        L_op = _pullback

    def infer_shape(self, *arguments: Any) -> list[tuple]:
        # PyTensor 2 passes the function graph first.
        return self.output_shapes(*arguments[-2:])


@_vectorize_node.register(BatchedOp)
def _vectorize(op: BatchedOp, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


def remove_when_compiling(op_type: type[Op]) -> None:
    """Have every back end replace an Op by its first input."""

    @node_rewriter([op_type])
    def remove(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
        return [node.inputs[0]]

    name = f"sysprior_remove_{op_type.__name__}"
    register_canonicalize(remove, name=name)
    tags = ("fast_run", "fast_compile", "minimum_compile", "numba", "jax")
    optdb.register(f"{name}_first", in2out(remove), *tags, position=0.05)


def replace_late(op_type: type[Op], rule: Callable[[Apply], dict | None]) -> None:
    """Have optimising modes apply a rule, once shapes are inferred and gradients are taken."""
    rewriter = node_rewriter([op_type])(lambda fgraph, node: rule(node))
    # After "specialize", which is at 2, and before elementwise operations are fused.
    optdb.register(f"sysprior{rule.__name__}", in2out(rewriter), "fast_run", position=2.5)


@functools.cache
def register_numba(op_type: type[Op]) -> None:
    """Compile an Op under Numba from its ``numba_source(node)``.

    That method returns the source of a function ``call``, its globals, and a key for PyTensor's
    cache. Registering imports PyTensor's Numba back end, so it waits until an Op exists.
    """
    from pytensor.link.numba.cache import compile_numba_function_src
    from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

    @register_funcify_and_cache_key(op_type)
    def funcify(op: Any, node: Apply, **kwargs: Any) -> tuple[Callable, str]:
        source, namespace, key = op.numba_source(node)
        return numba_njit(compile_numba_function_src(source, "call", globals() | namespace)), key


def register_jax(op_type: type[Op]) -> None:
    """Run an Op under JAX through its ``jax_function(node)``.

    JAX is optional and slow to import. The conversion is therefore registered by a rewrite that
    changes nothing and runs only when a graph with the Op is compiled for JAX.
    """

    @node_rewriter([op_type])
    def announce(fgraph: FunctionGraph, node: Apply) -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(op_type, lambda op, node, **kwargs: op.jax_function(node))

    optdb.register(f"sysprior_jax_{op_type.__name__}", in2out(announce), "jax", position=100)


# In Python, PyTensor refuses an Elemwise of more than 32 operands, its output included. The log
# density of a model with that many variables is such a sum.
_MOST_OPERANDS = 16


@node_rewriter([add, mul])
def _split_operands(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    if len(node.inputs) <= _MOST_OPERANDS:
        return None
    starts = range(0, len(node.inputs), _MOST_OPERANDS - 1)
    # Each part is summed in the type of the whole.
    parts = [x.astype(node.outputs[0].dtype) for x in node.inputs]
    total = parts[0]
    for start in starts:
        if rest := parts[start + 1 : start + _MOST_OPERANDS]:
            total = node.op(total, *rest)
    return [total]


optdb.register("sysprior_split_operands", in2out(_split_operands), position=100)


@node_rewriter([add])
def _boolean_sum(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    return [functools.reduce(or_, node.inputs)] if node.outputs[0].dtype == "bool" else None


def for_numba(outputs: Sequence[Variable]) -> list[Variable]:
    """Write sums of booleans as "or". Under Numba, PyTensor 2 lets such a sum reach 2."""
    graph = FunctionGraph(outputs=list(outputs), copy_inputs=False)
    in2out(_boolean_sum).rewrite(graph)
    return graph.outputs


def plain_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], *, stabilize: bool = False
) -> Callable[..., list[np.ndarray]]:
    """Return PyTensor's own evaluation of a graph, node by node in Python, with no code generated.

    An invalid parameter gives −inf, as in PyMC's samplers. Unless ``stabilize``, nothing else is
    rewritten.
    """
    tags = ["local_check_parameter_to_ninf_switch", *["canonicalize", "stabilize"] * stabilize]
    tags.append("sysprior_split_operands")
    # The flags reach the functions inside a Scan or an OpFromGraph, which compile at first use.
    in_python = functools.partial(pytensor.config.change_flags, mode="FAST_COMPILE", cxx="")
    with in_python(), np.errstate(all="ignore"):
        mode = Mode("py", RewriteDatabaseQuery(include=tags))
        # `pytensor.function` would copy the graph a second time.
        shared = [x for x in graph_inputs(outputs, inputs) if isinstance(x, SharedVariable)]
        graph = FunctionGraph([*inputs, *shared], list(outputs), clone=True)
        mode.optimizer.rewrite(graph)
        run, given, results = copy.copy(mode.linker).accept(graph).make_thunk()

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        for cell, value in zip(given, [*arrays, *(x.get_value() for x in shared)], strict=True):
            cell.data = value
        with in_python(), np.errstate(all="ignore"):
            run()
        return [copy.copy(cell.data) for cell in results]

    return call


def evaluate(variables: Sequence[Variable]) -> list[np.ndarray]:
    """Evaluate small graphs without compiling, and shapes without computing their tensors."""
    graph = FunctionGraph(outputs=list(variables), features=[ShapeFeature()], copy_inputs=False)
    if any(isinstance(node.op, Shape | Shape_i) for node in graph.apply_nodes):
        rewrite_graph(graph, include=("canonicalize",))
    return plain_function([], graph.outputs)()


def constant_index(node: Apply) -> list[Any] | None:
    """Return the slices, numbers and arrays with which a node indexes, if they are constants."""
    given = node.inputs[1:]
    if any(not isinstance(x, Constant) for x in graph_inputs(given)):
        return None
    values = [x.data if isinstance(x, Constant) else evaluate([x])[0] for x in given]
    index = subtensor.indices_from_subtensor(values, getattr(node.op, "idx_list", None))
    return None if any(x is None for x in index) else list(index)
