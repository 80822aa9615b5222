import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.stats

import pymc_sysprior as sysprior
from pymc_sysprior import Estimate, log_normalizer
from pymc_sysprior.draws.estimates import over_chains
from pymc_sysprior.evidence.marginals import priors_on_data
from pymc_sysprior.marks import ReadsData
from tests.evidence.tools import PRIOR, assert_covers, chains, normal_model
from tests.models import PRIORS, ar2_model


def test_without_system_priors_it_is_exactly_zero():
    assert log_normalizer(model=normal_model()) == Estimate(0, 0)


@pytest.mark.parametrize("kind", PRIORS)
def test_the_papers_priors(kind):
    estimate = log_normalizer(200_000, model=ar2_model(kind), random_seed=1)
    assert_covers(estimate, PRIORS[kind].log_constant)


def test_error_is_binomial_and_the_seed_fixes_the_value():
    model, p = normal_model(lower=1), PRIOR.sf(1)
    estimate = log_normalizer(50_000, model=model, random_seed=1)
    assert_covers(estimate, np.log(p))
    assert estimate.nse == pytest.approx(np.sqrt((1 - p) / p / 50_000), rel=0.03)
    assert estimate == log_normalizer(50_000, model=model, random_seed=1)


@pytest.mark.slow
def test_a_tiny_normalizer_of_a_bound():
    estimate = log_normalizer(model=normal_model(lower=PRIOR.isf(1e-6)), random_seed=1)
    assert_covers(estimate, np.log(1e-6), largest_error=0.08)


def test_a_tiny_normalizer_of_a_density():
    estimate = log_normalizer(500_000, model=normal_model(pm.Normal.dist(6, 0.1)), random_seed=1)
    assert_covers(estimate, scipy.stats.norm.logpdf(6, scale=1.01**0.5), largest_error=0.1)


def test_a_density_with_a_parameter_of_its_own_and_an_adopted_potential():
    with pm.Model(coords={"unit": range(500)}):
        x, centre = pm.Normal("x"), pm.Normal("centre", pm.Data("guess", 1.0), 2)
        pm.Normal("unrelated", x, dims="unit")
        sysprior.potential("r", x, pm.Normal.dist(centre, 1))
        pm.Potential("constant", pt.constant(-1000.0))
        sysprior.mark_as_prior("constant")
        estimate = log_normalizer(random_seed=1)
    assert_covers(estimate, scipy.stats.norm.logpdf(1, scale=6**0.5) - 1000)


def test_an_ordered_transform_counts_as_a_bound():
    with pm.Model():
        pm.Normal("x", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1])
        assert_covers(log_normalizer(random_seed=1), np.log(1 / 6))


@pytest.mark.parametrize(
    "add",
    [
        lambda: pm.Flat("x"),
        lambda: pm.HalfFlat("x"),
        lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=2),
    ],
)
def test_improper_priors_are_refused(add):
    with pm.Model():
        add()
        with pytest.raises(ValueError, match=r"\['x'\] are improper"):
            log_normalizer()


def test_contradictions_and_bad_arguments():
    model = normal_model(lower=1)
    with pytest.raises(ValueError, match="Pass the model as `model=`"):
        log_normalizer(model)
    with pytest.raises(TypeError, match="needs a model"):
        log_normalizer()
    sysprior.potential("low", model["x"], upper=0, model=model)
    with pytest.raises(ValueError, match="contradict"):
        log_normalizer(10_000, model=model, random_seed=1)


@pytest.mark.parametrize("count", [2, 4, 20])
def test_errors_from_few_chains_cover(count):
    estimates = [over_chains(x) for x in 0.05 * chains(shape=(1000, count))]
    assert 0.93 < np.mean([abs(x.value) <= 2 * x.nse for x in estimates]) < 0.975


def test_priors_that_read_the_data_are_found_from_the_graph():
    y = chains(shape=(1, 30))[0]
    with pm.Model() as model:
        x = pm.Normal("x")
        observed = pm.Normal("y", x, observed=pm.Data("held", y))
        shocks = ReadsData()(x * y)
        readers = {"variable": observed, "holder": model["held"][-1], "marked": shocks}
        # A number that coincides with an observation says nothing.
        others = {"same": y[3], "grid": np.arange(10), "own": pm.Data("regressor", y + 1)}
        for name, values in (readers | others).items():
            sysprior.potential(name, (x - values).sum(), lower=-1e6)
    assert priors_on_data(model) == list(readers)


def test_a_prior_on_one_observation_is_flagged():
    model = normal_model()
    sysprior.potential("forecast", model["x"] * model["y"][-1], lower=0, model=model)
    with pytest.warns(sysprior.ModelWarning, match=r"\['forecast'\] depend on the observed data"):
        assert_covers(log_normalizer(model=model, random_seed=1), np.log(0.5))
