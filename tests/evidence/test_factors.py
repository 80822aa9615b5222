import numpy as np
import pymc as pm
import pytest
import scipy.stats

import pymc_sysprior as sysprior
from pymc_sysprior import bayes_factor
from pymc_sysprior._compat.results import result_groups
from tests.evidence.tools import (
    POSTERIOR,
    PRIOR,
    Y,
    as_result,
    assert_covers,
    chains,
    draws_of,
    normal_model,
    normal_result,
    with_groups,
)
from tests.tools import round_trip

IDATA = normal_result(rho=0.5)


def with_variable(name, function):
    groups = result_groups(IDATA)
    changed = {
        g: groups[g].assign({name: function(groups[g]["x"])}) for g in ("prior", "posterior")
    }
    return with_groups(IDATA, **changed)


def test_every_form_of_a_restriction(tmp_path):
    idata = round_trip(with_variable("positive", lambda x: (x > 0).astype("int8")), tmp_path)
    factor = bayes_factor(idata, lambda draws: draws["x"] > 0)
    assert_covers(factor, 2 * POSTERIOR.sf(0))
    assert_covers(factor.log, np.log(2 * POSTERIOR.sf(0)))
    assert factor.bound is None
    restricted = sysprior.expect(idata.posterior["x"], factor)
    assert_covers(restricted, POSTERIOR.expect(lb=0, conditional=True))
    other = normal_model(lower=0)
    with normal_model() as model:
        both = pm.math.stack([model["x"] > 0, model["x"] > -1])
        for restriction in ("positive", model["x"] > 0, both, other):
            assert bayes_factor(idata, restriction).value == pytest.approx(factor.value)


@pytest.mark.parametrize("offset", [0, 1000, -1000])
def test_an_added_density(offset):
    truth = scipy.stats.norm.pdf(1, POSTERIOR.mean(), 0.5**0.5) / scipy.stats.norm.pdf(
        1, 0, 1.25**0.5
    )
    factor = bayes_factor(IDATA, lambda x: scipy.stats.norm.logpdf(x["x"], 1, 0.5) + offset)
    assert_covers(factor, truth)
    other = bayes_factor(IDATA, normal_model(pm.Normal.dist(1, 0.5)), model=normal_model())
    assert other.value == pytest.approx(factor.value)


def test_errors_cover_the_truth():
    results = (normal_result(seed=seed, rho=0.7, shape=(4, 500)) for seed in range(200))
    factors = [bayes_factor(x, lambda draws: draws["x"] > 0.5) for x in results]
    truth = POSTERIOR.sf(0.5) / PRIOR.sf(0.5)
    assert 0.9 <= np.mean([abs(x.value - truth) <= 2 * x.nse for x in factors]) <= 0.99


def test_no_posterior_draw_gives_an_upper_bound():
    with pytest.warns(UserWarning, match="none of the 8000 posterior draws"):
        factor = bayes_factor(IDATA, lambda draws: draws["x"] < -2)
    assert factor.bound == "upper"
    assert POSTERIOR.cdf(-2) / PRIOR.cdf(-2) < factor.value
    # The rule of three, at the effective size of an AR(1) with coefficient 0.5.
    assert factor.value == pytest.approx(3 / (8000 / 3) / PRIOR.cdf(-2), rel=0.35)
    assert np.isnan(factor.nse)
    assert "below" in repr(factor)


def test_no_prior_draw_gives_a_lower_bound():
    idata = as_result(normal_model(), prior={"x": chains()}, posterior={"x": 10 + chains(1)})
    with pytest.warns(UserWarning, match="95% lower bound"):
        factor = bayes_factor(idata, lambda draws: draws["x"] > 6)
    assert factor.bound == "lower"
    assert factor.value == pytest.approx(8000 / 3, rel=0.15)


def test_few_draws_and_empty_restrictions_are_flagged():
    with pytest.warns(UserWarning, match="unreliable: in 'posterior'"):
        bayes_factor(IDATA, lambda draws: draws["x"] > 1.8)
    with pytest.warns(UserWarning, match="changes nothing"):
        assert bayes_factor(IDATA, lambda draws: draws["x"] > -50).value == 1


def test_prior_draws_that_ignore_the_system_priors_are_refused():
    model = normal_model(pm.Normal.dist(0, 1))
    posterior = {"x": draws_of(scipy.stats.norm(Y.sum() / 5, 5**-0.5))}
    idata = as_result(model, prior={"x": chains(1)}, posterior=posterior)
    with pytest.raises(ValueError, match="ignores system priors"):
        bayes_factor(idata, model["x"] > 0, model=model)


def test_taking_a_system_prior_away_is_flagged():
    model = normal_model(pm.Normal.dist(0, 0.2))
    prior, posterior = chains(1) / 26**0.5, Y.sum() / 29 + chains(2) / 29**0.5
    idata = as_result(model, prior={"x": prior}, posterior={"x": posterior})
    with pytest.warns(UserWarning, match="unreliable.*Pareto k"):
        bayes_factor(idata, normal_model(), model=model)


def test_a_wider_model_is_no_restriction():
    with pytest.raises(ValueError, match="no restriction"):
        bayes_factor(normal_result(lower=0), normal_model(), model=normal_model(lower=0))


def test_nan_draws_matter_only_if_they_are_read():
    idata = with_variable("root", lambda x: x.where(x > 0) ** 0.5)
    plain = bayes_factor(idata, lambda draws: draws["x"] > 1)
    with pytest.raises(ValueError, match="reads draws in 'prior' that are NaN"):
        bayes_factor(idata, lambda draws: draws["root"] > 1)
    # With the model, the parameters are known to be complete, and the statistic to be undefined.
    checked = bayes_factor(idata, lambda draws: draws["root"] > 1, model=normal_model())
    assert checked.value == plain.value


@pytest.mark.parametrize(
    ("restriction", "message"),
    [
        (lambda draws: draws["x"] > 50, "no prior draw and at no posterior draw"),
        (lambda draws: 1.0 * (draws["x"] > 0), r"astype\(bool\)"),
        (lambda draws: draws["x"].mean() > 0, "a value for each draw"),
        (lambda draws: draws["x"].where(draws["x"] > 0), r"NaN or \+inf"),
        ("x", "no boolean variable 'x'"),
        (normal_model()["x"] > 0, "needs the model"),
        (0.5, "must be an expression"),
    ],
)
def test_bad_restrictions(restriction, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bayes_factor(IDATA, restriction)


def test_missing_groups_and_wrong_models():
    with pytest.raises(ValueError, match=r"no group 'prior'.*sample_prior_predictive"):
        bayes_factor(with_groups(IDATA, prior=None), lambda draws: draws["x"] > 0)
    model, stranger = normal_model(), normal_model()
    with pytest.raises(ValueError, match="not a variable of this model"):
        bayes_factor(IDATA, stranger["x"] > 0, model=model)
    with model, pytest.raises(ValueError, match="is the model in context"):
        bayes_factor(IDATA, model)


def test_a_restriction_that_reads_the_data_is_flagged():
    model = normal_model()
    with pytest.warns(sysprior.ModelWarning, match=r"\['restriction'\] depend on the observed"):
        bayes_factor(IDATA, model["x"] > model["y"][0], model=model)
