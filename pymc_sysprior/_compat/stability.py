"""Putting formulas such as ``log(1 + exp(x))`` in the stable forms that PyMC uses.

PyTensor's rewrites take a second for some hundreds of nodes. So they see only the small formulas
that lead from a value that may overflow to a logarithm, a ratio or a complement, and each kind of
formula is rewritten once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_sysprior._compat.graphs import op_name, rebuild, rewritten, substitute
from pymc_sysprior._compat.ops import BatchedOp

# The Ops whose logarithms, ratios or complements PyTensor has stable forms for.
_OVERFLOWING = {"Exp", "Sigmoid", "Softmax", "LogSumExp", "Erf", "Erfc", "Gamma", "Det", "Prod"}
_LOGARITHMS = {"Log", "Log1p", "Log2", "Log10"}
# This allows for the logarithm of a sum of a hundred exponentials that is written out.
_MOST_NODES = 300

_FORMS: dict[tuple, tuple[list[Variable], list[Variable]]] = {}


def _is_real(x: Variable) -> bool:
    return getattr(x.type, "dtype", "").startswith("float")


def _is_among(x: Variable, *values: int) -> bool:
    return isinstance(x, Constant) and np.size(x.data) == 1 and np.ravel(x.data)[0] in values


def _key(x: Variable) -> Any:
    """Return what equal constants share. PyTensor's signature would take −0 for 0."""
    is_number = isinstance(x, Constant) and hasattr(x.type, "dtype")
    return (x.type, np.shape(x.data), np.asarray(x.data).tobytes()) if is_number else x


def _merged(outputs: Sequence[Variable]) -> list[Variable]:
    """Make equal expressions one, so that a rewrite can see that they are."""
    seen: dict[tuple, Sequence[Variable]] = {}

    def rule(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
        key = node.op, *map(_key, inputs)
        if key not in seen:
            seen[key] = (node if inputs == list(node.inputs) else rebuild(node, inputs)).outputs
        return seen[key]

    return substitute(outputs, {}, rule=rule)


def _stable_form(nodes: list[Apply]) -> tuple[Variable, list[Variable]]:
    """Return the stable form of the last node's result, and the variables that the nodes read."""
    made = [x for node in nodes for x in node.outputs]
    read = dict.fromkeys(x for node in nodes for x in node.inputs if x not in made)
    # Other real constants play no part in a rewrite, so formulas that differ in them are one kind.
    kept = [x for x in read if isinstance(x, Constant) and not (_is_real(x) or np.ndim(x.data))]
    free = [x for x in read if x not in kept and not _is_among(x, -1, 0, 1)]
    names: dict[Variable, Any] = {x: (i, x.type) for i, x in enumerate([*free, *made])}
    key = tuple((node.op, *(names.get(x) or _key(x) for x in node.inputs)) for node in nodes)
    if key not in _FORMS:
        stand_ins = {x: x.type() for x in free}
        formula = substitute(made[-1:], stand_ins)
        stable = rewritten(formula, ("merge", "canonicalize", "stabilize", "specialize"))
        _FORMS[key] = list(stand_ins.values()), stable
    inputs, stable = _FORMS[key]
    return substitute(stable, dict(zip(inputs, free, strict=True)))[0], free


def stabilized(outputs: Sequence[Variable]) -> list[Variable]:
    """Return the stable form of a graph whose constants are folded."""
    # For each value that may overflow, the nodes of its formula in order.
    formulas: dict[Variable, list[Apply]] = {}

    def rule(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
        name, parts = op_name(node), [formulas[x] for x in inputs if x in formulas]
        if name in _OVERFLOWING and not (parts and name == "Prod"):
            # Some rewrites compare x with −x, as in exp(x)·sigmoid(−x).
            parts = [[x.owner] for x in inputs if x.owner and op_name(x.owner) == "Neg"]
        elif not parts or isinstance(node.op, BatchedOp) or len(node.outputs) > 1:
            return ()
        node = node if inputs == list(node.inputs) else rebuild(node, inputs)
        result, nodes = node.outputs[0], [*dict.fromkeys(x for part in parts for x in part), node]
        is_complement = name in ("Add", "Sub", "TrueDiv") and any(
            _is_among(x, -1, 1) for x in inputs
        )
        is_ratio = name in ("Mul", "TrueDiv") and len(parts) > 1
        if isinstance(node.op, Elemwise) and (name in _LOGARITHMS or is_complement or is_ratio):
            result, free = _stable_form(nodes)
            nodes = list(toposort([result], blockers=free))
        if _is_real(result) and name not in _LOGARITHMS and 0 < len(nodes) <= _MOST_NODES:
            formulas[result] = nodes
        return [result]

    return substitute(_merged(outputs), {}, rule=rule)
