"""Draws from the marginal and the composite prior, of just the parameters that are needed."""

from collections.abc import Iterable, Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.results import make_dataset, result_groups
from pymc_sysprior.draws import Draws, parameters_of
from pymc_sysprior.evaluation import CannotDrawError, Evaluator
from pymc_sysprior.priors.selection import submodel
from pymc_sysprior.priors.terms import SystemPrior, model_terms
from pymc_sysprior.sampling.smc.driver import sample_smc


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
) -> Draws:
    """Draw what the graphs need from the marginal prior, or raise `CannotDrawError`."""
    part = prior_part(model, graphs)
    evaluator = Evaluator(part)
    points = evaluator.draw_marginal(count, rng)
    points = points[~np.isnan(points[:, 0])]
    if not len(points):
        raise ValueError(
            f"None of {count} draws from the marginal prior lies in the range of its transforms. "
            "Build ordered variables from positive increments."
        )
    return Draws(make_dataset(evaluator.values(points[None]), part), model, "marginal")


def draw_composite(
    model: pm.Model,
    graphs: Sequence[Variable],
    count: int,
    rng: np.random.Generator,
    cores: int | None = 1,
) -> Draws:
    """Draw what the graphs need from the composite prior, or raise `CannotDrawError`."""
    part = prior_part(model, graphs, model_terms(model).system)
    try:
        result = sample_smc(
            -(-count // 2), chains=2, cores=cores, random_seed=rng, progressbar=None, model=part
        )
    except ValueError as error:
        # The advice of `sample_smc` is not for our callers, who give their own.
        if isinstance(error.__cause__, CannotDrawError):
            raise error.__cause__ from None
        raise
    draws = result_groups(result)["prior"]
    if draws.sizes["chain"] < 2:
        # The sampler answers Ctrl-C with the chains that finished, but our caller would go on.
        raise KeyboardInterrupt
    return Draws(draws, model, "prior")
