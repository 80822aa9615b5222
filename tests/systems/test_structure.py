"""Unit roots are read from the definition or stated, and confirmed at each point."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from tests.statistics.support import PYTHON, value

WALK = np.random.default_rng(0).normal(size=30).cumsum() + 5


def after_the_first(root):
    """Return the log likelihood of an AR(1) with unit shocks, given the first value."""
    return scipy.stats.norm.logpdf(WALK[1:] - root * WALK[:-1]).sum()


CHOICES = {
    "switch": lambda on, a: pt.switch(on, 1.0, a),
    "mixture": lambda on, a: on + (1 - on) * a,
    "index": lambda on, a: pt.stack([a, 1.0])[on],
    "cap": lambda on, a: pt.minimum(a + on, 1.0),
}


@pytest.mark.parametrize("choice", CHOICES)
def test_a_root_behind_a_choice_is_not_guessed(choice):
    with pm.Model():
        inputs = pm.Bernoulli("on", 0.3), pm.Uniform("a", 0, 0.95)
    root = [[CHOICES[choice](*inputs)]]
    unread, stated = (sysprior.StateSpace(root, [[1.0]], unit_roots=x) for x in (None, 1))
    assert "unknown, as a root depends on a switch" in str(unread)
    assert str(stated).endswith("Unit roots: 1")
    with pytest.warns(sysprior.ModelWarning, match="`unit_roots=`"):
        outputs = [sysprior.log_likelihood(unread, WALK, presample=1)]
    outputs += [sysprior.log_likelihood(stated, WALK, presample=1), sysprior.variance(unread)[0]]
    function = pytensor.function(inputs, outputs, PYTHON)
    assert_allclose(function(0, 0.6), [after_the_first(0.6)] * 2 + [1 / 0.64])
    assert_allclose(function(1, 0.6), [after_the_first(1)] * 2 + [np.nan])


PLATEAUS = {
    "censored": lambda a: pm.Censored("root", pm.Normal.dist(a, 0.3), upper=1),
    "sorted": lambda a: pt.sort(pt.stack([a, 1.0]))[0],
    "black box": lambda a: sysprior.blackbox(lambda x: min(x, 1.0), a),
    "loop": lambda a: pytensor.scan(lambda x: pt.minimum(x, 1.0), a[None], return_updates=False)[0],
}


@pytest.mark.parametrize("plateau", PLATEAUS)
def test_a_root_that_can_rest_at_one_is_not_counted_from_the_centre_of_its_prior(plateau):
    with pm.Model():
        system = sysprior.AR([PLATEAUS[plateau](pm.Uniform("a", 0, 1.1))])
    assert "Unit roots: unknown" in str(system)


def test_a_cap_in_the_text_of_equations_is_seen_if_it_is_on_a_coefficient():
    with pm.Model():
        a = pm.Uniform("a", 0, 1.1)
        capped, sized = (
            sysprior.from_equations(text, variables="x", shocks="e")
            for text in ("x = min(a, 1)*x(-1) + e;", "x = 0.5*x(-1) + min(a, 1)*e;")
        )
    assert "Unit roots: 0" in str(sized)
    with pytest.warns(sysprior.ModelWarning, match="`unit_roots=`"):
        total = sysprior.log_likelihood(capped, WALK, presample=1)
    assert_allclose(pytensor.function([a], total, PYTHON)(1.05), after_the_first(1))


@pytest.mark.parametrize(
    "build",
    [
        lambda root: sysprior.StateSpace([[root, 0], [0.3, 0.5]], np.eye(2), [[1, 1]]),
        lambda root: sysprior.from_equations(
            "x = root*x(-1) + e;", variables="x", shocks="e", parameters={"root": root}
        ),
    ],
)
def test_data_that_put_a_root_on_the_circle_give_what_a_new_system_does(build):
    def statistics(system):
        return [sysprior.log_likelihood(system, WALK), sysprior.band_variance(system)]

    with pm.Model() as model:
        system = build(pm.Data("root", 0.9))
    assert str(system).endswith("Unit roots: 0, and up to 1 with other data")
    outputs = statistics(system)
    for root in (0.9, 1.0):
        pm.set_data({"root": root}, model)
        assert_allclose(np.hstack(value(outputs)), np.hstack(value(statistics(build(root)))))


def test_a_unit_root_that_is_moved_afterwards_is_one_no_longer():
    with pm.Model() as model:
        system = sysprior.StateSpace([[pm.Data("root", 1.0)]], [[1.0]])
        outputs = [f(system) for f in (sysprior.spectral_radius, sysprior.variance)]
        outputs.append(sysprior.log_likelihood(system, WALK))
    assert_allclose(np.hstack(value(outputs)), [1, np.nan, after_the_first(1)])
    pm.set_data({"root": 0.999}, model)
    variance = 1 / (1 - 0.999**2)
    whole = after_the_first(0.999) + scipy.stats.norm.logpdf(WALK[0], 0, variance**0.5)
    assert_allclose(np.hstack(value(outputs)), [0.999, variance, whole])


def test_an_intervention_on_a_root():
    with pm.Model() as model:
        root = pm.Deterministic("root", 1 + 0 * pm.Normal("a"))
        system = sysprior.StateSpace([[root]], [[pm.HalfNormal("sd")]])
        sysprior.likelihood("y", system, WALK, presample=1)
    assert system.unit_roots == 1
    evaluator = Evaluator(pm.do(model, {"root": 0.999}))
    found = evaluator.likelihood(np.zeros((1, evaluator.layout.size)))
    assert_allclose(found, after_the_first(0.999))


def test_a_switch_that_closes_no_loop_leaves_no_doubt_and_has_its_gradient():
    with pm.Model():
        a, on = pm.Normal("a"), pm.Bernoulli("on", 0.2)
    system = sysprior.StateSpace([[0.5, a * on], [0, 0.8]], [[1, 0], [0.5, 1]], [[1, 0]])
    total = sysprior.log_likelihood(system, WALK)
    both = pytensor.function([a, on], [total, pt.grad(total, a)], PYTHON)
    assert_allclose(both(0.0, 1)[1], (both(1e-5, 1)[0] - both(-1e-5, 1)[0]) / 2e-5, rtol=1e-6)


def test_identities_and_guards_are_read():
    with pm.Model():
        alpha, beta = pm.Normal("alpha", -0.2, shape=(3, 1)), pm.Normal("beta", 0.5, shape=(1, 3))
        phi = sysprior.ar2_from_polar(pm.Beta("size", 5, 2), pm.Uniform("period", 6, 40))
        fixed = pt.constant(np.array([[1.0, 0, 0], [0, 0, 0], [0, 1, 0]]))
        systems = [
            sysprior.VAR((np.eye(3) + alpha @ beta)[None]),
            sysprior.StateSpace(fixed[1, 1:].set(phi), np.eye(3)),
            sysprior.AR(phi),
            sysprior.AR(-np.poly([1, 1, 0.999])[1:]),
        ]
    assert [str(x).splitlines()[-1] for x in systems] == [f"Unit roots: {n}" for n in (2, 1, 0, 2)]


def test_a_unit_root_in_single_precision_is_named_and_counted():
    def likelihood(dtype, **keywords):
        transition = np.array([[1.3, -0.3], [1, 0]], dtype)
        system = sysprior.StateSpace(transition, [[1], [0]], [[1, 0]], **keywords)
        return value(sysprior.log_likelihood(system, WALK))

    with pytest.warns(sysprior.InputWarning, match="single precision"):
        single = likelihood("float32")
    assert_allclose([single, likelihood("float32", unit_roots=1)], likelihood("float64"), atol=1e-4)


@pytest.mark.parametrize(
    ("phi", "stated", "error", "message"),
    [
        ([0.9], 1, ValueError, "is 1, but the system has 0"),
        ([2, -1], 1, ValueError, "is 1, but the system has 2"),
        ([1], 2, ValueError, "between 0 and 1"),
        ([1], True, TypeError, "whole number"),
    ],
)
def test_a_stated_number_that_is_wrong_is_refused(phi, stated, error, message):
    with pytest.raises(error, match=message):
        sysprior.AR(phi, unit_roots=stated)


def test_a_stated_number_does_not_make_an_estimated_root_a_unit_root():
    with pytest.warns(sysprior.ModelWarning, match="only where it is exactly on the circle"):
        system = sysprior.AR([rho := pt.dscalar()], unit_roots=1)
    function = pytensor.function([rho], sysprior.variance(system), PYTHON)
    assert_allclose(function(0.9999), 1 / (1 - 0.9999**2))


ECONOMY = """
    gap/u[0] = a*gap(+1)/u[0] + 0.6*gap(-1)/u[0] - 0.2*(i/u[2] - pi(+1)/u[1]) + e;
    pi/u[1] = 0.5*pi(+1)/u[1] + 0.5*pi(-1)/u[1] + 0.1*gap/u[0] + v;
    i/u[2] = 0.7*i(-1)/u[2] + 0.3*(target/u[3] + 1.8*(pi(+1)/u[1] - target/u[3]) + 0.5*gap/u[0]);
    target = target(-1) + u[3]*w;
    p/u[4] = p(-1)/u[4] + pi/u[1] - target/u[3];
    y/u[5] = y(-1)/u[5] + (gap - gap(-1))/u[0] + 0.1*v;
