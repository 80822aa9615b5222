"""Solutions and verdicts, against SciPy's QZ, closed forms and published figures."""

import collections
import re

import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sysprior as sysprior
from pymc_sysprior.kernels.solve import qz
from tests.statistics.support import check_gradient, value
from tests.systems.equations.support import (
    CENTRES,
    MODE,
    andrle_benes,
    smets_wouters,
    solve_by_qz,
    stacked_path,
)

WORDS = {
    qz.DETERMINATE: "one",
    qz.INDETERMINATE: "many",
    qz.EXPLOSIVE: "none",
    qz.RANK_FAILS: "none",
}


def one(text, variables="x", shocks="e", **parameters):
    return sysprior.from_equations(text, variables=variables, shocks=shocks, parameters=parameters)


def dense(lead, now, lag, lagged, led, constant=None):
    """Write out A x(+1) + Bx + Cx(−1) + e = 0, with the matrices as parameters."""
    n = len(lagged)
    equations = [
        " + ".join(
            [f"B[{i}, {j}]*x{j}" for j in range(n)]
            + [f"C[{i}, {j}]*x{j}(-1)" for j in np.flatnonzero(lagged)]
            + [f"A[{i}, {j}]*x{j}(+1)" for j in np.flatnonzero(led)]
            + [f"e{i}", f"k[{i}]" if constant is not None else "0"]
        )
        for i in range(n)
    ]
    names = [[f"{letter}{i}" for i in range(n)] for letter in "xe"]
    return one(";".join(equations), *names, A=lead, B=now, C=lag, k=constant)


def with_roots(rng, columns, special, defective_unit_roots=False):
    """Draw a matrix that is zero outside these columns, and return the moduli of its roots too."""
    blocks, moduli, size = [], [], int(columns.sum())
    while (left := size - len(moduli)) > 0:
        root = rng.choice([rng.uniform(-0.95, 0.95), *special])
        kind = rng.integers(4) if left > 1 else 0
        cos, sin = np.cos(angle := rng.uniform(0.2, 3)), np.sin(angle)
        chained = 0.5 * (abs(abs(root) - 1) > 1e-2 or (root == 1 and defective_unit_roots))
        shapes = [[[root]], [[root]], [[root, chained], [0, root]]]
        blocks.append([*shapes, root * np.array([[cos, -sin], [sin, cos]])][kind])
        moduli += [abs(root)] * len(blocks[-1])
    matrix = rng.normal(size=(len(columns),) * 2) * columns / 2
    if size:
        basis = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.5, 2, (size, 1))
        inner = basis @ scipy.linalg.block_diag(*blocks) @ np.linalg.inv(basis)
        matrix[np.ix_(columns, columns)] = inner
    return matrix, np.array(moduli)


def factored(rng, lagged, led, defective_unit_roots=False):
    """Draw L(Gz − I)(zI − T), whose roots are those of T and the inverses of those of G.

    Return A, B and C, and by how many the stable roots exceed what determinacy needs.
    """
    near = rng.uniform(1e-5, 1e-4)
    special = [0, 1, -1, 1 - near, rng.choice([0.5, 0.9, 1 + near, 1.3])]
    past, roots = with_roots(rng, lagged, special, defective_unit_roots)
    special = [0, 1 - near, rng.choice([0.5, 0.9, 1 + near, 1.3, 1 if defective_unit_roots else 0])]
    future, inverses = with_roots(rng, led, special)
    mix = np.linalg.qr(rng.normal(size=past.shape))[0]
    matrices = mix @ future, -mix @ (future @ past + np.eye(len(past))), mix @ past
    return matrices, np.sum(inverses >= 1) - np.sum(roots > 1)


