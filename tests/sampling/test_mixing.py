"""Chains in separate modes, and chains that crawl along a sheet."""

import json

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.nuts.mixing import jumped, weigh_modes
from pymc_sysprior.sampling.plan import Plan
from tests.tools import QUIET, assert_mean, standard_normal


@pytest.mark.parametrize("minor", [0.2, np.exp(-18)])
def test_separate_modes_are_reported_with_their_shares(minor):
    with pm.Model():
        pm.Normal("other")
        pm.NormalMixture("x", [1 - minor, minor], [-10, 10], [1, 0.2])
        starts = [{"x": -10.0}, {"x": 10.0}, {"x": -10.0}]
        with pytest.warns(sysprior.ConvergenceWarning, match=r"2 separate modes.*'x'.*\[0, 2\]"):
            idata = sysprior.sample(300, tune=100, chains=3, initvals=starts, **QUIET)
    assert idata.sample_stats["mode"].values.tolist() == [0, 1, 0]
    # Each mode is normal, so the bridge's error is about 0.01.
    assert idata.sample_stats["mode_share"].values[:2] == pytest.approx([1 - minor, minor], 0.06)


def test_modes_that_only_a_combination_of_parameters_separates():
    rng, cov = np.random.default_rng(1), np.array([[1, 0.999], [0.999, 1]])
    means = np.array([[0.3, -0.3], [-0.3, 0.3]])
    with pm.Model() as model:
        pm.Mixture("x", [0.7, 0.3], [pm.MvNormal.dist(mean, cov) for mean in means])
    points = np.array([rng.multivariate_normal(mean, cov, 500) for mean in means])
    with pytest.warns(sysprior.ConvergenceWarning, match="2 separate modes"):
        found = weigh_modes(Evaluator(model), points, rng)
    assert found["mode_share"][1] == pytest.approx([0.7, 0.3], abs=0.02)


def test_chains_that_agree_or_still_drift_are_no_modes():
    rng, evaluator = np.random.default_rng(1), Evaluator(standard_normal(30))
    noise = rng.standard_normal((4, 400, 30))
    assert not weigh_modes(evaluator, noise, rng)
    assert not weigh_modes(evaluator, noise.cumsum(axis=1), rng)


def test_draws_on_a_bent_sheet_jump_and_follow_the_posterior():
    with pm.Model():
        x = pm.Normal("x", shape=2)
        sysprior.potential("bend", x[1] - x[0] ** 2, pm.Normal.dist(0, 0.03))
        pm.Normal("y", x[0], 2, observed=1.0)
        idata = sysprior.sample(500, tune=300, chains=2, target_accept=0.9, **QUIET)
        # This reads `lp`, which must be that of the draws after their jumps.
        sysprior.evaluate(idata, x.sum())
    assert "thin sheet of bend" in json.loads(idata.attrs["plan"])["jumps"]["reason"]
    grid = np.linspace(-4, 4, 2001)
    density = stats.norm.pdf([grid, grid**2 / np.hypot(1, 0.03), (1 - grid) / 2]).prod(axis=0)
    for power in (1, 2):
        expected = np.average(grid**power, weights=density)
        assert_mean(idata.posterior["x"][..., 0] ** power, expected, least=300)


def test_jumps_reach_the_part_of_a_ring_that_the_chains_missed():
    with pm.Model() as model:
        sysprior.potential("ring", (pm.Normal("x", shape=2) ** 2).sum(), pm.Normal.dist(1, 0.001))
    rng = np.random.default_rng(1)
    angles = np.sin(0.2 * rng.standard_normal((2, 500)).cumsum(axis=1))
    arc = np.dstack([np.cos(angles), np.sin(angles)])
    points = jumped(Evaluator(model), arc, rng, Plan())
    assert_mean(points[..., 0], 0, least=300)
    assert_mean(points[..., 0] ** 2, 0.5, least=300)
