import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from examples import projection_model as example


@pytest.mark.slow
def test_the_round_keeps_its_assumptions_and_a_higher_rate_lowers_the_gap():
    priors = example.SHARES | example.POSITIVE | {f"sd_{k}": x for k, x in example.SHOCKS.items()}
    paths, figure = example.forecast_round({k: mean for k, (mean, _) in priors.items()}, 100)
    plt.close(figure)
    baseline, tighter = (x["variables"] for x in paths.values())
    rate = baseline.sel(variable="rate", time=slice("2008", None))
    assert_allclose(rate[..., :4] - example.RATE_PATH, 0, atol=1e-8)
    assert rate.min() > -1e-8
    # Both runs have the same random numbers, so they differ only by the policy shock.
    change = (tighter - baseline).sel(variable="gap")
    assert_allclose(change.sel(time=slice(None, "2007")), 0, atol=1e-8)
    assert change.sel(time="2008-10-01").median() < -0.3
