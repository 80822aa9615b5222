import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior.priors.terms import model_terms
from tests.tools import QUIET, assert_mean, compiled, snapshot, standard_normal


def full_model():
    with pm.Model(coords={"row": ["a", "b"]}) as model:
        x = pm.Normal("x")
        scale = pm.HalfNormal("scale")
        shift = pm.Data("shift", 1.0)
        sysprior.potential("floor", x + shift, lower=1)
        sysprior.potential("size", x * scale, pm.Normal.dist(1, 2))
        pm.Potential("theirs", -(x**2))
        pm.Potential("fit", -((x - 1) ** 2))
        sysprior.mark_as_prior("theirs")
        pm.Normal("y", x, scale, observed=pm.Data("data", [0.5, 1.5], dims="row"), dims="row")
    return model


def logp(model, x=0.4, scale=2.0):
    point = {"x": x, "scale_log__": np.log(scale)}
    return compiled(model, model.logp(jacobian=False))(
        {v.name: point[v.name] for v in model.value_vars}
    )


MARGINAL = stats.norm.logpdf(0.4) + stats.halfnorm.logpdf(2)
SIZE, THEIRS = stats.norm(1, 2).logpdf(0.8), -0.16
LIKELIHOOD = stats.norm(0.4, 2).logpdf([0.5, 1.5]).sum() - 0.36


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m,
        lambda m: m.copy(),
        lambda m: cloudpickle.loads(cloudpickle.dumps(m)),
        lambda m: pm.do(m, {"scale": 2.0}),
        lambda m: pm.observe(m, {"scale": 2.0}),
        freeze_dims_and_data,
        sysprior.select_terms,
        lambda m: sysprior.select_terms(m).copy(),
    ],
)
def test_priors_survive_transformations(change):
    model = change(full_model())
    assert {prior.name for prior in model_terms(model).system} == {"floor", "size", "theirs"}
    without = sysprior.select_terms(model, system=False)
    assert logp(model) - logp(without) == pytest.approx(SIZE + THEIRS)
    assert logp(model, x=-0.1) == -np.inf < logp(without, x=-0.1)


@pytest.mark.parametrize("softness", [None, 0.5])
def test_the_mark_keeps_what_was_stated(softness):
    with pm.Model() as model:
        x = pm.Normal("x")
        options = {"lower": -1, "upper": 2, "softness": softness, "weight": 3}
        sysprior.potential("r", x, pm.Exponential.dist(1), **options)
    copied = model.copy()
    prior = model_terms(copied).prior("r")
    graphs = [prior.stated_lower, prior.stated_upper, prior.lower, prior.log_density]
    function = compiled(copied, copied.replace_rvs_by_values(graphs))
    free = compiled(copied, copied.replace_rvs_by_values([prior.log_density_without_hard_bounds]))
    edges = stats.logistic.logcdf([8, -2]).sum() if softness else 0
    assert free({"x": 3.0})[0] == pytest.approx(3 * (edges - 3))
    assert free({"x": -0.5})[0] == -np.inf
    total = pytest.approx(3 * (edges - 3)) if softness else -np.inf
    assert function({"x": 3.0}) == [-1, 2, 0, total]


@pytest.mark.parametrize("marginal", [True, False])
@pytest.mark.parametrize("likelihood", [True, False])
@pytest.mark.parametrize(
    ("system", "part"), [(True, SIZE + THEIRS), (False, 0), (["size"], SIZE), ("theirs", THEIRS)]
)
def test_select_terms_switches_each_term(marginal, system, part, likelihood):
    model = full_model()
    before = snapshot(model)
    new = sysprior.select_terms(model, marginal=marginal, system=system, likelihood=likelihood)
    assert logp(new) == pytest.approx(marginal * MARGINAL + part + likelihood * LIKELIHOOD)
    assert {"floor", "size"} <= set(new.named_vars)
    assert snapshot(model) == before


