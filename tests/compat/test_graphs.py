import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from scipy import stats

from pymc_sysprior._compat import graphs
from pymc_sysprior._compat.ops import fold_constants
from pymc_sysprior.priors.marks import FiniteGradient
from pymc_sysprior.statistics.closed_form import Opaque

x = pt.dscalar("x")


def at(graph, value):
    return pytensor.function([x], graph, mode=Mode("py", None))(value)


def op_types(graph):
    return {type(v.owner.op) for v in ancestors([graph]) if v.owner}


def test_identity_outlives_the_rewrites_before_a_gradient_but_not_compilation():
    graph = pt.sqrt(FiniteGradient()(x))
    assert FiniteGradient in op_types(pm.pytensorf.rewrite_pregrad(graph + 1))
    assert at(pytensor.grad(graph, x), -1.0) == 0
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


def test_inline_opens_nested_graphs():
    a, b = pt.dscalars("a", "b")
    outer = OpFromGraph([b], [OpFromGraph([a], [a**2])(b) + b])
    [graph] = graphs.inline([outer(x)])
    assert OpFromGraph not in op_types(graph)
    assert at(graph, 3.0) == 12


def test_loop_layout():
    start = {"initial": pt.zeros(3), "taps": [-3, -1]}
    path = pytensor.scan(
        lambda s, a, b, c: a + b * s + c, [pt.ones(5)], [start], [x], return_updates=False
    )
    [op] = {v.owner.op for v in ancestors([path]) if v.owner and hasattr(v.owner.op, "info")}
    assert graphs.LoopLayout.of(op) == graphs.LoopLayout((1, 1, 0, 0, 1), ((0, 2),), ((3,),))


def test_an_opaque_value_is_not_rewritten_and_keeps_its_gradient():
    plain, opaque = (wrap(x * pt.sin(x)) / x for wrap in (lambda value: value, Opaque()))
    assert pm.pytensorf.rewrite_pregrad(plain).owner.inputs == [x]
    kept = pm.pytensorf.rewrite_pregrad(opaque)
    assert any(v.owner and isinstance(v.owner.op, Opaque) for v in ancestors([kept]))
    function = pytensor.function([x], [kept, pt.grad(kept, x)], mode=Mode("py", "fast_run"))
    np.testing.assert_allclose(function(2.0), [np.sin(2), np.cos(2)])
    assert not any(isinstance(n.op, Opaque) for n in function.maker.fgraph.apply_nodes)


def test_folding_keeps_the_value_and_only_what_reads_an_input():
    graph = pm.logp(pm.Truncated.dist(pm.Gamma.dist(2.0, 3.0), 0.1, 4.0), x)
    [folded] = fold_constants([graph])
    assert all(x in ancestors([v]) for v in ancestors([folded]) if v.owner)
    mass = np.diff(stats.gamma(2, scale=1 / 3).cdf([0.1, 4]))[0]
    assert at(folded, 1.0) == pytest.approx(stats.gamma(2, scale=1 / 3).logpdf(1) - np.log(mass))
