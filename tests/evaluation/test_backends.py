"""Both back ends against PyTensor, on random graphs; and the check that guards them."""

import operator

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import BatchedFunction, Evaluator, batched
from pymc_sysprior.evaluation.interpreter import elementwise, linear_algebra
from tests.models import ar2_model
from tests.tools import QUIET

DTYPES = ["float64", "float32", "complex128", "int64", "int8", "bool"]
UNARY = [
    *(pt.abs, pt.neg, pt.square, pt.sin, pt.tanh, pt.real, pt.imag, pt.conj, pt.sign),
    *(pt.floor, pt.invert, pt.sigmoid, pt.softplus, pt.isnan, pt.transpose),
    lambda x: x**2,
    lambda x: pt.angle(x.astype("complex128")),
    lambda x: pt.sqrt(pt.abs(x)),
    lambda x: x.cumsum(axis=1),
    lambda x: x[::-1, [2, 0, 0]],
    *(lambda x, f=f: x + f(x, axis=0) for f in (pt.sum, pt.prod, pt.max, pt.min, pt.mean)),
    *(lambda x, f=f: x * f(x, axis=1) for f in (pt.all, pt.any)),
    *(lambda x, dtype=dtype: x.astype(dtype) for dtype in DTYPES),
    lambda x: pt.linalg.inv(x + 50 * np.eye(3)),
]
BINARY = [
    *(operator.add, operator.sub, operator.mul, operator.matmul, operator.and_, operator.or_),
    *(operator.lt, operator.ge, pt.eq, pt.maximum, pt.minimum),
    lambda x, y: x / (1 + pt.abs(y)),
    lambda x, y: pt.switch(pt.abs(y) > 0.9, x, y),
    lambda x, y: x[1:].set(y[0]),
    lambda x, y: pt.concatenate([x[:1], y[1:]]),
    lambda x, y: pt.linalg.solve(x + 50 * np.eye(3), y),
]


def values_of(dtype, rng):
    real, imaginary = rng.normal(size=(2, 6, 3, 3))
    kinds = {"c": real + 1j * imaginary, "b": real > 0, "i": np.round(2 * real), "f": real}
    return kinds[np.dtype(dtype).kind].astype(dtype)


def by_pytensor(inputs, output, points):
    function = pytensor.function(inputs, output, Mode("py", None), on_unused_input="ignore")
    return np.array([function(*row) for row in zip(*points, strict=True)])


def random_graph(seed, steps=6):
    """Return inputs of every type, a few operations on them, and points."""
    rng = np.random.default_rng(seed)
    inputs = [pt.tensor(dtype=dtype, shape=(3, 3)) for dtype in DTYPES]
    points = [values_of(dtype, rng) for dtype in DTYPES]
    pool = [inputs[seed % len(inputs)]]
    for _ in range(10 * steps):
        operands = [pool[-1], [*inputs, *pool][rng.integers(len(inputs) + len(pool))]]
        table, count = (UNARY, 1) if rng.random() < 0.6 else (BINARY, 2)
        try:
            new = table[rng.integers(len(table))](*operands[:count])
            values = by_pytensor(inputs, new, [x[:1] for x in points])
        except (TypeError, NotImplementedError, ValueError, pytensor.scalar.ComplexError):
            continue  # PyTensor has no such operation on these types.
        if values.dtype == new.dtype != "float16":
            pool.append(new)
        if len(pool) > steps:
            break
    return inputs, pool[1:], points


@pytest.mark.filterwarnings("ignore")  # Casts that lose something are part of the test.
@pytest.mark.parametrize(
    ("backend", "seed"),
    [("numpy", seed) for seed in range(30)]
    + [pytest.param("compiled", seed, marks=pytest.mark.slow) for seed in (0, 3, 5)],
)
def test_random_graphs_match_pytensor_with_the_check_off(backend, seed, monkeypatch):
    monkeypatch.setattr(batched, "_check", lambda *arguments: None)
    inputs, outputs, points = random_graph(seed)
    function = BatchedFunction(inputs, outputs, points, backend=backend, stabilize=False)
    assert function.backend != "pointwise"
    for output, result in zip(outputs, function(*points), strict=True):
        expected = by_pytensor(inputs, output, points)
        # Small literals are widened, and with them what they meet.
        assert result.dtype.kind == expected.dtype.kind
        assert result.itemsize >= expected.itemsize
        np.testing.assert_allclose(result, expected, rtol=1e-4, atol=1e-4)


