"""The mark for a value that exists only under a condition, such as stationarity or determinacy."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_sysprior.marks.base import Mark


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
