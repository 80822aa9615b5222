import numpy as np
import pytest
import xarray as xr

import pymc_sysprior as sysprior
from pymc_sysprior import Estimate, average, compare
from tests.evidence.tools import PRIOR, assert_covers, chains, normal_result

EVIDENCES = {"a": Estimate(-1000, 0.05), "b": Estimate(-999, 0.03), "c": Estimate(-1002, 0.04)}


def test_probabilities_with_odds_and_jacobians():
    table = compare(EVIDENCES, prior_odds={"c": 1, "a": 3, "b": 1}, log_jacobians={"c": 2})
    expected = np.array([3, np.e, 1]) / (4 + np.e)
    np.testing.assert_allclose(table["probability"], expected)
    np.testing.assert_allclose(table["prior_probability"], [0.6, 0.2, 0.2])
    np.testing.assert_allclose(table["log_bayes_factor"], [-1, 0, -1])
    np.testing.assert_allclose(table["log_bayes_factor_nse"], [np.hypot(0.05, 0.03), 0, 0.05])
    assert table.equals(compare(EVIDENCES, prior_odds=[3, 1, 1], log_jacobians=[0, 0, 2]))


def test_errors_agree_with_simulation():
    values, nse = np.array([(x.value, x.nse) for x in EVIDENCES.values()]).T
    weights = np.exp(np.random.default_rng(0).normal(values + 1000, nse, (50_000, 3)))
    weights /= weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(compare(EVIDENCES)["probability_nse"], weights.std(0), rtol=0.02)
    constants = {name: np.full(10, x) for name, x in zip("abc", [1.0, 5.0, -3.0], strict=True)}
    assert average(EVIDENCES, constants).nse == pytest.approx(
        np.std(weights @ [1, 5, -3]), rel=0.02
    )


def test_extreme_evidences():
    table = compare({"a": Estimate(1000, 0.1), "b": 900, "c": -1000, "d": -np.inf})
    np.testing.assert_allclose(table["probability"], [1, np.exp(-100), 0, 0])
    np.testing.assert_allclose(table["probability_nse"][:2], 0.1 * np.exp(-100))


def test_average_is_the_mixture():
    table = compare({"a": 0, "b": 0, "c": 0}, prior_odds=[1, 3, 0])
    x = chains(1)
    values = {"a": x, "b": 5 + 2 * chains(2, shape=(2, 3000)), "c": 100 + x}
    result = average(table, values, {"a": x > 0})
    mean = 0.25 * 2 * PRIOR.pdf(0) + 0.75 * 5
    assert_covers(result, mean)
    assert result.sd == pytest.approx(np.sqrt(0.25 + 0.75 * 29 - mean**2), abs=4 * result.nse)
    assert list(result.table.index) == ["a", "b", "c", "average"]
    assert result.table["mean"]["a"] == sysprior.expect(x, x > 0).mean

    draws = result.draws(20_000, random_seed=1)
    assert np.mean(np.isin(draws, x[x > 0])) == pytest.approx(0.25, abs=1e-3)
    assert np.mean(np.isin(draws, values["b"])) == pytest.approx(0.75, abs=1e-3)
    assert_covers(sysprior.expect(draws[:5000]), result.mean)
    np.testing.assert_array_equal(draws, result.draws(20_000, random_seed=1))


def test_average_of_labelled_arrays():
    x = xr.DataArray(chains(shape=(2, 100, 2)), {"lag": [1, 2]}, ("chain", "draw", "lag"))
    result = average({"a": 0, "b": 0}, {"a": x, "b": x + 2})
    assert float(result.mean.sel(lag=2)) == pytest.approx(float(x.sel(lag=2).mean()) + 1)
    assert result.table["mean"]["average", "1"] == result.mean[1]
    assert result.draws(7).shape == (7, 2)
    with pytest.raises(ValueError, match="label the quantity's elements differently"):
        average({"a": 0, "b": 0}, {"a": x, "b": x.sel(lag=[2, 1])})


@pytest.mark.parametrize(
    ("evidences", "options", "message"),
    [
        ({}, {}, "must map"),
        ([1, 2], {}, "must map"),
        ({"a": np.nan}, {}, "must be a number"),
        ({"a": normal_result()}, {}, "Call `log_evidence"),
        ({"a": sysprior.bayes_factor(normal_result(), lambda x: x["x"] > 0)}, {}, "its `.log`"),
        (EVIDENCES, {"prior_odds": {"a": 2}}, "the models are"),
        (EVIDENCES, {"prior_odds": [1, 2]}, "for each of"),
        (EVIDENCES, {"prior_odds": [0, 0, 0]}, "leave some model possible"),
        (EVIDENCES, {"prior_odds": [1, -1, 1]}, "at least 0"),
        (EVIDENCES, {"log_jacobians": {"A": 2}}, "the models are"),
    ],
)
def test_bad_comparisons(evidences, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(evidences, **options)


@pytest.mark.parametrize(
    ("comparison", "values", "message"),
    [
        ({"a": 0, "b": 0}, {"a": [1, 2]}, "draws for each model"),
        ({"a": 0, "b": 0}, {"a": [1, 2], "b": [1, np.nan]}, r"values\['b'\]` is NaN"),
        ({"a": 0, "b": 0}, {"a": [1, 2], "b": np.ones((2, 2, 2))}, "one shape"),
        ({"a": 0}, [[1, 2]], "must map"),
        (compare(EVIDENCES)[:2], {"a": [1, 2], "b": [1, 2]}, "do not sum to one"),
        ([0.5, 0.5], {}, "table from `compare`"),
    ],
)
def test_bad_averages(comparison, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        average(comparison, values)
