"""What the text may say, and the errors for what it may not."""

import contextlib
import pickle
import random
import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import applys_between

import pymc_sysprior as sysprior
from examples.andrle_benes import EQUATIONS
from pymc_sysprior.exceptions import InputWarning, ModelWarning
from pymc_sysprior.languages.source import EquationError
from tests.statistics.support import value
from tests.systems.equations.support import CENTRES

NUMBERS = {"a": 0.5, "lambda": 0.25, "v": [0.1, 0.5], "m": [[0, 0.5], [0, 0]], "β": 0.5}


def build(text, variables="x y", shocks="e", parameters=NUMBERS, **keywords):
    return sysprior.from_equations(
        text, variables=variables, shocks=shocks, parameters=parameters, **keywords
    )


def responses(system):
    return value(sysprior.impulse_response(system, 2, shock=0))


@pytest.mark.parametrize(
    "text",
    [
        "x = a*x(-1) + e; y = x(+1);",
        "x=.5*x{-1}+e;y=x{+1}",
        "x = 5d-1*x[-1] + e;; y = x(1) + 0*y(+3);",
        "x(0) - x(-1)/2 - e; -y = -x( + 1 )",
        "x = sqrt(lambda)*x(-1) + e; y = 2^-1*x",
        "x = exp(log(β))*x(-1) + e; y = -a^2*x*-2",
        "x = v[1]*x(-1) + e; y = m[0, 1]*x + (v[-2] - 0.1)*x",
        "x = (2^2)^-0.5*x(-1) + e; y = x*1/4/a**1",
        "# half = 2*lambda; # next = x(+1); x = half*x(-1) + e; y = 2*next - next",
        "// it's a comment; x = 1\nx = a*x(-1) % more; y\n /* and; \n more */ + e;\r\ny = x(+1)",
        "[name='AR; 50%', endogenous='x'] x = a*x(-1) + e; [name=\"next\"]\ny = x(+1);",
        "!transition_equations\n'AR' x = a*x{-1} ... more\n + e;\n%{\nx = 1;\n%}\n\"Y\" y = x{1};",
        "\ufeffmodel(linear);\nx = a*x(-1) + e;\ny = x(+1);\nend;",
        "x = a*x(-1) + e; y = x/2" + " + x - x" * 400,
        "x = a*x(-1) + " + "-" * 15_000 + "e; y = x(+1)",
        "x = %{ a %{ nested %} note %} a*x(-1) + e;\ry = x(+1); %{ and a remark",
    ],
    ids=range(16),
)
def test_ways_to_write_one_model(text):
    assert_allclose(responses(build(text)), [[1, 0.5], [0.5, 0.25], [0.25, 0.125]])


def test_names_may_be_keywords_constants_and_commands():
    text = "pi = lambda*pi(-1) + e; i = if*pi; var = i; exp = var(+1); None = exp; end = None"
    names = ["end", "None", "exp", "var", "i", "pi"]
    system = build(text, names, parameters={"lambda": 0.5, "if": 2})
    assert system.variables == system.observed == tuple(names)
    assert_allclose(responses(system)[0], [1, 1, 1, 2, 2, 1])


