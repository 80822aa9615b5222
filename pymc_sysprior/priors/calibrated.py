"""A calibrated system prior, and a model that reports on those that it has."""

import functools
from collections.abc import Sequence

import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_sysprior.priors.marks import CalibratedElement, PriorGraphs, SystemPriorMark
from pymc_sysprior.priors.terms import SystemPrior, model_terms


def with_calibration_table(model: pm.Model) -> pm.Model:
    """Give a model that was just made the attribute ``calibration``, if its marks hold one.

    PyMC's transformations keep the marks but no attribute, so this model's ``copy`` restores it.
    """
    if rows := [row for prior in model_terms(model).system for row in prior.calibration]:
        model.calibration = pd.DataFrame(rows).set_index("label").rename_axis(None)
        model.copy = functools.partial(_copy, model)
    return model


def _copy(model: pm.Model) -> pm.Model:
    return with_calibration_table(type(model).copy(model))


def corrected_potential(
    prior: SystemPrior, correction: Variable, report: Sequence[CalibratedElement]
) -> Variable:
    """Return a prior's Potential with a log correction, in place of any that it had."""
    graphs = PriorGraphs(*prior.potentials[0].owner.inputs)._replace(
        log_density=prior.stated_log_density + correction, correction=correction
    )
    mark = SystemPriorMark(prior.name, prior.has_density, prior.soft, prior.hard, tuple(report))
    return mark(*graphs)
