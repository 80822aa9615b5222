import json
from unittest import mock

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.sampling.nuts import driver
from tests.models import POSTERIORS, PRIORS, ar2_model
from tests.tools import (
    PYTHON,
    QUIET,
    assert_matches,
    assert_mean,
    assert_moments,
    compiled,
    round_trip,
    snapshot,
    standard_normal,
)

slow = pytest.mark.slow
TINY = {"tune": 5, "chains": 2, "compile_kwargs": {"mode": PYTHON}, **QUIET}
TINY["compute_convergence_checks"] = False
few_draws = pytest.mark.filterwarnings("ignore:The number of samples is too small")


@slow
@pytest.mark.parametrize(("sampler", "scalars"), [("pymc", False), ("nutpie", True)])
def test_beta_prior_has_next_to_no_divergences(sampler, scalars, tmp_path):
    model = ar2_model("beta", data=False, scalars=scalars)
    before = snapshot(model)
    idata = sysprior.sample(1000, model=model, nuts_sampler=sampler, **QUIET)
    # One sound run in 250 has one. With the wall in place there are hundreds.
    assert int(idata.sample_stats["diverging"].sum()) <= 4
    assert_matches(idata.posterior, PRIORS["beta"])
    assert_moments(1 / idata.posterior["sigma2"], 3, 3**0.5)
    assert list(idata.posterior.data_vars) == [x.name for x in model.unobserved_RVs]
    assert snapshot(model) == before
    saved = result_groups(round_trip(idata, tmp_path))
    assert saved["posterior"].equals(result_groups(idata)["posterior"])


@slow
@pytest.mark.parametrize("kind", ["stationary", "beta"])
def test_gdp_posteriors(kind):
    idata = sysprior.sample(1000, model=ar2_model(kind), **QUIET)
    assert_matches(idata.posterior, POSTERIORS[kind])


@slow
def test_stationary_prior():
    model = ar2_model("stationary", data=False)
    idata = sysprior.sample_prior_predictive(4000, "nuts", model=model, **QUIET)
    assert_matches(idata.prior, PRIORS["stationary"])


@slow
def test_plain_pymc_nuts():
    model = ar2_model("beta")
    idata = pm.sample(1000, chains=4, model=model, nuts_sampler="pymc", **QUIET)
    assert_matches(idata.posterior, POSTERIORS["beta"])


@slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # PyMC subtracts −inf from −inf.
@pytest.mark.parametrize("kind", PRIORS)
def test_plain_pymc_smc_on_the_composite_prior(kind):
    model = sysprior.select_terms(ar2_model(kind), likelihood=False)
    idata = pm.sample_smc(5000, chains=2, model=model, compute_convergence_checks=False, **QUIET)
    phi, reference = idata.posterior["phi"].values, PRIORS[kind]
    # PyMC's particles are in no order that shows their kinship; allow for a third as many.
    for values, (mean, sd) in zip((phi[..., 0], phi[..., 1]), reference[1:3], strict=True):
        assert values.mean() == pytest.approx(mean, abs=4.5 * sd / np.sqrt(values.size / 3))
        assert values.std() == pytest.approx(sd, abs=4.5 * sd / np.sqrt(values.size / 3))


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_starts_inside_a_region_far_smaller_than_the_jitter(sampler):
    with standard_normal(4) as model:
        sysprior.potential("r", model["x"], lower=2, upper=2.01)
        options = {"tune": 100, "chains": 2, "nuts_sampler": sampler, "relax": False}
        with pytest.warns(sysprior.ConvergenceWarning, match=r"hard bounds.*\['r'\].*not relaxed"):
            idata = sysprior.sample(100, **options, **QUIET)
    x = idata.posterior["x"].values
    assert x.min() >= 2
    assert x.max() <= 2.01


@few_draws
def test_keywords_refer_to_the_users_model():
    with pm.Model(coords={"lag": [1]}) as model:
        rho = pm.Normal("rho", dims="lag")
        sysprior.potential("stationary", sysprior.is_stationary(sysprior.AR(rho)))
        pm.Normal("y", rho, pm.HalfNormal("sigma"), observed=[0.5])
    extras = {"log_likelihood": True, "log_prior": True}
    idata = sysprior.sample(5, model=model, idata_kwargs=extras, **TINY)
    rho, sigma = idata.posterior["rho"], idata.posterior["sigma"].values
    assert rho.dims == ("chain", "draw", "lag")
    np.testing.assert_allclose(idata.log_prior["rho"], stats.norm.logpdf(rho))
    expected = stats.norm(rho.values[..., 0], sigma).logpdf(0.5)
    np.testing.assert_allclose(idata.log_likelihood["y"][..., 0], expected)
    point = {"rho": rho.values[1, 2], "sigma_log__": np.log(sigma[1, 2])}
    assert idata.sample_stats["lp"][1, 2] == pytest.approx(compiled(model, model.logp())(point))
    again = sysprior.sample(5, model=model, var_names=["rho"], **TINY)
    assert list(again.posterior.data_vars) == ["rho"]
    np.testing.assert_array_equal(again.posterior["rho"], rho)


