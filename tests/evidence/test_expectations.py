import numpy as np
import pytest
import xarray as xr

import pymc_sysprior as sysprior
from pymc_sysprior import Estimate, expect
from tests.evidence.tools import PRIOR, assert_covers, chains, normal_result


def test_estimates_combine_as_independent():
    first, second = Estimate(3, 0.3), Estimate(1, 0.4)
    assert first - second == Estimate(2, 0.5)
    assert sum([first, second]) == Estimate(4, 0.5)
    assert 5 - first == Estimate(2, 0.3)
    assert float(first + np.float64(1)) == 4
    assert repr(Estimate(-233.6543, 0.0123)) == "Estimate: -233.654 (nse 0.012)"
    assert repr(Estimate(0, 0)) == "Estimate: 0 (nse 0)"
    with pytest.raises(ValueError, match="standard error"):
        Estimate(1, -1)


def test_moments_equal_numpys():
    x, logs = 1e6 + chains(1), 0.5 * chains(2)
    result, weights = expect(x, logs), np.exp(logs).ravel()
    assert result.mean == pytest.approx(np.average(x.ravel(), weights=weights), rel=1e-14)
    assert result.sd == pytest.approx(np.cov(x.ravel(), aweights=weights, ddof=0) ** 0.5)


def test_error_and_efficiency_of_an_ar1():
    result = expect(2 * chains(rho=0.8, shape=(4, 20_000)))
    assert result.rne == pytest.approx(0.2 / 1.8, rel=0.15)
    assert result.nse == pytest.approx(2 * (9 / 80_000) ** 0.5, rel=0.08)


def test_error_of_importance_weights():
    # With weights exp(ax), the asymptotic variance is exp(a²)(1 + a²).
    x = chains(shape=(4, 20_000))
    result = expect(x, 0.5 * x)
    assert_covers(result, 0.5)
    assert result.rne == pytest.approx(1 / (np.exp(0.25) * 1.25), rel=0.1)


def test_errors_cover_the_truth_for_weighted_autocorrelated_draws():
    samples = (chains(seed, rho=0.8, shape=(4, 1000)) for seed in range(300))
    results = [expect(x, 0.4 * x) for x in samples]
    assert 0.9 <= np.mean([abs(x.mean - 0.4) <= 2 * x.nse for x in results]) <= 0.99


@pytest.mark.parametrize("offset", [1000, -1000])
def test_huge_and_infinite_log_weights(offset):
    x = chains()
    plain = expect(x, x > 0)
    assert_covers(plain, 2 * PRIOR.pdf(0))
    undefined = np.where(x > 0, x, np.nan)
    assert vars(expect(undefined, np.where(x > 0, offset, -np.inf))) == pytest.approx(vars(plain))
    assert vars(expect(x, np.where(x > 0, 1000, -1000))) == pytest.approx(vars(plain))


def test_labels_and_shapes():
    x = chains(shape=(4, 500, 2)) + np.array([0, 10])
    labelled = xr.DataArray(x, {"lag": [1, 2]}, ("chain", "draw", "lag"))
    result = expect(labelled.transpose("lag", "draw", "chain"))
    assert float(result.mean.sel(lag=2)) == pytest.approx(x[..., 1].mean())
    assert float(result.nse.sel(lag=2)) == pytest.approx(expect(x[..., 1]).nse)
    assert "rne" in repr(result)
    assert expect(labelled.sel(lag=1, chain=0)).nse == expect(x[0, :, 0]).nse
    stacked = labelled.stack(sample=("chain", "draw"))
    np.testing.assert_allclose(expect(stacked).mean, result.mean)


def test_a_constant_has_no_error():
    result = expect(np.full((2, 100), 0.1), 0.1 * chains(shape=(2, 100)))
    assert (result.mean, result.sd, result.nse) == (0.1, 0, 0)
    assert np.isnan(result.rne)


def test_an_event_without_draws_is_bounded():
    with pytest.warns(UserWarning, match="none of the draws"):
        result = expect(chains() > 10)
    assert result.mean + 2 * result.nse == pytest.approx(3 / 8000, rel=0.01)


def test_uneven_weights_are_flagged():
    with pytest.warns(UserWarning, match="unreliable.*effective size.*Pareto k"):
        expect(chains(), 6 * chains())


def _labelled(start):
    return xr.DataArray(chains(shape=(1, 9)), {"draw": range(start, start + 9)}, ("chain", "draw"))


@pytest.mark.parametrize("function", [expect, sysprior.weighted_density])
@pytest.mark.parametrize(
    ("values", "log_weights", "message"),
    [
        ([1, np.nan, 2], None, "NaN or infinite at 1 of 3"),
        ([1, 2, 3], [0, np.nan, 0], r"NaN or \+inf"),
        ([1, 2, 3], [0, np.inf, 0], r"NaN or \+inf"),
        ([1, 2, 3], [-np.inf] * 3, "All weights are zero"),
        (np.ones((2, 5)), np.ones((5, 2)), r"shape \(5, 2\).*\(2, 5\)"),
        ([], None, "at least two draws"),
        (1.0, None, "at least two draws"),
        (["a", "b", "c"], None, "real numbers"),
        (xr.DataArray([1, 2], dims="lag"), None, "needs 'chain' and 'draw'"),
        (_labelled(0), _labelled(1), "different draws"),
        (normal_result(), None, "one quantity"),
    ],
)
def test_bad_input(function, values, log_weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(values, log_weights)
