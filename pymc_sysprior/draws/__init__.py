"""The one reader of results: it checks draws against a model, orders them and keeps their weights.

A function that takes ``idata`` calls `read_draws` or `read_groups` once, and passes `Draws` on.
"""
# ruff: noqa: F401

from pymc_sysprior.draws.expressions import element_labels, flat, parameters_of
from pymc_sysprior.draws.group import Draws, ForeignDrawsError
from pymc_sysprior.draws.reader import (
    held_groups,
    optional_model,
    read_draws,
    read_groups,
    read_point,
)
