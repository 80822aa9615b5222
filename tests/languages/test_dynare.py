"""Reading .mod files, against closed forms."""

import re

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import pymc_sysprior as sysprior
from pymc_sysprior import InputWarning, ModelWarning, from_dynare
from tests.languages.support import AR1, GROWTH, HEAD, MODEL, at, capital, response

FORMULAS = "steady_state_model; a = 0; k = (alpha*beta)^(1/(1 - alpha)); c = k^alpha - k; end;"
STARTS = "initval; k = 0.2; c = 2*k; end; steady;"


def persistence(path, **options):
    first, second, *_ = response(from_dynare(path, **options))
    return second / first


@pytest.mark.parametrize("steady", [FORMULAS, STARTS, ""])
@pytest.mark.parametrize("loglinear", [False, True])
def test_the_growth_model_has_its_exact_solution(write, steady, loglinear):
    text = GROWTH + steady
    if loglinear:
        text = (
            text.replace("exp(a(+1))", "a(+1)").replace("exp(a)", "a").replace("a = 0;", "a = 1;")
        )
        text = text.replace("a = rho*a(-1) + e", "log(a) = rho*log(a(-1)) + e")
    system = from_dynare(write(text + f"stoch_simul(order=1{', loglinear' * loglinear});"))
    level, logs = capital()
    assert_allclose(response(system, "k"), logs * (1 if loglinear else level), rtol=1e-10)
    found = at(sysprior.steady_state(system, variable="k"))
    assert_allclose(found, np.log(level) if loglinear else level, rtol=1e-12)


def test_a_predetermined_variable_is_dated_a_period_earlier(write):
    text = GROWTH.replace("k^", "k(+1)^").replace("c + k", "c + k(1)").replace("k(-1)", "k")
    system = from_dynare(write(text + "predetermined_variables k;" + FORMULAS))
    assert_allclose(response(system, "k"), np.multiply(*capital()), rtol=1e-10)


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("x = EXPECTATION(-1)(y)", [0, 0.5, 0.25, 0.125]),
        ("x = expectation(-2)(y(+1))", [0, 0, 0.125, 0.0625]),
        ("x = STEADY_STATE(y + 2)*y", [2, 1, 0.5, 0.25]),
        ("x = diff(y) + e(+1) + e(-2)", [1, -0.5, 0.75, -0.125]),
        ("# z = y(-1)/2; x = z + rho(+1)*y", [0.5, 0.75, 0.375, 0.1875]),
        ("x = max(y, -1) + min(3*y, -1)", [1, 0.5, 0.25, 0.125]),
        ("x = normcdf(y)/normpdf(0) + (y > 1)", [1, 0.5, 0.25, 0.125]),
        ("[static] x = 3; [dynamic] x = x(-1)*(1 + y - y(-1)/2)", [3, 3, 3, 3]),
    ],
)
def test_operators(write, equation, expected):
    text = AR1.replace("var y;", "var y x;").replace("+ e; end", f"+ e; {equation}; end")
    assert_allclose(response(from_dynare(write(text)), "x"), expected, atol=1e-12)


