"""Tight system priors, whose thin and curved sheets are compared with closed forms."""

import json
import logging
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling import parallel
from pymc_sysprior.sampling.smc import driver
from pymc_sysprior.sampling.smc.atlas import jump
from pymc_sysprior.sampling.smc.problem import Problem
from pymc_sysprior.sampling.smc.sheets import find_sheet
from pymc_sysprior.sampling.smc.tempering import Settings
from tests.tools import QUIET, assert_mean, round_trip

# As shares of the statistic's spread under the marginal prior, which is about 2.
WIDTHS = [0.03, 0.01, 0.001]
SHIFT = 0.6


def smoothed(density, centre, width):
    """The integral of a statistic's marginal density times a normal one."""
    return integrate.quad(lambda z: density(centre + width * z) * stats.norm.pdf(z), -8, 8)[0]


def two_sheets(width, observed=None):
    """Both branches of the hyperboloid x₀² − x₁²/2 = 3. That of positive x₀ has more mass."""
    with pm.Model() as model:
        x = pm.Normal("x", [SHIFT, 0, 0])
        sysprior.potential("gap", x[0] ** 2 - x[1] ** 2 / 2, pm.Normal.dist(3, 2 * width))
        if observed is not None:
            pm.Normal("y", x[1], 0.1, observed=observed)
    return model


def branch_masses(width, factor=lambda other: 1.0):
    """Integrate over each branch, with a factor that depends on x₁."""
    other = np.linspace(-7, 7, 2801)

    def density(sign, gap):
        root = np.sqrt(gap + other**2 / 2)
        values = stats.norm.pdf(other) * stats.norm.pdf(sign * root, SHIFT) / (2 * root)
        return np.trapezoid(values * factor(other), other)

    return np.array([smoothed(lambda x, s=s: density(s, x), 3, 2 * width) for s in (1, -1)])


def two_spheres(width):
    """Eight normals with two sums of squares, and the true log Z."""
    with pm.Model() as model:
        x = pm.Normal("x", shape=(2, 4))
        sysprior.potential("sums", (x**2).sum(axis=1), pm.Normal.dist([2, 6], 2 * width))
    return model, sum(np.log(smoothed(stats.chi2(4).pdf, x, 2 * width)) for x in (2, 6))


def assert_near(estimate, truth, most):
    assert estimate.nse < most
    assert abs(estimate.value - truth) < 4.5 * estimate.nse


def held(prior):
    return sysprior.Estimate(prior.attrs["log_normalizer"], prior.attrs["log_normalizer_nse"])


@pytest.mark.parametrize("width", WIDTHS)
def test_two_separate_sheets_get_their_unequal_masses(width):
    prior = sysprior.sample_prior_predictive(3000, "smc", model=two_sheets(width), **QUIET).prior
    masses = branch_masses(width)
    assert_near(held(prior), np.log(masses.sum()), 0.02)
    assert_mean(prior["x"][..., 0] < 0, masses[1] / masses.sum())
    assert_mean(prior["x"][..., 2] ** 2, 1)
    assert float(prior["gap"].std()) == pytest.approx(2 * width, rel=0.08)


@pytest.mark.parametrize("width", WIDTHS)
def test_closed_sheets_are_covered_all_round(width):
    model, truth = two_spheres(width)
    prior = sysprior.sample_prior_predictive(model=model, **QUIET).prior
    assert_near(held(prior), truth, 0.05)
    directions = prior["x"].values / np.sqrt(prior["sums"].values[..., None])
    for column in np.moveaxis(directions.reshape(1, -1, 8), -1, 0):
        assert_mean(column, 0)
        assert_mean(column**4, 3 / (4 * 6))


