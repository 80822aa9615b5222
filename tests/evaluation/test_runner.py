"""The runner of steps against PyTensor, on random graphs; its fallback; and the check on it."""

import operator
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import pymc_sysprior as sysprior
from pymc_sysprior._compat.jit import Compiled, Stack
from pymc_sysprior.evaluation import BatchedFunction, Evaluator, batched
from pymc_sysprior.kernels.op import Kernel
from pymc_sysprior.kernels.runner import elementwise, program, rules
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
    # No model has a complex parameter, so that operand is made of two real ones.
    inputs[2], points[2] = pt.tensor(shape=(3, 3)), points[2].real
    leaves = [*inputs[:2], inputs[2] + 1j * inputs[0].T, *inputs[3:]]
    pool = [leaves[seed % len(inputs)]]
    for _ in range(10 * steps):
        operands = [pool[-1], [*leaves, *pool][rng.integers(len(inputs) + len(pool))]]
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
@pytest.mark.parametrize("seed", range(30))
def test_random_graphs_match_pytensor_with_the_check_off(seed, monkeypatch):
    monkeypatch.setattr(batched.Translation, "_check", lambda *arguments: None)
    monkeypatch.setattr(batched, "stabilized", list)
    inputs, outputs, points = random_graph(seed)
    function = BatchedFunction(inputs, outputs, points)
    assert not any("fault" in x.cause for x in function.program.fallbacks)
    for output, result in zip(outputs, function(*points), strict=True):
        expected = by_pytensor(inputs, output, points)
        # Small literals are widened, and with them what they meet.
        assert result.dtype.kind == expected.dtype.kind
        assert result.itemsize >= expected.itemsize
        np.testing.assert_allclose(result, expected, rtol=1e-4, atol=1e-4)


def positive(x):
    return x @ x.T + np.eye(3)


def unit(x):
    return 0.9 * pt.tanh(x)


SMOOTH = [
    *(pt.abs, pt.neg, pt.square, pt.sin, pt.cos, pt.arctan, pt.erf, pt.erfc, pt.transpose),
    *(pt.sigmoid, pt.softplus, pt.floor, pt.ceil, pt.round, pt.trunc, pt.sign),
    *(lambda x, f=f: f(unit(x)) for f in (pt.exp, pt.expm1, pt.exp2, pt.log1p, pt.tan, pt.erfcx)),
    *(lambda x, f=f: f(unit(x)) for f in (pt.arcsin, pt.arccos, pt.arctanh, pt.erfinv)),
    *(lambda x, f=f: f(1 + unit(x)) for f in (pt.log, pt.log2, pt.log10, pt.sqrt, pt.reciprocal)),
    *(lambda x, f=f: f(1 + unit(x)) for f in (pt.gammaln, pt.erfcinv, pt.psi, pt.sinh)),
    *(lambda x, f=f: x + f(x, axis=0) for f in (pt.sum, pt.prod, pt.mean, pt.logsumexp)),
    *(lambda x, f=f: f(x, axis=1) for f in (pt.special.softmax, pt.special.log_softmax)),
    lambda x: pt.log1mexp(unit(x) - 1),
    lambda x: x.cumsum(axis=1) + unit(x).cumprod(axis=0),
    lambda x: x[::-1, [2, 0, 0]],
    lambda x: x[[0, 0, 2]].inc(x.T),
    lambda x: x * (x + np.arange(9).reshape(3, 3) / 7).max(axis=0),
    lambda x: x[:, (x + np.arange(3) / 7).argmax(axis=1) - 3],
    lambda x: x / pt.linalg.det(positive(x)),
    lambda x: pt.linalg.cholesky(positive(x)),
    lambda x: pt.linalg.inv(positive(x)),
]
SMOOTH_PAIRS = [
    *(operator.add, operator.sub, operator.mul, operator.matmul),
    lambda x, y: pt.arctan2(x, 1 + y**2),
    lambda x, y: pt.maximum(x, y + 0.123) * pt.minimum(x, y - 0.123),
    lambda x, y: x / (1 + pt.abs(y)),
    lambda x, y: (1 + unit(x)) ** unit(y),
    lambda x, y: pt.switch(pt.abs(y) > 0.9, x, y).clip(y - 1.234, 0.77),
    lambda x, y: x[1:].set(y[0]),
    lambda x, y: pt.concatenate([x[:1], y[1:]]),
    lambda x, y: pt.linalg.solve(positive(x) + unit(y) / 5, y),
    lambda x, y: pt.linalg.solve_triangular(pt.tril(positive(x)), y, lower=True),
]


