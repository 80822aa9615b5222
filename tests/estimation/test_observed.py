import functools

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import result_groups
from tests.estimation.models import DATES, trend_and_cycle, trend_model, walk_data
from tests.statistics.dense import CASES, Dense, series
from tests.statistics.support import PYTHON, value

RUN = {"random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def _uncompiled(request):
    """A draw compiles the variable's inner graph in the default mode, whatever its own is."""
    is_slow = request.node.get_closest_marker("slow")
    with pytensor.config.change_flags(**{} if is_slow else {"mode": "FAST_COMPILE"}):
        yield


def exact(rho, data):
    dense = Dense(np.diag([1, rho]), np.diag([0.3, 1]), np.ones((1, 2)), np.zeros((1, 1)), 1)
    return dense.log_likelihood(np.asarray(data))


@functools.cache
def by_quadrature():
    """Return the log evidence, and the posterior's mean and standard deviation."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    log_mass = np.log(weights) + scipy.stats.truncnorm(-1, 1).logpdf(nodes)
    log_mass += [exact(rho, walk_data()) for rho in nodes]
    mass = scipy.special.softmax(log_mass)
    return (
        scipy.special.logsumexp(log_mass),
        mass @ nodes,
        np.sqrt(np.cov(nodes, aweights=mass, bias=True)),
    )


def data_term(model, rho=0.5):
    return model.compile_logp(model.observed_RVs, mode=PYTHON)({"rho": rho})


def test_it_is_one_observed_variable_with_dates_and_no_imputed_parameters():
    model = trend_model()
    assert [x.name for x in model.basic_RVs] == ["rho", "y"]
    assert model.named_vars_to_dims["y"] == ("time", "y_variable")
    assert list(model.coords["time"]) == list(DATES.to_timestamp())
    for copy in (model, cloudpickle.loads(cloudpickle.dumps(model)), sysprior.select_terms(model)):
        assert_allclose(data_term(copy), exact(0.5, walk_data()))
    assert data_term(model, 1.5) == -np.inf
    prior = sysprior.select_terms(model, likelihood=False)
    assert prior.compile_logp(mode=PYTHON)({"rho": 1.5}) == -np.inf


def test_set_data_takes_other_dates_and_missing_values():
    model, new = trend_model(), walk_data(gaps=False)[:20].copy()
    new.iloc[5] = np.nan
    pm.set_data({"y_data": new}, model=model, coords={"time": new.index.to_timestamp()})
    assert_allclose(data_term(model), exact(0.5, new))
    assert pm.draw(model["y"], mode=PYTHON).shape == (20, 1)
    with pytest.raises(ValueError, match="no observations"):
        pm.set_data({"y_data": new * np.nan}, model=model)


def test_the_users_own_data_container_and_dims_are_kept():
    whole = walk_data(gaps=False)["output"].to_numpy()
    with pm.Model(coords={"quarter": DATES.to_timestamp()}) as model:
        held = pm.Data("held", whole, dims="quarter")
        sysprior.likelihood("y", trend_and_cycle(pm.Normal("rho")), held)
        pm.set_data({"held": whole[:9]}, coords={"quarter": DATES[:9].to_timestamp()})
    assert model.named_vars_to_dims["y"] == ("quarter",)
    assert "y_data" not in model.named_vars
    assert_allclose(data_term(model), exact(0.5, whole[:9, None]))


def test_a_var_needs_no_condition_and_its_container_keeps_its_pattern():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)), columns=["b", "a"])
    with pm.Model() as model:
        system = sysprior.VAR(pm.Normal("rho") * np.ones((2, 2, 2)), variables=["a", "b"])
        y = sysprior.likelihood("y", system, data)
    assert not model.potentials
    known = sysprior.VAR(np.full((2, 2, 2), 0.5), variables=["a", "b"])
    assert_allclose(data_term(model), value(sysprior.log_likelihood(known, data)))
    draw = pm.draw(y, random_seed=1, mode=PYTHON)
    assert_array_equal(draw[:2], data[["a", "b"]][:2])
    assert (draw[2:] != data[["a", "b"]][2:].to_numpy()).all()
    with pytest.raises(ValueError, match="missing at other dates"):
        pm.set_data({"y_data": data.where(data < 1)}, model=model)
    with pytest.warns(sysprior.InputWarning, match=r"are read as \['a', 'b'\]"):
        pm.set_data({"y_data": data}, model=model)


@pytest.mark.parametrize(("name", "presample"), [("several", 0), ("double", 3)])
def test_draws_follow_the_density_given_what_it_conditions_on(name, presample):
    case, count = CASES[name], 1000
    data = series(case, 12)
    with pm.Model():
        y = sysprior.likelihood("y", case.system(), data, presample=presample)
    draws = pm.draw(y, count, random_seed=1, mode=PYTHON)
    given = np.where((draws == data).all(axis=0), data, np.nan)
    assert np.argwhere(~np.isnan(given)).tolist() == [
        [0, 0],
        [4, 2] if name == "several" else [2, 0],
    ]
    mean, variance = case.moments(given)[2]
    free = np.isnan(given)
    standard = (draws - mean)[:, free] / np.sqrt(variance[free])
    # Four and a half standard errors, for some thirty entries.
    assert np.abs(standard.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert np.abs(standard.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / count)


def test_prior_draws_have_a_likelihood():
    groups = result_groups(sysprior.sample_prior_predictive(200, model=trend_model(), **RUN))
    assert np.abs(groups["prior"]["rho"]).max() < 1
    assert np.isfinite(groups["prior_predictive"]["y"]).all()


def test_the_mode():
    mode = sysprior.find_mode(model=trend_model(), random_seed=1)
    best = scipy.optimize.minimize_scalar(
        lambda rho: rho**2 / 2 - exact(rho, walk_data()), bounds=(-0.99, 0.99)
    )
    assert_allclose(mode.point["rho"], best.x, atol=1e-4)


@pytest.mark.slow
def test_smc_gives_the_evidence():
    model = trend_model()
    idata = sysprior.sample_smc(1000, chains=4, cores=1, model=model, **RUN)
    evidence = sysprior.log_evidence(idata, model=model)
    assert evidence.nse < 0.05
    assert abs(evidence.value - by_quadrature()[0]) < 5 * evidence.nse


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_nuts_and_all_that_follows_a_fit(tmp_path):
    log_evidence, mean, sd = by_quadrature()
    with trend_model():
        idata = sysprior.sample(500, tune=300, chains=4, cores=1, **RUN)
        evidence = sysprior.log_evidence(idata, random_seed=1)
        assert "y_exists" in str(sysprior.summary(idata, random_seed=1))
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, **RUN)
    groups = result_groups(idata)
    rho, terms = groups["posterior"]["rho"], groups["log_likelihood"]["y"]
    # Five standard errors, if a fifth of the draws are effective.
    assert abs(rho.mean() - mean) < 5 * sd / np.sqrt(rho.size / 5)
    assert abs(evidence.value - log_evidence) < 5 * evidence.nse < 0.25
    assert terms.dims == ("chain", "draw", "time")
    assert_allclose(terms[1, 7].sum(), exact(float(rho[1, 7]), walk_data()))
    predicted = groups["posterior_predictive"]["y"]
    assert (predicted.sel(time="2001-04-01") == walk_data().iloc[1, 0]).all()
    idata.to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="observed_data") as saved:
        assert_array_equal(saved["y"], walk_data())
        assert saved.indexes["time"].equals(DATES.to_timestamp())


def autoregression(order, data, **options):
    with pm.Model() as model:
        system = sysprior.AR(pm.Normal("phi", 0, 0.5, shape=order), pm.HalfNormal("sd"))
        sysprior.likelihood("y", system, data, **options)
    return model, sysprior.sample_smc(300, chains=2, cores=1, model=model, **RUN)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_and_compare_know_what_is_conditioned_on():
    data = np.random.default_rng(0).normal(size=40)
    fits = {"2": autoregression(2, data), "1": autoregression(1, data)}
    fits["aligned"] = autoregression(1, data, presample=2)
    terms = sysprior.compute_log_terms(fits["2"][1], model=fits["2"][0])
    assert terms["log_likelihood"]["y"]["time"].values.tolist() == list(range(2, 40))
    assert np.isfinite(az.loo(terms, pointwise=True).pareto_k).all()
    found = {k: sysprior.log_evidence(x, model=m, random_seed=1) for k, (m, x) in fits.items()}
    with pytest.warns(sysprior.ReliabilityWarning, match="38 of 40 values, and the other 39"):
        sysprior.compare(found)
    assert len(sysprior.compare({k: found[k] for k in ("2", "aligned")})) == 2


def test_predictive_draws_start_from_what_pm_observe_put_in():
    data = np.random.default_rng(0).normal(size=12)
    with pm.Model() as model:
        sysprior.likelihood("y", sysprior.AR([pm.Uniform("phi", 0.99, 1)], 1.0), data)
    with pm.observe(model, {"y": data + 100}):
        idata = sysprior.sample_smc(100, chains=1, cores=1, **RUN)
        drawn = pm.sample_posterior_predictive(idata, compile_kwargs={"mode": PYTHON}, **RUN)
    assert (drawn.posterior_predictive["y"][..., 0] == data[0] + 100).all()
    assert pm.draw(model["y"], mode=PYTHON)[0] == data[0]


def test_a_panel_has_a_series_for_each_member():
    panel = np.random.default_rng(0).normal(size=(3, 10))
    with pm.Model() as model:
        rho = pm.Normal("rho", shape=3)
        y = sysprior.likelihood("y", sysprior.AR(rho[:, None]), panel)
        with pytest.raises(ValueError, match="a series for each member"):
            sysprior.likelihood("z", sysprior.AR(rho[:, None]), panel[0])
    expected = scipy.stats.norm(0.5 * panel[:, :-1]).logpdf(panel[:, 1:]).sum()
    assert_allclose(data_term(model, np.full(3, 0.5)), expected)
    assert pm.draw(y, random_seed=1, mode=PYTHON).shape == (3, 10)


@pytest.mark.parametrize(
    ("name", "rho", "options", "message"),
    [
        ("rho", None, {}, "already exists"),
        ("y", 1.5, {}, "does not exist"),
        ("y", None, {"dims": "time"}, "must name the 2 axes"),
        ("y", None, {"presample": 30}, "leave a date"),
        ("y", pm.Normal.dist(), {}, "not a variable of this model"),
    ],
)
def test_a_refusal_leaves_the_model_as_it_was(name, rho, options, message):
    with pm.Model() as model:
        free = pm.Normal("rho")
        system = trend_and_cycle(free if rho is None else rho)
        with pytest.raises(ValueError, match=message):
            sysprior.likelihood(name, system, walk_data(), **options)
    assert (list(model.named_vars), dict(model.coords)) == (["rho"], {})


@pytest.mark.slow
@pytest.mark.parametrize("back_end", ["CVM", "NUMBA", "JAX"])
def test_each_back_end_gives_the_density_and_its_gradient(back_end):
    if back_end == "JAX":
        pytest.importorskip("jax")
    with trend_model() as model:
        sysprior.likelihood("z", sysprior.AR([model["rho"]]), [1.0, 2.0, 0.0])
    term = model.logp(model.observed_RVs)
    function = model.compile_fn([term, pytensor.grad(term, model.value_vars[0])], mode=back_end)

    def expected(rho):
        return exact(rho, walk_data()) + scipy.stats.norm.logpdf([2 - rho, -2 * rho]).sum()

    density, slope = function({"rho": 0.5})
    assert_allclose(density, expected(0.5))
    assert_allclose(slope, (expected(0.5 + 1e-5) - expected(0.5 - 1e-5)) / 2e-5, rtol=1e-6)
    density, slope = function({"rho": 1.5})
    assert density == -np.inf
    assert np.isfinite(slope).all()


@pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")
def test_jax_draws_data_and_differentiates_the_model_itself():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    log_density = get_jaxified_logp(trend_model())
    slope = (exact(0.5 + 1e-5, walk_data()) - exact(0.5 - 1e-5, walk_data())) / 2e-5 - 0.5
    assert_allclose(jax.grad(lambda rho: log_density([rho]))(0.5), slope, rtol=1e-6)
    with pm.Model():
        y = sysprior.likelihood("y", trend_and_cycle(0.5), walk_data())
    draw = pm.draw(y, random_seed=1, mode="JAX")
    assert np.isfinite(draw).all()
    assert draw[1, 0] == walk_data().iloc[1, 0]


@pytest.mark.parametrize(("likelihood", "kept"), [(True, ["y_exists_potential"]), (False, [])])
def test_the_condition_stays_as_long_as_the_likelihood_does(likelihood, kept):
    plain = sysprior.select_terms(trend_model(), system=False, likelihood=likelihood)
    assert [x.name for x in plain.potentials] == kept


@pytest.mark.slow
def test_draws_from_an_index_that_starts_at_zero():
    with pm.Model() as model:
        walk = sysprior.StateSpace([[1, 0], [0, 0.5]], np.diag([1, 0.5]), [[1, 1]])
        sysprior.likelihood("y", walk, np.array([0.0, 1.0, 3.0]))
    draws = pm.draw(model["y"], 2000, random_seed=1)
    # The first change has the walk's variance, and 2 · 0.25 / (1 + 0.5) from the AR(1).
    assert abs(np.mean(draws[:, 1] ** 2) / (4 / 3) - 1) < 4 * np.sqrt(2 / 2000)
