"""Autoregressions, with or without a moving average."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.inputs import as_tensor, with_core_shape


def _as_coefficients(value: Any, name: str) -> TensorVariable:
    tensor = as_tensor(value, name, axis=-1)
    return pt.stack([tensor]) if tensor.ndim == 0 else tensor


class ARMA(System):
    """The process yₜ = c + Σ φᵢ yₜ₋ᵢ + εₜ + Σ θⱼ εₜ₋ⱼ.

    Its statistics have no variable axis and no shock axis.

    Parameters
    ----------
    phi, theta : tensor_like or list
        Coefficients shaped ``(..., p)`` and ``(..., q)``, or a list with one entry for each lag.
        Leading axes are a batch, such as a panel of countries. A nested list of plain numbers is
        read as an array, with the lags last. Either may be an empty list.
    sigma : tensor_like, default 1
        Standard deviation of ε, which broadcasts against the batch.
    intercept : tensor_like, optional
        c, by default zero. Only `steady_state` and `shock_contributions` depend on it.

    Examples
    --------
    >>> sysprior.impulse_response(sysprior.ARMA([0.5], [0.3]), 2).eval()
    array([1. , 0.8, 0.4])
    """

    univariate = True
    variables = ("y",)
    shocks = ("shock",)

    def __init__(self, phi: Any, theta: Any, sigma: Any = 1, *, intercept: Any = None) -> None:
        phi, theta = _as_coefficients(phi, "phi"), _as_coefficients(theta, "theta")
        has_theta = theta.type.shape[-1] != 0
        if has_theta and phi.type.shape == (0,):
            phi = pt.constant(np.zeros(1))
        self.ar_coefficients = phi
        self.phi = with_core_shape(phi, "phi", ("lag",))
        self.theta = with_core_shape(theta, "theta", ("lag",)) if has_theta else None
        self.sigma = as_tensor(sigma, "sigma").astype("float64")
        if isinstance(self.sigma, Constant) and (self.sigma.data < 0).any():
            raise ValueError(
                f"`sigma` is a standard deviation and cannot be negative, got {sigma}."
            )

        self.lags = pt.expand_dims(self.phi, -2)
        self.impact = pt.shape_padright(self.sigma, 2)
        self.design = pt.constant(np.ones((1, 1)))
        if self.theta is not None:
            row = pt.expand_dims(self.theta, -2)
            self.design = pt.concatenate([pt.ones_like(row[..., :1]), row], axis=-1)
            self.design = pt.specify_shape(
                self.design, (*row.type.shape[:-1], row.type.shape[-1] + 1)
            )
        self.constant = None
        if intercept is not None:
            self.constant = as_tensor(intercept, "intercept").astype("float64")
        self._check(
            phi=(self.phi, 1),
            theta=(self.theta, 1),
            sigma=(self.sigma, 0),
            intercept=(self.constant, 0),
        )
        if self.constant is not None:
            # With y = θ(L) w, the intercept of w is c / θ(1).
            total = self.design.sum(axis=-1)
            self.intercept = self.constant[..., None] / pt.switch(pt.eq(total, 0), np.inf, total)

    def __repr__(self) -> str:
        orders = [x.type.shape[-1] for x in (self.phi, self.theta) if x is not None]
        return f"{'AR' if self.theta is None else 'ARMA'}({', '.join(map(str, orders))})"


class AR(ARMA):
    """The autoregression yₜ = c + Σ φᵢ yₜ₋ᵢ + εₜ.

    Its statistics have no variable axis and no shock axis.

    Parameters
    ----------
    phi : tensor_like or list
        Coefficients shaped ``(..., p)``, or a list with one entry for each lag. Leading axes are a
        batch, such as a panel of countries. A nested list of plain numbers is read as an array,
        with the lags last.
    sigma : tensor_like, default 1
        Standard deviation of ε, which broadcasts against the batch.
    intercept : tensor_like, optional
        c, by default zero. Only `steady_state` and `shock_contributions` depend on it.

    Examples
    --------
    >>> with pm.Model():
    ...     phi = pm.Normal("phi", 0, 1, shape=2)
    ...     cycle = sysprior.AR(phi)
    >>> cycle
    AR(2)
    """

    def __init__(self, phi: Any, sigma: Any = 1, *, intercept: Any = None) -> None:
        super().__init__(phi, [], sigma, intercept=intercept)