@pytest.mark.parametrize("first", range(len(SMOOTH) + len(SMOOTH_PAIRS)))
def test_gradients_of_random_graphs_match_pytensors(first):
    """Each operation comes first in one graph, and is followed by three random ones."""
    rng, table = np.random.default_rng(first), SMOOTH + SMOOTH_PAIRS
    x = pt.tensor(shape=(2, 3, 3))
    pool = [x[1], x[0]]
    for choice in (first, *rng.integers(len(table), size=3)):
        operands = [pool[-1], pool[rng.integers(len(pool) - 1)]][: 1 + (choice >= len(SMOOTH))]
        pool.append(pt.sin(table[choice](*operands)))
    cost = sum((y * rng.normal(size=(3, 3))).sum() for y in pool[2:])
    points = rng.normal(size=(4, 2, 3, 3))
    program = BatchedFunction([x], [cost], [points]).program
    assert {x.cause for x in program.fallbacks} <= {"Psi", "Sinh", "Det"}
    values, gradients = program.with_gradient(points.reshape(4, -1))
    both = pt.concatenate([cost[None], pt.grad(cost, x).ravel()])
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        expected = by_pytensor([x], both, [points])
    np.testing.assert_allclose(np.c_[values, gradients], expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_array_equal(program.at_one_point(points[1].ravel())[1], gradients[1])


def test_a_branch_that_is_not_taken_leaves_the_gradient_finite():
    x, points = pt.dscalar(), np.array([[-1.0], [4.0]])
    graph = pt.switch(x > 0, pt.sqrt(x) + pt.psi(pt.sqrt(x)) * 0, 3 * x)
    program = BatchedFunction([x], [graph], [points[:, 0]]).program
    np.testing.assert_array_equal(program.with_gradient(points)[1], [[3], [0.25]])


@Compiled
def _cubes(x: Stack, out: Stack) -> None:
    for m in range(x.shape[0]):
        for j in range(x.shape[2]):
            out[m, 0, j] = x[m, 0, j] ** 3


@Compiled
def _cubes_adjoint(x: Stack, out: Stack, out_bar: Stack, x_bar: Stack) -> None:
    for m in range(x.shape[0]):
        for j in range(x.shape[2]):
            x_bar[m, 0, j] += 3 * x[m, 0, j] ** 2 * out_bar[m, 0, j]


@Compiled
def _cubes_joint(x: Stack, out_bar: Stack, out: Stack, x_bar: Stack) -> None:
    _cubes(x, out)
    _cubes_adjoint(x, out, out_bar, x_bar)


@pytest.mark.parametrize("weights", [[1, 1], [1, 0], [0, 0], [2, -3]])
def test_a_joint_kernel_has_the_right_gradient_whatever_its_terms_are_weighted_by(weights):
    x, points = pt.tensor(shape=(3, 1, 2)), np.random.default_rng(0).normal(size=(5, 3, 1, 2))
    cubes = Kernel(_cubes, _cubes_adjoint, _cubes_joint)(x, shape=(1, 2))
    program = BatchedFunction([x], [(cubes * np.array(weights)).sum()], [points]).program
    values, gradients = program.with_gradient(points.reshape(5, -1))
    np.testing.assert_allclose(values, (points**3 * weights).sum(axis=(1, 2, 3)))
    np.testing.assert_allclose(gradients, (3 * points**2 * weights).reshape(5, -1))


def test_an_index_out_of_bounds_is_an_error_and_no_nan():
    i = pt.lscalar()
    function = BatchedFunction([i], [pt.constant([1.0, 2, 4])[i]], [np.array([0, 1])])
    np.testing.assert_array_equal(function(np.array([2, -3]))[0], [4, 1])
    with pytest.raises(IndexError, match="out of bounds"):
        function(np.array([0, 3]))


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


@pytest.mark.parametrize("broken", ["softplus", "sum", "cholesky"])
def test_the_check_catches_a_broken_operation(broken, monkeypatch):
    a = pt.dmatrix("a")
    graph = pt.softplus(pt.linalg.cholesky(positive(a))).sum(axis=0)
    points = np.random.default_rng(0).normal(size=(5, 3, 3))
    assert BatchedFunction([a], [graph], [points]).program.fallbacks == []
    if broken == "softplus":
        monkeypatch.setitem(elementwise._NUMERIC, "Softplus", lambda tape, x: x * (x > 0))
    else:
        wrong = {"sum": lambda tape, node, x: x[0], "cholesky": lambda tape, node, x: x}
        monkeypatch.setitem(rules.RULES, broken.capitalize(), wrong[broken])
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        function = BatchedFunction([a], [graph], [points])
        [results] = function(points)
    assert "differ from PyTensor's" in function.program.fallbacks[0].cause
    factors = np.linalg.cholesky(points @ points.mT + np.eye(3))
    np.testing.assert_allclose(results, np.logaddexp(0, factors).sum(axis=1))


def test_a_slow_fallback_is_reported_once_with_its_operation(caplog):
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pm.Normal("y", pt.sort(x), observed=[-1.0, 0, 2])
    evaluator = Evaluator(model)
    value, gradient = evaluator.density.bind()(point := np.array([0.5, -0.2, 1.0]))
    assert value == pytest.approx(evaluator.posterior(point))
    np.testing.assert_allclose(gradient, [0, -1, 2] - 2 * point)
    [record] = [x for x in caplog.records if x.levelname == "WARNING"]
    assert "SortOp" in record.getMessage()
    assert "one point at a time" in record.getMessage()


def test_a_function_without_a_gradient_leaves_the_model_without_a_density():
    with pm.Model() as model:
        sysprior.potential("top", sysprior.blackbox(np.max, pm.Normal("x", shape=2)), upper=1)
    assert Evaluator(model).density is None


def test_a_density_is_bound_to_the_present_data_and_serves_threads():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=pm.Data("data", [1.0]))
        density = Evaluator(model).density
        before = density.bind()
        pm.set_data({"data": [1.0, 2.0, 3.0]})
    after = pickle.loads(pickle.dumps(density.bind()))
    points = np.linspace(-1, 1, 2000)[:, None]
    with ThreadPoolExecutor(4) as pool:
        slopes = [[x[1] for x in pool.map(f, points)] for f in (before, after)]
    np.testing.assert_allclose(slopes, [1 - 2 * points, 6 - 4 * points], atol=1e-12)


