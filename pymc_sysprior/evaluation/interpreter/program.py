"""A graph as a list of NumPy calls. It has no state, so it pickles and runs in any thread."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp, TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Dot

from pymc_sysprior._compat.graphs import (
    IfElse,
    LoopLayout,
    add_batch_axis,
    inline,
    inner_graph,
    substitute,
)
from pymc_sysprior._compat.ops import BatchedOp
from pymc_sysprior._compat.rewrites import simplify
from pymc_sysprior.evaluation.interpreter.blockwise import batch_rule, is_one_by_one
from pymc_sysprior.evaluation.interpreter.branches import Branch, guarded_formulas
from pymc_sysprior.evaluation.interpreter.elementwise import (
    Rule,
    elementwise_rule,
    has_known_types,
    plain_constants,
    reduction_rule,
)
from pymc_sysprior.evaluation.interpreter.linear_algebra import linear_algebra_rule
from pymc_sysprior.evaluation.interpreter.scan import Loop
from pymc_sysprior.marks import Mark


class _Step(NamedTuple):
    rule: Rule
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    releases: list[int]


class Costs(NamedTuple):
    """The size of each step's result, and each kernel's multiplications for one point."""

    sizes: list[int]
    work: list[float]


class Program:
    """Evaluates ``outputs`` from arrays for ``inputs``. What is constant is evaluated once.

    ``known`` holds the values of constant parts that have been evaluated already.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        known: Mapping[Variable, Any] | None = None,
    ) -> None:
        slots = {x: slot for slot, x in enumerate([*inputs, *(known or {})])}
        self._memory: list[Any] = [*[None] * len(inputs), *(known or {}).values()]
        self._steps: list[_Step] = []

        def slot_of(x: Variable) -> int:
            if x not in slots:
                if x.owner is None and not isinstance(x, Constant):
                    raise NotImplementedError(f"The graph reads {x}, which has no value.")
                slots[x] = len(self._memory)
                self._memory.append(x.data if isinstance(x, Constant) else None)
            return slots[x]

        def slots_of(variables: Sequence[Variable]) -> tuple[int, ...]:
            return tuple(map(slot_of, variables))

        varying, nodes = set(inputs), []
        for node in toposort(outputs, blockers=list(slots)):
            if varying.isdisjoint(node.inputs):
                step = _Step(_rule(node), slots_of(node.inputs), slots_of(node.outputs), [])
                with np.errstate(all="ignore"):
                    _run(step, self._memory)
            else:
                varying.update(node.outputs)
                nodes.append(node)
        formulas = guarded_formulas(nodes, outputs, varying)
        guarded = {node for formula in formulas.values() for node in formula}
        for node in nodes:
            if formula := formulas.get(node):
                read = dict.fromkeys(x for n in formula for x in n.inputs if x.owner not in guarded)
                arguments = [x for x in read if x in varying]
                fixed = {x: self._memory[slot_of(x)] for x in read if x not in varying}
                condition, value, otherwise = node.inputs
                branch = Branch(Program(arguments, [value], fixed), node.outputs[0].dtype)
                reads = slots_of([condition, otherwise, *arguments])
                self._steps.append(_Step(branch, reads, slots_of(node.outputs), []))
            elif node not in guarded:
                self._steps.append(self._step(node, slots_of(node.inputs), slots_of(node.outputs)))
        self._outputs = slots_of(outputs)
        last_readers = {slot: step for step in self._steps for slot in step.reads}
        for slot, step in last_readers.items():
            if slot not in self._outputs:
                step.releases.append(slot)

    def _step(self, node: Apply, reads: tuple[int, ...], writes: tuple[int, ...]) -> _Step:
        if isinstance(node.op, Elemwise):
            constants = plain_constants(node, [self._memory[slot] for slot in reads])
            if rule := elementwise_rule(node, constants):
                slots = {i: len(self._memory) + n for n, i in enumerate(constants)}
                self._memory += constants.values()
                return _Step(rule, tuple(slots.get(i, x) for i, x in enumerate(reads)), writes, [])
        return _Step(_rule(node), reads, writes, [])

    def __call__(self, *arrays: np.ndarray, costs: Costs | None = None) -> list[np.ndarray]:
        """Return the outputs; ``costs``, if given, receives those of each step."""
        memory = [*arrays, *self._memory[len(arrays) :]]
        with np.errstate(all="ignore"):
            for step in self._steps:
                _run(step, memory)
                if costs is not None:
                    costs.sizes.append(sum(np.size(memory[slot]) for slot in step.writes))
                    if isinstance(step.rule, _Perform) and isinstance(step.rule.op, BatchedOp):
                        costs.work.append(step.rule.op.work(*(memory[x] for x in step.reads)))
                for slot in step.releases:
                    memory[slot] = None
        return [memory[slot] for slot in self._outputs]

    @property
    def has_loop(self) -> bool:
        """Whether a step is a Scan."""
        return any(isinstance(step.rule, Loop) for step in self._steps)

    @property
    def loops_over_points(self) -> bool:
        """Whether a step calls Python once for each point."""
        return any(is_one_by_one(step.rule) for step in self._steps)


def _run(step: _Step, memory: list[Any]) -> None:
    rule, reads, writes, _ = step
    result = rule(*map(memory.__getitem__, reads))
    if len(writes) == 1:
        memory[writes[0]] = result
    else:
        for slot, value in zip(writes, result, strict=True):
            memory[slot] = value


