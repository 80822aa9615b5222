"""Which terms of a model's density are marginal prior, system prior and likelihood."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.models import current_model
from pymc_sysprior.marks import Requirement, Requires, implied_requirements
from pymc_sysprior.priors.marks import (
    AdoptionMark,
    CalibratedElement,
    MarginalMark,
    PriorGraphs,
    SystemPriorMark,
)


@dataclass(frozen=True)
class SystemPrior:
    """One system prior, as graphs in the model's random variables.

    Attributes
    ----------
    name : str
        The name of the statistic's Deterministic, or of a Potential given to `mark_as_prior`.
    potentials : tuple of Variable
        The entries of ``model.potentials`` that make it up.
    log_density : Variable
        A scalar: finite or −inf, with bounds, weight and any calibration included.
    stated_log_density, smooth_log_density : Variable
        The same before any calibration, with and without the hard bounds.
    correction : Variable or float
        What `calibrate` has added to the log density, or zero.
    statistic : Variable or None
        None after `mark_as_prior`, and then so are the remaining graphs.
    argument : Variable or None
        The copy of the statistic that the density and the bounds read, and nothing else does.
    lower, upper : Variable or None
        The density is zero outside them. They join hard bounds and the density's own support.
    stated_lower, stated_upper : Variable or None
        The bounds as given, hard or soft, or ±inf. A condition has the lower bound 1.
    has_density, soft, hard : bool
        Whether a density was stated, bounds with smooth edges, or hard bounds or a condition.
    calibration : tuple of CalibratedElement
        Empty unless `calibrate` has corrected the prior.
    """

    name: str
    potentials: tuple[Variable, ...]
    log_density: Variable
    stated_log_density: Variable
    smooth_log_density: Variable
    correction: Variable | float = 0.0
    statistic: Variable | None = None
    argument: Variable | None = None
    lower: Variable | None = None
    upper: Variable | None = None
    stated_lower: Variable | None = None
    stated_upper: Variable | None = None
    has_density: bool = True
    soft: bool = False
    hard: bool = False
    calibration: tuple[CalibratedElement, ...] = ()

    @property
    def is_indicator(self) -> bool:
        """Whether the density takes only the values zero and one."""
        return not (self.has_density or self.soft)

    @property
    def is_condition(self) -> bool:
        """Whether it only requires a condition of a system, such as `is_stationary`."""
        node = None if self.statistic is None else self.statistic.owner
        marked = node is not None and isinstance(node.op, Requires)
        return marked and self.is_indicator and node.outputs[0].dtype == "bool"  # type: ignore[union-attr]

    @property
    def log_density_without_hard_bounds(self) -> Variable:
        """``log_density``, but −inf only where the statistic is NaN or its density is zero."""
        return self.smooth_log_density + self.correction

    @property
    def requirements(self) -> list[Requirement]:
        """The conditions, such as stationarity, outside which the density is zero."""
        # With a density, a boolean statistic may be false.
        if self.statistic is None or (self.statistic.dtype == "bool" and self.has_density):
            return []
        return implied_requirements(self.statistic)


@dataclass(frozen=True)
class Terms:
    """The terms of a model's density; together they are ``model.logp()``."""

    marginal: tuple[Variable, ...]
    system: tuple[SystemPrior, ...]
    likelihood: tuple[Variable, ...]

    def prior(self, name: str) -> SystemPrior:
        """Return the system prior of that name."""
        known = {prior.name: prior for prior in self.system}
        if name not in known:
            raise ValueError(
                f"The model has no system prior {name!r}. Its system priors are {list(known)}."
            )
        return known[name]


def _op(potential: Variable) -> object:
    return getattr(potential.owner, "op", None)


def model_terms(model: pm.Model) -> Terms:
    """Sort a model's random variables and Potentials by the term that they belong to."""
    ops = {potential: _op(potential) for potential in model.potentials}
    adopted = {op.prior_name: p for p, op in ops.items() if isinstance(op, AdoptionMark)}
    # PyMC 5.28's `sample_posterior_predictive` leaves each observed variable listed twice.
    marginal, system, likelihood = list(model.free_RVs), [], list(dict.fromkeys(model.observed_RVs))
    for potential, op in ops.items():
        if isinstance(op, SystemPriorMark):
            fields = PriorGraphs(*potential.owner.inputs)._asdict()
            fields |= {name: getattr(op, name) for name in op.__props__ if name != "prior_name"}
            system.append(SystemPrior(op.prior_name, (potential,), **fields))
        elif potential.name in adopted:
            parts = (potential, adopted[potential.name])
            total = tensor_of(potential).sum()
            system.append(SystemPrior(potential.name, parts, total, total, total))
        elif isinstance(op, MarginalMark):
            marginal.append(potential)
        elif not isinstance(op, AdoptionMark):
            likelihood.append(potential)
    return Terms(tuple(marginal), tuple(system), tuple(likelihood))


def mark_as_prior(*names: str, model: pm.Model | None = None) -> None:
    """Count Potentials that were added by other means as system priors.

    An unmarked Potential is part of the likelihood, as in PyMC. The mark is a further Potential,
    ``<name>_is_prior``, whose value is zero. Marking twice does no harm.

    Parameters
    ----------
    *names : str
        Names of Potentials of the model.
    model : pm.Model, optional
        By default, the model in context.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x")
    ...     _ = pm.Potential("shrink", -(x**4))
    ...     sysprior.mark_as_prior("shrink")
    """
    model = current_model(model, "mark_as_prior", root=False)
    root = model.root
    if not names:
        raise TypeError("`mark_as_prior` needs the name of at least one Potential.")
    potentials = {potential.name: potential for potential in root.potentials}
    unmarked = model_terms(root).likelihood
    pending = {}
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"`mark_as_prior` takes names, each a separate string, not {name!r}.")
        full = model.name_for(name) if model.name_for(name) in potentials else name
        if full not in potentials:
            raise ValueError(
                f"The model has no Potential {name!r}. Its Potentials are {list(potentials)}."
            )
        if potentials[full] in unmarked:
            pending[full] = root.name_for(f"{full}_is_prior")
    if taken := [mark for mark in pending.values() if mark in root.named_vars]:
        raise ValueError(f"The mark needs the name {taken[0]!r}. Rename the variable that has it.")
    for full, mark in pending.items():
        pm.Potential(mark, AdoptionMark(full)(pt.constant(np.float64(0))), model=root)
