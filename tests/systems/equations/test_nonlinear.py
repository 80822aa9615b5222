"""Nonlinear equations, against a growth model whose solution is known exactly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_sysprior as sysprior
from tests.languages.support import at, capital, response
from tests.statistics.support import check_gradient
from tests.tools import QUIET

TEXT = """
    1/c = beta/c(+1)*alpha*exp(a(+1))*k^(alpha - 1);
    c + k = exp(a)*k[-1]^alpha;
    a = 0.8*a{-1} + 0.01*e;
"""
STEADY_STATES = {
    "formulas": "a = 0; ab = alpha*beta; k = ab^(1/(1 - alpha)); c = k^alpha - k;",
    "some formulas": "a = 0;",
    "starts": {"k": 0.2, "c": 0.4},
    "default": None,
}
each_steady_state = pytest.mark.parametrize("steady", STEADY_STATES.values(), ids=STEADY_STATES)


def growth(alpha, beta, steady):
    values = {"alpha": alpha, "beta": beta}
    return sysprior.from_equations(
        TEXT, variables="c k a", shocks="e", parameters=values, steady_state=steady
    )


@each_steady_state
def test_a_batch_has_the_exact_solution(steady):
    alphas = np.array([0.2, 0.3, 0.5])
    system, exact = growth(alphas, 0.96, steady), [capital(x) for x in alphas]
    assert_allclose(
        at(sysprior.steady_state(system, variable="k")), [x for x, _ in exact], rtol=1e-12
    )
    assert_allclose(response(system, "k"), [x * y for x, y in exact], rtol=1e-10)


@each_steady_state
def test_gradients_pass_through_the_steady_state(steady):
    def statistics(x):
        system = growth(x[0], x[1], steady)
        paths = sysprior.impulse_response(system, 2, variable="c", shock="e")
        return pt.concatenate([sysprior.steady_state(system), 100 * paths])

    check_gradient(statistics, [0.3, 0.96])


@pytest.mark.parametrize(
    "function",
    ["exp(x)", "ln(x)", "log10(x)", "sqrt(x)", "cbrt(x)", "abs(-x)", "x^x", "sin(x)", "cos(x)",
     "tan(x)", "asin(x)", "acos(x)", "atan(x)", "sinh(x)", "cosh(x)", "tanh(x)", "asinh(x)",
     "acosh(1 + x)", "atanh(x)",
     "erf(x)", "erfc(x)", "normcdf(x, 1, 2)", "normpdf(1, x, 2)", "norminv(x)"],
)  # fmt: skip
def test_each_function_has_its_derivative(function):
    levels = 0.4 + np.array([0, 1e-6, -1e-6])
    system = sysprior.from_equations(
        f"x = level + e; y = {function};", variables="x y", shocks="e", parameters={"level": levels}
    )
    _, above, below = at(sysprior.steady_state(system, variable="y"))
    assert_allclose(response(system)[0, 0], (above - below) / 2e-6, rtol=1e-7)


@pytest.mark.parametrize("steady", ["y = sqrt(m);", {"y": 1}])
def test_the_normalizer_counts_the_mass_without_a_steady_state(steady):
    with pm.Model():
        pm.Normal("m", 0.5, 1)
        system = sysprior.from_equations(
            "y^2 = m + e;", variables="y", shocks="e", steady_state=steady
        )
        sysprior.likelihood("us", system, [1.2, 0.7])
        found = sysprior.log_normalizer(20_000, random_seed=1)
    assert abs(found.value - stats.norm.logcdf(0.5)) < 4.5 * found.nse < 0.03


@pytest.mark.slow
def test_the_evidence_divides_out_a_files_bounds_and_the_mass_without_a_steady_state(tmp_path):
    (path := tmp_path / "root.mod").write_text(
        "var y; varexo e; parameters m; model; y^2 = m + e; end; initval; y = 1; end;"
        "shocks; var e = 1; end; estimated_params; m, 1, -1, 2, normal_pdf, 0.5, 1; end;"
    )
    y = np.array([1.2, 0.7, 1.0])

    def joint(m):
        return stats.norm.pdf(m, 0.5) * stats.norm.pdf(y, m**0.5, 0.5 / m**0.5).prod()

    exact = np.log(integrate.quad(joint, 0, 2)[0] / np.diff(stats.norm.cdf([0, 2], 0.5))[0])
    with pm.Model():
        sysprior.likelihood("us", sysprior.from_dynare(path), y)
        idata = sysprior.sample_smc(2000, chains=4, **QUIET)
        for method in ("smc", "bridge"):
            found = sysprior.log_evidence(idata, method, random_seed=1)
            assert abs(found.value - exact) < 4.5 * found.nse < 0.3


def test_formulas_are_checked_against_the_equations():
    with pytest.raises(ValueError, match=r"do not solve(.|\n)*in line 2$"):
        growth(0.3, 0.96, "a = 0; k = 0.5; c = k^alpha - k;")
