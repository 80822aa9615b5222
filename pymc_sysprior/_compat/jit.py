"""Numba functions that are compiled once, at first use, and call each other by symbol.

Numba copies the code of a callee into every caller and optimises it again. A kernel would thus be
recompiled inside every PyTensor graph, and a cached caller would keep an outdated copy of it.
Here a caller holds only the callee's name, as it would for a shared library. This relies on
Numba's calling convention, which is not public.
"""

import contextlib
import hashlib
import inspect
import logging
import threading
import types
import typing
import uuid
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from pymc_sysprior._compat.vectors import Intrinsic

Vector = Annotated[np.ndarray, 1]
Matrix = Annotated[np.ndarray, 2]
Stack = Annotated[np.ndarray, 3]

_LOCK = threading.RLock()
_log = logging.getLogger("pymc.sysprior")
_announced: set[bool] = set()


def digest(*parts: object) -> str:
    """Return a short hash that is the same in every process."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class Fortran:
    """A BLAS or LAPACK routine of SciPy, which compiled functions call with pointers."""

    def __init__(self, library: str, name: str, n_arguments: int) -> None:
        self.library, self.name, self.n_arguments = library, name, n_arguments
        self.symbol = f"pymc_sysprior_{name}"

    def link(self) -> Any:
        """Publish the routine's symbol and return what compiled code calls."""
        import llvmlite.binding
        import numba.extending

        module = f"scipy.linalg.cython_{self.library}"
        address = numba.extending.get_cython_function_address(module, self.name)
        llvmlite.binding.add_symbol(self.symbol, address)
        signature = numba.void(*[numba.types.voidptr] * self.n_arguments)
        return numba.types.ExternalFunction(self.symbol, signature)

    def __call__(self, *pointers: Any) -> None:
        raise TypeError(f"{self.name} can only be called from a compiled function.")


class Compiled:
    """Decorator for a function with one signature, which is read from its annotations.

    Arrays are C-contiguous float64. The function releases the GIL, is cached on disk, and follows
    IEEE rules for NaN and for division by zero. Sums may be reordered, so that they vectorise.
    """

    fastmath: tuple[str, ...] = ("contract", "reassoc")

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.__module__ = function.__module__
        self.__doc__ = function.__doc__
        self.name = function.__name__
        self.n_arguments = function.__code__.co_argcount
        interface = digest(function.__module__, function.__annotations__)
        self.symbol = f"pymc_sysprior_{self.name}_{interface}"
        self._dispatcher: Any = None
        self._caller: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._caller is None:
            self.link()
        return self._dispatcher(*arguments)

    def __reduce__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return self.name

    def link(self) -> Any:
        """Compile or load the function, publish its symbol and return what compiled code calls."""
        with _LOCK:
            if self._caller is None:
                self._dispatcher = _compile(self.function, self.fastmath)
                [result] = self._dispatcher.overloads.values()
                self._caller = _publish(self.symbol, result)
        return self._caller


class Exact(Compiled):
    """Like `Compiled`, but every operation is rounded as it is written."""

    fastmath = ()


def _numba_type(annotation: Any) -> Any:
    import numba

    if typing.get_origin(annotation) is Annotated:
        return numba.types.Array(numba.float64, annotation.__metadata__[0], "C")
    scalars = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.void}
    return scalars[annotation]


def _compile(function: Callable[..., Any], fastmath: tuple[str, ...]) -> Any:
    import numba

    used = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    callees = {name: x for name, x in used.items() if isinstance(x, Compiled | Fortran | Intrinsic)}
    namespace = function.__globals__ | {name: callee.link() for name, callee in callees.items()}
    linked = types.FunctionType(function.__code__, namespace, function.__name__)
    # Numba names its cache files after the function and watches only the function's own file, so
    # what the function takes from other files goes into the name.
    constants = [x for x in used.values() if isinstance(x, int | float)]
    symbols = [callee.symbol for callee in callees.values()]
    linked.__qualname__ = f"{function.__name__}_{digest(symbols, constants, fastmath)}"

    *arguments, result = map(_numba_type, function.__annotations__.values())
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(fastmath=set(fastmath), **options)(linked)
    # Numba tries NUMBA_CACHE_DIR, the package's folder and the user's cache folder, and raises if
    # it can write to none. The function then works uncached.
    with contextlib.suppress(RuntimeError):
        dispatcher.enable_caching()
    with _announcing(cached=dispatcher.stats.cache_path is not None):
        dispatcher.compile(result(*arguments))
    dispatcher.disable_compile()
    return dispatcher


def _announcing(cached: bool) -> contextlib.AbstractContextManager:
    """Explain the wait, once, if Numba starts to compile instead of loading from its cache."""
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, event: Any) -> None:
            if cached not in _announced:
                _announced.add(cached)
                _log.log(
                    logging.INFO if cached else logging.WARNING,
                    "Compiling the kernels of pymc_sysprior, which can take a few minutes. %s",
                    "They are kept for later runs."
                    if cached
                    else "To keep them for later runs, set NUMBA_CACHE_DIR to a writable folder.",
                )

        def on_end(self, event: Any) -> None:
            pass

    return event.install_listener("numba:compile", Announcer())


def _call_by_symbol(symbol: str, signature: Any) -> Any:
    import numba
    from numba.core import cgutils

    result, expected = signature.return_type, signature.args

    def generate(context: Any, builder: Any, given: Any, packed: Any) -> Any:
        values = cgutils.unpack_tuple(builder, packed[0])
        values = [
            context.cast(builder, value, source, target)
            for value, source, target in zip(values, given.args[0], expected, strict=True)
        ]
        convention = context.call_conv
        callee = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(result, expected), symbol
        )
        status, value = convention.call_function(builder, callee, result, expected, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    def call(typing_context: Any, *given: Any) -> Any:
        if any(getattr(argument, "layout", "C") != "C" for argument in given):
            return None
        return result(numba.types.StarArgTuple.from_types(given)), generate

    return numba.extending.intrinsic(call)


def by_symbol(dispatcher: Any, examples: tuple) -> Any:
    """Return what compiled code calls to run another's Numba function on a tuple of arguments.

    The function is compiled for arguments like the examples, or loaded from its cache.
    """
    import numba

    parameters = inspect.signature(dispatcher.py_func).parameters.values()
    starred = any(x.kind == x.VAR_POSITIONAL for x in parameters)
    # These are the types of a call from Python, so both share their code.
    given = (numba.typeof(examples),) if starred else tuple(map(numba.typeof, examples))
    dispatcher.compile(given)
    result = dispatcher.overloads[given]
    callee = _publish(f"pymc_sysprior_{uuid.uuid4().hex}", result)
    call = (lambda x: callee(x)) if starred else lambda x: callee(*x)
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(call)


def _publish(symbol: str, result: Any) -> Any:
    """Give compiled code a name, and return what other compiled code calls."""
    import llvmlite.binding

    address = result.library.get_pointer_to_function(result.fndesc.mangled_name)
    llvmlite.binding.add_symbol(symbol, address)
    return _call_by_symbol(symbol, result.signature)
