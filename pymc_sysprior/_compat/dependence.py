"""What each entry of a tensor depends on, read from its graph.

An entry that reads continuous parameters through smooth operations alone is an analytic function
of them. What holds for such a function at a generic point, such as being zero, holds everywhere.
That is not so behind a switch, a discrete variable or data that can change, and `dependence` tells
these cases apart. No model needs to be in context, and none is changed.
"""

import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.utils import MissingInputError
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_sysprior._compat.graphs import inline, op_name, substitute
from pymc_sysprior._compat.models import has_point_mass, is_random, moved_support_point
from pymc_sysprior._compat.ops import BatchedOp, evaluate

# How far the generic points are from the centres of the priors, in unconstrained units.
_SPREADS = (0.05, 0.3)
# Where a model has no solution at those, the search goes inwards once, and then outwards.
_FURTHER = (0.01, -0.02, *(sign * size for size in np.geomspace(0.5, 8, 100) for sign in (1, -1)))

# Operations that only move or add entries, with the number of their inputs that hold those. They go
# by name, since PyTensor 2 and 3 have different ones in different places.
_LINEAR = {
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag"), 1),
    **dict.fromkeys(("DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Sum"), 1),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), 2),
    **dict.fromkeys(("MakeVector", "Join", "BlockDiagonal"), None),
}
_PRODUCTS = ("Dot", "_product")
# Operations that can hold a result constant over a whole region. A user's function may do so too.
_PIECEWISE = {
    "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Max", "Min", "Clip", "Abs", "Sign",
    "Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv", "Mod",
    "SortOp", "Blackbox", "FromFunctionOp",
}  # fmt: skip
# The layers of the stack of flags that is carried through a graph for each tensor.
_NONZERO, _PARAMETERS, _DATA, _ABRUPT = range(4)

_MOVERS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def free_inputs(graphs: Sequence[Variable]) -> list[Variable]:
    """Return the random variables, data and bare inputs that the graphs read directly."""
    random = [x for x in ancestors(graphs) if is_random(x)]
    read = ancestors(graphs, blockers=random)
    return [x for x in read if is_random(x) or not (x.owner or isinstance(x, Constant))]


def _function(extra: list[Variable], graphs: Sequence[Variable]) -> tuple[list[Variable], Callable]:
    """Return the graphs' free inputs, and a function of the ``extra`` inputs and of those."""
    sources = [x for x in free_inputs(graphs) if x not in extra]
    inputs = [x.type() for x in sources]
    outputs = substitute(graphs, dict(zip(sources, inputs, strict=True)))
    given = [*extra, *inputs]
    return sources, lambda *values: evaluate(outputs, dict(zip(given, values, strict=True)))


def _mover(rv: Variable) -> tuple[list[Variable], Callable]:
    """Return a variable's parents, and its value near its centre by a seed, a spread and those."""
    if rv not in _MOVERS:
        seed, spread = pt.dscalar(), pt.dscalar()

        def noise(shape: Variable, ndim: int) -> Variable:
            counts = pt.arange(1, pt.prod(shape) + 1).astype("float64")
            return spread * pt.sin(seed * counts**2).reshape(shape, ndim=ndim)

        # Some centres read the variable itself, for its shape.
        shape = evaluate([rv.shape])[0] if None in rv.type.shape else rv.type.shape
        moved = substitute([moved_support_point(rv, noise)], {rv: pt.zeros(tuple(shape), rv.dtype)})
        _MOVERS[rv] = _function([seed, spread], moved)
    return _MOVERS[rv]


