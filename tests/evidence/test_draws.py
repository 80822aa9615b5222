"""Reading draws, refusing those of another model, and their log terms."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import scipy.stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import make_dataset, result_groups
from pymc_sysprior.evidence.draws import read_draws
from tests.evidence.tools import (
    POSTERIOR,
    PRIOR,
    Y,
    as_result,
    chains,
    normal_model,
    normal_result,
    with_groups,
)
from tests.tools import round_trip

IDATA = normal_result()
X = IDATA.posterior["x"].to_numpy()
USERS = {
    "log_evidence": lambda idata, model: sysprior.log_evidence(idata, model=model),
    "reweight": lambda idata, model: sysprior.reweight(idata, normal_model(y=None), model=model),
    "bayes_factor": lambda idata, model: sysprior.bayes_factor(idata, model["x"] > 0, model=model),
    "compute_log_terms": lambda idata, model: sysprior.compute_log_terms(idata, model=model),
}


def posterior_of(**values):
    return with_groups(IDATA, posterior=make_dataset(values, normal_model()))


@pytest.mark.parametrize("user", USERS)
@pytest.mark.parametrize(
    ("idata", "message"),
    [
        (with_groups(IDATA, posterior=None), "no group 'posterior'"),
        (posterior_of(x=np.where(X > 1.5, np.nan, X)), "'x' is NaN or infinite.*chain 0"),
        (posterior_of(x=np.stack([X, X], axis=-1)), r"has shape \(\)"),
        (posterior_of(z=X), r"lacks the model's free variables \['x'\]"),
        (IDATA.sel(chain=0), "along 'chain' and 'draw'"),
        (X, "InferenceData or DataTree"),
    ],
    ids=["group", "nan", "shape", "name", "dims", "type"],
)
def test_malformed_results(user, idata, message):
    with pytest.raises((ValueError, TypeError), match=message):
        USERS[user](idata, normal_model())


@pytest.mark.parametrize("user", ["log_evidence", "reweight", "bayes_factor"])
def test_draws_of_another_prior_are_refused_without_any_record(user):
    with pytest.raises(ValueError, match=r"do not follow the model's.*another model"):
        USERS[user](IDATA, normal_model(sigma=0.6))


def test_draws_of_a_narrower_support_are_refused():
    with pytest.raises(ValueError, match="do not follow"):
        sysprior.log_evidence(normal_result(lower=0), model=normal_model())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (normal_model(y=Y + 0.01), "'y' in 'observed_data' differs"),
        (normal_model(y=Y[:2]), "'y' in 'observed_data' differs"),
        (normal_model(y=None), r"fitted to \['y'\]"),
        (normal_model(lower=0), r"density is zero at \d+ of 8000"),
    ],
)
def test_other_data_and_other_supports(model, message):
    with pytest.raises(ValueError, match=f"another model.*{message}"):
        read_draws(IDATA, model)


@pytest.mark.parametrize(
    ("family", "message"), [(pm.Exponential, "outside its support"), (pm.Poisson, "fractional")]
)
def test_other_families(family, message):
    with pm.Model() as model:
        family("x", 1)
    with pytest.raises(ValueError, match=message):
        read_draws(IDATA, model, "prior")


def test_recorded_deterministics_expose_another_model():
    model = normal_model()
    pm.Deterministic("d", model["x"] ** 2, model=model)
    assert read_draws(posterior_of(x=X, d=np.float32(X**2), extra=X), model).shape == X.shape
    with pytest.raises(ValueError, match="the recorded 'd'"):
        read_draws(posterior_of(x=X, d=1.01 * X**2), model)


def test_lp_exposes_another_model():
    def with_statistics(**values):
        return with_groups(IDATA, sample_stats=make_dataset(values, normal_model()))

    lp, other = POSTERIOR.logpdf(X), normal_model(sigma=1.01)
    for recorded in (lp, -lp):
        assert read_draws(with_statistics(lp=recorded), normal_model()).shape == X.shape
    with pytest.raises(ValueError, match="the sampler's 'lp'"):
        read_draws(with_statistics(lp=lp), other)
    # In a compound step, `lp` is recorded before the other variables move.
    assert read_draws(with_statistics(lp=lp, accept=lp), other).shape == X.shape


def test_reordered_labels_and_draws_on_the_edge_of_the_support():
    with pm.Model(coords={"kind": ["b", "a"]}) as model:
        pm.Beta("x", 0.5, np.array([0.5, 0.7]), dims="kind")
    x = PRIOR.cdf(chains(shape=(2, 20, 2)))
    x[0, 0] = 0, 1
    shuffled = make_dataset({"x": x}, model).sortby("kind").transpose("kind", "draw", "chain")
    draws = read_draws(with_groups(IDATA, prior=shuffled), model, "prior")
    np.testing.assert_allclose(draws.evaluate([model["x"]])[0], x, atol=1e-12)


@pytest.fixture(scope="module")
def log_terms():
    with pm.Model(coords={"time": [2001, 2002, 2003], "kind": ["a", "b"]}) as model:
        x, scale = pm.Normal("x"), pm.HalfNormal("scale", [1, 2], dims="kind")
        pm.Dirichlet("mix", np.array([2.0, 3.0]), dims="kind")
        sysprior.potential("ratio", x / scale, pm.Laplace.dist(0, 1))
        pm.Potential("adopted", -(x**4))
        sysprior.mark_as_prior("adopted")
        pm.Normal("y", x, observed=Y, dims="time")
        pm.Potential("extra", -scale.sum())
    scale, share = np.exp(chains(1, shape=(*X.shape, 2))), PRIOR.cdf(chains(2))
    values = {"x": X, "scale": scale, "mix": np.stack([share, 1 - share], axis=-1)}
    idata = as_result(model, posterior=values).sel(draw=slice(100, 299))
    return idata, sysprior.compute_log_terms(idata, model=model)


def test_log_terms_equal_scipys_after_netcdf(log_terms, tmp_path):
    idata, result = log_terms[0], round_trip(log_terms[1], tmp_path)
    x, scale, mix = (idata.posterior[name].to_numpy() for name in ("x", "scale", "mix"))
    expected = {
        "x": PRIOR.logpdf(x),
        "scale": scipy.stats.halfnorm.logpdf(scale, scale=[1, 2]),
        "mix": scipy.stats.beta.logpdf(mix[..., 0], 2, 3),
        "ratio": scipy.stats.laplace.logpdf(x[..., None] / scale).sum(axis=-1),
        "adopted": -(x**4),
    }
    assert set(result.log_prior.data_vars) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(result.log_prior[name], values, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(result.log_likelihood["y"].sel(time=2002), PRIOR.logpdf(Y[1] - x))
    np.testing.assert_allclose(result.log_likelihood["extra"], -scale.sum(axis=-1))
    assert result.log_prior["scale"].dims == ("chain", "draw", "kind")
    assert result.log_prior["draw"].equals(idata.posterior["draw"])


def test_log_terms_leave_the_result_alone_and_suit_arviz(log_terms):
    idata, result = log_terms
    assert set(result_groups(idata)) == {"posterior", "observed_data"}
    assert set(result_groups(result)) > set(result_groups(idata))
    loo = az.loo(result, var_name="y")
    assert (loo.p if hasattr(loo, "p") else loo["p_loo"]) > 0
