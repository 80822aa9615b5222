import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sysprior
from pymc_sysprior._compat.cache import function_digest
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


@pytest.mark.slow
def test_a_read_only_installation_is_cached_and_compiling_is_announced_once(tmp_path):
    """A file in the place of a folder makes it unwritable, even for root."""
    (tmp_path / "inner.py").write_text(INNER.format(1.5))
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "__pycache__").touch()
    path = os.pathsep.join([str(tmp_path), str(Path(pymc_sysprior.__file__).parents[1])])

    def messages(home):
        environment = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": ""}
        # The home folder moves only after the imports, since other packages write there too.
        code = (
            "import os, outer\n"
            f"os.environ['HOME'] = os.environ['XDG_CACHE_HOME'] = {str(home)!r}\n"
            "outer.outer.link()"
        )
        run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
        assert run.returncode == 0, run.stderr
        return [line for line in run.stderr.decode().splitlines() if "Compiling" in line]

    [first] = messages(tmp_path / "home")
    assert first.endswith("They are kept for later runs.")
    assert messages(tmp_path / "home") == []
    [homeless] = messages(tmp_path / "__pycache__")
    assert "NUMBA_CACHE_DIR" in homeless


def run_outer(folder, code="import outer; outer.run()"):
    path = os.pathsep.join([str(folder), str(Path(pymc_sysprior.__file__).parents[1])])
    environment = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(folder / "cache")}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr
    return float(run.stdout)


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


@pytest.mark.slow
def test_the_key_covers_constants_and_code_from_other_files(tmp_path):
    (tmp_path / "outer.py").write_text(BORROWER)
    for constant, code in [(1.0, 20.0), (3.25, 400.0)]:
        (tmp_path / "borrowed.py").write_text(BORROWED.format(constant, code))
        got = run_outer(tmp_path, "import outer; print(outer.constant() + outer.code())")
        assert got == constant + code


def test_the_key_covers_the_version(monkeypatch):
    before = function_digest(_ratio.function)
    monkeypatch.setattr(pymc_sysprior, "__version__", "99")
    assert function_digest(_ratio.function) != before


@pytest.mark.slow
def test_a_truncated_cache_file_is_compiled_again(tmp_path):
    (tmp_path / "inner.py").write_text(INNER.format(1.5))
    code = "import inner; print(inner.inner())"
    assert run_outer(tmp_path, code) == 1.5
    for ending in ("nbc", "nbi"):
        [file] = tmp_path.rglob(f"*.{ending}")
        os.truncate(file, 100)
        assert run_outer(tmp_path, code) == 1.5
        assert file.stat().st_size > 100
