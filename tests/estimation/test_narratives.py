"""`narrative` against brute-force simulation of the shocks."""

import numpy as np
import pymc as pm
import pytest
import scipy.integrate
import scipy.special

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from tests.estimation.svars import COEFS, IMPACT, NAMES, NIW, haar, regression, simulated, weighted
from tests.tools import QUIET, assert_mean, snapshot

DATA = simulated(20)
BOTH = slice("1977Q1", "1977Q2")


def rotated():
    var = sysprior.VAR([COEFS], IMPACT, intercept=np.full(3, 0.3), variables=NAMES)
    return sysprior.rotate("q", var, shocks=["a", "b"])


def sizes(impact, shocks, variable, dates):
    """Absolute contributions at the last of some dates, of shocks ``(..., date, shock)``."""
    effects = [(np.linalg.matrix_power(COEFS, dates[-1] - t) @ impact)[variable] for t in dates]
    return np.abs(np.sum(effects * shocks[..., dates, :], axis=-2))


# The statements, and whether they hold given the contributions and the shocks of 1977Q1 and Q2.
CASES = {
    "largest": (
        [{"variable": "rate", "sign": 1}],
        lambda h, e: (h(2, [0]).argmax(-1) == 0) & (e[..., 0, 0] > 0),
    ),
    "overwhelming over two dates": (
        [{"variable": "prices", "contribution": "overwhelming", "date": BOTH}],
        lambda h, e: h(1, [0, 1]) @ [1, -1, -1] > 0,
    ),
    "signs within the episode": (
        [{"variable": "rate", "sign": "-", "date": BOTH}],
        lambda h, e: (h(2, [0, 1]).argmax(-1) == 0) & (e[..., 0] < 0).all(-1),
    ),
    "smallest at each date": (
        [{"variable": "output", "contribution": "smallest", "date": ["1977Q1", "1977Q2"]}],
        lambda h, e: (h(0, [0]).argmin(-1) == 0) & (h(0, [1]).argmin(-1) == 0),
    ),
    "two narratives on one date": (
        [{"variable": "rate"}, {"variable": "output", "shock": "b", "contribution": "negligible"}],
        lambda h, e: (h(2, [0]).argmax(-1) == 0) & (h(0, [0]) @ [1, -1, 1] > 0),
    ),
    "two shocks that lead": (
        [{"variable": "rate"}, {"variable": "output", "shock": "b", "date": BOTH}],
        lambda h, e: (h(2, [0]).argmax(-1) == 0) & (h(0, [0, 1]).argmax(-1) == 1),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_restriction_and_probability_match_brute_force(case):
    statements, holds = CASES[case]
    with pm.Model() as model:
        svar, defaults = rotated(), {"shock": "a", "date": "1977Q1", "simulations": 8192}
        for i, options in enumerate(statements):
            sysprior.narrative(f"n{i}", svar, DATA, **defaults | options)
    evaluator, rng = Evaluator(model), np.random.default_rng(0)
    total = sum(model[f"n{i}_log_weight"] for i in range(len(statements)))
    admitted = sum(model[f"n{i}_potential"] for i in range(len(statements))) > -np.inf
    values = evaluator.evaluate([svar.impact, total, admitted], rng.standard_normal((60, 9)))
    errors, fresh = (
        DATA.values[8:10] - 0.3 - DATA.values[7:9] @ COEFS.T,
        rng.normal(size=(100_000, 2, 3)),
    )
    for row, (impact, log_weight, inside) in enumerate(zip(*values, strict=True)):
        actual = np.linalg.solve(impact, errors.T).T
        assert inside == holds(lambda *x: sizes(impact, actual, *x), actual)  # noqa: B023
        if row < 4:
            share = holds(lambda *x: sizes(impact, fresh, *x), fresh).mean()  # noqa: B023
            # Both are at least as precise as means of independent draws.
            error = np.sqrt(max(share, 1 / 8192) * (1 / 100_000 + 1 / 8192))
            assert abs(np.exp(-log_weight) - share) < 4.5 * error


def test_a_tiny_probability_keeps_its_relative_precision():
    with pm.Model() as model:
        own = pm.HalfNormal("own")
        var = sysprior.VAR([COEFS], IMPACT.T * pm.math.stack([own, 1.0, 1.0]) + np.tri(3, k=-1))
        sysprior.narrative("n", var, DATA.values, shock=0, date=5, variable=0)
    scales = np.array([1e-4, 0.05, 1.0, 20.0])
    [logs] = Evaluator(model).evaluate([model["n_log_weight"]], np.log(scales)[:, None])

    def density(u, scale):
        below = scipy.special.erf(u * scale / np.sqrt(2) / IMPACT[1:, 0]).prod()
        return np.sqrt(2 / np.pi) * np.exp(-(u**2) / 2) * below

    exact = [scipy.integrate.quad(density, 0, 9, (x,), epsabs=0)[0] for x in scales]
    np.testing.assert_allclose(np.exp(-logs), exact, rtol=0.03)


@pytest.mark.slow
def test_the_posterior_matches_importance_sampling():
    data, rng = simulated(20, 2), np.random.default_rng(0)
    with pm.Model():
        svar = sysprior.rotate("q", sysprior.bvar("var", data, 1, prior="flat"), shocks="a")
        sysprior.potential("signs", sysprior.impulse_response(svar, 0, shock="a")[0], lower=0)
        sysprior.narrative("n", svar, data, date="1977Q1", sign=-1, variable="prices")
        idata = sysprior.sample_smc(**QUIET)
    x, y = regression(data, 1)
    b, factors = NIW.after_flat(x, y).draw(200_000, rng)
    impact = factors @ haar(len(b), 2, rng)
    shocks = np.linalg.solve(impact, (y[7] - x[7] @ b)[..., None])[..., 0]
    kept = (impact[..., 0] > 0).all(axis=1) & (shocks[:, 0] < 0)
    impact = impact[kept & (np.abs(impact[:, 1] * shocks).argmax(axis=1) == 0)]
    # The ratio of two normals is Cauchy.
    weights = np.pi / np.arctan(np.abs(impact[:, 1, 0] / impact[:, 1, 1]))
    mean, error = weighted(impact[:, 1, 0], weights)
    assert_mean(idata.posterior["q_impact"][..., 1, 0], mean, 4.5 * error, least=2000)
    assert abs(impact[:, 1, 0].mean() - mean) > 2 * 4.5 * error
    share = weights.mean() ** 2 / np.mean(weights**2)
    reported = idata.sample_stats["weights_effective_size"].values / 2000
    assert abs(reported.mean() - share) < 4.5 * reported.std(ddof=1) + 0.02


def test_signs_alone_need_no_weight():
    with pm.Model() as model:
        sysprior.narrative("n", rotated(), DATA, shock="b", date=["1976", 3], sign=[1, -1])
    assert [x.name for x in model.potentials] == ["n_potential"]
    assert model.coords["n_statement"][3:] == ("b > 0 at 1976Q4", "b < 0 at 1975Q4")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"date": "1990Q1"}, "no date '1990Q1'.*1975Q1 to 1979Q4"),
        ({"date": "1975Q1"}, "1975Q1 is outside the sample.*from 1975Q2"),
        ({"date": "1977Q1", "sign": -1}, "'a > 0 at 1977Q1' and 'a < 0 at 1977Q1' contradict"),
        ({"date": "1977Q1", "shock": "b", "variable": "rate"}, "contradict"),
        ({"date": slice("1976", "1978", 2)}, "follow each other"),
        ({"sign": None}, "says nothing"),
        ({"sign": 0}, "1 or -1"),
        ({"shock": None}, "about one shock"),
        ({"contribution": "largest"}, "needs the `variable`"),
        ({"variable": "rate", "contribution": "most"}, "must be one of"),
        ({"system": sysprior.StateSpace(COEFS, IMPACT)}, "single VAR"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model(options, message, narrated):
    model, svar = narrated
    before = snapshot(model)
    arguments = {"system": svar, "data": DATA, "shock": "a", "date": "1978Q1", "sign": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        sysprior.narrative("n", **arguments | options, model=model)
    assert snapshot(model) == before


@pytest.fixture(scope="module")
def narrated():
    with pm.Model() as model:
        svar = rotated()
        sysprior.narrative("first", svar, DATA, shock="a", date="1977Q1", sign=1, variable="rate")
    return model, svar
