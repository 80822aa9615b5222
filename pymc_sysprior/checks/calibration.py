"""A model whose composite prior gives statistics the distributions that were stated."""

import logging
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sysprior._compat.models import ModelCopy, current_model
from pymc_sysprior._compat.results import make_dataset
from pymc_sysprior.checks.corrections import LEVELS, Correction, Goal, Warp, next_step
from pymc_sysprior.checks.prior_draws import draw_composite, prior_part
from pymc_sysprior.checks.stated import Table, stated_elements
from pymc_sysprior.draws import element_labels, flat
from pymc_sysprior.evaluation import CannotDrawError
from pymc_sysprior.exceptions import ConvergenceWarning, ReliabilityWarning, warn
from pymc_sysprior.priors.marks import CalibratedElement
from pymc_sysprior.priors.operands import shape_of
from pymc_sysprior.priors.selection import corrected_potential, with_calibration_table
from pymc_sysprior.priors.terms import SystemPrior, model_terms
from pymc_sysprior.sampling import arguments

# A child of PyMC's logger, so that it is shown and silenced along with PyMC's messages.
_log = logging.getLogger("pymc.sysprior")

# Each target adds up to 24 knots, which are all fitted to the same draws.
MAX_TARGETS = 20
# The outermost knots need some 15 draws beyond them, and a tolerance of 0.09 says little already.
_FEWEST_DRAWS = 1000
# Far from the targets, a step needs only the rough shape of the draws.
_TRAVEL_DRAWS = 4000
# Near the targets, further rounds than these only resample the Monte Carlo error.
_FULL_ROUNDS = 5
# So many rounds without progress mean that the target is out of reach.
_PATIENCE = 4


@dataclass(frozen=True, eq=False)
class _Target:
    """One element of a statistic, and the distribution that it is to have."""

    label: str
    table: Table
    goal: Goal


@dataclass(frozen=True, eq=False)
class _Round:
    """Draws of all targets, as columns, under corrections that were fitted without them."""

    corrections: Sequence[Correction]
    values: np.ndarray
    notices: list[warnings.WarningMessage]

    def distances(self, targets: Sequence[_Target]) -> np.ndarray:
        pairs = zip(targets, self.values.T, strict=True)
        return np.array([target.table.distance(column) for target, column in pairs])


@dataclass(frozen=True)
class _Sampler:
    """Draws the targets from the composite prior. ``model`` has the priors alone."""

    model: pm.Model
    names: list[str]
    rng: np.random.Generator
    cores: int | None

    def __call__(self, corrections: Sequence[Correction], count: int) -> _Round:
        model = _corrected(self.model, self.names, corrections)
        with warnings.catch_warnings(record=True) as notices:
            # An early round may well degenerate. Only the warnings of the last one are passed on.
            warnings.simplefilter("always", ConvergenceWarning)
            draws = draw_composite(model, [], count, self.rng, self.cores, effective=1)
        columns = [flat(draws.dataset[name]) for name in self.names]
        values = np.hstack([x.reshape(len(x), -1) for x in columns])
        return _Round(corrections, values, notices)