def test_repeated_unit_roots_never_pass_many_solutions_off_as_one():
    """Rounding splits such roots across the circle, which misleads a plain count of QZ's."""
    rng, everywhere = np.random.default_rng(4), np.ones(4, bool)
    matrices, surplus = zip(
        *(factored(rng, everywhere, everywhere, True) for _ in range(600)), strict=True
    )
    system = dense(*np.swapaxes(matrices, 0, 1), everywhere, everywhere)
    found, surplus = value(sysprior.is_determinate(system)), np.array(surplus)
    assert not found[surplus > 0].any()
    assert found[surplus == 0].mean() > 0.95


def test_random_models_agree_with_scipy():
    rng, counts, near_edge = np.random.default_rng(1), collections.Counter(), 0
    for n in np.repeat([1, 2, 3, 4, 5, 6], 4):
        lagged, led = rng.random((2, n)) < 0.7
        lead, now, lag = np.swapaxes([factored(rng, lagged, led)[0] for _ in range(50)], 0, 1)
        system = dense(lead, now, lag, lagged, led)
        results = value([system.lags, system.impact, *system.solution[1::2]])
        near_edge += np.sum(np.abs(results[2]) < 1e-4)
        for a, b, c, t, r, margin, verdict in zip(lead, now, lag, *results, strict=True):
            expected, transition = solve_by_qz(a, b, c)
            counts[expected] += 1
            assert WORDS[verdict] == expected
            assert (margin > 0) == (expected == "one")
            if transition is None:
                assert np.isnan(t).all()
                assert np.isnan(r).all()
                continue
            # Roots on either side of the circle, a margin apart, magnify rounding by its inverse.
            tolerance = (1e-10 + 1e-12 / margin) * (1 + np.abs(transition).max()) ** 2
            assert_allclose(t, transition, atol=tolerance)
            assert_allclose((b + a @ t) @ r, -np.eye(n), atol=tolerance)
    assert counts.total() == 1200
    assert min(counts[word] for word in ("one", "many", "none")) > 80
    assert near_edge > 300


def test_long_leads_lags_and_lagged_shocks_agree_with_all_dates_stacked():
    rng, n = np.random.default_rng(2), 3
    for _ in range(12):
        shifts = rng.choice([-5, -4, -3, -2, -1, 1, 2, 3, 4], 4, replace=False)
        parts = {k: rng.uniform(-0.12, 0.12, (n, n)) * (rng.random((n, n)) < 0.6) for k in shifts}
        parts[0], delay = -np.eye(n), rng.integers(1, 5)
        text = ";".join(
            " + ".join(f"{x[i, j]}*x{j}({k})" for k, x in parts.items() for j in range(n))
            + f" + {i + 1}*e - e(-{delay})"
            for i in range(n)
        )
        system = sysprior.from_equations(text, variables=["x0", "x1", "x2"], shocks={"e": 2})
        found = value(
            [
                sysprior.impulse_response(system, 9, shock="e"),
                sysprior.scenario(system, 9, shocks={"e": {6: 1}}, foreseen=True),
            ]
        )
        for date, path in zip((0, 6), found, strict=True):
            forcing = np.zeros((120, n))
            forcing[date], forcing[date + delay] = [2, 4, 6], -2
            assert_allclose(path, stacked_path(parts, forcing)[:10], atol=1e-10)


