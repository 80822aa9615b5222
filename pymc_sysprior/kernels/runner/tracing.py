"""Turning a graph into steps, one node after another.

Each variable of the graph becomes one of three things. What does not depend on the point is
evaluated at once, to a constant. What does becomes `Slots`. The result of an operation that has no
rule stays a graph, until it or something computed from it is a real array of a known shape. That
graph then becomes a `Fallback`.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scan.op import Scan

from pymc_sysprior._compat.graphs import LoopLayout, inner_graph
from pymc_sysprior._compat.ops import fold_constants, perform
from pymc_sysprior._compat.stability import stabilized
from pymc_sysprior.kernels.runner.elementwise import elementwise
from pymc_sysprior.kernels.runner.fallback import Fallback, operation_name
from pymc_sysprior.kernels.runner.program import Program
from pymc_sysprior.kernels.runner.rules import BATCHED, RULES, constants, core_op
from pymc_sysprior.kernels.runner.tape import Slots, Tape

# A Scan is written out date by date, up to so many nodes, which take some seconds.
_MOST_UNROLLED = 200_000


def trace(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    example: Callable[[], Sequence[np.ndarray]],
    failure: str | None = None,
) -> Program:
    """Return the program for a graph whose inputs have fixed shapes.

    ``example`` returns some values of the outputs, and is called if their shapes cannot be read.
    With a ``failure``, which says why, the whole graph is left to PyTensor.
    """
    sizes = [int(np.prod(x.type.shape)) for x in inputs]
    tape = Tape(sum(sizes))
    parts = np.split(np.arange(1, 1 + sum(sizes)), np.cumsum(sizes)[:-1]) if inputs else []
    given = [Slots(tape, at.reshape(x.type.shape)) for x, at in zip(inputs, parts, strict=True)]
    if failure:
        shapes = [np.shape(x) for x in example()]
        whole = Fallback(inputs, outputs, shapes, failure, compiled=True)
        return Program(tape, tape.external(whole, given, shapes))
    tracer = _Tracer(tape)
    with np.errstate(all="ignore"):
        results = tracer.graph(toposort(outputs), dict(zip(inputs, given, strict=True)), outputs)
    if left := [i for i, x in enumerate(results) if isinstance(x, Variable)]:
        values = example()
        found = tracer.fall_back([results[i] for i in left], [np.shape(values[i]) for i in left])
        for i, x in zip(left, found, strict=True):
            results[i] = x
    return Program(tape, [tape.slots(x) for x in results])


def _is_real(x: Variable) -> bool:
    return isinstance(x.type, pt.TensorType | ps.ScalarType) and "complex" not in x.type.dtype


class _Tracer:
    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        # The inputs of the graphs that are left to PyTensor, and the first node that was left.
        self._slots: dict[Variable, Slots] = {}
        self._causes: dict[Variable, str] = {}
        self._inner = functools.cache(_inner_graph)

    def graph(
        self,
        nodes: Any,
        known: dict[Variable, Any],
        outputs: Sequence[Variable],
        whole: bool = False,
    ) -> list:
        """Trace nodes in order. If ``whole``, raise `NotImplementedError` at one with no rule."""

        def value(x: Variable) -> Any:
            if x not in known:
                if not isinstance(x, Constant | SharedVariable):
                    raise ValueError(f"The graph reads {x}, which has no value.")
                known[x] = x.data if isinstance(x, Constant) else x.get_value()
            return known[x]

        for node in nodes:
            inputs = [value(x) for x in node.inputs]
            try:
                results = self._by_rule(node, inputs)
            except NotImplementedError:
                if whole:
                    raise
                results = self._by_pytensor(node, inputs)
            known.update(zip(node.outputs, results, strict=True))
        return [value(x) for x in outputs]

    def _by_rule(self, node: Apply, inputs: list) -> list:
        op, name = node.op, type(core_op(node)).__name__
        if any(isinstance(x, Variable) for x in inputs):
            raise NotImplementedError
        if isinstance(op, OpFromGraph):
            stand_ins, outputs, nodes = self._inner(op)
            return self.graph(nodes, dict(zip(stand_ins, inputs, strict=True)), outputs, whole=True)
        if isinstance(op, Scan):
            return self._scan(op, inputs)
        is_constant = not any(isinstance(x, Slots) for x in inputs)
        if is_constant:
            # A factorisation that fails on constants is left to its rule, which gives NaN.
            with contextlib.suppress(*[np.linalg.LinAlgError] * (name in BATCHED)):
                return perform(node, inputs)
            inputs = [self.tape.slots(x) for x in inputs]
        is_complex = any("complex" in getattr(x.type, "dtype", "") for x in node.inputs)
        if is_complex or not all(map(_is_real, node.outputs)):
            raise NotImplementedError
        if core_op(node) is not op and name not in BATCHED:
            return self._each_member(node, inputs)
        rule = elementwise if isinstance(op, ps.ScalarOp) else RULES.get(name)
        is_ours = type(core_op(node)).__module__.startswith(
            ("pytensor.", "pymc.", "pymc_sysprior.")
        )
        if rule is None or not is_ours:
            raise NotImplementedError
        results = rule(self.tape, node, *inputs)
        results = results if isinstance(results, list) else [results]
        # A rule may hand on a constant operand, whose type must become that of the result.
        pairs = zip(results, node.outputs, strict=True)
        return [x if isinstance(x, Slots) else np.asarray(x, y.type.dtype) for x, y in pairs]

    def _each_member(self, node: Apply, inputs: list) -> list:
        """Trace a Blockwise node once for each member of its batch."""
        depth = node.op.batch_ndim(node)
        batch = np.broadcast_shapes(*(x.shape[:depth] for x in inputs))
        if not 0 < np.prod(batch) <= _MOST_UNROLLED / 100:
            raise NotImplementedError
        members = (pt.tensor(dtype=x.dtype, shape=x.type.shape[depth:]) for x in node.inputs)
        core = node.op.core_op.make_node(*members)

        def member(x: Any, at: tuple[int, ...]) -> Any:
            return x[(*(min(i, n - 1) for i, n in zip(at, x.shape, strict=False)), ...)]

        results = [self._by_rule(core, [member(x, at) for x in inputs]) for at in np.ndindex(batch)]
        stacked = [self.tape.join(np.array, parts) for parts in zip(*results, strict=True)]
        return [x.rearranged(np.reshape, batch + x.shape[1:]) for x in stacked]

    def _scan(self, op: Scan, inputs: list) -> list:
        """Write out a loop over time."""
        layout, tape = LoopLayout.of(op), self.tape
        steps, sequences, histories, carried, lengths, fixed = layout.split(inputs)
        stand_ins, outputs, nodes = self._inner(op)
        steps, *lengths = map(int, constants(steps, *lengths))
        if not 0 < steps * max(len(nodes), 1) <= _MOST_UNROLLED:
            raise NotImplementedError
        rows = [[x[t, ...] for t in range(x.shape[0])] for x in histories]
        records: list[list] = [[] for _ in lengths]
        for t in range(steps):
            past = [x[t + tap] for x, taps in zip(rows, layout.reads, strict=True) for tap in taps]
            given = [*(x[t, ...] for x in sequences), *past, *carried, *fixed]
            known = dict(zip(stand_ins, given, strict=True))
            results = iter(self.graph(nodes, known, outputs, whole=True))
            for history, taps in zip(rows, layout.writes, strict=True):
                for tap in taps:
                    history[t + tap] = next(results)
            for record in records:
                record.append(next(results))
            carried = list(results)
        for record, length in zip(records, lengths, strict=True):
            # The gradient of a Scan may ask for more rows than there are steps.
            record += [np.zeros(record[0].shape)] * (length - steps)
        stacked = [
            tape.join(np.array, x) if any(isinstance(row, Slots) for row in x) else np.array(x)
            for x in (*rows, *records)
        ]
        return [*stacked, *carried]

    def _by_pytensor(self, node: Apply, inputs: list) -> list:
        """Apply a node to graphs that stand for its inputs, and evaluate what can be."""
        if not any(isinstance(x, Slots | Variable) for x in inputs):
            return perform(node, inputs)
        graphs = [self._as_graph(x, old) for x, old in zip(inputs, node.inputs, strict=True)]
        results = list(node.clone_with_new_inputs(graphs, strict=False).outputs)
        causes = [self._causes[x] for x in graphs if x in self._causes]
        self._causes |= dict.fromkeys(results, causes[0] if causes else operation_name(node))
        ready = [x for x in results if isinstance(x.type, pt.TensorType) and _is_real(x)]
        ready = [x for x in ready if None not in x.type.shape]
        found = self.fall_back(ready, [x.type.shape for x in ready]) if ready else []
        return [found[ready.index(x)] if x in ready else x for x in results]

    def _as_graph(self, value: Any, old: Variable) -> Variable:
        if isinstance(value, Variable):
            return value
        if isinstance(value, Slots):
            new = pt.tensor(dtype=old.type.dtype, shape=value.shape)
            self._slots[new] = value
        elif isinstance(old.type, pt.TensorType | ps.ScalarType):
            new = pt.constant(np.asarray(value, old.type.dtype))
        else:
            return old.type.make_constant(value)
        if isinstance(old.type, ps.ScalarType):
            return pt.scalar_from_tensor(new)
        return new

    def fall_back(self, graphs: list[Variable], shapes: list) -> list[Slots]:
        """Have PyTensor evaluate graphs, whose values have these shapes."""
        inputs = [x for x in graph_inputs(graphs) if x in self._slots]
        function = Fallback(inputs, graphs, shapes, self._causes[graphs[0]])
        return self.tape.external(function, [self._slots[x] for x in inputs], shapes)


def _inner_graph(op: Any) -> tuple[list[Variable], list[Variable], list[Apply]]:
    """Return the inputs, the outputs and the nodes of the graph inside an operation."""
    inputs = [x.type() for x in op.inner_inputs]
    outputs = inner_graph(op, inputs)
    # The inside of PyTensor's own functions is stable, and a rewrite would fold it up again.
    if not type(op).__module__.startswith("pytensor.tensor"):
        outputs = stabilized(fold_constants(outputs))
    return inputs, outputs, list(toposort(outputs))
