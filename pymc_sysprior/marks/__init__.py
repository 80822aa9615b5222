"""Marks in the graph, through which time series and samplers speak without importing each other.

A mark is an identity that says something about its value. It lives in the graph, and not in a tag
or a registry, so it is still there after a model is cloned, pickled or transformed. None survives
compilation.
"""
# ruff: noqa: F401

from pymc_sysprior.marks.axes import HasAxes, NamedAxis, named_axes
from pymc_sysprior.marks.base import (
    Condition,
    Conjugate,
    ConjugateFamily,
    LogWeight,
    Mark,
    Parameterization,
    ReadsData,
    Relabel,
    Requirement,
    Requires,
    StandardNormal,
    StandardValues,
)
from pymc_sysprior.marks.implication import implied_requirements
