import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import make_dataset, make_result, result_groups
from tests.checks.models import fit, normal_model, through_netcdf
from tests.models import POSTERIORS, PRIORS, ar2_model


@pytest.fixture(scope="module")
def checked(gdp):
    model, result = gdp
    return sysprior.summary(result, model=model)


def test_the_table_matches_the_references(checked):
    row, beta = checked.table.loc["share"], stats.beta(15, 5)
    stated = row[["stated_mean", "stated_lower", "stated_upper"]].astype(float)
    np.testing.assert_allclose(stated, [0.75, *beta.interval(0.9)], atol=1e-4)
    references = {
        "marginal": PRIORS["stationary"],
        "composite": PRIORS["beta"],
        "posterior": POSTERIORS["beta"],
    }
    for stage, reference in references.items():
        mean, sd = reference.share
        assert row[f"{stage}_mean"] == pytest.approx(mean, abs=4 * sd / 3000**0.5)
    stationary = pytest.approx(np.exp(PRIORS["stationary"].log_constant), abs=0.013)
    assert row["defined"] == row["feasible"] == checked.feasible == stationary


def test_the_gap_is_flagged_and_the_data_are_not(checked):
    assert checked.table.loc["share", ["far", "conflict"]].tolist() == [True, False]
    (warning,) = checked.warnings
    assert "calibrate('share')" in warning
    assert checked.parameters["moved"].to_dict() == {
        "phi[0]": True,
        "phi[1]": True,
        "sigma2": False,
    }


def test_printing(checked):
    text = repr(checked)
    for part in (
        "0.750 [0.581, 0.890]",
        "priors: phi.",
        "Left alone: sigma2.",
        "% of the marginal prior. That column",
    ):
        assert part in text
        assert part in checked._repr_html_()
    assert max(map(len, text.splitlines())) <= 110


def test_a_saved_result_without_a_prior_group(gdp, checked, tmp_path):
    model, result = gdp
    saved = through_netcdf(make_result({"posterior": result_groups(result)["posterior"]}), tmp_path)
    row = sysprior.summary(saved, model=model).table.loc["share"]
    assert row["posterior_mean"] == checked.table.loc["share", "posterior_mean"]
    assert row["composite_mean"] == pytest.approx(PRIORS["beta"].share[0], abs=0.01)


@pytest.mark.slow
def test_the_data_conflict_with_the_bound_on_gdp():
    model = ar2_model("bound")
    checked = sysprior.summary(fit(model), model=model)
    assert checked.table.loc["share", ["far", "conflict"]].tolist() == [False, True]
    assert checked.feasible == pytest.approx(np.exp(PRIORS["bound"].log_constant), abs=8e-4)
    assert "≥ 0.6" in repr(checked)


@pytest.mark.parametrize(
    ("prior", "observed", "noise", "conflict"),
    [
        ({"density": (0, 0.2)}, 0.1, 0.1, False),
        ({"density": (0, 0.2)}, 0.9, 0.1, True),
        # So tight a prior that the posterior stays inside its 90% interval.
        ({"density": (0, 0.1)}, 1.3, 0.3, True),
        # The data are far out in the marginal prior, and the system prior hardly matters.
        ({"density": (0, 20)}, 3, 0.1, False),
        ({"lower": 0}, -0.3, 0.1, True),
        ({"lower": 0}, 0.02, 0.004, False),
        ({"lower": 0, "softness": 0.01}, -0.3, 0.1, True),
    ],
)
def test_conflicts(prior, observed, noise, conflict):
    prior = prior | ({"density": pm.Normal.dist(*prior["density"])} if "density" in prior else {})
    model = normal_model(lambda x: x[0], size=1, observed=observed, noise=noise, **prior)
    checked = sysprior.summary(fit(model), model=model, draws=500)
    assert checked.table.loc["r", "conflict"] == conflict
    assert any("conflict" in text for text in checked.warnings) == conflict


@pytest.mark.parametrize(
    ("bounds", "share"),
    [
        ({"lower": -5}, lambda p: 1 - p / 2),
        ({"upper": 5}, lambda p: p / 2),
        ({"lower": -5, "upper": 5}, lambda p: p),
    ],
)
def test_only_a_shift_towards_a_bound_counts_against_it(bounds, share):
    model = normal_model(lambda x: x[0], size=1, observed=1.0, noise=0.5, **bounds)
    noise = np.random.default_rng(0).normal(size=(2, 4, 5000, 1))
    groups = {"prior": noise[0], "posterior": 0.8 + 0.2**0.5 * noise[1]}
    result = make_result({name: make_dataset({"x": x}, model) for name, x in groups.items()})
    # Under the prior, the observation has the variance 1.25.
    expected = share(2 * stats.norm.sf(1.25**-0.5))
    found = sysprior.summary(result, model=model, draws=200).table.loc["r", "p_value"]
    assert found == pytest.approx(expected, abs=0.025)


def test_the_share_that_meets_each_implied_condition(checked):
    share = np.exp(PRIORS["stationary"].log_constant)
    assert checked.conditions == {"stationary": pytest.approx(share, abs=0.013)}
    assert f"Stationary: {checked.conditions['stationary']:.0%} of the marginal" in repr(checked)


def test_too_few_draws_are_raised_with_a_warning():
    with pytest.warns(sysprior.InputWarning, match="`draws` is raised to 200"):
        assert (
            sysprior.summary(model=normal_model(lambda x: x[0], lower=0), draws=5).conditions == {}
        )


