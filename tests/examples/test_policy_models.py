"""The projection model and Smets and Wouters: their terms against other routes, and a short run."""

import numpy as np
import pymc as pm
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import pymc_sysprior as sysprior
from examples import projection_model, smets_wouters, sticky_prices
from pymc_sysprior.evaluation import Evaluator
from tests.statistics.support import value
from tests.systems.equations.support import stacked_path
from tests.tools import QUIET, assert_mean, effective_size, pymc_6_only


def polynomial(x):
    """Write the projection model by hand: gap, inflation, rate, target, neutral and real rate."""
    parts = {shift: np.zeros((6, 6)) for shift in range(-4, 5)}
    reaction, smoothing = 1 - x["smoothing"], x["smoothing"]
    entries = [(0, i, i, -1) for i in range(6)] + [(-1, 3, 3, 1), (-1, 4, 4, 1)]
    entries += [(1, 0, 0, x["a_lead"]), (-1, 0, 0, x["a_lag"]), (-1, 0, 5, -x["a_rate"])]
    entries += [(0, 5, 2, 1), (1, 5, 1, -1)]
    entries += [(-1, 0, 4, x["a_rate"]), (-1, 1, 0, x["slope"])]
    entries += [(-1, 2, 2, smoothing), (0, 2, 4, reaction), (0, 2, 0, reaction * x["on_gap"])]
    entries += [(0, 2, 3, -reaction * x["on_inflation"])]
    for k in range(4):
        entries += [(k + 1, 1, 1, x["l_lead"] / 4), (-k - 1, 1, 1, (1 - x["l_lead"]) / 4)]
        entries += [(k, 2, 1, reaction * (1 + x["on_inflation"]) / 4)]
    for shift, row, column, coefficient in entries:
        parts[shift][row, column] += coefficient
    return parts


def test_terms_of_the_projection_model():
    example = projection_model
    x = {name: mean for name, (mean, _) in (example.SHARES | example.POSITIVE).items()}
    x |= {f"sd_{name}": mean for name, (mean, _) in example.SHOCKS.items()}
    model = example.build_model()
    evaluator = Evaluator(model)
    point = evaluator.points({name: np.array([mean], float) for name, mean in x.items()})
    found = {name: y[0] for name, y in evaluator.values(point, model.deterministics).items()}
    # By Dynare 5.3's diffuse filter, given the first date.
    assert_allclose(evaluator.likelihood(point), -951.5371812426043, rtol=0, atol=1e-6)

    forcing = np.zeros((300, 6))
    forcing[0, 3] = -1
    gap, inflation, *_ = stacked_path(polynomial(x), forcing)[:150].T
    assert_allclose(found["disinflation_path"], [-inflation[1:5].mean(), -inflation[9:13].mean()])
    assert_allclose(found["sacrifice"], -gap.sum() / 4, rtol=1e-5)


def test_log_prior_of_smets_and_wouters():
    """The published figure is for the standard deviations, and leaves the bounds' mass in."""
    terms = []
    for _, row in smets_wouters.PRIORS.iterrows():
        x, prior = np.float64(row["mode"]), smets_wouters.untruncated(row)
        squared = row["family"] == "root_inverse_gamma"
        terms.append(pm.logp(prior, x**2) + np.log(2 * x) if squared else pm.logp(prior, x))
    assert_allclose(sum(value(terms)), -23.99406995, rtol=0, atol=1e-6)


def test_simulated_data_have_standard_normal_surprises_under_statsmodels():
    system, data = smets_wouters.system(smets_wouters.MODE), smets_wouters.simulate()
    transition, impact, mean, ours = value(
        [
            *system.companion[:2],
            sysprior.steady_state(system, variable=smets_wouters.OBSERVED),
            sysprior.log_likelihood(system, data),
        ]
    )
    design = np.eye(len(transition))[[system.variables.index(name) for name in data]]
    matrices = {"design": design, "transition": transition, "selection": impact}
    oracle = KalmanFilter(7, len(transition), 7, state_cov=np.eye(7), tolerance=0, **matrices)
    oracle.bind(np.ascontiguousarray(data - mean))
    oracle.initialize_stationary()
    result = oracle.filter()
    assert_allclose(ours, result.llf, rtol=0, atol=1e-6)
    assert scipy.stats.kstest(result.standardized_forecasts_error.ravel(), "norm").pvalue > 1e-4


