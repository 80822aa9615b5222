"""SMC's gradient moves, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.smc.hamiltonian import Hamiltonian, choose_move, trajectory
from pymc_sysprior.sampling.smc.metropolis import Metropolis, State
from pymc_sysprior.sampling.smc.particles import Stage
from pymc_sysprior.sampling.smc.proposals import StudentT
from tests.tools import QUIET, assert_log_constant, assert_moments, standard_normal

COUNTS = np.random.default_rng(0).poisson(np.linspace(0.2, 9, 22))


def test_a_trajectory_is_exact_for_a_normal_density_and_reversible_for_any():
    z, momentum = np.random.default_rng(1).normal(size=(2, 3, 5))
    end, _ = trajectory(z, momentum, np.negative, np.full(5, np.pi / 6), 3)
    np.testing.assert_allclose(end, momentum)
    steps = np.linspace(0.1, 0.5, 5)
    end, last = trajectory(z, momentum, np.cos, steps, 4)
    np.testing.assert_allclose(trajectory(end, -last, np.cos, steps, 4), [z, -momentum])


@pytest.mark.parametrize(("error", "correlation"), [(1, 0.1), (0.3, 0.5)])
def test_trajectories_alone_keep_a_skewed_target_with_a_wall(error, correlation):
    """The logs of Gamma(3) variables, the first above 2. The gradient may be wrong, or NaN."""

    def prior(points):
        return np.where(points[:, 0] > np.log(2), 3 * points.sum(axis=1), -np.inf)

    def data(points):
        return -4 * np.exp(points).sum(axis=1)

    rng, gamma = np.random.default_rng(1), stats.gamma(3)
    start = gamma.ppf(rng.uniform([[gamma.cdf(2)], [0]], 1, (2, 20_000)))
    stage = Stage((prior, data), power=0.25)
    particles = stage.evaluate(np.log(start))
    gradients = [
        (prior, lambda points: np.where(points[:, :1] > np.log(2), 3 + 0 * points, np.nan)),
        (data, lambda points: -4 * error * np.exp(points)),
    ]
    fit = StudentT(np.array([[1.2], [0.9]]), np.array([[0.4, 0], [0.1, 0.6]]), 10)
    state = State(particles, stage.log_density(particles), fit.whiten(particles.x))
    move = Hamiltonian(gradients, particles, np.zeros(2, bool))
    folds = [SimpleNamespace(members=slice(None), fit=fit)]
    for _ in range(20):
        state = move.finish_sweep(state, folds, stage, rng)
    first, second = np.exp(state.particles.x)
    assert stats.kstest(gamma.sf(first) / gamma.sf(2), "uniform").pvalue > 1e-5
    assert stats.kstest(second, gamma.cdf).pvalue > 1e-5
    assert np.corrcoef(second, start[1])[0, 1] < correlation


@pytest.fixture(scope="module")
def rates():
    """Exponential rates of counts; one has a rare bound, one a density. A switch stands apart."""
    with pm.Model() as model:
        rate = pm.Exponential("rate", 0.2, shape=len(COUNTS))
        sysprior.potential("bound", rate[0], upper=0.5)
        sysprior.potential("density", rate[1], pm.Exponential.dist(0.8))
        pm.Poisson("y", rate, observed=COUNTS)
        pm.Normal("signal", 2 * pm.Bernoulli("switch", 0.3), observed=1.0)
    return model


@pytest.mark.slow
def test_a_posterior_and_its_constants_match_closed_forms(rates):
    idata = sysprior.sample_smc(600, model=rates, **QUIET)
    before = np.r_[0.2, 1.0, np.full(len(COUNTS) - 2, 0.2)]
    after = stats.gamma(1 + COUNTS, scale=1 / (1 + before))
    mass = stats.expon.cdf(0.5, scale=5)
    evidence = stats.nbinom.logpmf(COUNTS, 1, before / (1 + before)).sum() + stats.norm.logpdf(1)
    assert_log_constant(idata, "log_normalizer", np.log(mass * 0.2 * 0.8), 600)
    evidence += np.log(after.cdf(0.5)[0] / mass)
    assert_log_constant(idata, "log_marginal_likelihood", evidence, 600)
    draws = idata.posterior["rate"].to_numpy()
    assert draws[..., 0].max() <= 0.5
    for i in (1, 2, 21):
        assert_moments(draws[..., i], after.mean()[i], after.std()[i])
    assert_moments(idata.posterior["switch"], 0.3, 0.21**0.5)

    plain = sysprior.sample_smc(600, chains=1, move="metropolis", model=rates, **QUIET)
    assert idata.sample_stats["moves"].mean() < plain.sample_stats["moves"].mean() / 2


def test_the_choice_of_a_move():
    assert choose_move("auto", Evaluator(standard_normal(19)))[0] is Metropolis
    assert choose_move("auto", Evaluator(standard_normal(20)))[0].func is Hamiltonian
    with standard_normal(20) as model:
        total = sysprior.blackbox(np.sum, model["x"], shape=())
        sysprior.potential("total", total, pm.Normal.dist())
        assert choose_move("auto", Evaluator(model))[0] is Metropolis
        with pytest.raises(ValueError, match=r"needs the gradient.*`blackbox`"):
            sysprior.sample_smc(move="hamiltonian")
        with pytest.raises(ValueError, match="`move` must be one of"):
            sysprior.sample_smc(move="nuts")
