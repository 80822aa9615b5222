import os
import pickle
import subprocess
import sys
import types
from importlib.machinery import SourceFileLoader
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sysprior
from pymc_sysprior._compat import jit
from pymc_sysprior._compat.cache import function_digest, module_digest
from pymc_sysprior._compat.jit import Compiled, Exact, Vector
from pymc_sysprior.kernels.linalg import times


@Compiled
def _ratio(values: Vector, divisor: float) -> float:
    if values.size == 0:
        raise ValueError("empty")
    return values[0] / divisor


@Compiled
def _caller(values: Vector, divisor: int) -> float:
    return 2 * _ratio(values[1:], divisor)


@Exact
def _rounding_error(a: float, b: float) -> float:
    return b - ((a + b) - a)


def test_a_call_by_symbol_converts_arguments_and_hands_on_errors():
    assert _caller(np.array([0.0, 6.0]), 4) == 3
    assert _caller(np.array([0.0, 6.0]), 0) == np.inf
    with pytest.raises(ValueError, match="empty"):
        _caller(np.zeros(1), 1)


def test_another_layout_is_refused():
    with pytest.raises(TypeError):
        _ratio(np.ones(4)[::2], 1.0)


def test_exact_functions_are_not_simplified():
    assert _rounding_error(1.0, 1e-20) == 1e-20


def test_functions_are_pickled_by_name():
    assert pickle.loads(pickle.dumps(times)) is times


@pytest.mark.parametrize("flip_a", [False, True])
@pytest.mark.parametrize("flip_b", [False, True])
def test_blas_is_reached(flip_a, flip_b):
    a, b = np.arange(6.0).reshape(2, 3), np.arange(12.0).reshape(3, 4)
    result = times(a.T.copy() if flip_a else a, flip_a, b.T.copy() if flip_b else b, flip_b)
    assert_allclose(result, a @ b)


INNER = """
from pymc_sysprior._compat.jit import Compiled

@Compiled
def inner() -> float:
    return {}
"""
OUTER = """
from inner import inner
from pymc_sysprior._compat.jit import Compiled, Stack
from pymc_sysprior.kernels.op import Kernel

@Compiled
def outer(x: Stack, out: Stack) -> None:
    out[0, 0, 0] = x[0, 0, 0] * inner()

def run():
    import pytensor.tensor as pt
    x = pt.matrix(shape=(1, 1))
    print(Kernel(outer)(x, shape=(1, 1)).eval({x: [[2.0]]}, mode="NUMBA").item())
"""


@pytest.mark.slow
def test_no_cache_serves_an_outdated_function(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    path = os.pathsep.join([str(tmp_path), str(Path(pymc_sysprior.__file__).parents[1])])
    for factor in (1.5, 10.25):
        (tmp_path / "inner.py").write_text(INNER.format(factor))
        command = [sys.executable, "-c", "import outer; outer.run()"]
        environment = os.environ | {"PYTHONPATH": path}
        run = subprocess.run(command, env=environment, capture_output=True, check=True)
        assert float(run.stdout) == 2 * factor


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Return a function that writes a module and imports it afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def load(name, source):
        (path := tmp_path / f"{name}.py").write_text(source)
        monkeypatch.setitem(sys.modules, name, module := types.ModuleType(name))
        module.__file__, module.__loader__ = str(path), SourceFileLoader(name, str(path))
        module_digest.cache_clear()
        monkeypatch.setattr(jit, "_announced", set())
        exec(compile(source, str(path), "exec"), vars(module))
        return module

    return load


def test_a_read_only_installation_is_cached_and_compiling_is_announced_once(
    imported, tmp_path, monkeypatch, caplog
):
    """A file in the place of a folder makes it unwritable, even for root."""
    (tmp_path / "__pycache__").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    caplog.set_level("INFO", "pymc.sysprior")

    def messages(home):
        monkeypatch.setenv("HOME", str(home))
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        caplog.clear()
        imported("inner", INNER.format(1.5))
        imported("outer", OUTER).outer.link()
        return [line for line in caplog.messages if "Compiling" in line]

    [first] = messages(tmp_path / "home")
    assert first.endswith("They are kept for later runs.")
    assert messages(tmp_path / "home") == []
    [homeless] = messages(tmp_path / "__pycache__")
    assert "NUMBA_CACHE_DIR" in homeless


BORROWED = """
from pymc_sysprior._compat.jit import Callee

SIZES = ({}, 0.0)

class Inlined(Callee):
    symbol = "inlined"

    def link(self):
        import numba
        return numba.njit(lambda: {})
"""
BORROWER = """
import borrowed
from pymc_sysprior._compat.jit import Compiled

inlined = borrowed.Inlined()

@Compiled
def constant() -> float:
    return borrowed.SIZES[0]

@Compiled
def code() -> float:
    return inlined()
"""


def test_the_key_covers_constants_and_code_from_other_files(imported):
    # The constant changes first, and then the code alone.
    for constant, code in [(1.0, 20.0), (3.25, 20.0), (3.25, 400.0)]:
        imported("borrowed", BORROWED.format(constant, code))
        outer = imported("outer", BORROWER)
        assert (outer.constant(), outer.code()) == (constant, code)


def test_the_key_covers_the_version(monkeypatch):
    before = function_digest(_ratio.function)
    monkeypatch.setattr(pymc_sysprior, "__version__", "99")
    assert function_digest(_ratio.function) != before


def test_a_truncated_cache_file_is_compiled_again(imported, tmp_path):
    assert imported("inner", INNER.format(1.5)).inner() == 1.5
    for ending in ("nbc", "nbi"):
        [file] = tmp_path.rglob(f"*.{ending}")
        os.truncate(file, 100)
        assert imported("inner", INNER.format(1.5)).inner() == 1.5
        assert file.stat().st_size > 100