@few_draws
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize(
    ("function", "options", "expected"),
    [
        (pm.math.sin, {}, 0.998),
        (pm.math.sin, {"target_accept": None}, 0.998),
        (pm.math.sin, {"target_accept": 0.7}, 0.7),
        (pm.math.sin, {"nuts": {"target_accept": 0.6}}, 0.6),
        (lambda x: sysprior.blackbox(np.sin, x), {}, None),
    ],
)
def test_target_accept_is_raised_only_for_nuts_and_only_by_default(function, options, expected):
    with pm.Model():
        rho = pm.Normal("rho")
        sysprior.potential("stationary", sysprior.is_stationary(sysprior.AR([rho])))
        sysprior.potential("sine", function(rho), pm.Normal.dist())
        with mock.patch.object(driver, "run_chains", wraps=driver.run_chains) as spy:
            sysprior.sample(2, **TINY, **options)
    assert spy.call_args.args[0]["nuts"].get("target_accept") == expected


@slow
def test_nutpie_adapts_to_the_correlations_that_a_system_prior_makes():
    """The sum is 300 times tighter than each term, so a diagonal mass matrix needs tiny steps."""
    with standard_normal(12) as model:
        sysprior.potential("sum", model["x"].sum(), pm.Normal.dist(0, 0.003))
        idata = sysprior.sample(1000, chains=2, nuts_sampler="nutpie", **QUIET)
    assert idata.sample_stats["n_steps"].mean() < 30
    assert_moments(idata.posterior["x"][..., 0], 0, np.sqrt(1 - 1 / (12 + 0.003**2)))
    assert_moments(idata.posterior["sum"], 0, (1 / 12 + 0.003**-2) ** -0.5)


@few_draws
@pytest.mark.slow
def test_a_panel_starts_though_no_prior_draw_is_stationary_throughout():
    with pm.Model():
        phi = pm.Normal("phi", 0, 2, shape=(300, 2))
        sysprior.potential("stationary", sysprior.is_stationary(sysprior.AR(phi)))
        idata = sysprior.sample(2, max_treedepth=2, **TINY)
    assert idata.posterior["stationary"].all()
    assert not np.any(idata.posterior["phi"][0] == idata.posterior["phi"][1])


def test_infeasible_initvals_and_contradictions_are_named():
    with standard_normal() as model:
        sysprior.potential("high", model["x"], lower=1)
        with pytest.raises(ValueError, match=r"At `initvals`, the system priors \['high'\]"):
            sysprior.sample(initvals={"x": 0.0})
        sysprior.potential("low", 2 * model["x"], upper=0)
        with pytest.raises(ValueError, match=r"(?=.*'high')(?=.*'low').*contradict"):
            sysprior.sample()


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_a_blackbox_gets_a_sampler_that_needs_no_gradient():
    with standard_normal() as model:
        sysprior.potential("r", sysprior.blackbox(np.negative, model["x"]), pm.Normal.dist(2, 1))
        idata = sysprior.sample(500, **TINY | {"tune": 100})
    assert_mean(idata.posterior["x"], -1)


SAMPLERS = ["pymc", "nutpie"]


def quick(sampler):
    return {"nuts_sampler": sampler, "chains": 2, "compute_convergence_checks": False, **QUIET}


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_each_chain_takes_its_own_start(sampler):
    with pm.Model():
        sysprior.potential("square", pm.Normal("x", 0, 10) ** 2, pm.Normal.dist(25, 1))
        starts = [{"x": x} for x in (-5.0, 5.0, 5.0, -5.0)]
        idata = sysprior.sample(20, tune=30, initvals=starts, **quick(sampler) | {"chains": 4})
        with pytest.raises(ValueError, match=r"`initvals` names \['square'\]"):
            sysprior.sample(initvals={"square": 25.0})
    assert np.sign(idata.posterior["x"]).mean("draw").values.tolist() == [-1, 1, 1, -1]
    assert idata.posterior["chain"].values.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_wall_in_a_plain_potential(sampler):
    with standard_normal() as model:
        pm.Potential("wall", pm.math.switch(model["x"] > 2, 0, -np.inf))
        idata = sysprior.sample(1000, tune=200, **quick(sampler))
    # Half of the trajectories end at the wall, which leaves about one draw in ten effective.
    assert_mean(idata.posterior["x"], stats.truncnorm(2, np.inf).mean(), least=60)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_flat_prior_between_bounds(sampler):
    with pm.Model():
        sysprior.potential("box", pm.Flat("x"), lower=100, upper=101)
        idata = sysprior.sample(500, tune=200, **quick(sampler))
    assert_moments(idata.posterior["x"], 100.5, 12**-0.5)