@pytest.mark.parametrize(
    ("text", "variables", "words"),
    [
        ("x(+1) = 0.8*x + e", "x", "Indeterminate: .* 1 root too few"),
        ("x(+1) = e", "x", "Indeterminate"),
        ("x = x(+1) + e", "x", "Indeterminate"),
        ("x = 1.00001*x(-1) + e", "x", "No stable solution: there is 1 root too many"),
        ("x(-1) = e", "x", "No stable solution"),
        ("x(+1) = 0.5*x + e; y = 2*y(-1) + e", "x y", "rank condition"),
        ("x(+2) = 0.5*x + e; y = 2*y(-1) + e", "x y", "rank condition"),
        ("x = a*y + e; y = x + 0*y(-1)", "x y", "dependent"),
        ("x = a*y(-1) + e; y = x(+1)", "x y", "dependent"),
        ("x = log(-a)*x(-1) + e", "x", "not a finite number"),
        ("x = 1.5*x(-1) - y + e; y(+1) = 0.5*y", "x y", "Determinate"),
        ("x = 3*x(-1) - 3*x(-2) + x(-3) + e", "x", "Determinate.*\n.*none\n.*: 1, 1, 1\n"),
        ("x = 4*x(-1) - 6*x(-2) + 4*x(-3) - x(-4) + e", "x", "Determinate"),
        ("x = 3.00005*x(-1) - 3.0001*x(-2) + 1.00005*x(-3) + e", "x", "No stable solution"),
        ("x = x(-4) + e", "x", "Determinate"),
        ("x = 0.5*x(-100) + 0.3*y; y = 0.5*y(+60) + e", "x y", "Determinate"),
        ("x = e", "x", "Determinate"),
    ],
)
def test_verdicts_in_print(text, variables, words):
    system = one(text, variables, a=1)
    assert re.search(words, repr(system))
    determinate, response = value(
        [sysprior.is_determinate(system), sysprior.impulse_response(system, 2)]
    )
    assert determinate == words.startswith("Determinate")
    assert_array_equal(np.isfinite(response), determinate)


def test_margin_is_the_distance_of_the_nearest_root_and_ignores_unit_roots():
    text = "rate = pi(+1) + real; rate = a*pi; real = 0.2*real(-1) + e; level = level(-1) + pi"
    response = np.array([0.5, 0.99, 1.01, 2.0])
    system = one(text, "rate pi real level", a=response)
    assert_allclose(value(system.solution.margin), 2 * (response - 1) / (response + 1))


@pytest.mark.parametrize("changes", [{}, {"on_inflation": 0.8}, {"a_lag": 0.9, "l_lead": 0.1}])
def test_gradient_of_the_margin_inside_and_outside(changes):
    def margin(x):
        return andrle_benes(**{name: x[i] for i, name in enumerate(CENTRES)}).solution.margin

    check_gradient(margin, list((CENTRES | changes).values()))


def test_gradient_in_every_coefficient():
    rng, (lagged, led) = np.random.default_rng(3), np.array([[1, 1, 0, 0], [0, 1, 1, 0]], bool)
    past, future = (with_roots(rng, x, [0.9])[0] for x in (lagged, led))
    now = -future @ past - np.eye(4)

    def statistic(a, b, c, k):
        system = dense(a, b, c, lagged, led, k)
        return sysprior.impulse_response(system, 3) + sysprior.steady_state(system)

    check_gradient(statistic, future, now, past, rng.normal(size=4))


def test_gradient_of_every_function_in_a_coefficient():
    text = "x = (sin(a)*cos(b) + abs(a - 2)^b/9)*x(-1) + sqrt(a)/exp(b)*x(+1)/9 + log(a/b)*e"
    function = check_gradient(lambda a, b: sysprior.variance(one(text, a=a, b=b)), 0.4, 0.7)
    result, _, *gradients = function(-0.4, 0.7)
    assert np.isnan(result).all()
    assert not np.any(gradients)


def test_units_of_variables_and_equations_do_not_matter():
    text = "{0}*(gap - 0.6*gap(+1) + 0.2*(1.5*pi - pi(+1))/{1} - e) = 0;"
    text += "pi/{1} = 0.5*pi(+1)/{1} + 0.4*pi(-1)/{1} + 0.1*gap"
    plain = value(sysprior.impulse_response(one(text.format(1, 1), "gap pi"), 5))
    for equation, unit in [(1e12, 1), (1, 1e12), (1e-9, 1e-9), (1e-9, 1e9)]:
        found = value(sysprior.impulse_response(one(text.format(equation, unit), "gap pi"), 5))
        assert_allclose(found, plain * [[1], [unit]], rtol=1e-9)