def test_the_modulus_of_complex_roots_keeps_their_imaginary_part():
    with pm.Model():
        a = pm.Normal("a", 0, 0.7, shape=(2, 2))
        sysprior.potential("radius", pt.abs(pt.linalg.eig(a)[0]).max(), upper=1)
        prior = sysprior.sample_prior_predictive(500, **QUIET).prior
    radii = np.abs(np.linalg.eigvals(prior["a"].values)).max(axis=-1)
    np.testing.assert_allclose(prior["radius"], radii)
    assert radii.max() <= 1


def test_both_released_back_ends_give_the_same_draws():
    runs = [
        sysprior.sample_smc(200, chains=1, model=ar2_model("beta"), backend=x, **QUIET)
        for x in ("numpy", "compiled")
    ]
    np.testing.assert_array_equal(*(x.posterior["phi"] for x in runs))


def test_memory_is_kept_from_one_thread_to_the_next(monkeypatch):
    """nutpie calls each gradient from what Python sees as a new thread."""
    with pm.Model() as model:
        pm.Normal("x", 1, 2, shape=3)
    density, made, values = Evaluator(model).density.bind(), [], []
    memory = program._Memory
    monkeypatch.setattr(program, "_Memory", lambda *given: made.append(1) or memory(*given))
    for x in range(4):
        thread = threading.Thread(target=lambda x=x: values.append(density(np.full(3, x + 0.0))))
        thread.start()
        thread.join()
    assert len(made) == 1
    np.testing.assert_allclose([gradient[0] for _, gradient in values], [0.25, 0, -0.25, -0.5])
