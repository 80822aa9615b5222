"""Draws at each stage of the updating: marginal prior, composite prior and posterior."""

import contextlib
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.results import SAMPLE_DIMS, make_dataset, result_groups
from pymc_sysprior.checks.quantities import evaluate_at, parameters_of, thin
from pymc_sysprior.evaluation import CannotDrawError, Evaluator
from pymc_sysprior.priors.selection import submodel
from pymc_sysprior.priors.terms import SystemPrior, model_terms
from pymc_sysprior.sampling.smc import sample_smc


def held_draws(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups ``prior`` and ``posterior``, as far as a result has them.

    Without data a sampler returns the composite prior twice, and that is no posterior.
    """
    if idata is None:
        return {}
    groups = result_groups(idata)
    held: dict[str, xr.Dataset] = {
        name: groups[name] for name in ("prior", "posterior") if name in groups
    }
    if not held:
        raise ValueError(
            f"The result has neither a `prior` nor a `posterior` group, only {list(groups)}."
        )
    for name, draws in held.items():
        if not all(draws.sizes.get(dim) for dim in SAMPLE_DIMS):
            raise ValueError(
                f"The group {name!r} needs the dimensions 'chain' and 'draw', but has "
                f"{dict(draws.sizes)}. Pass the result as the sampler returned it."
            )
    if len(held) == 2 and held["prior"].equals(held["posterior"]):
        del held["posterior"]
    return held


def prior_part(
    model: pm.Model, graphs: Sequence[Variable], priors: Iterable[SystemPrior] = ()
) -> pm.Model:
    """Return a model of some system priors, and of the parameters that they and the graphs need.

    The other parameters integrate out, so it does no harm if their priors are improper.
    """
    names = [x.name for x in parameters_of(graphs, model)]
    if unknown := [name for name in names if name not in model.named_vars]:
        raise ValueError(
            f"The statistic or system depends on {unknown}, which the model lacks. Pass the "
            "model that it was built in."
        )
    wanted = [model[name] for name in names] + [p for prior in priors for p in prior.potentials]
    return submodel(model, wanted)


def draw_marginal(
    model: pm.Model, graphs: Sequence[Variable], count: int, rng: np.random.Generator
) -> xr.Dataset:
    """Draw what the graphs need from the marginal prior, or raise `CannotDrawError`."""
    part = prior_part(model, graphs)
    space = Evaluator(part)
    points = space.draw_marginal(count, rng)
    points = points[~np.isnan(points[:, 0])]
    if not len(points):
        raise ValueError(
            f"None of {count} draws from the marginal prior lies in the range of its transforms. "
            "Build ordered variables from positive increments."
        )
    return make_dataset(space.values(points[None], part.free_RVs), part)


def draw_composite(
    model: pm.Model,
    graphs: Sequence[Variable],
    count: int,
    rng: np.random.Generator,
    cores: int | None = 1,
) -> xr.Dataset:
    """Draw what the graphs need from the composite prior, or raise `CannotDrawError`."""
    part = prior_part(model, graphs, model_terms(model).system)
    try:
        result = sample_smc(
            -(-count // 2), chains=2, cores=cores, random_seed=rng, progressbar=False, model=part
        )
    except ValueError as error:
        if isinstance(error.__cause__, CannotDrawError):
            raise error.__cause__ from None
        raise
    draws = result_groups(result)["prior"]
    if draws.sizes["chain"] < 2:
        # The sampler answers Ctrl-C with the chains that finished, but our caller would go on.
        raise KeyboardInterrupt
    return draws


def is_composite(model: pm.Model, prior: xr.Dataset) -> bool:
    """Tell whether a ``prior`` group honours the system priors, and warn if it does not."""
    densities = [term.log_density for term in model_terms(model).system]
    if not densities:
        return True
    own = np.sum(evaluate_at(densities, thin(prior, 4000), model), axis=0)
    honoured = bool(np.mean(own > -np.inf) > 0.999)
    if honoured:
        with contextlib.suppress(CannotDrawError):
            marginal = draw_marginal(model, densities, 4000, np.random.default_rng(0))
            honoured = not _resembles(own, np.sum(evaluate_at(densities, marginal, model), axis=0))
    if not honoured:
        warnings.warn(
            "The result's `prior` group does not follow this model's system priors, and is left "
            "aside. `pm.sample_prior_predictive` ignores them: use "
            "`sysprior.sample_prior_predictive`.",
            stacklevel=4,
        )
    return honoured


def _resembles(own: np.ndarray, marginal: np.ndarray) -> bool:
    """Tell whether log system densities rank as under the marginal prior, not the composite."""
    if not np.isfinite(marginal).any():
        return False
    marginal = np.sort(marginal)
    weights = np.exp(marginal - marginal[-1])
    found = np.searchsorted(marginal, own).mean() / len(marginal)
    ranks = np.searchsorted(marginal, marginal) / len(marginal)
    ignored, honoured = ranks.mean(), np.average(ranks, weights=weights)
    noise = 0.3 * np.sqrt(1 / len(own) + 1 / len(marginal))
    return bool(honoured - ignored > 10 * noise and found - ignored < (honoured - ignored) / 3)
