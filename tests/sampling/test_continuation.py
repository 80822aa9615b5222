"""NUTS at the edge of determinacy, against quadrature."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.exceptions import ConvergenceWarning
from pymc_sysprior.sampling.nuts.walls import continue_past, edges_in_the_way, explain_divergences
from tests.tools import QUIET, assert_moments, snapshot

DATA = np.array([0.9, -1.4, 0.3, 2.2, 1.1, -0.6])
RHO = 0.5


def taylor_rule(response):
    """Inflation is real/(response − ρ), and is determinate if the response is above 1."""
    return sysprior.from_equations(
        "response*inflation = inflation(+1) + real; real = rho*real(-1) + e",
        variables="inflation real",
        shocks="e",
        observed="inflation",
        parameters={"response": response, "rho": RHO},
    )


def build():
    with pm.Model() as model:
        economy = taylor_rule(pm.Normal("response", 0.9, 0.2))
        impact = sysprior.impulse_response(economy, 0, variable="inflation", shock="e")[0]
        sysprior.potential("impact", impact, pm.Normal.dist(1.5, 1))
        sysprior.likelihood("y", economy, DATA)
    return model


def log_density(response):
    """The closed form, which knows of no edge."""
    impact = 1 / (response - RHO)
    errors = np.append(DATA[0] * np.sqrt(1 - RHO**2), DATA[1:] - RHO * DATA[:-1])
    data = stats.norm.logpdf(errors[:, None], 0, impact).sum(axis=0) + np.log(1 - RHO**2) / 2
    return stats.norm.logpdf(response, 0.9, 0.2) + stats.norm.logpdf(impact, 1.5, 1) + data


def test_the_continued_model_differs_only_outside_and_by_one_bound():
    model, draws = build(), np.linspace(1.001, 1.5, 50)
    before, evaluator = snapshot(model), Evaluator(model)
    edges = edges_in_the_way(evaluator, draws[:, None], 50)
    continued, [bound] = continue_past(model, edges)
    points = np.array([[0.8], [0.95], [1.05], [2.0]])
    expected = np.where(points[:, 0] > 1, log_density(points[:, 0]), -np.inf)
    assert_allclose(evaluator.posterior(points), expected)
    assert_allclose(Evaluator(continued).posterior(points), expected)
    unbounded = sysprior.select_terms(continued, system=["impact", "y_exists"])
    assert_allclose(Evaluator(unbounded).posterior(points), log_density(points[:, 0]))
    assert bound not in model.named_vars
    assert snapshot(model) == before
    assert not edges_in_the_way(evaluator, draws[:, None] + 1, 50)
    assert not edges_in_the_way(evaluator, draws[:, None], 0)


def test_an_edge_that_the_marginal_prior_keeps_away_is_not_blamed():
    with pm.Model() as model:
        response = 1 + pm.Exponential("excess", 1)
        sysprior.potential("determinate", sysprior.is_determinate(taylor_rule(response)))
    run = np.log(np.random.default_rng(0).exponential(size=(200, 1)))
    assert not edges_in_the_way(Evaluator(model), run, 200)
    explain_divergences(Evaluator(model), run, 50, set(), set(), "")


def test_the_warning_names_the_edge():
    run = np.linspace(1.001, 1.5, 50)[:, None]
    with pytest.warns(ConvergenceWarning, match="where the system is determinate .*y_exists"):
        explain_divergences(Evaluator(build()), run, 50, set(), set(), "")
    with pm.Model() as model:
        pm.Potential("unique", pm.math.switch(pm.Normal("response") > 1, 0, -np.inf))
        sysprior.mark_as_prior("unique")
    with pytest.warns(ConvergenceWarning, match="of determinacy .*unique"):
        explain_divergences(Evaluator(model), run, 50, set(), set(), "")


@pytest.mark.slow
def test_a_posterior_that_presses_on_the_edge():
    grid = np.linspace(1, 3, 20_001)[:-1] + 5e-5
    weights = np.exp(log_density(grid))
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    idata = sysprior.sample(800, tune=150, chains=1, model=build(), nuts_sampler="pymc", **QUIET)
    assert set(idata.posterior.data_vars) == {"response", "impact", "y_exists"}
    assert idata.posterior["response"].min() > 1
    assert idata.sample_stats["kept_share"].max() < 1
    assert idata.sample_stats["diverging"].mean() < 0.005
    assert_moments(idata.posterior["response"], mean, sd)
