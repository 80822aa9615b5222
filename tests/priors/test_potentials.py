import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from tests.models import ar2_model
from tests.tools import compiled, log_potentials, snapshot, standard_normal

POINT = np.array([0.3, 0.8])
COVARIANCE = np.array([[1.0, 0.5], [0.5, 2.0]])


def value_at(point, *arguments, **options):
    with standard_normal(np.shape(point)) as model:
        sysprior.potential("r", model["x"], *arguments, **options)
    return log_potentials(model)({"x": np.asarray(point)})


@pytest.mark.parametrize(
    ("density", "expected"),
    [
        (lambda: pm.Beta.dist(15, 5), stats.beta(15, 5).logpdf(POINT).sum()),
        (lambda: pm.Beta.dist(100, 50), stats.beta(100, 50).logpdf(POINT).sum()),
        (lambda: pm.Normal.dist([0, 1], 2), stats.norm([0, 1], 2).logpdf(POINT).sum()),
        (lambda: pz.Gamma(3, 2), stats.gamma(3, scale=0.5).logpdf(POINT).sum()),
        (lambda: lambda r: -(r**2), -np.sum(POINT**2)),
        (lambda: lambda r: -r.prod(), -np.prod(POINT)),
        (lambda: pt.exp(pm.Normal.dist(shape=2)), stats.lognorm(1).logpdf(POINT).sum()),
        (
            lambda: pm.MvNormal.dist(np.zeros(2), COVARIANCE),
            stats.multivariate_normal(cov=COVARIANCE).logpdf(POINT),
        ),
        (
            lambda: pm.Truncated.dist(pm.Gamma.dist(3, 2), upper=1),
            np.sum(stats.gamma(3, scale=0.5).logpdf(POINT) - stats.gamma(3, scale=0.5).logcdf(1)),
        ),
    ],
)
def test_density_forms(density, expected):
    assert value_at(POINT, density()) == pytest.approx(expected, rel=1e-8)
    assert value_at(POINT, density(), weight=0.5) == pytest.approx(expected / 2, rel=1e-8)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"lower": 0.3}, 0),
        ({"lower": 0.31}, -np.inf),
        ({"lower": [0, 0.5], "upper": [0.5, np.inf]}, 0),
        ({"upper": [0.5, 0.7]}, -np.inf),
        ({"upper": [0.9]}, 0),
        ({"lower": 0.5, "weight": 0}, -np.inf),
        ({"lower": 0.5, "softness": 0.1}, special.log_expit((POINT - 0.5) / 0.1).sum()),
        ({"upper": [-100, np.inf], "softness": 0.01, "weight": 2}, -20060),
        ({"density": pm.Normal.dist(), "lower": 0}, stats.norm.logpdf(POINT).sum()),
        ({"density": pm.Normal.dist(), "weight": [0, 2]}, 2 * stats.norm.logpdf(0.8)),
        ({"density": pm.Uniform.dist(0, 0.5), "weight": 0}, -np.inf),
    ],
)
def test_bounds_and_weights(options, expected):
    assert value_at(POINT, **options) == pytest.approx(expected)


@pytest.mark.parametrize(
    "form", [list, tuple, pd.Series, np.float32, np.int32, lambda x: pd.Series(x, [5, 3])]
)
def test_any_array_like_is_an_array(form):
    expected = value_at(POINT, lower=np.array([0.0, 1.0]), softness=np.array([2.0, 3.0]))
    assert value_at(POINT, lower=form([0, 1]), softness=form([2, 3])) == expected


def test_adds_one_deterministic_and_one_potential():
    with standard_normal(2, coords={"lag": [1, 2]}) as model:
        returned = sysprior.potential("r", [model["x"][0], 2 * model["x"][1]], upper=3, dims="lag")
    assert model.deterministics == [returned]
    assert [p.name for p in model.potentials] == ["r_potential"]
    assert tuple(model.named_vars_to_dims["r"]) == ("lag",)
    [graph] = model.replace_rvs_by_values([returned])
    np.testing.assert_array_equal(compiled(model, graph)({"x": POINT}), [0.3, 1.6])