def test_names_and_what_is_left_out(write):
    text = "var y $y_t$ (long_name='Output; % gap'), gamma; varexo e; parameters beta; beta=.5;\n"
    text += "model(linear); y = beta*y(-1) + e; gamma = y; end; varobs gamma;\n"
    system = from_dynare(write(text + "histval; y(0) = 1; end;\nstoch_simul;\nbeta = 2;"))
    assert system.long_names == {"y": "Output; % gap"}
    assert (system.tex_names, system.observed) == ({"y": "y_t"}, ("gamma",))
    assert re.search(r"Determinate(.|\n)*`histval` in economy.mod, line 3\.\n.*line 4", str(system))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("@#define a = 2\n@#if a > 1 && !false\nrho = @{1/a/2};\n@#else\nrho = 0;\n@#endif", 0.25),
        ("@#if 0\n@#elseif defined(b)\n@#elseif 1\nrho = 0.1;\n@#endif", 0.1),
        ("rho = 0\n@#for i in 1:4 when i != 3\n + 0.@{i}\n@#endfor\n;", 0.7),
        ('@#for (a, b) in [("r", 1)]*[]\n@#endfor\n@#define n = "rh" + "o"\n@{n} = 0.2;', 0.2),
        ("@#define f(x) = x^2\nrho = @{sum([f(i) for i in [1, 2, 3] - [2]])}/100;", 0.1),
        ('@#includepath "parts"\n@#include "value.inc"', 0.35),
        ("x = [0.1 0.2; 0.3 0.4];\nrho = x(2, 1);", 0.3),
        ("x = 0.6;\nif x > 1\n x = 0;\nend\nset_param_value('rho', x)", 0.6),
        ("load stored;\nrho = value;", 0.45),
        ("%{\nrho = 0.7;\n%}\n/* rho = 0; */ disp('rho = 1;'); -log(2);", 0.7),
        ("unused = my_function(3);\nrho = 7d-1;", 0.7),
    ],
)
def test_macros_and_assignments(write, tmp_path, text, expected):
    write("rho = 0.35;", "parts/value.inc")
    scipy.io.savemat(tmp_path / "stored.mat", {"value": 0.45})
    assert_allclose(persistence(write(f"{AR1}{text}\n")), expected)


def test_defines_and_parameters_go_before_the_file(write):
    path = write(AR1 + "@#define high = 0\n@#if high\nrho = 0.9;\n@#endif\n")
    assert_allclose(persistence(path, defines={"high": True}), 0.9)
    assert_allclose(persistence(path, defines={"high": 1}, parameters={"rho": 0.2}), 0.2)
    with pytest.warns(InputWarning, match="does not use `hgh`"):
        from_dynare(path, defines={"hgh": 1})
    with pytest.warns(InputWarning, match="no parameter `rh`.*Did you mean `rho`"):
        from_dynare(path, parameters={"rh": 1})


def test_the_first_line_may_define_macro_variables(write):
    text = f"// --+ options: nograph -Dx=0.3 +--\n{AR1}@#ifdef x\nrho = @{{x}};\n@#endif\n"
    assert_allclose(persistence(write(text)), 0.3)


def test_a_shocks_name_is_not_its_size(write):
    with pytest.raises(ValueError, match="its standard deviation is `SE_e`"):
        from_dynare(write(AR1), parameters={"e": 2})


def test_an_assignment_is_made_once(write):
    path = write(AR1.replace("rho;\nrho = 0.5", "rho half;\nhalf = 0.25; rho = 2*half"))
    with pytest.warns(ModelWarning, match="computes `rho` once, from its own values of `half`"):
        assert_allclose(persistence(path, parameters={"half": 0.4}), 0.5)


@pytest.mark.parametrize("link", ["corr e, u = 0.6;", "var u, e = 3.6;"])
def test_setting_a_size_keeps_the_correlation(write, link):
    text = "var x y; varexo e u; model; x = e; y = u; end;"
    path = write(f"{text} shocks; {link} var e = 4; var u; stderr 3; end;")
    for values, (size, correlation) in [
        ({}, (2, 0.6)),
        ({"SE_e": 5}, (5, 0.6)),
        ({"CC_e_u": -0.2}, (2, -0.2)),
    ]:
        found = at(sysprior.autocovariance(from_dynare(path, parameters=values), 0))[0]
        assert_allclose(found[0], [size**2, correlation * size * 3])