def test_counts_of_booleans_match_numpy():
    x, points = pt.dvector(), np.random.default_rng(0).normal(size=(50, 3))
    flags = [(x[i] > 0).astype("int32") for i in range(3)]
    graph = [pt.add(*flags), pt.add(flags[0]) * (x[1] > 0).astype("int8") - flags[2]]
    total, mixed = BatchedFunction([x], graph, [points])(points)
    signs = (points > 0).astype(int).T
    np.testing.assert_array_equal([total, mixed], [signs.sum(0), signs[0] * signs[1] - signs[2]])


@pytest.mark.parametrize("shape", [(), (3,), (2, 1)])
def test_broadcasting_needs_no_loop_over_points(shape):
    x, points = pt.tensor(shape=shape), np.random.default_rng(0).normal(size=(5, *shape))
    function = BatchedFunction([x], [pt.broadcast_to(x, (2, 3))], [points])
    assert function.is_fast
    expected = [np.broadcast_to(point, (2, 3)) for point in points]
    np.testing.assert_array_equal(function(points)[0], expected)


@pytest.mark.parametrize("broken", ["softplus", "sum", "cholesky", "batch"])
def test_the_check_catches_a_broken_operation(broken, monkeypatch, caplog):
    a = pt.dmatrix("a")
    graph = pt.softplus(pt.linalg.cholesky(a @ a.T + np.eye(3))).sum(axis=0)
    points = np.random.default_rng(0).normal(size=(5, 3, 3))
    assert BatchedFunction([a], [graph], [points]).backend == "numpy"
    if broken == "softplus":
        monkeypatch.setitem(elementwise._SCALAR_RULES, ps.Softplus, lambda x: np.maximum(x, 0))
    elif broken == "sum":
        monkeypatch.setitem(elementwise._REDUCTIONS, ps.Add, np.maximum)
    else:
        wrong = {"cholesky": lambda x: x.mT, "batch": lambda x: x[::-1]}[broken]
        monkeypatch.setattr(linear_algebra, "cholesky", lambda _, x: wrong(np.linalg.cholesky(x)))
    caplog.set_level("DEBUG", "pymc.sysprior")
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        function = BatchedFunction([a], [graph], [points])
    assert function.backend == "pointwise"
    assert "differs from PyTensor's" in caplog.text
    factors = np.linalg.cholesky(points @ points.mT + np.eye(3))
    np.testing.assert_allclose(function(points)[0], np.logaddexp(0, factors).sum(axis=1))


def test_the_modulus_of_complex_roots_keeps_their_imaginary_part():
    with pm.Model():
        a = pm.Normal("a", 0, 0.7, shape=(2, 2))
        sysprior.potential("radius", pt.abs(pt.linalg.eig(a)[0]).max(), upper=1)
        prior = sysprior.sample_prior_predictive(500, **QUIET).prior
    radii = np.abs(np.linalg.eigvals(prior["a"].values)).max(axis=-1)
    np.testing.assert_allclose(prior["radius"], radii)
    assert radii.max() <= 1


@pytest.mark.slow
def test_the_compiled_back_end_gives_the_same_densities_and_gradients():
    model = ar2_model("beta")
    first, second = (Evaluator(model, backend) for backend in ("numpy", "compiled"))
    points = np.random.default_rng(0).normal([0.5, -0.3, 0], 0.5, (200, 3))
    assert {x.backend for x in second.posterior.functions} == {"compiled"}
    np.testing.assert_allclose(second.posterior(points), first.posterior(points), rtol=1e-9)
    gradients = [x.gradient(x.log_graph(model.observed_RVs))(points) for x in (first, second)]
    np.testing.assert_allclose(*gradients, rtol=1e-9)
