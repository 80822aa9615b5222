"""NumPy calls for elementwise Ops and reductions.

``Elemwise.perform`` would do, but it calls Python once per element for some common Ops, and its
checks and copies cost as much as the arithmetic.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy.special
from pytensor.graph.basic import Apply

Rule = Callable[..., Any]

# Arithmetic in other types has rules of its own (complex parts, rounding to single precision,
# small integers that wrap around), and is left to PyTensor.
_RESULT_TYPES = {"float64", "int64", "int32", "bool"}
_ARGUMENT_TYPES = _RESULT_TYPES | {"int8", "int16"}
# Up to this length an axis is reduced by whole columns.
_SHORT = 8


def has_known_types(node: Apply) -> bool:
    """Tell whether a node works on the types for which this back end's rules hold."""
    arguments, results = (
        {getattr(x.type, "dtype", None) for x in xs} for xs in (node.inputs, node.outputs)
    )
    return arguments <= _ARGUMENT_TYPES and results <= _RESULT_TYPES


def _switch(condition: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    # Most switches in a log density are checks that every point passes.
    if (passed := np.count_nonzero(condition)) in (0, condition.size):
        chosen = yes if passed else no
        if chosen.shape == np.broadcast(condition, yes, no).shape:
            return chosen
    return np.where(condition, yes, no)


def _second(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.broadcast_to(second, np.broadcast(first, second).shape)


def _clip(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.where(x < low, low, np.where(x > high, high, x))


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _square(x: np.ndarray, two: np.ndarray) -> np.ndarray:
    return x * x


def _fold(function: np.ufunc, *arrays: np.ndarray) -> np.ndarray:
    # Small operands first, so that few operations have the full size.
    return functools.reduce(function, sorted(arrays, key=lambda x: x.ndim and x[0].size))


_SCALAR_RULES: dict[type, Rule] = {
    ps.Add: functools.partial(_fold, np.add),
    ps.Mul: functools.partial(_fold, np.multiply),
    ps.Switch: _switch,
    ps.Second: _second,
    ps.Clip: _clip,
    ps.Cast: np.asarray,
    ps.Identity: np.asarray,
    ps.Softplus: _softplus,
    ps.Log1mexp: _log1mexp,
    ps.TriGamma: functools.partial(scipy.special.polygamma, 1),
}
_REDUCTIONS: dict[type, np.ufunc] = {
    ps.Add: np.add,
    ps.Mul: np.multiply,
    type(ps.maximum): np.maximum,
    type(ps.minimum): np.minimum,
}


def _typed(function: Rule, dtype: str, promote: bool, *arrays: np.ndarray) -> np.ndarray:
    if promote:
        arrays = tuple(x.astype(dtype, copy=False) for x in arrays)
    return np.asarray(function(*arrays), dtype=dtype)


def _function(node: Apply, constants: Mapping[int, np.ndarray]) -> Rule | None:
    op = node.op.scalar_op
    if isinstance(op, ps.Pow) and np.array_equal(constants.get(1, 0), 2):
        return _square
    if type(op) in _REDUCTIONS and len(node.inputs) == 2:
        return _REDUCTIONS[type(op)]
    if type(op) in _SCALAR_RULES:
        return _SCALAR_RULES[type(op)]
    name, arguments, results = getattr(op, "nfunc_spec", None) or ("", 0, 0)
    if (arguments, results) != (len(node.inputs), 1):
        return None
    module, _, name = name.rpartition(".")
    return getattr({"": np, "scipy.special": scipy.special}.get(module), name, None)


def plain_constants(node: Apply, values: Sequence[np.ndarray | None]) -> dict[int, np.ndarray]:
    """Return a node's constant operands by position, in the form that NumPy is quickest on.

    That is in the type of the arithmetic, and with no axes if they hold one number. ``values`` is
    None for the other operands.
    """
    op, types = node.op.scalar_op, {x.dtype for x in node.inputs}
    in_floats = node.outputs[0].dtype == "float64" or (
        isinstance(op, ps.LogicalComparison) and "float64" in types
    )
    return {
        position: np.asarray(x, float if in_floats else None).reshape(x.shape * (x.size != 1))
        for position, x in enumerate(values)
        if x is not None
    }


def elementwise_rule(node: Apply, constants: Mapping[int, np.ndarray]) -> Rule | None:
    """Return a function for an Elemwise node, or None if NumPy and SciPy have none.

    ``constants`` will be passed in place of the inputs at their positions.
    """
    # Every type holds 0 and 1.
    is_exact = isinstance(node.op.scalar_op, ps.Cast) and node.inputs[0].dtype == "bool"
    # A switch only chooses. On PyMC 5, every density has one with a −inf in single precision.
    is_exact |= isinstance(node.op.scalar_op, ps.Switch) and node.outputs[0].dtype == "float64"
    function = _function(node, constants) if is_exact or has_known_types(node) else None
    if function is None:
        return None
    dtype = node.outputs[0].dtype
    given = [np.dtype(constants.get(i, x).dtype) for i, x in enumerate(node.inputs)]
    # Where NumPy has a loop for just these types, nothing needs converting.
    loop = f"{''.join(x.char for x in given)}->{np.dtype(dtype).char}"
    if node.outputs[0].ndim and loop in getattr(function, "types", ()):
        return function
    if function is _switch and given[1] == given[2] == dtype:
        return function
    promote = dtype != "bool" and any(x != dtype for x in given)
    promote &= not isinstance(node.op.scalar_op, ps.Switch | ps.Second | ps.Cast)
    return functools.partial(_typed, function, dtype, promote)


def _reduce(function: np.ufunc, axis: Any, dtype: str, x: np.ndarray) -> np.ndarray:
    if axis == (x.ndim - 1,) and 1 < x.shape[-1] <= _SHORT < len(x) and x.dtype == dtype:
        # NumPy would start a new inner loop for every row.
        return functools.reduce(function, np.moveaxis(x, -1, 0))
    return np.asarray(function.reduce(x, axis=axis, dtype=dtype))


def reduction_rule(node: Apply) -> Rule | None:
    """Return a function for a CAReduce node, or None to leave it to the Op."""
    op, dtype = node.op, node.outputs[0].dtype
    logical = {ps.AND: np.logical_and, ps.OR: np.logical_or} if dtype == "bool" else {}
    function = (_REDUCTIONS | logical).get(type(op.scalar_op))
    if function is None or not has_known_types(node) or 0 in node.inputs[0].type.shape:
        return None
    return functools.partial(_reduce, function, op.axis, dtype)
