"""The sign-restricted VARs, against accept-reject in NumPy."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import accept_reject
from examples import kilian_murphy, sign_restrictions, uhlig
from tests.estimation.svars import weighted
from tests.models import shared_data
from tests.tools import assert_log_constant, assert_mean

OPTIONS = {"cores": 1, "progressbar": False}
# The 16, 50 and 84% points of so many draws by accept-reject, and their last digit.
UHLIG = (
    [
        [-0.005, 0.109, 0.211],
        [-0.046, 0.109, 0.249],
        [-0.203, 0.026, 0.263],
        [-0.792, -0.462, -0.193],
        [0.090, 0.213, 0.337],
    ],
    27_560,
    [0.001] * 5,
)
KILIAN_MURPHY = (
    [
        [0.387, 0.733, 1.085],
        [2.48, 4.24, 5.47],
        [2.37, 4.19, 5.42],
        [-3.60, -2.64, -1.38],
    ],
    10_093,
    [0.001, 0.01, 0.01, 0.01],
)

pytestmark = pytest.mark.slow


def assert_quantiles(rows, table, count, digits):
    for draws, points, digit in zip(rows.values(), table, digits, strict=True):
        for share, point in zip([0.16, 0.5, 0.84], points, strict=True):
            rounding = np.mean(np.abs(draws.values - point) < digit / 2) / 2
            error = np.sqrt(share * (1 - share) / count)
            assert_mean(draws < point, share, rounding + 3 * error, least=2000)


def test_uhlig(tmp_path):
    idata, rows = uhlig.main(shared_data("uhlig_data.csv"), output=tmp_path, **OPTIONS)
    assert_quantiles(rows, *UHLIG)
    error = np.sqrt(1.5 / 8000 + 1 / UHLIG[1])
    assert abs(idata.sample_stats["log_posterior_mass"].mean() - np.log(0.02756)) < 4.5 * error


def test_kilian_murphy(tmp_path):
    idata, rows = kilian_murphy.main(shared_data("kilian_data.csv"), output=tmp_path, **OPTIONS)
    assert_quantiles(rows, *KILIAN_MURPHY)
    assert_log_constant(idata, "log_posterior_mass", np.log(1.75e-5), 2000)


def test_kilian_murphy_on_simulated_data(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "oil.csv"
    data = pd.DataFrame(rng.normal(0, [6, 4, 6], (300, 3)), columns=kilian_murphy.VARIABLES)
    data.to_csv(path)
    idata, rows = kilian_murphy.main(path, 600, tmp_path, chains=2, **OPTIONS)
    law = accept_reject.FlatPosterior(data, kilian_murphy.LAGS, True)
    passed, tried = accept_reject.usual_kilian_murphy(law, rng, kilian_murphy.ELASTICITY, 200_000)
    for draws, expected in zip(rows.values(), passed.T, strict=True):
        mean, error = weighted(expected, np.ones(len(expected)))
        assert_mean(draws, mean, 3 * error, least=400)
    assert_log_constant(idata, "log_posterior_mass", np.log(len(passed) / tried), 600)


def test_the_tightening_of_1979_makes_output_fall(tmp_path, capsys):
    results = sign_restrictions.main(200, tmp_path, chains=1, **OPTIONS)
    medians = [line.split()[-2] for line in capsys.readouterr().out.splitlines() if "years" in line]
    # The medians are near 0.07 and -0.32, with errors of about 0.05 and 0.03.
    assert float(medians[0]) > -0.17 > float(medians[1])
    assert results["Signs and 1979"].posterior["volcker"].min() >= 0
    assert (tmp_path / "sign_restrictions.png").exists()
