"""The terms of the log density, against SciPy."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import scipy.stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import result_groups
from tests.evidence.tools import (
    PRIOR,
    Y,
    as_result,
    chains,
    normal_result,
)
from tests.tools import QUIET, round_trip

IDATA = normal_result()
X = IDATA.posterior["x"].to_numpy()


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
    idata = as_result(model, posterior=values).sel(draw=slice(100, 899))
    # One chain with no sampler's record may be an approximation, and is let through.
    idata = idata.sel(chain=[0])
    with pytest.warns(sysprior.ConvergenceWarning, match="do not follow.*an approximation"):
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


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # Of three observations.
def test_log_terms_leave_the_result_alone_and_suit_arviz(log_terms):
    idata, result = log_terms
    assert set(result_groups(idata)) == {"posterior", "observed_data"}
    assert set(result_groups(result)) > set(result_groups(idata))
    loo = az.loo(result, var_name="y")
    assert (loo.p if hasattr(loo, "p") else loo["p_loo"]) > 0


def test_the_log_density_of_a_saved_condition_is_not_saved_as_a_whole_number(tmp_path):
    with pm.Model() as model:
        sysprior.potential("positive", pm.Normal("x") > 0, pm.Bernoulli.dist(0.7))
    idata = round_trip(sysprior.sample_smc(200, chains=2, model=model, **QUIET), tmp_path)
    saved = round_trip(sysprior.compute_log_terms(idata, model=model), tmp_path)
    np.testing.assert_allclose(np.unique(saved.log_prior["positive"]), np.log([0.3, 0.7]))
