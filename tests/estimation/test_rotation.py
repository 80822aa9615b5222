"""`rotate`: the uniform rotation, the statistics of its result, and zeros with their weights."""

import numpy as np
import pymc as pm
import pytest
import scipy.linalg
import scipy.stats

import pymc_sysprior as sysprior
from pymc_sysprior.estimation.rotation import relabel
from pymc_sysprior.evaluation import Evaluator
from tests.estimation.svars import COEFS, IMPACT, NAMES, NIW, haar, regression, simulated, weighted
from tests.statistics.catalogue import STATISTICS
from tests.tools import QUIET, assert_mean, assert_moments, snapshot, standard_error

LAGS = np.array([COEFS, -0.2 * COEFS.T])
ZEROS = [("output", "b"), ("prices", "a", 2), ("rate", "b", "long_run")]


def fixed():
    return sysprior.VAR(LAGS, IMPACT, variables=NAMES)


def at_random(model, graphs, count):
    evaluator = Evaluator(model)
    points = np.random.default_rng(0).standard_normal((count, evaluator.layout.size))
    return evaluator.evaluate(graphs, points)


def zero_responses(lags, impact):
    """The responses in `ZEROS`, for the shocks a and b."""
    second = (lags[0] @ lags[0] + lags[1]) @ impact
    total = np.linalg.solve(np.eye(3) - lags.sum(axis=0), impact)
    return np.stack([impact[..., 0, 1], second[..., 1, 0], total[..., 2, 1]], axis=-1)


def test_the_rotation_is_uniform():
    with pm.Model() as model:
        sysprior.rotate("q", fixed(), shocks=["a"])
    q, impact = at_random(model, [model["q"], model["q_impact"]], 5000)
    np.testing.assert_allclose(q @ q.swapaxes(1, 2), np.tile(np.eye(3), (5000, 1, 1)), atol=1e-12)
    np.testing.assert_allclose(impact, IMPACT @ q[..., :1], atol=1e-12)
    # In three dimensions each entry is uniform.
    assert min(scipy.stats.kstest(x, "uniform", (-1, 2)).pvalue for x in q.reshape(-1, 9).T) > 1e-5
    assert_mean(np.linalg.det(q)[None], 0)


def test_statistics_show_the_named_shocks_and_count_all():
    data = simulated(8)
    statistics = STATISTICS | {
        "shocks": lambda system: sysprior.structural_shocks(system, data),
        "likelihood": lambda system: sysprior.log_likelihood(system, data),
        "forecast": lambda system: sysprior.forecast(system, data, 2, conditions={"rate": [1.0]}),
        "scenario": lambda system: sysprior.scenario(system, 2, shocks={"b": [1.0]}),
        "on_impact": lambda system: sysprior.impulse_response(system, 0),
    }
    by_shock = "gain phase impulse_response fevd long_run_response peak_response half_life"
    by_shock += " shock_contributions shocks on_impact"
    with pm.Model() as model:
        rotated = sysprior.rotate("q", fixed(), shocks=["a", "b"])
    whole = sysprior.VAR(LAGS, IMPACT @ model["q"], variables=NAMES, shocks=["a", "b", "c"])
    values = at_random(model, [f(x) for f in statistics.values() for x in (rotated, whole)], 1)
    assert rotated.shocks == ("a", "b")
    for name, own, expected in zip(statistics, values[::2], values[1::2], strict=True):
        expected = expected[..., :2] if name in by_shock.split() else expected
        assert own.shape == expected.shape, name
        np.testing.assert_allclose(own, expected, atol=1e-9, err_msg=name)


def test_a_state_space_keeps_its_likelihood_and_takes_zeros():
    system = sysprior.StateSpace(COEFS, IMPACT, [[1, 1, 0], [0, 1, 1.0]], obs_cov=np.eye(2))
    with pm.Model() as model:
        rotated = sysprior.rotate("q", system, shocks="a", zeros=[("y0", "a", [0, "long_run"])])
    data = simulated(8, 2).values
    graphs = [sysprior.log_likelihood(x, data) for x in (rotated, system)]
    graphs += [model["q_impact"][0], sysprior.long_run_response(rotated)[0]]
    own, expected, *zeros = at_random(model, graphs, 2)
    np.testing.assert_allclose(own, expected)
    np.testing.assert_allclose(zeros, 0, atol=1e-12)