def generic_values(
    tensors: Sequence[Variable],
    spreads: Sequence[float] = _SPREADS,
    where: Callable[[list[np.ndarray]], bool] | None = None,
    *,
    move_data: bool = False,
) -> list[list[np.ndarray]]:
    """Return the tensors' values at generic points, or at one if nothing in them is unknown.

    Data stay as they are unless ``move_data``, and integers at their centre. An input of unknown
    length gets length 1. Opposite spreads give opposite points. A point at which the graph raises
    an error is left out. One at whose values ``where`` fails is replaced, if another can be found.
    """
    sources, function = _function([], tensors)
    known = not move_data and all(isinstance(x, SharedVariable) for x in sources)

    def value(x: Any, spread: float, point: dict, rng: np.random.Generator) -> np.ndarray:
        if x in point:
            return point[x]
        if x.owner is not None:
            parents, move = _mover(x)
            given = [value(parent, spread, point, rng) for parent in parents]
            [found] = move(np.array(rng.uniform(1, 100)), np.array(spread), *given)
        elif not isinstance(x, SharedVariable):
            found = spread * rng.uniform(-1, 1, [n or 1 for n in x.type.shape])
        elif move_data and x.dtype.startswith("float"):
            found = x.get_value() - 0.01 * rng.uniform(0.5, 1, np.shape(x.get_value()))
        else:
            return x.get_value()
        return point.setdefault(x, np.asarray(found, x.dtype))

    def points() -> Iterator[list[np.ndarray]]:
        for spread in spreads[:1] if known else [*spreads, *(_FURTHER if where else ())]:
            rng, point = np.random.default_rng(int(1000 * abs(spread))), {}  # type: ignore[var-annotated]
            try:
                values = function(*(value(x, spread, point, rng) for x in sources))
            except (NotImplementedError, MissingInputError):
                return
            except (ArithmeticError, AssertionError, IndexError, ValueError):
                continue
            if where is None or where(values):
                yield values

    return list(islice(points(), len(spreads)))


class Dependence(NamedTuple):
    """For each entry of a tensor, what it can be and what it reads.

    Attributes
    ----------
    values : list of ndarray
        The tensor at generic points at which it is not NaN throughout. There may be none.
    possible : ndarray
        False where an entry is zero for all parameters and data.
    parameters, data : ndarray
        Whether it reads a random variable or a bare input, and whether it reads shared data.
    abrupt : ndarray
        Whether it reads a discrete or censored variable, or a parameter through a switch or a kink.
    """

    values: list[np.ndarray]
    possible: np.ndarray
    parameters: np.ndarray
    data: np.ndarray
    abrupt: np.ndarray


def dependence(tensor: Variable) -> Dependence:
    """Follow a tensor's entries through its graph.

    An operation that is not known here counts as smooth, with each result reading all its inputs.
    """
    sources = free_inputs([tensor])
    inputs = [x.type() for x in sources]
    [output] = inline(substitute([tensor], dict(zip(sources, inputs, strict=True))))
    nodes = list(toposort([output]))
    every = [*inputs, *(x for node in nodes for x in node.outputs), output]
    graphs = substitute(every, dict(zip(inputs, sources, strict=True)))
    points = generic_values(graphs, where=lambda x: bool(np.isfinite(x[-1]).any()))
    if not points:
        unknown = np.ones([n or 1 for n in tensor.type.shape], bool)
        return Dependence([], unknown, *[unknown & bool(sources)] * 3)
    values = {x: x.data for node in nodes for x in node.inputs if isinstance(x, Constant)}
    values |= zip(every, points[0], strict=True)
    flags = {x: _fixed(value) for x, value in values.items()}
    for x, source in zip(inputs, sources, strict=True):
        flags[x][[_NONZERO, _DATA if isinstance(source, SharedVariable) else _PARAMETERS]] = True
        flags[x][_ABRUPT] = flags[x][_PARAMETERS] & (not _is_real(x) or has_point_mass(source))
    guards = _guards(nodes, values)
    for node in nodes:
        if any(flags[x][_PARAMETERS:].any() for x in node.inputs):
            _follow(node, values, flags, guards)
    nonzero, parameters, data, abrupt = flags[output]
    found = [point[-1] for point in points]
    seen = np.any([x != 0 for x in found], axis=0)
    return Dependence(found, nonzero & (seen | data | abrupt), parameters, data, abrupt)


def possible(tensor: Variable) -> np.ndarray:
    """Return a boolean array that is False where an entry is zero for all parameters and data."""
    return dependence(tensor).possible


def _is_real(x: Variable) -> bool:
    return getattr(x.type, "dtype", "").startswith(("float", "complex"))


def _fixed(value: Any) -> np.ndarray:
    """Return the flags of a value that reads nothing."""
    flags = np.zeros((4, *np.shape(value)), bool)
    flags[_NONZERO] = np.asarray(value) != 0
    return flags


