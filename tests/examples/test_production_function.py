"""The example against references that are good to 0.01."""

import pytest

from examples import production_function
from tests.evidence.tools import assert_covers
from tests.examples.test_production_references import CES_BAYES_FACTOR, ELASTICITIES, LOG_EVIDENCES

QUIET = {"cores": 1, "progressbar": False}


def test_log_jacobian():
    left = production_function.ces_left_sides(production_function.load_data())
    assert left.sum() == pytest.approx(43.395, abs=5e-4)


@pytest.mark.filterwarnings("ignore:QuadPotentialFullAdapt is an experimental")
@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "smc", "draws": 500},
        {"sampler": "nuts", "draws": 600},
    ],
    ids=["smc", "nuts"],
)
@pytest.mark.slow
def test_figures_match_the_references(options, tmp_path):
    found = production_function.main(chains=2, output=tmp_path, **options, **QUIET)
    assert_covers(found["evidences"]["CES"], LOG_EVIDENCES["CES"], slack=0.01)
    assert_covers(found["evidences"]["GL"], LOG_EVIDENCES["GL"], slack=0.01)
    assert_covers(found["factor"], CES_BAYES_FACTOR, largest_error=0.1)
    gl = found["pair"].loc["GL"]
    assert abs(gl["probability"] - 3.7e-5) < 4 * gl["probability_nse"] + 1e-6
    table = found["average"].table
    for name, (mean, sd) in ELASTICITIES.items():
        row = table.loc[name]
        assert abs(row["mean"] - mean) < 4 * row["nse"] + 5e-4
        assert abs(row["sd"] - sd) < 4 * row["nse"] + 5e-4
    assert (tmp_path / "production_function.png").stat().st_size > 10_000
