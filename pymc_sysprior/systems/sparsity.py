"""Which entries of a matrix are zero whatever the parameters are.

An analytic function that vanishes at random points vanishes everywhere. So the graph is first made
analytic, by blending the branches of whatever is piecewise, and then evaluated at a few points.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_sysprior._compat.graphs import inline, rebuild, substitute
from pymc_sysprior._compat.probes import free_inputs, probe

# Far above rounding, and too little to take a model out of the region where it has a solution.
_JITTER = 0.01
_CHOOSING = (ps.Maximum, ps.Minimum, ps.Clip)
_STEPPING = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero)
_KINKED = (ps.Abs, ps.Sign, ps.IntDiv, *_STEPPING)


def possible_entries(
    matrices: Sequence[Variable], model: pm.Model, tolerance: float = 0.0
) -> list[np.ndarray]:
    """Return, for each matrix, a boolean array that is False where an entry is always zero.

    Free variables and ``pm.Data`` count as able to take any value. Entries below ``tolerance``
    times the largest of their matrix count as zero, for matrices that come from a numerical solver.
    """
    points = generic_values(matrices, fixed=model.dim_lengths.values())
    sizes = [[np.abs(x) for x in point] for point in points]
    if tolerance:
        # A solver that fails returns zeros or NaN, and the nearest point suits it best.
        sizes = [x for x in sizes if x[0].any() and all(np.isfinite(y).all() for y in x)][:1]
    if not sizes:
        raise ValueError(
            "The model has no solution near the centre of its priors, so which states depend on "
            "which cannot be read. Move the priors, or leave `states` out."
        )
    return [
        ~np.all([x <= (tolerance * x.max() if tolerance else 0) for x in matrix], axis=0)
        for matrix in zip(*sizes, strict=True)
    ]


def generic_values(
    tensors: Sequence[Variable], fixed: Iterable[Variable] = ()
) -> list[list[np.ndarray]]:
    """Like `probe`, but entries agree only where they do whatever the parameters and data are."""
    rng, fixed = np.random.default_rng(0), set(fixed)
    sources = [x for x in free_inputs(tensors) if hasattr(x.type, "dtype") and x not in fixed]
    inputs = [x.type() for x in sources]
    graphs = inline(substitute(tensors, dict(zip(sources, inputs, strict=True))))
    # Data may be replaced later, so they too are moved off any special value.
    moved = [(x + _JITTER * _noise(x, rng)).astype(x.dtype) if _is_real(x) else x for x in sources]
    return probe(substitute(_analytic(graphs, inputs, rng), dict(zip(inputs, moved, strict=True))))


def _is_real(x: Variable) -> bool:
    return getattr(x.type, "dtype", "float").startswith(("float", "complex"))


def _noise(like: Variable, rng: np.random.Generator) -> Variable:
    """Return unrelated numbers between 1/4 and 3/4, in the shape of a variable."""
    counts = pt.ones(like.shape).cumsum().reshape(like.shape, ndim=like.ndim)
    values = 0.5 + 0.25 * pt.sin(counts**2 * rng.uniform(1, 2))
    return pt.specify_shape(values, like.type.shape) if like.ndim else values


def _analytic(
    outputs: Sequence[Variable], inputs: Sequence[Variable], rng: np.random.Generator
) -> list[Variable]:
    """Return graphs with no branches or steps, that are nonzero wherever ``outputs`` can be."""
    new = {x: x for x in inputs}
    for node in toposort(outputs):
        if not isinstance(node.op, Shape | Shape_i) and any(x in new for x in node.inputs):
            new.update(zip(node.outputs, _smooth(node, new, rng), strict=True))
    return [new.get(x, x) for x in outputs]


def _smooth(node: Apply, new: dict[Variable, Variable], rng: np.random.Generator) -> list[Variable]:
    """Rebuild a node. ``new`` holds all that depends on the parameters."""
    inputs, output = [new.get(x, x) for x in node.inputs], node.outputs[0]
    discrete = [x in new and not _is_real(x) for x in node.inputs]
    if not any(map(_is_real, node.outputs)):
        return list(node.outputs)
    if isinstance(node.op, CheckAndRaise):
        return inputs[:1]
    if not isinstance(node.op, Elemwise):
        if any(discrete):
            return [_noise(x, rng).astype(x.dtype) if _is_real(x) else x for x in node.outputs]
        return rebuild(node, inputs).outputs
    op = node.op.scalar_op
    inputs = [_noise(x, rng) if step else x for x, step in zip(inputs, discrete, strict=True)]
    if isinstance(op, _CHOOSING) or (isinstance(op, ps.Switch) and node.inputs[0] in new):
        branches = inputs[1:] if isinstance(op, ps.Switch) else inputs
        weights = [_noise(output, rng) for _ in branches]
        parts = [w * x for w, x in zip(weights, branches, strict=True)]
        result = pt.add(*parts) / pt.add(*weights)
    elif isinstance(op, _KINKED):
        base = abs(inputs[0]) if isinstance(op, ps.Abs) else inputs[0]
        result = base * (0.5 + _noise(output, rng))
    else:
        return [x.astype(output.dtype) for x in node.op.make_node(*inputs).outputs]
    return [result.astype(output.dtype)]
