"""Vague priors, whose draws do not fit in a float, on the unconstrained scale where they do.

Half of the draws from InverseGamma(0.001, 0.001) exceed 1e308, but their logarithms are ordinary
numbers. Such a variable is therefore drawn, and its density evaluated, on that scale. The rest of
the model sees it censored at 1e±100, where nothing that depends on it still changes.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogOddsTransform, LogTransform, SimplexTransform
from pytensor.graph.basic import Variable
from scipy.special import expit, softmax

from pymc_sysprior.priors.operands import fixed_value

# log(1e100), so that a square or a cube of the value is finite too.
_EDGE = 230.0
# Above this log odds a probability rounds to 1.
_LOG_ODDS_EDGE = 36.0
# With shape a, the mass within 1e-16 of an edge is about 1e-16^a. From here on it is under 1e-6.
_SMALL_SHAPE = 0.4


def _log_gamma(rng: np.random.Generator, shape: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Draw logs of standard Gamma variables, by Gamma(a) = Gamma(a + 1) · U^(1/a)."""
    return np.log(rng.standard_gamma(shape + 1, size)) - rng.standard_exponential(size) / shape


class Family(ABC):
    """A distribution under its default transform. ``xp`` is NumPy or ``pytensor.tensor``."""

    n_shapes = 1

    @abstractmethod
    def draw(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        """Draw unconstrained values. The arguments are the parameters, and then the size."""

    @abstractmethod
    def _log_density(self, free: Variable, *parameters: Variable) -> Variable: ...

    @abstractmethod
    def value(self, free: np.ndarray) -> np.ndarray:
        """Return the censored value of the variable."""

    def censor(self, free: Any, xp: Any = np) -> Any:
        """Hold unconstrained values where the variable can be represented."""
        return xp.clip(free, -_EDGE, _EDGE)

    def is_censored(self, free: np.ndarray) -> np.ndarray:
        """Tell, for each row, whether a value lies on the edge or beyond it."""
        beyond = 1.001 * free
        return ~np.isclose(self.censor(beyond), beyond).reshape(len(free), -1).all(axis=1)

    def log_density(self, free: Variable, *parameters: Variable) -> Variable:
        """Return the log density of the unconstrained values."""
        valid = pt.all([pt.all(x > 0) for x in parameters])
        return pt.switch(valid, self._log_density(free, *parameters), -np.inf)


class _Gamma(Family):
    """``scale · G`` for a standard Gamma variable G, or with ``sign=-1`` ``scale / G``."""

    def __init__(self, sign: int) -> None:
        self.sign = sign

    def draw(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        shape, scale, size = arguments
        return np.log(scale) + self.sign * _log_gamma(rng, shape, size)

    def _log_density(self, free: Variable, *parameters: Variable) -> Variable:
        shape, scale = parameters
        standard = self.sign * (free - pt.log(scale))
        return shape * standard - pt.exp(standard) - pt.gammaln(shape)

    def value(self, free: np.ndarray) -> np.ndarray:
        return np.exp(self.censor(free))


class _Beta(Family):
    n_shapes = 2

    def draw(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        a, b, size = arguments
        return _log_gamma(rng, a, size) - _log_gamma(rng, b, size)

    def _log_density(self, free: Variable, *parameters: Variable) -> Variable:
        a, b = parameters
        return -a * pt.softplus(-free) - b * pt.softplus(free) - pt.special.betaln(a, b)

    def censor(self, free: Any, xp: Any = np) -> Any:
        return xp.clip(free, -_EDGE, _LOG_ODDS_EDGE)

    def value(self, free: np.ndarray) -> np.ndarray:
        return expit(self.censor(free))


class _Dirichlet(Family):
    """The unconstrained values are the centred logarithms, without the last."""

    @staticmethod
    def _logs(free: Any, xp: Any) -> Any:
        logs = xp.concatenate([free, -free.sum(axis=-1, keepdims=True)], axis=-1)
        return logs - logs.max(axis=-1, keepdims=True)

    @staticmethod
    def _centred(logs: Any) -> Any:
        return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]

    def draw(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        a, size = arguments
        return self._centred(_log_gamma(rng, a, (*size, a.shape[-1])))

    def _log_density(self, free: Variable, *parameters: Variable) -> Variable:
        [a], logs = parameters, self._logs(free, pt)
        logs -= pt.log(pt.exp(logs).sum(axis=-1, keepdims=True))
        constant = pt.gammaln(a.sum(axis=-1)) + pt.log(logs.shape[-1].astype("float64"))
        return (a * logs - pt.gammaln(a)).sum(axis=-1) + constant

    def censor(self, free: Any, xp: Any = np) -> Any:
        return self._centred(xp.maximum(self._logs(free, xp), -_EDGE))

    def value(self, free: np.ndarray) -> np.ndarray:
        return softmax(np.maximum(self._logs(free, np), -_EDGE), axis=-1)


_FAMILIES = (
    (pm.Gamma, LogTransform, _Gamma(1)),
    (pm.InverseGamma, LogTransform, _Gamma(-1)),
    (pm.Beta, LogOddsTransform, _Beta()),
    (pm.Dirichlet, SimplexTransform, _Dirichlet()),
)


def vague_family(rv: Variable, model: pm.Model) -> Family | None:
    """Return the family of a free variable whose shape parameter is small, or may be."""
    op, transform = rv.owner.op, model.rvs_to_transforms[rv]
    for distribution, default, family in _FAMILIES:
        if isinstance(op, distribution) and type(transform) is default:
            shapes = [fixed_value(x) for x in op.dist_params(rv.owner)[: family.n_shapes]]
            if any(x is None or np.any(x < _SMALL_SHAPE) for x in shapes):
                return family
    return None
