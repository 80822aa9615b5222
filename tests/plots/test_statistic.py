import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import make_dataset, make_result
from tests.checks.models import normal_model
from tests.plots.conftest import saved
from tests.plots.tools import curve, labels, line


def assert_density(ax, label, reference, tolerance):
    x, density = curve(ax, label)
    assert np.trapezoid(np.abs(density - reference.pdf(x)), x) < tolerance


def test_four_densities_on_one_axis(tmp_path):
    model = normal_model(lambda x: x[0], pm.Normal.dist(2, 1), observed=1.75, noise=0.5)
    draws = np.random.default_rng(0).normal([1.5, 0], [6**-0.5, 1], (2, 4000, 2))
    ax = sysprior.plot_statistic(saved(model, tmp_path, posterior={"x": draws}), "r", model=model)
    assert labels(ax) == ["Stated", "Marginal prior", "Composite prior", "Posterior"]
    assert_density(ax, "Stated", stats.norm(2, 1), 1e-3)
    assert_density(ax, "Marginal prior", stats.norm(), 0.06)
    assert_density(ax, "Composite prior", stats.norm(1, 0.5**0.5), 0.08)
    assert_density(ax, "Posterior", stats.norm(1.5, 6**-0.5), 0.08)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()[0]) == ("r", "Density", 0)


def test_a_property_without_a_prior_needs_no_model(ar):
    _, ax = plt.subplots()
    options = {"groups": ["prior", "posterior"], "ax": ax, "label": "Run", "limits": (0, 1)}
    assert sysprior.plot_statistic(ar.result, ar.phi.sum(), **options) is ax
    assert labels(ax) == ["Run, composite prior", "Run, posterior"]
    assert_density(ax, "Run, posterior", stats.norm(0.6, 0.02 * 2**0.5), 0.1)
    assert ax.get_xlim() == (0, 1)


def test_without_a_model_the_groups_of_the_result_are_shown(ar):
    ax = sysprior.plot_statistic(ar.result, "sigma")
    assert labels(ax) == ["Composite prior", "Posterior"]
    assert_density(ax, "Posterior", stats.uniform(1, 1), 0.06)
    with pytest.raises(TypeError, match="needs the model"):
        sysprior.plot_statistic(ar.result, "sigma", groups="marginal")


def test_the_legend_counts_the_defined_draws(ar):
    ax = sysprior.plot_statistic(None, ar.model["share"], model=ar.model)
    assert labels(ax)[1] in [f"Marginal prior ({share}% defined)" for share in (24, 25, 26)]
    assert_density(ax, "Stated", stats.beta(15, 5), 1e-3)


def test_a_heavy_tail_is_cut_off_and_not_squeezed_in():
    model = normal_model(lambda x: x[0] / x[1], lower=0)
    ax = sysprior.plot_statistic(None, "r", groups=["stated", "marginal"], model=model)
    assert_density(ax, "Marginal prior", stats.cauchy(), 0.08)
    assert np.ptp(ax.get_xlim()) < 25
    assert line(ax, "Stated bound").get_xdata() == [0, 0]


def test_elements_keep_their_own_stated_densities(tmp_path):
    with pm.Model(coords={"country": ["US", "UK", "JP"]}) as model:
        x = pm.Normal("x", 0, 10, dims="country")
        sysprior.potential("r", x, pm.Normal.dist([1, 2, 3], 0.5), dims="country")
    result = saved(
        model, tmp_path, prior={"x": np.random.default_rng(0).normal([1, 2, 3], 0.5, (1, 99, 3))}
    )
    options = {"groups": ["stated", "prior"], "model": model}
    axes = sysprior.plot_statistic(result, "r", coords={"country": ["JP", "US"]}, **options)
    assert [ax.get_xlabel() for ax in axes] == ["r[JP]", "r[US]"]
    assert_density(axes[0], "Stated", stats.norm(3, 0.5), 1e-3)
    for ax in (
        sysprior.plot_statistic(result, "r[UK]", **options),
        sysprior.plot_statistic(result, "r", coords={"country": "UK"}, **options),
    ):
        assert ax.get_xlabel() == "r[UK]"
        assert_density(ax, "Stated", stats.norm(2, 0.5), 1e-3)
    with pytest.raises(ValueError, match="selects no element"):
        sysprior.plot_statistic(result, "r", coords={"country": "FR"}, **options)


def test_a_condition_is_shown_as_probabilities():
    ax = sysprior.plot_statistic(None, "r", model=normal_model(lambda x: x[0] > 1))
    heights = [bar.get_height() for bar in ax.patches]
    np.testing.assert_allclose(heights, [0.8413, 0.1587, 1], atol=0.011)
    assert ax.get_ylabel() == "Probability"


def test_an_improper_prior_is_left_out_unless_it_is_asked_for(tmp_path):
    with pm.Model() as model:
        sysprior.potential("r", pm.Flat("x") + 1, pm.Normal.dist())
        result = saved(
            model, tmp_path, posterior={"x": np.random.default_rng(0).normal(-1, 1, (1, 99))}
        )
        assert labels(sysprior.plot_statistic(result, "r")) == ["Stated", "Posterior"]
        with pytest.raises(ValueError, match=r"no draws from the marginal prior.*improper"):
            sysprior.plot_statistic(result, "r", groups="marginal")


def test_a_prior_group_from_pymc_is_replaced():
    model = normal_model(lambda x: x[0], lower=1)
    ignoring = make_dataset({"x": np.random.default_rng(0).normal(size=(1, 500, 2))}, model)
    with pytest.warns(UserWarning, match="does not follow"):
        ax = sysprior.plot_statistic(
            make_result({"prior": ignoring}), "r", groups="prior", model=model
        )
    assert_density(ax, "Composite prior", stats.truncnorm(1, np.inf), 0.12)


@pytest.mark.parametrize(
    ("statistic", "options", "error", "message"),
    [
        ("share", {"model": None, "groups": "stated"}, TypeError, "needs a model"),
        ("size", {}, ValueError, "no variable 'size'"),
        ("sigma", {"groups": "stated"}, ValueError, "Nothing is stated"),
        ("sigma", {"limits": (1, 0)}, ValueError, "`limits` must be"),
        ("phi", {"groups": "prior", "ax": []}, ValueError, "needs axes of shape"),
    ],
)
def test_bad_input_leaves_no_figure(ar, statistic, options, error, message):
    with pytest.raises(error, match=message):
        sysprior.plot_statistic(None, statistic, **({"model": ar.model} | options))
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("coords", "label"),
    [({"horizon": 2}, "statistic[2]"), ({"statistic_dim_0": 1}, "statistic[1]")],
)
def test_a_statistic_brings_the_names_of_its_axes(ar, coords, label):
    response = sysprior.impulse_response(sysprior.AR(ar.phi), 2)
    assert sysprior.plot_statistic(ar.result, response, coords=coords).get_xlabel() == label