@pytest.mark.parametrize(("command", "level"), [("simul(periods=9)", 2), ("stoch_simul", 3)])
def test_endval_counts_unless_it_ends_a_simulation(write, command, level):
    text = "var y; varexo e; model; y^2 = e; end; initval; e = 4; y = 1; end; endval; e = 9; end;"
    assert_allclose(at(sysprior.steady_state(from_dynare(write(f"{text} {command};")))), [level])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_from_windows(write, encoding, newline):
    text = "// Galí’s model\n" + AR1.replace("var y", "var y (long_name='Écart')")
    system = from_dynare(write(text.replace("\n", newline).encode(encoding)))
    assert system.long_names == {"y": "Écart"}
    assert_allclose(response(system), 0.5 ** np.arange(4))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "model; y = rho*y(-1) + u; end;", "line 3, column 24: Unknown name `u`"),
        (HEAD + "@#for x in [1, 2]\n\n@#endfor\nmodel; y = @{10*10}*u; end;", "line 6, column 21"),
        (HEAD + '@#include "part.mod"', r"part.mod, line 2, column 5: Unknown name `z`"),
        (HEAD + "model; y = e;", "line 3, column 1: This is never closed"),
        (AR1 + "rho = solve_it(3);", r"line 5, column 7: MATLAB's(.|\n)*`rho`. Pass its value"),
        (AR1 + "calibrate_all", r"line 5, column 1: .*might change(.|\n)*`parameters`"),
        (AR1 + "steady;\nrho = y;", "line 6, column 1: This reads the result of `steady`"),
        ("prepare\nvar y; varexo e; model; y = e; end;", "line 1, column 1: .*might change"),
        (AR1 + "M_.params(1) = 0.9;", "line 5, column 1: .*might change"),
        (AR1 + "for j = 1:3\nrho = rho/2;\nend", "line 5, column 1: MATLAB's loops"),
        (AR1 + "planner_objective y^2;\nramsey_model;", "Optimal policy"),
        (AR1 + "stoch_simul;\ndiscretionary_policy;", "Optimal policy"),
        ("trend_var(growth_factor=1.01) A;" + AR1, "trend_var"),
        ("external_function(name=f);" + AR1, "external function"),
        (AR1 + "stoch_simul(partial_information);", "partial_information"),
        (AR1 + "stoch_simul(loglinear);", "must be positive"),
        (AR1 + "steady_state_model; y = 0; end; stoch_simul(loglinear);", "`y` is not positive"),
        (HEAD.replace("rho = 0.5;", "") + MODEL, "gives `rho` no value"),
        (GROWTH + FORMULAS.replace("(alpha*beta)", "alpha"), r"do not solve(.|\n)*line 5 \(Euler"),
        (HEAD + "model; y^2 + 1 = e; end;", r"No steady state(.|\n)*in economy.mod, line 3"),
        (AR1 + '@#error "Choose a rule"', "Choose a rule"),
        (AR1 + '@#include "economy.mod"', "nested at most 30 deep"),
        (AR1 + "@#for i in 1:1e12\n@#endfor", "limit of 1,000,000 operations"),
        (AR1 + "@#for i in 1:9999\n" + "% " * 999 + "\n@#endfor", "limit of 1,000,000 characters"),
        (AR1 + "@#define f(x) = f(x)\n@{f(1)}", "nested at most 30 deep"),
        (AR1 + "x = zeros(1e5);", "limit of 1,000,000 operations"),
    ],
    ids=lambda x: x[-24:],
)
def test_refusals(write, text, message):
    write("model;\ny = z; end;", "part.mod")
    with pytest.raises(ValueError, match=message):
        from_dynare(write(text))


def test_the_remedy_for_matlab_works_and_nothing_is_run(write, tmp_path):
    marker = tmp_path / "marker"
    path = write(AR1 + f"rho = system('touch {marker}');")
    assert_allclose(persistence(path, parameters={"rho": 0.3}), 0.3)
    assert not marker.exists()
    write("function ys = economy_steadystate()", "economy_steadystate.m")
    with pytest.raises(ValueError, match=r"economy_steadystate\.m .* may set parameters"):
        from_dynare(path, parameters={"rho": 0.3})
    assert "Not run" in str(from_dynare(path, parameters={"rho": 0.3, "y": 0}))


@pytest.mark.parametrize(
    "text", [AR1 + "stoch_simul(order=2);", AR1.replace("model;", "model; [mcp='y > -1']")]
)
def test_more_than_the_first_order_gets_a_warning(write, text):
    with pytest.warns(ModelWarning, match="first order"):
        assert_allclose(persistence(write(text)), 0.5)
