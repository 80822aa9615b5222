"""Arithmetic on short rows and small blocks, written in LLVM's vector types.

Numba vectorises one loop at a time, with tests for overlap and a scalar remainder that cost more
than a short row's arithmetic. BLAS first repacks its operands, which costs as much as a small
product. These intrinsics take lengths that are multiples of `LANES`, and check nothing.
"""

from typing import Any

from pymc_sysprior._compat.jit import Callee

# The doubles in an AVX2 register. LLVM splits such a vector on a processor with narrower ones.
LANES = 4


class Intrinsic(Callee):
    """Code that is put in line in compiled functions, which call it with positional arguments."""

    returns_float = False

    def __init__(self, width: int = LANES) -> None:
        self.width = width
        self.symbol = f"{type(self).__name__}_{width}"

    def link(self) -> Any:
        """Return what compiled code calls."""
        import numba

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = numba.core.cgutils.unpack_tuple(builder, packed[0])
            code = _Code(context, builder, self.width)
            result = self.write(code, *map(code.argument, signature.args[0], values))
            return result if self.returns_float else context.get_dummy_value()

        def call(typing_context: Any, *given: Any) -> Any:
            result = numba.float64 if self.returns_float else numba.void
            return result(numba.types.StarArgTuple.from_types(given)), generate

        return numba.extending.intrinsic(call)

    def write(self, code: "_Code", *arguments: Any) -> Any:
        """Emit the instructions."""
        raise NotImplementedError


class _Code:
    """The instructions that the intrinsics are made of."""

    def __init__(self, context: Any, builder: Any, width: int) -> None:
        from llvmlite import ir
        from numba.core import cgutils

        self.context, self.builder, self.width, self.utilities = context, builder, width, cgutils
        self.index, self.lane = ir.IntType(64), ir.IntType(32)
        self.zeros = ir.Constant(ir.VectorType(ir.DoubleType(), width), None)
        self._first_lane = ir.Constant(ir.VectorType(self.lane, width), None)

    def argument(self, kind: Any, value: Any) -> Any:
        """Unpack an array into its fields, and a tuple of indices into a list."""
        if hasattr(kind, "layout"):
            return self.context.make_array(kind)(self.context, self.builder, value)
        return self.utilities.unpack_tuple(self.builder, value) if hasattr(kind, "count") else value

    def address(self, array: Any, position: list[Any]) -> Any:
        offset = position[0]
        for axis, index in enumerate(position[1:], 1):
            length = self.builder.extract_value(array.shape, axis)
            offset = self.builder.add(self.builder.mul(offset, length), index)
        return self.builder.gep(array.data, [offset])

    def _lanes(self, start: Any, step: Any) -> Any:
        if step is not None:
            start = self.builder.gep(start, [self.builder.mul(step, self.index(self.width))])
        return self.builder.bitcast(start, self.zeros.type.as_pointer())

    def load(self, start: Any, step: Any = None) -> Any:
        return self.builder.load(self._lanes(start, step), align=8)

    def store(self, value: Any, start: Any, step: Any = None) -> None:
        self.builder.store(value, self._lanes(start, step), align=8)

    def repeat(self, value: Any) -> Any:
        first = self.builder.insert_element(self.zeros, value, self.lane(0))
        return self.builder.shuffle_vector(first, self.zeros, self._first_lane)

    def add_product(self, total: Any, left: Any, right: Any) -> Any:
        fused = ("contract", "nsz")
        return self.builder.fadd(total, self.builder.fmul(left, right, flags=fused), flags=fused)

    def accumulator(self) -> Any:
        return self.utilities.alloca_once_value(self.builder, self.zeros)

    def accumulate(self, total: Any, left: Any, right: Any) -> None:
        self.builder.store(self.add_product(self.builder.load(total), left, right), total)

    def loop(self, count: Any) -> Any:
        return self.utilities.for_range(self.builder, count)

    def steps(self, length: Any) -> Any:
        return self.loop(self.builder.udiv(length, self.index(self.width)))


class SetRow(Intrinsic):
    """``(out, at, alpha, x, start, length)`` writes ``alpha x``, from and to these positions."""

    keeps = False

    def write(self, code: _Code, *arguments: Any) -> None:
        out, at, alpha, x, start, length = arguments
        target, source, factor = code.address(out, at), code.address(x, start), code.repeat(alpha)
        with code.steps(length) as loop:
            before = code.load(target, loop.index) if self.keeps else code.zeros
            value = code.add_product(before, factor, code.load(source, loop.index))
            code.store(value, target, loop.index)


class AddRow(SetRow):
    """Like `SetRow`, but it adds to what is there."""

    keeps = True


class DotRows(Intrinsic):
    """``(x, at, y, start, length)`` returns the sum of products, from these positions."""

    returns_float = True

    def write(self, code: _Code, *arguments: Any) -> Any:
        x, at, y, start, length = arguments
        left, right, total = code.address(x, at), code.address(y, start), code.accumulator()
        with code.steps(length) as loop:
            code.accumulate(total, code.load(left, loop.index), code.load(right, loop.index))
        lanes, add = code.builder.load(total), code.builder.fadd
        parts = [code.builder.extract_element(lanes, code.lane(i)) for i in range(LANES)]
        return add(add(parts[0], parts[2]), add(parts[1], parts[3]))


class Tile(Intrinsic):
    """``(out, row, column, alpha, a, flip, b, keep)`` sets one block of ``alpha a b``.

    The block has `LANES` rows and ``width`` columns, and its sums stay in registers. ``a`` is
    transposed if it is flipped, and with ``keep`` the block is added to what is there.
    """

    def write(self, code: _Code, *arguments: Any) -> None:
        (out, row, column, alpha, a, flip, b, keep), builder = arguments, code.builder
        rows, origin = [builder.add(row, code.index(i)) for i in range(LANES)], code.index(0)
        starts = [
            builder.select(flip, code.address(a, [origin, i]), code.address(a, [i, origin]))
            for i in rows
        ]
        stride = builder.select(flip, builder.extract_value(a.shape, 1), code.index(1))
        sums = [code.accumulator() for _ in rows]
        with code.loop(builder.extract_value(b.shape, 0)) as loop:
            values, offset = (
                code.load(code.address(b, [loop.index, column])),
                builder.mul(loop.index, stride),
            )
            for start, total in zip(starts, sums, strict=True):
                code.accumulate(
                    total, code.repeat(builder.load(builder.gep(start, [offset]))), values
                )
        for i, total in zip(rows, sums, strict=True):
            target = code.address(out, [i, column])
            before = builder.select(keep, code.load(target), code.zeros)
            code.store(code.add_product(before, code.repeat(alpha), builder.load(total)), target)