@slow
def test_nutpie_starts_where_the_gradient_is_zero():
    with standard_normal() as model:
        sysprior.potential("r", 2 * model["x"], pm.Normal.dist(0, 2))
        idata = sysprior.sample(1000, initvals={"x": 0.0}, **quick("nutpie"))
    assert_moments(idata.posterior["x"], 0, 0.5**0.5)


def test_a_positive_vector_in_pymc_dims():
    import pymc.dims as pmd

    with pm.Model(coords={"k": list("ab")}):
        x = pmd.HalfNormal("x", dims="k")
        sysprior.potential("square", (x**2).values, lambda r: -r / 2)
        idata = sysprior.sample(400, tune=150, initvals={"x": np.ones(2)}, **quick("pymc"))
    assert idata.posterior["x"].dims == ("chain", "draw", "k")
    assert_mean(idata.posterior["x"][..., 1], np.pi**-0.5)


@few_draws
@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_everything_works_after_pymcs_posterior_predictive():
    with standard_normal() as model:
        sysprior.potential("double", 2 * model["x"], pm.Normal.dist(0, 1))
        pm.Normal("y", model["x"], 1, observed=[0.3, 0.5])
        idata = sysprior.sample_smc(500, **QUIET)
        pm.sample_posterior_predictive(idata, progressbar=False, compile_kwargs={"mode": PYTHON})
        before = snapshot(model)
        exact = stats.multivariate_normal(cov=np.eye(2) + 0.2).logpdf([0.3, 0.5])
        assert sysprior.log_evidence(idata, random_seed=1).value == pytest.approx(exact, abs=0.03)
        assert sysprior.find_mode()["x"] == pytest.approx(0.8 / 7)
        assert sysprior.sample(5, **TINY).posterior["x"].shape == (2, 5)
        assert sysprior.sample_prior_predictive(9, **QUIET).prior_predictive["y"].shape == (1, 9, 2)
    assert snapshot(model) == before


@pytest.mark.parametrize(
    "restrict",
    [
        lambda x: sysprior.potential("r", x[0] - 3 * x[1], pm.Normal.dist(0, 1e-3)),
        lambda x: sysprior.potential("r", x, lower=0),
        lambda x: sysprior.potential("r", x[0] + x[1], lower=0, upper=1),
        lambda x: sysprior.potential("r", x[0], pm.Cauchy.dist(0, 1)),
    ],
)
def test_an_improper_composite_prior_is_refused(restrict):
    with pm.Model():
        restrict(pm.Flat("x", shape=2))
        with pytest.raises(ValueError, match=r"improper.*confines \['x'\]"):
            sysprior.sample_prior_predictive(200, **QUIET)


def two_signs():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=2)
        sysprior.potential("square", x[0] ** 2, pm.Normal.dist(9, 0.3))
    return model


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    "options",
    [
        {"max_treedepth": 1},
        {"max_treedepth": 1, "blas_cores": 1, "var_names": ["square"]},
        {"nuts": {"maxdepth": 1, "seed": 3}, "idata_kwargs": {"include_transformed": True}},
    ],
)
@pytest.mark.filterwarnings("ignore:The chains ended in 2 separate modes")
def test_convergence_is_reported_once_whatever_the_options(sampler, options, caplog):
    starts, sizes = [{"x": [3, 0]}, {"x": [-3, 0]}], {"tune": 30, "chains": 2}
    with two_signs(), caplog.at_level("INFO", "pymc"):
        idata = sysprior.sample(
            100, initvals=starts, nuts_sampler=sampler, **sizes | options | QUIET
        )
    for text in ("Plan: ", "The rhat statistic", "Chain 1 reached the maximum tree depth"):
        assert caplog.text.count(text) == 1
    assert not np.allclose(*idata.posterior["square"])


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    "options",
    [{"blas_cores": 1}, {"progressbar": False, "compile_kwargs": {"mode": PYTHON}}, {"cores": 2}],
)
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_harmless_option_keeps_the_plan_and_compiles_nothing(sampler, options, tmp_path):
    with standard_normal(3) as model:
        sysprior.potential("sum", model["x"].sum(), pm.Normal.dist(0, 0.01))
        with mock.patch.object(model, "logp_dlogp_function", side_effect=AssertionError):
            idata = sysprior.sample(100, tune=50, **quick(sampler) | options)
    plan = json.loads(round_trip(idata, tmp_path).attrs["plan"])
    assert (plan["sampler"]["choice"], plan["coordinates"]["choice"]) == (sampler, "fitted")
    # In the model's own coordinates a draw takes some hundred steps.
    assert idata.sample_stats["n_steps"].mean() < 10


def test_bad_options_are_refused():
    with two_signs():
        with pytest.raises(TypeError, match="max_tredepth"):
            sysprior.sample(max_tredepth=3, **quick("pymc"))
        with pytest.raises(ValueError, match="given twice"):
            sysprior.sample(target_accept=0.9, nuts={"target_accept": 0.8})
        with pytest.raises(ValueError, match="between 0 and 1"):
            sysprior.sample(target_accept=1.5)
