import numpy as np
import pymc as pm
import pytest

import pymc_sysprior as sysprior
from tests.checks.models import draws_of, fit, through_netcdf
from tests.models import ar2_model


@pytest.fixture(scope="module")
def conjugate():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        sysprior.potential("first", x[0], pm.Normal.dist(2, 0.5), weight=0.5)
        sysprior.potential("sign", x[1], lower=0)
        pm.Normal("y", x, observed=np.zeros(3))
    return model, fit(model, 4000)


@pytest.mark.parametrize("weight", [0.8, 1.25])
def test_agrees_with_refitting(gdp, weight):
    model, result = gdp
    table = sysprior.sensitivity(result, model=model).loc["share"]
    refit = fit(ar2_model("beta", weight=weight), 4000, seed=2)
    values = np.column_stack([draws_of(refit, x, "posterior") for x in ("phi", "sigma2", "share")])
    error = np.hypot(table[f"nse_{weight}"], values.std(axis=0) / 4000**0.5)
    assert np.all(np.abs(table[f"mean_{weight}"] - values.mean(axis=0)) < 4 * error)
    np.testing.assert_allclose(table[f"sd_{weight}"], values.std(axis=0), rtol=0.07)
    # Without reweighting, the comparison would fail.
    assert abs(table.loc["share", "mean"] - values[:, -1].mean()) > 5 * error["share"]
    assert table.loc[["share", "sigma2"], "sensitive"].tolist() == [True, False]


def test_matches_the_closed_form_from_a_saved_result(conjugate, tmp_path):
    model, result = conjugate
    table = sysprior.sensitivity(through_netcdf(result, tmp_path), "x", model=model)
    row = table.loc["first", "x[0]"]
    for weight in (0.8, 1.25):
        precision = 2 + 2 * weight
        expected = pytest.approx(4 * weight / precision, abs=4 * row[f"nse_{weight}"])
        assert row[f"mean_{weight}"] == expected
        assert row[f"sd_{weight}"] == pytest.approx(precision**-0.5, rel=0.05)
    assert table["sensitive"].tolist() == [True] + [False] * 5
    assert table["reliable"].all()
    bound = table.loc["sign"]
    np.testing.assert_allclose(bound["mean_1.25"], bound["mean"], atol=1e-12)


def test_quantities_that_were_not_recorded(conjugate):
    model, result = conjugate
    x = model["x"]
    quantities = {"twice": 2 * x[0], "root": x[2] ** 0.5, "sure": x[1] > -1, "same": "x[0]"}
    table = sysprior.sensitivity(result, quantities, system="first", model=model).loc["first"]
    assert table.loc["twice", "mean_0.8"] == pytest.approx(2 * table.loc["same", "mean_0.8"])
    assert table.loc["root", "mean":"sensitivity"].isna().all()
    assert table.loc["sure", ["mean_0.8", "sensitivity"]].tolist() == [1, 0]


def test_a_distant_weight_is_flagged(conjugate):
    model, result = conjugate
    with pytest.warns(UserWarning, match="'first' is unreliable: at 5000"):
        table = sysprior.sensitivity(result, "x[0]", weights=[5000], model=model)
    assert table["reliable"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [-1]}, "`weights` must be"),
        ({"weights": []}, "`weights` must be"),
        ({"system": "other"}, "no system prior 'other'"),
        ({"system": False}, "no system prior to scale"),
        ({"var_names": "z"}, "no variable 'z'"),
        ({"var_names": []}, "between 1 and"),
    ],
)
def test_bad_input(conjugate, options, message):
    model, result = conjugate
    with pytest.raises(ValueError, match=message):
        sysprior.sensitivity(result, model=model, **options)