def calibrate(
    name: str | Iterable[str] | None = None,
    *,
    model: pm.Model | None = None,
    draws: int = 20_000,
    tolerance: float | None = None,
    max_iterations: int = 40,
    cores: int | None = None,
    random_seed: Any = None,
) -> pm.Model:
    """Return a model in which a statistic has its stated distribution under the composite prior.

    The stated density is divided by a smooth estimate of the density that all other priors induce
    on the statistic (Bayesian melding; Poole and Raftery 2000). The distribution of the parameters
    given the statistic stays as it was. The estimate holds for the present marginal priors and
    data; calibrate again after changing either.

    Parameters
    ----------
    name : str or list of str, optional
        System priors with a fixed, proper density on real values; by default all with a density.
        Elements of a vector count separately, and there may be 20 in all. Priors that were
        calibrated before are calibrated again, so that they stay on target.
    model : pm.Model, optional
        By default, the model in context. It is not changed.
    draws : int
        Composite-prior draws in each of the last iterations, at least 1,000.
    tolerance : float, optional
        The Kolmogorov distance that counts as reached. The default is 0.02 at 20,000 draws, and
        scales as their Monte Carlo error does.
    max_iterations : int
        The most times that the correction is fitted. Each takes one run of SMC.
    cores, random_seed
        As in `sample_smc`.

    Returns
    -------
    pm.Model
        Its attribute ``calibration`` is a table of the Kolmogorov distance ``before`` and
        ``after``, on draws that the correction was not fitted to, and of whether the target was
        ``reached``. If one was not, there is a warning, and the model is the closest found.
        Every copy of the model stays calibrated. ``copy``, pickling and `select_terms` keep the
        table too; after ``pm.do`` or ``pm.observe``, ``select_terms(model)`` brings it back.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x", shape=2)
    ...     _ = sysprior.potential("total", x.sum(), pm.Normal.dist(3, 1))
    ...     calibrated = sysprior.calibrate("total", draws=4000, cores=1, random_seed=1)
    >>> bool(calibrated.calibration.loc["total", "reached"])
    True
    """
    if hasattr(name, "free_RVs"):
        if model is not None and model is not name:
            raise TypeError("`calibrate` was given two models. Pass one, as `model=`.")
        name, model = None, name
    model = current_model(model, "calibrate")
    priors = _chosen(model, name)
    draws, limit = (
        arguments.count(draws, "draws"),
        arguments.count(max_iterations, "max_iterations"),
    )
    if draws < _FEWEST_DRAWS:
        raise ValueError(f"`draws` must be at least {_FEWEST_DRAWS} to estimate a density.")
    tolerance = 0.02 * (20_000 / draws) ** 0.5 if tolerance is None else tolerance
    if not 0 < tolerance < 1:
        raise ValueError(f"`tolerance` must lie between 0 and 1, not {tolerance!r}.")
    names = [prior.name for prior in priors]
    rng = np.random.default_rng(arguments.root_seed(random_seed))
    part = prior_part(model, [], model_terms(model).system)
    sampler = _Sampler(part, names, rng, arguments.core_count(cores, None))
    try:
        first = sampler([], min(draws, _TRAVEL_DRAWS))
    except CannotDrawError as error:
        raise ValueError(
            f"`calibrate` needs the density that the marginal priors induce, but {error}. Give "
            "proper priors to the parameters that the system priors depend on."
        ) from error
    targets = _targets(model, priors, first.values)
    last, iterations = _iterate(sampler, targets, first, draws, tolerance, limit)

    distances = zip(targets, first.distances(targets), last.distances(targets), strict=True)
    rows = [
        CalibratedElement(x.label, before, after, after <= tolerance, len(last.values), iterations)
        for x, before, after in distances
    ]
    _report(rows, targets, last, tolerance, exhausted=iterations == limit)
    return with_calibration_table(_corrected(model, names, last.corrections, rows))


def _chosen(model: pm.Model, name: str | Iterable[str] | None) -> list[SystemPrior]:
    """Return the priors to calibrate, in the model's order, or say why one cannot be."""
    terms = model_terms(model)
    if name is None:
        names = [x.name for x in terms.system if x.has_density and x.statistic is not None]
    else:
        listed = isinstance(name, list | tuple | set)
        given: Any = name if listed else [name]
        names = [terms.prior(getattr(x, "name", x)).name for x in given]
    if not names:
        raise ValueError(
            "There is nothing to calibrate. Name a system prior that has a density; the model's "
            f"system priors are {[prior.name for prior in terms.system]}."
        )
    priors = [prior for prior in terms.system if prior.name in names or prior.calibration]
    for prior in priors:
        if prior.statistic is None or not prior.has_density:
            raise ValueError(
                f"{prior.name!r} states no density for a statistic, so there is no distribution "
                "to reach. Give `potential` a `density`, such as pm.Uniform.dist(lower, upper)."
            )
        if not prior.statistic.dtype.startswith("float"):
            raise TypeError(
                f"`calibrate` needs a real-valued statistic, but {prior.name!r} is a condition or "
                "a count. State the prior on the real quantity behind it."
            )
    if (count := sum(int(np.prod(shape_of(x.statistic))) for x in priors)) > MAX_TARGETS:
        raise ValueError(
            f"The statistics have {count} elements, and `calibrate` handles {MAX_TARGETS}. Put "
            "those that matter most in a system prior of their own, and name that."
        )
    return priors


def _targets(model: pm.Model, priors: list[SystemPrior], values: np.ndarray) -> list[_Target]:
    targets: list[_Target] = []
    for prior in priors:
        shape = shape_of(prior.statistic)
        own = values[:, len(targets) :][:, : int(np.prod(shape))].reshape(-1, *shape)
        labels = element_labels(make_dataset({prior.name: own[None]}, model)[prior.name])
        for label, stated in zip(labels, stated_elements(prior, own, model), strict=True):
            if stated.table is None or stated.joint:
                raise ValueError(
                    f"{prior.name!r} cannot be calibrated, as "
                    f"{stated.reason or 'its density is joint'}. State a fixed, proper density "
                    "for each element."
                )
            low, centre, high = stated.table.quantile([0.1, 0.5, 0.9])
            warp = Warp(stated.lower, stated.upper, centre, 2 * (high - low))
            goal = Goal(warp, warp(stated.table.quantile(LEVELS)))
            targets.append(_Target(label, stated.table, goal))
    return targets