"""


def test_no_statistic_depends_on_the_units_of_a_variable():
    rng = np.random.default_rng(0)
    units = np.vstack([np.ones(6), 10 ** rng.uniform(-6, 6, (40, 6))])
    units = np.vstack([units, 10 ** rng.choice([-6.0, 6.0], (40, 6))])
    names = {"variables": "gap pi i target p y", "shocks": "e v w"}
    system = sysprior.from_equations(ECONOMY, parameters={"u": units, "a": 0.2}, **names)
    assert system.unit_roots == 3
    sizes = units[..., None]
    statistics = [
        sysprior.impulse_response(system, 8) / sizes[:, None],
        sysprior.long_run_response(system, cumulative=False) / sizes,
        sysprior.long_run_response(system) / sizes,
        sysprior.variance(system) / units**2,
        sysprior.band_variance(system) / units**2,
    ]
    for found in value(statistics):
        assert np.isfinite(found[0]).any()
        assert_allclose(found, np.broadcast_to(found[0], found.shape), rtol=1e-8, atol=1e-11)


FLEXIBLE = """
    x = x(+1) - (i - pi(+1) - rn)/s;  pi = 0.99*pi(+1) + 0.17*x;  y = x + 0.8*a;
    rn = s*0.8*(a(+1) - a) + 0.5*z;  a = rho*a(-1) + ea;  z = z(-1) + ez;  f = z(+4) - z;
