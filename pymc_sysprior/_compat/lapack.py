"""Calls of SciPy's BLAS and LAPACK from compiled functions."""

from typing import Any

from pymc_sysprior._compat.jit import Callee

# The letters with which LAPACK's options are set: "vectors", "none" and "transposed".
VECTORS, NO, TRANSPOSED = map(ord, "VNT")


class Lapack(Callee):
    """A routine that takes numbers and arrays as they are, and returns LAPACK's ``info``.

    Fortran sees every matrix transposed. A number is passed by reference, so the routine cannot
    return anything in it. Arrays of integers and of flags must have 32 bits.
    """

    def __init__(self, name: str, library: str = "lapack") -> None:
        self.name, self.library, self.symbol = name, library, f"pymc_sysprior_{name}"

    def link(self) -> Any:
        import llvmlite.binding
        import llvmlite.ir
        import numba.extending
        from numba import types
        from numba.core import cgutils

        module = f"scipy.linalg.cython_{self.library}"
        address = numba.extending.get_cython_function_address(module, self.name)
        llvmlite.binding.add_symbol(self.symbol, address)

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            pointers = []
            values = cgutils.unpack_tuple(builder, packed[0])
            for value, kind in zip(values, signature.args[0], strict=True):
                if isinstance(kind, types.Array):
                    pointers.append(context.make_array(kind)(context, builder, value).data)
                else:
                    wanted = types.float64 if isinstance(kind, types.Float) else types.int32
                    number = context.cast(builder, value, kind, wanted)
                    pointers.append(cgutils.alloca_once_value(builder, number))
            info = cgutils.alloca_once_value(builder, cgutils.int32_t(0))
            pointers += [info] * (self.library == "lapack")
            kind = llvmlite.ir.FunctionType(
                llvmlite.ir.VoidType(), [cgutils.voidptr_t] * len(pointers)
            )
            routine = cgutils.get_or_insert_function(builder.module, kind, self.symbol)
            builder.call(routine, [builder.bitcast(x, cgutils.voidptr_t) for x in pointers])
            return builder.load(info)

        def call(typing_context: Any, *given: Any) -> Any:
            if any(getattr(argument, "layout", "C") != "C" for argument in given):
                return None
            return types.int32(types.StarArgTuple.from_types(given)), generate

        return numba.extending.intrinsic(call)