def _corrected(
    model: pm.Model,
    names: Sequence[str],
    corrections: Sequence[Correction],
    rows: Sequence[CalibratedElement] = (),
) -> pm.Model:
    """Copy a model, with the corrections in place of any that the named priors had."""
    copy, changed, start = ModelCopy(model), {}, 0
    for prior in map(model_terms(model).prior, names):
        elements = list(np.ndindex(shape_of(prior.statistic)))
        own = slice(start, start := start + len(elements))
        argument: Any = prior.argument
        # There are no corrections in the first round.
        terms = [x(argument[at], pt) for x, at in zip(corrections[own], elements, strict=False)]
        correction = pt.add(np.float64(0), *terms)
        changed[prior.potentials[0]] = corrected_potential(prior, correction, rows[own])
    for variable in model.named_vars.values():
        if variable in changed:
            copy.replace(variable, copy.clone(changed[variable]))
        copy.keep(variable)
    return copy.finish()


def _iterate(
    sampler: _Sampler,
    targets: list[_Target],
    first: _Round,
    draws: int,
    tolerance: float,
    limit: int,
) -> tuple[_Round, int]:
    """Fit and draw in turn: with few draws on the way to the targets, and with all once near."""
    goals = [target.goal for target in targets]
    present = best = first
    smallest_gap, idle, full_rounds, iterations = np.inf, 0, 0, 0
    stalled = False
    while iterations < limit and idle < _PATIENCE and full_rounds < _FULL_ROUNDS:
        step = next_step(goals, present.corrections, present.values, stalled)
        if step is None:
            break
        near = step.near
        present = sampler(step.corrections, draws if near else len(first.values))
        iterations += 1
        distance = present.distances(targets).max()
        _log.debug(f"Iteration {iterations}: distance {distance:.3f}")
        noise = len(present.values) ** -0.5
        # A later round that is as good, but for chance, is preferred to a lucky one.
        if distance <= best.distances(targets).max() + noise:
            best = present
        full_rounds += near
        if near and distance <= (0.6 if full_rounds < 3 else 1) * tolerance and full_rounds > 1:
            return present, iterations
        gap = sum(goal.gap(x) for goal, x in zip(goals, present.values.T, strict=True))
        idle = 0 if gap < 0.99 * smallest_gap else idle + 1
        stalled |= gap > 0.95 * smallest_gap
        smallest_gap = min(smallest_gap, gap)
    return sampler(best.corrections, draws), iterations


def _report(
    rows: list[CalibratedElement],
    targets: list[_Target],
    last: _Round,
    tolerance: float,
    exhausted: bool,
) -> None:
    for notice in last.notices:
        warnings.warn_explicit(notice.message, notice.category, notice.filename, notice.lineno)
    misses = []
    for target, column, row in zip(targets, last.values.T, rows, strict=True):
        _log.info(
            f"Calibration of {target.label}: Kolmogorov distance {row.after:.3f} on "
            f"{row.draws:,} fresh draws, from {row.before:.3f}."
        )
        if not row.reached:
            low, high = column.min(), column.max()
            outside = 1 - np.diff(target.table.cdf([low, high]))[0]
            text = f"{target.label!r} is at Kolmogorov distance {row.after:.3f}"
            if outside > tolerance / 2:
                text += (
                    f", and {outside:.0%} of its stated density lies outside [{low:.3g}, "
                    f"{high:.3g}], the range of its draws"
                )
            misses.append(text)
    if not misses:
        return
    remedy = (
        "The other priors, or the statistic's own range, seem to rule the target out: widen the "
        "marginal priors, or state a density that the statistic can have."
    )
    if exhausted:
        remedy = "The iterations ran out: raise `max_iterations`, or widen the marginal priors."
    elif max(row.after for row in rows) < 4 * len(last.values) ** -0.5:
        remedy = "Monte Carlo error alone can be that large: raise `draws`."
    warn(
        f"`calibrate` did not reach the tolerance of {tolerance:.3g}: {'; '.join(misses)}. "
        f"The model returned is the closest found. {remedy}",
        ReliabilityWarning,
    )