@pytest.mark.parametrize(
    ("text", "line", "column", "words"),
    [
        ("x = e;\ny = lamda*x;", 2, 5, "Unknown name `lamda`. Did you mean `lambda`"),
        ("x = e;\ny = x;\nx = y;", 3, 1, "too many equations: 3 for 2"),
        ("x = e + y;", 1, 1, "too few equations: 1 for 2"),
        ("x = e;\nx = x(-1);", 2, 1, "`y` appears in no equation"),
        ("x = e; a = 0.5; y = x", 1, 8, "holds no variable"),
        ("# b = 1;\n# b = 2; x = e; y = x", 2, 3, "`b` is declared twice"),
        ("# a = 1; x = e; y = x", 1, 3, "`a` is declared twice: here, and as a parameter"),
        ("# x = 1; x = e; y = x", 1, 3, "`x` is declared twice: here, and as a variable"),
        ("x = b*e; y = x; # b = 1;", 1, 5, "define it further up"),
        ("x = a*y + e;\n2*x = 2*a*y;", 2, 1, "lines 1, 2 are dependent"),
        ("x = a*y(-1) + e;\nx(+1)/a = y;", 2, 1, "lines 1, 2 are dependent"),
        ("x = e(+1); y = x", 1, 5, "shock `e` has a lead"),
        ("x = e\ny = x;", 2, 1, "`;` or an operator is missing"),
        ("x = e\n-y = x;", 2, 4, "is the `;` before this one missing"),
        ("x = 2e; y = x", 1, 6, r"`\*` is missing"),
        ("x = a(1 - a)*e; y = x", 1, 5, r"parameter, so it has no lead.*needs `\*`"),
        ("x = x(a) + e; y = x", 1, 7, "one whole number"),
        ("x = x(-1.5) + e; y = x", 1, 8, "one whole number"),
        ("x = e;\ny = bessel(a)*x;", 2, 5, "The functions are max"),
        ("x = (a*e; y = x", 1, 5, "never closed"),
        ("x = x(-1} + e; y = x", 1, 9, "no matching bracket"),
        ("x = e +; y = x", 1, 7, "missing after"),
        ("x = e * / 2; y = x", 1, 9, "missing before"),
        ("x = ; y = x", 1, 3, "One side"),
        ("x = e − 1; y = x", 1, 7, "Type the minus sign"),
        ("x = a^2^3*e; y = x", 1, 6, "Programs differ"),
        ("x = e/(a - a); y = x", 1, 6, "divides by zero"),
        ("x = log(0)*e; y = x", 1, 5, "not a finite number"),
        ("x = v[2]*e; y = x", 1, 5, r"shape \(2,\), and indices count from 0"),
        ("x = a[0]*e; y = x", 1, 5, "cannot take 1 indices"),
        ("x = v[0]*e; y = v*x", 1, 17, "0 indices here, but 1"),
        ("# the model\nx = e; y = x", 1, 1, "A comment starts with"),
        ("x = e; /* y = x", 1, 8, "never closed"),
        ("x = e;\n%{\ny = x", 2, 1, "never closed"),
        ("x = e;\n" * 10_001, 10_001, 1, "limit is 10,000 equations"),
        ("x = __import__('os').getcwd(); y = x", 1, 5, "Unknown name"),
        ("var x y;\nvarexo e;\nmodel; x = e; y = x; end;", 1, 1, r"\.mod file.*from_dynare"),
        ("x = e; y = x;\nstoch_simul(order=1);", 2, 1, r"\.mod file"),
        ("@#for i in 1:2\nx = e; y = x", 1, 1, "Macro directives.*from_dynare"),
        ("[mcp='x > 0'] x = e; y = x", 1, 2, "tag `mcp`"),
        ("x = x(-401) + e; y = x", 1, 5, "limit on a lead or lag is 400"),
        ("x = " + "(" * 51 + "e" + ")" * 51, 1, 55, "nested at most 50"),
        ("y = x; x = e\n%{ old\n + a*x{-1}\n%}\n;", 2, 1, "two different models"),
        ("y = x; x = e\n%{\n + a*x(-1)\n%}\n;", 2, 1, "two different models"),
        ("%{ a %}\ny = x; x = e %{ note %} + a*x{-1}\n;", 2, 14, "two different models"),
        ("x = y/3 + 0.1*e;\n0.3*x = 0.1*y;", 2, 1, "lines 1, 2 are dependent"),
        ("x = e" + "+e" * 10_000, 1, 1, "more than 20,000 symbols"),
    ],
    ids=lambda x: str(x)[:25],
)
def test_errors_point_at_their_cause(text, line, column, words):
    with pytest.raises(
        EquationError, match=f"In line {line}, column {column}: .*{words}"
    ) as caught:
        build(text)
    *_, excerpt, caret = str(caught.value).split("\n")
    assert excerpt[len(caret) - 1] == text.split("\n")[line - 1][column - 1]