def _is_switch(node: Apply) -> bool:
    return isinstance(getattr(node.op, "scalar_op", None), ps.Switch)


def _condition(switch: Apply) -> Variable:
    condition = switch.inputs[0]
    while condition.owner and isinstance(condition.owner.op, DimShuffle):
        condition = condition.owner.inputs[0]
    return condition


def _guards(nodes: list[Apply], values: dict) -> dict[Variable, int]:
    """Return the conditions that only choose between a value and NaN, with the value's position.

    Wherever the result exists they take that branch, so they are no choice at all.
    """
    return {
        _condition(node): 3 - branch
        for node in filter(_is_switch, nodes)
        for branch in (1, 2)
        if not free_inputs([node.inputs[branch]]) and np.isnan(values[node.inputs[branch]]).all()
    }


def _follow(node: Apply, values: dict, flags: dict, guards: dict[Variable, int]) -> None:
    """Set the flags of a node's results, some of whose inputs vary."""
    op, given = getattr(node.op, "core_op", node.op), [flags[x] for x in node.inputs]
    name = op_name(node)
    count = _LINEAR.get(name, 0)
    if isinstance(op, Shape | Shape_i):
        return
    if isinstance(op, TypeCastingOp | CheckAndRaise) or (isinstance(op, BatchedOp) and op.view_map):
        result = given[0]
    elif _is_switch(node) and _condition(node) in guards:
        result = given[guards[_condition(node)]]
    elif isinstance(op, Elemwise):
        common = np.broadcast_shapes(*map(np.shape, given))
        result = _elementwise(name, [np.broadcast_to(x, common) for x in given])
    elif name in _PRODUCTS or (isinstance(op, BatchedOp) and str(op) in _PRODUCTS):
        pairs = zip(*(x.astype(float) for x in given), strict=True)
        left, right = (x[_NONZERO].astype(float) for x in given)
        result = np.array([a @ right + left @ b for a, b in pairs]) > 0
    elif count != 0 and _is_plain(node, given[count or len(given) :]):
        # The operation itself moves the flags. Older versions of `Join` take the axis first.
        moved = [x.ndim > 0 or name != "Join" for x in node.inputs[:count]]
        layers: list[Any] = []
        for layer in range(4):
            arguments, storage = [values[x] for x in node.inputs], [[None]]
            for i in np.flatnonzero(moved):
                arguments[i] = np.asarray(given[i][layer], float)
            op.perform(node, arguments, storage)
            layers.append(storage[0][0])
        result = np.array(layers) != 0
    else:
        result = np.any([x.reshape(4, -1).any(axis=1) for x in given], axis=0)
        result[_NONZERO] = True
    # A solver's loop takes absolute values only to see whether it has converged.
    inside = {op_name(x) for x in toposort(getattr(op, "inner_outputs", []))} - {"Abs", "Max"}
    for x in node.outputs:
        own = flags[x]
        np.moveaxis(own, 0, -1)[...] = np.moveaxis(result, 0, -1)
        if {name, *inside} & _PIECEWISE or "Switch" in inside or not _is_real(x):
            own[_ABRUPT] |= own[_PARAMETERS]


def _is_plain(node: Apply, indices: list[np.ndarray]) -> bool:
    """Tell whether a node has fixed indices and no batch axes of its own."""
    batched = hasattr(node.op, "core_op") and node.op.batch_ndim(node)
    return not batched and not any(x[_PARAMETERS:].any() for x in indices)


def _elementwise(name: str, given: Sequence[np.ndarray]) -> np.ndarray:
    result = functools.reduce(np.logical_or, given).copy()
    if name == "Second":
        return given[1]
    if name == "Switch":
        chosen = np.where(given[0][_NONZERO], given[1], given[2])
        result[_NONZERO] = given[1][_NONZERO] | given[2][_NONZERO]
        result[_ABRUPT] |= given[0][_PARAMETERS]
        result = np.where(given[0][_PARAMETERS:].any(axis=0), result, chosen)
    elif name in ("Mul", "TrueDiv"):
        result[_NONZERO] = np.all([x[_NONZERO] for x in given[: None if name == "Mul" else 1]], 0)
    elif name not in ("Add", "Sub", "Neg", "Cast", "Identity"):
        result[_NONZERO] = True
    return result & result[_NONZERO]
