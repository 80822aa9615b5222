"""A model at a batch of points: log densities, gradients, any expression, and forward draws."""

from pymc_sysprior.evaluation.batched import BatchedFunction, RandomGraphError
from pymc_sysprior.evaluation.evaluator import Evaluator
from pymc_sysprior.evaluation.forward import CannotDrawError
from pymc_sysprior.evaluation.points import Layout, LogDensity, PointFunction

__all__ = [
    "BatchedFunction",
    "CannotDrawError",
    "Evaluator",
    "Layout",
    "LogDensity",
    "PointFunction",
    "RandomGraphError",
]
