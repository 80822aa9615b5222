import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior.sampling.smc import driver as smc
from pymc_sysprior.sampling.smc import rejection
from pymc_sysprior.sampling.smc.particles import Stage
from tests.tools import QUIET, assert_log_constant, assert_mean, standard_normal

# Each with its probability of zero, and of at most one.
POINT_MASSES = {
    "censored": (
        lambda: pm.Censored("a", pm.Normal.dist(), lower=0, upper=None),
        0.5,
        stats.norm.cdf(1),
    ),
    "hurdle": (lambda: pm.HurdleGamma("a", 0.6, 2.0, 1.0), 0.4, 0.4 + 0.6 * stats.gamma.cdf(1, 2)),
}


def bounded(build):
    with pm.Model() as model:
        sysprior.potential("small", build(), upper=1)
    return model


@pytest.mark.filterwarnings("ignore:No safe default transform")
@pytest.mark.parametrize("kind", POINT_MASSES)
def test_markov_chains_refuse_a_point_mass_and_rejection_keeps_it(kind):
    build, at_zero, feasible = POINT_MASSES[kind]
    with bounded(build):
        prior = sysprior.sample_prior_predictive(4000, **QUIET)
        assert_mean(prior.prior["a"] == 0, at_zero / feasible)
        for call in (
            lambda: sysprior.sample(**QUIET),
            lambda: sysprior.sample_smc(**QUIET),
            lambda: sysprior.sample_prior_predictive(method="smc", **QUIET),
            lambda: sysprior.log_evidence(prior),
        ):
            with pytest.raises(NotImplementedError, match=r"\['a'\] have a point mass.*pt.clip"):
                call()


def test_the_remedy_for_a_point_mass_works():
    model = bounded(lambda: pm.Deterministic("a", pt.clip(pm.Normal("raw"), 0, np.inf)))
    idata = sysprior.sample_smc(model=model, **QUIET)
    assert_mean(idata.posterior["a"] == 0, 0.5 / stats.norm.cdf(1))


def test_censored_data_and_zero_inflated_counts_are_accepted():
    with pm.Model():
        count = pm.ZeroInflatedPoisson("count", 0.5, 2.0)
        pm.Censored("y", pm.Normal.dist(count), lower=0, upper=None, observed=0.0)
        idata = sysprior.sample_smc(**QUIET)
    counts = np.arange(30)
    weights = (0.5 * (counts == 0) + 0.5 * stats.poisson.pmf(counts, 2)) * stats.norm.cdf(-counts)
    assert_mean(idata.posterior["count"], counts @ weights / weights.sum())


SAMPLERS = [sysprior.sample_smc, sysprior.sample_prior_predictive]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_random_deterministic_is_refused_before_any_sampling(sampler, monkeypatch):
    for module in (smc, rejection):
        monkeypatch.setattr(module, "run_jobs", lambda *a, **k: pytest.fail("It has sampled."))
    with bounded(lambda: pm.Normal("x")) as model:
        pm.Deterministic("noisy", model["x"] + pm.Normal.dist())
        with pytest.raises(
            NotImplementedError, match=r"Deterministics is itself random.*var_names"
        ):
            sampler(**QUIET)


@pytest.mark.parametrize("sampler", [sysprior.sample_smc, sysprior.sample])
def test_a_likelihood_that_is_infinite_in_part_of_the_space_is_named(sampler):
    with bounded(lambda: pm.Normal("x")) as model:
        pm.Potential("y", pt.switch(model["x"] < -0.5, np.inf, 0))
        with pytest.raises(ValueError, match=r"likelihood of \['y'\] is \+inf"):
            sampler(**QUIET)


@pytest.mark.parametrize("sampler", [*SAMPLERS, sysprior.sample])
def test_a_users_linear_algebra_error_is_not_taken_for_density_zero(sampler):
    def solve(x):
        if x > 1:
            raise np.linalg.LinAlgError("the user's own")
        return x

    model = bounded(lambda: sysprior.blackbox(solve, pm.Normal("x")))
    with pytest.raises(np.linalg.LinAlgError, match="the user's own"):
        sampler(model=model, **QUIET)


def test_a_narrow_contradiction_among_many_bounds_is_refused_after_little_work(monkeypatch):
    evaluated, evaluate = [], Stage.evaluate
    monkeypatch.setattr(Stage, "evaluate", lambda s, x: evaluated.append(x.size) or evaluate(s, x))
    with standard_normal(50) as model:
        sysprior.potential("each", model["x"], lower=0)
        sysprior.potential("total", model["x"].sum(), upper=-1e-3)
        with pytest.raises(ValueError, match=r"\['each', 'total'\].*contradict"):
            sysprior.sample_smc(**QUIET)
    # The whole search takes thousands of sweeps of 2,000 particles.
    assert sum(evaluated) / 50 < 200 * 2000


def test_bounds_that_leave_a_sliver_are_not_taken_for_a_contradiction():
    with standard_normal(3) as model:
        sysprior.potential("each", model["x"], lower=0)
        sysprior.potential("total", model["x"].sum(), upper=1e-3)
        idata = sysprior.sample_smc(500, chains=2, **QUIET)
    assert_log_constant(idata, "log_normalizer", np.log(1e-9 / 6 / (2 * np.pi) ** 1.5), 500)


def test_bounds_that_oppose_each_other_only_in_the_priors_bulk_are_met():
    with pm.Model():
        x = pm.Normal("x", 5)
        sysprior.potential("size", abs(x) / 2, lower=0.5)
        sysprior.potential("sign", x, upper=0)
        idata = sysprior.sample_smc(500, chains=2, **QUIET)
    assert_log_constant(idata, "log_normalizer", stats.norm.logcdf(-6), 500)
