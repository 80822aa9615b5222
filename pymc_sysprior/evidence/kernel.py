"""The log kernel of a model at any points, including those far outside its support."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable

from pymc_sysprior.priors.terms import Terms
from pymc_sysprior.sampling.particles import Term
from pymc_sysprior.sampling.space import Space
from pymc_sysprior.sampling.target import marginal_density


@dataclass(frozen=True)
class Kernel:
    """A sum of log densities, each evaluated only where those before it are finite."""

    parts: Sequence[Term]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Map points, with any leading axes, to values that are −inf at a point with a NaN."""
        rows = points.reshape(-1, points.shape[-1])
        total = np.where(np.isfinite(rows).all(axis=1), 0.0, -np.inf)
        for part in self.parts:
            if len(alive := np.flatnonzero(total > -np.inf)):
                with np.errstate(invalid="ignore"):
                    total[alive] += part(rows[alive])
        return np.where(np.isnan(total), -np.inf, total).reshape(points.shape[:-1])


def system_potentials(terms: Terms) -> list[Variable]:
    """Return the Potential of each system prior."""
    return [prior.potentials[0] for prior in terms.system]


def build_kernel(space: Space, terms: Terms, *, likelihood: bool, jacobian: bool = True) -> Kernel:
    """Return the kernel of the posterior or the composite prior.

    With the Jacobian it is a density of the unconstrained points, and without, of the variables.
    """
    marginal = marginal_density(space, terms, jacobian=jacobian)
    rest = [system_potentials(terms), terms.likelihood if likelihood else ()]
    return Kernel([marginal, *(space.log_density(x) for x in rest if x)])
