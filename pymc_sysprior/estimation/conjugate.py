"""A conjugate VAR's parameters as random variables, and as a map of standard normals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.distributions import ImproperRV, MapOfNormals, standard_normal
from pymc_sysprior.estimation.normal_inverse_wishart import (
    NormalInverseWishart,
    Prior,
    Rows,
    log_determinant,
    triangle,
)
from pymc_sysprior.kernels.factors import cholesky
from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.marks import ConjugateFamily, StandardNormal, StandardValues
from pymc_sysprior.statistics.guards import finite


class LogCholesky(Transform):
    """From a covariance matrix to the entries of its Cholesky factor, with a log diagonal."""

    name = "log-cholesky"

    def __init__(self, n: int) -> None:
        self.n = n

    def forward(self, value: Any, *inputs: Any) -> TensorVariable:
        factor, diagonal = cholesky(_square(value, self.n)), np.eye(self.n, dtype=bool)
        logs = pt.switch(diagonal, pt.log(pt.switch(diagonal, factor, 1.0)), factor)
        places = np.flatnonzero(np.tri(self.n))
        return pt.specify_shape(logs.ravel()[places], places.shape)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        entries, diagonal = triangle(value, self.n), np.eye(self.n, dtype=bool)
        factor = pt.switch(diagonal, pt.exp(entries * diagonal), entries)
        return product(factor, factor.mT)

    def log_jac_det(self, value: Any, *inputs: Any) -> TensorVariable:
        powers = np.diag(self.n + 1.0 - np.arange(self.n))[np.tril_indices(self.n)]
        return self.n * np.log(2) + (powers * value).sum()


def _square(matrix: Any, n: int) -> TensorVariable:
    return pt.specify_shape(pt.as_tensor(matrix), (n, n))


class ConjugateRV(MapOfNormals):
    """One of a VAR's variables, given those before it. ``part`` knows the distribution."""

    default_output = 1
    _print_name = ("Minnesota", "\\operatorname{Minnesota}")
    part: "_Part"

    def from_normals(self, normals: Variable, inputs: Sequence[Variable]) -> TensorVariable:
        """Return the value that standard normals stand for."""
        return self.part(normals, *inputs[1:])

    def transform(self, rv: Variable) -> Transform | None:
        """Only the covariance has one."""
        return self.part.transform

    def log_density(self, value: Variable, inputs: Sequence[Variable]) -> TensorVariable:
        """Return the log density, which is −inf unless the parameters are valid."""
        total = self.part.log_density(value, *inputs[1:])
        return pt.switch(finite(total), total, -np.inf)


class JeffreysRV(ImproperRV):
    """The covariance matrix under the flat prior."""

    name = "jeffreys"
    _print_name = ("Jeffreys", "\\operatorname{Jeffreys}")

    def transform(self, rv: Variable) -> Transform:
        """Return that of a covariance matrix."""
        return LogCholesky(rv.owner.inputs[-1].type.shape[-1])

    def log_density(self, value: Variable, inputs: Sequence[Variable]) -> TensorVariable:
        """Return −(n + 1)/2 · log |Σ|."""
        n = inputs[-1].type.shape[-1]
        total = -(n + 1) * log_determinant(cholesky(_square(value, n)))
        return pt.switch(finite(total), total, -np.inf)