def test_dependent_equations_are_named_and_no_others():
    text = "w = 0.5*w(-1) + e;\nx = y + z + w;\ny = a*z(+1);\nx - z = a*z(+1) - w;"
    with pytest.raises(EquationError, match="lines 2, 3, 4 are dependent"):
        build(text, "w x y z")
    with pytest.raises(EquationError, match="lines 1, 2 are dependent"):
        build("x = e;\nx = 0.5*x(-1);\ny = z + x", "x y z")


def test_deepest_nesting_that_is_allowed_works():
    text = "y = x; x = e*" + "(1 + 0*-a^" * 49 + "(1" + ")" * 50
    assert_allclose(responses(build(text))[0], 1)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"text": " " * 1_000_001}, ValueError, "the limit is 1,000,000"),
        ({"text": "// nothing"}, ValueError, "no equations"),
        ({"text": ["x = e"]}, TypeError, "must be a string"),
        ({"variables": ["x", "y", "x"]}, ValueError, "`x` is declared twice"),
        ({"variables": {"x", "y"}}, TypeError, "list of names"),
        ({"variables": ["x", "real rate"]}, ValueError, "cannot stand in an equation"),
        ({"shocks": ["e", "y"]}, ValueError, "twice: in `variables` and in `shocks`"),
        ({"shocks": []}, ValueError, "from 1 to"),
        ({"shocks": {"e": -1}}, ValueError, "negative"),
        ({"shocks": {"e": 1}, "shock_cov": [[1]]}, ValueError, "as a list of names"),
        ({"shock_cov": np.eye(2)}, ValueError, "must have shape"),
        ({"parameters": {"a": 1, "x": 1}}, ValueError, "twice: in `variables` and in `param"),
        ({"parameters": {"a": "half"}}, TypeError, "`a` must be"),
        ({"parameters": [0.5]}, TypeError, "must map names"),
        ({"parameters": {"a": [1, 2]}, "shocks": {"e": [1, 2, 3]}}, ValueError, "must broadcast"),
        ({"observed": ["X"]}, ValueError, "Did you mean `x`"),
    ],
)
def test_bad_arguments(keywords, error, words):
    with pytest.raises(error, match=words):
        build(**{"text": "x = a*e; y = x"} | keywords)


def test_limit_on_auxiliary_variables():
    names = [f"x{i}" for i in range(6)]
    with pytest.raises(ValueError, match="2,400 variables; the limit is 2,000"):
        build(";".join(f"{x} = {x}(-400)/2 + e" for x in names), names)


def test_names_come_from_parameters_and_then_from_the_model():
    with pm.Model(coords={"lag": [1, 2]}) as model:
        rho, sd = pm.Normal("rho", dims="lag"), pm.HalfNormal("sd")
        pm.Deterministic("twice", 2 * sd)
        pm.Data("given", 3.0)
        pm.Normal("data", observed=[1.0])
        text = "x = rho[0]*x(-1) + rho[1]*x(-2) + e; y = a*twice*given*x"
        inside = build(text, shocks={"e": sd})
        with pytest.raises(EquationError, match="Unknown name `data`"):
            build("x = e; y = data")
        with pytest.raises(EquationError, match="`sd` is declared twice"):
            build("# sd = 1; x = e; y = x")
        with pytest.warns(InputWarning, match="`twise` of `parameters`"):
            build(text, parameters={"a": 1, "twise": 1})
    assert len(model.named_vars) == 5
    for system in (inside, build(text, shocks={"e": sd}, model=model)):
        result = sysprior.impulse_response(system, 2, shock=0)
        found = result.eval({rho: [0.5, 0.1], sd: 2.0}, mode="FAST_COMPILE")
        assert_allclose(found, np.outer([2, 1, 0.7], [1, 6]))
        assert repr(system) == "Equations(variables=('x', 'y'), shocks=('e',))"


def test_a_hidden_variable_of_the_model_gets_a_warning():
    with pm.Model():
        a = pm.Normal("a")
        pm.Deterministic("twice", 2 * a)
        pm.Data("given", 3.0)
        for name in ("a", "twice", "given"):
            with pytest.warns(ModelWarning, match=f"`parameters` hides the model's `{name}`"):
                build(f"x = {name}*e; y = x", parameters={name: 0.5})
        with pytest.warns(ModelWarning, match="definition of `twice` in line 1 hides"):
            build("# twice = 2; x = twice*e; y = x", parameters={})
        build("x = a*e; y = x", parameters={"a": a / 100, "given": 1.0})


