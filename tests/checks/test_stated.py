import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior.checks.stated import stated_elements, tabulate
from pymc_sysprior.priors.terms import model_terms

LEVELS = np.array([0.001, 0.05, 0.3, 0.5, 0.9, 0.999])
NEAR = np.random.default_rng(0).uniform(0.1, 0.9, (200, 2))


def stated(density=None, *, statistic=lambda x: x[0], values=NEAR[:, 0], **options):
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        sysprior.potential("r", statistic(x), density, **options)
    return stated_elements(model_terms(model).prior("r"), values, model)


def pair(density=None, **options):
    return stated(density, statistic=lambda x: x, values=NEAR, **options)


def assert_is(element, reference):
    table = element.table
    np.testing.assert_allclose(table.cdf(reference.ppf(LEVELS)), LEVELS, atol=2e-4)
    np.testing.assert_allclose(reference.cdf(table.quantile(LEVELS)), LEVELS, atol=2e-4)
    assert table.mean == pytest.approx(reference.mean(), abs=1e-3 * reference.std(), nan_ok=True)


@pytest.mark.parametrize(
    "reference",
    [
        stats.beta(0.5, 0.5),
        stats.gamma(0.3),
        stats.norm(1e6, 1e-2),
        stats.norm(0, 1e-9),
        stats.t(3, -40, 1e4),
        stats.lognorm(1.5),
        stats.laplace(3, 0.1),
    ],
    ids=lambda x: f"{x.dist.name}{x.args}",
)
def test_tables_find_the_mass_far_from_the_anchors(reference):
    with np.errstate(all="ignore"):
        table = tabulate(reference.logpdf, *reference.support(), NEAR[:, 0])
    np.testing.assert_allclose(table.cdf(reference.ppf(LEVELS)), LEVELS, atol=2e-4)
    assert table.mean == pytest.approx(reference.mean(), abs=2e-3 * reference.std())


def test_distance_is_the_kolmogorov_statistic():
    table = stated(pm.Beta.dist(2, 3))[0].table
    expected = stats.kstest(NEAR[:, 0], stats.beta(2, 3).cdf).statistic
    assert table.distance(NEAR[:, 0]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("density", "options", "reference"),
    [
        (lambda: pm.Beta.dist(15, 5), {}, stats.beta(15, 5)),
        (lambda: pm.Beta.dist(15, 5), {"weight": 0.5}, stats.beta(8, 3)),
        (lambda: pm.Beta.dist(15, 5), {"weight": 0}, stats.uniform()),
        (lambda: pm.Normal.dist(), {"lower": 0.2, "upper": 2}, stats.truncnorm(0.2, 2)),
        (lambda: lambda r: -2 * pt.abs(r - 1), {}, stats.laplace(1, 0.5)),
        (lambda: lambda r: pt.log(r) - r, {}, stats.gamma(2)),
    ],
)
def test_weights_bounds_and_callables_are_normalised(density, options, reference):
    assert_is(stated(density(), **options)[0], reference)


def test_a_soft_bound_reshapes_the_density():
    table = stated(pm.Normal.dist(), lower=0, softness=0.5)[0].table
    expected = 2 * stats.norm.expect(lambda x: x * stats.logistic.cdf(x / 0.5))
    assert table.mean == pytest.approx(expected, abs=1e-4)


def test_a_cauchy_density_has_quantiles_but_no_mean():
    table = stated(pm.Cauchy.dist(1, 2))[0].table
    assert np.isnan(table.mean)
    np.testing.assert_allclose(table.quantile([0.25, 0.75]), [-1, 3], atol=1e-3)


def test_counts_and_conditions_have_masses():
    count = stated(pm.Poisson.dist(6), statistic=lambda x: x[0].astype("int64"))[0].table
    np.testing.assert_allclose(count.cdf([-1, 2, 6.5]), stats.poisson(6).cdf([-1, 2, 6]))
    assert count.quantile([0.05, 0.95]).tolist() == stats.poisson(6).ppf([0.05, 0.95]).tolist()
    assert count.distance(np.array([6, 6])) == pytest.approx(stats.poisson(6).cdf(5))
    event = stated(pm.Bernoulli.dist(0.8), statistic=lambda x: x[0] > 0, values=np.ones(5))
    assert event[0].table.mean == pytest.approx(0.8)


def test_independent_elements_have_their_own_densities():
    first, second = pair(pm.Gamma.dist([2, 5], 1), weight=[1, 2])
    assert_is(first, stats.gamma(2))
    assert_is(second, stats.gamma(9, scale=0.5))
    assert not first.joint


def test_a_joint_normal_has_its_margins_and_not_its_conditionals():
    first, second = pair(pm.MvNormal.dist([1, -2], [[4, 1.8], [1.8, 1]]), weight=4)
    assert_is(first, stats.norm(1, 1))
    assert_is(second, stats.norm(-2, 0.5))
    assert first.joint


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: stated(lower=0, upper=1), "bounds but no density"),
        (lambda: stated(statistic=lambda x: x[0] > 0), "a condition"),
        (lambda: stated(lambda r: -pt.log1p(pt.abs(r))), "integrate to one"),
        (lambda: stated(lambda r: -pt.log(r), lower=0, upper=1), "integrate to one"),
        (lambda: stated(lambda r: r), "integrate to one"),
        (lambda: stated(pm.Normal.dist(), weight=0), "integrate to one"),
        (lambda: stated(pm.Normal.dist(), values=np.full(3, np.nan)), "NaN at every draw"),
        (lambda: pair(pm.MvStudentT.dist(4, mu=[0, 0], scale=np.eye(2))), "joint, and not normal"),
        (lambda: pair(pm.MvNormal.dist([0, 0], [[1, 0.5], [0.5, 1]]), lower=0), "not normal"),
        (lambda: pair(lambda r: -((r[0] - r[1]) ** 2)), "not normal"),
    ],
)
def test_what_is_no_distribution_is_not_defined(build, reason):
    for element in build():
        assert element.table is None
        assert reason in element.reason


def test_a_hierarchical_density_is_not_defined():
    with pm.Model() as model:
        sysprior.potential("r", pm.Normal("x"), pm.Normal.dist(pm.Normal("centre"), 1))
    (element,) = stated_elements(model_terms(model).prior("r"), NEAR[:, 0], model)
    assert element.table is None
    assert "['centre']" in element.reason


@pytest.mark.parametrize("softness", [None, 0.5])
def test_bounds_are_recovered_exactly(softness):
    elements = pair(lower=[2, -np.inf], upper=[2.5, -1], softness=softness, weight=3)
    assert [(x.lower, x.upper) for x in elements] == [(2, 2.5), (-np.inf, -1)]
    assert all(x.bounds_only and x.soft == bool(softness) for x in elements)