@pytest.mark.parametrize("exactly", [True, False])
def test_relabelling_keeps_the_normals_standard(exactly):
    rng = np.random.default_rng(0)
    normals = relabel(rng.standard_normal((20_000, 3, 4)), rng, exactly=exactly).reshape(-1, 12)
    # The entries of a sample covariance have a standard error of at most √(2/n).
    np.testing.assert_allclose(np.cov(normals.T), np.eye(12), atol=4.5 * np.sqrt(2 / 20_000))
    assert_moments(np.sum(normals[:, :4] * normals[:, 8:], axis=1)[None], 0, 2)


def test_the_weights_average_to_the_density_of_the_responses_at_zero():
    with pm.Model() as model:
        sysprior.rotate("q", fixed(), shocks=["a", "b"], zeros=ZEROS)
    q, logs = at_random(model, [model["q"], model["q_log_weight"]], 2000)
    np.testing.assert_allclose(zero_responses(LAGS, IMPACT @ q), 0, atol=1e-12)
    np.testing.assert_allclose(q[0] @ q[0].T, np.eye(3), atol=1e-12)
    # The responses are linear in Q. A width of 0.1 of their range biases the density by about 2%.
    rows = np.array([zero_responses(LAGS, IMPACT @ np.outer(e, [1, 1, 1])) for e in np.eye(3)])
    uniform = haar(400_000, 3, np.random.default_rng(1))
    responses = np.einsum("kz,mkz->mz", rows, uniform[:, :, [1, 0, 1]])
    tight = scipy.stats.norm.pdf(responses, scale=0.1 * np.linalg.norm(rows, axis=0)).prod(axis=1)
    error = np.hypot(standard_error(tight[None]), np.exp(logs).std() / np.sqrt(2000))
    assert abs(np.exp(logs).mean() - tight.mean()) < 4.5 * error + 0.02 * tight.mean()
    assert error < 0.04 * tight.mean()


def test_the_structural_volume_is_that_of_finite_differences():
    found = []
    for volume in ("responses", "structural"):
        with pm.Model() as model:
            sysprior.rotate("q", fixed(), shocks=["a", "b"], zeros=ZEROS, volume=volume)
        found.append(at_random(model, [model["q"], model["q_log_weight"]], 1))
    inverse = np.linalg.inv(IMPACT @ found[0][0][0])
    structural = np.array([inverse, *(inverse @ LAGS)])

    def zeros(a):
        return zero_responses(np.linalg.solve(a[0], a[1:]), np.linalg.inv(a[0]))

    steps = 1e-6 * np.eye(27).reshape(27, 3, 3, 3)
    jacobian = np.array([zeros(structural + x) - zeros(structural - x) for x in steps]) / 2e-6
    expected = np.linalg.slogdet(jacobian.T @ jacobian)[1] / 2
    assert (found[1][1] - found[0][1]).item() == pytest.approx(expected, abs=1e-6)


def test_a_zero_is_the_limit_of_a_tight_normal():
    data, rng = simulated(14), np.random.default_rng(0)
    with pm.Model():
        var = sysprior.bvar("var", data, 1, prior="flat")
        svar = sysprior.rotate("q", var, shocks="a", zeros=[("prices", "a", 1)])
        responses = sysprior.impulse_response(svar, 1, shock="a")
        sysprior.potential("up", responses[0, 2], lower=0)
        pm.Deterministic("size", (sysprior.impulse_response(var, 1)[1, 1] ** 2).sum() ** 0.5)
        draws = sysprior.sample_smc(**QUIET).posterior
    b, factors = NIW.after_flat(*regression(data, 1)).draw(200_000, rng)
    q = rng.standard_normal((200_000, 3))
    q /= np.linalg.norm(q, axis=1, keepdims=True)
    row, rate = np.einsum("mi,mij->mj", b[:, :3, 1], factors), np.sum(factors[:, 2] * q, axis=1)
    weights = scipy.stats.norm.pdf(np.sum(row * q, axis=1), scale=0.01) * (rate > 0)
    size = np.linalg.norm(row, axis=1)
    for name, values in {"up": rate, "size": size}.items():
        mean, error = weighted(values, weights)
        assert_mean(draws[name], mean, 4.5 * error, least=2000)
    # Without the weights, the size would keep its mean.
    assert size.mean() - mean > 3 * 4.5 * error


