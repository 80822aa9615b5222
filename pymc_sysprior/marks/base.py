"""The Op that all marks are made from, and the marks for data, conditions and conjugate blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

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


class Parameterization(ABC):
    """A smooth one-to-one map from all real vectors onto the values that meet a condition.

    The vectors lie along the last axis. ``name`` is what the new parameters are called.
    """

    name: str

    @abstractmethod
    def constrain(self, free: Variable, size: int) -> tuple[Variable, Variable]:
        """Return the values, and the log Jacobian of the whole map as a scalar."""

    @abstractmethod
    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        """Invert `constrain`."""

    @abstractmethod
    def reach(self, size: int) -> np.ndarray:
        """Return a bound on the absolute value of each element."""


class Condition(ABC):
    """Something that a system must satisfy. Subclasses are frozen dataclasses, so they compare.

    Attributes
    ----------
    adjective : str
        What a system that meets it is called: ``"stationary"``, ``"determinate"``.
    core_ndim : int
        The axes of the first operand that follow its batch axes.
    parameterization : Parameterization or None
        A map onto the values of the first operand at which the condition holds.
    continues : bool
        Whether the one operand is the margin, and a positive number in its place makes all that
        needs the condition go on smoothly past the edge. There it means nothing, and serves only
        to let a sampler step out and back.
    """

    adjective: str
    core_ndim: int
    parameterization: Parameterization | None = None
    continues: bool = False

    @abstractmethod
    def margin(self, *operands: Variable) -> Variable:
        """Return the distance to the edge for each member of the batch.

        It is positive exactly where the condition holds, and rises on the way there from outside,
        so that a sampler can follow it in. NaN counts as far outside.
        """


class Requires(Mark):
    """``Requires(condition)(value, *operands)``: the value exists only where the condition holds.

    For each member of the batch at which it fails, every element of the value is NaN, or False.
    """

    __props__ = ("condition",)

    def __init__(self, condition: Condition) -> None:
        self.condition = condition


class Requirement(NamedTuple):
    """A condition, and its operands as they now stand in a graph."""

    condition: Condition
    operands: tuple[Variable, ...]

    @property
    def margin(self) -> Variable:
        """The distance to the edge, positive inside."""
        return self.condition.margin(*self.operands)


class StandardValues(NamedTuple):
    """A block's variables by name, and the log density of its data with them integrated out."""

    values: dict[str, Variable]
    log_evidence: Variable


class ConjugateFamily(ABC):
    """A prior on some free variables, under which one observed variable has an exact posterior.

    Attributes
    ----------
    names : tuple of str
        The free variables. The first is the one that carries the mark.
    observed : str
        The observed variable.
    proper : bool
        If False, there are no prior draws, and the evidence is arbitrary.
    """

    names: tuple[str, ...]
    observed: str
    proper: bool

    @abstractmethod
    def describes(self, variable: Variable) -> bool:
        """Tell whether a free variable with one of the `names` still has the family's prior."""

    @abstractmethod
    def standardize(
        self, hyperparameters: Sequence[Variable], data: np.ndarray | None
    ) -> StandardValues:
        """Add `StandardNormal` variables to the model in context, and map them.

        The values then follow the posterior given ``data``, or the prior if that is None.
        """


class Conjugate(Mark):
    """``Conjugate(family)(variable, *hyperparameters)``, on the first variable of a block."""

    __props__ = ("family",)

    def __init__(self, family: ConjugateFamily) -> None:
        self.family = family


# Takes values with a leading axis of draws. It must be reversible with respect to their prior.
Relabel = Callable[[np.ndarray, np.random.Generator], np.ndarray]


class StandardNormal(Mark):
    """A free variable of independent standard normals, which a sampler may move as such.

    A variable with ``relabel`` is one that data leave open, such as a rotation. The function
    proposes jumps between modes that differ in labels, such as signs or an order.
    """

    __props__ = ("relabel",)

    def __init__(self, relabel: Relabel | None = None) -> None:
        self.relabel = relabel


class LogWeight(Mark):
    """A system prior that only weighs the draws which the others admit, and may cost much."""

    __props__ = ()