def test_the_copy_has_data_of_its_own():
    model = full_model()
    new = sysprior.select_terms(model)
    pm.set_data({"shift": 0.0, "data": [1.0, 2.0, 3.0]}, model=new, coords={"row": list("abc")})
    assert logp(new) == -np.inf
    assert logp(model) == pytest.approx(MARGINAL + SIZE + THEIRS + LIKELIHOOD)
    assert model.coords["row"] == ("a", "b")
    assert model.dim_lengths["row"].get_value() == 2


def test_set_data_reaches_the_samplers():
    with full_model() as model:
        pm.set_data({"shift": 0.0})
    assert sysprior.sample_prior_predictive(50, model=model, **QUIET).prior["x"].min() >= 1


def test_nested_models():
    with pm.Model() as model:
        for country in ("us", "uk"):
            with pm.Model(country) as inner:
                x = pm.Normal("x")
                sysprior.potential("sign", x if country == "us" else -x, lower=0)
                pm.Potential("extra", -(x**2) / 2)
                sysprior.mark_as_prior("extra")
    names = [prior.name for prior in model_terms(model).system]
    assert names == ["us::sign", "us::extra", "uk::sign", "uk::extra"]
    prior = sysprior.sample_prior_predictive(2000, model=inner, **QUIET).prior
    assert_mean(prior["us::x"], 1 / np.sqrt(np.pi))
    assert_mean(prior["uk::x"], -1 / np.sqrt(np.pi))


def test_without_marginals_the_supports_stay():
    with pm.Model() as model:
        top = pm.Exponential("top", 1, initval=2.0)
        pm.Uniform("inner", 0, top)
        pm.Dirichlet("weights", [1.0, 2.0, 3.0])
        pm.Binomial("count", 5, 0.5)
        pm.Beta("raw", 2, 2, default_transform=None)
    flat = cloudpickle.loads(cloudpickle.dumps(sysprior.select_terms(model, marginal=False)))
    point = flat.initial_point()
    assert point.keys() == model.initial_point().keys()
    function = compiled(flat, flat.logp(jacobian=False))
    assert function(point) == function(point | {"weights_simplex__": np.array([1.0, -2.0])}) == 0
    assert function(point | {"count": 6}) == function(point | {"raw": 1.5}) == -np.inf
    inner = compiled(flat, flat.replace_rvs_by_values([flat["inner"]])[0])
    assert inner(point | {"inner_interval__": 50.0}) == pytest.approx(2)
    with pytest.raises(ValueError, match="improper"):
        sysprior.sample_smc(model=flat)


def test_a_prior_that_reads_an_observed_variable_keeps_its_data():
    with standard_normal() as model:
        y = pm.Normal("y", model["x"], observed=[1.0, 3.0])
        sysprior.potential("residual", y.mean() - model["x"], upper=0)
    composite = sysprior.select_terms(model, likelihood=False)
    assert logp(composite, x=1.9) == -np.inf < logp(composite, x=2.1)


def test_bad_selections_and_marks():
    model = full_model()
    before = snapshot(model)
    with pytest.raises(ValueError, match=r"no system prior 'fit'.*'floor', 'size', 'theirs'"):
        sysprior.select_terms(model, system=["fit"])
    with pytest.raises(TypeError, match="`marginal` must be True or False"):
        sysprior.select_terms(model, marginal=["x"])
    with pytest.raises(ValueError, match="no Potential 'x'"):
        sysprior.mark_as_prior("fit", "x", model=model)
    with pytest.raises(TypeError, match="separate string"):
        sysprior.mark_as_prior(["fit"], model=model)
    sysprior.mark_as_prior("theirs", "size_potential", model=model)
    assert snapshot(model) == before


def test_the_model_graph_links_the_prior_to_its_statistic():
    with standard_normal() as model:
        sysprior.potential("r", model["x"] ** 2, upper=1)
    parents = pm.model_graph.ModelGraph(model).make_compute_graph()
    assert parents["r"] == {"x"}
    assert parents["r_potential"] == {"r"}
