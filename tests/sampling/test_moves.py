"""What a chain of SMC takes as arguments: its move, and its threshold."""

from dataclasses import replace

import numpy as np
import pymc as pm
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.smc.particles import Sweep
from pymc_sysprior.sampling.smc.tempering import Chain, Settings, Target
from tests.tools import QUIET, assert_moments, standard_normal


def conjugate_model():
    with standard_normal() as model:
        pm.Normal("y", model["x"], 0.1, observed=1.0)
    return model


class Gibbs:
    """Exact draws from each tempered posterior of `conjugate_model`."""

    def __init__(self, particles, discrete):
        self.powers = []

    def sweeps(self, particles, stage, rng):
        self.powers.append(stage.power)
        precision = 1 + 100 * stage.power
        while True:
            yield Sweep(particles, particles.x)
            x = rng.normal(1 - 1 / precision, precision**-0.5, particles.x.shape)
            particles = stage.evaluate(x)


def test_a_chain_uses_the_move_that_it_is_given():
    target = Target.of(Evaluator(conjugate_model()), likelihood=True)
    chain = Chain(replace(target, move=Gibbs), Settings(4000), np.random.default_rng(0))
    particles, log_evidence = chain.posterior(chain.composite_prior()[0])
    assert chain.move.powers[-1] == 1
    assert_moments(particles.x, 100 / 101, 101**-0.5)
    # Each stage halves the effective size, and so adds a variance of 1/4000.
    error = np.sqrt(len(chain.move.powers) / 4000)
    assert abs(log_evidence - stats.norm(0, 1.01**0.5).logpdf(1)) < 4.5 * error


def test_a_high_threshold_is_followed():
    model = conjugate_model()
    for threshold in (0.9, 0.99):
        idata = sysprior.sample_smc(500, chains=1, threshold=threshold, model=model, **QUIET)
        size = float(idata.sample_stats["min_effective_size"][0])
        assert abs(size / 500 - threshold) < 0.003
