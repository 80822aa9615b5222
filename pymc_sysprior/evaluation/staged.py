"""A graph in two stages, so that some variables can be redrawn without evaluating the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_sysprior._compat.graphs import substitute
from pymc_sysprior.evaluation.batched import BatchedFunction
from pymc_sysprior.evaluation.points import Layout
from pymc_sysprior.marks import Mark


@dataclass(frozen=True)
class StagedFunction:
    """``second(*first(points), *values)`` gives the graphs at points with other ``late`` values."""

    layout: Layout
    early: BatchedFunction | None
    second: BatchedFunction

    @classmethod
    def of(
        cls,
        inputs: Sequence[Variable],
        graphs: Sequence[Variable],
        late: Sequence[int],
        layout: Layout,
        examples: np.ndarray,
    ) -> "StagedFunction":
        """Cut the graphs where they first meet the inputs at the positions ``late``."""
        graphs, arrays = substitute(graphs, {}, skip=(Mark,)), layout.split(examples)
        second, varying = {inputs[i] for i in late}, set(inputs)
        nodes = list(toposort(graphs))
        for node in nodes:
            for reached in (second, varying):
                reached.update(node.outputs if reached.intersection(node.inputs) else ())
        pending, cut, seen = list(graphs), [], set()
        while pending:
            if (x := pending.pop()) in seen or x not in varying:
                continue
            seen.add(x)
            # A shape must stay a function of an array, to be known when the graph is batched.
            if x not in second and (x.owner is None or getattr(x, "dtype", "") == "float64"):
                cut.append(x)
            elif x.owner is not None:
                pending += x.owner.inputs
        early = BatchedFunction(inputs, cut, arrays) if cut else None
        stand_ins = [x.type() for x in cut]
        rest = substitute(graphs, dict(zip(cut, stand_ins, strict=True)))
        values = [*(early(*arrays) if early else ()), *(arrays[i] for i in late)]
        later = BatchedFunction([*stand_ins, *(inputs[i] for i in late)], rest, values)
        return cls(layout, early, later)

    def first(self, points: np.ndarray) -> list[np.ndarray]:
        """Return all that does not depend on the late variables."""
        return self.early(*self.layout.split(points)) if self.early else []