def prepare(outputs: Sequence[Variable], *, stabilize: bool = True) -> list[Variable]:
    """Return a copy of a graph in the form that `Program` and vectorisation work best on."""
    # The rewrites need to see into OpFromGraphs, and they also introduce some.
    bare = substitute(inline(substitute(outputs, {}, skip=(Mark,))), {}, skip=(Mark,))
    return inline(simplify(bare, stabilize=stabilize))


def vectorize(
    inputs: Sequence[Variable], outputs: Sequence[Variable], varying: Sequence[bool]
) -> tuple[list[Variable], list[Variable]]:
    """Add a leading axis to the varying inputs and to all outputs, where it may have length one."""
    batched = {
        x: pt.tensor(dtype=x.type.dtype, shape=(None, *x.type.shape))
        for x, varies in zip(inputs, varying, strict=True)
        if varies
    }
    results = add_batch_axis(outputs, batched)
    results = [
        new if new.ndim > old.ndim else new[None] for old, new in zip(outputs, results, strict=True)
    ]
    return [batched.get(x, x) for x in inputs], inline(results)


def _as_output(value: Any, output: Variable) -> np.ndarray:
    """Convert a result to an array. A solver that fails may give one NaN in place of a matrix."""
    value = np.asarray(value)
    return np.full(output.type.shape, value) if value.ndim == 0 < output.ndim else value


def _is_solver(op: Op) -> bool:
    """Tell whether an Op is a library's, which raises where a matrix equation has no solution.

    Any other Op may run the user's code, whose exceptions are the user's to see.
    """
    return type(op).__module__.startswith(("pytensor.tensor.", "gEconpy.", "pymc_extras."))


class _Perform:
    """The Op's own Python code, on a node cut loose from its graph, which is too deep to pickle."""

    def __init__(self, node: Apply) -> None:
        self.__setstate__((node.op, [x.type for x in node.inputs], [x.type for x in node.outputs]))

    def __getstate__(self) -> tuple:
        return self._signature

    def __setstate__(self, signature: tuple) -> None:
        op, inputs, outputs = self._signature = signature
        variables = ([x.make_variable() for x in xs] for xs in (inputs, outputs))
        self.op, self._node = op, Apply(op, *variables)
        if isinstance(op, Elemwise):
            # Without this, NumPy takes a function of small integers in half precision.
            op.prepare_node(self._node, None, None, "py")

    def __call__(self, *arrays: Any) -> Any:
        node, inputs = self._node, list(arrays)
        for destroyed in node.op.destroy_map.values():
            inputs[destroyed[0]] = np.array(inputs[destroyed[0]])
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        try:
            node.op.perform(node, inputs, storage)
        except np.linalg.LinAlgError:
            if not _is_solver(node.op) or any(None in x.type.shape for x in node.outputs):
                raise
            storage = [
                [np.array(np.nan if "float" in x.dtype else 0, x.dtype)] for x in node.outputs
            ]
        results = [
            _as_output(cell[0], x) if isinstance(x.type, pt.TensorType) else cell[0]
            for cell, x in zip(storage, node.outputs, strict=True)
        ]
        return results if len(results) > 1 else results[0]


def _choose(condition: np.ndarray, *branches: np.ndarray) -> Any:
    count = len(branches) // 2
    chosen = branches[:count] if condition else branches[count:]
    return list(chosen) if count > 1 else chosen[0]


def _loop(op: Scan, depth: int, varying: list[bool]) -> Loop:
    layout = LoopLayout.of(op)
    steps, sequences, _, carried, lengths, constants = layout.split(varying)
    if steps or any(lengths):
        raise NotImplementedError("The length of a Scan depends on the parameters.")
    inputs = [x.type() for x in op.inner_inputs]
    outputs = prepare(inner_graph(op, inputs))
    states = [True] * (sum(map(len, layout.reads)) + len(carried))
    if depth:
        body = Program(*vectorize(inputs, outputs, [*sequences, *states, *constants]))
    else:
        body = Program(inputs, outputs)
    return Loop(layout, body, depth, tuple(varying))


def _blockwise(node: Apply) -> Rule:
    op, depth = node.op.core_op, node.op.batch_ndim(node)
    if isinstance(op, Scan) and depth == 1:
        return _loop(op, 1, [not x.type.broadcastable[0] for x in node.inputs])
    if isinstance(op, TypeCastingOp | DeepCopyOp):
        return np.asarray
    if rule := linear_algebra_rule(op, node):
        return rule
    if (
        isinstance(op, Dot)
        and has_known_types(node)
        and all(x.ndim == depth + 2 for x in node.inputs)
    ):
        return np.matmul
    if node.op.gufunc_spec or getattr(op, "gufunc_spec", None):
        return _Perform(node)
    members = [pt.tensor(dtype=x.dtype, shape=x.type.shape[depth:]) for x in node.inputs]
    core_node = op.make_node(*members)
    return batch_rule(node, core_node, _rule(core_node))


def _rule(node: Apply) -> Rule:
    op = node.op
    if isinstance(op, Blockwise):
        return _blockwise(node)
    if isinstance(op, Scan):
        return _loop(op, 0, [False] * len(node.inputs))
    if isinstance(op, IfElse):
        return _choose
    if isinstance(op, Elemwise):
        rule = elementwise_rule(node, {})
    elif isinstance(op, CAReduce):
        rule = reduction_rule(node)
    else:
        rule = linear_algebra_rule(op, node)
    return rule or _Perform(node)
