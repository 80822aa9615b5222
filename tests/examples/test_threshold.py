import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from examples import threshold


def test_the_simulated_length_matches_independent_quarters():
    # Without slopes the regimes are a Markov chain, and a recession goes on with a fixed chance.
    parts = ([-1.0, 1.0], [0.0, 0.0], 2.0, 3.0)
    length = threshold.recession_length(*(pt.constant(np.float64(x)) for x in parts))
    stays = stats.t(3).cdf(0.5)
    # The simulation has some 500 recessions, of geometric length.
    error = (stays / 500) ** 0.5 / (1 - stays)
    assert float(sysprior.evaluate(None, length)) == pytest.approx(1 / (1 - stays), abs=4 * error)


@pytest.mark.slow
def test_the_prior_lengthens_recessions(tmp_path):
    plain, informed = (x.posterior["length"] for x in threshold.main(200, tmp_path).values())
    assert plain.median() + 0.15 < informed.median() < 2.5
    assert (tmp_path / "threshold.png").exists()
