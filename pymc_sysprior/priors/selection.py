"""Copies of a model, with some terms of its density switched off or calibrated."""

import functools
from collections.abc import Iterable, Sequence

import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.models import ModelCopy, current_model, is_partly_observed
from pymc_sysprior.priors.marks import CalibratedElement, MarginalMark, PriorGraphs, SystemPriorMark
from pymc_sysprior.priors.terms import SystemPrior, Terms, model_terms

# After the name of an observed variable, that of the condition under which its likelihood exists.
CONDITION_SUFFIX = "_exists"


def selected_priors(terms: Terms, system: bool | str | Iterable[str]) -> list[SystemPrior]:
    """Read a ``system=`` argument: all system priors, none, or the named ones."""
    if isinstance(system, str):
        return [terms.prior(system)]
    if isinstance(system, Iterable):
        return [terms.prior(name) for name in dict.fromkeys(system)]
    check_switches(system=system)
    return list(terms.system) if system else []


def check_switches(**switches: object) -> None:
    """Refuse anything but True and False."""
    for name, value in switches.items():
        if isinstance(value, Iterable) or value not in (True, False):
            raise TypeError(f"`{name}` must be True or False, not {value!r}.")


def select_terms(
    model: pm.Model | None = None,
    *,
    marginal: bool = True,
    system: bool | Iterable[str] = True,
    likelihood: bool = True,
) -> pm.Model:
    """Return a new model that has only the chosen terms of its density.

    Deterministics are kept, so a statistic is still recorded when its prior is off.

    Parameters
    ----------
    model : pm.Model, optional
        By default, the model in context. It is not changed, and shares no data with the result.
    marginal : bool
        If False, every marginal prior becomes flat on its support, and thus improper.
    system : bool or list of str
        Which system priors to keep. The condition ``<name>_exists`` that `likelihood` adds stays as
        long as the likelihood does, or the evidence would count prior mass that has no likelihood.
    likelihood : bool
        If False, observed variables and unmarked Potentials go, which leaves the composite prior.
        Whatever read an observed variable reads its data.

    Returns
    -------
    pm.Model

    Examples
    --------
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x")
    ...     _ = sysprior.potential("square", x**2, upper=1)
    ...     _ = pm.Normal("y", x, observed=[0.3, 0.1])
    >>> sysprior.select_terms(model, likelihood=False).observed_RVs
    []
    """
    model = current_model(model, "select_terms")
    check_switches(marginal=marginal, likelihood=likelihood)
    terms = model_terms(model)
    kept = {prior.name for prior in selected_priors(terms, system)}
    needed = {rv.name + CONDITION_SUFFIX for rv in model.observed_RVs if likelihood}
    kept |= {prior.name for prior in terms.system if prior.is_indicator} & needed
    dropped = {p for prior in terms.system if prior.name not in kept for p in prior.potentials}
    dropped.update(() if likelihood else terms.likelihood)
    if not (marginal and likelihood):
        refuse_partial_observations(model)

    copy = ModelCopy(model)
    for variable in model.named_vars.values():
        if variable in model.observed_RVs and not likelihood:
            copy.replace_by_data(variable)
        elif variable in model.free_RVs and not marginal:
            support = MarginalMark()(tensor_of(copy.keep_support(variable)))
            pm.Potential(f"{variable.name}_support", support, model=copy.model)
        elif variable not in dropped:
            copy.keep(variable)
    return with_calibration_table(copy.finish())


def submodel(model: pm.Model, wanted: Sequence[Variable]) -> pm.Model:
    """Return a model of some variables and Potentials, and the free variables that they need."""
    needed, copy = set(ancestors(wanted, model.observed_RVs)), ModelCopy(model)
    for variable in model.named_vars.values():
        if variable in model.observed_RVs:
            copy.replace_by_data(variable)
        elif variable in needed:
            copy.keep(variable)
    return copy.finish()


def refuse_partial_observations(model: pm.Model) -> None:
    """Refuse models whose prior PyMC does not tell apart from their likelihood."""
    if names := [rv.name for rv in model.free_RVs if is_partly_observed(rv)]:
        raise NotImplementedError(
            f"{names} are missing parts of a multivariate observation, whose prior PyMC merges "
            "with the likelihood. Give the missing values a prior of their own, or drop them."
        )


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