def test_constants_give_the_steady_state_and_the_drift():
    system = one("x = 0.3*x(+2) + 0.4*x(-2) + 1.5 + e; y = 2*x(+1) - 1", "x y")
    assert_allclose(value(sysprior.steady_state(system)), [5, 9])
    # p = Σ 0.5ᵏ E d(+k) = 2d + 2·0.3, and d = d(−1) + 0.3 + e.
    system = one("p = 0.5*p(+1) + d; d = d(-1) + 0.3 + e", "p d")
    transition, intercept = value([system.lags, system.intercept])
    assert_allclose(transition, [[0, 2], [0, 1]])
    assert_allclose(intercept, [1.2, 0.3])


def test_andrle_and_benes():
    system = andrle_benes()
    names = {"output": "gap", "inflation": "inflation", "shock": "disinflation"}
    ratio, paths, transition = value(
        [
            sysprior.sacrifice_ratio(system, **names),
            sysprior.impulse_response(system, 12),
            system.lags,
        ]
    )
    assert_allclose(ratio, 0.4353242002, atol=1e-9)
    assert_allclose(
        paths[[0, 4, 12], 0, 2], [-0.2522263986, -0.1923317537, 0.0085135769], atol=1e-9
    )
    assert_allclose(
        paths[[0, 4, 12], 1, 3], [-0.4784414001, -1.0868408979, -1.006121117], atol=1e-9
    )
    assert_allclose(paths[[0, 4], 1, 0], [0.2716233306, 0.1232110873], atol=1e-9)
    assert_array_equal(transition[4], np.eye(7)[4])


def test_gradient_of_the_sacrifice_ratio_beside_a_unit_root():
    def ratio(x):
        system = andrle_benes(**{name: x[i] for i, name in enumerate(CENTRES)})
        return sysprior.sacrifice_ratio(system, output=0, inflation=1, shock="disinflation")

    check_gradient(ratio, list(CENTRES.values()))


def test_smets_and_wouters():
    system = smets_wouters()
    paths = value(sysprior.impulse_response(system, 12, variable=["y", "pi", "y_f"], shock="e_r"))
    expected = [[-0.18721558, -0.32309791, -0.08334538], [-0.0394927, -0.04087517, -0.0114734]]
    assert_allclose(paths[[0, 4, 12], :2].T, expected, rtol=0, atol=1e-8)
    assert_allclose(paths[:, 2], 0, atol=1e-13)
    assert (system.n_states, len(system.lagged)) == (35, 20)


def test_gradient_of_smets_and_wouters():
    def statistic(x):
        system = smets_wouters(**{name: x[i] for i, name in enumerate(MODE)})
        responses = sysprior.impulse_response(system, 6).sum(axis=-1)
        return pt.concatenate([responses, sysprior.steady_state(system)[None]])

    check_gradient(statistic, list(MODE.values()))


@pytest.mark.parametrize(("name", "ends"), [("on_inflation", (0.8, 1.2)), ("a_lag", (0.48, 0.44))])
def test_continuation_is_smooth_past_the_edge_and_no_statistic_shows_it(name, ends):
    """The rule's response takes a real root through the circle, and the lag a complex pair."""
    grid = np.linspace(*ends, 40)
    system = andrle_benes(**{name: grid})
    matrices, margin, lags = value([*system.solution[:2], system.lags])
    assert margin[0] < 0 < margin[-1]
    assert_array_equal(np.isnan(lags).all(axis=(1, 2)), margin < 0)
    # The column of the target, a unit root, has a pole where a real root meets it.
    steps = np.abs(np.diff(np.delete(matrices[..., :6], 3, axis=-1), axis=0)).max(axis=(1, 2))
    assert (np.abs(np.diff(steps)) < 0.1 * steps[1:]).all()
    check_gradient(lambda x: andrle_benes(**{name: x}).solution.continuation, grid[0])