"""


@pytest.mark.parametrize(
    "rule", ["i = rn + 1.5*pi + 0.125*x", "i - rn = 0.7*(i(-1) - rn(-1)) + 0.6*pi"]
)
def test_a_variable_that_cancels_is_exactly_zero(rule):
    rng, zero = np.random.default_rng(0), {"variable": ["x", "pi", "f"]}
    system = sysprior.from_equations(
        FLEXIBLE + rule,
        variables="x pi i rn y a z f",
        shocks="ea ez",
        parameters={"s": rng.uniform(0.5, 3, 50), "rho": rng.uniform(0.1, 0.99, 50)},
    )
    zeros = [
        sysprior.impulse_response(system, 40, **zero),
        sysprior.variance(system, **zero),
        sysprior.band_variance(system, **zero),
        sysprior.spectral_density(system, 0.5, **zero),
        sysprior.long_run_response(system, **zero),
    ]
    ratios = [
        sysprior.fevd(system, 4, **zero),
        sysprior.autocorrelation(system, [1], **zero),
        sysprior.variance_share(system, **zero),
        sysprior.coherence(system, 0.5, reference="y", **zero),
        sysprior.half_life(system, **zero),
    ]
    for found in value(zeros):
        assert_array_equal(found, 0)
    assert [np.isnan(found).all() for found in value(ratios)] == [True] * 5


def test_a_condition_on_a_variable_that_cancels_says_nothing():
    text = FLEXIBLE.replace("z = z(-1)", "z = 0.5*z(-1)") + "i = rn + 1.5*pi + 0.125*x"
    names = {"variables": "x pi i rn y a z f", "shocks": "ea ez", "observed": "y"}
    system = sysprior.from_equations(text, parameters={"s": 1.3, "rho": 0.9}, **names)
    free, held = value(
        [sysprior.forecast(system, WALK, 2, conditions=x) for x in (None, {"pi": [0, 0]})]
    )
    assert_allclose(held, free, atol=1e-12)
