import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy import stats

from pymc_sysprior._compat import graphs, rewrites
from pymc_sysprior._compat.ops import plain_function
from pymc_sysprior.priors.marks import FiniteGradient

x = pt.dscalar("x")


def at(graph, value):
    return pytensor.function([x], graph, mode=Mode("py", None))(value)


def op_types(graph):
    return {type(v.owner.op) for v in ancestors([graph]) if v.owner}


def test_identity_outlives_the_rewrites_before_a_gradient_but_not_compilation():
    graph = pt.sqrt(FiniteGradient()(x))
    for rewritten in (rewrites.differentiable(graph), pm.pytensorf.rewrite_pregrad(graph + 1)):
        assert FiniteGradient in op_types(rewritten)
    assert at(pytensor.grad(graph, x), -1.0) == 0
    assert FiniteGradient not in op_types(rewrites.simplify([graph])[0])
    function = pytensor.function([x], graph, mode=Mode("py", "fast_run").excluding("fusion"))
    assert FiniteGradient not in op_types(function.maker.fgraph.outputs[0])


def test_substitute_leaves_the_original():
    inner = pt.exp(x)
    graph = inner + 1
    assert at(graphs.substitute([graph], {inner: 2 * x})[0], 3.0) == 7
    assert at(graph, 0.0) == 2


def test_small_literals_neither_overflow_nor_lose_digits():
    [graph] = graphs.widen_constants([pm.logp(pm.Beta.dist(100, 50), x)])
    assert at(graph, 0.6) == pytest.approx(stats.beta(100, 50).logpdf(0.6), rel=1e-12)


def test_simplify_stabilises_and_turns_checks_into_minus_infinity():
    softplus, density = rewrites.simplify([pt.log(1 + pt.exp(x)), pm.logp(pm.Normal.dist(0, x), 0)])
    assert at(softplus, 1000.0) == 1000
    assert at(density, -1.0) == -np.inf


def test_inline_opens_nested_graphs():
    a, b = pt.dscalars("a", "b")
    outer = OpFromGraph([b], [OpFromGraph([a], [a**2])(b) + b])
    [graph] = graphs.inline([outer(x)])
    assert OpFromGraph not in op_types(graph)
    assert at(graph, 3.0) == 12


def test_loop_layout_and_conditionals():
    start = {"initial": pt.zeros(3), "taps": [-3, -1]}
    path = pytensor.scan(
        lambda s, a, b, c: a + b * s + c, [pt.ones(5)], [start], [x], return_updates=False
    )
    [op] = {v.owner.op for v in ancestors([path]) if v.owner and hasattr(v.owner.op, "info")}
    assert graphs.LoopLayout.of(op) == graphs.LoopLayout((1, 1, 0, 0, 1), ((0, 2),), ((3,),))
    assert isinstance(pytensor.ifelse(x > 0, x, -x).owner.op, graphs.IfElse)


def test_recognises_indexing_of_leading_axes():
    matrix, index = pt.dmatrix(), pt.lvector()
    graphs_ = (matrix[index], matrix[index[0]], matrix[index, index], matrix[:, index])
    found = [graphs.indexes_leading_axes(g.owner.op, g.owner.inputs[1:]) for g in graphs_]
    assert found == [True, True, True, False]


def test_an_opaque_value_is_not_rewritten_and_keeps_its_gradient():
    plain, opaque = (wrap(x * pt.sin(x)) / x for wrap in (lambda value: value, graphs.Opaque()))
    assert rewrites.differentiable(plain).owner.inputs == [x]
    kept = rewrites.differentiable(opaque)
    assert any(v.owner and isinstance(v.owner.op, graphs.Opaque) for v in ancestors([kept]))
    function = pytensor.function([x], [kept, pt.grad(kept, x)], mode=Mode("py", "fast_run"))
    np.testing.assert_allclose(function(2.0), [np.sin(2), np.cos(2)])
    assert not any(isinstance(n.op, graphs.Opaque) for n in function.maker.fgraph.apply_nodes)


def test_a_batch_axis_is_added_as_pytensor_adds_it():
    x, fixed = pt.tensor(shape=(3,)), pt.tensor(shape=(2, 1))
    outputs = [
        pt.switch(x > 1, x * fixed, 2).sum(axis=0) / x.shape[0],
        fixed + 1,
        pt.outer(x, x) - 1,
    ]
    batch = pt.tensor(shape=(None, 3))
    values = {batch: np.arange(12.0).reshape(4, 3), fixed: [[2.0], [3.0]]}
    ours, theirs = graphs.add_batch_axis(outputs, {x: batch}), vectorize_graph(outputs, {x: batch})
    for result, expected in zip(ours, theirs, strict=True):
        assert result.type == expected.type
        pair = plain_function(list(values), [result, expected])(*values.values())
        np.testing.assert_array_equal(*pair)


def test_equal_expressions_are_merged_and_the_two_zeros_are_not():
    x = pt.dscalar()
    zero, negative = np.float64(0), np.float64(-0.0)
    one, same, other = rewrites.simplify([pt.arctan2(y, x) + 1 for y in (zero, zero, negative)])
    assert one is same
    assert plain_function([x], [one, other])(-1.0) == [1 + np.pi, 1 - np.pi]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda x: pt.log(pt.sigmoid(-x)[0]), -800),
        (lambda x: pt.log(pt.exp(x).sum()), 800 + np.log(2)),
        (lambda x: (pt.exp(x) * pt.sigmoid(-x)).sum(), 2),
    ],
)
def test_what_overflows_is_followed_to_the_formula_that_tames_it(formula, expected):
    x = pt.dvector()
    [result] = plain_function([x], rewrites.simplify([formula(x)]))([800.0, 800.0])
    assert result == pytest.approx(expected)
