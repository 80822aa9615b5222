"""The references of the production functions, recomputed without the package.

Both models are two regressions with a common slope, a normal prior on the coefficients and a
Wishart prior on the errors' precision. That integrates out in closed form, which leaves three
dimensions for quadrature. Chib's (1995) method on Gibbs draws gives the evidence a second way.
"""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

from examples.production_function import ERROR_VARIANCE, ces_left_sides, load_data

LOG_EVIDENCES = {"CES": 139.55, "GL": 172.73}
ELASTICITIES = {"CES": (0.664, 0.073), "GL": (0.637, 0.067)}
CES_BAYES_FACTOR = 2.0

DEGREES, SCATTER = 3, ERROR_VARIANCE * np.eye(2)


class Regression(NamedTuple):
    """Left sides shaped (year, 2), regressors shaped (year, 2, 3), and the prior of β."""

    left: np.ndarray
    design: np.ndarray
    prior: object
    elasticity: object

    def scatter(self, beta):
        errors = self.left - np.einsum("tik,...k->...ti", self.design, beta)
        return SCATTER + np.swapaxes(errors, -1, -2) @ errors

    def beta_given(self, precision):
        """Return the mean and the covariance of β, given the errors' precision."""
        prior, weighted = np.linalg.inv(self.prior.cov), precision @ self.design
        cov = np.linalg.inv(prior + np.einsum("tik,til->kl", self.design, weighted))
        return cov @ (prior @ self.prior.mean + np.einsum("tik,ti->k", weighted, self.left)), cov

    def log_joint(self, beta):
        """Return log p(Y, β), in which the precision is integrated out."""
        years = len(self.left)
        after, before = (DEGREES + years) / 2, DEGREES / 2
        constant = special.multigammaln(after, 2) - special.multigammaln(before, 2)
        constant += before * np.linalg.slogdet(SCATTER)[1] - years * np.log(np.pi)
        return self.prior.logpdf(beta) + constant - after * np.linalg.slogdet(self.scatter(beta))[1]


def regression(name):
    data = load_data()
    root = np.sqrt(data.w / data.r).to_numpy()
    m = np.exp(np.log(root).mean())
    if name == "CES":
        left, slopes = ces_left_sides(data), np.log([data.r / data.p, data.w / data.p])
        prior = stats.multivariate_normal([0.3, -0.3, 1], [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 0.25]])
    else:
        left, slopes = np.array([data.K / data.Y, data.L / data.Y]), np.array([root, 1 / root])
        prior = stats.multivariate_normal([2, 2, 0.5], [4, 4, 0.25])

    def elasticity(beta):
        parts = beta[:, 2:] * [m, 1 / m]
        return beta[:, 2] if name == "CES" else (parts / (beta[:, :2] + parts)).mean(axis=1)

    design = np.dstack([np.tile(np.eye(2), (len(data), 1, 1)), slopes.T])
    return Regression(left.T, design, prior, elasticity)


def gibbs(model, count, rng):
    """Return draws of β, and the normal distribution that each was drawn from."""
    beta, draws, conditionals = model.prior.mean, [], []
    for _ in range(count + (warm_up := 100)):
        scale = np.linalg.inv(model.scatter(beta))
        rows = rng.standard_normal((DEGREES + len(model.left), 2)) @ np.linalg.cholesky(scale).T
        mean, cov = model.beta_given(rows.T @ rows)
        draws.append(beta := mean + np.linalg.cholesky(cov) @ rng.standard_normal(3))
        conditionals.append((mean, cov))
    return np.array(draws[warm_up:]), conditionals[warm_up:]


@pytest.mark.parametrize("name", LOG_EVIDENCES)
def test_the_references_match_quadrature_and_chibs_method(name):
    model = regression(name)
    draws, conditionals = gibbs(model, 4000, np.random.default_rng(1))
    centre, factor = draws.mean(axis=0), np.linalg.cholesky(np.cov(draws.T))

    axis, step = np.linspace(-9, 9, 37, retstep=True)
    grid = centre + np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3) @ factor.T
    logs = model.log_joint(grid) + np.log(step**3 * np.linalg.det(factor))
    assert special.logsumexp(logs) == pytest.approx(LOG_EVIDENCES[name], abs=0.01)
    weights, values = special.softmax(logs), model.elasticity(grid)
    moments = (mean := weights @ values), np.sqrt(weights @ (values - mean) ** 2)
    assert moments == pytest.approx(ELASTICITIES[name], abs=1e-3)
    if name == "CES":
        # The prior of the elasticity is centred on 1.
        assert weights @ (values < 1) / 0.5 == pytest.approx(CES_BAYES_FACTOR, abs=0.005)

    # Chib: p(Y) = p(Y, β) / p(β | Y), and the last is the mean of the conditional densities.
    heights = np.array([stats.multivariate_normal.pdf(centre, *x) for x in conditionals])
    error = heights.reshape(40, -1).mean(axis=1).std(ddof=1) / heights.mean() / 40**0.5
    chib = model.log_joint(centre) - np.log(heights.mean())
    assert error < 0.03
    assert chib == pytest.approx(LOG_EVIDENCES[name], abs=4.5 * error + 0.01)
