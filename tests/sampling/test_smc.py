import json

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import PYMC_6, result_groups
from pymc_sysprior.evaluation import Evaluator
from tests.models import KINDS, POSTERIORS, PRIORS, ar2_model
from tests.tools import (
    QUIET,
    assert_log_constant,
    assert_matches,
    assert_mean,
    assert_moments,
    round_trip,
    snapshot,
    standard_normal,
)


@pytest.mark.parametrize("kind", KINDS)
def test_gdp_matches_the_reference(kind):
    model = ar2_model(kind)
    before = snapshot(model)
    idata = sysprior.sample_smc(20_000, model=model, **QUIET)
    assert_matches(idata.prior, PRIORS[kind])
    assert_matches(idata.posterior, POSTERIORS[kind])
    assert_moments(1 / idata.prior["sigma2"], 3, 3**0.5)
    means = idata.sample_stats.mean("chain")
    assert float(means["log_normalizer"]) == pytest.approx(PRIORS[kind].log_constant, abs=0.05)
    evidence = float(means["log_marginal_likelihood"])
    assert evidence == pytest.approx(POSTERIORS[kind].log_constant, abs=0.05)
    assert snapshot(model) == before


@pytest.mark.parametrize(
    "restrict",
    [
        lambda x, edge: sysprior.potential("r", x, lower=edge),
        lambda x, edge: sysprior.potential("r", (x > edge) & ~(x > 100)),
        lambda x, edge: sysprior.potential("r", pt.any([x >= edge, x > 50])),
        lambda x, edge: sysprior.potential("r", x, pm.Uniform.dist(edge, edge + 10), weight=0),
    ],
)
def test_reaches_a_millionth_of_the_prior_mass(restrict):
    edge = stats.norm.isf(1e-6)
    with standard_normal() as model:
        restrict(model["x"], edge)
        idata = sysprior.sample_smc(2000, chains=2, **QUIET)
    assert_log_constant(idata, "log_normalizer", np.log(1e-6), 2000)
    assert_mean(idata.posterior["x"], stats.truncnorm(edge, np.inf).mean())
    assert idata.posterior.equals(idata.prior)
    assert (idata.sample_stats["log_marginal_likelihood"] == 0).all()


@pytest.mark.parametrize("size", [3, 10])
def test_the_tail_does_not_thin_out_in_a_thin_slab(size):
    with standard_normal(size) as model:
        sysprior.potential("r", model["x"].sum() / size**0.5, lower=stats.norm.isf(1e-6))
        idata = sysprior.sample_smc(2000, **QUIET)
    assert_log_constant(idata, "log_normalizer", np.log(1e-6), 2000)


def test_reaches_stationarity_when_no_first_particle_has_it():
    with pm.Model():
        rho = pm.Normal("rho", 2, 0.2, shape=1)
        sysprior.potential("variance", sysprior.variance(sysprior.AR(rho)), upper=10)
        idata = sysprior.sample_smc(1000, chains=2, **QUIET)
    assert_log_constant(idata, "log_normalizer", stats.norm(2, 0.2).logcdf(0.9**0.5), 1000)


@pytest.mark.slow
def test_forty_correlated_parameters():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(80, 40)) + rng.normal(size=(80, 1))
    y = design @ rng.normal(size=40) + rng.normal(size=80)
    with standard_normal(40) as model:
        sysprior.potential("sum", model["x"].sum(), pm.Normal.dist(2, 1))
        pm.Normal("y", design @ model["x"], 1, observed=y)
        idata = sysprior.sample_smc(1500, chains=2, **QUIET)
    prior_cov = np.linalg.inv(np.eye(40) + 1)
    prior_mean = prior_cov.sum(axis=1) * 2
    predictive = stats.multivariate_normal(
        design @ prior_mean, design @ prior_cov @ design.T + np.eye(80)
    )
    assert_log_constant(idata, "log_normalizer", stats.norm(0, 41**0.5).logpdf(2), 1500)
    assert_log_constant(idata, "log_marginal_likelihood", predictive.logpdf(y), 1500)
    cov = np.linalg.inv(np.eye(40) + 1 + design.T @ design)
    mean = cov @ (2 + design.T @ y)
    for i in range(0, 40, 8):
        assert_moments(idata.posterior["x"][..., i], mean[i], cov[i, i] ** 0.5)


