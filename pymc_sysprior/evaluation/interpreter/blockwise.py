"""Running an Op that knows no batch axes over a batch.

Inputs have ``depth`` leading batch axes, each of full length or of length one.
"""

import functools

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, Join

from pymc_sysprior._compat.graphs import indexes_leading_axes
from pymc_sysprior._compat.ops import INDEXING_OPS
from pymc_sysprior.evaluation.interpreter.elementwise import Rule


class RaggedError(ValueError):
    """The shape of a result differs between members, as that of ``x[x > 0]`` does."""


def _batch_shape(depth: int, *arrays: np.ndarray) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape[:depth] for x in arrays))


def _first(depth: int, *arrays: np.ndarray) -> list[np.ndarray]:
    return [x[(0,) * depth + (...,)] for x in arrays]


def _flat(depth: int, x: np.ndarray) -> np.ndarray:
    return x.reshape(*x.shape[:depth], -1)


def _positions(x: np.ndarray) -> np.ndarray:
    return np.arange(x.size, dtype=float).reshape(x.shape)


def _one_by_one(core: Rule, depth: int, *arrays: np.ndarray) -> np.ndarray | list[np.ndarray]:
    shape = _batch_shape(depth, *arrays)
    arrays = tuple(np.broadcast_to(x, shape + x.shape[depth:]) for x in arrays)
    results = [core(*(x[(*index, ...)] for x in arrays)) for index in np.ndindex(shape)]
    if isinstance(results[0], list):
        return [_stack(shape, parts) for parts in zip(*results, strict=True)]
    return _stack(shape, results)


def is_one_by_one(rule: Rule) -> bool:
    """Tell whether a rule from `batch_rule` loops over the members."""
    return getattr(rule, "func", None) is _one_by_one


def _stack(shape: tuple[int, ...], parts: tuple | list) -> np.ndarray:
    if len({np.shape(part) for part in parts}) > 1:
        raise RaggedError("a shape depends on the values")
    return np.array(parts).reshape(shape + np.shape(parts[0]))


def _get_fixed(core: Rule, depth: int, x: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    """Index positions in place of values, once, and gather those positions from every member."""
    member, *fixed = _first(depth, x, *indices)
    return _flat(depth, x)[..., np.asarray(core(_positions(member), *fixed)).astype(np.intp)]


def _get_varying(x: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    ndim = max(index.ndim for index in indices)
    rows = np.arange(len(x)).reshape(-1, *(1,) * (ndim - 1))
    aligned = (i.reshape(len(i), *(1,) * (ndim - i.ndim), *i.shape[1:]) for i in indices)
    return x[(rows, *aligned)]


def _put_fixed(
    core: Rule, overwrite: bool, depth: int, x: np.ndarray, y: np.ndarray, *indices: np.ndarray
) -> np.ndarray | list[np.ndarray]:
    """Find once where each element of y lands, and scatter it there for every member."""
    member, update, *fixed = _first(depth, x, y, *indices)
    blank = np.zeros(member.shape)
    if np.max(core(blank, np.ones(update.shape), *fixed), initial=0) > 1:
        return _one_by_one(core, depth, x, y, *indices)
    sources = np.ravel(core(blank, _positions(update) + 1, *fixed)).astype(np.intp)
    targets = np.flatnonzero(sources)
    shape = _batch_shape(depth, x, y)
    result = np.array(np.broadcast_to(_flat(depth, x), (*shape, member.size)))
    values = _flat(depth, y)[..., sources[targets] - 1]
    result[..., targets] = values if overwrite else result[..., targets] + values
    return result.reshape(shape + member.shape)


def _join(axis: int | None, depth: int, *arrays: np.ndarray) -> np.ndarray:
    if axis is None:
        axis, arrays = int(arrays[0].flat[0]), arrays[1:]
    shape = _batch_shape(depth, *arrays)
    parts = [np.broadcast_to(x, shape + x.shape[depth:]) for x in arrays]
    return np.concatenate(parts, axis=axis + depth if axis >= 0 else axis)


def _alloc(depth: int, x: np.ndarray, *lengths: np.ndarray) -> np.ndarray:
    core = tuple(int(length.flat[0]) for length in lengths)
    aligned = np.expand_dims(x, tuple(range(depth, 2 * depth + len(core) - x.ndim)))
    return np.broadcast_to(aligned, x.shape[:depth] + core)


def batch_rule(node: Apply, core_node: Apply, core: Rule) -> Rule:
    """Return a function for a Blockwise node, given one for a single member."""
    op, depth = core_node.op, node.op.batch_ndim(node)
    fixed = [all(x.type.broadcastable[:depth]) for x in node.inputs]
    if isinstance(op, INDEXING_OPS):
        if all(fixed[1:]):
            return functools.partial(_get_fixed, core, depth)
        if depth == 1 and indexes_leading_axes(op, core_node.inputs[1:]):
            return _get_varying
    if isinstance(op, Alloc) and all(fixed[1:]):
        return functools.partial(_alloc, depth)
    if isinstance(op, Join):
        # The axis is an attribute of the Op, or else its first input.
        return functools.partial(_join, getattr(op, "axis", None), depth)
    writes = type(op).__module__ == subtensor.__name__ and hasattr(op, "set_instead_of_inc")
    if writes and all(fixed[2:]):
        return functools.partial(_put_fixed, core, op.set_instead_of_inc, depth)
    return functools.partial(_one_by_one, core, depth)
