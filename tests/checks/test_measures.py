import numpy as np
import pytest
from scipy import stats

from pymc_sysprior.checks.measures import Sample, distance, surprise
from pymc_sysprior.checks.report import interval_text, share_text

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=(2, 4, 2000))


def test_distance_is_the_two_sample_statistic():
    first, second = NORMAL[0], np.round(NORMAL[1] + 0.3)
    expected = stats.ks_2samp(first.ravel(), second.ravel()).statistic
    assert distance(Sample.of(first), Sample.of(second)) == pytest.approx(expected)


def test_repeated_draws_count_once_and_nan_not_at_all():
    assert Sample.of(NORMAL[0].repeat(5, axis=1)).size == pytest.approx(8000, rel=0.2)
    halved = Sample.of(np.where(NORMAL[0] > 0, NORMAL[0], np.nan))
    assert halved.defined == np.mean(NORMAL[0] > 0)
    assert halved.describe(0.9)[0] == pytest.approx(NORMAL[0][NORMAL[0] > 0].mean())


def test_a_ratio_has_no_mean_but_a_skewed_statistic_does():
    assert np.isnan(Sample.of(NORMAL[0] / NORMAL[1]).describe(0.9)[0])
    for values in (np.exp(NORMAL[0]), stats.norm.cdf(NORMAL[0]) ** 60):
        assert Sample.of(values).describe(0.9)[0] == pytest.approx(values.mean())


@pytest.mark.parametrize(("noise", "observed"), [(0.2, 1.0), (0.5, 2.5), (1.5, 4.5)])
def test_surprise_is_the_prior_predictive_p_value_on_any_scale(noise, observed):
    gain = 1 / (1 + noise**2)
    posterior = gain * observed + (1 - gain) ** 0.5 * NORMAL[1]
    _, p_value = surprise(Sample.of(np.exp(NORMAL[0])), Sample.of(np.exp(posterior)))
    assert stats.norm.isf(p_value / 2) == pytest.approx(observed * gain**0.5, rel=0.08)


def test_data_without_information_are_no_surprise():
    assert surprise(Sample.of(NORMAL[0]), Sample.of(NORMAL[1]))[1] > 0.8


def test_numbers_are_printed_without_false_certainty():
    assert interval_text(0.75, 0.5812, 0.8901) == "0.750 [0.581, 0.890]"
    assert interval_text(np.nan, -np.inf, 6.31) == "no mean [-inf, 6.31]"
    assert interval_text(2e-9, 1e-9, 3e-9) == "2e-09 [1e-09, 3e-09]"
    assert interval_text(np.nan, np.nan, np.nan) == "not defined"
    assert [share_text(x) for x in (0, 0.0076, 0.0999, 0.254, 0.999, 1)] == [
        *("0%", "0.76%", "10%", "25%", ">99%", "100%")
    ]
