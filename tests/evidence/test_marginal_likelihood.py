import numpy as np
import pymc as pm
import pytest
import scipy.integrate
import scipy.stats
import xarray as xr

import pymc_sysprior as sysprior
from benchmarks import coverage
from pymc_sysprior import log_evidence
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.draws.proposals import Proposal
from tests.evidence.tools import (
    LOG_EVIDENCE,
    POSTERIOR,
    PRIOR,
    Y,
    as_result,
    assert_covers,
    chains,
    draws_of,
    normal_model,
    normal_result,
    smc,
    with_groups,
)
from tests.models import POSTERIORS, ar2_model
from tests.tools import round_trip, snapshot

METHODS = ("bridge", "gelfand_dey")


def bounded_evidence(lower):
    return LOG_EVIDENCE + POSTERIOR.logsf(lower) - PRIOR.logsf(lower)


@pytest.mark.parametrize(
    "options", [{}, *({"method": "gelfand_dey", "p": p} for p in (0.1, 0.9, 1))], ids=str
)
def test_a_bound_through_the_mode(options):
    # A normal density fitted to these draws has 10% of its mass below the bound.
    idata, model = normal_result(lower=0.5, rho=0.5), normal_model(lower=0.5)
    estimate = log_evidence(idata, model=model, random_seed=1, **options)
    assert_covers(estimate, bounded_evidence(0.5), 0.06 if options.get("p") == 0.1 else 0.02)
    assert_covers(estimate.log_normalizer, PRIOR.logsf(0.5))
    assert estimate.method == options.get("method", "bridge")


@pytest.mark.slow
def test_a_tiny_normalizer():
    lower = PRIOR.isf(1e-6)
    estimate = log_evidence(normal_result(lower), model=normal_model(lower=lower), random_seed=1)
    assert_covers(estimate, bounded_evidence(lower), largest_error=0.08)


def test_error_includes_serial_dependence_and_the_normalizer():
    def error(rho, draws):
        idata, model = normal_result(lower=0, rho=rho), normal_model(lower=0)
        options = {"model": model, "normalizer_draws": draws, "random_seed": 1}
        return log_evidence(idata, "gelfand_dey", **options).nse

    least = error(0, 400_000)
    assert error(0.97, 400_000) > 2 * least
    assert error(0, 2000) == pytest.approx(np.hypot(least, 2000**-0.5), rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_many_parameters_cause_no_bias(method):
    y = chains(3, shape=(1, 100))[0]
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=100), observed=y)
    idata = as_result(model, posterior={"x": y / 2 + chains(shape=(4, 500, 100)) / 2**0.5})
    estimate = log_evidence(idata, method, model=model, random_seed=1)
    assert_covers(estimate, scipy.stats.norm.logpdf(y, scale=2**0.5).sum())


@pytest.mark.parametrize("real", [True, False])
def test_discrete_parameters_that_index(real):
    means, prior = np.array([-1.0, 0.5, 3.0]), np.array([0.2, 0.3, 0.5])
    with pm.Model() as model:
        k = pm.Categorical("k", prior)
        sysprior.potential("not_first", k > 0)
        centre = pm.math.constant(means)[k]
        pm.Normal("y", pm.Normal("x", centre) if real else centre, observed=1.0)
    joint = scipy.stats.norm.pdf(1, means, (1 + real) ** 0.5) * prior * [0, 1, 1] / 0.8
    k = np.random.default_rng(0).choice(3, (4, 2000), p=joint / joint.sum())
    idata = as_result(model, posterior={"k": k, "x": (means[k] + 1) / 2 + chains(1) / 2**0.5})
    for method in METHODS:
        assert_covers(log_evidence(idata, method, model=model, random_seed=1), np.log(joint.sum()))


def test_an_ordered_prior_is_normalised():
    y = np.array([0.5, -0.2])
    with pm.Model() as model:
        x = pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        pm.Normal("y", x, observed=y)
    truth = scipy.stats.norm.logpdf(y, scale=2**0.5).sum() + np.log(2 * PRIOR.cdf(-0.35))
    idata = smc(model)
    for method in (*METHODS, "smc"):
        assert_covers(log_evidence(idata, method, model=model, random_seed=1), truth, 0.1)
    pymcs = result_groups(idata)["sample_stats"].drop_vars("log_normalizer")
    with pytest.raises(ValueError, match="`ordered`"):
        log_evidence(with_groups(idata, sample_stats=pymcs), "smc", model=model)