def test_boolean_statistic_is_an_indicator_or_takes_a_density():
    with standard_normal(2) as model:
        sysprior.potential("signs", model["x"] > 0)
        sysprior.potential("likely", model["x"][0] > 1, pm.Bernoulli.dist(0.9))
    function = log_potentials(model)
    assert function({"x": POINT}) == pytest.approx(np.log(0.1))
    assert function({"x": POINT + 1}) == pytest.approx(np.log(0.9))
    assert function({"x": POINT - 0.5}) == -np.inf


@pytest.mark.parametrize("derived", [False, True])
def test_hierarchical_density(derived):
    with standard_normal() as model:
        mu = pm.Normal("mu")
        density = mu + pm.Normal.dist(0, 2) if derived else pm.Normal.dist(mu, 2)
        sysprior.potential("r", model["x"] ** 2, density)
    point = {"x": 1.5, "mu": 0.4}
    assert log_potentials(model)(point) == pytest.approx(stats.norm(0.4, 2).logpdf(2.25))


@pytest.mark.parametrize(
    "options",
    [
        {"lower": 0},
        {"lower": 0, "softness": 1},
        {"density": pm.Beta.dist(2, 2)},
        {"density": lambda r: pt.log(r) * pt.sqrt(r)},
        {"density": lambda r: pt.switch(r > 0, 0.0, -1.0)},
    ],
)
def test_nan_statistic_has_density_zero_and_a_finite_gradient(options):
    with standard_normal(2) as model:
        sysprior.potential("r", pt.sqrt(model["x"][0]) * model["x"][1], **options)
    point = {"x": np.array([-1.0, 0.5])}
    assert log_potentials(model)(point) == -np.inf
    np.testing.assert_allclose(compiled(model, model.dlogp())(point), -point["x"])


