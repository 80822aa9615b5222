"""The marks that say what a Potential is, and the guards of its gradient."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.graphs import substitute
from pymc_sysprior._compat.ops import Identity
from pymc_sysprior.marks import Mark


class PriorGraphs(NamedTuple):
    """The inputs of a `SystemPriorMark`, which `SystemPrior` describes."""

    log_density: Variable
    stated_log_density: Variable
    smooth_log_density: Variable
    correction: Variable
    statistic: Variable
    argument: Variable
    lower: Variable
    upper: Variable
    stated_lower: Variable
    stated_upper: Variable


class CalibratedElement(NamedTuple):
    """A row of the table that `calibrate` reports."""

    label: str
    before: float
    after: float
    reached: bool
    draws: int
    iterations: int


class SystemPriorMark(Mark):
    """A system prior, with all that the user stated. Its inputs are `PriorGraphs`."""

    __props__ = ("prior_name", "has_density", "soft", "hard", "calibration")

    def __init__(
        self,
        prior_name: str,
        has_density: bool,
        soft: bool,
        hard: bool,
        calibration: tuple[CalibratedElement, ...] = (),
    ) -> None:
        self.prior_name, self.has_density, self.soft = prior_name, has_density, soft
        self.hard, self.calibration = hard, calibration

    def __str__(self) -> str:
        return f"SystemPrior{{{self.prior_name}}}"


class AdoptionMark(Mark):
    """A zero Potential which says that the Potential ``prior_name`` is a system prior."""

    __props__ = ("prior_name",)

    def __init__(self, prior_name: str) -> None:
        self.prior_name = prior_name


class MarginalMark(Mark):
    """A Potential that is part of the marginal prior."""

    __props__ = ()


class FiniteGradient(Identity):
    """Identity whose gradient is zero where it would be NaN or infinite."""

    __props__ = ()

    def gradients(self, inputs: Any, outputs: Any, cotangents: Sequence[Variable]) -> list:
        return [pt.switch(pt.abs(x) < np.inf, x, 0) for x in cotangents]


def nearest(graphs: Sequence[Variable], named: Iterable[Variable]) -> list[Variable]:
    """Return the named variables that graphs read directly."""
    named = set(named)
    return [x for x in ancestors(graphs, blockers=named) if x in named]


def guard_gradients(graphs: Sequence[Variable], named: Iterable[Variable]) -> list[Variable]:
    """Keep a NaN inside the graphs from reaching the gradients of the named variables.

    Where a statistic is NaN its density is a constant −inf, yet the chain rule gives 0 · NaN.
    """
    return substitute(graphs, {x: guarded(x) for x in nearest(graphs, named)})


def guarded(variable: Variable) -> Variable:
    """Pass a computed, real-valued tensor through `FiniteGradient`."""
    real = isinstance(variable.type, pt.TensorType) and variable.dtype.startswith("float")
    return FiniteGradient()(variable) if real and variable.owner is not None else variable
