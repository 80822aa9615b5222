"""The projection model and Smets and Wouters: their terms against other routes, and a short run."""

import numpy as np
import pymc as pm
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import pymc_sysprior as sysprior
from examples import projection_model, smets_wouters
from pymc_sysprior.evaluation import Evaluator
from tests.statistics.support import value
from tests.systems.equations.support import stacked_path
from tests.tools import PYTHON, QUIET, pymc_6_only

# Compiling a gradient would take a minute, so these runs are interpreted, and far too short.
SHORT = {"nuts_sampler": "pymc", "compile_kwargs": {"mode": PYTHON}, "max_treedepth": 2, **QUIET}
too_short = pytest.mark.filterwarnings(
    "ignore::pymc_sysprior.exceptions.ConvergenceWarning",
    "ignore::pymc_sysprior.exceptions.ReliabilityWarning",
    "ignore::RuntimeWarning",
)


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


@pytest.mark.slow
@too_short
def test_projection_model_runs(tmp_path, capsys):
    results, factors = projection_model.main(25, 25, 1, tmp_path, **SHORT)
    assert all((x.posterior["us_exists"] == 1).all() for x in results.values())
    assert list(factors) == list(projection_model.SYSTEM_PRIORS)
    assert "Bayes factor of each system prior" in capsys.readouterr().out
    assert (tmp_path / "projection_model.png").stat().st_size > 10_000


@pytest.mark.slow
@too_short
@pymc_6_only
def test_smets_and_wouters_run_on_a_file(tmp_path, capsys):
    path = tmp_path / "short.csv"
    smets_wouters.simulate(30).rename_axis("quarter").iloc[:, ::-1].to_csv(path)
    idata = smets_wouters.main(20, 20, 1, tmp_path, path, **SHORT)
    assert idata.observed_data["us"].shape == (30, 7)
    assert -0.6 < idata.prior["policy_effect"].mean() < -0.1
    assert "simulated" not in capsys.readouterr().out
    assert (tmp_path / "smets_wouters.png").stat().st_size > 10_000