def test_gradient_matches_differences_and_is_finite_everywhere():
    model = ar2_model("beta", data=False)
    space = Evaluator(model)
    function = space.function([model.logp(), model.dlogp([model["phi"]])])
    value, gradient = 0, 1

    def at(output, phi):
        return function(np.array([[*phi, 0.0]]))[output][0]

    for phi in ([0, 0], [1, -0.25], [1.4, -0.7]):
        differences = [(at(value, phi + h) - at(value, phi - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(at(gradient, phi), differences, rtol=1e-6, atol=1e-6)
    for phi in ([2, 0], [1, 0], [0, -1], [1e150, -1e150]):
        assert at(value, phi) == -np.inf
        assert np.isfinite(at(gradient, phi)).all()


def test_bounds_may_be_data():
    with standard_normal() as model:
        sysprior.potential("r", model["x"], lower=pm.Data("floor", 0.0))
        assert log_potentials(model)({"x": 0.5}) == 0
        pm.set_data({"floor": 1.0})
        assert log_potentials(model)({"x": 0.5}) == -np.inf


BAD = {
    "is above `upper`": lambda m: sysprior.potential("r", m["x"], lower=1, upper=0),
    "leaves no prior mass": lambda m: sysprior.potential("r", m["x"], lower=np.inf),
    "holds NaN": lambda m: sysprior.potential("r", m["x"], lower=[0, np.nan]),
    "must be a number": lambda m: sysprior.potential("r", m["x"], lower="0"),
    "named variable 'other'": lambda m: sysprior.potential("r", m["x"], m["other"]),
    "not a distribution": lambda m: sysprior.potential("r", m["x"], -(m["x"] ** 2)),
    "depends on no parameter": lambda m: sysprior.potential("r", 0.5, lower=0),
    "no parameter of the model": lambda m: sysprior.potential("r", 2 * m["y"], lower=0),
    "not a variable of this model": lambda m: sysprior.potential(
        "r", m["x"] + standard_normal(model=None)["x"], lower=0
    ),
    "density or a bound depends on": lambda m: sysprior.potential(
        "r", m["x"], pm.Normal.dist(pm.Normal.dist())
    ),
    r"`lower` has shape \(3,\)": lambda m: sysprior.potential("r", m["x"], lower=[0, 0, 0]),
    r"`density` has shape \(2,\)": lambda m: sysprior.potential(
        "r", m["other"], pm.Normal.dist([0, 1])
    ),
    "joint density of values": lambda m: sysprior.potential(
        "r", m["x"], pm.MvNormal.dist([0.0], [[1.0]])
    ),
    "joint density has one `weight`": lambda m: sysprior.potential(
        "r", m["x"], pm.MvNormal.dist([0, 0], COVARIANCE), weight=[1, 2]
    ),
    "'other' already exists": lambda m: sysprior.potential("other", m["x"], lower=0),
    "'taken_potential' already": lambda m: sysprior.potential("taken", m["x"], lower=0),
    "'lag' already exists": lambda m: sysprior.potential("lag", m["x"], lower=0),
    "cannot hold a name": lambda m: sysprior.potential("K/Y", m["x"], lower=0),
    "is a name": lambda m: sysprior.potential(m["x"], pm.Normal.dist()),
    "says nothing": lambda m: sysprior.potential("r", m["x"]),
    "takes no bounds": lambda m: sysprior.potential("r", m["x"] > 0, lower=0),
    "smooths the edge": lambda m: sysprior.potential("r", m["x"] > 0, softness=1),
    "positive and finite": lambda m: sysprior.potential("r", m["x"], lower=0, softness=0),
    "at least 0": lambda m: sysprior.potential("r", m["x"], lower=0, weight=-1),
    "no dimension 'shock'": lambda m: sysprior.potential("r", m["x"], lower=0, dims="shock"),
    "has length 3": lambda m: sysprior.potential("r", m["x"], lower=0, dims="lag"),
    "needs 0 names": lambda m: sysprior.potential("r", m["other"], lower=0, dims="lag"),
    "is empty": lambda m: sysprior.potential("r", m["x"][2:], lower=0),
    "is discrete": lambda m: sysprior.potential("r", m["x"], pm.Poisson.dist(3)),
    "invalid parameters": lambda m: sysprior.potential("r", m["x"], pm.Beta.dist(-1, 2)),
    "must be a `.dist": lambda m: sysprior.potential("r", m["x"], stats.beta(2, 2)),
    "such as pm.Beta.dist": lambda m: sysprior.potential("r", m["x"], pm.Beta),
    "failed on a tensor": lambda m: sysprior.potential("r", m["x"], stats.beta(2, 2).logpdf),
    "does not depend on the statistic": lambda m: sysprior.potential("r", m["x"], lambda r: 0.0),
    "returned a condition": lambda m: sysprior.potential("r", m["x"], lambda r: r > 0),
    "no parameters yet": lambda m: sysprior.potential("r", m["x"], pz.Beta()),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named_and_leaves_the_model_unchanged(message):
    with standard_normal(2, coords={"lag": [1, 2, 3]}) as model:
        pm.Normal("y", pm.Normal("other"), observed=[0.0])
        pm.Deterministic("taken_potential", model["x"] + 1)
        before = snapshot(model)
        with pytest.raises((TypeError, ValueError), match=message):
            BAD[message](model)
    assert snapshot(model) == before


def test_needs_a_model():
    model = standard_normal()
    with pytest.raises(TypeError, match="no model context"):
        sysprior.potential("r", model["x"], lower=0)
    sysprior.potential("r", model["x"], lower=0, model=model)
    assert log_potentials(model)({"x": -1.0}) == -np.inf


CONSTANT = {
    "no intercept": lambda x: sysprior.steady_state(sysprior.AR(0.3 * x)),
    "impact": lambda x: sysprior.impulse_response(sysprior.AR(x), 3)[0],
    "cancelled": lambda x: (x[0] ** 2 + 1) / (1 + x[0] * x[0]),
}


@pytest.mark.parametrize("case", CONSTANT)
def test_a_statistic_that_is_the_same_for_all_parameters_is_flagged(case):
    with (
        standard_normal(2) as model,
        pytest.warns(sysprior.ModelWarning, match=r"'r' is [01]\. for"),
    ):
        sysprior.potential("r", CONSTANT[case](model["x"]), pm.Normal.dist(2, 1))


@pytest.mark.parametrize(
    "statistic",
    [
        lambda x: pt.maximum(x.max(), 20.0),
        lambda x: 1e-200 * x,
        lambda x: sysprior.impulse_response(sysprior.AR(x), 3),
        lambda x: sysprior.steady_state(sysprior.AR(0.3 * x, intercept=1.0)),
    ],
)
def test_a_statistic_that_changes_far_out_or_a_little_or_in_part_is_not(statistic, recwarn):
    with standard_normal(2) as model:
        sysprior.potential("r", statistic(model["x"]), pm.Normal.dist(2, 1))
    assert not recwarn.list
