import numpy as np
import pymc as pm
import pytest

from pymc_sysprior._compat import models, nuts, results
from pymc_sysprior.priors.operands import as_tensor, fixed_value
from tests.tools import standard_normal


@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        (pm.Normal.dist(), (-np.inf, np.inf)),
        (pm.Gamma.dist(2, 1), (0, np.inf)),
        (pm.Beta.dist(2, 1), (0, 1)),
        (pm.Uniform.dist(2, 5), (2, 5)),
        (pm.TruncatedNormal.dist(upper=3), (-np.inf, 3)),
        (pm.Dirichlet.dist([1, 1]), (-np.inf, np.inf)),
    ],
)
def test_support_bounds(distribution, expected):
    bounds = models.support_bounds(distribution)
    assert tuple(fixed_value(as_tensor(bound, "bound")) for bound in bounds) == expected


def test_kinds_of_variables():
    with pm.Model() as model:
        pm.Flat("flat")
        pm.HalfFlat("half")
        pm.ICAR("icar", W=np.array([[0, 1], [1, 0]]))
        pm.NormalMixture("mixture", [0.5, 0.5], [0, 1], 1)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.MvNormal("y", np.zeros(2), np.eye(2), observed=[0.0, np.nan])
    assert all(map(models.is_random, model.free_RVs))
    assert [rv.name for rv in model.free_RVs if models.is_improper(rv)] == ["flat", "half", "icar"]
    assert [rv.name for rv in model.free_RVs if models.is_partly_observed(rv)] == ["y_unobserved"]


def test_a_copy_keeps_initial_values_dims_and_settings_and_shares_no_generator():
    with pm.Model("outer", coords={"lag": [1, 2]}, check_bounds=False) as model:
        x = pm.HalfNormal("x", dims="lag", initval=[2.0, 3.0])
    copy = models.ModelCopy(model)
    copy.keep(x)
    new = copy.finish()
    np.testing.assert_allclose(new.initial_point()["outer::x_log__"], np.log([2, 3]))
    assert (new.check_bounds, new.coords) == (False, {"lag": (1, 2)})
    assert tuple(new.named_vars_to_dims["outer::x"]) == ("lag",)
    generators = [m["outer::x"].owner.inputs[0].get_value(borrow=True) for m in (model, new)]
    assert generators[0] is not generators[1]


def test_results_have_the_type_and_labels_of_pymcs_own():
    with standard_normal((2, 3), coords={"row": ["a", "b"]}) as model:
        pm.Normal("y", pm.Data("c", [1.0, 2.0], dims="row"), observed=[0.0, 1.0], dims="row")
    theirs = pm.to_inference_data(prior={"x": np.zeros((4, 2, 3))}, model=model)
    dataset = results.make_dataset({"x": np.zeros((1, 4, 2, 3))}, model)
    ours = results.make_result({"prior": dataset} | results.data_groups(model))
    assert type(ours) is type(theirs)
    expected = results.result_groups(theirs)
    found = results.result_groups(ours)
    assert set(found) == {"prior", "observed_data", "constant_data"}
    assert [name for name, group in found.items() if not group.equals(expected[name])] == []


def test_the_default_nuts_sampler_is_pymcs_choice():
    model = standard_normal()
    assert nuts.default_sampler({}) == ("nutpie" if results.PYMC_6 else "pymc")
    assert nuts.default_sampler({"init": "advi"}) == "pymc"
    with model:
        pm.Poisson("n", 3)
    points = nuts.initial_points(model, [{"x": 1.0}, {"n": 5}], 2, 0)
    assert np.array(points[0]).tolist() == [[1, 0], [3, 5]]
    assert points[1].tolist() == [[True, False], [False, True]]
