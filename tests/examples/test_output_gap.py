"""The output gap: against statsmodels, and against importance sampling on the published data."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

from examples import output_gap
from examples.data import log_gdp
from pymc_sysprior.evaluation import Evaluator
from tests.models import shared_data
from tests.tools import QUIET, assert_moments


def test_the_one_system_has_statsmodels_likelihood_and_the_cycles_share():
    model = output_gap.build_model()
    space = Evaluator(model)
    values = {"drift": 0.8, "trend_sd": 0.7, "cycle_sd": 0.6, "phi": [1.5, -0.7]}
    point = space.points({name: np.array([x]) for name, x in values.items()})
    detrended = log_gdp().to_numpy() - 0.8 * np.arange(203)
    oracle = UnobservedComponents(detrended, "rwalk", autoregressive=2, use_exact_diffuse=True)
    expected = oracle.loglikeobs([0.49, 0.36, 1.5, -0.7])[1:].sum()
    np.testing.assert_allclose(space.likelihood(point), [expected], rtol=0, atol=1e-7)
    np.testing.assert_allclose(space.values(point, [model["share"]])["share"], 0.7427832358469658)


@pytest.mark.slow
def test_main_narrows_the_cycle_to_the_business_cycle(tmp_path, capsys):
    results, _ = output_gap.main(300, 200, 2, output=tmp_path, **QUIET)
    free, held = (x.posterior["share"].mean() for x in results.values())
    assert free < 0.5 < held
    assert "log evidence" in capsys.readouterr().out
    assert (tmp_path / "output_gap.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_posterior_on_the_data_of_morley_nelson_and_zivot(tmp_path):
    path = shared_data("morley_nelson_zivot_data.csv")
    results, evidence = output_gap.main(1500, 500, 4, path, tmp_path, **QUIET)
    draws, estimate = results["With the share prior"].posterior, evidence["With the share prior"]
    # The reference has a Monte Carlo error of its own, which the last arguments allow for.
    assert abs(estimate.value + 295.035) < 4.5 * estimate.nse + 0.01
    assert_moments(draws["drift"], 0.8139, 0.0531, 1e-3)
    assert_moments(draws["trend_sd"], 0.7626, 0.0747, 1e-3)
    assert_moments(draws["cycle_sd"], 0.5074, 0.0933, 1e-3)
    assert_moments(draws["phi"].sel(lag=1), 1.5468, 0.0865, 1e-3)
    assert_moments(draws["phi"].sel(lag=2), -0.7048, 0.0739, 1e-3)
    assert_moments(draws["share"], 0.6918, 0.0835, 1e-3)
