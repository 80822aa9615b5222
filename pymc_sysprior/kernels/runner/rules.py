"""How each of PyTensor's operations is written as steps.

A rule takes the tape, the node and its inputs, which are `Slots` or constants, and returns the
outputs. It raises `NotImplementedError` for a case that it does not cover, which is then left to
PyTensor. Rules go by the names of the classes, whose modules differ between PyTensor 2 and 3.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_sysprior._compat.ops import perform
from pymc_sysprior.kernels import linalg
from pymc_sysprior.kernels.runner import arithmetic as code
from pymc_sysprior.kernels.runner.elementwise import elementwise, is_true, switch
from pymc_sysprior.kernels.runner.tape import Slots, Tape

Rule = Callable[..., Any]
RULES: dict[str, Rule] = {"Elemwise": elementwise}

# Beyond this order, LAPACK under PyTensor is quicker than steps, even for one point at a time.
_LARGEST_TRIANGLE = 40


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


def constants(*values: Any) -> Sequence[Any]:
    """Return values that a rule needs to be the same at all points."""
    if any(isinstance(x, Slots) for x in values):
        raise NotImplementedError
    return values


# Operations that leave no step behind


@_rule("ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar", "SpecifyAssumptions")
@_rule("ZeroGrad", "DisconnectedGrad")
def _same(tape: Tape, node: Apply, x: Slots) -> Slots:
    return x


@_rule("Shape", "Shape_i")
def _shape(tape: Tape, node: Apply, x: Slots) -> np.ndarray:
    return np.asarray(np.array(x.shape, dtype="int64")[getattr(node.op, "i", slice(None))])


@_rule("DimShuffle", "Reshape", "SpecifyShape", "JoinDims", "SplitDims", "ExtractDiag")
@_rule("Alloc", "Split", "Repeat")
def _rearrange(tape: Tape, node: Apply, x: Any, *settings: Any) -> list[Slots]:
    """Run the operation itself, on the numbers of the slots."""
    results = perform(node, [tape.slots(x).at, *constants(*settings)])
    return [Slots(tape, at) for at in results]


@_rule("MakeVector")
def _make_vector(tape: Tape, node: Apply, *parts: Any) -> Slots:
    return tape.join(np.array, parts)


@_rule("Join")
def _join(tape: Tape, node: Apply, *parts: Any) -> Slots:
    # On PyTensor 2 the axis is the first input.
    axis, *arrays = (node.op.axis, *parts) if hasattr(node.op, "axis") else parts
    return tape.join(np.concatenate, arrays, int(*constants(axis)))


# Indexing


def _index(node: Apply, given: Sequence[Any]) -> tuple:
    index = indices_from_subtensor(given, getattr(node.op, "idx_list", None))
    constants(*(x for s in index if isinstance(s, slice) for x in (s.start, s.stop, s.step)))
    return tuple(index)


@_rule("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
def _get(tape: Tape, node: Apply, x: Any, *given: Any) -> Slots:
    x, index = tape.slots(x), _index(node, given)
    varying = [axis for axis, i in enumerate(index) if isinstance(i, Slots)]
    if not varying:
        return x[index]
    has_mask = any(getattr(i, "dtype", 0) == "bool" for i in node.inputs[1:])
    if has_mask or any(i is None for i in index):
        raise NotImplementedError
    # The place of each result is its place if the varying indices were 0, plus what each one adds.
    zeros = [np.zeros(i.shape, int) if isinstance(i, Slots) else i for i in index]
    places: Any = np.arange(x.size).reshape(x.shape)[tuple(zeros)]
    for axis in varying:
        i, length = index[axis], x.shape[axis]
        i = switch(tape, i < 0, i + length, i)
        offsets = switch(tape, (i >= 0) * (i < length), i * math.prod(x.shape[axis + 1 :]), np.nan)
        along = offsets.at.reshape(-1, *[1] * (x.ndim - axis - 1))
        spread = np.broadcast_to(along, (*x.shape[:axis], i.size, *x.shape[axis + 1 :]))
        own = (*zeros[:axis], np.arange(i.size).reshape(i.shape), *zeros[axis + 1 :])
        places = places + Slots(tape, spread[own])
    return tape.pick(x, places)


@_rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _put(tape: Tape, node: Apply, x: Any, y: Any, *given: Any) -> Slots:
    index, y = _index(node, constants(*given)), tape.slots(y)
    result = np.array(tape.slots(x).at, order="C")
    if node.op.set_instead_of_inc:
        result[index] = y.at
        return Slots(tape, result)
    targets = np.asarray(np.arange(result.size).reshape(result.shape)[index])
    added, flat = np.broadcast_to(y.at, targets.shape).ravel(), result.reshape(-1)
    places, counts = np.unique(targets, return_counts=True)
    if node.outputs[0].dtype == "bool" or getattr(node.op, "ignore_duplicates", False):
        raise NotImplementedError
    # A row has a place's old value and all that is added to it, filled up with the slot of zero.
    terms = np.zeros((len(places), 1 + counts.max(initial=0)), np.int64)
    terms[:, 0] = flat[places]
    filled = np.arange(terms.shape[1] - 1) < counts[:, None]
    terms[:, 1:][filled] = added[np.argsort(targets.ravel(), kind="stable")]
    flat[places] = tape.sum(Slots(tape, terms)).at
    return Slots(tape, result)


# Reductions


def _axes_last(node: Apply, x: Slots) -> Slots:
    """Merge the axes that a node reduces into one, at the end."""
    axes = list(range(x.ndim) if node.op.axis is None else node.op.axis)
    at = np.moveaxis(x.at, axes, range(-len(axes), 0))
    kept = at.shape[: x.ndim - len(axes)]
    return Slots(x.tape, at.reshape(*kept, math.prod(at.shape[len(kept) :])))


@_rule("Sum", "Prod", "Max", "Min", "All", "Any")
def _reduce(tape: Tape, node: Apply, x: Slots) -> Slots:
    name, x = type(node.op).__name__, _axes_last(node, x)
    if name == "Sum" and node.outputs[0].dtype != "bool":
        return tape.sum(x)
    if name in ("All", "Any", "Sum") and node.inputs[0].dtype != "bool":
        x = is_true(tape, x)
    others = {"Prod": code.MULTIPLY, "All": code.MULTIPLY, "Min": code.MINIMUM}
    return tape.reduce(others.get(name, code.MAXIMUM), x)


@_rule("Argmax")
def _argmax(tape: Tape, node: Apply, x: Slots) -> Slots:
    x = _axes_last(node, x)
    # As in NumPy, the first NaN wins.
    is_top = tape.apply(code.EQUAL, x, tape.reduce(code.MAXIMUM, x)[..., None])
    is_top = is_top + (1 - tape.apply(code.EQUAL, x, x))
    return tape.reduce(code.MINIMUM, switch(tape, is_top, np.arange(x.shape[-1]), np.inf))


@_rule("CumOp")
def _cumulate(tape: Tape, node: Apply, x: Slots) -> Slots:
    if node.outputs[0].dtype == "bool":
        raise NotImplementedError
    x, axis = (x.rearranged(np.ravel), 0) if node.op.axis is None else (x, node.op.axis)
    operation = code.ADD if node.op.mode == "add" else code.MULTIPLY
    result = tape.accumulate(operation, x.rearranged(np.moveaxis, axis, 0))
    return result.rearranged(np.moveaxis, 0, axis)


@_rule("Softmax", "LogSoftmax")
def _softmax(tape: Tape, node: Apply, x: Slots) -> Slots:
    """PyTensor 3 defines these two by graphs, which are traced in place of this rule."""
    axis = node.op.axis
    last = x.rearranged(np.ravel) if axis is None else x.rearranged(np.moveaxis, axis, -1)
    last = last - tape.reduce(code.MAXIMUM, last)[..., None]
    weights = tape.apply(code.EXP, last)
    total = tape.sum(weights)[..., None]
    is_log = type(node.op).__name__ == "LogSoftmax"
    result = last - tape.apply(code.LOG, total) if is_log else weights / total
    if axis is None:
        return result.rearranged(np.reshape, x.shape)
    return result.rearranged(np.moveaxis, -1, axis)


# Conditions


@_rule("CheckParameterValue", "CheckAndRaise", "Assert")
def _check(tape: Tape, node: Apply, x: Any, *conditions: Any) -> Any:
    """An invalid parameter gives −inf, as in PyMC's samplers. PyTensor raises any other error."""
    if getattr(node.op, "can_be_replaced_by_ninf", False):
        return functools.reduce(lambda y, valid: switch(tape, valid, y, -np.inf), conditions, x)
    if not all(constants(*conditions)):
        raise NotImplementedError
    return x


