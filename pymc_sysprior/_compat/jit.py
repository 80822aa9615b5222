"""Numba functions that are compiled once, at first use, and call each other by symbol.

Numba copies the code of a callee into every caller and optimises it again. A kernel would thus be
recompiled inside every PyTensor graph, and a cached caller would keep an outdated copy of it.
Here a caller holds only the callee's name, as it would for a shared library. This relies on
Numba's calling convention, which is not public.
"""

import contextlib
import functools
import gc
import logging
import threading
import types
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from pymc_sysprior._compat.cache import digest, function_digest, module_digest, names_in, stand_in

Vector = Annotated[np.ndarray, 1]
Matrix = Annotated[np.ndarray, 2]
Stack = Annotated[np.ndarray, 3]
Indices = Annotated[np.ndarray, 1, "int64"]
IndexTable = Annotated[np.ndarray, 2, "int64"]

_LOCK = threading.RLock()
_log = logging.getLogger("pymc.sysprior")
_announced: set[bool] = set()


class Callee:
    """Something that compiled functions call. Its ``symbol`` enters the key of their cache."""

    symbol: str

    def link(self) -> Any:
        """Return what compiled code calls."""
        raise NotImplementedError

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self.symbol} can only be called from a compiled function.")


class Compiled(Callee):
    """Decorator for a function with one signature, which is read from its annotations.

    Arrays are C-contiguous. The function releases the GIL, is cached on disk, and follows IEEE
    rules for NaN and for division by zero. Sums may be reordered, so that they vectorise.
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
        if self._dispatcher is None:
            with _LOCK:
                self._dispatcher = self._dispatcher or self._load(for_python=True)
        return self._dispatcher(*arguments)

    def __reduce__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return self.name

    def link(self) -> Any:
        """Compile or load the function, publish its symbol and return what compiled code calls."""
        with _LOCK:
            if self._caller is None:
                self._load(for_python=False)
        return self._caller

    def _load(self, for_python: bool) -> Any:
        """Most functions are never called from Python, and compile twice as fast without that."""
        dispatcher = _compile(self.function, self.fastmath, for_python)
        if self._caller is None:
            [self._code] = dispatcher.overloads.values()
            self._caller = _publish(self.symbol, self._code)
        return dispatcher

    @functools.cached_property
    def address(self) -> int:
        """Where the machine code lies in this process."""
        import llvmlite.binding

        self.link()
        return llvmlite.binding.address_of_symbol(self.symbol)


class Exact(Compiled):
    """Like `Compiled`, but every operation is rounded as it is written."""

    fastmath = ()


def _numba_type(annotation: Any) -> Any:
    import numba

    if typing.get_origin(annotation) is Annotated:
        ndim, dtype = [*annotation.__metadata__, "float64"][:2]
        return numba.types.Array(getattr(numba, dtype), ndim, "C")
    scalars = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.void}
    return scalars[annotation]


def _compile(function: Callable[..., Any], fastmath: tuple[str, ...], for_python: bool) -> Any:
    import numba

    used = {name: function.__globals__.get(name) for name in names_in(function)}
    callees = {name: x for name, x in used.items() if isinstance(x, Callee)}
    namespace = function.__globals__ | {name: callee.link() for name, callee in callees.items()}
    # A callee that is not called by its symbol is compiled in, so its own module counts too.
    sources = [(x.symbol, module_digest(type(x).__module__)) for x in callees.values()]
    *arguments, result = map(_numba_type, function.__annotations__.values())
    signature = result(*arguments)
    key = digest(
        function_digest(function), module_digest(__name__), sources, fastmath, signature, for_python
    )
    name = f"{function.__name__}_{key}"

    code, path = function.__code__, stand_in(function, name)
    code = code.replace(co_filename=str(path), co_firstlineno=1) if path else code
    linked = types.FunctionType(code, namespace, function.__name__)
    linked.__qualname__ = name
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    options["no_cpython_wrapper"] = not for_python
    dispatcher = numba.njit(fastmath=set(fastmath), **options)(linked)
    # Numba raises if it finds no folder to write to. The function then works uncached.
    with contextlib.suppress(RuntimeError):
        if path:
            dispatcher.enable_caching()
    folder = dispatcher.stats.cache_path
    with _announcing(cached=folder is not None), _without_collections():
        try:
            dispatcher.compile(signature)
        except Exception:
            # A full disk or a killed process can leave a broken file. A fault in the function
            # itself is raised again by the second attempt.
            stored = list(Path(folder).glob(f"{name}.*.nb?")) if folder else []
            if not stored:
                raise
            for file in stored:
                file.unlink(missing_ok=True)
            dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Pause the garbage collector, which Numba's many short-lived objects would keep busy."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _announcing(cached: bool) -> contextlib.AbstractContextManager:
    """Explain the wait, once, if Numba starts to compile instead of loading from its cache."""
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, event: Any) -> None:
            if cached not in _announced:
                _announced.add(cached)
                _log.log(
                    logging.INFO if cached else logging.WARNING,
                    "Compiling the kernels of pymc_sysprior, which can take a minute. %s",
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


def _publish(symbol: str, result: Any) -> Any:
    """Give compiled code a name, and return what other compiled code calls."""
    import llvmlite.binding

    address = result.library.get_pointer_to_function(result.fndesc.mangled_name)
    llvmlite.binding.add_symbol(symbol, address)
    return _call_by_symbol(symbol, result.signature)
