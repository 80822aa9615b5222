"""The examples that need other packages, at a small size."""

import pytest

pytestmark = pytest.mark.integration
OPTIONS = {"cores": 1, "progressbar": False}


@pytest.mark.filterwarnings("ignore:.*divergences, and the draws reach")
@pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaPerformanceWarning")
def test_new_keynesian(tmp_path, capsys):
    pytest.importorskip("gEconpy")
    from examples import new_keynesian

    result = new_keynesian.main(40, 60, 1, tmp_path, **OPTIONS)
    # Both have a standard deviation of 0.1, and at least 12 effective draws.
    for draws, mean in ((result.prior, -0.46), (result.posterior, -0.26)):
        assert draws["bk_satisfied"].all()
        assert draws["policy_effect"].mean() == pytest.approx(mean, abs=4 * 0.1 / 12**0.5)
    assert "Composite prior" in capsys.readouterr().out
    assert (tmp_path / "new_keynesian.png").stat().st_size > 10_000
