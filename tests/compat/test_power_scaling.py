import arviz as az
import numpy as np
import pytest
import xarray as xr

from pymc_sysprior._compat.diagnostics import scaled_log_weights, sensitivity_index
from pymc_sysprior._compat.results import PYMC_6, make_result

X = np.random.default_rng(0).normal(size=(2, 10_000))


@pytest.mark.parametrize("power", [0.8, 1.25])
def test_weights_scale_a_normal_density(power):
    weights = np.exp(scaled_log_weights(-(X**2) / 2, power))
    assert weights.shape == X.shape
    assert np.average(X**2, weights=weights) == pytest.approx(1 / power, abs=0.06)


def test_only_the_largest_weights_are_smoothed():
    term = -(X**2) / 2
    change = (scaled_log_weights(term, 0.5) + 0.5 * term).ravel()[np.argsort(-term.ravel())]
    assert np.ptp(change[:15_000]) < 1e-9 < np.ptp(change[-100:])


@pytest.mark.parametrize("term", [0 * X, 1.0 * (X > 0), np.minimum(X, 0)])
def test_tied_terms_keep_their_weights(term):
    weights = scaled_log_weights(term, 1.25)
    np.testing.assert_allclose(weights - weights.max(), 0.25 * (term - term.max()), atol=1e-3)


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated:FutureWarning")
def test_the_index_is_that_of_arviz():
    dims, term = ("chain", "draw"), -((X - 1) ** 2) / 2
    groups = {
        "posterior": xr.Dataset({"x": (dims, X)}),
        "log_prior": xr.Dataset({"r": (dims, term)}),
    }
    coords = {"chain": range(2), "draw": range(X.shape[1])}
    result = make_result({name: group.assign_coords(coords) for name, group in groups.items()})
    expected = (az.psense if PYMC_6 else az.psens)(result)["x"].item()
    assert sensitivity_index(X.reshape(-1, 1), term)[0] == pytest.approx(expected, rel=0.02)
