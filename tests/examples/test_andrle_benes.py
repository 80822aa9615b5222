"""Andrle and Benes's composite prior, against 200,000 importance draws made without the package."""

import numpy as np
import pytest

import pymc_sysprior as sysprior
from examples import andrle_benes
from tests.tools import assert_mean, standard_error

pytestmark = pytest.mark.slow

# Means and standard deviations under the composite prior.
COMPOSITE = {
    "a_lead": (0.612, 0.094),
    "a_lag": (0.419, 0.087),
    "a_rate": (0.0544, 0.019),
    "l_lead": (0.488, 0.187),
    "slope": (0.150, 0.096),
    "smoothing": (0.782, 0.096),
    "on_inflation": (1.745, 0.203),
    "on_gap": (0.207, 0.095),
    "sacrifice": (0.794, 0.050),
}
LOG_Z, LOG_Z_ERROR, DETERMINATE, REFERENCE_DRAWS = -1.396, 0.010, 0.843, 200_000
# The relative error of Z is one over the root of the weights' effective size.
REFERENCE_SIZE = LOG_Z_ERROR**-2


def assert_composite(draws):
    for name, (mean, sd) in COMPOSITE.items():
        values = draws[name].values
        for moment, expected in ((values, mean), (np.abs(values - mean) ** 2, sd**2)):
            error = np.hypot(standard_error(moment), moment.std() / np.sqrt(REFERENCE_SIZE))
            rounding = 5e-4 * (1 if moment is values else 2 * sd)
            assert abs(moment.mean() - expected) < 4.5 * error + rounding, name


def test_main(tmp_path, capsys):
    results = andrle_benes.main(1500, tmp_path, cores=1, progressbar=False)
    determinate, composite = (x.prior for x in results.values())
    assert_composite(composite)
    for probability, point in ((0.05, 0.066), (0.5, 0.340), (0.95, 3.25)):
        assert_mean(determinate["sacrifice"] < point, probability, 2e-3)
    assert "Sacrifice ratio: 0.435" in capsys.readouterr().out
    assert (tmp_path / "andrle_benes.png").stat().st_size > 10_000


def test_z_counts_the_determinate_mass():
    share_error = np.sqrt((1 - DETERMINATE) / DETERMINATE / REFERENCE_DRAWS)
    cases = [(False, np.log(DETERMINATE), share_error), (True, LOG_Z, LOG_Z_ERROR)]
    for with_ratio, expected, error in cases:
        model = andrle_benes.build_model(with_ratio)
        found = sysprior.log_normalizer(model=model, draws=20_000, random_seed=1)
        assert abs(found.value - expected) < 4.5 * np.hypot(found.nse, error) + 6e-4
