"""The marks for a block of variables that is a map of standard normals, with an exact posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_sysprior.marks.base import Mark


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
