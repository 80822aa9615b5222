"""Both samplers on sign-restricted VARs, against accept-reject in plain NumPy and exact answers."""

import concurrent.futures

import numpy as np
import pymc as pm
import pytest
import scipy.stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.sampling.smc.problem import Problem
from tests.estimation.svars import NIW, SCALE, haar, regression, simulated, stacked, weighted
from tests.tools import QUIET, assert_log_constant, assert_mean, assert_moments, snapshot

DATA = simulated()
X, Y = regression(DATA, 1)
LAW = NIW.minnesota(SCALE, 1)
SIGNS = np.array([-1, -1, 1])


def structural(shocks="policy", **options):
    var = sysprior.bvar("var", DATA, 1, scale=SCALE, intercept_scale=10, **options)
    return sysprior.rotate("q", var, shocks=shocks)


def by_numpy(law, count=60_000):
    """Return the first shock's responses at horizons 0 and 1, and where they have the signs."""
    rng = np.random.default_rng(0)
    b, factors = law.draw(count, rng)
    impact = (factors @ haar(count, 3, rng))[..., 0]
    responses = np.stack([impact, np.einsum("mij,mi->mj", b[:, :3], impact)], axis=1)
    return responses, (responses * SIGNS >= 0).all(axis=(1, 2))


@pytest.fixture(scope="module")
def signed():
    with pm.Model() as model:
        svar = structural()
        responses = sysprior.impulse_response(svar, 1, shock="policy")
        sysprior.potential("signs", responses * SIGNS, lower=0)
    before = snapshot(model)
    idata = sysprior.sample_smc(model=model, **QUIET)
    assert snapshot(model) == before
    return model, svar, idata


@pytest.fixture(scope="module")
def expected():
    return {"posterior": by_numpy(LAW.after(X, Y)), "prior": by_numpy(LAW)}


def assert_signed(draws, reference, least):
    responses, kept = reference
    for horizon, variable in [(0, 0), (1, 1), (1, 2)]:
        values = np.tanh(responses[kept, horizon, variable] * SIGNS[variable])
        mean, error = weighted(values, np.ones(kept.sum()))
        assert_mean(np.tanh(draws["signs"][..., horizon, variable]), mean, 4.5 * error, least=least)


def assert_evidence(value, nse, expected):
    counts = np.array([expected[group][1].sum() for group in ("posterior", "prior")])
    exact = LAW.log_evidence(X, Y) + np.log(counts[0] / counts[1])
    assert abs(value - exact) < 4.5 * np.sqrt(np.sum(1 / counts) + nse**2)


def test_rejection_gives_the_posterior_the_prior_and_the_evidence(signed, expected):
    model, _, idata = signed
    assert not idata.sample_stats["stages"].any()
    for group in ("posterior", "prior"):
        assert_signed(result_groups(idata)[group], expected[group], 5000)
    evidence = sysprior.log_evidence(idata, model=model)
    assert_evidence(evidence.value, evidence.nse, expected)
    assert evidence.nse < 0.1
    # No prior reads the intercept, but it depends on coefficients that one does.
    law, b = LAW.after(X, Y), stacked(idata.posterior)[..., 2]
    slopes = np.linalg.solve(law.omega[:3, :3], law.omega[:3, 3])
    errors = b[..., 3] - law.mean[3, 2] - (b[..., :3] - law.mean[:3, 2]) @ slopes
    spread = np.sqrt(law.omega[3, 3] - slopes @ law.omega[:3, 3])
    assert_moments(errors / np.sqrt(idata.posterior["var_cov"].values[..., 2, 2]), 0, spread)


@pytest.mark.slow
def test_the_prior_and_its_normalizer_on_their_own(signed, expected):
    model = signed[0]
    prior = sysprior.sample_prior_predictive(2000, model=model, **QUIET)
    assert prior.prior.attrs["method"] == "rejection"
    assert_signed(prior.prior, expected["prior"], 1500)
    assert prior.prior_predictive["var"].shape == (1, 2000, 30, 3)
    normalizer, kept = sysprior.log_normalizer(model=model, random_seed=1), expected["prior"][1]
    error = np.sqrt(normalizer.nse**2 + 1 / kept.sum())
    assert abs(normalizer.value - np.log(kept.mean())) < 4.5 * error


def test_the_summary_has_the_share_that_meets_the_signs(signed, expected):
    model, _, idata = signed
    share = expected["prior"][1].mean()
    feasible = sysprior.summary(idata, model=model).feasible
    assert abs(feasible - share) < 4.5 * np.sqrt(share * (1 / 20_000 + 1 / 60_000))


