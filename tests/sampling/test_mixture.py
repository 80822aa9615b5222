"""SMC's independent proposals: their density is that of their draws, and they reach the tail."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_sysprior as sysprior
from pymc_sysprior.sampling.smc.proposals import Mixture
from tests.tools import QUIET


def bent(size, count, rng):
    z = rng.standard_normal((size, count))
    z[1:] = 0.3 * z[1:] + 0.7 * (z[0] ** 2 - 1)
    return z


def parts(mixture, size):
    normals = [
        stats.multivariate_normal(f[1:, 0], f[1:, 1:] @ f[1:, 1:].T) for f in mixture.factors
    ]
    weights = [*mixture.weights, 1 - mixture.weights.sum()]
    return zip(
        weights, [*normals, stats.multivariate_t(np.zeros(size), df=mixture.nu)], strict=True
    )


@pytest.mark.parametrize(("size", "count"), [(1, 500), (2, 1500), (5, 1500), (5, 100)])
def test_density_and_draws_are_those_of_the_parts(size, count):
    rng = np.random.default_rng(size)
    z = bent(size, count, rng)
    mixture = Mixture.fit(z, 5.0, z[0])
    assert bool(len(mixture.weights)) == (count > 100)
    draws = mixture.draw(40_000, rng)
    points = np.hstack([draws[:, :5000], np.full((size, 1), 1e25)])
    density = sum(weight * part.pdf(points.T) for weight, part in parts(mixture, size))
    np.testing.assert_allclose(mixture.log_density(points), np.log(density), atol=1e-6)
    # Any stretch of the draws must follow the mixture, since each goes to one particle.
    own = [part.rvs(int(40_000 * w), rng).reshape(-1, size) for w, part in parts(mixture, size)]
    for row, expected in zip(draws, np.vstack(own).T, strict=True):
        assert stats.ks_2samp(row[:10_000], expected).pvalue > 1e-4


def test_copies_of_a_few_particles_and_outliers_give_a_proper_proposal():
    z = np.repeat([[0.0, 1.0, 1e200], [0.0, 1.0, 0.0]], 500, axis=1)
    mixture = Mixture.fit(z, 1.5, np.zeros(1500))
    assert np.isfinite(mixture.log_density(mixture.draw(100, np.random.default_rng(0)))).all()


def log_evidence(model, draws, chains):
    statistics = sysprior.sample_smc(draws, chains=chains, model=model, **QUIET).sample_stats
    return statistics["log_marginal_likelihood"].values, statistics


def test_a_bent_posterior_takes_few_moves():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Normal("y", x[1] - x[0] ** 2, 0.15, observed=0.0)
    values, statistics = log_evidence(model, 2000, 4)
    spread = np.hypot(1, 0.15)
    mass = integrate.quad(lambda a: stats.norm.pdf(a) * stats.norm.pdf(a * a, 0, spread), -6, 6)[0]
    # Each stage halves the effective size, and so adds a variance of 1/2000.
    error = np.sqrt(float(statistics["stages"].mean()) / 2000 / 4)
    assert abs(values.mean() - np.log(mass)) < 4.5 * error
    # A t distribution alone takes about 100.
    assert float(statistics["moves"].mean()) < 30


def test_the_tail_is_renewed_when_the_data_lie_far_out_in_a_skewed_prior():
    with pm.Model() as model:
        rate = pm.Exponential("rate", 1, shape=2, default_transform=None)
        pm.Poisson("y", 3 * rate, observed=[75, 75])
    values, statistics = log_evidence(model, 1000, 8)
    error = np.sqrt(float(statistics["stages"].mean()) / 1000)
    assert np.abs(values - 2 * stats.geom(0.25).logpmf(76)).max() < 4.5 * error
