"""Labelled bounds, odds, weights and draws, through the public functions."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sysprior as sysprior
from tests.labels.support import NAMES
from tests.statistics.support import PYTHON

OTHER_WAY = NAMES[::-1]
INF = np.inf


def log_prior(point, statistic=lambda x: x * 1, **keywords):
    with pm.Model(coords={"variable": NAMES, "flipped": OTHER_WAY, "h": [0, 1]}) as model:
        x = pm.Normal("x", dims="variable")
        sysprior.potential("s", statistic(x), **keywords)
    return float(model.potentials[0].eval({x: point}, mode=PYTHON))


@pytest.mark.parametrize(
    "lower",
    [
        pd.Series({"rate": 1, "output": -INF}),
        pd.Series({"Rate": 1}),
        {"rate": 1},
        xr.DataArray([1, -INF], {"variable": OTHER_WAY}),
        pl.DataFrame({"rate": [1], "output": [-INF]}),
    ],
)
def test_a_bound_falls_on_its_label(lower):
    keywords = {"lower": lower, "dims": "variable"}
    assert [log_prior(x, **keywords) for x in ([0, 2], [2, 0])] == [0, -INF]


def responses(x):
    var = sysprior.VAR(np.eye(2)[None], x[:, None], variables=NAMES)
    return 100 * sysprior.impulse_response(var, 1, shock=0)


@pytest.mark.parametrize(
    ("statistic", "dims"),
    [
        (lambda x: x, None),
        (lambda x: x[:, None] * np.ones(2), ("variable", "h")),
        (responses, None),
        (lambda x: 2 * x[::-1], None),
        (lambda x: responses(x)[0], None),
        (lambda x: responses(x)[1:, ::-1], None),
        (lambda x: responses(x)[0, [1, 0]], None),
        (lambda x: responses(x).T[[1]], None),
        (lambda x: responses(x).cumsum(0).mean(0), None),
        (lambda x: responses(x)[1:] + responses(x)[:-1], None),
    ],
)
def test_the_labelled_axis_is_found(statistic, dims):
    keywords = {"statistic": statistic, "lower": {"rate": 1}, "dims": dims}
    assert [log_prior(x, **keywords) for x in ([0, 2], [2, 0])] == [0, -INF]


def test_a_bound_on_a_slice_goes_by_the_horizons_that_are_left():
    def decay(x):
        return sysprior.impulse_response(sysprior.AR(x[:1]), 4)[1:]

    bounds = [{"statistic": decay, "lower": {horizon: 0.2}} for horizon in (2, 3)]
    assert [log_prior([0.5, 0], **keywords) for keywords in bounds] == [0, -INF]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"statistic": responses, "dims": ("h", "flipped")}, "will label them"),
        ({"statistic": lambda x: pt.stack([x[1], x[0]])}, "not known which"),
    ],
)
def test_labels_that_may_mislead_get_a_warning(keywords, message):
    with pytest.warns(sysprior.InputWarning, match=message):
        assert log_prior([0, 2], lower=pd.Series([1, -INF], OTHER_WAY), **keywords) == 0


def test_softness_and_weight():
    labelled = {"softness": pd.Series([2, 1], OTHER_WAY), "weight": {"rate": 4, "output": 3}}
    expected = -3 * np.log1p(np.exp(-0.5)) - 4 * np.log1p(np.exp(-0.1))
    assert log_prior([0.5, 0.2], lower=0, dims="variable", **labelled) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"lower": {"rate": 1, "gap": 0}, "dims": "variable"}, r"unknown labels \['gap'\]"),
        ({"lower": 0, "weight": {"rate": 1}, "dims": "variable"}, r"no labels \['output'\]"),
        ({"lower": {"rate": 1}, "statistic": lambda x: pt.sort(x)}, "no names"),
    ],
)
def test_bounds_that_have_no_place(keywords, message):
    with pytest.raises(ValueError, match=message):
        log_prior([0, 0], **keywords)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.rename(str.upper),
        xr.DataArray,
        lambda x: x.to_frame("value"),
        lambda x: pl.DataFrame({"model": list(x.index), "value": x.to_numpy()}),
    ],
)
def test_odds_and_jacobians(form):
    odds, jacobians = pd.Series({"b": 3.0, "a": 1.0}), pd.Series({"b": np.log(2)})
    table = sysprior.compare({"a": 0, "b": 0}, prior_odds=form(odds), log_jacobians=form(jacobians))
    assert_allclose(table["probability"], [1 / 7, 6 / 7])


DRAWS = pd.DataFrame(np.random.default_rng(0).normal([0, 10], size=(400, 2)), columns=NAMES)


def test_the_rows_of_a_table_are_draws():
    for table in (
        DRAWS,
        pl.DataFrame(DRAWS.to_dict("list")),
        DRAWS.assign(chain=0, draw=range(400)),
    ):
        pd.testing.assert_series_equal(
            sysprior.expect(table).mean, DRAWS.mean(), check_index_type=False
        )
    mixture = sysprior.average({"a": 0, "b": 0}, {"a": DRAWS, "b": DRAWS + 2})
    assert mixture.mean["rate"] == pytest.approx(DRAWS["rate"].mean() + 1)
    with pytest.raises(ValueError, match="elements differently"):
        sysprior.average({"a": 0, "b": 0}, {"a": DRAWS, "b": DRAWS[OTHER_WAY]})


def test_weights_follow_their_draws():
    series = DRAWS["output"]
    expected = np.average(series, weights=np.exp(series / 4))
    array = xr.DataArray(series.to_numpy().reshape(2, 200), {"chain": [0, 1], "draw": range(200)})
    for values, other in [
        (series, series[::-1]),
        (series, DRAWS[["output"]][::-1]),
        (array, array[::-1, ::-1].T),
        (array.stack(sample=("draw", "chain")), array.stack(sample=("chain", "draw"))),
        (array.to_pandas(), array.to_series()[::-1]),
    ]:
        assert sysprior.expect(values, other / 4).mean == pytest.approx(expected)


def test_a_joint_density_pairs_draws_by_label():
    x, y = DRAWS["output"], DRAWS.sum(axis=1)
    assert_array_equal(sysprior.weighted_density((x, y[::-1])), sysprior.weighted_density((x, y)))
