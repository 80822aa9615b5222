import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_array_equal
from pytensor.graph.replace import vectorize_graph

from pymc_sysprior._compat.ops import INDEXING_OPS, evaluate
from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.kernels.op import KernelOp
from pymc_sysprior.marks import Mark
from tests.statistics.support import PYTHON


def test_a_batched_op_is_vectorised_as_itself_and_knows_its_shape():
    x, batch = pt.matrix(shape=(2, 2)), pt.tensor(shape=(None, 2, 2))
    squares = vectorize_graph(product(x, x), {x: batch})
    assert isinstance(squares.owner.op, KernelOp)
    shape = pytensor.function([batch], squares.shape[0], mode=PYTHON.including("fast_run"))
    assert shape(np.ones((5, 2, 2))) == 5
    assert not any(isinstance(n.op, KernelOp) for n in shape.maker.fgraph.apply_nodes)


def test_a_batched_op_has_a_gradient():
    x = pt.matrix(shape=(1, 1))
    assert pt.grad(product(x, x).sum(), x).eval({x: [[3.0]]}, mode=PYTHON) == 6


@pytest.mark.parametrize("rewrites", ["fast_compile", "fast_run"])
def test_a_marker_is_removed_when_compiling(rewrites):
    x = pt.vector()
    function = pytensor.function([x], Mark()(x, x), mode=PYTHON.including(rewrites))
    ops = [node.op for node in function.maker.fgraph.apply_nodes]
    assert not any(isinstance(op, Mark) for op in ops)


@pytest.mark.parametrize(
    "index", [0, slice(1), [0, 1], ([0], [1]), np.array([True, False])], ids=str
)
def test_every_way_of_indexing_is_listed(index):
    assert isinstance(pt.matrix()[index].owner.op, INDEXING_OPS)


def test_shapes_are_evaluated_without_drawing_or_changing_the_graph():
    with pm.Model(coords={"lag": [1, 2, 3]}):
        phi = pm.Normal("phi", 0, -1, dims="lag")
    doubled = 1 * phi * 2
    before = pytensor.dprint(doubled, file="str")
    assert_array_equal(evaluate([doubled.shape])[0], [3])
    assert pytensor.dprint(doubled, file="str") == before
