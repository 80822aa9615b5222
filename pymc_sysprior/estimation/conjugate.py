"""A conjugate VAR's parameters as random variables, and as a map of standard normals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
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
    log_unfilled,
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


def fixed_regressors(exogenous: np.ndarray, intercept: bool, dates: int) -> np.ndarray:
    """Return the exogenous regressors, and then any constant, for so many dates."""
    if not exogenous.size:
        return np.ones((dates, int(intercept)))
    if len(exogenous) != dates:
        raise ValueError(
            f"The data now have {dates} dates, and the exogenous regressors {len(exogenous)}. "
            "Build the model again with both."
        )
    return np.hstack([exogenous, np.ones((dates, int(intercept)))])


@dataclass(frozen=True, eq=False)
class ConjugateVAR(ConjugateFamily):
    """The covariance, the coefficients, any intercept and any exogenous coefficients.

    The hyperparameter is the tightness. ``ridge`` is 1/tightness², 0 for the flat prior, or None
    if the tightness is a tensor. ``exogenous`` has a row for each of the data's, and perhaps no
    column. ``check`` refuses rows of data that leave the posterior improper.

    Data with missing values have no conjugate posterior. The normals are mapped to that of data
    with guesses filled in, and the evidence holds the factor that takes the guesses out again.
    """

    names: tuple[str, ...]
    observed: str
    prior: Prior
    ridge: float | None
    intercept: bool
    exogenous: np.ndarray
    check: Callable[[Rows], None]

    @property
    def proper(self) -> bool:  # type: ignore[override]
        """Whether the prior is not the flat one."""
        return self.ridge != 0

    @cached_property
    def _before(self) -> NormalInverseWishart:
        return NormalInverseWishart(self.prior)

    def _filled(self, data: np.ndarray) -> tuple[Rows, np.ndarray]:
        """Return the rows with guesses for the missing values, and where those are."""
        n, k = self.prior.mean.shape
        span = labels.span_of(data := data.reshape(len(data), n))
        fixed = fixed_regressors(self.exogenous, self.intercept, len(data))[span]
        self.check(Rows.of(data[span], fixed, k // n).complete())
        guessed = pd.DataFrame(data[span]).interpolate().to_numpy()
        return Rows.of(guessed, fixed, k // n), np.isnan(data[span])

    def _parts(self, law: NormalInverseWishart) -> list[_Part]:
        n, k = self.prior.mean.shape
        triangular = n * (n + 1) // 2
        parts = [
            _Part(law.cov, law.cov_density, self.ridge, (n, n), (triangular,), LogCholesky(n)),
            _Part(law.coefs, law.coefs_density, self.ridge, (k // n, n, n), (n, k)),
        ]
        m = self.exogenous.shape[1]
        for own, shape in [(slice(m, m + self.intercept), (n,)), (slice(0, m), (n, m))]:
            if own.stop > own.start:
                methods = partial(law.fixed, own), partial(law.fixed_density, own)
                parts.append(_Part(*methods, self.ridge, shape, shape))
        return parts

    def distributions(self, data: np.ndarray) -> list[Callable[..., TensorVariable]]:
        """Return, for each name, what makes its random variable from its parents."""
        if self.proper:
            return [part.random_variable for part in self._parts(self._before)]
        law = NormalInverseWishart(self.prior, self._filled(data)[0])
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
        rows, missing = (None, np.zeros(0)) if data is None else self._filled(data)
        [tightness], law = hyperparameters, NormalInverseWishart(self.prior, rows)
        values: dict[str, Variable] = {}
        for name, part in zip(self.names, self._parts(law), strict=True):
            normals = pm.Normal(f"{name}_standardized", shape=part.normals_shape)
            values[name] = part(StandardNormal()(normals), tightness, *values.values())
        total, ridge = pt.constant(np.float64(0)), _ridge(tightness, self.ridge)
        if rows is not None and self.proper:
            total = law.log_constant(ridge) - self._before.log_constant(ridge)
        if rows is not None and missing.any():
            total += log_unfilled(rows, missing, *values.values())
        return StandardValues(values, pt.switch(finite(total), total, -np.inf))
