"""The values of tensors at a few generic points, which show what holds for all parameter values.

An analytic function that vanishes at random points vanishes everywhere. The points lie around the
centres of the priors, where a model is likeliest to have a solution. No model needs to be in
context, and none is changed.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError

from pymc_sysprior._compat.graphs import substitute
from pymc_sysprior._compat.models import is_random, moved_support_point
from pymc_sysprior._compat.ops import evaluate

# How far the points are from the centre, in unconstrained units. The near ones suit a model that
# is solvable only there, and the far ones a prior that is centred on an edge.
_SPREADS = (0.02, 0.05, 0.15, 0.4)
# Where the centre has no solution, the search goes outwards, until it has as many points.
_FURTHER = tuple(sign * size for size in np.geomspace(0.5, 8, 100) for sign in (1, -1))


def probe(
    tensors: Sequence[Variable],
    spreads: Sequence[float] = _SPREADS,
    where: Callable[[list[np.ndarray]], bool] | None = None,
) -> list[list[np.ndarray]]:
    """Return the tensors' values at each point; there is just one if nothing in them is unknown.

    Data stay as they are, integers at their centre, and an input of unknown length gets length 1.
    A point at which the graph raises an error is left out. Opposite spreads give opposite points.
    Only points at whose values ``where`` holds are kept. If there are none, wider ones are tried.
    """
    seed, spread = pt.dscalar(), pt.dscalar()
    points: dict[Variable, Variable] = {}

    def noise(shape: Variable, ndim: int) -> Variable:
        counts = pt.arange(1, pt.prod(shape) + 1).astype("float64") + 0.37 * len(points)
        return spread * pt.sin(seed * counts**2).reshape(shape, ndim=ndim)

    def at_point(graphs: Sequence[Variable]) -> list[Variable]:
        for x in free_inputs(graphs):
            if x in points or isinstance(x, SharedVariable):
                continue
            if x.owner is None:
                value = noise(pt.constant([n or 1 for n in x.type.shape], dtype="int64"), x.ndim)
            else:
                # Some centres read the variable itself, for its shape.
                blank = pt.zeros(tuple(evaluate([x.shape])[0]), x.dtype)
                [value] = at_point(substitute([moved_support_point(x, noise)], {x: blank}))
            points[x] = x.type.filter_variable(value.astype(x.dtype))
        return substitute(graphs, points)

    try:
        outputs = at_point(tensors)
    except (NotImplementedError, MissingInputError):
        return []
    function = pytensor.function(
        [seed, spread], outputs, Mode("py", None), on_unused_input="ignore"
    )

    def at(spreads: Sequence[float]) -> Iterator[list[np.ndarray]]:
        sizes = sorted(set(map(abs, spreads)))
        for size in spreads if points else spreads[:1]:
            try:
                with np.errstate(all="ignore"):
                    values = function(1.3 + 0.9 * sizes.index(abs(size)), size)
            except (ArithmeticError, AssertionError, IndexError, ValueError):
                continue
            if where is None or where(values):
                yield values

    results = list(at(spreads))
    return results if results or where is None else list(islice(at(_FURTHER), len(spreads)))


def with_data_moved(graphs: Sequence[Variable]) -> list[Variable]:
    """Return the graphs with their real data a little off the values that they have for now."""
    rng, moved = np.random.default_rng(0), {}
    for x in free_inputs(graphs):
        if isinstance(x, SharedVariable) and getattr(x, "dtype", "").startswith("float"):
            step = _SPREADS[0] * rng.uniform(0.5, 1, np.shape(x.get_value()))
            moved[x] = x.type.filter_variable((x.get_value() - step).astype(x.dtype))
    return substitute(graphs, moved) if moved else list(graphs)


def free_inputs(graphs: Sequence[Variable]) -> list[Variable]:
    """Return the random variables, data and bare inputs that the graphs read directly."""
    random = [x for x in ancestors(graphs) if is_random(x)]
    read = ancestors(graphs, blockers=random)
    return [x for x in read if is_random(x) or not (x.owner or isinstance(x, Constant))]
