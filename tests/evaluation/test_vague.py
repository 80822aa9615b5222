"""Priors whose draws overflow, against closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from tests.tools import QUIET, assert_log_constant, assert_mean, compiled

Y = np.array([0.5, -1, 2, 0.3])
STUDENT = stats.multivariate_t(shape=np.eye(4), df=0.002).logpdf(Y)
COUNTS = np.array([3, 1, 2])
# Each with its log evidence, and the posterior mean of a function of x.
CASES = {
    "inverse gamma": (
        lambda: pm.Normal("y", 0, pm.InverseGamma("x", 0.001, 0.001) ** 0.5, observed=Y),
        STUDENT,
        (lambda x: 1 / x, 2.001 / (0.001 + Y @ Y / 2)),
    ),
    "gamma": (
        lambda: pm.Normal("y", 0, tau=pm.Gamma("x", 0.001, 0.001), observed=Y),
        STUDENT,
        (lambda x: x, 2.001 / (0.001 + Y @ Y / 2)),
    ),
    "beta": (
        lambda: pm.Binomial("y", 5, pm.Beta("x", 0.01, 0.02), observed=2),
        stats.betabinom(5, 0.01, 0.02).logpmf(2),
        (lambda x: x, 2.01 / 5.03),
    ),
    "dirichlet": (
        lambda: pm.Multinomial("y", 6, pm.Dirichlet("x", [0.01] * 3), observed=COUNTS),
        stats.dirichlet_multinomial([0.01] * 3, 6).logpmf(COUNTS),
        (lambda x: x[..., 0], 3.01 / 6.03),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_pymcs_where_that_is_finite(case):
    with pm.Model() as model:
        CASES[case][0]()
    evaluator, [value] = Evaluator(model), model.value_vars
    points = np.random.default_rng(0).normal(0, 3, (5, evaluator.layout.size))
    function = compiled(model, model.logp())
    expected = [function({value.name: x}) for x in evaluator.layout.split(points)[0]]
    np.testing.assert_allclose(evaluator.posterior(points), expected, rtol=1e-6)
    assert not evaluator.is_censored(points).any()
    assert evaluator.is_censored(1e4 * points).all()


@pytest.mark.parametrize("case", CASES)
def test_smc_counts_the_mass_that_overflows(case):
    build, log_evidence, (function, mean) = CASES[case]
    with pm.Model():
        build()
        idata = sysprior.sample_smc(4000, **QUIET)
    assert (idata.sample_stats["log_normalizer"] == 0).all()
    assert_log_constant(idata, "log_marginal_likelihood", log_evidence, 4000)
    assert_mean(function(idata.posterior["x"].values), mean)


def test_the_normalizer_under_a_vague_variance():
    expected = np.log(np.diff(special.gammaincc(0.001, 0.001 / np.array([1, 1.44])))[0])
    with pm.Model():
        variance = pm.InverseGamma("variance", 0.001, 0.001)
        sysprior.potential("sd", variance**0.5, lower=1, upper=1.2)
        assert_log_constant(sysprior.sample_smc(**QUIET), "log_normalizer", expected, 2000)
        estimate = sysprior.log_normalizer(random_seed=1)
    # 20 runs of 1,000 particles over about eight stages have an error of 0.03.
    assert estimate.value == pytest.approx(expected, abs=4.5 * 0.03)


def test_a_bound_that_the_overflowing_draws_satisfy_counts_them():
    with pm.Model():
        sysprior.potential("large", pm.InverseGamma("variance", 0.001, 0.001), lower=1e50)
        estimate = sysprior.log_normalizer(100_000, random_seed=1)
    share = special.gammainc(0.001, 0.001 / 1e50)
    assert estimate.value == pytest.approx(np.log(share), abs=4.5 * np.sqrt((1 - share) / 8e4))


def test_other_priors_that_overflow_are_named():
    with pm.Model():
        pm.Normal("y", pm.Normal("mu"), pm.LogNormal("wild", 0, 1000), observed=Y)
        with pytest.warns(sysprior.ModelWarning, match=r"overflow.*: 'wild' in \d+"):
            sysprior.sample_prior_predictive(100, **QUIET)