@pytest.mark.parametrize("closed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_error_of_log_z_covers_the_truth(closed):
    model, truth = two_sheets(0.001), np.log(branch_masses(0.001).sum())
    model, truth = two_spheres(0.001) if closed else (model, truth)
    target, seeds = Problem.of(model, posterior=False).target, np.random.SeedSequence(1).spawn(30)
    seeds = seeds[:12] if closed else seeds
    runs = [x.statistics for x in driver.run_smc(target, Settings(300), 1, seeds)]
    scores = np.array([(x["log_normalizer"] - truth) / x["log_normalizer_nse"] for x in runs])
    assert abs(scores.mean()) < 4 / np.sqrt(len(scores))
    assert 1e-4 < stats.chi2.cdf(scores @ scores, len(scores)) < 1 - 1e-4


def test_a_thin_band_of_hard_bounds():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        sysprior.potential("norm", (x**2).sum(), lower=2, upper=2.002)
        estimate = sysprior.log_normalizer(random_seed=1)
    assert_near(estimate, np.log(np.diff(stats.chi2(3).cdf([2, 2.002]))[0]), 0.04)


def test_more_tight_statistics_than_directions_that_they_pin_down():
    with pm.Model():
        x = pm.Normal("x", shape=4)
        sysprior.potential("norms", (x**2).sum() * np.ones(9), pm.Normal.dist(3, 0.03))
        estimate = sysprior.log_normalizer(random_seed=1)
    # Nine equal normal densities multiply to one that is a third as wide.
    scale = stats.norm.pdf(0, scale=0.03) ** 9 / stats.norm.pdf(0, scale=0.01)
    assert_near(estimate, np.log(scale * smoothed(stats.chi2(4).pdf, 3, 0.01)), 0.04)


@pytest.mark.parametrize("second", [(-1.0, 0.01), (1.0, 1.0)], ids=["two peaks", "wide tails"])
def test_mass_far_from_the_main_peak_of_a_density_is_kept(second):
    means, widths = np.transpose([(1.0, 0.01), second])
    with pm.Model():
        x = pm.Normal("x", shape=2)
        sysprior.potential("sum", x.sum(), pm.NormalMixture.dist([0.9, 0.1], means, widths))
        prior = sysprior.sample_prior_predictive(4000, "smc", **QUIET).prior
    masses = [0.9, 0.1] * stats.norm.pdf(means, 0, np.sqrt(2 + widths**2))
    assert_mean(abs(prior["sum"] - 1) > 0.05, masses[1] / masses.sum(), 0.005, least=200)


def test_a_sheet_that_cannot_be_charted_is_tempered_and_reported(monkeypatch, caplog):
    monkeypatch.setattr("pymc_sysprior.sampling.smc.importance._PATIENCE", 1)
    with caplog.at_level(logging.WARNING, "pymc.sysprior"):
        idata = sysprior.sample_smc(1000, chains=2, model=two_sheets(0.01), **QUIET)
    assert "tempered in instead" in caplog.text
    assert idata.sample_stats["log_normalizer_nse"].isnull().all()
    truth = np.log(branch_masses(0.01).sum())
    assert float(idata.sample_stats["log_normalizer"].mean()) == pytest.approx(truth, abs=0.25)


def test_jumps_keep_exact_draws_exact():
    evaluator, rng = Evaluator(two_spheres(0.001)[0]), np.random.default_rng(1)
    x = rng.standard_normal((2000, 2, 4))
    x *= np.sqrt(rng.normal([2, 6], 0.002, (2000, 2)) / (x**2).sum(axis=2))[..., None]
    moved, drift = jump(find_sheet(evaluator), x.reshape(-1, 8), evaluator.posterior, rng)
    assert abs(drift) < 4.5
    assert np.mean(moved != x.reshape(-1, 8)) > 0.4
    assert_mean(moved[None, :, 0] ** 4, 2**2 * 3 / (4 * 6))
    assert_mean(((moved[None, :, :4] ** 2).sum(axis=2) - 2) ** 2, 0.002**2)


@pytest.fixture(scope="module")
def fitted():
    model = two_sheets(0.001, observed=1.0)
    return model, sysprior.sample_smc(600, model=model, **QUIET)


class TestWithData:
    def test_posterior_and_evidence(self, fitted):
        model, idata = fitted
        masses = branch_masses(0.001, lambda other: stats.norm.pdf(1.0, other, 0.1))
        assert_mean(idata.posterior["x"][..., 0] < 0, masses[1] / masses.sum())
        assert "thin sheet" in json.loads(idata.attrs["plan"])["system priors"]["reason"]
        truth = np.log(masses.sum() / branch_masses(0.001).sum())
        for method, most in {"bridge": 0.04, "smc": 0.15}.items():
            assert_near(
                sysprior.log_evidence(idata, method, model=model, random_seed=1), truth, most
            )

    def test_an_executor_gives_the_serial_draws(self, fitted):
        model, idata = fitted
        with ThreadPoolExecutor(1) as pool:
            remote = sysprior.sample_smc(600, chains=1, model=model, executor=pool, **QUIET)
        assert np.array_equal(remote.posterior["x"][0], idata.posterior["x"][0])

    def test_log_z_of_a_saved_result_is_used_for_the_same_priors(self, fitted, tmp_path):
        saved, again = round_trip(fitted[1], tmp_path), two_sheets(0.001, observed=1.0)
        assert sysprior.log_evidence(saved, model=again).log_normalizer == held(fitted[1].prior)
        asked = sysprior.log_evidence(saved, model=again, normalizer_draws=300_000, random_seed=1)
        assert asked.log_normalizer != held(fitted[1].prior)

    def test_draws_of_a_narrower_prior_are_refused(self, fitted):
        with pytest.raises(ValueError, match="log density"):
            sysprior.log_evidence(fitted[1], model=two_sheets(0.002, observed=1.0))


def test_log_z_is_not_reused_after_a_bound_has_moved():
    with pm.Model():
        x, upper = pm.Normal("x"), pm.Data("upper", 0.0)
        sysprior.potential("bound", x, upper=upper)
        pm.Normal("y", x, 0.1, observed=-1.0)
        prior = sysprior.sample_prior_predictive(**QUIET)["prior"]
        pm.set_data({"upper": 1.0})
        idata = sysprior.sample_smc(500, **QUIET)
        idata["prior"] = prior
        evidence = sysprior.log_evidence(idata, random_seed=1)
    assert_near(evidence.log_normalizer, stats.norm.logcdf(1), 0.02)


def test_summary_uses_the_chain_that_finished_before_ctrl_c(monkeypatch):
    run_chain = driver._run_chain

    def second_chain_is_interrupted(target, settings, draws, seed, report):
        if seed.spawn_key[-1]:
            raise KeyboardInterrupt
        return run_chain(target, settings, draws, seed, report)

    monkeypatch.setattr(driver, "_run_chain", second_chain_is_interrupted)
    with pytest.warns(UserWarning, match="Interrupted"):
        checked = sysprior.summary(model=two_sheets(0.001))
    assert "some draws of the composite prior" in checked.warnings[0]
    assert checked.table.loc["gap", "composite_mean"] == pytest.approx(3, abs=0.001)


def test_a_long_run_shows_the_time_that_is_left(monkeypatch, capsys):
    clock = iter(range(0, 10**6, 20))
    monkeypatch.setattr(parallel, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with parallel.show_progress("chain", 2, None) as progress:
        progress(0, "working", 0.5)
    # A quarter of the work took 20 seconds.
    assert "chain 1: working, about 60 s left" in capsys.readouterr().err
    sysprior.log_normalizer(model=two_sheets(0.001), random_seed=1)
    assert re.search(r"effective draws, about \d+ (s|min) left", capsys.readouterr().err)
