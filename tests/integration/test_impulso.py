"""System priors on a real Impulso VAR, whose likelihood may be a Potential."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from statsmodels.tsa.vector_ar.var_model import VARProcess

import pymc_sysprior as sysprior
from examples.data import us_series
from pymc_sysprior.priors.terms import model_terms
from tests.integration.values import at

pytestmark = pytest.mark.integration
impulso = pytest.importorskip("impulso")

NAMES = ["inflation", "rate"]
OPTIONS = {"random_seed": 1, "cores": 1, "progressbar": False}


def build(symbolic, lags=1, **options):
    data = us_series("1990Q1")[NAMES].to_numpy()
    with pm.Model() as model:
        handles = impulso.VAR(lags=lags).build_in_model(
            pt.constant(data) if symbolic else data,
            None,
            lags,
            NAMES,
            endog_scales=[2, 1],
            **options,
        )
        coefs = handles.B.reshape((2, lags, 2)).transpose(1, 0, 2)
        var = sysprior.VAR(coefs, handles.L, intercept=handles.intercept, variables=NAMES)
        sysprior.potential("radius", sysprior.spectral_radius(var), upper=0.95)
    return model, var, handles


def test_coefficients_are_read_in_the_order_of_their_labels():
    model, var, handles = build(symbolic=False, lags=2)
    values = np.random.default_rng(0).normal(0, 0.3, (2, 4))
    response, factor = at(model, [sysprior.impulse_response(var, 8), handles.L], B=values)
    columns = [[model.coords["coeff"].index(f"L{lag}.{name}") for name in NAMES] for lag in (1, 2)]
    oracle = VARProcess(np.array([values[:, c] for c in columns]), None, factor @ factor.T)
    np.testing.assert_allclose(response, oracle.orth_ma_rep(8), atol=1e-9)


def test_likelihood_potential_stays_out_of_the_prior():
    model, _, _ = build(symbolic=True)
    assert not model.observed_RVs
    assert [x.name for x in model_terms(model).likelihood] == ["obs"]
    prior = sysprior.sample_prior_predictive(4000, model=model, **OPTIONS).prior
    assert prior["radius"].max() <= 0.95
    # No system prior touches the intercepts, so they keep their standard normal prior.
    intercept = prior["intercept"].values[0]
    np.testing.assert_allclose(intercept.mean(axis=0), 0, atol=4 / np.sqrt(4000))
    np.testing.assert_allclose(intercept.std(axis=0), 1, atol=4 / np.sqrt(8000))


def test_evidence_is_the_same_with_a_potential_or_an_observed_variable():
    results = [
        sysprior.sample_smc(
            1000, chains=4, model=build(symbolic)[0], **OPTIONS | {"random_seed": seed}
        )
        for seed, symbolic in enumerate([False, True])
    ]
    for key in ("log_normalizer", "log_marginal_likelihood"):
        first, second = (result.sample_stats[key].values for result in results)
        error = np.sqrt((first.var(ddof=1) + second.var(ddof=1)) / 4)
        assert abs(first.mean() - second.mean()) < 5 * error < 2
    assert results[1].posterior["radius"].max() <= 0.95
