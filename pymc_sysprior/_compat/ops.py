"""Defining Ops of our own and evaluating any Op, the same way on PyTensor 2 and 3."""

import contextlib
import copy
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import SharedVariable, optdb
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.graph.utils import MissingInputError
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Switch
from pytensor.tensor import TensorType, subtensor
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize
from pytensor.tensor.shape import Shape, Shape_i

from pymc_sysprior._compat.functions import MOST_OPERANDS, PyTensorFunction
from pymc_sysprior._compat.graphs import fold_shapes, substitute, without_dims

# Its module moved in PyTensor 3.
IfElse = sys.modules[pytensor.ifelse.__module__].IfElse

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


class Identity(BatchedOp, TypeCastingOp):
    """An identity that every back end runs, and whose gradient a subclass may alter.

    It is not a ViewOp, because PyMC removes those when it clones a model. It outlives the rewrites
    that PyMC applies before differentiating, and is removed before code is generated.
    """

    __props__ = ()

    def make_node(self, value: Variable) -> Apply:
        return Apply(self, [value], [value.type()])

    def output_shapes(self, node: Apply, input_shapes: Sequence[tuple]) -> list[tuple]:
        return list(input_shapes)

    def gradients(self, inputs: Any, outputs: Any, cotangents: Sequence[Variable]) -> list:
        return list(cotangents)


def _first_input(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return [node.inputs[0]]


register_specialize(node_rewriter([Identity])(_first_input), name="sysprior_remove_identity")


def remove_when_compiling(op_type: type[Op]) -> None:
    """Have every back end replace an Op by its first input."""
    remove, name = node_rewriter([op_type])(_first_input), f"sysprior_remove_{op_type.__name__}"
    register_canonicalize(remove, name=name)
    tags = ("fast_run", "fast_compile", "minimum_compile", "numba", "jax")
    optdb.register(f"{name}_first", in2out(remove), *tags, position=0.05)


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


@functools.lru_cache(maxsize=4096)
def _elementwise_node(op: Elemwise, *types: TensorType) -> Apply:
    node = op.make_node(*(x() for x in types))
    # Without this, NumPy takes a function of small integers in half precision.
    op.prepare_node(node, None, None, "py")
    return node


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Run an Op's own Python code on values. An invalid parameter gives −inf."""
    op, arrays = node.op, list(inputs)
    if getattr(op, "can_be_replaced_by_ninf", False) and not np.all(arrays[1:]):
        return [np.full_like(arrays[0], -np.inf)]
    if isinstance(op, HasInnerGraph | IfElse) or len(arrays) > MOST_OPERANDS:
        pairs = zip(node.inputs, arrays, strict=True)
        constants = [x.type.make_constant(value) for x, value in pairs]
        return PyTensorFunction([], node.clone_with_new_inputs(constants).outputs)()
    if type(op) is Elemwise:
        node = _elementwise_node(op, *(x.type for x in node.inputs))
    for destroyed in op.destroy_map.values():
        arrays[destroyed[0]] = copy.deepcopy(arrays[destroyed[0]])
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    op.perform(node, arrays, storage)
    pairs = zip(storage, node.outputs, strict=True)
    return [np.asarray(x) if isinstance(y.type, TensorType) else x for [x], y in pairs]


def evaluate(variables: Sequence[Variable], given: Mapping[Variable, Any] | None = None) -> list:
    """Evaluate graphs once, node by node, with some variables ``given``.

    If that is None, shapes are found without computing their tensors.
    """
    variables, known = without_dims(variables), dict(given or {})
    if given is None and any(isinstance(x.op, Shape | Shape_i) for x in toposort(variables)):
        variables = fold_shapes(variables)

    def value(x: Variable) -> Any:
        if x not in known and not isinstance(x, Constant | SharedVariable):
            raise MissingInputError(f"The graph reads {x}, which has no value.")
        return known[x] if x in known else x.data if isinstance(x, Constant) else x.get_value()

    with np.errstate(all="ignore"):
        for node in toposort(variables, blockers=list(known)):
            known.update(zip(node.outputs, perform(node, [*map(value, node.inputs)]), strict=True))
    return [copy.copy(value(x)) for x in variables]


def fold_constants(outputs: Sequence[Variable]) -> list[Variable]:
    """Evaluate what reads only constants, which is most of a prior's graph, and drop idle choices.

    PyTensor's rewrites do the same, but take ten times as long.
    """
    return substitute(outputs, {}, rule=_fold)


def _fold(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    is_known = [isinstance(x, Constant) for x in inputs]
    values = [x.data for x in inputs if isinstance(x, Constant)]
    if all(is_known) and not isinstance(node.op, HasInnerGraph):
        # An error is raised again if the value turns out to be needed.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            results = zip(node.outputs, perform(node, values), strict=True)
            return [x.type.make_constant(value) for x, value in results]
    if isinstance(getattr(node.op, "scalar_op", None), Switch) and is_known[0]:
        chosen = inputs[1 if values[0].any() else 2]
        if values[0].size == 1 and chosen.type == node.outputs[0].type:
            return [chosen]
    holds = isinstance(node.op, CheckAndRaise) and all(is_known[1:])
    return inputs[:1] if holds and all(x.data for x in inputs[1:]) else ()


def constant_index(node: Apply) -> list[Any] | None:
    """Return the slices, numbers and arrays with which a node indexes, if they are constants."""
    given = node.inputs[1:]
    if any(not isinstance(x, Constant) for x in graph_inputs(given)):
        return None
    values = [x.data if isinstance(x, Constant) else evaluate([x])[0] for x in given]
    index = subtensor.indices_from_subtensor(values, getattr(node.op, "idx_list", None))
    return None if any(x is None for x in index) else list(index)