class _Part(NamedTuple):
    """The distribution of one variable. Its parents are the tightness and the earlier variables.

    ``ridge`` is a number if the tightness is one, and otherwise None.
    """

    value: Callable[..., TensorVariable]
    density: Callable[..., TensorVariable]
    ridge: float | None
    shape: tuple[int, ...]
    normals_shape: tuple[int, ...]
    transform: Transform | None = None

    def __call__(self, normals: Variable, tightness: Variable, *earlier: Variable) -> Any:
        normals = pt.specify_shape(normals, self.normals_shape)
        value = self.value(normals, _ridge(tightness, self.ridge), *earlier)
        return pt.specify_shape(value, self.shape)

    def log_density(self, value: Variable, tightness: Variable, *earlier: Variable) -> Any:
        value = pt.specify_shape(value, self.shape)
        return self.density(value, _ridge(tightness, self.ridge), *earlier)

    def random_variable(self, *parents: Variable) -> TensorVariable:
        outer = [pytensor.shared(np.random.default_rng()), *parents]
        rng, *inner = [x.type() for x in outer]
        next_rng, normals = standard_normal(rng, self.normals_shape)
        outputs = [next_rng, self(normals, *inner)]
        op = ConjugateRV([rng, *inner], outputs, ndim_supp=len(self.shape))
        op.part, op.normals_shape = self, self.normals_shape
        return op(*outer)


def _ridge(tightness: Variable, fixed: float | None) -> Any:
    return pt.switch(tightness > 0, tightness, np.nan) ** -2 if fixed is None else fixed


@dataclass(frozen=True, eq=False)
class ConjugateVAR(ConjugateFamily):
    """The covariance, the coefficients and any intercept. The hyperparameter is the tightness.

    ``ridge`` is 1/tightness², 0 for the flat prior, or None if the tightness is a tensor.
    ``check`` refuses rows of data that leave the posterior improper.
    """

    names: tuple[str, ...]
    observed: str
    prior: Prior
    ridge: float | None
    check: Callable[[Rows], None]

    @property
    def proper(self) -> bool:  # type: ignore[override]
        """Whether the prior is not the flat one."""
        return self.ridge != 0

    @cached_property
    def _before(self) -> NormalInverseWishart:
        return NormalInverseWishart(self.prior)

    def _after(self, data: np.ndarray) -> NormalInverseWishart:
        n, k = self.prior.mean.shape
        data = data.reshape(len(data), n)
        self.check(rows := Rows.of(data[labels.span_of(data)], k // n))
        return NormalInverseWishart(self.prior, rows)

    def _parts(self, law: NormalInverseWishart) -> list[_Part]:
        n, k = self.prior.mean.shape
        triangular = n * (n + 1) // 2
        return [
            _Part(law.cov, law.cov_density, self.ridge, (n, n), (triangular,), LogCholesky(n)),
            _Part(law.coefs, law.coefs_density, self.ridge, (k // n, n, n), (n, k)),
            _Part(law.intercept, law.intercept_density, self.ridge, (n,), (n,)),
        ][: len(self.names)]

    def distributions(self, data: np.ndarray) -> list[Callable[..., TensorVariable]]:
        """Return, for each name, what makes its random variable from its parents."""
        if self.proper:
            return [part.random_variable for part in self._parts(self._before)]
        law = self._after(data)
        others = self._parts(law)[1:]
        return [
            lambda *parents: JeffreysRV.starting_at(law.scatter / law.degrees),
            *(lambda *parents, part=part: pm.Flat.dist(shape=part.shape) for part in others),
        ]

    def describes(self, variable: Variable) -> bool:
        """See `ConjugateFamily`."""
        return isinstance(variable.owner.op, ConjugateRV if self.proper else (JeffreysRV, pm.Flat))

    def standardize(
        self, hyperparameters: Sequence[Variable], data: np.ndarray | None
    ) -> StandardValues:
        """See `ConjugateFamily`."""
        [tightness], law = hyperparameters, self._before if data is None else self._after(data)
        values: dict[str, Variable] = {}
        for name, part in zip(self.names, self._parts(law), strict=True):
            normals = pm.Normal(f"{name}_standardized", shape=part.normals_shape)
            values[name] = part(StandardNormal()(normals), tightness, *values.values())
        if data is None or not self.proper:
            return StandardValues(values, pt.constant(np.float64(0)))
        ridge = _ridge(tightness, self.ridge)
        total = law.log_constant(ridge) - self._before.log_constant(ridge)
        return StandardValues(values, pt.switch(finite(total), total, -np.inf))
