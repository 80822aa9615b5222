"""The gap model with a prior on its sacrifice ratio."""

import numpy as np
import pytest

import pymc_sysprior as sysprior
from examples import gap_model


@pytest.fixture(scope="module")
def prior():
    model = gap_model.build_model()
    return sysprior.sample_prior_predictive(
        500, model=model, cores=1, random_seed=1, progressbar=False
    ).prior


def test_sacrifice_ratio_solves_the_summed_equations(prior):
    """Sum each equation over all horizons, for a rise of the target by one point.

    The unknowns are the sums of the gap, of inflation less the target, and of the real rate.
    """
    p = {name: x.values[0] for name, x in prior.data_vars.items()}
    zero, one = np.zeros(500), np.ones(500)
    equations = [
        [1 - p["persistence"], zero, p["sensitivity"]],
        [-p["slope"], p["anchoring"], zero],
        [-p["on_gap"], 1 - p["on_inflation"], one],
    ]
    constants = [zero, p["anchoring"] - 1, -p["smoothing"] / (1 - p["smoothing"])]
    sums = np.linalg.solve(np.moveaxis(equations, -1, 0), np.transpose(constants)[..., None])
    np.testing.assert_allclose(p["sacrifice_ratio"], sums[:, 0, 0] / 4, rtol=1e-7)


def test_unit_root_does_not_block_the_prior(prior):
    assert 0.7 < prior["sacrifice_ratio"].median() < 1.1
    assert prior["sacrifice_ratio"].std() < 0.25


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*divergences, with hard bounds")
def test_main(tmp_path, capsys):
    options = {"cores": 1, "progressbar": False, "nuts_sampler": "pymc"}
    free, held = gap_model.main(100, 100, 1, tmp_path, **options).values()
    low, high = (x.posterior["sacrifice_ratio"].median() for x in (free, held))
    assert 0 < low < high < 1.2
    assert "Sacrifice ratio" in capsys.readouterr().out
    assert (tmp_path / "gap_model.png").stat().st_size > 10_000
