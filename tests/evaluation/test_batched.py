"""The population's log densities against PyMC's own, one point at a time."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan.utils import until
from scipy import special, stats

from pymc_sysprior.evaluation import BatchedFunction, Evaluator
from tests.tools import PYTHON, compiled

DATA = np.random.default_rng(0).normal(size=(12, 3))


def multivariate():
    mu = pm.MvNormal("mu", np.zeros(3), np.eye(3) + 1)
    chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.HalfNormal.dist(1))
    pm.MvNormal("y", DATA[::-1] @ pt.outer(mu, mu), chol=chol, observed=DATA)
    pm.MvStudentT("z", nu=4, mu=mu, scale=chol @ chol.T, observed=DATA)


def mixture():
    weights = pm.Dirichlet("weights", np.ones(3))
    ordered = pm.distributions.transforms.ordered
    means = pm.Normal("means", shape=3, transform=ordered, initval=[-1.0, 0, 1])
    pm.NormalMixture("y", weights, means, 1, observed=DATA[:, 0])
    pm.Normal("z", means[pm.Categorical("k", weights, shape=12)], observed=DATA[:, 1])
    pm.OrderedLogistic(
        "o", DATA[:, 2], cutpoints=means, observed=np.arange(12) % 4, compute_p=False
    )


def limited():
    beta, top = pm.ZeroSumNormal("beta", shape=3), pm.Gamma("top", 2, 1)
    scale = pm.Uniform("scale", 0, top)
    pm.Censored("y", pm.Normal.dist(DATA @ beta, scale), 0, None, observed=DATA[:, 0].clip(0))
    pm.Bernoulli("b", logit_p=40 * DATA @ beta, observed=DATA[:, 1] > 0)
    pm.NegativeBinomial("n", mu=pt.exp(beta[np.arange(12) % 3]), alpha=top, observed=np.arange(12))
    pm.AR("a", rho=beta[:2], init_dist=pm.Normal.dist(), observed=DATA[:, 2])


@pytest.mark.parametrize("build", [multivariate, mixture, limited])
def test_log_terms_match_pymc(build):
    with pm.Model() as model:
        build()
    space, rng = Evaluator(model), np.random.default_rng(1)
    noise = rng.normal(0, 0.3, (5, len(space.start)))
    points = np.where(space.layout.discrete, rng.integers(3, size=noise.shape), space.start + noise)
    function = pickle.loads(cloudpickle.dumps(space.function(model.logp(sum=False))))
    assert function.function.is_fast
    mode = PYTHON.including("canonicalize", "stabilize")
    with pytensor.config.change_flags(cxx=""):
        single = model.compile_fn(model.logp(sum=False), mode=mode)
    for row, values in enumerate(zip(*space.layout.split(points), strict=True)):
        point = {
            x.name: np.array(v, x.dtype) for x, v in zip(model.value_vars, values, strict=True)
        }
        for result, expected in zip(function(points), single(point), strict=True):
            np.testing.assert_allclose(result[row], expected, rtol=1e-6)
    np.testing.assert_allclose(space.points(space.values(points)), points, atol=1e-9)


def positive(a):
    return a @ a.T + np.eye(3)


def upper(a):
    return np.triu(a) + 3 * np.eye(3)


GRAPHS = [
    (
        lambda a: pt.linalg.cholesky(positive(a), lower=False),
        lambda a: np.linalg.cholesky(positive(a)).T,
    ),
    (lambda a: pt.linalg.solve(a, DATA[0], b_ndim=1), lambda a: np.linalg.solve(a, DATA[0])),
    (
        lambda a: pt.linalg.solve(positive(a), a, assume_a="pos"),
        lambda a: np.linalg.solve(positive(a), a),
    ),
    (lambda a: pt.linalg.solve(a + a.T, a, assume_a="sym"), lambda a: np.linalg.solve(a + a.T, a)),
    (
        lambda a: pt.linalg.solve_triangular(a + 3 * np.eye(3), a),
        lambda a: np.linalg.solve(upper(a), a),
    ),
    (
        lambda a: pt.linalg.cho_solve((a + 3 * np.eye(3), False), a),
        lambda a: np.linalg.solve(upper(a).T @ upper(a), a),
    ),
    (lambda a: pt.concatenate([a, DATA[:3]], axis=1), lambda a: np.hstack([a, DATA[:3]])),
    (pt.linalg.inv, np.linalg.inv),
    (pt.linalg.det, np.linalg.det),
    (lambda a: pt.linalg.kron(a, a), lambda a: np.kron(a, a)),
    (lambda a: pt.einsum("ij,kj->ik", a, a), lambda a: a @ a.T),
    (lambda a: pt.diag(a[0]) + pt.diag(a), lambda a: np.diag(a[0]) + np.diag(a)),
    (lambda a: pt.zeros(2)[[0, 0, 1]].inc(a[0]), lambda a: np.array([a[0, 0] + a[0, 1], a[0, 2]])),
    (lambda a: a[:, 1:].set(a[0, 0]), lambda a: np.where([0, 1, 1], a[0, 0], a)),
    (lambda a: a[pt.argmax(a[0])], lambda a: a[np.argmax(a[0])]),
    (lambda a: a[:, pt.argsort(a[0])], lambda a: a[:, np.argsort(a[0])]),
    (lambda a: pt.logsumexp(1000 * a, axis=1), lambda a: special.logsumexp(1000 * a, axis=1)),
    (lambda a: pt.log(pt.sigmoid(1000 * a)), lambda a: special.log_expit(1000 * a)),
    (lambda a: pt.log1mexp(-(a**2)), lambda a: np.log(-np.expm1(-(a**2)))),
    (lambda a: a.clip(-0.5, a[0] ** 2).max(axis=0), lambda a: a.clip(-0.5, a[0] ** 2).max(axis=0)),
    (lambda a: (a > 0).sum() / a.shape[0], lambda a: (a > 0).sum() / 3),
    (lambda a: pytensor.ifelse(a[0, 0] > 0, a, -a), lambda a: a * np.sign(a[0, 0])),
]


def population(graph, points):
    a = pt.dmatrix("a")
    return BatchedFunction([a], [graph(a)], [points[:3]])


@pytest.mark.parametrize(("graph", "reference"), GRAPHS)
def test_operations_match_numpy(graph, reference):
    points = np.random.default_rng(2).normal(size=(20, 3, 3))
    function = population(graph, points)
    function.program.lanes = 7
    assert {x.cause for x in function.program.fallbacks} <= {"Det", "ArgSortOp"}
    np.testing.assert_allclose(function(points)[0], [reference(a) for a in points], 1e-9, 1e-12)


@pytest.mark.parametrize("graph", [pt.linalg.cholesky, pt.linalg.inv])
def test_one_bad_matrix_spoils_no_other(graph):
    points = np.array([positive(a) for a in np.random.default_rng(3).normal(size=(5, 3, 3))])
    function = population(graph, points)
    [expected] = function(points)
    points[3], expected[3] = 0, np.nan
    np.testing.assert_allclose(function(points)[0], expected)


def filtered_model():
    """A recursion with two lags, a sequence, a parameter and an output that is not fed back."""
    with pm.Model() as model:
        phi = pm.Normal("phi", shape=2)

        def step(y, older, old, total, phi):
            new = phi[0] * old + phi[1] * older + y
            return new, total + new, pt.log(pt.sigmoid(new))

        start = {"initial": pt.zeros(2), "taps": [-2, -1]}
        _, totals, logs = pytensor.scan(
            step, [DATA[:, 0]], [start, np.float64(0), None], [phi], return_updates=False
        )
        pm.Potential("fit", logs.sum() - totals[-1] ** 2)
    return model


def filtered_by_hand(phi):
    path = [0.0, 0.0]
    for y in DATA[:, 0]:
        path.append(phi[0] * path[-1] + phi[1] * path[-2] + y)
    return special.log_expit(path[2:]).sum() - sum(path) ** 2


def test_scan_and_its_gradient_run_for_the_whole_population():
    model = filtered_model()
    space = Evaluator(model)
    total = space.log_graph(model.potentials)
    function = space.function([total, pytensor.grad(total, model.value_vars[0])])
    assert function.function.program.fallbacks == []
    points = np.random.default_rng(4).normal(0, 0.4, (6, 2))
    values, gradients = function(points)
    np.testing.assert_allclose(values, [filtered_by_hand(phi) for phi in points])
    steps = 1e-6 * np.eye(2)
    differences = [
        [filtered_by_hand(x + h) - filtered_by_hand(x - h) for h in steps] for x in points
    ]
    np.testing.assert_allclose(gradients, np.array(differences) / 2e-6, rtol=1e-6)
    np.testing.assert_allclose(space.gradient(total)(points), gradients)


@pytest.mark.slow
def test_a_loop_of_unknown_length_is_left_to_pytensor():
    with pm.Model() as model:
        x = pm.HalfNormal("x")
        doubled = pytensor.scan(
            lambda v: (2 * v, until(2 * v > 10)), outputs_info=[x], n_steps=99, return_updates=False
        )
        pm.Normal("y", doubled[-1], observed=12.0)
    function = cloudpickle.loads(
        cloudpickle.dumps(Evaluator(model).log_density(model.observed_RVs))
    )
    assert [x.cause for x in function.functions[0].program.fallbacks] == ["Scan"]
    np.testing.assert_allclose(function(np.log([[3.0], [1.0]])), stats.norm.logpdf([0, 4]))


def test_shapes_that_depend_on_the_values():
    points = np.random.default_rng(5).normal(size=(30, 3, 3))
    points[:3] = np.abs(points[:3])
    [result] = population(lambda a: a[a > 0].mean(), points)(points)
    np.testing.assert_allclose(result, [a[a > 0].mean() for a in points])


def test_invalid_parameters_give_minus_infinity_for_that_point_alone():
    with pm.Model(check_bounds=False) as model:
        pm.Normal("y", 0, pm.Normal("sd", 1), observed=[0.5])
    values = Evaluator(model).log_density(model.observed_RVs)(np.array([[1.0], [-1.0]]))
    np.testing.assert_allclose(values, [compiled(model, model.datalogp)({"sd": 1.0}), -np.inf])


def test_chunks_shrink_as_the_likelihood_grows():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=np.zeros(200_000))
    function = Evaluator(model).log_density(model.observed_RVs)
    assert function.functions[0].chunk * 200_000 <= 2**22
    mu = np.linspace(0, 1, 50)
    np.testing.assert_allclose(function(mu[:, None]), 200_000 * stats.norm.logpdf(mu))


@pytest.mark.parametrize("count", [31, 32, 47])
def test_a_sum_or_a_product_of_many_terms_stays_batched(count):
    x, points = pt.dvector(), np.random.default_rng(1).uniform(0.5, 1.5, (3, count))
    terms = [x[i] for i in range(count)]
    function = BatchedFunction([x], [pt.add(*terms), pt.mul(*terms)], [points])
    assert function.program.fallbacks == []
    np.testing.assert_allclose(function(points), [points.sum(axis=1), points.prod(axis=1)])


@pytest.mark.parametrize("share", [0, 0.2, 0.9, 1])
def test_a_guarded_formula_gives_the_same_at_any_share_of_points_that_pass(share):
    def formula(x, y, xp, where):
        common, inner = xp.cos(x), y
        for i in range(8):
            inner = xp.sin(inner * x) + i
        outer = where(y > 0.3, inner, x)
        for i in range(8):
            outer = xp.sqrt(abs(outer) + common + 1 + i)
        return where(x < share, outer, y), common

    x, y = pt.dscalars("x", "y")
    values = np.random.default_rng(0).random((2, 500))
    function = BatchedFunction([x, y], formula(x, y, pt, pt.switch), list(values[:, :3]))
    function = pickle.loads(cloudpickle.dumps(function))
    assert function.program.fallbacks == []
    for points in (values, values[:, :1]):
        np.testing.assert_allclose(function(*points), formula(*points, np, np.where), rtol=1e-12)


def test_a_random_graph_is_refused():
    x = pt.dscalar()
    with pytest.raises(NotImplementedError, match="itself random"):
        BatchedFunction([x], [pm.Normal.dist(x)], [np.zeros(2)])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda x: pt.log(1 + pt.exp(x[0])), 800),
        (lambda x: pt.log(pt.sigmoid(-x)[0]), -800),
        (lambda x: pt.log(pt.exp(x).sum()), 800 + np.log(2)),
        (lambda x: pt.logaddexp(x[0], x[1]), 800 + np.log(2)),
        (lambda x: pt.log(pt.special.softmax(x * [1, -1], axis=0))[1], -1600),
        (lambda x: (pt.exp(x) * pt.sigmoid(-x)).sum(), 2),
        (lambda x: pt.log(1 - pt.sigmoid(x[0])), -800),
        (lambda x: pt.log(1 - 1 / (1 + pt.exp(-x[0]))), -800),
        (lambda x: pt.exp(x[0]) / (1 + pt.exp(x[0])), 1),
        (lambda x: pt.log(sum(pt.exp(x[0] - k) for k in range(50))), 800 - np.log(1 - 1 / np.e)),
        (lambda x: pt.log(1 + pt.exp(3 * pt.log(1 + pt.exp(x[0])))), 2400),
        (lambda x: 1e20 * (pt.exp(1e-20 * x[0]) - 1), 800),
        (lambda x: pt.log(pt.erfc(x[0] / 10)), np.log(special.erfcx(80)) - 6400),
        (lambda x: pt.log(1 - pt.erf(x[0] / 10)), np.log(special.erfcx(80)) - 6400),
        (lambda x: pm.logp(pm.Bernoulli.dist(logit_p=x[0]), 0), -800),
        (lambda x: pm.logp(pm.Poisson.dist(pt.exp(-x[0] / 2)), 2), -800 - np.log(2)),
        (lambda x: pm.logp(pm.Categorical.dist(logit_p=x * [1, -1]), 1), -1600),
    ],
)
def test_what_overflows_is_followed_to_the_formula_that_tames_it(formula, expected):
    x = pt.dvector()
    [result] = BatchedFunction([x], [formula(x)], [np.ones((2, 2))])(np.full((1, 2), 800.0))
    assert result == pytest.approx([expected])


def test_equal_expressions_share_their_steps_and_the_two_zeros_do_not():
    x = pt.dscalar()
    graphs = [pt.arctan2(np.float64(y), x) + 1 for y in (0.0, 0.0, -0.0)]
    function = BatchedFunction([x], graphs, [np.ones(2)])
    assert function.program.outputs[0] == function.program.outputs[1]
    assert np.ravel(function(np.array([-1.0]))).tolist() == [1 + np.pi, 1 + np.pi, 1 - np.pi]


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_model_with_named_dimensions_needs_no_fallback():
    import pymc.dims as pmd

    with pm.Model(coords={"k": range(3)}) as model:
        pmd.Normal("x", pmd.HalfNormal("scale"), dims="k")
    evaluator = Evaluator(model)
    expected = stats.halfnorm.logpdf(1) + stats.norm.logpdf([0, 1, 2], 1).sum()
    assert evaluator.marginal(np.array([0.0, 0, 1, 2])) == pytest.approx(expected)
    assert evaluator.fallbacks == []
