"""Writing steps, with arrays of slots that behave much as NumPy's arrays do.

Indexing, transposing and joining only rearrange the numbers of slots, so they leave no step behind.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_sysprior.kernels.op import Kernel, KernelOp
from pymc_sysprior.kernels.runner import arithmetic as code
from pymc_sysprior.kernels.runner import sweeps

# A long array is worked on in blocks of this length. A number that is broadcast over it is then
# copied to one block, and not to the whole length.
_BLOCK = 1024


class Step(NamedTuple):
    """A row for the sweeps, or a call of Python, with the slots that it reads and writes."""

    action: Any
    reads: Sequence[np.ndarray | slice]
    writes: slice


class KernelCall(NamedTuple):
    """A kernel's arguments, each as its first slot, its members for a lane, its rows and columns.

    An input that all lanes share has 0 members for a lane.
    """

    kernel: Kernel
    inputs: list[tuple[int, ...]]
    outputs: list[tuple[int, ...]]


def _operator(operation: int, flipped: bool = False) -> Callable[..., "Slots"]:
    def apply(self: "Slots", other: Any) -> "Slots":
        return self.tape.apply(operation, *((other, self) if flipped else (self, other)))

    return apply


class Slots:
    """An array whose values are known only when the steps are run. ``at`` says where they lie."""

    # NumPy then leaves `array + slots` to this class.
    __array_ufunc__ = None

    def __init__(self, tape: "Tape", at: Any) -> None:
        self.tape, self.at = tape, np.asarray(at)
        self.shape, self.ndim, self.size = self.at.shape, self.at.ndim, self.at.size

    def rearranged(self, function: Callable[..., Any], *arguments: Any) -> "Slots":
        """Apply a NumPy function that only selects, repeats or moves elements."""
        return Slots(self.tape, function(self.at, *arguments))

    def __getitem__(self, index: Any) -> "Slots":
        return Slots(self.tape, self.at[index])

    __add__ = __radd__ = _operator(code.ADD)
    __mul__ = __rmul__ = _operator(code.MULTIPLY)
    __sub__, __rsub__ = _operator(code.SUBTRACT), _operator(code.SUBTRACT, True)
    __truediv__, __rtruediv__ = _operator(code.DIVIDE), _operator(code.DIVIDE, True)
    __lt__, __gt__ = _operator(code.LESS), _operator(code.LESS, True)
    __le__, __ge__ = _operator(code.LESS_EQUAL), _operator(code.LESS_EQUAL, True)

    def __neg__(self) -> "Slots":
        return self * -1.0


class Tape:
    """The steps so far, and the constants that they read. A step that exists is not added again.

    Slot 0 holds zero, and the ``n_inputs`` slots after it the point.
    """

    def __init__(self, n_inputs: int) -> None:
        self.n_inputs, self.size, self._listed = n_inputs, 1 + n_inputs, 0
        self.steps: list[Step] = []
        self.tables: list[np.ndarray] = []
        self.kernels: list[KernelCall] = []
        # Values by their first slot. Those that a kernel reads are stored once for all lanes.
        self.constants: dict[int, np.ndarray] = {0: np.zeros(1)}
        self.shared: dict[int, np.ndarray] = {}
        self._known: dict[Hashable, Any] = {}

    def _allocate(self, count: int) -> int:
        self.size += count
        return self.size - count

    def _add(self, operation: int, count: int, operands: Sequence, reads: Sequence) -> int:
        """Add a step unless it exists, and return its first result."""
        key = (operation, count, *operands)
        if key not in self._known:
            out = self._known[key] = self._allocate(count)
            row = (operation, count, out, *operands, 0, 0)[:6]
            self.steps.append(Step(row, reads, slice(out, out + count)))
        return self._known[key]

    def _list(self, at: np.ndarray) -> int:
        """Return where the table lists these slots."""
        key = ("table", at.tobytes())
        if key not in self._known:
            self._known[key], self._listed = self._listed, self._listed + at.size
            self.tables.append(at.ravel())
        return self._known[key]

    def _range(self, x: Slots | np.ndarray) -> int:
        """Return the first of consecutive slots that hold an array, copying it there if need be."""
        if not isinstance(x, Slots):
            key = ("constant", x.tobytes())
            if key not in self._known:
                self._known[key] = self._allocate(x.size)
                self.constants[self._known[key]] = x.flatten()
            return self._known[key]
        at = x.at.ravel()
        if at.size == 1 or (at[1:] - at[:-1] == 1).all():
            return int(at[0])
        return self._add(sweeps.SUM, at.size, (self._list(at), 1), [at])

    def _from(self, start: int, shape: tuple[int, ...]) -> Slots:
        return Slots(self, np.arange(start, start + math.prod(shape)).reshape(shape))

    def slots(self, x: Any) -> Slots:
        """Return slots as they are, and put a constant into slots."""
        if isinstance(x, Slots):
            return x
        x = np.asarray(x, dtype=float)
        if x.size > 1 and (x == x.flat[0]).all():
            return self.slots(x.flat[0]).rearranged(np.broadcast_to, x.shape)
        return self._from(self._range(x) if x.size else 0, x.shape)

    def join(self, function: Callable[..., np.ndarray], parts: Sequence, *arguments: Any) -> Slots:
        """Apply a function such as ``np.concatenate`` to slots and constants."""
        return Slots(self, function([self.slots(x).at for x in parts], *arguments))

    def apply(self, operation: int, *operands: Any) -> Slots:
        """Apply an arithmetic operation to slots or constants, which broadcast."""
        arrays = [x.at if isinstance(x, Slots) else np.asarray(x, dtype=float) for x in operands]
        if len(shapes := {x.shape for x in arrays}) > 1:
            arrays = [np.broadcast_to(x, np.broadcast_shapes(*shapes)) for x in arrays]
        shape, flat = arrays[0].shape, [x.ravel() for x in arrays]
        result = np.empty(flat[0].size, dtype=np.int64)
        for start in range(0, result.size, _BLOCK):
            blocks = [x[start : start + _BLOCK] for x in flat]
            firsts = [self._range(x if x.dtype == float else Slots(self, x)) for x in blocks]
            count = blocks[0].size
            reads = [slice(first, first + count) for first in firsts]
            out = self._add(operation, count, (firsts * 3)[:3], reads)
            result[start : start + count] = np.arange(out, out + count)
        return Slots(self, result.reshape(shape))

    def sum(self, x: Slots) -> Slots:
        """Sum over the last axis."""
        shape, terms = x.shape[:-1], x.shape[-1]
        if terms == 1 or x.size == 0:
            return x[..., 0] if terms else self.slots(np.zeros(shape))
        at = x.at.ravel()
        return self._from(
            self._add(sweeps.SUM, at.size // terms, (self._list(at), terms), [at]), shape
        )

    def reduce(self, operation: int, x: Slots) -> Slots:
        """Reduce the last axis with an associative operation, by halves."""
        x = x.rearranged(np.moveaxis, -1, 0)
        while half := x.shape[0] // 2:
            pairs = self.apply(operation, x[:half], x[half : 2 * half])
            x = self.join(np.concatenate, [pairs, x[2 * half :]])
        return x[0]

    def accumulate(self, operation: int, x: Slots) -> Slots:
        """Return the running results of an associative operation along the first axis."""
        for power in range(max(x.shape[0] - 1, 0).bit_length()):
            lag = 2**power
            x = self.join(np.concatenate, [x[:lag], self.apply(operation, x[:-lag], x[lag:])])
        return x

    def pick(self, x: Slots, places: Slots) -> Slots:
        """Return the elements of a flattened array at places that vary."""
        a, b, count = self._range(places), self._range(x), places.size
        reads = [slice(a, a + count), slice(b, b + x.size)]
        return self._from(self._add(sweeps.PICK, count, (a, b, x.size), reads), places.shape)

    def kernel(self, op: KernelOp, *inputs: Any) -> list[Slots]:
        """Call a kernel on matrices whose leading axes broadcast."""
        batch = np.broadcast_shapes(*(x.shape[:-2] for x in inputs))
        shapes = op.result_shapes(batch, [x.shape for x in inputs])
        if not math.prod(shapes[0]):
            return [self.slots(np.full(shape, op.fill)) for shape in shapes]
        # A constant with no batch axes is given once to all members.
        arrays = [
            np.asarray(x, dtype=float)
            if not isinstance(x, Slots) and math.prod(x.shape[:-2]) == 1
            else np.broadcast_to(self.slots(x).at, batch + x.shape[-2:])
            for x in inputs
        ]
        key: tuple = (op, *((x.dtype, x.shape, x.tobytes()) for x in arrays))
        if key not in self._known:
            self._known[key] = self._call(op, arrays, shapes, batch)
        return self._known[key]

    def _call(self, op: KernelOp, arrays: list, shapes: list, batch: tuple) -> list[Slots]:
        call, first, members = KernelCall(op.kernel, [], []), self.size, math.prod(batch)
        for x in arrays:
            # The place of a shared input is as large as any other, since its gradient needs that.
            count = members * math.prod(x.shape[-2:])
            out, is_shared = self._allocate(count), x.dtype == float
            call.inputs.append((out, 0 if is_shared else members, *x.shape[-2:]))
            if is_shared:
                self.shared[out] = x.ravel()
            else:
                row: tuple = (sweeps.PACK, count, out, self._list(x), 0, 0)
                self.steps.append(Step(row, [x], slice(out, out + count)))
        out = self.size
        for shape in shapes:
            rows, *columns = shape[len(batch) :]
            call.outputs.append(
                (self._allocate(math.prod(shape)), members, rows, math.prod(columns))
            )
        row = (sweeps.KERNEL, self.size - out, out, first, len(self.kernels), op.fill)
        self.steps.append(Step(row, [slice(first, out)], slice(out, self.size)))
        self.kernels.append(call)
        unpack = functools.partial(self._unpack, op.fill)
        return [unpack(x[0], shape) for x, shape in zip(call.outputs, shapes, strict=True)]

    def _unpack(self, fill: float, start: int, shape: tuple[int, ...]) -> Slots:
        count = math.prod(shape)
        out = self._add(sweeps.UNPACK, count, (start, 0, fill), [slice(start, start + count)])
        return self._from(out, shape)

    def external(self, function: Any, inputs: Sequence[Slots], shapes: Sequence) -> list[Slots]:
        """Call a `Fallback` on the inputs, for results of these shapes."""
        first = self.size
        outputs = [self._from(self._allocate(math.prod(x)), tuple(x)) for x in shapes]
        reads = [x.at for x in inputs]
        action = External(function, reads, [x.at for x in outputs])
        self.steps.append(Step(action, reads, slice(first, self.size)))
        return outputs


class External(NamedTuple):
    """A call of a `Fallback`, with the slots of its inputs and outputs."""

    function: Any
    inputs: list[np.ndarray]
    outputs: list[np.ndarray]
