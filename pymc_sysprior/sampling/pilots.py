"""Starting points for a small model, from rough runs of SMC.

A chain that starts from the prior can be caught on its way to the posterior, at a wall or at a jump
of a statistic. Tempering is not. The runs are independent and stop short of the posterior, so the
starts stay dispersed, and R-hat can still show separate modes.
"""

import functools
from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_sysprior.sampling.particles import Term
from pymc_sysprior.sampling.target import build_target
from pymc_sysprior.sampling.tempering import Chain, Settings

_MOST_PARAMETERS = 20
_MOST_RUNS = 4
_SETTINGS = Settings(400, threshold=0.4, correlation_threshold=0.4, max_moves=12)
# The likelihood's last power, at which the spread is about twice the posterior's.
_POWER = 0.25


def _weakened(likelihood: Term, points: np.ndarray) -> np.ndarray:
    return _POWER * likelihood(points)


def pilot_points(
    model: pm.Model, size: int, chains: int, rng: np.random.Generator
) -> np.ndarray | None:
    """Return at least one point for each chain, or None where SMC would be costly or fails."""
    if size > _MOST_PARAMETERS:
        return None
    try:
        _, target = build_target(model, likelihood=True)
        if not (target.likelihood and target.likelihood.function.is_cheap and target.is_fast):
            return None
        weakened = functools.partial(_weakened, target.likelihood)
        target = replace(target, likelihood=weakened)  # type: ignore[arg-type]
        runs = []
        for _ in range(min(chains, _MOST_RUNS)):
            chain = Chain(target, _SETTINGS, rng)
            runs.append(rng.permutation(chain.posterior(chain.composite_prior()[0])[0].points))
    except (ValueError, RuntimeError):
        # The ordinary search takes improper priors too, and says what is wrong with a model.
        return None
    # Successive points come from different runs.
    points = np.stack(runs, axis=1).reshape(-1, size)
    return np.resize(points, (max(chains, 32), size))
