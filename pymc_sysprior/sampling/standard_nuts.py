"""NUTS on a model's standard form, with starts from SMC and jumps between labels afterwards.

A trajectory never crosses from one sign or order of the shocks to another. Each draw therefore
takes Metropolis steps in the variables that have such modes, which leave the posterior as it is.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_sysprior._compat import nuts
from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior._compat.results import data_groups, make_dataset, make_result, result_groups
from pymc_sysprior.evaluation import CannotDrawError, Evaluator, LogDensity
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.sampling.arguments import recorded_variables
from pymc_sysprior.sampling.conjugate.blocks import (
    Plan,
    normals_of,
    weight_statistics,
    without_normals,
)
from pymc_sysprior.sampling.conjugate.crank_nicolson import CrankNicolson, Normals
from pymc_sysprior.sampling.conjugate.standard_form import standard_form, standard_normals
from pymc_sysprior.sampling.nuts.runs import NutsRunner, split_densities
from pymc_sysprior.sampling.smc.particles import Stage
from pymc_sysprior.sampling.smc.tempering import Chain, Settings

# Runs NUTS on a model from some of its points, or from the usual starts, with these options.
Sample = Callable[[pm.Model, np.ndarray | None, dict[str, Any]], Any]

# The pilot gives a mode's share to about 0.02. It is quick while Metropolis has few parameters.
_PILOT, _PILOT_PARAMETERS = 1000, 20
# At worst a fifth of its particles are effective, and sound draws do not differ from them
# by so many standard errors.
_PILOT_EFFECTIVE, _ERRORS = 200, 5
# These hold 25 proposals of new labels, after which under 0.1% of the draws of one shock have
# not been offered the other sign.
_SWEEPS = 100


def sample_standard_form(
    model: pm.Model, sample: Sample, options: Mapping[str, Any], rng: np.random.Generator
) -> Any:
    """Return a result in the terms of the user's model. ``options`` are those of ``pm.sample``."""
    names = [x.name for x in recorded_variables(model, options.get("var_names"))]
    form = standard_form(model, posterior=True)
    whole = Evaluator(form.model)
    pilot = _pilot(model, whole, rng)
    inner, densities = split_densities(options)
    inner |= {"var_names": list(whole.layout.names), "compute_convergence_checks": False}
    starts = (
        None
        if pilot is None
        else np.resize(pilot, (max(len(pilot), options["chains"]), pilot.shape[1]))
    )
    raw = sample(form.model, starts, inner)

    groups = {k: x for k, x in result_groups(raw).items() if k != "constant_data"}
    runner = NutsRunner(Evaluator(model), None, options, rng, in_order=False)
    needed = list(dict.fromkeys([*runner.evaluator.layout.names, *names]))
    record = whole.recorder([form.model[name] for name in needed])
    for group in [x for x in ("posterior", "warmup_posterior") if x in groups]:
        if not groups[group].sizes.get("draw"):
            del groups[group]
            continue
        points = whole.points(groups[group])
        statistics = groups[group.replace("posterior", "sample_stats")]
        if group == "posterior":
            points = _relabelled(whole, points, rng)
            if pilot is not None:
                _flag_lost_modes(whole, points, pilot)
            statistics.update(
                {k: ("chain", x) for k, x in weight_statistics(whole, points).items()}
            )
        groups[group] = make_dataset(record(points), model).assign_attrs(groups[group].attrs)
        runner.restate_lp(groups[group], statistics)
    groups |= data_groups(model)
    if options.get("compute_convergence_checks", True) and not options.get("quiet"):
        nuts.check_convergence(make_result(groups), model)
    result = make_result(runner.restated(groups, names, densities))
    result.attrs.update(raw.attrs)
    return result


def _pilot(model: pm.Model, whole: Evaluator, rng: np.random.Generator) -> np.ndarray | None:
    """Return draws of the standard form by SMC, in random order, or None if that is not quick."""
    marked, layout = standard_normals(whole.model), whole.layout
    if sum(layout.names[i] not in marked for i in layout.owners) <= _PILOT_PARAMETERS:
        with contextlib.suppress(CannotDrawError):
            plan = Plan.of(model, posterior=True)
            chain = Chain(plan.target, Settings(_PILOT, move=plan.move), rng)
            particles, _ = chain.posterior(chain.composite_prior()[0])
            return plan.complete(rng.permutation(particles.points), rng)
    return None


def _with_labels(whole: Evaluator) -> list[Normals]:
    return [variable for variable in normals_of(whole) if variable.relabel]


def _relabelled(whole: Evaluator, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move the variables that have labels, at points shaped ``(chain, draw, size)``."""
    if not (variables := _with_labels(whole)) or points[..., 0].size < 2:
        return points
    columns = np.r_[tuple(variable.columns for variable in variables)]
    density = whole.system + whole.marginal + whole.likelihood
    stage = Stage((density + LogDensity((functools.partial(without_normals, columns),)),))
    particles = stage.evaluate(np.ascontiguousarray(np.concatenate(points).T))
    move = CrankNicolson(variables, np.zeros(0, int), particles, whole.layout.discrete)
    last = next(itertools.islice(move.sweeps(particles, stage, rng), _SWEEPS, None))
    return last.particles.points.reshape(points.shape)


def _flag_lost_modes(whole: Evaluator, points: np.ndarray, pilot: np.ndarray) -> None:
    for variable in _with_labels(whole):
        own, other = points[..., variable.columns], pilot[:, variable.columns]
        sizes = np.array([serial_size(x) for x in np.moveaxis(own, -1, 0)])
        errors = np.sqrt(own.var(axis=(0, 1)) / sizes + other.var(axis=0) / _PILOT_EFFECTIVE)
        if np.any(np.abs(own.mean(axis=(0, 1)) - other.mean(axis=0)) > _ERRORS * errors):
            name = whole.layout.names[whole.layout.owners[variable.columns.start]]
            warn(
                f"The draws of {name!r} differ from those of a short run of SMC. The chains have "
                "probably missed a mode, or given it the wrong share. Use `sample_smc`.",
                ConvergenceWarning,
            )
