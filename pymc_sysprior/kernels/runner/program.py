"""A finished list of steps, which gives values and gradients at any number of points."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymc_sysprior._compat.callees import MOST_STACKS
from pymc_sysprior.kernels.runner import sweeps
from pymc_sysprior.kernels.runner.tape import External, KernelCall, Slots, Tape

# Points are taken in chunks that fit the processor's cache, which holds about so many numbers.
_CACHED = 2**16
# A chunk is made longer if an average step would be too short to repay its start, as long as it
# stays within a limit of memory.
_SHORTEST_STEP, _MOST_NUMBERS = 128, 2**22


class Program:
    """The steps on a tape that some outputs need. It pickles, and threads may share it.

    Attributes
    ----------
    lanes : int
        How many points are evaluated at once.
    fallbacks : list of Fallback
        The parts that PyTensor evaluates.
    """

    def __init__(self, tape: Tape, outputs: Sequence[Slots]) -> None:
        self.outputs = [x.at for x in outputs]
        self.n_inputs, self.size = tape.n_inputs, tape.size
        self.kernels: list[tuple[int, KernelCall]] = []
        needed, actions = np.zeros(tape.size, bool), []
        for at in self.outputs:
            needed[at] = True
        for step in reversed(tape.steps):
            if needed[step.writes].any():
                actions.append(step.action)
                for at in step.reads:
                    needed[at] = True
        # Each stage is a table of steps for the compiled sweeps, or one call of Python.
        stages: list[Any] = [[]]
        for action in reversed(actions):
            if isinstance(action, External):
                stages += [action, []]
            elif action[0] == sweeps.KERNEL:
                stages[-1].append((*action[:4], self._enlist(tape.kernels[action[4]]), action[5]))
            else:
                stages[-1].append(action)
        self.stages = [np.array(x, float) if isinstance(x, list) else x for x in stages if x]
        self.fallbacks = [x.function for x in self.stages if isinstance(x, External)]
        self.table = np.concatenate([np.zeros(0, np.int64), *tape.tables])
        used = {k: x for k, x in tape.constants.items() if k == 0 or needed[k : k + x.size].any()}
        self.constant_slots = np.concatenate([np.arange(k, k + x.size) for k, x in used.items()])
        self.constants = np.concatenate(list(used.values()))
        self.shared = {k: x for k, x in tape.shared.items() if x.size and needed[k]}
        width = max(1, int(needed.sum()) - sum(x.size for x in self.shared.values()))
        wanted = max(_CACHED // width, _SHORTEST_STEP * len(actions) // width)
        self.lanes = max(1, min(wanted, _MOST_NUMBERS // self.size))
        self._spare: list[_Memory] = []

    def _enlist(self, call: KernelCall) -> int:
        """Keep a kernel, and return its first row in the table of calls that `_Memory` makes."""
        row = self.kernels[-1][0] + _count_rows(self.kernels[-1][1]) if self.kernels else 0
        self.kernels.append((row, call))
        return row

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spare": []}

    @property
    def has_gradient(self) -> bool:
        """Whether PyTensor can differentiate all that is left to it."""
        return all(x.has_gradient for x in self.fallbacks)

    def _borrow(self, lanes: int, gradient: bool) -> "_Memory":
        """Return memory that no other thread is using. The caller puts it back among the spare.

        A `threading.local` would not do, as it is emptied after each call from a thread of nutpie.
        """
        try:
            memory = self._spare.pop()
        except IndexError:
            return _Memory(self, lanes, gradient)
        fits = (memory.lanes, memory.gradient) == (lanes, gradient)
        return memory if fits else _Memory(self, lanes, gradient)

    def _chunks(self, points: np.ndarray, gradient: bool) -> Iterator[tuple[slice, "_Memory"]]:
        for start in range(0, len(points), self.lanes):
            rows = slice(start, start + self.lanes)
            memory = self._borrow(len(points[rows]), gradient)
            memory.run(self, points[rows].T)
            yield rows, memory
            self._spare.append(memory)

    def __call__(self, points: np.ndarray) -> list[np.ndarray]:
        """Return each output at points shaped ``(count, n_inputs)``, with the points first."""
        results = [np.empty((len(points), x.size)) for x in self.outputs]
        for rows, memory in self._chunks(points, gradient=False):
            for result, at in zip(results, self.outputs, strict=True):
                result[rows] = memory.values[at.ravel()].T
        return [x.reshape(len(x), *at.shape) for x, at in zip(results, self.outputs, strict=True)]

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first output, which must be a scalar, and its gradient in the points."""
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        for rows, memory in self._chunks(points, gradient=True):
            values[rows] = memory.values[int(self.outputs[0])]
            gradients[rows] = memory.bars[1 : 1 + self.n_inputs].T
        return values, gradients

    def at_one_point(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Like `with_gradient`, for one point."""
        memory = self._borrow(1, gradient=True)
        memory.run(self, point[:, None])
        gradient = memory.bars[1 : 1 + self.n_inputs, 0].copy()
        value = memory.values.item(int(self.outputs[0]))
        self._spare.append(memory)
        return value, gradient


def _count_rows(call: KernelCall) -> int:
    return 1 + 4 * (len(call.inputs) + len(call.outputs))


class _Memory:
    """The ``values`` and ``bars`` of one evaluation at a time, shaped ``(slot, lane)``."""

    def __init__(self, program: Program, lanes: int, gradient: bool) -> None:
        self.lanes, self.gradient = lanes, gradient
        self.values = np.empty((program.size, lanes))
        self.bars = np.empty((program.size * gradient, lanes))
        self.values[program.constant_slots] = program.constants[:, None]
        for start, x in program.shared.items():
            self.values.ravel()[start * lanes : start * lanes + x.size] = x
        calls = [row for first, call in program.kernels for row in self._rows(first, call)]
        calls += [(0, 0, 0, 0)] * MOST_STACKS
        table = np.array(calls, dtype=np.int64)
        self._arguments = (program.table, table, self.values.ravel(), self.bars.ravel(), lanes)

    def _rows(self, first: int, call: KernelCall) -> list[tuple[int, ...]]:
        """Describe a call as `sweeps` expects."""

        def stacks(memory: np.ndarray, arguments: list, full: int = 0) -> list[tuple[int, ...]]:
            origin, stride = memory.__array_interface__["data"][0], 8 * self.lanes
            return [
                (origin + stride * start, (members or full) * self.lanes or 1, rows, columns)
                for start, members, rows, columns in arguments
            ]

        inputs, outputs = stacks(self.values, call.inputs), stacks(self.values, call.outputs)
        cotangents = stacks(self.bars, call.outputs)
        gradients = stacks(self.bars, call.inputs, full=call.outputs[0][1])
        forms = [call.kernel.forward, None, None]
        if self.gradient:
            joint = call.kernel.joint if len(outputs) == 1 else None
            forms = [None if joint else forms[0], call.kernel.adjoint, joint]
        adjoint = [*inputs, *outputs, *cotangents, *gradients]
        head = (*(x.address if x else 0 for x in forms), first + 1 + len(adjoint))
        return [head, *adjoint, *inputs, *cotangents, *outputs, *gradients]

    def run(self, program: Program, columns: np.ndarray) -> None:
        """Evaluate the program at the points in the columns, and go back for a gradient."""
        self.values[1 : 1 + program.n_inputs] = columns
        self.bars.fill(0.0)
        for stage in program.stages:
            if isinstance(stage, External):
                results = stage.function(*_read(self.values, stage.inputs), count=self.lanes)
                for at, result in zip(stage.outputs, results, strict=True):
                    self.values[at] = np.moveaxis(result, 0, -1)
            else:
                sweeps.forward(stage, *self._arguments)
        if not self.gradient:
            return
        self.bars[int(program.outputs[0])] = 1.0
        for stage in reversed(program.stages):
            if isinstance(stage, External):
                given = _read(self.values, stage.inputs), _read(self.bars, stage.outputs)
                for at, bar in zip(stage.inputs, stage.function.pull_back(*given), strict=True):
                    np.add.at(self.bars, at, np.moveaxis(bar, 0, -1))
            else:
                sweeps.reverse(stage, *self._arguments)


def _read(memory: np.ndarray, places: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [np.moveaxis(memory[at], -1, 0) for at in places]