def test_an_angle_is_counted_once():
    with pm.Model() as model:
        pm.Potential("data", 0.5 * pm.math.cos(pm.VonMises("x", 0, 0.1)))
    draws = np.random.default_rng(0).vonmises(0, 0.6, (4, 2000))
    estimate = log_evidence(as_result(model, posterior={"x": draws}), model=model, random_seed=1)
    assert_covers(estimate, np.log(np.i0(0.6) / np.i0(0.1)), 0.01)


def custom_model(logp, random=lambda rng=None, size=None: rng.normal(size=size)):
    with pm.Model() as model:
        pm.Normal("y", pm.CustomDist("x", logp=logp, random=random), observed=Y)
    return model


def test_a_density_without_its_constant_is_normalised():
    model = custom_model(lambda x: 3 - x**2 / 2)
    assert_covers(log_evidence(normal_result(), model=model, random_seed=1), LOG_EVIDENCE, 0.01)


def test_a_density_that_its_draws_contradict_or_that_has_none_is_refused():
    model = custom_model(
        lambda x: -(x**2) / 2, lambda rng=None, size=None: rng.normal(0, 1.3, size)
    )
    with pytest.raises(ValueError, match=r"draws of \['x'\] do not follow its log density"):
        log_evidence(normal_result(), model=model, random_seed=1)
    statistics = xr.Dataset({"log_marginal_likelihood": ("chain", [-4.0, -4.1])})
    with pytest.raises(ValueError, match="do not follow its log density"):
        log_evidence(with_groups(normal_result(), sample_stats=statistics), "smc", model=model)
    sysprior.potential("r", model["x"], lower=1, model=model)
    with pytest.raises(ValueError, match="do not follow its log density"):
        sysprior.log_normalizer(model=model, random_seed=1)
    with pytest.raises(ValueError, match="cannot draw from 'x'"):
        log_evidence(normal_result(), model=custom_model(lambda x: -(x**2) / 2, None))


@pytest.mark.slow
def test_lkj_whose_constant_pymc_5_inverts():
    y = np.array([[1.0, 0.8], [-0.5, -0.9], [0.3, 0.1]])
    with pm.Model() as model:
        _, corr, _ = pm.LKJCholeskyCov("chol", n=2, eta=2.0, sd_dist=pm.LogNormal.dist(0, 0.5))
        rho = corr[0, 1]
        pm.Normal("y", rho * y[:, 0], pm.math.sqrt(1 - rho**2), observed=y[:, 1])

    def joint(rho):
        densities = scipy.stats.norm.pdf(y[:, 1], rho * y[:, 0], np.sqrt(1 - rho**2))
        return 0.75 * (1 - rho**2) * densities.prod()

    idata, truth = smc(model, 500), np.log(scipy.integrate.quad(joint, -1, 1)[0])
    assert_covers(log_evidence(idata, model=model, random_seed=1), truth)


