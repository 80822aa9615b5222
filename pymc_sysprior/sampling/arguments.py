"""Checks of the arguments that the samplers share."""

import numbers
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.models import has_point_mass

MAX_VALUES = 2_000_000_000


def count(value: Any, name: str) -> int:
    """Return a positive whole number; 2e4 is one."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 1 <= value < np.inf or value != int(value):
        hint = " Pass the model as `model=`." if hasattr(value, "free_RVs") else ""
        raise ValueError(f"`{name}` must be a whole number of at least 1, not {value!r}.{hint}")
    return int(value)


def check_size(draws: int, chains: int, size: int) -> None:
    """Refuse a run whose draws alone would not fit in memory."""
    if draws * chains * size > MAX_VALUES:
        raise ValueError(
            f"{chains} chains of {draws:,} draws of {size} parameters exceed the limit of "
            f"{MAX_VALUES:,} stored values. Ask for fewer draws."
        )


def core_count(cores: Any, executor: Any) -> int:
    """Return the number of local workers: by default the usable cores, up to four."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "`executor` must be a concurrent.futures.Executor or a dask.distributed.Client, "
            f"not {executor!r}."
        )
    if cores is not None:
        return count(cores, "cores")
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(4, usable or 1)


def root_seed(random_seed: Any) -> np.random.SeedSequence:
    """Return the seed that all of a run's streams derive from. A generator is advanced."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    try:
        return np.random.SeedSequence(np.random.default_rng(random_seed).integers(2**63, size=2))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`random_seed` must be None, a non-negative integer, a sequence of those or a NumPy "
            f"Generator, not {random_seed!r}."
        ) from error


def recorded_variables(model: pm.Model, var_names: Sequence[str] | None) -> list[Variable]:
    """Return the free variables and Deterministics that go into a result."""
    known = {x.name: x for x in (*model.free_RVs, *model.deterministics)}
    if var_names is None:
        return list(known.values())
    var_names = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in var_names if name not in model.named_vars]:
        raise ValueError(f"The model has no variables {unknown}. It has {list(known)}.")
    return [x for name, x in known.items() if name in var_names]


def refuse_point_masses(model: pm.Model) -> None:
    """Refuse real parameters that take some value with positive probability."""
    if names := [rv.name for rv in model.free_RVs if has_point_mass(rv, model)]:
        raise NotImplementedError(
            f"The marginal priors of {names} have a point mass, as a censored or a hurdle "
            "distribution has, and a Markov chain on real numbers never reaches it. Use "
            "Deterministics: `pt.clip` of an uncensored variable, or a Bernoulli variable times "
            "a continuous one."
        )


def check_movable(model: pm.Model) -> None:
    """Refuse variables that SMC's steps cannot take to all of their values."""
    refuse_point_masses(model)
    for rv in model.free_RVs:
        if not rv.dtype.startswith("float") and isinstance(
            rv.owner.op, pm.Multinomial | pm.DirichletMultinomial
        ):
            raise NotImplementedError(
                f"SMC cannot move {rv.name!r}, whose counts have a fixed sum. Write it as "
                "conditional Binomials, or use `sample_prior_predictive(method='rejection')`."
            )
