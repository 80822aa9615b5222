"""What `summary` says pins each parameter down, in models where that is planted."""

import numpy as np
import pymc as pm
import pytest

import pymc_sysprior as sysprior
from pymc_sysprior.checks import summaries
from tests.checks.models import fit

X, Y = np.random.default_rng(0).normal(size=(2, 40))


def unidentified(checked):
    table = checked.parameters
    return table.loc[~table["identified"].fillna(True), "held_by"].to_dict()


def test_a_shock_size_and_a_product_in_a_policy_model():
    text = """gap = rho*gap(-1) + demand; pi = 0.5*pi(+1) + slope*share*gap + cost;
    other = 0.5*other(-1) + 0.3*pi + unseen; last = gap + idle;"""
    with pm.Model():
        pm.Beta("rho", 5, 3), pm.Gamma("slope", 4, 8), pm.Beta("share", 4, 4)
        shocks = {x: pm.Gamma(f"sd_{x}", 4, 4) for x in ("demand", "cost", "unseen", "idle")}
        system = sysprior.from_equations(
            text, variables="gap pi other last", shocks=shocks, observed="gap pi"
        )
        sysprior.potential("size", sysprior.variance(system, variable="other"), upper=4)
        effect = sysprior.impulse_response(system, 0, variable="pi", shock="demand")
        sysprior.potential("effect", effect[0], pm.Normal.dist(0.4, 0.2))
        sysprior.likelihood("y", system, np.c_[X, Y])
        checked = sysprior.summary(draws=200)
    assert unidentified(checked) == {"slope": "", "share": "", "sd_unseen": "size", "sd_idle": ""}
    assert checked.parameters["identified"].sum() == 3
    assert checked.notes[-3:] == (
        "The data say nothing about sd_unseen. Held by: size.",
        "The data say nothing about sd_idle. Held by: the marginal priors alone.",
        "The data cannot tell slope, share apart, and speak only of slope * share. Held by: the "
        "marginal priors alone.",
    )


@pytest.mark.parametrize(
    ("combine", "text"),
    [
        (lambda a, b: a * b, "a * b"),
        (lambda a, b: a / b**2, "a * b^-2"),
        (lambda a, b: 1e4 * a + 3e4 * b, "a + 3*b"),
        (lambda a, b: (a**2 + b**2) ** 0.5, "a^2 + b^2"),
        (lambda a, b: a + a * b, "1 combination of them"),
    ],
)
def test_a_combination_is_named_with_the_prior_that_holds_the_rest(combine, text):
    with pm.Model():
        a, b = pm.Normal("a", 1, 0.3), pm.Beta("b", 3, 3)
        sysprior.potential("same", combine(a, b), lower=0)
        sysprior.potential("across", b > 0.2)
        pm.Normal("y", combine(a, b) * X, pm.HalfNormal("sd"), observed=Y)
        checked = sysprior.summary(draws=200)
    assert unidentified(checked) == {"a": "across", "b": "across"}
    assert f"speak only of {text}. Held by: across." in checked.notes[-1]


def test_weak_data_hierarchies_and_other_units_are_not_flagged():
    years = np.arange(2000.0, 2040)
    with pm.Model():
        trend = pm.Normal("trend", 0, [1e6, 1e3, 1], shape=3)
        faint = pm.Normal("faint", pm.Normal("centre"))
        weights = pm.Dirichlet("weights", np.ones(3))
        sysprior.potential("r", faint, lower=0)
        mean = trend[0] + trend[1] * years + trend[2] * years**2 + 1e-3 * faint * X
        pm.Normal("y", mean, 1e3, observed=Y)
        pm.Normal("z", weights[0] * X + weights[1] + 1e-3 * faint * X**2, observed=Y)
        table = sysprior.summary(draws=200).parameters
    assert table["identified"].drop("centre").all(skipna=False)
    assert table["identified"].isna()["centre"]


def test_one_term_cannot_show_combinations():
    with pm.Model():
        mean, sd, _ = pm.Normal("mean"), pm.HalfNormal("sd"), pm.Normal("unread")
        sysprior.potential("r", mean, lower=0)
        pm.Potential("data", pm.logp(pm.Normal.dist(mean, sd), Y).sum())
        checked = sysprior.summary(draws=200)
    assert unidentified(checked) == {"unread": ""}
    assert "too few terms to show if it tells mean, sd apart" in checked.notes[-1]


def test_the_table_of_parameters_matches_closed_forms():
    with pm.Model() as model:
        x, _ = pm.Normal("x"), pm.Gamma("g", 2, 1)
        x.tag.long_name = "The mean"
        sysprior.potential("r", x, pm.Normal.dist(2, 1))
        pm.Normal("y", x, 0.5**0.5, observed=[3.0])
    checked = sysprior.summary(fit(model), model=model)
    row = checked.parameters.loc["x"]
    for stage, mean, sd in [("marginal", 0, 1), ("composite", 1, 0.5**0.5), ("posterior", 2, 0.5)]:
        found = row[[f"{stage}_{x}" for x in ("mean", "lower", "upper")]].astype(float)
        np.testing.assert_allclose(found, mean + sd * np.array([0, -1.645, 1.645]), atol=0.2 * sd)
    assert checked.parameters["family"].tolist() == ["Normal", "Gamma"]
    assert unidentified(checked) == {"g": ""}
    assert "The mean" in repr(checked)


def test_ctrl_c_gives_what_is_known(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(summaries, "draw_composite", interrupt)
    with pm.Model() as model:
        x = pm.Normal("x")
        # A wider density would need no sampler, as the marginal draws could be weighted.
        sysprior.potential("r", x, pm.Normal.dist(2, 0.01))
        pm.Normal("y", x, observed=Y)
    with pytest.warns(sysprior.ReliabilityWarning, match="lacks the composite prior"):
        checked = sysprior.summary(model=model)
    row = checked.table.loc["r"]
    assert [row["stated_mean"], row["marginal_mean"]] == pytest.approx([2, 0], abs=0.04)
    assert np.isnan(row["composite_mean"])
    assert "Interrupted" in repr(checked)
