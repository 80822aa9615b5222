"""Hard bounds under NUTS, against closed forms and quadrature."""

import importlib.util

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.constraints import joined, margins_of
from pymc_sysprior.sampling.nuts import relaxation
from pymc_sysprior.sampling.nuts.relaxation import choose_widths, relax, relaxable
from tests.models import POSTERIORS, ar2_model
from tests.tools import (
    QUIET,
    assert_matches,
    assert_mean,
    assert_moments,
    round_trip,
    snapshot,
    standard_normal,
)

slow = pytest.mark.slow
FAST = {"chains": 2, "nuts_sampler": "pymc", "tune": 200, **QUIET}
RESTRICTIONS = {
    "bounds": lambda x: sysprior.potential("r", x, lower=[0.3, -np.inf], upper=[1, 0.5]),
    "with a density": lambda x: sysprior.potential("r", x[0], pm.Normal.dist(), lower=0, weight=2),
    "moving bound": lambda x: sysprior.potential("r", x[0], lower=x[1]),
    "comparisons": lambda x: sysprior.potential("r", (x[0] > 0.2) & ~(x[1] > x[0])),
    "either": lambda x: sysprior.potential("r", (x > 1).any() | (x[0] < -1)),
    "either of two pairs": lambda x: sysprior.potential("r", (x > 0.5).all() | (x < 0).all()),
    "stationary": lambda x: sysprior.potential(
        "r", sysprior.is_stationary(sysprior.VAR([x[:, None] * np.ones(2)]))
    ),
}


@pytest.mark.parametrize("case", RESTRICTIONS)
def test_the_density_is_unchanged_inside_and_falls_smoothly_outside(case):
    with standard_normal(2) as model:
        RESTRICTIONS[case](model["x"])
    own = Evaluator(model)
    points = np.random.default_rng(0).normal(size=(300, 2))
    inside = own.system(points) > -np.inf
    [prior] = relaxable(own, own.terms.system, points[inside])
    [margins] = own.evaluate([joined(margins_of(prior))], points)
    relaxed = Evaluator(relax(model, [prior], np.full(margins.shape[1], 0.1)))
    np.testing.assert_array_equal((margins >= 0).all(axis=1), inside)
    np.testing.assert_allclose(relaxed.posterior(points[inside]), own.posterior(points[inside]))
    gradient = relaxed.gradient(relaxed.model.logp())(points)
    steps = 1e-6 * np.eye(2)[:, None]
    differences = relaxed.posterior(points + steps) - relaxed.posterior(points - steps)
    np.testing.assert_allclose(gradient, differences.T / 2e-6, rtol=1e-5, atol=1e-5)


def test_a_bound_beyond_which_the_model_does_not_exist_stays_a_wall():
    with standard_normal() as model:
        sysprior.potential("positive", model["x"], lower=0)
        pm.Exponential("y", model["x"], observed=50.0)
        with pytest.warns(sysprior.ConvergenceWarning, match=r"\['positive'\].*does not exist"):
            idata = sysprior.sample(100, **FAST)
    assert "kept_share" not in idata.sample_stats


@pytest.mark.parametrize("count", [1, 20])
def test_widths_are_in_each_margins_scale_and_leave_about_half_inside(count):
    means = np.geomspace(1e-6, 1e3, count)
    widths = choose_widths(np.random.default_rng(0).exponential(means, (4000, count)))
    ratio = widths / means
    outside = ratio * np.sqrt(2 * np.pi) * np.exp(ratio**2 / 2) * stats.norm.cdf(ratio)
    assert 0.35 < np.prod(1 / (1 + outside)) < 0.7


@pytest.mark.slow
def test_the_result_has_the_draws_asked_for_and_their_own_statistics(tmp_path):
    with standard_normal() as model:
        sysprior.potential("r", 1e-4 * model["x"], lower=2e-4)
        pm.Normal("y", model["x"], pm.Data("noise", 1.0), observed=0.0)
        before = snapshot(model)
        idata = sysprior.sample(500, **FAST)
        only = sysprior.sample(100, var_names=["r"], **FAST)
    assert snapshot(model) == before
    x, statistics = idata.posterior["x"], idata.sample_stats
    assert x.shape == statistics["diverging"].shape == (2, 500)
    assert x.min() >= 2
    assert np.all((statistics["kept_share"] > 0.2) & (statistics["kept_share"] < 0.9))
    np.testing.assert_allclose(statistics["lp"], 2 * stats.norm.logpdf(x))
    assert_mean(x, stats.truncnorm(2 * 2**0.5, np.inf, scale=0.5**0.5).mean())
    assert list(idata.constant_data) == ["noise"]
    assert list(only.posterior) == ["r"]
    assert result_groups(round_trip(idata, tmp_path))["posterior"].equals(
        result_groups(idata)["posterior"]
    )


@slow
def test_too_few_draws_inside_bring_the_wall_back(monkeypatch):
    monkeypatch.setattr(
        relaxation, "choose_widths", lambda margins, *_: np.full(margins.shape[1], 1e3)
    )
    with standard_normal() as model:
        sysprior.potential("r", model["x"], lower=5)
        with pytest.warns(sysprior.ConvergenceWarning) as caught:
            idata = sysprior.sample(100, **FAST)
    assert "['r'] are left as walls" in str(caught[0].message)
    assert idata.posterior["x"].min() >= 5


@slow
@pytest.mark.filterwarnings("ignore:There are not enough devices")
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
def test_gdp_with_a_share_of_at_least_six_tenths(sampler):
    if sampler == "numpyro" and importlib.util.find_spec("numpyro") is None:
        pytest.skip("NumPyro is not installed.")
    with ar2_model("bound"):
        idata = sysprior.sample(1000, chains=2, nuts_sampler=sampler, **QUIET)
        evidence = sysprior.log_evidence(idata, random_seed=1)
    assert idata.posterior["share"].min() >= 0.6
    assert idata.sample_stats["diverging"].mean() < 0.005
    assert_matches(idata.posterior, POSTERIORS["bound"])
    assert evidence.value == pytest.approx(POSTERIORS["bound"].log_constant, abs=0.12)


@slow
def test_a_bound_that_binds_on_twenty_elements_of_all_scales():
    scales = np.geomspace(1e-3, 1e3, 20)
    with standard_normal(20) as model:
        sysprior.potential("r", scales * model["x"], lower=scales)
        idata = sysprior.sample(500, chains=2, nuts_sampler="nutpie", **QUIET)
    x, exact = idata.posterior["x"], stats.truncnorm(1, np.inf)
    assert x.min() >= 1
    assert idata.sample_stats["diverging"].mean() < 0.005
    for element in (0, 9, 19):
        assert_moments(x[..., element], exact.mean(), exact.std())
