"""Draws from the marginal and the composite prior, of just the parameters that are needed."""

from collections.abc import Iterable, Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.results import make_dataset
from pymc_sysprior.draws import Draws, parameters_of
from pymc_sysprior.draws.estimates import weight_size
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.priors.selection import submodel
from pymc_sysprior.priors.terms import SystemPrior, model_terms
from pymc_sysprior.sampling import arguments
from pymc_sysprior.sampling.smc.driver import run_smc
from pymc_sysprior.sampling.smc.problem import Problem
from pymc_sysprior.sampling.smc.tempering import Settings

# However dear they are, each chain's draws are worth so many independent ones.
_FEWEST_EFFECTIVE = 300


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


def resample_composite(marginal: Draws, count: int) -> Draws | None:
    """Return so many draws from the composite prior, if marginal draws are worth half as many."""
    graphs = [x.log_density for x in model_terms(marginal.model).system]
    logs = np.sum(marginal.evaluate(graphs), axis=0)
    if not np.isfinite(np.max(logs)) or weight_size(logs) < count / 2:
        return None
    return Draws(marginal.dataset, marginal.model, "prior", logs).unweighted().thin(count)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped `draw_composite`, and these are the ``draws`` of the chains that finished."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws


def draw_composite(
    model: pm.Model,
    graphs: Sequence[Variable],
    count: int,
    rng: np.random.Generator,
    cores: int | None = 1,
    effective: float = 0.2,
) -> Draws:
    """Draw what the graphs need from the composite prior, or raise `CannotDrawError`.

    On a thin sheet, where draws are dear, they are worth the ``effective`` share of as many
    independent ones.
    """
    part, length = prior_part(model, graphs, model_terms(model).system), -(-count // 2)
    arguments.check_movable(part)
    problem = Problem.of(part, posterior=False)
    arguments.check_size(length, 2, problem.whole.layout.size)
    particles = problem.particles(length)
    settings = Settings(particles, effective=max(effective, min(1, _FEWEST_EFFECTIVE / particles)))
    seeds, cores = arguments.root_seed(rng).spawn(2), arguments.core_count(cores, None)
    results = run_smc(problem.target, settings, length, seeds, cores=cores, progressbar=None)
    record = problem.recorder([x.name for x in arguments.recorded_variables(part, None)], rng)
    draws = Draws(make_dataset(record([x.prior for x in results]), part), model, "prior")
    if len(results) < 2:
        raise Interrupted(draws)
    return draws
