"""Long formulas that a switch guards, evaluated only at the points which pass the guard.

Most draws of a vague prior are not stationary, say, and so have no statistic to compute.
"""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import Elemwise

# Gathering and scattering cost about as much as so many operations, or this share of the points.
_FEWEST_NODES, _MOST_PASSED = 12, 0.7


def _is_pointwise(node: Apply, varying: Collection[Variable]) -> bool:
    """Tell whether a node is elementwise in one vector, and all its constants are one number."""
    if not isinstance(node.op, Elemwise) or [x.type.shape for x in node.outputs] != [(None,)]:
        return False
    return all(x in varying or x.type.shape == (1,) for x in node.inputs)


def guarded_formulas(
    nodes: Sequence[Apply], outputs: Collection[Variable], varying: Collection[Variable]
) -> dict[Apply, list[Apply]]:
    """Map switches to the elementwise nodes that serve their first branch alone.

    ``nodes`` and the lists are in topological order. No node is in two lists.
    """
    uses = Counter([*outputs, *(x for node in nodes for x in node.inputs)])
    order = {node: i for i, node in enumerate(nodes) if _is_pointwise(node, varying)}
    formulas: dict[Apply, list[Apply]] = {}
    for switch in reversed(list(order)):
        if switch not in order or not isinstance(switch.op.scalar_op, ps.Switch):
            continue
        formula, pending, seen = [], [switch.inputs[1]], Counter[Variable]()
        while pending:
            seen[x := pending.pop()] += 1
            if seen[x] == uses[x] and x.owner in order:
                formula.append(x.owner)
                pending += x.owner.inputs
        if len(formula) >= _FEWEST_NODES:
            formulas[switch] = sorted(formula, key=order.__getitem__)
            for node in formula:
                del order[node]
    return formulas


@dataclass(frozen=True)
class Branch:
    """A switch of vectors, whose first branch is ``formula(*arguments)``."""

    formula: Callable[..., Sequence[np.ndarray]]
    dtype: str

    def __call__(
        self, condition: np.ndarray, otherwise: np.ndarray, *arguments: np.ndarray
    ) -> np.ndarray:
        if np.count_nonzero(condition) >= _MOST_PASSED * len(condition) or len(condition) == 1:
            [values] = self.formula(*arguments)
            return np.where(condition, values, otherwise).astype(self.dtype, copy=False)
        result = np.empty(len(condition), self.dtype)
        result[:] = otherwise
        if len(rows := np.flatnonzero(condition)):
            [result[rows]] = self.formula(*(x if len(x) == 1 else x[rows] for x in arguments))
        return result