@_rule("IfElse", "LazyIfElse")
def _choose(tape: Tape, node: Apply, condition: Any, *branches: Any) -> list:
    pairs = list(zip(branches[: len(node.outputs)], branches[len(node.outputs) :], strict=True))
    if isinstance(condition, Slots) and any(np.shape(a) != np.shape(b) for a, b in pairs):
        raise NotImplementedError
    return [switch(tape, condition, *pair) for pair in pairs]


# Kernels and linear algebra. These rules take leading batch axes, and a failure gives NaN.

BATCHED = {"Dot", "Cholesky", "SolveTriangular", "CholeskySolve", "Solve", "MatrixInverse"}


def core_op(node: Apply) -> Any:
    """Return a node's operation, or that which a Blockwise applies to each member of a batch."""
    return getattr(node.op, "core_op", node.op)


@_rule("KernelOp")
def _kernel(tape: Tape, node: Apply, *inputs: Any) -> list[Slots]:
    if (op := node.op).backward:
        raise NotImplementedError
    op.check_cores([x.shape for x in inputs])
    return tape.kernel(op, *inputs)


@functools.cache
def _kernel_op(function: Callable, *shapes: tuple[int, ...]) -> Any:
    return function(*(pt.tensor(dtype="float64", shape=x) for x in shapes)).owner.op