def test_a_seed_gives_the_same_draws_on_an_executor(signed):
    model, _, idata = signed
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        again = sysprior.sample_smc(model=model, executor=pool, var_names=["q"], **QUIET)
    assert list(again.posterior.data_vars) == ["q"]
    np.testing.assert_array_equal(again.posterior["q"], idata.posterior["q"])


def test_restrictions_on_impact_leave_the_coefficients_untouched():
    with pm.Model() as model:
        sysprior.potential("signs", sysprior.impulse_response(structural(), 0), lower=0)
    touched = Problem.of(model, posterior=True).target.layout.names
    assert touched == ("var_cov_standardized", "q_normals")


@pytest.mark.slow
def test_stages_reach_a_tiny_mass_among_many_coefficients():
    data = simulated(80)
    law = NIW.after_flat(*regression(data, 6))
    degrees = law.degrees - 2
    own = scipy.stats.t(
        degrees, law.mean[0, 0], np.sqrt(law.omega[0, 0] * law.scatter[0, 0] / degrees)
    )
    with pm.Model() as model:
        svar = sysprior.rotate("q", sysprior.bvar("var", data, 6, prior="flat"), shocks="policy")
        sysprior.potential("sign", sysprior.impulse_response(svar, 0)[0, 0], lower=0)
        sysprior.potential("far", model["var_coefs"][0, 0, 0], lower=own.isf(1e-4))
        idata = sysprior.sample_smc(400, chains=2, **QUIET)
    assert_log_constant(idata, "log_posterior_mass", np.log(0.5e-4), 400)
    assert_mean(own.sf(idata.posterior["far"]) / 1e-4, 0.5, least=300)


def test_a_density_on_a_statistic():
    with pm.Model():
        rate = sysprior.impulse_response(structural(), 1, variable="rate", shock="policy")[1]
        sysprior.potential("rate", rate, pm.Normal.dist(1, 0.3))
        idata = sysprior.sample_smc(1000, chains=2, **QUIET)
    values = by_numpy(LAW.after(X, Y))[0][:, 1, 2]
    weights = scipy.stats.norm.pdf(values, 1, 0.3)
    mean, error = weighted(values, weights)
    assert_mean(idata.posterior["rate"], mean, 4.5 * error, least=800)
    assert_log_constant(idata, "log_posterior_mass", np.log(weights.mean()), 1000)


def two_modes():
    """Either shock may be the one that moves output, and a negative one must move it more."""
    with pm.Model() as model:
        structural(["a", "b"])
        cosines = model["q"][0, :2]
        sysprior.potential("leads", ((cosines > 0.8) | (cosines < -0.9)).any())
    return model


def assert_both_modes(draws):
    # In three dimensions each entry of a rotation is uniform.
    cosines = draws["q"].values[:, :, 0, :2]
    assert_mean(cosines[..., 0] ** 2 > 0.64, 1 / 2, least=500)
    assert_mean(cosines.max(axis=-1) > 0.8, 2 / 3, least=500)


def test_smc_keeps_the_modes_of_sign_and_order():
    assert_both_modes(sysprior.sample_smc(model=two_modes(), **QUIET).posterior)


@pytest.mark.slow
def test_nuts_keeps_the_modes_and_answers_in_the_users_terms():
    with two_modes() as model:
        options = {"tune": 300, "chains": 1, "idata_kwargs": {"log_likelihood": True}}
        idata = sysprior.sample(1200, **options, **QUIET)
        evidence = sysprior.log_evidence(idata, random_seed=1)
    assert_both_modes(idata.posterior)
    assert list(idata.posterior.data_vars) == [
        x.name for x in model.free_RVs + model.deterministics
    ]
    assert idata.log_likelihood["var"].shape == (1, 1200, 30)
    # The restriction is on the rotation alone, so it changes nothing else.
    assert_mean(stacked(idata.posterior)[..., 1, 2], LAW.after(X, Y).mean[1, 2], least=200)
    assert abs(evidence.value - LAW.log_evidence(X, Y)) < 4.5 * np.sqrt(2 * 1.5 / 8000)


@pytest.mark.parametrize("sampler", [sysprior.sample_smc, sysprior.sample])
def test_contradictory_signs_are_named(sampler):
    with pm.Model():
        svar = structural(prior="minnesota")
        rate = sysprior.impulse_response(svar, 2, variable="rate", shock="policy")
        sysprior.potential("prices", sysprior.impulse_response(svar, 0)[0, 1], upper=0)
        sysprior.potential("rises", rate, lower=0)
        sysprior.potential("falls", rate.sum(), upper=0)
        with pytest.raises(ValueError, match=r"\['rises', 'falls'\] contradict each other"):
            sampler(**QUIET)
