"""The model families of the BACC software, as ordinary PyMC models.

Each builder returns its log evidence: a closed form, or quadrature of a likelihood in NumPy.
"""

import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import pymc_sysprior as sysprior
from tests.evidence.tools import assert_covers, smc

_rng = np.random.default_rng(5)
X = _rng.normal(size=20)
Y = 0.6 * X + 0.7 * _rng.standard_t(4, size=20)
REGIMES = np.repeat([-1.0, 1.0, -1.0], [3, 4, 3]) + 0.7 * _rng.normal(size=10)
STATES = np.array([0, 0, 1, 2, 2, 2, 1, 0, 0, 0, 2, 2, 1, 1, 0, 0, 0, 2])
SCALE = stats.lognorm(0.5)


def quadrature(log_likelihood, *priors, nodes=48):
    """Integrate over the priors' quantiles. The parameters have a last axis for observations."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    axes = np.meshgrid(*(prior.ppf((points + 1) / 2) for prior in priors), indexing="ij")
    mass = functools.reduce(np.multiply.outer, [weights / 2] * len(priors))
    return logsumexp(log_likelihood(*(x[..., None] for x in axes)).sum(axis=-1), b=mass)


def log_beta(counts):
    return gammaln(counts).sum() - gammaln(counts.sum(axis=-1)).sum()


def normal_errors():
    design = np.column_stack([np.ones_like(X), X])
    sigma = pm.InverseGamma("variance", 3, 2) ** 0.5
    pm.Normal("y", design @ pm.Normal("beta", 0, sigma, shape=2), sigma, observed=Y)
    return stats.multivariate_t(shape=2 / 3 * (np.eye(20) + design @ design.T), df=6).logpdf(Y)


def student_errors():
    beta, sigma = pm.Normal("beta"), pm.LogNormal("sigma", 0, 0.5)
    pm.StudentT("y", nu=4, mu=beta * X, sigma=sigma, observed=Y)
    return quadrature(lambda b, s: stats.t.logpdf(Y, 4, b * X, s), stats.norm(), SCALE)


def mixture_errors():
    beta, sigma, calm = pm.Normal("beta"), pm.LogNormal("sigma", 0, 0.5), pm.Beta("calm", 4, 2)
    weights, scales = pt.stack([calm, 1 - calm]), sigma * np.array([1, 3])
    pm.NormalMixture("y", weights, mu=(beta * X)[:, None], sigma=scales, observed=Y)

    def log_likelihood(b, s, w):
        return np.log(w * stats.norm.pdf(Y, b * X, s) + (1 - w) * stats.norm.pdf(Y, b * X, 3 * s))

    return quadrature(log_likelihood, stats.norm(), SCALE, stats.beta(4, 2))


def probit():
    beta = pm.Normal("beta", shape=2)
    pm.Bernoulli("y", pm.math.invprobit(beta[0] + beta[1] * X), observed=Y > 0)
    priors = stats.norm(), stats.norm()
    return quadrature(lambda a, b: stats.norm.logcdf(np.sign(Y) * (a + b * X)), *priors)


def tobit():
    latent = pm.Normal.dist(pm.Normal("beta") * X, pm.LogNormal("sigma", 0, 0.5))
    pm.Censored("y", latent, lower=0, upper=None, observed=np.maximum(Y, 0))

    def log_likelihood(b, s):
        return np.where(Y > 0, stats.norm.logpdf(Y, b * X, s), stats.norm.logcdf(0, b * X, s))

    return quadrature(log_likelihood, stats.norm(), SCALE)


def autoregressive_errors():
    beta, sigma, rho = pm.Normal("beta"), pm.LogNormal("sigma", 0, 0.5), pm.Normal("rho")
    sysprior.potential("stationary", sysprior.is_stationary(sysprior.AR([rho])))

    def mean(b, r):
        return b * X[1:] + r * (Y[:-1] - b * X[:-1])

    pm.Normal("y", mean(beta, rho), sigma, observed=Y[1:])
    priors = stats.norm(), SCALE, stats.truncnorm(-1, 1)
    return quadrature(lambda b, s, r: stats.norm.logpdf(Y[1:], mean(b, r), s), *priors)


def _switching_parameters():
    """Ordering the means only removes a relabelling, so it leaves the evidence as it is."""
    means, stay = pm.Normal("means", shape=2), pm.Beta("stay", 6, 2)
    sysprior.potential("ordered", means[1] > means[0])

    def hamilton(first, second, stay):
        ahead, terms = 0.5, []
        for y in REGIMES:
            joint = ahead * stats.norm.pdf(y, first, 0.7)
            total = joint + (1 - ahead) * stats.norm.pdf(y, second, 0.7)
            ahead = stay * joint / total + (1 - stay) * (1 - joint / total)
            terms.append(np.log(total))
        return np.concatenate(terms, axis=-1)

    return means, stay, quadrature(hamilton, stats.norm(), stats.norm(), stats.beta(6, 2))


def switching_means():
    means, stay, evidence = _switching_parameters()

    def step(densities, ahead, stay):
        joint = ahead * densities
        filtered = joint / joint.sum()
        return stay * filtered + (1 - stay) * (1 - filtered), pt.log(joint.sum())

    densities = pt.exp(pm.logp(pm.Normal.dist(means, 0.7), REGIMES[:, None]))
    _, terms = pytensor.scan(
        step, [densities], [np.full(2, 0.5), None], [stay], return_updates=False
    )
    pm.Potential("y", terms)
    return evidence


def switching_means_with_latent_states():
    means, stay, evidence = _switching_parameters()
    states = [pm.Bernoulli("state0", 0.5)]
    for t in range(1, len(REGIMES)):
        states.append(pm.Bernoulli(f"state{t}", pt.switch(states[-1], stay, 1 - stay)))
    pm.Normal("y", means[pt.stack(states)], 0.7, observed=REGIMES)
    return evidence


def switching_means_with_latent_switches():
    """One switch more flips all later states, so the posterior has separate modes."""
    means, stay, evidence = _switching_parameters()
    first, moves = pm.Bernoulli("first", 0.5), pm.Bernoulli("moves", 1 - stay, shape=9)
    states = pt.concatenate([first[None], moves]).cumsum() % 2
    pm.Normal("y", means[states], 0.7, observed=REGIMES)
    return evidence


def independent_states():
    prior = np.array([1.0, 2.0, 0.5])
    pm.Categorical("y", pm.Dirichlet("p", prior), observed=STATES)
    return log_beta(prior + np.bincount(STATES)) - log_beta(prior)


def markov_states():
    prior, counts = 1 + 2 * np.eye(3), np.zeros((3, 3))
    pm.Categorical("y", pm.Dirichlet("p", prior)[STATES[:-1]], observed=STATES[1:])
    np.add.at(counts, (STATES[:-1], STATES[1:]), 1)
    return log_beta(prior + counts) - log_beta(prior)


def poisson_gamma():
    pm.Poisson("y", pm.Gamma("rate", 2, 0.5), observed=STATES)
    shape, rate = 2 + STATES.sum(), 0.5 + len(STATES)
    return gammaln(shape) - shape * np.log(rate) + 2 * np.log(0.5) - gammaln(STATES + 1).sum()


def uniform_pareto():
    """The posterior peaks at the edge of its support, which the data set."""
    y = np.abs(Y)
    pm.Uniform("y", 0, pm.Pareto("top", 2, 0.5), observed=y)
    return np.log(2 * 0.5**2 / (2 + len(y))) - (2 + len(y)) * np.log(y.max())


@pytest.mark.parametrize(
    "build",
    [
        *(normal_errors, probit, tobit, autoregressive_errors),
        *(independent_states, poisson_gamma, uniform_pareto),
        pytest.param(student_errors, marks=pytest.mark.slow),
        pytest.param(mixture_errors, marks=pytest.mark.slow),
        pytest.param(markov_states, marks=pytest.mark.slow),
        pytest.param(switching_means, marks=pytest.mark.slow),
    ],
)
def test_evidence(build):
    with pm.Model() as model:
        truth = build()
    assert_every_method_covers(smc(model), model, truth)


@pytest.mark.slow
def test_evidence_with_latent_states():
    with pm.Model() as model:
        truth = switching_means_with_latent_states()
    # One state is rare. With 1,000 particles, one that stays in it can set off the warning.
    assert_every_method_covers(smc(model, 2000), model, truth)


@pytest.mark.slow
def test_separate_modes_give_a_warning_and_still_the_evidence():
    with pm.Model() as model:
        truth = switching_means_with_latent_switches()
    with pytest.warns(UserWarning, match="degenerated.*separate modes"):
        idata = smc(model)
    assert_every_method_covers(idata, model, truth)


def assert_every_method_covers(idata, model, truth):
    for method in ("bridge", "gelfand_dey"):
        estimate = sysprior.log_evidence(idata, method, model=model, random_seed=1)
        assert_covers(estimate, truth, 0.08)
    assert_covers(sysprior.log_evidence(idata), truth, 0.25)
