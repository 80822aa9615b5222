import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_array_equal

import pymc_sysprior as sysprior
from tests.statistics.support import random_coefs, value

AR = sysprior.AR([0.5])
VAR = sysprior.VAR(
    random_coefs(np.random.default_rng(0), 3, 2, 0.8),
    np.arange(6).reshape(3, 2),
    variables=["output", "inflation", "rate"],
    shocks=["demand", "supply"],
)


@pytest.mark.parametrize(
    ("variable", "rows"),
    [
        ("rate", 2),
        (-2, 1),
        (np.int64(0), 0),
        (["rate"], [2]),
        (("rate", 0), [2, 0]),
        (range(2), [0, 1]),
    ],
)
def test_selection_equals_indexing(variable, rows):
    statistics = [
        lambda **keywords: sysprior.impulse_response(VAR, 3, **keywords),
        lambda **keywords: sysprior.gain(VAR, [0.1, 0.2], **keywords),
        lambda **keywords: sysprior.long_run_response(VAR, **keywords),
        lambda **keywords: sysprior.peak_response(VAR, **keywords),
    ]
    for statistic in statistics:
        whole, part = value([statistic(), statistic(variable=variable, shock="supply")])
        np.testing.assert_allclose(part, whole[..., 1][..., rows], rtol=1e-13, strict=True)


@pytest.mark.parametrize(
    ("statistic", "shape"),
    [
        (lambda system: sysprior.impulse_response(system, 4), (5, 3, 2)),
        (lambda system: sysprior.fevd(system, 4), (3, 4, 2)),
        (lambda system: sysprior.spectral_density(system, np.ones(7)), (7, 3)),
        (lambda system: sysprior.spectral_density(system, 1), (3,)),
        (lambda system: sysprior.coherence(system, np.ones(7)), (7, 3, 3)),
        (lambda system: sysprior.autocovariance(system, 4), (5, 3, 3)),
        (lambda system: sysprior.autocovariance(system, range(1, 5)), (4, 3, 3)),
        (sysprior.variance_share, (3,)),
        (sysprior.half_life, (3, 2)),
    ],
)
def test_shapes_with_and_without_variable_and_shock_axes(statistic, shape):
    assert statistic(VAR).type.shape == value(statistic(VAR)).shape == shape
    assert value(statistic(AR)).shape == tuple(length for length in shape if length > 3)


def test_any_kind_of_number_serves_as_horizon_or_band():
    expected = value([sysprior.impulse_response(AR, 3), sysprior.variance_share(AR, (8, 32))])
    for horizon, periods in [(3.0, [8.0, 32]), (np.int8(3), pd.Series([8, 32], dtype="float32"))]:
        found = value(
            [sysprior.impulse_response(AR, horizon), sysprior.variance_share(AR, periods)]
        )
        for result, one in zip(found, expected, strict=True):
            assert_array_equal(result, one)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sysprior.variance_share([0.5]), TypeError, "Wrap the coefficients"),
        (lambda: sysprior.variance_share(AR, (32, 8)), ValueError, r"reversed.*\(8, 32\)"),
        (lambda: sysprior.variance_share(AR, (8, 8)), ValueError, "is empty"),
        (lambda: sysprior.variance_share(AR, (0.2, 0.8)), ValueError, "not frequencies"),
        (lambda: sysprior.variance_share(AR, 8), ValueError, "must be a pair"),
        (lambda: sysprior.variance_share(AR, (8, np.nan)), ValueError, "must be a pair"),
        (lambda: sysprior.variance_share(AR, (8, pt.scalar())), TypeError, "plain numbers"),
        (lambda: sysprior.impulse_response(AR, 1e9), ValueError, "the limit is 100,000"),
        (lambda: sysprior.impulse_response(AR, np.inf), ValueError, "long_run_response"),
        (lambda: sysprior.half_life(AR, 10**9), ValueError, "the limit is 100,000"),
        (lambda: sysprior.autocovariance(AR, 10**9), ValueError, "the limit is 100,000"),
        (lambda: sysprior.autocovariance(AR, range(10**9)), ValueError, "100,001 lags"),
        (lambda: sysprior.gain(AR, range(10**9)), ValueError, "the limit is 100,000"),
        (lambda: sysprior.fevd(sysprior.VAR([np.eye(99)]), 99_999), ValueError, "50,000,000"),
        (lambda: sysprior.impulse_response(AR, -1), ValueError, "at least 0"),
        (lambda: sysprior.impulse_response(AR, 2.5), ValueError, "whole number"),
        (lambda: sysprior.impulse_response(AR, np.nan), ValueError, "whole number"),
        (lambda: sysprior.impulse_response(AR, [1, 2]), TypeError, "whole number"),
        (lambda: sysprior.impulse_response(VAR, 4, "output"), TypeError, "True or False"),
        (lambda: sysprior.long_run_response(VAR, 40), TypeError, "True or False"),
        (lambda: sysprior.fevd(AR, 0), ValueError, "at least 1"),
        (lambda: sysprior.autocovariance(AR, []), ValueError, "between 1 and"),
        (lambda: sysprior.spectral_density(AR, [8, 32]), ValueError, "radians per period"),
        (lambda: sysprior.spectral_density(AR, []), ValueError, "number or a vector"),
        (
            lambda: sysprior.variance(VAR, variable="gdp"),
            ValueError,
            "'output', 'inflation', 'rate'",
        ),
        (lambda: sysprior.variance(VAR, shock="money"), ValueError, "'demand', 'supply'"),
        (lambda: sysprior.variance(VAR, shock=2), ValueError, "Unknown shock 2"),
        (lambda: sysprior.variance(VAR, shock=[0, "demand"]), ValueError, "twice"),
        (lambda: sysprior.variance(VAR, shock=[]), ValueError, "is empty"),
        (lambda: sysprior.variance(VAR, variable=1.0), TypeError, "by name or index"),
        (lambda: sysprior.gain(VAR, 1, shock=0, reference=0), ValueError, "not both"),
        (lambda: sysprior.filter_gain(VAR, 1, state="trend"), ValueError, "Unknown state"),
        (lambda: sysprior.ar2_from_polar(-0.5, 8), ValueError, "at least 0"),
        (lambda: sysprior.ar2_from_polar(0.5, 1), ValueError, "at least 2"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