def by_importance_sampling(model, posterior, count=10_000):
    """Return the parameters' posterior means and their errors, which need no gradient."""
    evaluator = Evaluator(model)
    drawn = evaluator.points(posterior).reshape(-1, evaluator.layout.size)
    proposal = scipy.stats.multivariate_t(drawn.mean(0), 1.1 * np.cov(drawn.T), df=10, seed=1)
    points = proposal.rvs(count)
    weights = scipy.special.softmax(evaluator.posterior(points) - proposal.logpdf(points))
    assert 1 / np.sum(weights**2) > count / 20
    for name, x in evaluator.values(points).items():
        yield name, (mean := weights @ x), np.linalg.norm(weights * (x - mean))


# The fits are short enough for a warning that more draws are needed. Their sizes are asserted.
short = pytest.mark.filterwarnings(
    "ignore::pymc_sysprior.exceptions.ConvergenceWarning",
    "ignore::pymc_sysprior.exceptions.ReliabilityWarning",
)


@pytest.mark.slow
@short
def test_a_fit_of_the_projection_model(tmp_path, capsys):
    results, factors = projection_model.main(400, 200, 2, tmp_path, **QUIET)
    for has_priors, idata in zip((False, True), results.values(), strict=True):
        assert idata.sample_stats["diverging"].mean() < 0.01
        model = projection_model.build_model(has_priors)
        for name, mean, error in by_importance_sampling(model, idata.posterior):
            assert_mean(idata.posterior[name], mean, 3 * error, least=200)
    assert list(factors) == list(projection_model.SYSTEM_PRIORS)
    assert "Bayes factor of each system prior" in capsys.readouterr().out
    assert (tmp_path / "projection_model.png").stat().st_size > 10_000


@pytest.mark.slow
@short
@pymc_6_only
def test_a_fit_of_smets_and_wouters_finds_the_values_that_made_the_data(tmp_path, capsys):
    path = tmp_path / "quarters.csv"
    smets_wouters.simulate().rename_axis("quarter").iloc[:, ::-1].to_csv(path)
    idata = smets_wouters.main(400, 250, 1, tmp_path, path, **QUIET)
    assert idata.observed_data["us"].shape == (160, 7)
    assert idata.sample_stats["diverging"].mean() < 0.02
    posterior, table = idata.posterior, smets_wouters.PRIORS
    assert min(effective_size(posterior[name]) for name in table.index) > 40
    # Each error is about standard normal, so their squares have a mean near 1.
    errors = [(posterior[x].mean() - table["mode"][x]) / posterior[x].std() for x in table.index]
    assert np.abs(errors).max() < 4
    assert np.sum(np.square(errors)) < scipy.stats.chi2(len(errors)).isf(1e-4)
    # 156 quarters fix the size of a shock that is nearly observed to within 1 / sqrt(2 × 156).
    size = posterior["sd_g"]
    assert size.std() / size.mean() == pytest.approx(312**-0.5, rel=0.3)
    assert -0.45 < idata.prior["policy_effect"].mean() < -0.25
    assert "simulated" not in capsys.readouterr().out
    assert (tmp_path / "smets_wouters.png").stat().st_size > 10_000


def test_terms_of_the_sticky_price_model():
    model = sticky_prices.build_model()
    evaluator = Evaluator(model)
    found = evaluator.values(evaluator.start[None], model.deterministics)
    # At the priors' means, capital earns its rent and investment makes up for wear and growth.
    factor, rent = np.exp(3 / 400), 1.01 * np.exp(2 / 400) - 0.98
    ratio = factor * 0.3 * (10 / 11) / rent
    assert_allclose(found["capital_ratio"], ratio / 4)
    assert_allclose(found["investment_share"], (1 - 0.98 / factor) * ratio)


@pytest.mark.slow
@short
@pymc_6_only
def test_the_sticky_price_model_runs(tmp_path):
    _, factors = sticky_prices.main(150, 150, 1, tmp_path, **QUIET)
    assert list(factors) == list(sticky_prices.SYSTEM_PRIORS)
    assert all(0.2 < x.value < 2.5 for x in factors.values())
    assert (tmp_path / "sticky_prices.png").stat().st_size > 10_000
