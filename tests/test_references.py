"""The reference table of ``tests.models``, recomputed without the package."""

import numpy as np
import pytest
from scipy import special, stats

from tests.models import KINDS, POSTERIORS, PRIORS, gdp_cycle


def share(phi1, phi2):
    """By partial fractions over the two roots."""
    root = np.sqrt(phi1**2 + 4 * phi2 + 0j)
    a, b = (phi1 + root) / 2, (phi1 - root) / 2
    weight_a = a * (1 - b * b) / ((a - b) * (1 + a * b))

    def below(omega):
        def part(r):
            return 1j * np.log((1 - r * np.exp(1j * omega)) / (1 - r * np.exp(-1j * omega)))

        return (omega + weight_a * part(a) + (1 - weight_a) * part(b)).real / np.pi

    return below(np.pi / 4) - below(np.pi / 16)


@pytest.fixture(scope="module")
def grid():
    count = 1200
    middles = (np.arange(count) + 0.5) / count
    phi2 = np.repeat(2 * middles - 1, count)
    phi1 = np.tile(2 * middles - 1, count) * (1 - phi2)
    log_mass = np.log(4 * (1 - phi2) / count**2) + stats.norm(0, 2**0.5).logpdf([phi1, phi2]).sum(0)
    return phi1, phi2, share(phi1, phi2), log_mass


@pytest.mark.parametrize("kind", KINDS)
def test_table_matches_quadrature(grid, kind):
    phi1, phi2, shares, log_prior = grid
    if kind == "bound":
        log_prior = np.where(shares >= 0.6, log_prior, -np.inf)
    elif kind == "beta":
        log_prior = log_prior + stats.beta(15, 5).logpdf(shares)
    y = gdp_cycle()
    lags = np.array([y[2:], y[1:-1], y[:-2]])
    weights = np.array([np.ones_like(phi1), -phi1, -phi2])
    squares = np.sum(weights * (lags @ lags.T @ weights), axis=0)
    half = lags.shape[1] / 2
    log_likelihood = special.gammaln(3 + half) - special.gammaln(3) - half * np.log(2 * np.pi)
    log_likelihood -= (3 + half) * np.log1p(squares / 2)
    log_posterior = log_prior - special.logsumexp(log_prior) + log_likelihood

    for reference, log_mass in ((PRIORS[kind], log_prior), (POSTERIORS[kind], log_posterior)):
        assert special.logsumexp(log_mass) == pytest.approx(reference.log_constant, abs=0.01)
        mass = special.softmax(log_mass)
        for values, expected in zip((phi1, phi2, shares), reference[1:], strict=True):
            mean = mass @ values
            assert (mean, np.sqrt(mass @ (values - mean) ** 2)) == pytest.approx(expected, abs=3e-4)