def test_discrete_variables_and_their_indices():
    levels, y = np.array([-1.0, 0.5, 2.0]), np.array([1.2, 0.9])
    with pm.Model():
        k, n = pm.Categorical("k", [0.5, 0.3, 0.2]), pm.Poisson("n", 4)
        mu = pm.Normal("mu", pt.as_tensor(levels)[k], 1)
        sysprior.potential("total", k + n, lower=12)
        pm.Normal("y", mu, 1, observed=y)
        idata = sysprior.sample_smc(3000, chains=2, **QUIET)
    prior = np.array([0.5, 0.3, 0.2]) * stats.poisson(4).sf(11 - np.arange(3))
    fit = [stats.multivariate_normal([m, m], np.eye(2) + 1).pdf(y) for m in levels]
    assert_log_constant(idata, "log_normalizer", np.log(prior.sum()), 3000)
    assert_log_constant(idata, "log_marginal_likelihood", np.log(prior @ fit / prior.sum()), 3000)
    assert_mean(idata.posterior["k"], np.arange(3) @ (prior * fit) / (prior @ fit))
    assert idata.posterior["n"].dtype.kind == "i"


def test_transformed_variables():
    counts = np.array([3, 10, 7])
    with pm.Model():
        p = pm.Dirichlet("p", np.ones(3))
        pm.Multinomial("counts", 20, p, observed=counts)
        pm.Uniform("inner", 0, pm.Gamma("top", 3, 1))
        pm.HalfCauchy("wild", 5)
        pm.Normal("pair", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1.0])
        idata = sysprior.sample_smc(3000, chains=2, **QUIET)
    assert_log_constant(idata, "log_normalizer", np.log(0.5), 3000)
    assert_log_constant(idata, "log_marginal_likelihood", -np.log(special.comb(22, 2)), 3000)
    assert_mean(idata.posterior["p"][..., 1], 11 / 23)
    assert_mean(idata.posterior["inner"], 1.5)
    assert_mean(idata.posterior["wild"] < 5, 0.5)
    assert_mean(idata.posterior["pair"][..., 1], 1 / np.sqrt(np.pi))


def test_a_very_diffuse_prior():
    y = np.array([0.5, -1.0, 2.0, 0.3, -0.7, 1.1])
    with pm.Model():
        pm.Normal("y", 0, tau=pm.Gamma("tau", 0.01, 0.01), observed=y)
        idata = sysprior.sample_smc(4000, chains=2, **QUIET)
    expected = stats.multivariate_t(shape=np.eye(6), df=0.02).logpdf(y)
    assert_log_constant(idata, "log_marginal_likelihood", expected, 4000)
    assert_mean(idata.posterior["tau"], 3.01 / (0.01 + y @ y / 2))


def test_hierarchical_density_updates_its_hyperparameter():
    with standard_normal() as model:
        sysprior.potential("r", model["x"], pm.Normal.dist(pm.Normal("mu", 3, 1), 1))
        idata = sysprior.sample_smc(3000, chains=2, **QUIET)
    assert_moments(idata.prior["mu"], 2, (2 / 3) ** 0.5)
    assert_log_constant(idata, "log_normalizer", stats.norm(0, 3**0.5).logpdf(3), 3000)


def test_two_modes_keep_their_weights():
    with pm.Model():
        x = pm.Normal("x", 0.2, 1)
        sysprior.potential("size", abs(x), lower=2)
        idata = sysprior.sample_smc(3000, chains=2, **QUIET)
    right, left = stats.norm.sf(1.8), stats.norm.sf(2.2)
    assert_mean(idata.prior["x"] > 0, right / (right + left))


def test_the_gdp_model_runs_no_python_for_each_particle():
    assert [x.is_fast for x in Evaluator(ar2_model("beta")).posterior.functions] == [True] * 3


def test_an_initial_value_does_not_narrow_the_start():
    with pm.Model():
        pm.Normal("x", initval=0.3)
        assert_moments(sysprior.sample_smc(**QUIET).posterior["x"], 0, 1)


@pytest.mark.parametrize("method", ["auto", "rejection", "smc"])
def test_contradictions_are_named(method):
    with standard_normal(2) as model:
        x = model["x"]
        sysprior.potential("high", x.sum(), lower=1)
        sysprior.potential("low", x, upper=0)
        with pytest.raises(ValueError, match=r"(?=.*'high')(?=.*'low').*contradict"):
            sysprior.sample_prior_predictive(200, method, max_proposals=10**6, **QUIET)