@pytest.mark.parametrize(
    "dates", [pd.period_range("2000Q1", periods=2, freq="Q"), ["2000Q1", "2000Q2"], [1999, 2000]]
)
def test_a_dated_parameter_is_no_batch_in_silence(dates):
    path = pd.Series([0.1, 0.2], dates)
    for keywords in ({"parameters": {"a": path}}, {"shocks": {"e": path}}):
        with pytest.warns(InputWarning, match="labelled by dates.*cannot vary over time"):
            build("x = a*e; y = x", **keywords)
    build("x = a*e; y = x", parameters={"a": path.set_axis([3, 7])})


def test_labelled_parameters_and_shocks():
    text, given = "x = a*e + u; y = u", pd.Series({"a": 3.0})
    system = build(text, shocks=pd.Series({"u": 2.0, "e": 0.5}), parameters=given)
    assert_allclose(value(system.impact), [[2, 1.5], [2, 0]])
    cov = pd.DataFrame([[4.0, 2.0], [2.0, 2.0]], index=["u", "e"], columns=["u", "e"])
    system = build(text, shocks=["e", "u"], parameters=given, shock_cov=cov)
    assert_allclose(value(sysprior.variance(system)), [9 * 2 + 4 + 6 * 2, 4])
    with pytest.raises(EquationError, match="counts from 0, but `v` is labelled"):
        build("x = v[1]*e; y = x", parameters={"v": pd.Series([0.1, 0.2], index=[1, 2])})


def test_a_shock_in_no_equation_gets_a_warning():
    with pytest.warns(ModelWarning, match="`u` appears in no equation"):
        build("x = e; y = x", shocks="e u")


def test_graph_does_not_grow_with_the_equations():
    def size(n):
        text = ";".join(
            f"x{i} = a[{i}]*x{i}(+1) + b[{i}]*(1 - a[{i}])*x{i}(-1) + b[{i}]^2*x{(i + 1) % n} + e"
            for i in range(n)
        )
        given = {name: pt.vector(name, shape=(n,)) for name in "ab"}
        total = sysprior.variance(build(text, [f"x{i}" for i in range(n)], parameters=given)).sum()
        return len(list(applys_between([], pt.grad(total, list(given.values())))))

    assert size(100) == size(3)


def test_a_system_pickles():
    system = pickle.loads(pickle.dumps(build("x = a*x(-1) + e; y = x(+1)")))
    assert_allclose(responses(system)[1], [0.5, 0.25])


PIECES = [
    *"+-*/^()[]{},;=#%'\"!@&.\n\0\\−²", "**", "//", "/*", "*/", "...", "(+1)", "(-2)", "{-400}",
    "0", "1", "1e308", "1e-320", "9" * 30, "exp", "log(", "gap", "rate", "demand", "slope",
    "var", "end",
    "# b = ", "[0]", " ",
]  # fmt: skip


def mutations(seed):
    """Yield Andrle and Benes's equations with a few random edits, without end."""
    rng = random.Random(seed)
    original = re.findall(r"\w+|\W", re.sub(r"//.*|\[name.*", "", EQUATIONS).strip())
    while True:
        words = original.copy() if rng.random() < 0.9 else rng.choices(PIECES, k=12)
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(words) + 1)
            words[start : start + rng.choice([0, 1, 1, 2, 9])] = rng.choices(
                rng.choice([PIECES, original]), k=rng.randint(0, 2)
            )
        yield "".join(words)


def system_or_own_error(text):
    """Return the system, or None if the text is refused. Any other exception escapes."""
    with warnings.catch_warnings(), contextlib.suppress(EquationError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ModelWarning)
        names = "gap inflation yearly rate target", "demand cost policy disinflation"
        return build(text, *names, CENTRES)
    return None


def test_any_text_gives_a_system_or_our_own_error():
    systems = [system_or_own_error(text) for text, _ in zip(mutations(0), range(800), strict=False)]
    assert 20 < sum(system is not None for system in systems) < 400
