"""What compiled code calls by address: LAPACK, SciPy's special functions, and any kernel."""

import ctypes
from typing import Any

from pymc_sysprior._compat.jit import Callee

# The most arrays that a kernel can take if the runner is to call it.
MOST_STACKS = 48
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


class Special(Callee):
    """A real function from ``scipy.special.cython_special``, called as ``function(x, 0)``."""

    def __init__(self, name: str) -> None:
        self.name, self.symbol = name, f"pymc_sysprior_special_{name}"

    def link(self) -> Any:
        import llvmlite.binding
        import numba.extending
        from scipy.special import cython_special

        prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
        signature_of = prototype(("PyCapsule_GetName", ctypes.pythonapi))
        # Cython exports a version for each type of argument, and numbers them in no fixed order.
        exported = cython_special.__pyx_capi__
        [name] = [
            name
            for name in (self.name, f"__pyx_fuse_0{self.name}", f"__pyx_fuse_1{self.name}")
            if name in exported and signature_of(exported[name]).startswith(b"double (double, int")
        ]
        address = numba.extending.get_cython_function_address(cython_special.__name__, name)
        llvmlite.binding.add_symbol(self.symbol, address)
        return numba.types.ExternalFunction(self.symbol, numba.float64(numba.float64, numba.intc))


class KernelCall(Callee):
    """``call(address, rows)`` runs the kernel at an address on the stacks that ``rows`` describe.

    A row holds the address of a stack's data and its three lengths. `MOST_STACKS` rows are always
    passed. As in C, the caller cleans up after a call, so a kernel ignores those beyond its own.
    """

    symbol = "kernel_call"

    def link(self) -> Any:
        import numba
        from numba.core import cgutils

        kinds = [numba.types.Array(numba.float64, 3, "C")] * MOST_STACKS

        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            rows = context.make_array(signature.args[1])(context, builder, given[1]).data
            item, stacks = cgutils.intp_t(8), []
            for i, kind in enumerate(kinds):
                cells = (builder.gep(rows, [cgutils.intp_t(4 * i + j)]) for j in range(4))
                address, *shape = map(builder.load, cells)
                row, stack = builder.mul(shape[2], item), context.make_array(kind)(context, builder)
                data = builder.inttoptr(address, stack.data.type)
                strides = [builder.mul(shape[1], row), row, item]
                layout = {"shape": shape, "strides": strides, "itemsize": item}
                context.populate_array(stack, data=data, meminfo=None, **layout)
                stacks.append(stack._getvalue())
            convention = context.call_conv
            kernel = convention.get_function_type(numba.void, kinds).as_pointer()
            kernel = builder.inttoptr(given[0], kernel)
            status, _ = convention.call_function(builder, kernel, numba.void, kinds, stacks)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return context.get_dummy_value()

        def call(typing_context: Any, address: Any, rows: Any) -> Any:
            return numba.void(address, rows), generate

        return numba.extending.intrinsic(call)