def test_warns_when_the_particles_degenerate():
    with standard_normal(10) as model:
        pm.Potential("shell", -1e4 * (pt.sum(model["x"] ** 2) - 10) ** 2)
        with pytest.warns(UserWarning, match="degenerated.*'x'"):
            sysprior.sample_smc(300, chains=1, max_moves=3, **QUIET)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Flat("a"), r"\['a'\] are improper.*use `sample`"),
        (lambda: pm.CustomDist("a", logp=lambda v: -(v**2)), "cannot draw from 'a'"),
        (lambda: pm.Multinomial("a", 5, [0.5, 0.5]), "fixed sum"),
        (lambda: pm.Normal("y", pm.Normal("a") * np.nan, observed=1.0), "NaN in the data"),
        (lambda: None, "no free variables"),
        (
            lambda: pm.Normal(
                "a", shape=3, transform=pm.distributions.transforms.ZeroSumTransform([-1])
            ),
            "changes its distribution",
        ),
    ],
)
def test_says_what_it_cannot_do(build, message):
    with pm.Model():
        build()
        with pytest.raises((ValueError, NotImplementedError), match=message):
            sysprior.sample_smc(**QUIET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "`draws` must be a whole number"),
        ({"draws": 10**12}, "limit of 2,000,000,000"),
        ({"chains": 1.5}, "`chains` must be"),
        ({"threshold": 1}, "between 0 and 1"),
        ({"random_seed": -1}, "`random_seed` must be"),
        ({"var_names": ["z"]}, r"no variables \['z'\]"),
        ({"executor": "dask"}, "`executor` must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sysprior.sample_smc(model=standard_normal(), **options)


def labelled_model():
    with pm.Model(coords={"lag": ["one", "two"], "time": np.arange(2000, 2004)}) as model:
        phi = pm.Normal("phi", dims="lag")
        sysprior.potential("size", phi**2, upper=1, dims="lag")
        sysprior.potential("either", (phi > 0).any())
        x = pm.Data("x", np.arange(4.0), dims="time")
        pm.Normal("y", phi[0] * x, observed=np.linspace(0.1, 0.9, 4), dims="time")
    return model


@pytest.mark.parametrize("sampler", [sysprior.sample_smc, sysprior.sample_prior_predictive])
def test_results_are_labelled_reproducible_and_survive_netcdf(sampler, tmp_path):
    model = labelled_model()
    idata = sampler(150, chains=2, model=model, **QUIET)
    assert idata.prior["size"].dims == ("chain", "draw", "lag")
    assert list(idata.prior["lag"].values) == ["one", "two"]
    assert idata.observed_data["y"].dims == idata.constant_data["x"].dims == ("time",)
    again = result_groups(sampler(150, chains=2, model=model, **QUIET))
    saved = result_groups(round_trip(idata, tmp_path))
    for name, group in result_groups(idata).items():
        assert group.equals(saved[name])
        assert group.equals(again[name])
    other = sampler(150, chains=2, model=model, **QUIET | {"random_seed": 2})
    assert not other.prior["phi"].equals(idata.prior["phi"])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # ArviZ divides by a constant's variance.
def test_results_go_straight_into_arviz():
    model = labelled_model()
    idata = sysprior.sample_smc(200, model=model, **QUIET)
    assert {"phi[one]", "size[two]", "either"} <= set(az.summary(idata).index)
    az.plot_trace(idata, var_names=["phi"])
    prior = sysprior.sample_prior_predictive(100, model=model, **QUIET)
    if PYMC_6:
        az.plot_ppc_dist(prior, group="prior_predictive", num_samples=5)
    else:
        az.plot_ppc(prior, group="prior", num_pp_samples=5)
    assert len(plt.get_fignums()) == 2
    plt.close("all")


def test_progress_is_shown(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    sysprior.sample_smc(200, chains=2, cores=1, model=labelled_model())
    assert "chain 2: done" in capsys.readouterr().err


@pytest.mark.parametrize("center", [0.0, 3.0])
def test_an_angle_stays_within_one_turn(center):
    with pm.Model():
        angle = pm.VonMises("angle", center, 0.5)
        pm.Potential("data", 2 * pt.cos(angle - center))
        idata = sysprior.sample_smc(4000, **QUIET)
    assert_mean(np.cos(idata.posterior["angle"] - center), special.i1(2.5) / special.i0(2.5))
    assert_log_constant(idata, "log_marginal_likelihood", np.log(np.i0(2.5) / np.i0(0.5)), 4000)


@pytest.mark.slow
def test_the_compiled_back_end_gives_the_reference_on_several_cores():
    options = QUIET | {"cores": 2, "backend": "compiled"}
    idata = sysprior.sample_smc(5000, model=ar2_model("beta"), **options)
    assert_matches(idata.posterior, POSTERIORS["beta"])
    assert_log_constant(idata, "log_marginal_likelihood", POSTERIORS["beta"].log_constant, 5000)


def test_an_unknown_back_end_is_refused():
    with pytest.raises(ValueError, match=r"`backend` must be one of.*'numba'"):
        sysprior.sample_smc(model=standard_normal(), backend="numba")


def test_the_plan_is_logged_and_survives_netcdf(caplog, tmp_path):
    with standard_normal() as model, caplog.at_level("INFO", "pymc"):
        sysprior.potential("far", model["x"], lower=2)
        idata = sysprior.sample_smc(50, chains=1, **QUIET)
    plan = json.loads(round_trip(idata, tmp_path).attrs["plan"])
    chosen = [plan[key]["choice"] for key in ("move", "bounds", "particles")]
    assert chosen == ["Metropolis", "tightened in stages", "200"]
    assert all(f"({x['reason']})" in caplog.text for x in plan.values())