def test_a_prior_that_holds_and_fits_draws_no_warning():
    model = normal_model(lambda x: x[0], pm.Normal.dist(0, 0.2), observed=0.1, noise=0.2)
    assert sysprior.summary(fit(model), model=model).warnings == ()


@pytest.mark.parametrize(("observed", "conflict"), [(1.3, True), (0.95, False)])
def test_a_condition_is_released_to_test_it(observed, conflict):
    model = normal_model(lambda x: abs(x[0]) < 1, observed=observed, noise=0.1)
    checked = sysprior.summary(fit(model), model=model)
    row = checked.table.loc["r"]
    assert row["conflict"] == conflict
    assert row["marginal_mean"] == row["feasible"] == pytest.approx(0.6827, abs=0.014)
    assert "100% true" in repr(checked)


def test_vectors_marks_hierarchies_and_bystanders():
    with pm.Model(coords={"country": ["US", "UK"]}):
        x, z = pm.Normal("x", dims="country"), pm.Normal("z", shape=3)
        pm.Normal("child", x[0], 0.1)
        pm.Flat("unrelated")
        sysprior.potential("sign", x, lower=[0, -1], dims="country")
        sysprior.potential("near", z[0], pm.Normal.dist(pm.Normal("centre"), 0.2))
        sysprior.potential("soft", z[1], lower=2, softness=0.5)
        pm.Potential("marked", pm.math.switch(z[0] > 0, 0, -np.inf))
        sysprior.mark_as_prior("marked")
        checked = sysprior.summary()
    table = checked.table
    assert table.index.tolist() == ["sign[US]", "sign[UK]", "near", "soft", "marked"]
    np.testing.assert_allclose(table["feasible"], [0.5, 0.8413, 1, 1, 0.5], atol=0.015)
    assert checked.feasible == pytest.approx(0.25 * 0.8413, abs=0.012)
    assert table.filter(regex="stated|posterior").isna().all(axis=None)
    assert table.loc["sign[US]", "composite_mean"] == pytest.approx((2 / np.pi) ** 0.5, abs=0.06)
    assert table.index[table["far"]].tolist() == ["soft"]
    moved = checked.parameters["moved"]
    assert moved.index[~moved].tolist() == ["z[2]", "unrelated"]
    assert moved["child"]
    assert "Left alone: z[2], unrelated." in repr(checked)
    assert "posterior" not in repr(checked)


def test_an_improper_marginal_prior_gives_no_number():
    with pm.Model() as model:
        sysprior.potential("r", 2 * pm.Flat("x"), pm.Normal.dist(1, 2))
    checked = sysprior.summary(model=model)
    row = checked.table.loc["r"]
    assert row["stated_mean"] == pytest.approx(1, abs=1e-4)
    assert row[["marginal_mean", "composite_mean", "feasible"]].isna().all()
    assert checked.parameters["moved"].isna().all()
    assert "improper" in checked.notes[0]
    exact = make_dataset({"x": np.random.default_rng(0).normal(0.5, 1, (1, 4000))}, model)
    checked = sysprior.summary(make_result({"prior": exact}), model=model)
    assert checked.table.loc["r", "distance"] < 0.03


@pytest.mark.parametrize("prior", [{"lower": 1}, {"density": lambda r: -((r - 2) ** 2) / 2}])
def test_a_prior_group_that_ignores_the_system_prior_is_left_aside(prior):
    model = normal_model(lambda x: x[0], **prior)
    ignoring = make_dataset({"x": np.random.default_rng(0).normal(size=(1, 500, 2))}, model)
    with pytest.warns(UserWarning, match="does not follow this model's system priors"):
        checked = sysprior.summary(make_result({"prior": ignoring}), model=model)
    assert checked.table.loc["r", "composite_mean"] > 0.9


def test_a_statistic_reads_the_present_data():
    with pm.Model() as model:
        x = pm.Normal("x")
        sysprior.potential("miss", pm.Normal("y", x) - x, lower=0)
    row = sysprior.summary(model=pm.observe(model, {"y": 1.0})).table.loc["miss"]
    assert row["feasible"] == pytest.approx(0.8413, abs=0.011)


def test_bad_input(gdp):
    model, result = gdp
    with pytest.raises(TypeError, match="needs a model"):
        sysprior.summary(result)
    with pytest.raises(ValueError, match="no system prior"):
        sysprior.summary(model=ar2_model(None))
    with pytest.raises(ValueError, match="`prob` must lie"):
        sysprior.summary(model=model, prob=90)
    with pytest.raises(TypeError, match="what a sampler returns"):
        sysprior.summary({"phi": 1}, model=model)
    with pytest.raises(ValueError, match="another model"):
        sysprior.summary(result, model=ar2_model("bound"))


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
def test_variables_from_pymc_dims():
    import pymc.dims as pmd

    with pm.Model(coords={"country": ["US", "UK"]}):
        x = pmd.Normal("x", dims="country")
        sysprior.potential("r", x, lower=[0, -1], dims="country")
        checked = sysprior.summary(draws=1000)
    np.testing.assert_allclose(checked.table["feasible"], [0.5, 0.8413], atol=0.03)
    assert checked.parameters.index.tolist() == ["x[US]", "x[UK]"]