@pytest.mark.parametrize(
    "kind", ["beta", *(pytest.param(x, marks=pytest.mark.slow) for x in ("stationary", "bound"))]
)
def test_gdp_from_smc_draws_read_back_from_netcdf(kind, tmp_path):
    model, truth = ar2_model(kind), POSTERIORS[kind].log_constant
    idata = round_trip(smc(model), tmp_path)
    estimate = log_evidence(idata, model=model, random_seed=1)
    assert abs(estimate.value - truth) < 0.05
    assert_covers(estimate, truth, 0.02, slack=0.005)
    recorded = log_evidence(idata)
    assert recorded.method == "smc"
    assert_covers(recorded, truth, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", POSTERIORS)
def test_gdp_from_nuts_draws(kind):
    model, truth = ar2_model(kind), POSTERIORS[kind].log_constant
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    # At a hard bound nearly every trajectory ends early, so the chains mix slowly.
    idata = sysprior.sample(
        6000 if kind == "bound" else 2000, chains=2, model=model, random_seed=1, **options
    )
    for method in METHODS:
        estimate = log_evidence(idata, method, model=model, random_seed=1)
        assert abs(estimate.value - truth) < 0.05
        assert_covers(estimate, truth, slack=0.005)
    other = ar2_model("beta" if kind == "stationary" else "stationary")
    with pytest.raises(ValueError, match="another model"):
        log_evidence(idata, model=other)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:More chains")
def test_pymcs_own_smc_is_divided_by_the_normalizer():
    model = normal_model(lower=0.5)
    options = {"progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample_smc(1000, chains=4, cores=1, model=model, random_seed=1, **options)
    for method in ("auto", "smc"):
        estimate = log_evidence(idata, method, model=model, random_seed=1)
        assert_covers(estimate, bounded_evidence(0.5), 0.1)
    with pytest.raises(TypeError, match="needs a model"):
        log_evidence(idata, "smc")


@pytest.mark.slow
def test_pymcs_own_nuts_and_its_lp():
    def build(rate):
        with pm.Model() as model:
            pm.Poisson("y", pm.Exponential("x", rate), observed=[1, 0, 1])
        return model

    options = {"progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(1000, chains=2, cores=1, model=build(1), random_seed=1, **options)
    assert_covers(log_evidence(idata, model=build(1), random_seed=1), np.log(2 / 4**3))
    with pytest.raises(ValueError, match="is not the model's log density"):
        log_evidence(idata, model=build(1.02))


def test_missing_observations_are_integrated_out():
    with pytest.warns(pm.exceptions.ImputationWarning):
        model = normal_model(y=np.append(Y, np.nan))
    assert_covers(log_evidence(smc(model, 500), model=model, random_seed=1), LOG_EVIDENCE)


def test_the_model_and_the_result_are_left_alone():
    model, idata = normal_model(lower=0), normal_result(lower=0)
    before = snapshot(model), {name: x.copy(deep=True) for name, x in result_groups(idata).items()}
    log_evidence(idata, model=model, random_seed=1)
    sysprior.reweight(idata, normal_model(lower=0.1), model=model)
    sysprior.bayes_factor(idata, model["x"] > 1, model=model)
    assert snapshot(model) == before[0]
    assert list(result_groups(idata)) == list(before[1])
    assert all(x.identical(before[1][name]) for name, x in result_groups(idata).items())


def test_pymcs_ragged_record_of_stages():
    stages = np.empty(2, dtype=object)
    stages[:] = [[np.nan, -5.0], [np.nan, np.nan, -5.0]]
    statistics = xr.Dataset({"log_marginal_likelihood": ("chain", stages)})
    idata = with_groups(normal_result(lower=0), sample_stats=statistics)
    estimate = log_evidence(idata, "smc", model=normal_model(lower=0), random_seed=1)
    assert_covers(estimate, -5 + np.log(2))


def test_one_smc_chain_and_few_draws():
    model = normal_model(lower=0)
    idata = smc(model, chains=1)
    with pytest.warns(UserWarning, match="One SMC chain"):
        assert np.isnan(log_evidence(idata, "smc", model=model).nse)
    assert_covers(log_evidence(idata, model=model, random_seed=1), bounded_evidence(0))
    with pytest.warns(sysprior.InputWarning, match="`normalizer_draws` has no effect"):
        assert log_evidence(smc(model, 5), model=model, normalizer_draws=99).method == "smc"
    with pytest.raises(ValueError, match="too few"):
        log_evidence(normal_result(lower=0, shape=(2, 20)), model=model)


def test_stuck_and_unmixed_chains():
    model = normal_model()
    with pytest.raises(ValueError, match="keeps one value"):
        log_evidence(as_result(model, posterior={"x": np.ones((2, 500))}), model=model)
    slow = as_result(model, posterior={"x": draws_of(POSTERIOR, rho=0.997)})
    with pytest.warns(UserWarning, match="have not mixed"):
        log_evidence(slow, model=model, random_seed=1)


def test_a_proposal_fits_draws_that_are_singular_only_when_pooled():
    first = np.random.default_rng(0).normal(size=(50, 2))
    proposal = Proposal.fit(first, first + 1e12, np.zeros(2, bool))
    assert np.isfinite(proposal.log_density(first)[0]).all()


def test_improper_priors_are_refused_and_priors_on_data_flagged():
    with pytest.raises(ValueError, match="improper"):
        log_evidence(normal_result(), model=sysprior.select_terms(normal_model(), marginal=False))
    model = normal_model()
    sysprior.potential("fit", model["x"] - model["y"].mean(), lower=-50, model=model)
    with pytest.warns(UserWarning, match="depend on the observed data"):
        assert_covers(log_evidence(normal_result(), model=model, random_seed=1), LOG_EVIDENCE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "chib"}, "must be one of"),
        ({"method": normal_model()}, "as `model=`"),
        ({"method": "smc"}, "only SMC records"),
        ({"p": 0.5}, "belongs to"),
        ({"method": "gelfand_dey", "p": 90}, "probability"),
        ({"method": "gelfand_dey", "p": 1e-9}, "Raise `p`"),
        ({"normalizer_draws": 0}, "whole number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        log_evidence(normal_result(), model=normal_model(), **({"random_seed": 1} | options))


@pytest.mark.slow
def test_the_coverage_study_runs(capsys):
    cases = [*coverage.without_model(1), *coverage.from_markov_chains(1), *coverage.from_smc(1)]
    for _, estimate, truth in cases:
        assert_covers(estimate, truth, 0.2)
    assert len(coverage.print_rows(cases)) == len(capsys.readouterr().out.splitlines()) == 9
