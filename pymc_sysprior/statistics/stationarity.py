"""Which systems a statistic requires to be stationary, read from its graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant, Variable, equal_computations
from pytensor.graph.traversal import graph_inputs
from pytensor.graph.utils import MissingInputError
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_sysprior._compat.ops import INDEXING_OPS, BatchedOp, evaluate, remove_when_compiling
from pymc_sysprior.kernels.roots import DOMINANT, MODULUS, roots
from pymc_sysprior.statistics import closed_form
from pymc_sysprior.statistics.arguments import Selection, drop_axes
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.inputs import with_core_shape

_KEEP_NAN = (
    *(ps.Add, ps.Sub, ps.Mul, ps.TrueDiv, ps.Neg, ps.Abs, ps.Reciprocal, ps.Sqr, ps.Sqrt),
    *(ps.Log, ps.Log2, ps.Log10, ps.Log1p, ps.Exp, ps.Expm1, ps.Tanh, ps.ArcTanh),
    *(ps.Identity, ps.Cast),
)
_FALSE_AT_NAN = (ps.LT, ps.LE, ps.GT, ps.GE, ps.EQ)
_KEEP_FALSE = (ps.AND, ps.Identity, ps.Cast)
_REARRANGE = (DimShuffle, Reshape, SpecifyShape, ViewOp, DeepCopyOp, CheckAndRaise)


class Condition(NamedTuple):
    """A system that must be stationary.

    Attributes
    ----------
    radius : TensorVariable
        Its spectral radius, for each member of the batch.
    ar_coefficients : TensorVariable or None
        ``phi`` of an `AR` or `ARMA` as it now stands in the graph, and None for other systems.
    """

    radius: TensorVariable
    ar_coefficients: TensorVariable | None


class RequiresStationarity(BatchedOp):
    """Identity on a value that is NaN or False throughout for each non-stationary member.

    The second input is ``phi`` (one core axis) or ``[A₁ … Aₚ]`` (two). This is not a ViewOp,
    because PyMC removes those when it clones a model.
    """

    __props__ = ("core_ndim",)
    view_map = {0: [0]}  # noqa: RUF012

    def __init__(self, core_ndim: int) -> None:
        self.core_ndim = core_ndim

    def make_node(self, value: Variable, coefficients: Variable) -> Apply:
        return Apply(self, [value, coefficients], [value.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Sequence[list]) -> None:
        storage[0][0] = inputs[0]

    def output_shapes(self, node: Apply, input_shapes: Sequence[tuple]) -> list[tuple]:
        return [input_shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def gradients(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return [cotangents[0], DisconnectedType()()]


remove_when_compiling(RequiresStationarity)


def requires_stationarity(
    system: System, value: TensorVariable, *axes: Selection | None
) -> TensorVariable:
    """Finish a statistic that is undefined unless the system is stationary, and mark it so.

    ``axes`` describes the axes after the batch, with None for one that is never dropped.
    """
    value = drop_axes(system.broadcast(value, len(axes)), *axes)
    if system.ar_coefficients is not None:
        return RequiresStationarity(1)(value, system.ar_coefficients)
    return RequiresStationarity(2)(value, system.lags)


def stationarity_conditions(statistic: TensorVariable) -> list[Condition]:
    """Return the systems whose stationarity a prior on the statistic implies.

    If any member of the batch of such a system is not stationary, at least one element of the
    statistic is NaN, or False if it is boolean. Only operations known to keep that property are
    followed, so the list may be incomplete but holds nothing else.
    """
    # A state is a variable, and whether all of its elements must be undefined or just one.
    found: dict[tuple[Variable, bool], dict[Variable, int]] = {}
    pending = [(statistic, False)]
    while pending:
        state = variable, everywhere = pending[-1]
        node = variable.owner
        if node is not None and isinstance(node.op, RequiresStationarity):
            coefficients, core_ndim = node.inputs[1], node.op.core_ndim
            implied = not everywhere or coefficients.ndim == core_ndim
            found[state] = {coefficients: core_ndim} if implied else {}
        else:
            sources = _sources(variable, everywhere)
            if unvisited := [source for source in sources if source not in found]:
                pending += unvisited
                continue
            found[state] = {k: v for source in sources for k, v in found[source].items()}
            if everywhere and sources and isinstance(node.op, Join | MakeVector):
                shared = set.intersection(*(set(found[source]) for source in sources))
                found[state] = {k: v for k, v in found[state].items() if k in shared}
        pending.pop()
    return [_condition(*entry) for entry in found[statistic, False].items()]


def _condition(coefficients: TensorVariable, core_ndim: int) -> Condition:
    if core_ndim == 2:
        lags = with_core_shape(coefficients, "coefficients", ("variable", "state"))
        return Condition(roots(lags)[..., DOMINANT, MODULUS], None)
    phi = with_core_shape(coefficients, "phi", ("lag",))
    if phi.type.shape[-1] <= 2:
        return Condition(closed_form.spectral_radius(phi), coefficients)
    return Condition(roots(pt.expand_dims(phi, -2))[..., DOMINANT, MODULUS], coefficients)


def _kind(variable: Variable) -> str:
    return np.dtype(getattr(variable.type, "dtype", object)).kind


def _sources(variable: Variable, everywhere: bool) -> list[tuple[Variable, bool]]:
    """List the inputs that hand their NaN or False on to the variable."""
    node, kind = variable.owner, _kind(variable)
    if node is None or kind not in "fb" or 0 in getattr(variable.type, "shape", ()):
        return []
    op, inputs = node.op, node.inputs
    if isinstance(op, Elemwise):
        return [(x, everywhere) for x in _elementwise_sources(op.scalar_op, inputs, kind)]
    if isinstance(op, INDEXING_OPS):
        return [(inputs[0], True)] if _selects_something(variable) else []
    if isinstance(op, Join | MakeVector):
        parts = [x for x in inputs if x.ndim == variable.ndim] if isinstance(op, Join) else inputs
        same_kind = [(x, everywhere) for x in parts if _kind(x) == kind]
        return [] if everywhere and len(same_kind) < len(parts) else same_kind
    if isinstance(op, CAReduce):
        passes = isinstance(op.scalar_op, ps.AND if kind == "b" else ps.Add | ps.Mul)
    else:
        passes = isinstance(op, _REARRANGE) or (isinstance(op, CumOp) and kind == "f")
    return [(inputs[0], everywhere)] if passes and _kind(inputs[0]) == kind else []


def _elementwise_sources(op: ps.ScalarOp, inputs: list[Variable], kind: str) -> list[Variable]:
    floats = [x for x in inputs if _kind(x) == "f"]
    # PyTensor simplifies x − x, x / x, x == x, 0 · x, 0 / x and x⁰ to constants, losing the NaN.
    cancels = isinstance(op, (ps.Sub, ps.TrueDiv, *_FALSE_AT_NAN))
    if cancels and equal_computations(inputs[:1], inputs[1:]):
        return []
    if isinstance(op, ps.Mul | ps.TrueDiv | ps.Pow):
        fixed = [_fixed_value(x) for x in inputs]
        if any(value is not None and not value.all() for value in fixed):
            return []
        if isinstance(op, ps.Pow):
            return [x for x in floats if x is inputs[0] and fixed[1] is not None]
    if kind == "f":
        return floats if isinstance(op, _KEEP_NAN) else []
    if isinstance(op, _KEEP_FALSE):
        return [x for x in inputs if _kind(x) == "b"]
    return floats if isinstance(op, _FALSE_AT_NAN) else []


def _fixed_value(variable: Variable) -> np.ndarray | None:
    """Evaluate a variable that depends on constants alone."""
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    if all(isinstance(x, Constant) for x in graph_inputs([variable])):
        return evaluate([variable])[0]
    return None


def _selects_something(indexed: Variable) -> bool:
    """Tell whether an indexing result has an element whatever the parameters are."""
    if None not in indexed.type.shape:
        return True
    if not all(isinstance(x, Constant) for x in graph_inputs(indexed.owner.inputs[1:])):
        return False
    try:
        return bool(evaluate([indexed.shape])[0].all())
    except MissingInputError:
        return False
