"""The Op that all marks are made from."""

from collections.abc import Sequence

import numpy as np
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable

from pymc_sysprior._compat.ops import BatchedOp, remove_when_compiling


class Mark(BatchedOp):
    """Identity on its first input. Further inputs only keep their graphs within reach.

    It is not a ViewOp, because PyMC removes those when it clones a model.
    """

    __props__: tuple[str, ...] = ()
    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Sequence[list]) -> None:
        storage[0][0] = inputs[0]

    def output_shapes(self, node: Apply, input_shapes: Sequence[tuple]) -> list[tuple]:
        return [input_shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[position == 0] for position in range(len(node.inputs))]

    def gradients(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


remove_when_compiling(Mark)


class ReadsData(Mark):
    """A statistic of the data as well as of the parameters, such as a historical decomposition."""

    __props__ = ()