def test_the_gradient_of_zeros_and_their_weight():
    with pm.Model() as model:
        var = sysprior.bvar("var", simulated(), 2)
        svar = sysprior.rotate("q", var, shocks=["a", "b"], zeros=ZEROS[:2], volume="structural")
    evaluator = Evaluator(model)
    graph = model["q_weight"] + svar.impact[1, 2]
    point = evaluator.start + np.random.default_rng(0).normal(0, 0.1, evaluator.layout.size)
    steps = 1e-6 * np.eye(len(point))
    [values] = evaluator.evaluate([graph], point + np.array([steps, -steps]))
    gradient = evaluator.gradient(graph)(point[None])[0]
    np.testing.assert_allclose(gradient, (values[0] - values[1]) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zeros": [(NAMES, "a")]}, "'a' has 3 zeros, and can take at most 2"),
        ({"zeros": [(NAMES[:2], ["a", "b"])]}, "'b' has 2 zeros, and can take at most 1"),
        ({"zeros": [("a", "output")]}, r"Unknown variable 'a'.*\(variable, shock\)"),
        ({"zeros": [("output", "a", "later")]}, "'long_run'"),
        ({"zeros": ("output", "a")}, "is a list of"),
        ({"shocks": list("abcd")}, "between 1 and 3"),
        ({"shocks": 2}, "list of names"),
        ({"volume": "structural"}, "weighs the `zeros`"),
        ({"system": sysprior.AR([0.5])}, "VAR or a StateSpace"),
        ({"system": sysprior.VAR(np.zeros((2, 1, 3, 3)))}, "not a batch"),
        ({"system": sysprior.VAR([np.eye(3) / 2]), "zeros": [(0, "a", [0, 1])]}, "not independent"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model(options, message):
    with pm.Model() as model:
        before = snapshot(model)
        with pytest.raises((TypeError, ValueError), match=message):
            sysprior.rotate("q", **({"system": fixed(), "shocks": ["a", "b"]} | options))
    assert snapshot(model) == before


def test_the_structural_weight_is_that_of_arias_rubio_ramirez_and_waggoner():
    """Their weight is |det A₀|^−(2n + m + 1) over a volume element, by finite differences."""
    zeros, differences = [("output", "a"), ("rate", "a", 1), ("prices", "b")], []
    fixed_rows = np.random.default_rng(0).standard_normal((2, 3, 3))

    def reduced(x):
        a0, lagged = x.reshape(2, 3, 3)
        coefs, impact = np.linalg.solve(a0, lagged), np.linalg.inv(a0)
        factor = np.linalg.cholesky(impact @ impact.T)
        q, rows = (
            np.linalg.solve(factor, impact),
            [[factor[0], (coefs @ factor)[2]], [factor[1]], []],
        )
        parts = [coefs.ravel(), (impact @ impact.T).ravel()]
        for j in range(2):
            known = np.array([*q.T[:j], *rows[j]])
            basis, triangle = np.linalg.qr(np.vstack([known, fixed_rows[j]])[:3].T)
            parts.append((basis * np.sign(np.diag(triangle)))[:, len(known) :].T @ q[:, j])
        return np.concatenate(parts), np.array([impact[0, 0], (coefs @ impact)[2, 0], impact[1, 1]])

    with pm.Model() as model:
        coefs, cov = pm.Normal("coefs", shape=(1, 3, 3)), pm.Normal("root", shape=(3, 3))
        var = sysprior.VAR(coefs, cov=cov @ cov.T + np.eye(3), variables=NAMES)
        svar = sysprior.rotate("q", var, shocks=["a", "b"], zeros=zeros, volume="structural")
    for lags, impact, own in zip(
        *at_random(model, [coefs, svar.impact, model["q_log_weight"]], 4), strict=True
    ):
        a0 = np.linalg.inv(impact)
        x = np.concatenate([a0, a0 @ lags[0]]).ravel()
        pairs = [(reduced(x + step), reduced(x - step)) for step in 1e-6 * np.eye(18)]
        whole, of_zeros = (np.array([a[i] - b[i] for a, b in pairs]).T / 2e-6 for i in range(2))
        along = whole @ scipy.linalg.null_space(of_zeros)
        theirs = -10 * np.linalg.slogdet(a0)[1] - np.linalg.slogdet(along.T @ along)[1] / 2
        differences.append(own - theirs)
    assert np.ptp(differences) < 1e-5