def _by_kernel(tape: Tape, function: Callable, *matrices: Any) -> Slots:
    if any(x.size == 0 for x in matrices):
        raise NotImplementedError
    return tape.kernel(_kernel_op(function, *(x.shape[-2:] for x in matrices)), *matrices)[0]


@_rule("Dot")
def _dot(tape: Tape, node: Apply, a: Any, b: Any) -> Slots:
    if min(a.ndim, b.ndim) < 2 or a.shape[-1] != b.shape[-2] or node.outputs[0].dtype == "bool":
        raise NotImplementedError
    return _by_kernel(tape, linalg.product, a, b)


def _flip(x: Slots) -> Slots:
    return x.rearranged(np.swapaxes, -1, -2)


def _lower_factor(tape: Tape, a: Slots) -> Slots:
    """Return the Cholesky factor, from the lower triangle."""
    if (n := a.shape[-1]) > _LARGEST_TRIANGLE:
        raise NotImplementedError
    factor = Slots(tape, np.zeros(a.shape, np.int64))
    for j in range(n):
        column = a[..., j:, j] - tape.sum(factor[..., j:, :j] * factor[..., j, None, :j])
        factor.at[..., j:, j] = (column / tape.apply(code.SQRT, column[..., :1])).at
    return switch(tape, factor[..., -1:, -1:] > 0, factor, np.nan)


def _substitute(tape: Tape, a: Slots, b: Slots, lower: bool, unit_diagonal: bool = False) -> Slots:
    """Solve a triangular system."""
    if (n := a.shape[-1]) > _LARGEST_TRIANGLE or n != b.shape[-2]:
        raise NotImplementedError
    order, rows = slice(None, None, 1 if lower else -1), []
    a, b = a[..., order, order], b[..., order, :]
    for j in range(n):
        rows.append(b[..., :1, :] / (1.0 if unit_diagonal else a[..., j, j, None, None]))
        b = b[..., 1:, :] - a[..., j + 1 :, j, None] * rows[-1]
    solution = tape.join(lambda parts: np.concatenate(np.broadcast_arrays(*parts), -2), rows)
    return solution[..., order, :]


@_rule("Cholesky")
def _cholesky(tape: Tape, node: Apply, a: Slots) -> Slots:
    return _lower_factor(tape, a) if core_op(node).lower else _flip(_lower_factor(tape, _flip(a)))


@_rule("SolveTriangular", "CholeskySolve", "Solve")
def _solve(tape: Tape, node: Apply, a: Any, b: Any) -> Slots:
    op, a, b = core_op(node), tape.slots(a), tape.slots(b)
    name, right = type(op).__name__, b[..., None] if op.b_ndim == 1 else b
    if name == "SolveTriangular":
        x = _substitute(tape, a, right, op.lower, op.unit_diagonal)
    elif name == "Solve" and op.assume_a == "gen":
        x = _by_kernel(tape, linalg.solve, a, right)
    elif name == "Solve" and op.assume_a == "sym":
        half = np.tri(a.shape[-1], dtype=bool)
        whole = np.where(half if op.lower else half.T, a.at, _flip(a).at)
        x = _by_kernel(tape, linalg.solve, Slots(tape, whole), right)
    elif name == "CholeskySolve" or op.assume_a == "pos":
        factor = a if op.lower else _flip(a)
        factor = _lower_factor(tape, factor) if name == "Solve" else factor
        x = _substitute(tape, _flip(factor), _substitute(tape, factor, right, True), False)
    else:
        raise NotImplementedError
    return x[..., 0] if op.b_ndim == 1 else x


@_rule("MatrixInverse")
def _inverse(tape: Tape, node: Apply, a: Slots) -> Slots:
    return _by_kernel(tape, linalg.solve, a, np.eye(a.shape[-1]))
