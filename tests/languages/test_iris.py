"""Reading the model files of IRIS and IrisPie, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sysprior as sysprior
from pymc_sysprior import from_iris
from tests.languages.support import at, capital, response

GROWTH = """
%{ An outer comment %{ and an inner one %} !variables hidden %}
!transition_variables 'Consumption' c, "Capital !! $k$" k a
!log-variables !all-but a
!transition_shocks e
!parameters alpha = 0.3, beta, rate = 1/0.96 - 1
!substitutions output := exp(a)*k{-1}^alpha;
!transition_equations
    'Euler' 1/c =# beta/c{+1}*alpha*exp(a{1})*k^(alpha - 1);
    c + k = ... the rest follows
        $output$;
    a = 0.8*a{-1} + e !! a = 0;
!links beta := 1/(1 + rate);
!measurement_variables ratio
!measurement_equations ratio = k/&k;
"""
AR1 = "!variables y, x !shocks e !equations y = 0.5*y{-1} + e;\n"


@pytest.mark.parametrize("spelling", ["_", "-"])
def test_the_growth_model_has_its_exact_solution(write, spelling):
    text = GROWTH.replace("_", spelling) + "\nA legend: c is consumption"
    system = from_iris(write(text, "a.model"), parameters={"std_e": 0.01, "rate": 0.25})
    level, logs = capital(beta=0.8)
    assert_allclose([response(system, "k"), response(system, "ratio")], [logs] * 2, rtol=1e-10)
    assert_allclose(at(sysprior.steady_state(system, variable="k")), np.log(level))
    assert (system.observed, system.tex_names) == (("ratio",), {"k": "$k$"})
    assert system.long_names == {"c": "Consumption", "k": "Capital"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x = diff(y, -2);", [1, 0.5, -0.75, -0.375]),
        ("x = movavg(y, -2) + movsum(e, -3);", [1.5, 1.75, 1.375, 0.1875]),
        ("x = difflog(2 + y);", [0.5, -0.25, -0.125, -0.0625]),
        ("x = y[-1] # IrisPie's comment\n;", [0, 1, 0.5, 0.25]),
        ("x = 0 !for ?k = 1, 2 !do + ?k*e{-?k} !end ;", [0, 1, 2, 0]),
        ("x = 0 !for <1:n> !do + e{-?} !end ;", [0, 1, 1, 0]),
        ("!if n > 2\n x = y; !elseif n == 2\n x = e; !else x = -y; !end", [1, 0, 0, 0]),
        ("!switch n\n !case 1\n x = y; !otherwise x = 2*e; !end", [2, 0, 0, 0]),
        ("!import(part.model)", [3, 0, 0, 0]),
    ],
)
def test_pseudofunctions_and_controls(write, text, expected):
    write("x = 3*e;", "part.model")
    defines = {"n": 2} if " n" in text or ":n" in text else None
    system = from_iris(write(AR1 + text, "a.model"), defines=defines)
    assert_allclose(response(system, "x"), expected, atol=1e-12)


def test_sizes_correlations_and_measurement_trends(write):
    text = """!variables x !shocks e !measurement-variables y !measurement-shocks u !parameters m
    !equations x = e; !measurement-equations y = x + u; !dtrends y += 2*m;"""
    values = {"std_e": 2, "corr_e__u": 0.5, "m": 4}
    system = from_iris(write(text, "a.model"), parameters=values)
    assert_allclose(
        [at(sysprior.variance(system)), at(sysprior.steady_state(system))], [[4, 7], [0, 8]]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (AR1 + "!for a, b !do\n !end x = z;", "a.model, line 3, column 11: Unknown name `z`"),
        (AR1 + "!parameters g !equations x = g*y;", r"gives `g` no value(.|\n)*`parameters`"),
        (AR1 + "!if open\n x = y; !end", r"`open` has no value(.|\n)*`defines`"),
        (AR1 + "log(x) = log(x{-1}) + 0.01 + y;", "Growth in a nonlinear IRIS model"),
        (AR1 + "x/x{-1} = 1.01*exp(y) !! x = 1;", "Growth in a nonlinear IRIS model"),
        (AR1 + "min(0.9) y^2;", "Optimal policy"),
        (AR1 + "x = y; !revisions", "`!revisions` is not supported"),
        (AR1 + "!import(a.model)", "nested at most 30 deep"),
        (AR1 + "x = $a$; !substitutions a := $a$ + $a$;", "limit|nested"),
    ],
    ids=lambda x: x[-24:],
)
def test_refusals(write, text, message):
    with pytest.raises(ValueError, match=message):
        from_iris(write(text, "a.model"))
