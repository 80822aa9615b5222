"""Where Numba keeps a function's machine code, and the key under which it finds it again.

Numba watches only the file that defines a function, so it would miss a change to a constant or an
intrinsic from another file. Here each function is presented to Numba as the only content of a file
whose name is a hash of everything that is compiled into it.
"""

import functools
import hashlib
import inspect
import os
import sys
import tempfile
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np


def digest(*parts: object) -> str:
    """Return a short hash that is the same in every process."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def module_digest(name: str) -> str:
    """Return the hash of an imported module's file."""
    module: Any = sys.modules[name]
    return digest(module.__loader__.get_data(module.__file__))


def _code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_objects(constant)


def names_in(function: Callable[..., Any]) -> list[str]:
    """Return the global names and the attributes that a function or its inner functions read."""
    return sorted({name for code in _code_objects(function.__code__) for name in code.co_names})


def function_digest(function: Callable[..., Any]) -> str:
    """Return the hash of a function's code, its constants, and the versions that compile it."""
    # Environments share the cache folder, so each version of Numba needs files of its own.
    versions = [sys.modules[name].__version__ for name in ("pymc_sysprior", "numba")]
    parts: list[object] = [*versions, sys.version_info[:2]]
    for code in _code_objects(function.__code__):
        literals = [x for x in code.co_consts if not isinstance(x, types.CodeType)]
        parts += [code.co_code, code.co_names, literals]
    names, scopes = names_in(function), [function.__globals__]
    # A constant may also be read as an attribute of a module, as in `operations.ADD`.
    scopes += [vars(x) for name in names if inspect.ismodule(x := scopes[0].get(name))]
    for name, value in [(name, scope.get(name)) for scope in scopes for name in names]:
        if isinstance(value, int | float | complex | str | tuple):
            parts.append((name, value))
        elif isinstance(value, np.ndarray):
            parts.append((name, value.dtype.str, value.shape, value.tobytes()))
    return digest(*parts)


def stand_in(function: Callable[..., Any], name: str) -> Path | None:
    """Return the file that Numba is to watch, or None if the cache folder cannot be written."""
    import numba

    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        path = Path(numba.config.CACHE_DIR or home, "pymc_sysprior", f"{name}.py")
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            handle, draft = tempfile.mkstemp(dir=path.parent)
            # Numba quotes the file in its error messages, so the file holds the function's text.
            with open(handle, "w", encoding="utf-8") as file:
                file.write(inspect.getsource(function))
            # Two processes may write the file at once, and must not outdate each other's code.
            os.utime(draft, (1e9, 1e9))
            os.replace(draft, path)
    except (OSError, RuntimeError):
        return None
    return path
