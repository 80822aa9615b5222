import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from tests.models import KINDS, PRIORS, ar2_model
from tests.tools import QUIET, assert_matches, assert_mean, assert_moments, standard_normal


@pytest.mark.parametrize("method", ["rejection", "smc"])
@pytest.mark.parametrize("kind", KINDS)
def test_composite_priors_match_the_reference(kind, method):
    idata = sysprior.sample_prior_predictive(8000, method, model=ar2_model(kind), **QUIET)
    assert idata.prior.attrs["method"] == method
    assert_matches(idata.prior, PRIORS[kind])
    assert stats.kstest(idata.prior["sigma2"].values[0], stats.invgamma(3).cdf).pvalue > 1e-4
    assert idata.prior_predictive["y"].shape == (1, 8000, 201)


@pytest.mark.parametrize(("edge", "method"), [(1.0, "rejection"), (4.0, "smc")])
def test_auto_follows_the_acceptance_rate(edge, method):
    with standard_normal() as model:
        sysprior.potential("r", model["x"], lower=edge)
        prior = sysprior.sample_prior_predictive(**QUIET).prior
    assert prior.attrs["method"] == method
    assert_mean(prior["x"], stats.truncnorm(edge, np.inf).mean())


def test_a_few_draws_from_far_in_the_tail_are_not_just_the_best_proposals():
    with standard_normal() as model:
        sysprior.potential("r", model["x"], pm.Normal.dist(12, 1))
        assert sysprior.sample_prior_predictive(1, **QUIET).prior["x"].item() > 6 - 4.5 * 0.5**0.5
        with pytest.raises(ValueError, match="Use `method='smc'`"):
            sysprior.sample_prior_predictive(1, "rejection", max_proposals=200_000, **QUIET)


def test_a_density_with_no_upper_bound():
    with pm.Model():
        sysprior.potential("r", pm.Uniform("x"), pm.Beta.dist(0.7, 1))
        prior = sysprior.sample_prior_predictive(3000, **QUIET).prior
    assert stats.kstest(prior["x"].values[0], stats.beta(0.7, 1).cdf).pvalue > 1e-4


def test_parents_are_drawn_first_by_every_route():
    with pm.Model():
        mu = pm.Normal("mu", [0, 10], 1)
        pm.MvNormal("direct", mu, np.eye(2), shape=(3, 2))
        pm.NormalMixture("resized", [0.5, 0.5], [-2, 4], 1)
        pm.Censored("looped", pm.Normal.dist(mu[0], 1), lower=0, upper=None)
        first = pm.Normal("first", mu[1], 1, observed=0.0)
        pm.Normal("second", first, 1, observed=[0.0, 0.0])
        pm.Normal("after", first, 1)
        idata = sysprior.sample_prior_predictive(1500, **QUIET)
    prior = idata.prior
    assert_moments(prior["direct"].values[..., 2, 1] - prior["mu"].values[..., 1], 0, 1)
    assert_moments(prior["resized"], 1, 10**0.5)
    assert_mean(prior["looped"], 1 / np.sqrt(np.pi))
    assert_moments(prior["after"], 0, 1)
    assert_moments(idata.prior_predictive["second"][..., 0], 10, 3**0.5)


def test_a_likelihood_that_cannot_be_simulated():
    with standard_normal() as model:
        pm.CustomDist("y", model["x"], logp=lambda v, mu: -((v - mu) ** 2), observed=1.0)
        with pytest.warns(UserWarning, match="no `prior_predictive` group"):
            assert_mean(sysprior.sample_prior_predictive(**QUIET).prior["x"], 0)


def test_improper_priors():
    with pm.Model():
        x = pm.Flat("x")
        pm.HalfFlat("sigma")
        sysprior.potential("r", x, pm.Normal.dist())
        with pytest.raises(ValueError, match=r"no system prior confines \['sigma'\]"):
            sysprior.sample_prior_predictive(**QUIET)
        with pytest.raises(ValueError, match="Use `method='nuts'`"):
            sysprior.sample_prior_predictive(10, "rejection")


def test_auto_takes_nuts_for_a_flat_prior_that_a_system_prior_confines():
    with pm.Model():
        x = pm.Flat("x")
        sysprior.potential("r", 2 * x, pm.Normal.dist(2, 2))
        pm.Normal("y", x, 1, observed=5.0)
        idata = sysprior.sample_prior_predictive(**QUIET)
    assert idata.prior.attrs["method"] == "nuts"
    assert_moments(idata.prior["x"], 1, 1)
    assert_moments(idata.prior_predictive["y"], 1, 2**0.5)


def test_bad_arguments():
    with standard_normal():
        with pytest.raises(ValueError, match="`method` must be one of"):
            sysprior.sample_prior_predictive(10, "gibbs")
        with pytest.raises(TypeError, match="'samples'"):
            sysprior.sample_prior_predictive(samples=10)
    with pytest.raises(TypeError, match="no model context"):
        sysprior.sample_prior_predictive()
